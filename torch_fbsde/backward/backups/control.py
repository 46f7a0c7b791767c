"""What the backups of a control problem share."""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torch_fbsde._native import Loop, Rows, Steps
from torch_fbsde.backward.recursion import Recursion
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.models.base import Model
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.policies.valued import ValuedPolicy
from torch_fbsde.regression.base import Fit
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.values.frames import CLOUD_RADIUS
from torch_fbsde.values.value import ValueFunction


class ControlBackup:
    """Fills in `value` (v) and the function w that `policy` acts on.

    A full step has w = v. A shortened one has w = (1 − size) previous + size v. Either way v is the
    value of acting on w, because the blend happens inside the pass.

    Over an infinite horizon, the value at the start of a `continuation` follows the last step.
    """

    continuation: ValueFunction | None = None

    def __init__(
        self,
        model: Model,
        value: ValueFunction,
        policy: ValuedPolicy,
        penalty: Penalty | None = None,
    ) -> None:
        self.model, self.value, self.policy, self.penalty = model, value, policy, penalty
        self._previous: Loop | None = None  # from steps and states to its values
        self._step_size, self._native = 1.0, model.compiles()
        self._noisy = value.basis.is_quadratic or model.is_noisy

    def blend(self, previous: ValueFunction, size: float) -> None:
        """Make the next passes a step of this `size` away from `previous`."""
        native = self._native and previous.basis.is_quadratic
        self._previous = Loop(lambda step, x: (previous.at(step, x),), native)
        self._step_size = size

    def _targets(self, cloud: Cloud, t: Tensor, dt: Tensor) -> Rows:
        """From a row of the cloud to its targets (M,), alone in a sequence."""
        raise NotImplementedError

    def over(self, cloud: Cloud, fit: Fit) -> Recursion:
        model, span, fitted = self.model, cloud.span, torch.zeros_like(self.value.coefficients[0])
        finish = self._finishing(span, fitted)
        store = self._storing(cloud, fit, fitted, finish)
        if cloud.first == model.steps:
            return Recursion(lambda row: self._terminal(cloud.states[0]), store)
        self.policy.recentre(span)
        backup = self._targets(cloud, model.times[span], model.dt[span])
        if model.stopping is None:
            return Recursion(lambda row: backup(row)[0], store)
        stops, paid = self.stops(cloud)
        return Recursion(lambda row: paid[row].where(stops[row], backup(row)[0]), store)

    def stops(self, cloud: Cloud) -> tuple[Tensor, Tensor]:
        """Whether paths stop (S, M) at the cloud's samples, and what they would pay there."""
        t, x = self.model.times[cloud.span, None], cloud.states
        return self.model.has_stopped(t, x), self._with_penalty(self.model.stop_cost(t, x), x)

    def _terminal(self, x: Tensor) -> Tensor:
        if self.continuation is not None:
            return self.model.discounted(self.model.times[-1], self.continuation.at(0, x))
        return self._with_penalty(self.model.final_cost(x), x)

    def _with_penalty(self, cost: Tensor, x: Tensor) -> Tensor:
        if self.penalty is None:
            return cost
        return cost + self.penalty(self.model.times[-1], x, self.model.rest, True)

    def _finishing(self, span: slice, fitted: Tensor) -> Steps | None:
        """For a quadratic: what writes the convex form of `fitted` (K,) to rows of the span."""
        value = self.value
        if not value.basis.is_quadratic:
            return None
        tables = [each.coefficients[span].unsqueeze(1) for each in (value, self.policy.value)]
        loop = _convexifier(value.frames.dim, fitted.device, self._native)
        finish, _ = loop.stepwise((), (), [fitted.expand(len(tables[0]), 1, -1)], tables)
        return finish

    def _storing(
        self, cloud: Cloud, fit: Fit, fitted: Tensor, finish: Steps | None
    ) -> Callable[[int, Tensor], None]:
        values, policies = (
            each.coefficients[cloud.span] for each in (self.value, self.policy.value)
        )
        if self._step_size < 1:
            assert self._previous is not None
            before = self._previous.map([cloud.steps], [cloud.states])[0]

        def store(row: int, coefficients: Tensor) -> None:
            if finish is not None:
                fitted.copy_(coefficients)
                finish(row, row)
            else:
                values[row] = policies[row] = coefficients
            if self._step_size < 1:
                policies[row].lerp_(fit(row, before[row]), 1 - self._step_size)

        return store


@functools.lru_cache(maxsize=32)
def _convexifier(dim: int, device: torch.device, native: bool) -> Loop:
    """Gives the convex coefficients twice: for the value, and for the controller."""
    basis = Chebyshev(2).build(torch.zeros(1, dim, dtype=torch.float64, device=device))
    return Loop(lambda coefficients: (basis.convexify(coefficients, CLOUD_RADIUS**-2),) * 2, native)
