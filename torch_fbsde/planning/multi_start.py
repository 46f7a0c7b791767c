"""Improve many plans side by side, polish the best, and keep a log of the way there."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde.planning.certificate import residuals, tolerances_of
from torch_fbsde.planning.derivatives import kinked_share
from torch_fbsde.planning.interior import Iterate, Planner
from torch_fbsde.planning.plan import VIOLATION, Plan
from torch_fbsde.planning.program import Program
from torch_fbsde.planning.start_state import NEAR, StartState

_TIMES = 150  # About the most time steps that are logged of a path.


class Pass(NamedTuple):
    """A plan under way, in the problem's own units."""

    cost: float  # corrected to first order for the defects
    defect: float  # the largest in the dynamics, in state scales
    times: Tensor  # (T,)
    states: Tensor  # (T, n)


class PassLog:
    """The passes of one problem, by the guess that they began from."""

    def __init__(self, program: Program) -> None:
        model = program.model
        self._scales = program.scales
        count = min(model.steps, _TIMES) + 1
        self._steps = torch.linspace(0, model.steps, count, device=model.device).round().long()
        self._times = model.times[self._steps]
        self._trails: dict[tuple[int, int], list[tuple[float, float, Tensor, int]]] = {}

    def add(self, run: int, before: Tensor, iterate: Iterate) -> None:
        """After a pass from the plans `before` (N + 1, L, d), in the search's `run`-th run."""
        kept = before.index_select(0, self._steps)
        for k, lane in enumerate(iterate.lanes):
            self._trails.setdefault((run, lane.guess), []).append((lane.cost, lane.defect, kept, k))

    def towards(self, plan: Plan) -> list[Pass]:
        """The passes of the guess that came nearest to `plan`."""
        unit = self._scales.state
        goal = plan.states[self._steps]
        trails = (
            [
                Pass(cost * self._scales.cost, defect, self._times, z[:, k, : len(unit)] * unit)
                for cost, defect, z, k in trail
            ]
            for trail in self._trails.values()
        )

        def distance(trail: list[Pass]) -> float:
            return float(((trail[-1].states - goal) / unit).norm().nan_to_num(torch.inf))

        return min(trails, key=distance, default=[])


SAME = 0.005  # Plans whose costs differ by less than this fraction count as one.
_MET = 0.02  # Starts merge if their paths are nowhere further apart, in state scales.
_STANDSTILL = 3e-3  # the mean step length below which a start is pruned
# Prune a start after 1.5 times the passes of the quickest converged one, plus 8.
_PATIENCE = (1.5, 8)
_TRIAL = 12  # passes, in which a start has to get below any incumbent
# After so many passes, if no mean step length is above this: starts begin to track their steps, and
# the first guesses make way for others.
_TRACKING = (10, 0.6)
_SLOW = (25, 0.25)


class Effort(NamedTuple):
    """How hard a search tries. `TrajectoryOptimisation` describes all but the flags."""

    tolerance: float = 1e-3
    passes: int = 200
    detours: int = 12
    contenders: int = 3
    certifies: bool = False  # whether the best plan is to meet the conditions of optimality
    rollouts: int = 8000
    is_patient: bool = False  # whether restarts go on beyond those, until the time is up
    is_wary: bool = False  # whether detours are tried even if the first guesses agree


