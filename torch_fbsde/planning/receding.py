"""Carry a plan from one time and state to the next, by Newton steps or by sampling."""

from __future__ import annotations

import contextlib
import functools
import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._algebra.quaternions import offset_from
from torch_fbsde._core.mode import lend_threads, solver_mode
from torch_fbsde.models.base import Model
from torch_fbsde.planning.interior import Iterate, Planner, unit_of
from torch_fbsde.planning.margins import margins_for
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.real_time import NotCompiledError, RealTimeIteration
from torch_fbsde.planning.shooting import KEPT, Shooting
from torch_fbsde.planning.start_state import StartState
from torch_fbsde.planning.warm_start import WarmStart
from torch_fbsde.problems.simulation import Simulation

_TOLERANCE = 0.01  # The fraction of the cost that a call may leave ungained.
# The barrier parameter at the start of a call, as a fraction of the cost. A smaller one would block
# large changes.
_BARRIER = 0.01
_WARM_BARRIER = 0.003  # the same where the last call's multipliers are kept
_ARRIVED = 1e-4  # of the cost scale: a smaller cost is not worth further passes
_HELD = 1e-4  # in natural units: the defects and violations of a plan that holds its constraints
# The most that a call adds to make its plan feasible. So it does while limits or fuel cut its steps
# short, and more than this part of the cost is left to gain.
_EXTRA_PASSES = 20
_FAR = 0.1
_NEARLY = 10.0  # After a whole step with at most so many times the misfit allowed, another is made.
_SAME_MARGINS = 5  # calls. Finding them takes as long as a few of those.
_STUCK = (0.01, 3)  # A black box has met a kink if its steps stay below 0.01 for three calls.
_MEMORY, _RECALLED = 2000, 8  # calls, and how many of them are tried again


@contextlib.contextmanager
def planning_mode(model: Model) -> Iterator[None]:
    """The solver's mode, in which a physics engine also gets PyTorch's threads."""
    is_engine = isinstance(model.transition.dynamics, Simulation)
    with solver_mode(), lend_threads() if is_engine else contextlib.nullcontext():
        yield


class Window:
    """A model's grid, as it moves on with time."""

    def __init__(self, model: Model) -> None:
        self._offsets = (model.times - model.times[0]).cpu().numpy()
        self._now = -math.inf
        self._edges = self._offsets[:-1] + 0.5 * float(model.dt.min())

    def move(self, model: Model, now: float) -> Tensor | None:
        """Begin at `now`. Returns None if time fell.

        Otherwise it returns the nearest old row (N + 1,) of each time, which is N past the old end.
        """
        elapsed = now - self._now
        self._now = now
        model.move_to(torch.from_numpy(self._offsets + now))
        if elapsed < 0:
            return None
        return torch.from_numpy(self._edges.searchsorted(self._offsets + elapsed))


