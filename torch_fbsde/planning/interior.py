"""A primal-dual interior-point method on multiple shooting, at the cost of Riccati recursions.

It solves a `Program` in z_i = (x_i, u_i), whose rows g are limits, fuel and constraints:

    minimise  Σ ℓ_i(z_i) + Σ (the price of g_i(z_i))     subject to  x_{i+1} = f_i(z_i).

One *pass* is one Newton step on the conditions of optimality, for the barrier parameter μ:

    1. expand ℓ, f and g along the plan, with the Hessian of the Lagrangian    derivatives.py
    2. eliminate the rows' slacks and multipliers, which adds to that Hessian   barrier.py
    3. solve the linear-quadratic problem that is left, made convex if need be  riccati.py
    4. shorten the step so that slacks stay positive, and search along it       barrier.py

The *defects* f_i(z_i) − x_{i+1} need not be zero until the end, so a guess may be any curve. L
plans, the *lanes*, take their passes side by side. The method is that of Rao, Wright and Rawlings
(1998), with the convexification and the filter of Wächter and Biegler (2006).
"""

from __future__ import annotations

import copy
import itertools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fbsde._core.limits import require_memory
from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import LEAST_COST
from torch_fbsde.planning.barrier import (
    FRACTIONS,
    Assessment,
    Barrier,
    Line,
    Rows,
    RowStep,
    Tracked,
    assess,
    fractions_of,
)
from torch_fbsde.planning.derivatives import Expansion, along, values_along
from torch_fbsde.planning.program import Program, suits_gauss_newton
from torch_fbsde.planning.riccati import Quadratics, Stages, solve_backward, solve_forward
from torch_fbsde.planning.start_state import StartState, Trial
from torch_fbsde.problems.simulation import linearised

FIRST_BARRIER = 1.0  # in cost scales. From a smaller one, early steps jam against the limits.
_COLD = 0.1  # From this barrier on, a guess is not taken to be near its constraints.
ROOM = 0.3  # in control scales: how far a first guess is kept from the limits
_LEAST_DAMPING = 1e-8  # so that a control with neither effect nor price has a step
# Passes that leave out the curvature of the dynamics, and of a large simulator's frames. That is
# surer far from an optimum, and slower near one.
_GAUSS_NEWTON = 8
_SHIFTS = 25  # tries at making the Hessian convex, which span 22 decades


class Iterate(NamedTuple):
    """L plans under way, in the units of their `Program`."""

    z: Tensor  # (N + 1, L, d)
    costates: Tensor  # (N, L, n)
    penalty_weights: Tensor  # (N, L, n): what the merit charges for defects
    rows: Rows
    lanes: list[StartState]

    def select(self, lanes: list[int]) -> Iterate:
        if len(self.lanes) == len(lanes) == 1:  # No tensor of an iterate is ever overwritten.
            return self._replace(lanes=[copy.copy(self.lanes[0])])
        index = torch.tensor(lanes, device=self.z.device)
        z, costates, penalty_weights, *rows = (
            t.index_select(1, index) for t in (*self[:3], *self.rows)
        )
        return Iterate(
            z, costates, penalty_weights, Rows(*rows), [copy.copy(self.lanes[k]) for k in lanes]
        )


class NewtonStep(NamedTuple):
    """A whole Newton step."""

    line: Line
    costates: Tensor  # (N, L, n), at its end
    barrier: Barrier | None
    rows: RowStep | None


def planner_numbers(model: Model, lanes: int) -> int:
    """About the most numbers that a pass over `lanes` plans holds at once."""
    n = model.state_dim
    m = model.control_dim
    rows = (
        2 * m * (model.limits is not None) + m * (model.fuel is not None) + model.constraints.size
    )
    return lanes * model.steps * ((n + m) * (6 * (n + m) + 2 * rows + 12) + 50 * rows)


def require_planner_memory(model: Model, lanes: int) -> None:
    """Refuse a model on which a pass over `lanes` plans would not fit."""
    width = model.state_dim + model.control_dim
    require_memory(
        planner_numbers(model, lanes),
        f"Planning {model.steps:,} steps with {width:,} states, parameters and controls",
        "Use fewer of those, or fewer constraints, or raise dt.",
        model.device,
    )


