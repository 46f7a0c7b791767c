"""Carry a plan from one time and state to the next, by Newton steps or by sampling."""

from __future__ import annotations

import math
from collections import deque

import torch
from torch import Tensor

from torch_fbsde._algebra.quaternions import offset_from
from torch_fbsde.models.base import Model
from torch_fbsde.planning.interior import Iterate, Planner
from torch_fbsde.planning.margins import margins_for
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.shooting import KEPT, Shooting
from torch_fbsde.planning.start_state import StartState

_TOLERANCE = 0.01  # The fraction of the cost that a call may leave ungained.
# The barrier parameter at the start of a call, as a fraction of the cost. A smaller one would block
# large changes.
_BARRIER = 0.01
_WARM_BARRIER = 0.003  # the same where the last call's multipliers are kept
_ARRIVED = 1e-4  # of the cost scale: a smaller cost is not worth further passes
_HELD = 1e-4  # in natural units: the defects and violations of a plan that holds its constraints
_EXTRA_PASSES = 20  # The most that a call adds to make its plan feasible.
# A trust region is at most 4 times the step that showed it, and then shrinks at each call.
_GROWTH = 4.0
_FADING = 0.9
_SAME_MARGINS = 5  # calls. Finding them takes as long as a few of those.
_STUCK = (0.01, 3)  # A black box has met a kink if its steps stay below 0.01 for three calls.
_MEMORY, _RECALLED = 2000, 8  # calls, and how many of them are tried again


class Window:
    """A model's grid, as it moves on with time."""

    def __init__(self, model: Model) -> None:
        self._offsets = model.times - model.times[0]
        self._now = -math.inf
        self._edges = self._offsets[:-1] + 0.5 * model.dt.min()

    def move(self, model: Model, now: float) -> Tensor | None:
        """Begin at `now`. Returns the rows (N + 1,) that the times had, or None if time fell."""
        elapsed = now - self._now
        self._now = now
        model.move_to(self._offsets + now)
        return torch.searchsorted(self._edges, self._offsets + elapsed) if elapsed >= 0 else None


def _next_radius(lane: StartState, allowed: float) -> float:
    """The misfit grows as the square of a step. It may reach a quarter of what is `allowed`."""
    if lane.radius:  # There was no search.
        return _FADING * lane.radius
    if lane.misfit > allowed:
        return 0.0
    return lane.stride * min(math.sqrt(allowed / (4 * lane.misfit + 1e-300)), _GROWTH)