class NewtonCourse:
    """Each call shifts the plan, and improves it by Newton's method.

    It tries the real-time iteration first, where that applies. If a whole step misses its model
    by much, the interior-point method searches lines from the same guess.
    """

    def __init__(self, planner: Planner, plan: Plan) -> None:
        program = planner.program
        self._planner = planner
        self._program = program
        self._stuck = 0
        self._bare_margins = program.margins
        self._calls = 0
        self._first = plan
        self._unit = plan.unit  # the size of the cost
        self._start = WarmStart(program)

        z = program.scaled(plan.states, plan.controls).unsqueeze(1)
        self._searched = self._resumed(z, plan.costates.unsqueeze(1))._replace(z=z)
        self._start.last.write(self._searched)
        self._unmoved = torch.arange(len(z))
        self._start.shift(self._unmoved, plan.states[0])
        _ = self._real_time  # It is built now, so that no later call has to wait for that.
        self._start.last.write(self._searched)  # Building it has overwritten the plan.

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_real_time"}

    @functools.cached_property
    def _real_time(self) -> RealTimeIteration | None:
        program = self._program
        if program.constrained or not (program.derivatives.is_exact and program.model.compiles()):
            return None
        start = self._start
        try:
            with solver_mode():
                return RealTimeIteration(self._planner, start.guess, start.last, _WARM_BARRIER)
        except NotCompiledError:
            return None

    def stop_compiling(self) -> None:
        self._program.stop_compiling()
        self._real_time = None

    @property
    def control(self) -> Tensor:
        """(m,): the plan's first."""
        return self._start.last.control * self._program.scales.control

    @property
    def path(self) -> tuple[Tensor, Tensor]:
        """The plan's states (N + 1, n) and controls (N, m)."""
        z = self._start.last.z[:, 0] * self._program.unit
        n = self._program.model.state_dim
        return z[:, :n], z[:-1, n:]

    def back_off(self, covariance: Tensor | None) -> None:
        """Keep the next plans from the constraints. See `margins_for`."""
        if self._calls % _SAME_MARGINS == 0:
            plan = Plan.of(self._program, self._searched, True) if self._calls else self._first
            margins = margins_for(self._planner, plan, covariance)
            self._program.margins = self._bare_margins + margins
        self._calls += 1

    def follow(self, rows: Tensor, state: Tensor, passes: int) -> bool:
        """`rows` are those of `Window.move`. Returns whether the plan is still of use."""
        self._start.shift(rows, state)
        iteration = self._real_time
        while iteration is not None:
            fit = iteration.step(self._unit)
            allowed = _allowed(self._unit)
            # The step ends at the optimum of its model. So what is left to gain is the model's
            # misfit, and the barrier, which is the duality gap.
            if fit.misfit + self._barrier() <= allowed:
                self._unit = unit_of(fit.size)
                return True
            if passes == 1 or not fit.misfit <= _NEARLY * allowed:
                break  # This step is dropped, and the line search gets its guess and its pass.
            passes -= 1
            self._start.shift(self._unmoved, state)
        with planning_mode(self._program.model):
            return self._search_lines(passes)

    def _barrier(self) -> float:
        return _WARM_BARRIER * self._unit if self._program.size else 0.0

    def _search_lines(self, passes: int) -> bool:
        plan = self._guess()
        constrained = self._program.constrained
        longest = 0.0
        (lane,) = plan.lanes
        may_go_on = self._program.size and (
            constrained or not self._program.derivatives.may_mislead
        )
        for number in range(1, passes + (_EXTRA_PASSES if may_go_on else 0) + 1):
            plan = self._planner.improve(plan)
            longest = max(longest, lane.fraction)
            holds = not constrained or max(lane.defect, lane.violation) <= _HELD
            converged = min(lane.remaining, lane.misfit) <= _allowed(lane.unit)
            is_far = not constrained and lane.remaining > _FAR * max(lane.unit, _ARRIVED)
            if holds and (converged or (number >= passes and not is_far)):
                break
        is_stuck = self._program.derivatives.may_mislead and not converged and longest <= _STUCK[0]
        self._stuck = self._stuck + 1 if is_stuck else 0
        self._searched = plan
        self._unit = lane.unit
        self._start.last.write(plan)
        return math.isfinite(lane.cost + float(plan.z.sum())) and self._stuck < _STUCK[1]

    def _guess(self) -> Iterate:
        guess = self._start.guess.read(self._searched)
        if self._program.constrained:  # Their rows differ from one step to the next.
            return self._resumed(guess.z, guess.costates)
        (lane,) = guess.lanes
        fresh = StartState(self._barrier(), _TOLERANCE, unit=self._unit, extent=lane.extent)
        return guess._replace(penalty_weights=torch.zeros_like(guess.costates), lanes=[fresh])

    def _resumed(self, z: Tensor, costates: Tensor) -> Iterate:
        iterate = self._planner.begin(z, _TOLERANCE, _BARRIER * self._unit)
        iterate.lanes[0].unit = self._unit
        return iterate._replace(costates=costates)


def _allowed(unit: float) -> float:
    """What a call may leave ungained, of a cost of this size."""
    return _TOLERANCE * max(unit, _ARRIVED)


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

    def stop_compiling(self) -> None:
        self._shooting.program.stop_compiling()

    @property
    def control(self) -> Tensor:
        """(m,): the plan's first."""
        return self._best[0, 0].clone()

    def follow(self, rows: Tensor, state: Tensor, passes: int) -> bool:
        """`rows` are those of `Window.move`. Returns whether the plan is still of use."""
        with planning_mode(self._model):
            return self._sample(rows[:-1].to(self._end.device), state.to(self._end), passes)

    def _sample(self, rows: Tensor, state: Tensor, passes: int) -> bool:
        model = self._model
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
