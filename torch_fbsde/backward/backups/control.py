"""What the backups of a control problem share."""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torch_fbsde._native import Loop, SharedRecording
from torch_fbsde.backward.recursion import Recursion
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.models.base import Model
from torch_fbsde.policy.laws.greedy import GreedyLaw
from torch_fbsde.regression.base import Fit
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.values.frames import CLOUD_RADIUS
from torch_fbsde.values.value import ValueFunction

_BACKUPS: dict[object, dict[object, object]] = {}


class ControlBackup:
    """Fills in `value` (v) and the function w that `law` acts on.

    A full step has w = v. A shortened one has w = (1 − size) previous + size v. Either way v is the
    value of acting on w, because the blend happens inside the pass.
    """

    def __init__(self, model: Model, value: ValueFunction, law: GreedyLaw) -> None:
        self.model, self.value, self.law = model, value, law
        self._previous: ValueFunction | None = None
        self._step_size, self._native = 1.0, model.compiles()
        self._noisy = value.basis.is_quadratic or model.is_noisy
        self._describe = Loop(self._step_terms, self._native, layout="compact")
        sharing = None
        if model.is_affine:  # Then no code of the user's is in the backup.
            structure = (type(self), law.structure(), law.value is value, self._noisy)
            tables = [*law.tables(), value.coefficients]
            sharing = SharedRecording(_BACKUPS.setdefault(structure, {}), tables)
        self._backup = Loop(self._target, self._native and value.unrolls, sharing)

    def blend(self, previous: ValueFunction, size: float) -> None:
        """Make the next passes a step of this `size` away from `previous`."""
        self._previous, self._step_size = previous, size

    def _step_terms(self, t: Tensor, dt: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        """All of a step that does not depend on the recursion, so that it is batched over time."""
        model = self.model
        coast, slope, weight = model.control_terms(t, x, dt)
        matrices = (slope, model.noise_factor(t, x, dt), weight)
        running = dt * model.state_cost(t, x)
        return running, coast, *(matrix.expand(*x.shape[:-1], -1, -1) for matrix in matrices)

    def both_ways(self, steps: Tensor, x: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The terms at `steps` (S,) and states (S, M, n): from the loop, and from PyTorch."""
        t, dt = self.model.times[steps], self.model.dt[steps]
        eager = self._step_terms(t.unsqueeze(1), dt.unsqueeze(1), x)
        return list(self._describe.map([t, dt], [x])), list(eager)

    def _target(self, step: Tensor, t: Tensor, dt: Tensor, *per_sample: Tensor) -> tuple[Tensor]:
        raise NotImplementedError

    def _per_sample(self, cloud: Cloud) -> list[Tensor]:
        raise NotImplementedError

    def over(self, cloud: Cloud, fit: Fit) -> Recursion:
        model, span = self.model, cloud.span
        if cloud.first == model.steps:
            return Recursion(lambda row: model.terminal(cloud.states[0]), self._storing(cloud, fit))
        t, dt = model.times[span], model.dt[span]
        self.law.recentre(span)
        terms = self._describe.map([t, dt], [cloud.states])
        backup = self._backup.by_row([cloud.steps + 1, t, dt], [*terms, *self._per_sample(cloud)])
        return Recursion(lambda row: backup(row)[0], self._storing(cloud, fit))

    def _storing(self, cloud: Cloud, fit: Fit) -> Callable[[int, Tensor], None]:
        value, policy = self.value, self.law.value
        values, policies = value.coefficients[cloud.span], policy.coefficients[cloud.span]
        finish, rows = None, values.unbind()
        if value.basis.is_quadratic:
            loop = _convexifier(value.frames.dim, values.device, self._native)
            finish = loop.by_row_into(
                [values.unsqueeze(1)], [values.unsqueeze(1), policies.unsqueeze(1)]
            )
        if self._step_size < 1:
            assert self._previous is not None
            before = self._previous.at(cloud.steps.unsqueeze(1), cloud.states)

        def store(row: int, coefficients: Tensor) -> None:
            rows[row].copy_(coefficients)
            if finish is not None:
                finish(row)
            elif policy is not value:
                policies[row] = coefficients
            if self._step_size < 1:
                policies[row].lerp_(fit(row, before[row]), 1 - self._step_size)

        return store


@functools.lru_cache(maxsize=32)
def _convexifier(dim: int, device: torch.device, native: bool) -> Loop:
    """Gives the convex coefficients twice: for the value, and for the controller."""
    basis = Chebyshev(2).build(torch.zeros(1, dim, dtype=torch.float64, device=device))
    return Loop(lambda coefficients: (basis.convexify(coefficients, CLOUD_RADIUS**-2),) * 2, native)
