"""What the backups of an affine problem share."""

from __future__ import annotations

from torch import Tensor

from torch_fbsde._native import Loop, Rows
from torch_fbsde.backward.backups.control import ControlBackup
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.policies.lookahead import LookaheadPolicy
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.values.value import FittedValue


class AffineBackup(ControlBackup):
    """The user's functions run once, for all the steps of a cloud together."""

    model: AffineModel
    policy: LookaheadPolicy

    def __init__(self, model: AffineModel, value: FittedValue, policy: LookaheadPolicy) -> None:
        super().__init__(model, value, policy)
        self._describe = Loop(self._step_terms, self._native and value.unrolls, "compact")
        self._backup = Loop(self._target, self._native and value.unrolls)

    def _step_terms(self, t: Tensor, dt: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        """All of a step that does not depend on the recursion."""
        model = self.model
        uncontrolled, slope, weight = model.control_terms(t, x, dt)
        matrices = (slope, model.noise_factor(t, x, dt), weight)
        running = dt * model.state_cost(t, x)
        return running, uncontrolled, *(matrix.expand(*x.shape[:-1], -1, -1) for matrix in matrices)

    def _target(self, step: Tensor, t: Tensor, dt: Tensor, *per_sample: Tensor) -> tuple[Tensor]:
        raise NotImplementedError

    def _per_sample(self, cloud: Cloud) -> list[Tensor]:
        raise NotImplementedError

    def _targets(self, cloud: Cloud, t: Tensor, dt: Tensor) -> Rows:
        shared, own = [cloud.steps + 1, t, dt], self._per_sample(cloud)
        return self._backup.by_row(shared, [*self._describe.map([t, dt], [cloud.states]), *own])
