"""The policy that minimises one step's cost plus the value after it:

    u = argmin_u [ Δt ℓ(t, x, u) + E v(t + Δt, x′) ],  within the limits.

Its `Minimiser` says how. `ClosedForm` and `SecantForm` are for a step that is affine in the control
and costs a quadratic. `Search` is for any other, and needs only values of the bracket Q(u):

    u ← the best of a scan around a start
    in each round: u ← the minimum of the quadratic through Q at a stencil around u

Fuel and limits are exact in each round. If Q is a quadratic, one round gives its minimum.
"""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.differences import stencil, stencil_derivatives
from torch_fbsde._algebra.linalg import (
    diagonal_matrix,
    floor_curvature,
    matvec,
    minimise_quadratic,
    minimise_with_fuel,
    outer,
    rows_of,
    unexpanded,
)
from torch_fbsde.models.base import Model
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.models.transition import ControlTerms
from torch_fbsde.policies.base import in_batches
from torch_fbsde.policies.expectation import Expectation
from torch_fbsde.policies.valued import ValuedPolicy
from torch_fbsde.problems.costs import Cost, stored_arguments
from torch_fbsde.problems.parameters import side_by_side
from torch_fbsde.storage.archive import Record
from torch_fbsde.values.value import FittedValue


class Minimiser(nn.Module, abc.ABC):
    """How a `LookaheadPolicy` finds its control."""

    tries_stencil = False  # whether it evaluates the value at a stencil of controls

    @abc.abstractmethod
    def forward(self, policy: LookaheadPolicy, step: Tensor, x: Tensor) -> Tensor:
        """The controls (..., m) at the steps (...) and the states (..., n)."""

    @abc.abstractmethod
    def recorded(self, policy: LookaheadPolicy, record: Record) -> Record:
        """The policy's `record`, with what a file holds of the minimiser."""

    def users_code(self) -> list[object]:
        return []

    def suits_loops(self, value: FittedValue) -> bool:
        return value.unrolls


class LookaheadPolicy(ValuedPolicy):
    """It acts on `value` as that is now, so a backward pass may change that in place."""

    def __init__(self, *parts: Any, minimiser: Minimiser, **options: Any) -> None:
        super().__init__(*parts, **options)
        self.minimiser = minimiser

    def forward(self, step: Tensor, x: Tensor) -> Tensor:
        return self.minimiser(self, step, x)

    @property
    def is_affine(self) -> bool:
        """Whether `terms` and `decide` apply."""
        return isinstance(self.minimiser, ClosedForm)

    def terms(self, step: Tensor, x: Tensor) -> ControlTerms:
        """All of `forward` that runs the user's functions."""
        t, dt = self.time_and_length(step)
        weight = dt[..., None, None] * self.weight(t, x)
        return ControlTerms(*self.transition.affine(t, x, dt), weight)

    def decide(self, following: Tensor, terms: ControlTerms) -> Tensor:
        """The rest of it: the control (..., m) for the step into the grid time `following`."""
        assert isinstance(self.minimiser, ClosedForm)
        return self.minimiser.decide(self, following, terms)

    def users_code(self) -> list[object]:
        return [*super().users_code(), *self.minimiser.users_code()]

    def suits_loops(self) -> bool:
        return self.minimiser.suits_loops(self.value)

    def record(self) -> Record:
        return self.minimiser.recorded(self, super().record())


