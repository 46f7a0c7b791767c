"""Multiple shooting: move anchor paths, gaps and all, towards a locally optimal plan."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.expansion import convex_model
from torch_fbsde._algebra.linalg import matvec, quadratic_form
from torch_fbsde._native import Loop
from torch_fbsde.bases.base import Jet, diagonal_matrix
from torch_fbsde.models.scales import Scales
from torch_fbsde.planning.riccati import Direction, Stages, solve_stages
from torch_fbsde.problems.control import Model
from torch_fbsde.problems.costs import QuadraticCost
from torch_fbsde.sampling.simulator import compiles, suits_loops

_CLOUD = 3e-4  # The radius of the clouds on which dynamics and cost are fitted, in state scales.
_STEP_SIZES = ((1.0, 0.6), (0.3, 0.1, 0.02))  # The second set is tried only if the first fails.
_PENALTY_GROWTH, _MAX_PENALTY = 1.5, 300.0


class Anchors(NamedTuple):
    """L plans. Limits are held by an augmented Lagrangian, whose state is part of each plan."""

    states: Tensor  # (N + 1, L, n)
    controls: Tensor  # (N, L, m)
    multipliers: Tensor  # (N, L, m), in units of `Shooting._firmness`
    penalty: Tensor  # (1, L, 1), likewise
    prices: Tensor  # (N, L, n): what the merit function charges per unit of gap

    @classmethod
    def through(cls, states: Tensor, controls: Tensor) -> Anchors:
        penalty = torch.ones_like(controls[:1, :, :1])
        return cls(
            states, controls, torch.zeros_like(controls), penalty, torch.zeros_like(states[1:])
        )

    def select(self, lanes: Tensor | list[int]) -> Anchors:
        return Anchors(*(tensor[:, lanes] for tensor in self))


class Progress(NamedTuple):
    """After a pass, for each lane (L,)."""

    cost: Tensor  # corrected to first order for the gaps
    remaining: Tensor  # how much the cost may still change
    step_size: Tensor


def planner_numbers(model: Model, lanes: int) -> int:
    """About the most numbers that a pass over `lanes` plans holds at once."""
    n, m = model.state_dim, model.control_dim
    per_step = 5 * n * n + 3 * n * m + 2 * m * m + 16 * n + 8 * m
    if not suits_loops(model) or type(model.cost) is not QuadraticCost:  # Clouds may be stored.
        per_step += 8 * n * n + (type(model.cost) is not QuadraticCost) * 2 * n**3
    return lanes * model.steps * per_step


class Shooting:
    """Gauss–Newton passes. They need no rollout, so all steps go through the dynamics at once."""

    def __init__(self, model: Model, scales: Scales, true_slopes: bool = False) -> None:
        """With `true_slopes`, ∂x'/∂u is taken at the plan's controls, and not at zero."""
        self.model, self._native = model, suits_loops(model)
        self._control_radius = _CLOUD * scales.control if true_slopes else None
        self.limits = None if model.limits is None else model.limits.clone()  # see `narrowed`
        # The unit of the limits' penalty. A cheap control needs far more than its own weight.
        weight = model.cost.control_weight(model.times[0], model.x0).diagonal()
        self._firmness = weight.maximum(0.05 * scales.cost / (model.dt.sum() * scales.control**2))
        self._radius = _CLOUD * scales.state
        nudges = self._radius.diag()
        self._cloud = torch.cat([torch.zeros_like(nudges[:1]), nudges, -nudges])
        self._quadratic = (
            type(model.cost) is QuadraticCost and model.cost.control_weight.constant is not None
        )
        self._cost_radius = 20 * self._radius  # Second differences need more room.
        self._make_loops(compiles(model) and not true_slopes)

    def _make_loops(self, native: bool) -> None:
        self._stages = Loop(self._stage, native, layout="compact")
        self._merits = Loop(self._merit, native)

    def stop_compiling(self) -> None:
        """From now on, call the user's functions at every pass. The model says why."""
        self._make_loops(compiles(self.model))

    @contextlib.contextmanager
    def narrowed(self, factor: float) -> Iterator[None]:
        """Plan within this part of each control's range. Infinity lifts the limits."""
        full = self.model.limits
        if full is None or self.limits is None:
            yield
            return
        middle = full.mean(0)
        scaled = torch.where(middle.isfinite(), middle + factor * (full - middle), full)
        self.limits.copy_(
            scaled if math.isfinite(factor) else full.new_tensor([[-factor], [factor]])
        )
        try:
            yield
        finally:
            self.limits.copy_(full)

    def _clip(self, u: Tensor) -> Tensor:
        assert self.limits is not None
        return u.clamp(self.limits[0], self.limits[1])

    def _limit_terms(
        self, dt: Tensor, u: Tensor, multiplier: Tensor, penalty: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Stiffness and excess (..., m): the limits add ½ stiffness × excess² to the cost."""
        shifted = u + multiplier / penalty
        stiffness = penalty * dt.unsqueeze(-1) * self._firmness
        return stiffness, shifted - self._clip(shifted)

    def _stage(
        self,
        t: Tensor,
        dt: Tensor,
        x: Tensor,
        following: Tensor,
        u: Tensor,
        multiplier: Tensor,
        penalty: Tensor,
    ) -> tuple[Tensor, ...]:
        """One step's linear-quadratic model, as the fields of `Stages`."""
        model, dim = self.model, x.shape[-1]
        around = (t[..., None], x.unsqueeze(-2) + self._cloud, u.unsqueeze(-2), dt[..., None])
        centre, plus, minus = model.transition.advance(*around).split([1, dim, dim], -2)
        A = (plus - minus).mT / (2 * self._radius)  # the least-squares slope on this cloud
        if (radius := self._control_radius) is None:
            B = model.transition.affine(t, x, dt)[1]
        else:
            B = model.transition.slopes(t, x, dt, u - radius, u + radius)
        if self._quadratic:
            assert isinstance(model.cost, QuadraticCost)
            Q = dt[..., None, None] * model.cost.state_weight
            q = matvec(Q, model.cost.error(t, x))
        else:
            _, q, Q = convex_model(
                lambda points: model.step_cost(around[0], points, *around[2:]), x, self._cost_radius
            )
        R = dt[..., None, None] * model.cost.control_weight(t, x)
        r = matvec(R, u)
        if model.limits is not None:
            stiffness, excess = self._limit_terms(dt, u, multiplier, penalty)
            R, r = R + diagonal_matrix(stiffness * (excess != 0)), r + stiffness * excess
        B, Q, R = (matrix.expand(*x.shape[:-1], -1, -1) for matrix in (B, Q, R))
        return A, B, centre[..., 0, :] - following, Q, q, R, r

    def _merit(self, t: Tensor, dt: Tensor, sizes: Tensor, *lane: Tensor) -> tuple[Tensor, ...]:
        """One step's cost and merit (..., A) at each of the step `sizes` (..., A)."""
        model, t, dt = self.model, t[..., None], dt[..., None]
        x, following, u, dx, dfollowing, du, multiplier, penalty, price = (
            v.unsqueeze(-2) for v in lane
        )
        sizes = sizes.unsqueeze(-1)
        x, following, u = x + sizes * dx, following + sizes * dfollowing, u + sizes * du
        merit = model.step_cost(t, x, u, dt)
        if model.limits is not None:
            stiffness, excess = self._limit_terms(dt, u, multiplier, penalty)
            merit = merit + 0.5 * (stiffness * excess * excess).sum(-1)
        gap = model.transition.advance(t, x, u, dt) - following
        return (merit + (price * gap.abs()).sum(-1),)

    def _terminal(self, x: Tensor) -> Jet:
        cost = self.model.cost
        if not self._quadratic:
            return convex_model(cost.terminal, x, self._cost_radius)
        assert isinstance(cost, QuadraticCost)
        error, weight = cost.error(self.model.times[-1], x), cost.terminal_weight
        return Jet(
            quadratic_form(weight, error), matvec(weight, error), weight.expand(len(x), -1, -1)
        )

    def linearise(self, anchors: Anchors) -> tuple[Stages, Direction]:
        model, (states, controls, multipliers, penalty, _) = self.model, anchors
        lanes = (
            states[:-1],
            states[1:],
            controls,
            multipliers,
            penalty.expand(model.steps, -1, -1),
        )
        stages = Stages(*self._stages.map((model.times[:-1], model.dt), lanes))
        _, gradient, hessian = self._terminal(states[-1])
        return stages, solve_stages(stages, hessian, gradient, self._native)

    def _search(self, anchors: Anchors, direction: Direction) -> tuple[Tensor, Tensor, Tensor]:
        """Per lane (L,): the best step size, and the merit before and after it."""
        model, (states, controls, multipliers, penalty, prices) = self.model, anchors
        moves = (direction.states[:-1], direction.states[1:], direction.controls)
        lanes = (
            states[:-1],
            states[1:],
            controls,
            *moves,
            multipliers,
            penalty.expand(model.steps, -1, -1),
            prices,
        )
        tried, merits = states.new_zeros(0), states.new_zeros(states.shape[1], 0)
        for sizes in map(states.new_tensor, ((0.0, *_STEP_SIZES[0]), _STEP_SIZES[1])):
            (running,) = self._merits.map(
                (model.times[:-1], model.dt, sizes.expand(model.steps, -1)), lanes
            )
            final = states[-1].unsqueeze(1) + sizes.unsqueeze(1) * direction.states[-1].unsqueeze(1)
            merit = (running.sum(0) + model.cost.terminal(final)).nan_to_num(
                torch.inf, torch.inf, torch.inf
            )
            tried, merits = torch.cat([tried, sizes]), torch.cat([merits, merit], 1)
            lowest, choice = merits[:, 1:].amin(1), merits[:, 1:].argmin(1)
            if (lowest < merits[:, 0]).all():
                break
        return tried[1:][choice], merits[:, 0], lowest

    def improve(self, anchors: Anchors) -> tuple[Anchors, Progress]:
        """One pass. The merit is the cost plus the gaps, each priced above its costate."""
        stages, direction = self.linearise(anchors)
        costates = direction.costates.abs()
        anchors = anchors._replace(
            prices=torch.maximum(1.1 * costates, (anchors.prices + costates) / 2)
        )
        size, before, after = self._search(anchors, direction)
        gap_charge = (anchors.prices * stages.gap.abs()).sum((0, 2))
        cost = before - gap_charge + (direction.costates * stages.gap).sum((0, 2))
        remaining = gap_charge + (before - after).abs() / size
        states = anchors.states + size[:, None] * direction.states
        controls = anchors.controls + size[:, None] * direction.controls
        anchors = anchors._replace(states=states, controls=controls)
        if self.model.limits is not None:
            anchors, violation = self._tighten(anchors, size)
            remaining = remaining + violation
        return anchors, Progress(cost, remaining, size)

    def _tighten(self, anchors: Anchors, size: Tensor) -> tuple[Anchors, Tensor]:
        """Update multipliers and penalty after long steps. Also prices the violation (L,)."""
        _, controls, multipliers, penalty, _ = anchors
        shifted = controls + multipliers / penalty
        updated = penalty * (shifted - self._clip(shifted))
        weight = self.model.dt[:, None, None] * self._firmness
        violation = (weight * updated * (controls - self._clip(controls))).abs().sum((0, 2))
        trusted = (size > 0.5)[:, None]
        grown = (penalty * _PENALTY_GROWTH).clamp(max=_MAX_PENALTY)
        anchors = anchors._replace(
            multipliers=torch.where(trusted, updated, multipliers),
            penalty=torch.where(trusted, grown, penalty),
        )
        return anchors, violation