class Planner:
    """Its passes need no rollout, so all steps go through the user's functions at once."""

    def __init__(self, program: Program) -> None:
        self.program = program
        model = program.model
        self.native = model.suits_loops()
        self._n = model.state_dim
        self.begins_with_gauss_newton = suits_gauss_newton(model)
        self.least_damping = 0.0 if self.begins_with_gauss_newton else _LEAST_DAMPING

    def begin(
        self,
        z: Tensor,
        tolerance: float,
        barrier: float = FIRST_BARRIER,
        penalty_scale: float = 1.0,
        tracks: bool = False,
    ) -> Iterate:
        """From guesses `z` (N + 1, L, d), which may break anything.

        `penalty_scale` scales the price of violations.
        """
        program = self.program
        n = self._n
        room = min(ROOM, barrier / 2)
        z, prices = z.clone(), _for_lanes(program.prices, z).clone()
        prices[..., program.constraint_rows] *= penalty_scale
        if barrier >= _COLD and penalty_scale == 1 and program.constrained:
            prices[..., program.constraint_rows] *= program.first_shares[:, None, None, None]
        g = margins = _for_lanes(program.margins, z)
        if program.size:
            z[..., n:] = program.inside(z[..., n:], room)
            g = values_along(program, z, z, along(z.new_zeros(1), program.dim))[:, :, 1 + n :, 0]
        else:
            barrier = 0.0
        extents = z[..., :n].diff(dim=0).abs().sum((0, 2)).tolist()
        lanes = [
            StartState(barrier, tolerance, not program.constrained, k, extent=extent, tracks=tracks)
            for k, extent in enumerate(extents)
        ]
        rows = Rows.centred(program, g, prices, margins, self._barriers(lanes), room)
        none = torch.zeros_like(z[1:, :, :n])
        return Iterate(z, none, none, rows, lanes)

    def _barriers(self, lanes: list[StartState]) -> Tensor:
        """μ (N + 1, L, 1). Over all rows and times, it adds up to each lane's barrier."""
        cost_shares = self.program.cost_shares[:, None]
        shares = [lane.barrier / max(1, self.program.size) for lane in lanes]
        return (cost_shares * cost_shares.new_tensor(shares)).unsqueeze(-1)

    def expand(
        self,
        z: Tensor,
        optimum: tuple[Tensor, Tensor] | None,
        rough: bool = False,
        passes: int = 0,
    ) -> tuple[Expansion, Tensor]:
        """Also the Hessian (N + 1, L, d, d) of the cost.

        With the costates and multipliers of an `optimum`, it is that of the Lagrangian. A black
        box's curvature is left out, unless so many `passes` have not been enough.
        """
        provider = self.program.derivatives
        if optimum is None:
            hessian = _for_lanes(self.program.cost_hessian, z)
            return provider.expand(self.program, z, None, passes), hessian
        weights = z.new_zeros(*z.shape[:2], 1 + self._n + self.program.size)
        own = self.program.constraint_rows
        weights[..., 0], weights[:-1, :, 1 : 1 + self._n] = 1, optimum[0]
        if self.program.constrained:  # The other rows are linear.
            weights[..., own.start - own.stop :] = optimum[1][..., own]
        with linearised(passes < _GAUSS_NEWTON and not self.program.derivatives.may_curve):
            expansion = provider.expand(self.program, z, weights, passes, rough)
        assert expansion.curvatures is not None
        return expansion, expansion.curvatures

    def solve(self, stages: Stages, lanes: list[StartState]) -> Quadratics:
        """With a multiple of the identity added to each lane's Hessian until it has a minimum."""
        shifts = [0.0] * len(lanes)
        finite = None
        hessian = stages.hessian
        for _ in range(_SHIFTS):
            pairs = zip(lanes, shifts, strict=True)
            added = [
                (lane.damping + self.least_damping + shift) * lane.unit for lane, shift in pairs
            ]
            if any(added):
                base = self.program.base[:, None]
                hessian = stages.hessian.addcmul(base, base.new_tensor([[[x]] for x in added]))
            values = solve_backward(stages._replace(hessian=hessian), self.native)
            failed = [k for k, pivot in enumerate(values.pivots.tolist()) if not pivot > 0]
            if failed and finite is None:
                finite = (hessian.sum((0, 2, 3)) + stages.slopes.sum((0, 2, 3))).isfinite().tolist()
            failed = [k for k in failed if finite and finite[k]]
            if not failed:
                break
            for k in failed:
                shifts[k] = lanes[k].next_shift(shifts[k])
        for lane, shift in zip(lanes, shifts, strict=True):
            lane.note_shift(shift)
        return values

    def improve(self, iterate: Iterate) -> Iterate:
        """One pass. It updates the `lanes` in place."""
        program = self.program
        n = self._n
        z = iterate.z
        lanes = iterate.lanes
        passes = lanes[0].passes

        # 1. The first passes leave out the curvature of the dynamics, as Gauss and Newton do.
        is_exact = passes >= _GAUSS_NEWTON or not self.begins_with_gauss_newton
        optimum = (iterate.costates, iterate.rows.multipliers) if is_exact else None
        (values, slopes, _), hessian = self.expand(z, optimum, True, passes)
        gradient = slopes[:, :, 0]
        defects = values[:-1, :, 1 : 1 + n] - z[1:, :, :n]
        if program.constrained:
            iterate = iterate._replace(rows=iterate.rows.loosened(values[:, :, 1 + n :]))

        # 2.
        barrier = None
        if program.size:
            barrier = Barrier(iterate.rows, self._barriers(lanes), self.native)
            units = z.new_tensor([lane.unit for lane in lanes])
            condensed = barrier.condense(values, slopes, hessian, units)
            gradient = condensed.gradient
            hessian = condensed.hessian

        # 3.
        stages = Stages(slopes[:-1, :, 1 : 1 + n], defects, hessian, gradient)
        solved = self.solve(stages, lanes)
        dz, costates = solve_forward(stages, solved, self.native)

        # 4.
        row_step = None
        if barrier:
            highest = _for_lanes(program.prices, z)
            row_step = barrier.step(condensed, slopes, dz, highest, lanes[0].tracks)
            dz = dz * row_step.length.unsqueeze(-1)
        line = self._line(iterate, dz, solved, defects, row_step)
        uses_filter = is_exact and not program.derivatives.is_first_order(passes)
        step = NewtonStep(line, costates, barrier, row_step)
        moved, fractions, penalty_weights = self._search_line(iterate, step, uses_filter)

        rows = iterate.rows
        if barrier and row_step:
            rows = barrier.moved(row_step, fractions)
            fractions = fractions * row_step.length.unsqueeze(-1)
            for lane in itertools.compress(lanes, row_step.has_higher_prices):
                lane.note_higher_prices()
        costates = iterate.costates.lerp(costates, fractions)
        return Iterate(moved, costates, penalty_weights, rows, lanes)

    def _line(
        self,
        iterate: Iterate,
        dz: Tensor,
        solved: Quadratics,
        defects: Tensor,
        rows: RowStep | None,
    ) -> Line:
        """The straight one along `dz`, or the paths that follow it under its own feedback."""
        z = iterate.z
        if not iterate.lanes[0].tracks:
            return Line(self.program, z, dz)
        closed = defects
        if rows:  # Each control stops short of its own limit.
            closed = defects * rows.length.unsqueeze(-1)
            controls = slice(self._n, None)
            share = rows.boundary.unsqueeze(-1)
            lower, upper = (share * (side - z[..., controls]) for side in self.program.free)
            dz[..., controls] = dz[..., controls].clamp(lower.clamp(max=0), upper.clamp(min=0))
        return Tracked(self.program, z, dz, solved.gains[..., :-1], defects, closed)

    def _take_stock(self, iterate: Iterate, values: Tensor, found: list[Assessment]) -> None:
        """From the `values` (N + 1, L, 1 + n + K, A) along the step, whose first is no step."""
        rows = iterate.rows
        fuel = self.program.fuel_rows
        own = self.program.constraint_rows
        paid = [each.costs[0] for each in found]
        parts = [each.parts for each in found]
        violations = fines = [0.0] * len(found)
        baseline = self.program.total_baseline
        if fuel.stop > fuel.start or baseline:
            g = values[:, :, 1 + self._n :, 0][..., fuel]
            costs = values[:, :, 0, 0] + (rows.prices[:, :, 1, fuel] * g.abs()).sum(-1)
            paid = costs.sum(0).tolist()
            above = costs - self.program.baseline[:, None]
            # A path may come near a baseline by chance, unless that is a floor under its costs.
            is_floor = (above >= -LEAST_COST).all(0)
            parts = torch.where(is_floor, above, costs).abs().sum(0).tolist()
        if self.program.constrained:
            broken = self._violations(iterate, values[:, :, 1 + self._n :, 0])
            violations = broken.amax((0, 2)).tolist()
            fines = (broken * rows.multipliers[..., own].abs()).sum((0, 2)).tolist()
        for k, (lane, each) in enumerate(zip(iterate.lanes, found, strict=True)):
            lane.paid = paid[k]
            lane.defect = each.largest
            lane.violation = violations[k]
            lane.cost = paid[k] + fines[k] + each.closing
            lane.fines = fines[k]
            lane.profit = baseline - paid[k]
            lane.unit = max(unit_of(max(parts[k], abs(each.closing))), fines[k])

    def _violations(self, iterate: Iterate, g: Tensor) -> Tensor:
        """(N + 1, L, entries): by how much the rows `g` (N + 1, L, K) break the constraints."""
        own = self.program.constraint_rows
        rows = iterate.rows
        g = (g + rows.margins)[..., own] * self.program.applies[:, None, own]
        return torch.where(rows.prices[:, :, 0, own] > 0, g.abs(), g.clamp(min=0))

    def _trials(
        self, iterate: Iterate, step: NewtonStep, stage: int
    ) -> tuple[list[list[Trial]], Tensor]:
        """The trials of each lane at one set of fractions of the step, and the new charges."""
        z, _, penalty_weights, *_ = iterate
        values = step.line.values(stage)
        fractions = fractions_of(stage, self.program.dim, z.device)[0]
        parts = (fractions, values, z, step.line.dz, step.costates, penalty_weights)
        found, penalty_weights = assess(*parts, native=self.native)
        if not stage:
            self._take_stock(iterate, values, found)
        lines: list[Any] = [zip(*each[:3], strict=True) for each in found]
        if step.barrier and step.rows:
            added = step.barrier.merit(step.rows, values, fractions)
            lines = (added + added.new_tensor([each[:3] for each in found]).mT).tolist()
        return [[Trial.of(point) for point in line] for line in lines], penalty_weights

    def _search_line(
        self, iterate: Iterate, step: NewtonStep, filtering: bool
    ) -> tuple[Tensor, ...]:
        """The new plans, the fraction (L, 1) of its step that each takes, and the new charges."""
        lanes = iterate.lanes
        tried = [fraction for stage in FRACTIONS for fraction in stage]
        lengths = [1.0] * len(lanes) if step.rows is None else step.rows.length.tolist()
        trials: list[list[Trial]] = [[] for _ in lanes]
        chosen: list[int | None] = [None] * len(lanes)
        for stage in range(len(FRACTIONS)):
            lines, penalty_weights = self._trials(iterate, step, stage)
            for k, points in enumerate(lines):
                trials[k] += points
                chosen[k] = chosen[k] or lanes[k].choose(trials[k], filtering)
            if None not in chosen:
                break
        for lane, points, choice, length in zip(lanes, trials, chosen, lengths, strict=True):
            near = choice or min(range(1, len(points)), key=lambda j: points[j].merit)
            slope = abs(points[0].merit - points[near].merit) / (tried[near] * length + 1e-300)
            lane.note_fit(tried, points, tried[choice or 0] * length == 1)
            lane.advance(tried[choice or 0], length, min(points[0].penalty + slope, 1e100))
        fractions = iterate.z.new_tensor([[tried[k or 0]] for k in chosen])
        return step.line.point([k or 0 for k in chosen], fractions), fractions, penalty_weights


def unit_of(size: float) -> float:
    """What a plan's tolerances are fractions of, if its cost has this `size` in cost scales."""
    return max(min(size, 1.0), LEAST_COST)


def _for_lanes(table: Tensor, z: Tensor) -> Tensor:
    """A table (N + 1, ...) of the program as one (N + 1, L, ...) for the plans `z`."""
    return table[:, None].expand(-1, z.shape[1], *table.shape[1:])