class NewtonCourse:
    """Each call shifts the plan, and makes a few passes of the interior-point method.

    A line search shows how far the step's model holds. Within that trust region, the next calls are
    Diehl's real-time iteration: one whole step, with no search.
    """

    def __init__(self, planner: Planner, plan: Plan) -> None:
        self._planner = planner
        self._program = planner.program
        self._stuck = 0
        self._radius = 0.0
        self._bare_margins = self._program.margins
        self._calls = 0
        self._first = plan
        z = self._program.scaled(*plan[:2]).unsqueeze(1)
        self._plan = self._resumed(z, plan.costates.unsqueeze(1), plan.unit)._replace(z=z)

    @property
    def control(self) -> Tensor:
        """(m,): the plan's first."""
        return (self._plan.z[0, 0] * self._program.unit)[self._program.model.state_dim :]

    @property
    def path(self) -> tuple[Tensor, Tensor]:
        """The plan's states (N + 1, n) and controls (N, m)."""
        z = self._plan.z[:, 0] * self._program.unit
        n = self._program.model.state_dim
        return z[:, :n], z[:-1, n:]

    def back_off(self, covariance: Tensor | None) -> None:
        """Keep the next plans from the constraints. See `margins_for`."""
        if self._calls % _SAME_MARGINS == 0:
            plan = Plan.of(self._program, self._plan, True) if self._calls else self._first
            margins = margins_for(self._planner, plan, covariance)
            self._program.margins = self._bare_margins + margins
        self._calls += 1

    def follow(self, rows: Tensor, state: Tensor, passes: int) -> bool:
        """`rows` are those of `Window.move`. Returns whether the plan is still of use."""
        plan = self._shifted(rows, state)
        constrained = self._program.constrained
        longest = 0.0
        (lane,) = plan.lanes
        for number in range(1, passes + _EXTRA_PASSES * constrained + 1):
            plan = self._planner.improve(plan)
            longest = max(longest, lane.fraction)
            holds = not constrained or max(lane.defect, lane.violation) <= _HELD
            allowed = _TOLERANCE * max(lane.unit, _ARRIVED)
            converged = min(lane.remaining, lane.misfit) <= allowed
            if holds and (converged or number >= passes):
                break
        stuck = self._program.derivatives.may_mislead and not converged and longest <= _STUCK[0]
        self._plan = plan
        self._stuck = (self._stuck + 1) * stuck
        self._radius = _next_radius(lane, allowed)
        return math.isfinite(lane.cost + float(plan.z.sum())) and self._stuck < _STUCK[1]

    def _shifted(self, rows: Tensor, state: Tensor) -> Iterate:
        plan = self._plan
        model = self._program.model
        unit = self._program.scales.state
        steps = rows.clamp(max=model.steps - 1)
        n = model.state_dim
        x, u = plan.z.tensor_split([n], -1)
        z = torch.cat([x.index_select(0, rows), u.index_select(0, steps)], -1)
        start = z[0, 0, :n]
        start.addcdiv_(offset_from(state, start * unit, model.periodic, model.quaternions), unit)
        (lane,) = plan.lanes
        costates = plan.costates.index_select(0, steps[:-1])
        if self._program.constrained:  # Their rows differ from one step to the next.
            return self._resumed(z, costates, lane.unit)
        own = plan.rows
        barrier = _WARM_BARRIER * lane.unit * bool(lane.barrier)
        if self._program.size:
            steps[-1] = model.steps
            own = own._replace(parts=own.parts[steps], duals=own.duals[steps])
        fresh = StartState(barrier, _TOLERANCE, cost=lane.cost, unit=lane.unit, extent=lane.extent)
        fresh.radius = None if self._program.derivatives.may_mislead else self._radius
        return Iterate(z, costates, torch.zeros_like(costates), own, [fresh])

    def _resumed(self, z: Tensor, costates: Tensor, unit: float) -> Iterate:
        iterate = self._planner.begin(z, _TOLERANCE, _BARRIER * unit)
        iterate.lanes[0].unit = unit
        return iterate._replace(costates=costates)


class SampledCourse:
    """Each call shifts the best samples, and makes a few rounds of the cross-entropy method.

    It also tries again what it did after the most similar earlier states. So a gait, or anything
    else that recurs, goes on improving from one cycle to the next.
    """

    def __init__(self, shooting: Shooting, plan: Plan) -> None:
        self._shooting = shooting
        self._model = shooting.model
        self._best = plan.controls[None]
        self._end = plan.states[-1]
        self._past = deque([torch.cat([plan.states[0], self.control])], _MEMORY)

    @property
    def control(self) -> Tensor:
        """(m,): the plan's first."""
        return self._best[0, 0]

    def follow(self, rows: Tensor, state: Tensor, passes: int) -> bool:
        """`rows` are those of `Window.move`. Returns whether the plan is still of use."""
        model = self._model
        rows = rows[:-1]
        model.x0.copy_(state)
        last = model.holding(self._end).expand(len(self._best), 1, -1)
        shifted = torch.cat([self._best, last], 1)[:, rows]
        given = shifted[:KEPT]
        centres = shifted.mean(0, keepdim=True)
        if rows[0] > 1:  # What is recalled would run at another pace.
            self._past.clear()
        if len(self._past) > 2 * model.steps:
            recalled = self._recall(state)
            usual = recalled[: _RECALLED // 2].mean(0)
            lateness = rows.to(state) / model.steps
            blend = centres.lerp(usual, lateness.unsqueeze(-1))
            given = torch.cat([given, recalled, usual[None], blend])
            centres = torch.cat([centres, blend, blend])
        found = self._shooting.improve(given, centres, passes)
        self._best = found.controls
        self._end = found.states[0, -1]
        if rows[0]:
            self._past.append(torch.cat([state, self.control]))
        return bool(found.costs[0].isfinite())

    def _recall(self, state: Tensor) -> Tensor:
        """(R, N, m): the controls that followed the nearest past states."""
        model = self._model
        x, u = torch.stack(list(self._past)).split([model.state_dim, model.control_dim], -1)
        offsets = offset_from(
            x[: len(x) - model.steps + 1], state, model.periodic, model.quaternions
        )
        distances = (offsets / offsets.std(0)).nan_to_num(0, 0, 0).square().sum(-1)
        return u.unfold(0, model.steps, 1).mT[distances.argsort()[:_RECALLED]]