class ClosedForm(Minimiser):
    """For x′ = a + B u at the price ½ uᵀRu, with v replaced by its quadratic at a:

        u = −(R + Bᵀ ∇²v B)⁻¹ Bᵀ ∇v.

    Args:
        slopes: (N + 1, n, m): B along one plan, for the step into each grid time. If given, they
            stand in for B at the state. In a barely controllable system that turns with the state
            enough to flip the sign of the feedback.
    """

    slopes: Tensor | None

    def __init__(self, slopes: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("slopes", slopes)

    def forward(self, policy: LookaheadPolicy, step: Tensor, x: Tensor) -> Tensor:
        return self.decide(policy, step + 1, policy.terms(step, x))

    def decide(self, policy: LookaheadPolicy, following: Tensor, terms: ControlTerms) -> Tensor:
        slope = unexpanded(terms.slope if self.slopes is None else rows_of(self.slopes, following))
        _, gradient, hessian = policy.value.jet(following, terms.uncontrolled)
        curvature = slope.mT @ hessian @ slope
        if not policy.value.has_convex_jets:
            curvature = floor_curvature(curvature)
        weight = unexpanded(terms.weight)
        return minimise_quadratic(weight + curvature, matvec(slope.mT, gradient), policy.limits)

    def recorded(self, policy: LookaheadPolicy, record: Record) -> Record:
        return record if self.slopes is None else record.plus({"gains": self.slopes})


class SecantForm(ClosedForm):
    """The same, with the quadratic through v at controls `spacings` apart, around the best so far.

    One step of control can cross several features of a fine basis. Derivatives at a point would
    then turn the fit's ripples into chatter, and that into larger ripples.
    """

    tries_stencil = True
    spacings: Tensor  # (stages, m)

    def __init__(self, spacings: Tensor) -> None:
        super().__init__()
        self.register_buffer("spacings", spacings)

    def decide(self, policy: LookaheadPolicy, following: Tensor, terms: ControlTerms) -> Tensor:
        uncontrolled, slope, weight = terms
        frames = policy.value.frames
        limits = policy.limits
        inside = frames.centre[0] + frames.inset(frames(0, uncontrolled)) / frames.whitening[0]
        size = slope.shape[-1]
        u = torch.zeros_like(self.spacings[0])
        for stage, half in enumerate(self.spacings.unbind()):
            if limits is not None:
                room = torch.minimum(half, (limits[1] - limits[0]) / 2)
                u = u.clamp(limits[0] + room, limits[1] - room)
            tried = u.unsqueeze(-2) + half * stencil(size, half)
            points = inside.unsqueeze(-2) + tried @ slope.mT
            values = policy.value.at(following.unsqueeze(-1), points)
            _, gradient, curvature = stencil_derivatives(values, size)
            curvature = floor_curvature(curvature) / outer(half, half)
            box = torch.stack([u - half, u + half]) if stage else limits
            u = minimise_quadratic(weight + curvature, gradient / half - matvec(curvature, u), box)
        return policy.clip(u)

    def recorded(self, policy: LookaheadPolicy, record: Record) -> Record:
        return record.plus({"spacings": self.spacings})


# The least curvature, relative to the slope. A linear objective then leads to a limit.
_RIDGE = 1e-9
_INSET = 1.01  # The stencil stays so many spacings inside the limits, where a cost may be infinite.
_EXACT_SPACING = 0.3  # in control scales, where any stencil is exact and a wide one rounds least
_REACHES = (3.0, 1.0)  # Otherwise, the trust region of each round, in control scales.
_FRACTIONS = (1.0, 0.4, 0.1)  # The step lengths that each round tries.


class CheckedAt(NamedTuple):
    """Where the problem's functions were checked, which loading them repeats."""

    times: Tensor  # (N + 1,)
    x: Tensor  # (n,)
    u: Tensor  # (m,)


class Search(Minimiser):
    """Newton's method on Q, by differences.

    Args:
        penalty: For constraints on the controls, of which the value knows nothing.
    """

    tries_stencil = True
    TABLES = ("starts", "durations", "scan", "spacings", "reaches", "fractions")
    starts: Tensor  # (N + 1, m): for the step into each grid time
    durations: Tensor  # (N + 1,): of that step, discounted
    scan: Tensor  # (S, m): offsets from the start. There may be none.
    spacings: Tensor  # (R, m): of each round's stencil
    reaches: Tensor  # (R, m): how far each round may move. Without rows, any distance.
    fractions: Tensor  # (F,): of a round's move, which are tried. Without any, it is taken whole.

    def __init__(
        self,
        cost: Cost,
        expected: Expectation,
        checked_at: CheckedAt,
        tables: Mapping[str, Tensor],
        penalty: Penalty | None = None,
    ) -> None:
        super().__init__()
        self.cost = cost
        self.penalty = penalty
        self.expected = expected
        self._checked_at = checked_at
        for name in self.TABLES:
            self.register_buffer(name, tables[name])

    @classmethod
    def on(
        cls,
        model: Model,
        penalty: Penalty | None = None,
        weighs_noise: bool = False,
        nodes: int = 0,
        **given: Tensor,
    ) -> Search:
        """The tables that are not `given` ask for the least work."""
        rest = model.rest
        durations = model.discounted(model.times[:-1], model.dt)
        tables = {name: rest.new_zeros(0, len(rest)) for name in ("scan", "reaches")} | {
            "starts": rest.repeat(model.steps + 1, 1),
            "durations": durations[[0, *range(model.steps)]],
            "fractions": rest.new_zeros(0),
        }
        x0 = model.x0[: model.plant_dim]
        checked_at = CheckedAt(model.times.clone(), x0.clone(), model.trial.clone())
        expected = Expectation(model.objective.aversion, weighs_noise, nodes)
        return cls(model.cost_function, expected, checked_at, tables | given, penalty)

    @classmethod
    def near_paths(cls, model: Model, scale: Tensor, spacing: float | None) -> Search:
        """`spacing` is in units of `scale` (m,). Without one, Q is known to be a quadratic."""
        if spacing is None:
            return cls.on(model, spacings=_EXACT_SPACING * scale[None])
        return cls.on(
            model,
            spacings=spacing * scale.repeat(len(_REACHES), 1),
            reaches=scale.new_tensor(_REACHES).unsqueeze(-1) * scale,
            fractions=scale.new_tensor(_FRACTIONS),
        )

    def users_code(self) -> list[object]:
        return [self.cost] if self.penalty is None else [self.cost, self.penalty.constraints]

    def suits_loops(self, value: FittedValue) -> bool:
        return value.unrolls_values

    def forward(self, policy: LookaheadPolicy, step: Tensor, x: Tensor) -> Tensor:
        q = functools.partial(self._q, policy, step.unsqueeze(-1), x.unsqueeze(-2))
        u = rows_of(self.starts, step + 1) + torch.zeros_like(x[..., :1])
        fuel = policy.weight.fuel
        fuel = None if fuel is None else rows_of(self.durations, step + 1).unsqueeze(-1) * fuel
        if len(self.scan):
            u = _best(q, policy.clip(u.unsqueeze(-2) + self.scan), fuel)
        for number, half in enumerate(self.spacings.unbind()):
            found = _newton_step(policy, q, u, half, self.reaches[number : number + 1], fuel)
            if len(self.fractions):
                moves = self.fractions.unsqueeze(-1) * (found - u).unsqueeze(-2)
                found = _best(q, torch.cat([u.unsqueeze(-2), u.unsqueeze(-2) + moves], -2), fuel)
            u = found
        return policy.clip(u)

    def _q(self, policy: LookaheadPolicy, step: Tensor, z: Tensor, u: Tensor) -> Tensor:
        """Q (..., P) for the controls (..., P, m), without fuel."""
        transition = policy.transition
        frames = policy.value.frames
        following = step + 1
        t, dt = policy.time_and_length(step)
        priced = self.cost.rate_without_fuel if _integrates(policy) else self.cost.rate_of_control
        with policy.plant_of(z.expand(*u.shape[:-1], -1)) as (x, parameters):
            mean, rate = transition.integrate(priced, t, x, u, dt)
            rate = rate if self.penalty is None else rate + self.penalty(t, x, u)
            is_diffusive = transition.noise_reads_control or self.expected.needs_noise
            spread = transition.spread(t, x, u, dt, is_diffusive)
        if policy.columns:  # The parameters stay as they are.
            mean = side_by_side(mean, parameters)
            spread = spread.padded(policy.columns.size)
        if frames.slope_reach is not None:  # Outside its box, the policy acts as at the edge.
            mean = mean + frames.centre[0] + frames.inset(frames(0, z)) / frames.whitening[0] - z
        later = self.expected(policy.value, following, mean, spread)
        return rows_of(self.durations, following) * rate + later

    def fingerprint(self, policy: LookaheadPolicy, steps: Tensor, x: Tensor) -> Tensor:
        """How Q varies with u at these probes, by which loading knows the problem."""
        offsets = 10 * self.spacings[0] * stencil(self.starts.shape[1], x)
        tried = policy.clip(self.starts[steps + 1, None] + offsets)
        q = functools.partial(self._q, policy)
        (values,) = in_batches(q, steps.unsqueeze(-1), x.unsqueeze(-2), tried)
        return values.diff()

    def recorded(self, policy: LookaheadPolicy, record: Record) -> Record:
        own = {name: getattr(self, name) for name in self.TABLES}
        own |= {f"problem.{name}": part for name, part in self._checked_at._asdict().items()}
        arguments = stored_arguments(self.cost, _integrates(policy)) or {}
        own |= {f"cost.{name}": part for name, part in arguments.items()}
        if self.penalty is not None:
            own |= {f"penalty.{name}": getattr(self.penalty, name) for name in Penalty.TABLES}
        own["probe.objective"] = self.fingerprint(policy, *policy.probes())
        header = record.header | self.expected._asdict()
        return Record("minimising", header, record.plus(own).tensors)


def _integrates(policy: LookaheadPolicy) -> bool:
    """Whether the control also changes what the states cost within its own step."""
    return policy.transition.integrator != "euler"


def _newton_step(
    policy: LookaheadPolicy,
    q: Callable[[Tensor], Tensor],
    u: Tensor,
    half: Tensor,
    reach: Tensor,
    fuel: Tensor | None,
) -> Tensor:
    """From `u` (..., m), on a stencil of the spacing `half` (m,), and within any `reach`."""
    limits = policy.limits
    centre = u
    if limits is not None:
        centre = u.clamp(limits[0] + _INSET * half, limits[1] - _INSET * half)
    values = q(centre.unsqueeze(-2) + half * stencil(len(half), half))
    _, gradient, curvature = stencil_derivatives(values, len(half))
    ridge = diagonal_matrix(_RIDGE * (gradient.abs() + curvature.abs().sum(-1)) + 1e-30)
    curvature = (floor_curvature(curvature) + ridge) / outer(half, half)
    box = policy.clip(torch.stack([u - reach[0], u + reach[0]])) if len(reach) else limits
    return minimise_with_fuel(curvature, gradient / half - matvec(curvature, centre), box, fuel)


def _best(q: Callable[[Tensor], Tensor], tried: Tensor, fuel: Tensor | None) -> Tensor:
    """The first (..., m) of the controls `tried` (..., P, m) at which Q is least."""
    values = q(tried)
    values = values if fuel is None else values + (fuel.unsqueeze(-2) * tried.abs()).sum(-1)
    best = tried[..., 0, :]
    lowest = values[..., :1]
    for k in range(1, tried.shape[-2]):
        value = values[..., k : k + 1]
        is_lower = (value < lowest) | (lowest != lowest)
        best = torch.where(is_lower, tried[..., k, :], best)
        lowest = torch.where(is_lower, value, lowest)
    return best
