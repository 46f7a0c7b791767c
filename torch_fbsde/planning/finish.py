"""From a roughly settled start to a plan that holds its constraints, with its certificate."""

from __future__ import annotations

import copy

from torch_fbsde.planning.certificate import residuals, tolerances_of
from torch_fbsde.planning.derivatives import kinked_share
from torch_fbsde.planning.interior import Iterate, Planner
from torch_fbsde.planning.multi_start import Effort, MultiStart
from torch_fbsde.planning.plan import VIOLATION, Plan

_FINE, _CLOSED = 1e-6, 1e-8  # what a polish leaves: of the cost to gain, and of defects
# A polish ends after so many passes that have neither halved what is left, nor gained this part.
_PATIENCE, _GAIN = 25, 1e-4
_PENALTY_SCALES = (1e2, 1e4)  # The price of a violation is raised by these factors in turn.
_NO_BETTER = 0.9  # A violation that keeps this fraction of its size at such a price is the least.


def finish(planner: Planner, iterate: Iterate, effort: Effort) -> Plan:
    """The plan of one lane. It is left rough if nothing binds, and a regression or noise follows.

    The price of breaking a constraint rises until the plan stops paying it.
    """
    (lane,) = iterate.lanes
    program, settled = planner.program, lane.is_settled
    if lane.runs_away or not (program.constrained or effort.certifies):
        return Plan.of(program, iterate, settled)
    iterate, is_least = _polished(planner, iterate, effort) if settled else iterate, False
    for penalty_scale in _PENALTY_SCALES:
        (lane,) = iterate.lanes
        if lane.violation <= VIOLATION or is_least:
            break
        search = MultiStart(planner)
        search.run(planner.begin(iterate.z, effort.tolerance, penalty_scale=penalty_scale))
        if not search.settled():
            break
        iterate, settled = _polished(planner, search.ranking()[0], effort), True
        is_least = iterate.lanes[0].violation > _NO_BETTER * lane.violation
    plan = Plan.of(program, iterate, settled)._replace(is_least_violation=is_least)
    if not effort.certifies:
        return plan
    found = residuals(planner, iterate)
    is_rough = program.derivatives.may_mislead and found.stationarity > effort.tolerance
    if is_rough and settled and not program.is_late() and kinked_share(program, iterate.z):
        # At a contact no gradient vanishes. What counts is what a step along it really gains.
        found = found._replace(stationarity=iterate.lanes[0].remaining / iterate.lanes[0].unit)
    return plan._replace(optimality=found, settled=found.within(tolerances_of(program)))


def _polished(planner: Planner, iterate: Iterate, effort: Effort) -> Iterate:
    """The last iterate that is nearer to rest than the first, as long as passes gain anything."""
    best, latest = iterate, iterate.select([0])
    (lane,), (rough,) = latest.lanes, iterate.lanes
    program, mark, waited = planner.program, copy.copy(lane), 0
    lane.tolerance, closed = _FINE, _CLOSED
    if program.derivatives.may_mislead and not program.constrained:  # Its passes are dear.
        lane.tolerance, closed = effort.tolerance, tolerances_of(program).feasibility
    for _ in range(effort.passes):
        is_open = lane.defect > closed or closed < lane.violation <= VIOLATION and waited < 3
        if (lane.is_settled and not is_open) or waited > _PATIENCE or program.is_late():
            break
        if not lane.fraction and (lane.is_settled or not program.derivatives.is_exact):
            break
        latest = planner.improve(latest)
        best = latest.select([0]) if lane.remaining <= rough.remaining else best
        gains = lane.remaining < mark.remaining / 2 or lane.cost < mark.cost - _GAIN * lane.unit
        mark, waited = (copy.copy(lane), 0) if gains else (mark, waited + 1)
        lane.tracks |= waited > _PATIENCE // 3 and program.tracks_cheaply
    return best