class MultiStart:
    """`finished` holds the iterates of one lane each, over all calls of `run`.

    `incumbent` may be set to the cost of a path that was found in another way.
    """

    def __init__(
        self, planner: Planner, log: PassLog | None = None, effort: Effort | None = None
    ) -> None:
        self.effort = effort or Effort()
        self.planner = planner
        self._log = log
        self._runs = 0
        self.finished: list[Iterate] = []
        self.incumbent = math.inf

    def run(self, iterate: Iterate, thorough: bool = False) -> None:
        """Unless `thorough`, lanes that trail two which agree are given up."""
        self._runs = self._runs + 1
        passes = self.effort.passes
        for number in range(1, passes + 1):
            before = iterate.z
            iterate = self.planner.improve(iterate)
            if self._log:
                self._log.add(self._runs, before, iterate)
            lanes = iterate.lanes
            alive = []
            is_last = number == passes or self.planner.program.is_late()
            fastest = max(lane.speed for lane in lanes)
            for k in self._distinct(iterate):
                if is_last or self._stops(lanes[k], fastest, thorough):
                    self.finished.append(iterate.select([k]))
                else:
                    alive.append(k)
            if not alive:
                return
            if number >= _TRACKING[0] and max(lanes[k].speed for k in alive) < _TRACKING[1]:
                self._begin_to_track([lanes[k] for k in alive])
            if len(alive) < len(lanes):
                iterate = iterate.select(sorted(alive))

    def _begin_to_track(self, lanes: list[StartState]) -> None:
        program = self.planner.program
        if program.tracks_cheaply and program.derivatives.is_exact:
            for lane in lanes:
                lane.tracks = True

    def _distinct(self, iterate: Iterate) -> list[int]:
        """The finite lanes, nearest to rest first. Two that have met count as one plan."""
        lanes = iterate.lanes
        n = self.planner.program.model.state_dim
        kept = list[int]()
        sound = [k for k, lane in enumerate(lanes) if math.isfinite(lane.cost + lane.remaining)]
        if len(sound) < 2:
            return sound
        paths = iterate.z[:: 1 + len(iterate.z) // 64, :, :n].transpose(0, 1).flatten(1)
        apart = torch.cdist(paths, paths, math.inf).tolist()
        for k in sorted(sound, key=lambda k: lanes[k].remaining):
            met = next((other for other in kept if apart[k][other] < _MET), None)
            if met is None:
                kept.append(k)
            else:
                lanes[met].times_found += lanes[k].times_found
        return kept

    def _stops(self, lane: StartState, fastest: float, thorough: bool) -> bool:
        if lane.is_converged or lane.runs_away or lane.speed < _STANDSTILL:
            return True
        is_behind = lane.cost + lane.remaining > self.incumbent
        if is_behind and lane.passes >= _TRIAL:
            return True
        converged = [each for each in self.converged() if each.violation < NEAR]
        if not converged:
            is_slow = (
                lane.passes > _SLOW[0] and fastest < _SLOW[1] and lane.remaining > lane.unit / 10
            )
            return is_slow and lane.tracks and not thorough
        best = converged[0]
        if lane.cost + lane.remaining < best.cost:
            return False
        quickest = min(
            each.passes for each in converged if each.cost - best.cost <= SAME * each.unit
        )
        if lane.passes > _PATIENCE[0] * quickest + _PATIENCE[1] * (3 if thorough else 1):
            return True
        return not thorough and lane.cost > best.cost and self.times_found() > 1

    def converged(self) -> list[StartState]:
        """Cheapest first."""
        lanes = (each.lanes[0] for each in self.finished)
        return sorted((lane for lane in lanes if lane.is_converged), key=lambda lane: lane.cost)

    def times_found(self) -> int:
        """How many guesses led to the best converged plan."""
        lanes = self.converged()
        return sum(
            lane.times_found for lane in lanes if lane.cost - lanes[0].cost <= SAME * lane.unit
        )

    def ranking(self) -> list[Iterate]:
        """Distinct plans, best first. One that did not converge counts at the most it may cost."""

        def bound(iterate: Iterate) -> tuple[bool, float]:
            (lane,) = iterate.lanes
            rough = not lane.is_converged and not lane.runs_away and lane.remaining > lane.unit
            return rough, lane.cost + (
                0 if lane.is_converged else lane.remaining + SAME * lane.unit
            )

        kept: list[Iterate] = []
        for iterate in sorted(self.finished, key=bound):
            (lane,) = iterate.lanes
            if all(abs(lane.cost - other.lanes[0].cost) > SAME * lane.unit for other in kept):
                kept.append(iterate)
        return kept


_FINE, _CLOSED = 1e-6, 1e-8  # what a polish leaves: of the cost to gain, and of defects
# A polish ends after so many passes that have neither halved what is left, nor gained this part.
_POLISH_PATIENCE = 25
_GAIN = 1e-4
_PENALTY_SCALES = (1e2, 1e4)  # The price of a violation is raised by these factors in turn.
_NO_BETTER = 0.9  # A violation that keeps this fraction of its size at such a price is the least.


def finish(planner: Planner, iterate: Iterate, effort: Effort) -> Plan:
    """The plan of one lane. It is left rough if nothing binds, and a regression or noise follows.

    The price of breaking a constraint rises until the plan stops paying it.
    """
    (lane,) = iterate.lanes
    program = planner.program
    converged = lane.is_converged
    if lane.runs_away or not (program.constrained or effort.certifies):
        return Plan.of(program, iterate, converged)
    iterate = _polished(planner, iterate, effort) if converged else iterate
    is_least = False
    for penalty_scale in _PENALTY_SCALES:
        (lane,) = iterate.lanes
        if lane.violation <= VIOLATION or is_least:
            break
        search = MultiStart(planner)
        search.run(planner.begin(iterate.z, effort.tolerance, penalty_scale=penalty_scale))
        if not search.converged():
            break
        iterate = _polished(planner, search.ranking()[0], effort)
        converged = True
        is_least = iterate.lanes[0].violation > _NO_BETTER * lane.violation
    plan = Plan.of(program, iterate, converged)._replace(is_least_violation=is_least)
    if not effort.certifies:
        return plan
    found = residuals(planner, iterate)
    is_rough = program.derivatives.may_mislead and found.stationarity > effort.tolerance
    if is_rough and converged and not program.is_late() and kinked_share(program, iterate.z):
        # At a contact no gradient vanishes. What counts is what a step along it really gains.
        found = found._replace(stationarity=iterate.lanes[0].remaining / iterate.lanes[0].unit)
    return plan._replace(optimality=found, converged=found.within(tolerances_of(program)))


def _polished(planner: Planner, iterate: Iterate, effort: Effort) -> Iterate:
    """The last iterate that is nearer to rest than the first, as long as passes gain anything."""
    best = iterate
    latest = iterate.select([0])
    (lane,) = latest.lanes
    (rough,) = iterate.lanes
    program = planner.program
    mark = copy.copy(lane)
    waited = 0
    lane.tolerance = _FINE
    closed = _CLOSED
    if program.derivatives.may_mislead and not program.constrained:  # Its passes are dear.
        lane.tolerance = effort.tolerance
        closed = tolerances_of(program).feasibility
    for _ in range(effort.passes):
        is_open = lane.defect > closed or closed < lane.violation <= VIOLATION and waited < 3
        if (lane.is_converged and not is_open) or waited > _POLISH_PATIENCE or program.is_late():
            break
        if not lane.fraction and (lane.is_converged or not program.derivatives.is_exact):
            break
        latest = planner.improve(latest)
        best = latest.select([0]) if lane.remaining <= rough.remaining else best
        gains = lane.remaining < mark.remaining / 2 or lane.cost < mark.cost - _GAIN * lane.unit
        mark, waited = (copy.copy(lane), 0) if gains else (mark, waited + 1)
        lane.tracks |= waited > _POLISH_PATIENCE // 3 and program.tracks_cheaply
    return best
