"""What the backups of an affine problem share."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from torch import Tensor

from torch_fbsde._native import Loop, SharedRecording
from torch_fbsde.backward.backups.control import ControlBackup
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.policy.laws.greedy import GreedyLaw
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.values.value import ValueFunction

_BACKUPS: dict[object, dict[object, object]] = {}


class AffineBackup(ControlBackup):
    """The user's functions run once, for all the steps of a cloud together."""

    model: AffineModel
    law: GreedyLaw

    def __init__(self, model: AffineModel, value: ValueFunction, law: GreedyLaw) -> None:
        super().__init__(model, value, law)
        self._describe = Loop(self._step_terms, self._native, layout="compact")
        sharing = None
        if model.is_exact:  # Then no code of the user's is in the backup.
            structure = (type(self), law.structure(), law.value is value, self._noisy)
            tables = [*law.tables(), value.coefficients]
            sharing = SharedRecording(_BACKUPS.setdefault(structure, {}), tables)
        self._backup = Loop(self._target, self._native and value.unrolls, sharing)

    def _step_terms(self, t: Tensor, dt: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        """All of a step that does not depend on the recursion."""
        model = self.model
        coast, slope, weight = model.control_terms(t, x, dt)
        matrices = (slope, model.noise_factor(t, x, dt), weight)
        running = dt * model.state_cost(t, x)
        return running, coast, *(matrix.expand(*x.shape[:-1], -1, -1) for matrix in matrices)

    def both_ways(self, steps: Tensor, x: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        t, dt = self.model.times[steps], self.model.dt[steps]
        eager = self._step_terms(t.unsqueeze(1), dt.unsqueeze(1), x)
        return list(self._describe.map([t, dt], [x])), list(eager)

    def _target(self, step: Tensor, t: Tensor, dt: Tensor, *per_sample: Tensor) -> tuple[Tensor]:
        raise NotImplementedError

    def _per_sample(self, cloud: Cloud) -> list[Tensor]:
        raise NotImplementedError

    def _targets(self, cloud: Cloud, t: Tensor, dt: Tensor) -> Callable[[int], Sequence[Tensor]]:
        terms = self._describe.map([t, dt], [cloud.states])
        return self._backup.by_row([cloud.steps + 1, t, dt], [*terms, *self._per_sample(cloud)])
