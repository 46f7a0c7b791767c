"""Multiple shooting: move anchor paths, gaps and all, towards a locally optimal plan."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import diagonal_matrix
from torch_fbsde._native import Loop
from torch_fbsde.models.base import Model, Widths
from torch_fbsde.models.scales import Scales
from torch_fbsde.planning.riccati import Direction, Stages, solve_stages

_WIDTH = 3e-4  # of differences, in state scales: wide enough for a function in float32
_COST_WIDTH = 20  # times that, since second differences lose twice the digits
_STEP_SIZES = ((1.0, 0.6), (0.3, 0.1, 0.02))  # The second set is tried only if the first fails.
_LEAST_PENALTY = 0.05  # of the cost scale. A cheap control needs far more than its own weight.
_PENALTY_GROWTH = 1.5  # per long step, so that the plan can change before the limits harden
_MAX_PENALTY = 300.0  # The multipliers do the rest, and a stiffer one shortens the steps.


class Anchors(NamedTuple):
    """L plans. Limits are held by an augmented Lagrangian, whose state is part of each plan."""

    states: Tensor  # (N + 1, L, n)
    controls: Tensor  # (N, L, m)
    multipliers: Tensor  # (N, L, m), in units of `Shooting._penalty_unit`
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
    if not model.suits_loops() or not model.is_quadratic:  # Clouds may be stored.
        per_step += 8 * n * n + (not model.is_quadratic) * 2 * n**3
    return lanes * model.steps * per_step


class Shooting:
    """Gauss–Newton passes. They need no rollout, so all steps go through the dynamics at once."""

    def __init__(self, model: Model, scales: Scales, true_slopes: bool = False) -> None:
        """With `true_slopes`, ∂x'/∂u is taken at the plan's controls, and not at zero."""
        self.model, self._native = model, model.suits_loops()
        self.limits = None if model.limits is None else model.limits.clone()  # see `narrowed`
        weight = model.objective.control_weight(model.times[0], model.x0).diagonal()
        least = _LEAST_PENALTY * scales.cost / (model.dt.sum() * scales.control**2)
        self._penalty_unit = weight.maximum(least)
        nudges = (_WIDTH * scales.state).diag()
        self._widths = Widths(
            nudges.diagonal().clone(),
            torch.cat([torch.zeros_like(nudges[:1]), nudges, -nudges]),
            _COST_WIDTH * nudges.diagonal(),
            _WIDTH * scales.control if true_slopes else None,
        )
        self._make_loops(model.compiles() and not true_slopes)

    def _make_loops(self, native: bool) -> None:
        self._stages = Loop(self._stage, native, layout="compact")
        self._merits = Loop(self._merit, native)

    def stop_compiling(self) -> None:
        """From now on, call the user's functions at every pass. The model says why."""
        self._make_loops(self.model.compiles())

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
        stiffness = penalty * dt.unsqueeze(-1) * self._penalty_unit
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
        model = self.model
        reached, A, B, Q, q, R, r = model.expand(t, x, u, dt, self._widths)
        if model.limits is not None:
            stiffness, excess = self._limit_terms(dt, u, multiplier, penalty)
            R, r = R + diagonal_matrix(stiffness * (excess != 0)), r + stiffness * excess
        B, Q, R = (matrix.expand(*x.shape[:-1], -1, -1) for matrix in (B, Q, R))
        return A, B, reached - following, Q, q, R, r

    def _merit(self, t: Tensor, dt: Tensor, sizes: Tensor, *lane: Tensor) -> tuple[Tensor, ...]:
        """One step's cost and merit (..., A) at each of the step `sizes` (..., A)."""
        model, t, dt = self.model, t[..., None], dt[..., None]
        x, following, u, dx, dfollowing, du, multiplier, penalty, price = (
            v.unsqueeze(-2) for v in lane
        )
        sizes = sizes.unsqueeze(-1)
        x, following, u = x + sizes * dx, following + sizes * dfollowing, u + sizes * du
        merit = model.cost(t, x, u, dt)
        if model.limits is not None:
            stiffness, excess = self._limit_terms(dt, u, multiplier, penalty)
            merit = merit + 0.5 * (stiffness * excess * excess).sum(-1)
        gap = model.step(t, x, u, dt) - following
        return (merit + (price * gap.abs()).sum(-1),)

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
        _, gradient, hessian = model.expand_terminal(states[-1], self._widths)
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
            merit = (running.sum(0) + model.terminal(final)).nan_to_num(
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
        weight = self.model.dt[:, None, None] * self._penalty_unit
        violation = (weight * updated * (controls - self._clip(controls))).abs().sum((0, 2))
        trusted = (size > 0.5)[:, None]
        grown = (penalty * _PENALTY_GROWTH).clamp(max=_MAX_PENALTY)
        anchors = anchors._replace(
            multipliers=torch.where(trusted, updated, multipliers),
            penalty=torch.where(trusted, grown, penalty),
        )
        return anchors, violation
