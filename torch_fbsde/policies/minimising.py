"""The policy for any dependence of dynamics, noise and cost on the control."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import (
    diagonal_matrix,
    matvec,
    minimise_with_fuel,
    outer,
    rows_of,
)
from torch_fbsde._algebra.stencil import stencil, stencil_derivatives
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.models.transition import Transition
from torch_fbsde.policies.base import in_batches
from torch_fbsde.policies.greedy import floor_curvature
from torch_fbsde.policies.valued import ValuedPolicy
from torch_fbsde.problems.costs import Cost, stored_arguments
from torch_fbsde.storage.archive import Record
from torch_fbsde.values.value import FittedValue

# The least curvature, relative to the slope. A linear objective then leads to a limit.
_RIDGE = 1e-9
_INSET = 1.01  # The stencil stays so many spacings inside the limits, where a cost may be infinite.


class Origin(NamedTuple):
    """Where the problem's functions were checked, which loading them repeats."""

    times: Tensor  # (N + 1,)
    x: Tensor  # (n,)
    u: Tensor  # (m,)


class MinimisingPolicy(ValuedPolicy):
    """u = argmin of the step's cost plus the expected value after it, from values alone.

    It takes the best of a `scan` around a start. Each round then minimises the quadratic through a
    stencil of controls, with fuel and limits exact. If the objective is a quadratic, one round
    gives its minimum.
    """

    aversion = 0.0
    weighs_noise = False  # whether even noise that the control does not change moves its choice
    TABLES = ("starts", "durations", "scan", "spacings", "reaches", "fractions")
    starts: Tensor  # (N + 1, m): for the step into each grid time
    durations: Tensor  # (N + 1,): of that step, discounted
    scan: Tensor  # (S, m): offsets from the start. There may be none.
    spacings: Tensor  # (R, m): of each round's stencil
    reaches: Tensor  # (R, m): how far each round may move. Without rows, any distance.
    fractions: Tensor  # (F,): of a round's move, which are tried. Without any, it is taken whole.

    def __init__(
        self,
        value: FittedValue,
        transition: Transition,
        cost: Cost,
        limits: Tensor | None,
        origin: Origin,
        tables: dict[str, Tensor],
        penalty: Penalty | None = None,
        aversion: float = 0.0,
    ) -> None:
        """`penalty` is for constraints on the controls, of which the value knows nothing."""
        super().__init__(value, transition, cost.control_weight, limits)
        self.cost, self.penalty, self._origin = cost, penalty, origin
        self.aversion, self.weighs_noise = aversion, bool(aversion)
        for name in self.TABLES:
            self.register_buffer(name, tables[name])

    @property
    def _integrates(self) -> bool:
        """Whether the control also changes what the states cost within its own step."""
        return self.transition.integrator != "euler"

    def users_code(self) -> list[object]:
        own = [] if self.penalty is None else [self.penalty.constraints]
        return [self.transition, self.weight, self.cost, *own]

    def forward(self, step: Tensor, x: Tensor) -> Tensor:
        objective = functools.partial(self._objective, step.unsqueeze(-1), x.unsqueeze(-2))
        u = rows_of(self.starts, step + 1) + torch.zeros_like(x[..., :1])
        fuel = self.weight.fuel
        fuel = None if fuel is None else rows_of(self.durations, step + 1).unsqueeze(-1) * fuel
        if len(self.scan):
            u = _best(objective, self.clip(u.unsqueeze(-2) + self.scan), fuel)
        for number, half in enumerate(self.spacings.unbind()):
            found = self._round(objective, u, half, self.reaches[number : number + 1], fuel)
            if len(self.fractions):
                moves = self.fractions.unsqueeze(-1) * (found - u).unsqueeze(-2)
                tried = torch.cat([u.unsqueeze(-2), u.unsqueeze(-2) + moves], -2)
                found = _best(objective, tried, fuel)
            u = found
        return self.clip(u)

    def _objective(self, step: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """(..., P) for the controls (..., P, m), without fuel."""
        transition, frames, following = self.transition, self.value.frames, step + 1
        t = rows_of(self.times, step)
        dt, states = rows_of(self.times, following) - t, x.expand(*u.shape[:-1], -1)
        priced = self.cost.rate_without_fuel if self._integrates else self.cost.rate_of_control
        mean, rate = transition.integrate(priced, t, states, u, dt)
        rate = rate if self.penalty is None else rate + self.penalty(t, states, u)
        if frames.slope_reach is not None:  # Outside its box, the policy acts as at the edge.
            mean = mean + frames.centre[0] + frames.inset(frames(0, x)) / frames.whitening[0] - x
        factor = None
        if transition.noise_reads_control or self.weighs_noise:
            factor = transition.noise_factor(t, states, u, dt)
        later = self.value.expected(following, mean, factor, self.aversion, self.weighs_noise)
        return rows_of(self.durations, following) * rate + later

    def _round(
        self,
        objective: Callable[[Tensor], Tensor],
        u: Tensor,
        half: Tensor,
        reach: Tensor,
        fuel: Tensor | None,
    ) -> Tensor:
        limits, size, centre = self.limits, len(half), u
        if limits is not None:
            centre = u.clamp(limits[0] + _INSET * half, limits[1] - _INSET * half)
        values = objective(centre.unsqueeze(-2) + half * stencil(size, half))
        _, gradient, curvature = stencil_derivatives(values, size)
        ridge = diagonal_matrix(_RIDGE * (gradient.abs() + curvature.abs().sum(-1)) + 1e-30)
        curvature = (floor_curvature(curvature) + ridge) / outer(half, half)
        box = self.clip(torch.stack([u - reach[0], u + reach[0]])) if len(reach) else limits
        return minimise_with_fuel(curvature, gradient / half - matvec(curvature, centre), box, fuel)

    def suits_loops(self) -> bool:
        return self.value.unrolls_values

    def fingerprint(self, steps: Tensor, x: Tensor) -> Tensor:
        """How the objective varies with u at these probes, by which loading knows the problem."""
        offsets = 10 * self.spacings[0] * stencil(self.starts.shape[1], x)
        tried = self.clip(self.starts[steps + 1, None] + offsets)
        (values,) = in_batches(self._objective, steps.unsqueeze(-1), x.unsqueeze(-2), tried)
        return values.diff()

    def record(self) -> Record:
        own = {name: getattr(self, name) for name in self.TABLES}
        own |= {f"problem.{name}": part for name, part in self._origin._asdict().items()}
        arguments = stored_arguments(self.cost, self._integrates) or {}
        own |= {f"cost.{name}": part for name, part in arguments.items()}
        if self.penalty is not None:
            own |= {f"penalty.{name}": getattr(self.penalty, name) for name in Penalty.TABLES}
        own["probe.objective"] = self.fingerprint(*self.probes())
        record = super().record().plus(own)
        header = record.header | {"aversion": self.aversion, "weighs_noise": self.weighs_noise}
        return Record("minimising", header, record.tensors)


def _best(objective: Callable[[Tensor], Tensor], tried: Tensor, fuel: Tensor | None) -> Tensor:
    """The first (..., m) of the controls `tried` (..., P, m) at which the objective is least."""
    values = objective(tried)
    values = values if fuel is None else values + (fuel.unsqueeze(-2) * tried.abs()).sum(-1)
    best, lowest = tried[..., 0, :], values[..., :1]
    for k in range(1, tried.shape[-2]):
        value = values[..., k : k + 1]
        better = (value < lowest) | (lowest != lowest)
        best, lowest = (
            torch.where(better, tried[..., k, :], best),
            torch.where(better, value, lowest),
        )
    return best
