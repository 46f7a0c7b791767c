"""Improve many plans side by side, and stop each as soon as its fate is clear."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch

from torch_fbsde.planning.interior import Iterate, Planner
from torch_fbsde.planning.passes import PassLog
from torch_fbsde.planning.start_state import NEAR, StartState

SAME = 0.005  # Plans whose costs differ by less than this fraction count as one.
_MET = 0.02  # Starts merge if their paths are nowhere further apart, in state scales.
_STANDSTILL = 3e-3  # the mean step length below which a start is pruned
# Prune a start after 1.5 times the passes of the quickest settled one, plus 8.
_PATIENCE = (1.5, 8)
_TRIAL = 12  # passes, in which a start has to get below any bar
# After so many passes, if no mean step length is above this: starts begin to track their steps, and
# the first guesses make way for others.
_TRACKING, _SLOW = (10, 0.6), (25, 0.25)


class Effort(NamedTuple):
    """How hard a search tries. `TrajectoryOptimisation` describes all but the flags."""

    tolerance: float = 1e-3
    passes: int = 200
    detours: int = 12
    contenders: int = 3
    certifies: bool = False  # whether the best plan is to meet the conditions of optimality
    rollouts: int = 8000
    is_patient: bool = False  # whether restarts go on beyond those, until the time is up


class MultiStart:
    """`finished` holds the iterates of one lane each, over all calls of `run`.

    `bar` may be set to the cost of a path that was found in another way.
    """

    def __init__(
        self, planner: Planner, log: PassLog | None = None, effort: Effort | None = None
    ) -> None:
        self.effort = effort or Effort()
        self.planner, self._log, self._runs = planner, log, 0
        self.finished: list[Iterate] = []
        self.bar = math.inf

    def run(self, iterate: Iterate, thorough: bool = False) -> None:
        """Unless `thorough`, lanes that trail two which agree are given up."""
        self._runs, passes = self._runs + 1, self.effort.passes
        for number in range(1, passes + 1):
            before, iterate = iterate.z, self.planner.improve(iterate)
            if self._log:
                self._log.add(self._runs, before, iterate)
            lanes, alive = iterate.lanes, []
            is_last = number == passes or self.planner.program.is_late()
            pace = max(lane.speed for lane in lanes)
            for k in self._distinct(iterate):
                if is_last or self._stops(lanes[k], pace, thorough):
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
        """The finite lanes, nearest to rest first. One that has met another gives it its votes."""
        lanes, n, kept = iterate.lanes, self.planner.program.model.state_dim, list[int]()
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
                lanes[met].votes += lanes[k].votes
        return kept

    def _stops(self, lane: StartState, pace: float, thorough: bool) -> bool:
        if lane.is_settled or lane.runs_away or lane.speed < _STANDSTILL:
            return True
        is_behind = lane.cost + lane.remaining > self.bar
        if is_behind and lane.passes >= _TRIAL:
            return True
        settled = [each for each in self.settled() if each.violation < NEAR]
        if not settled:
            is_slow = lane.passes > _SLOW[0] and pace < _SLOW[1] and lane.remaining > lane.unit / 10
            return is_slow and lane.tracks and not thorough
        best = settled[0]
        if lane.cost + lane.remaining < best.cost:
            return False
        quickest = min(each.passes for each in settled if each.cost - best.cost <= SAME * each.unit)
        if lane.passes > _PATIENCE[0] * quickest + _PATIENCE[1] * (1 + 2 * thorough):
            return True
        return not thorough and lane.cost > best.cost and self.votes() > 1

    def settled(self) -> list[StartState]:
        """Cheapest first."""
        lanes = (each.lanes[0] for each in self.finished)
        return sorted((lane for lane in lanes if lane.is_settled), key=lambda lane: lane.cost)

    def votes(self) -> int:
        """How many guesses led to the best settled plan."""
        lanes = self.settled()
        return sum(lane.votes for lane in lanes if lane.cost - lanes[0].cost <= SAME * lane.unit)

    def ranking(self) -> list[Iterate]:
        """Distinct plans, best first. Those that did not settle count at the most they may cost."""

        def bound(iterate: Iterate) -> tuple[bool, float]:
            (lane,) = iterate.lanes
            rough = not lane.is_settled and not lane.runs_away and lane.remaining > lane.unit
            return rough, lane.cost + (0 if lane.is_settled else lane.remaining + SAME * lane.unit)

        kept: list[Iterate] = []
        for iterate in sorted(self.finished, key=bound):
            (lane,) = iterate.lanes
            if all(abs(lane.cost - other.lanes[0].cost) > SAME * lane.unit for other in kept):
                kept.append(iterate)
        return kept
