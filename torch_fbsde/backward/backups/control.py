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
from torch_fbsde.values.value import FittedValue


class ControlBackup:
    """Fills in `value`, and the copy of it that `policy` acts on.

    Over an infinite horizon, the value at the start of a `continuation` follows the last step.
    """

    continuation: FittedValue | None = None

    def __init__(
        self,
        model: Model,
        value: FittedValue,
        policy: ValuedPolicy,
        penalty: Penalty | None = None,
    ) -> None:
        self.model, self.value, self.policy, self.penalty = model, value, policy, penalty
        self._native = model.compiles()
        self._noisy = value.basis.is_quadratic or model.is_noisy

    def _targets(self, cloud: Cloud, t: Tensor, dt: Tensor) -> Rows:
        """From a row of the cloud to its targets (M,), alone in a sequence."""
        raise NotImplementedError

    def over(self, cloud: Cloud, fit: Fit) -> Recursion:
        model, span, fitted = self.model, cloud.span, torch.zeros_like(self.value.coefficients[0])
        finish = self._finishing(span, fitted)
        store = self._storing(cloud, fitted, finish)
        if cloud.first == model.steps:
            return Recursion(lambda row: self._terminal(cloud.states[0]), store)
        backup = self._targets(cloud, model.times[span], model.dt[span])
        if model.ending.stopping is None:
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
        self, cloud: Cloud, fitted: Tensor, finish: Steps | None
    ) -> Callable[[int, Tensor], None]:
        values, policies = (
            each.coefficients[cloud.span] for each in (self.value, self.policy.value)
        )

        def store(row: int, coefficients: Tensor) -> None:
            if finish is not None:
                fitted.copy_(coefficients)
                finish(row, row)
            else:
                values[row] = policies[row] = coefficients

        return store


@functools.lru_cache(maxsize=32)
def _convexifier(dim: int, device: torch.device, native: bool) -> Loop:
    """Gives the convex coefficients twice: for the value, and for the controller."""
    basis = Chebyshev(2).build(torch.zeros(1, dim, dtype=torch.float64, device=device))
    return Loop(lambda coefficients: (basis.convexify(coefficients, CLOUD_RADIUS**-2),) * 2, native)
