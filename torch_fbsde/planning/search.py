"""A multi-start search for plans, with more effort only where there is a sign that it is needed.

Each entry of this list is a batch of guesses, from which the interior-point method runs:

    first guesses    always: the idle path, lines to the goal, and any guess of the caller's
    the same again   in other units, if the best plan shows the scales to be far off
    a sampled plan   for a black box, whose derivatives may mislead (`_Sampling`)
    bred pilots      if no plan has come near the constraints
    detours          if the first guesses disagreed or got stuck, and again while they find more
    other routes     if the cost names no goal, and so may hide a gap in a wall
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._core.limits import fits_memory
from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import revised_along
from torch_fbsde.planning.derivatives import kinked_share
from torch_fbsde.planning.guesses import (
    FIRST_LANES,
    best_pilots,
    bred_pilots,
    detours,
    first_guesses,
    fly_pilots,
    grown_scales,
    idling,
    names_its_goal,
    other_routes,
    swung,
)
from torch_fbsde.planning.interior import (
    FIRST_BARRIER,
    Iterate,
    Planner,
    planner_numbers,
    require_planner_memory,
)
from torch_fbsde.planning.lq_approximation import LQApproximation
from torch_fbsde.planning.multi_start import SAME, Effort, MultiStart, PassLog, finish
from torch_fbsde.planning.nearby import WARM_BARRIER
from torch_fbsde.planning.plan import VIOLATION, Plan
from torch_fbsde.planning.program import Program
from torch_fbsde.planning.shooting import Restarts, Shooting
from torch_fbsde.planning.start_state import BOTTOMLESS, NEAR


def price_noise(program: Program) -> None:
    """At a price that errs on the high side: that of the idle path, if every deviation costs."""
    z = idling(program)[:, 0] * program.unit
    n = program.model.state_dim
    idle = Plan.through(program, z[:, :n], z[:-1, n:], 0.0)
    values = LQApproximation(Planner(program), idle).values(idle.stiffness, 1.0, convex=True)
    program.curvatures.copy_(values.later_hessians[:, 0])


_PILOTS_BARRIER = 0.1  # the first barrier parameter from a path that sampling has improved
_RESCALINGS = 3  # at the most
_ROUNDS = 8  # of further guesses, at the most,
_IDLE_ROUNDS = 3  # and the most in a row without a gain
_NEARLY_FEASIBLE = 1e-3  # in scales: violations and defects
_RACES = 4  # A black box's rollouts pay for about so many lanes of Newton steps.
_NOTHING = 1e-6  # a cost in scales that is not worth any sampling
_ROUGH_GOING = 0.2  # With kinks at more of its steps, a plan is not trusted for being stationary.


def search_numbers(model: Model) -> int:
    """About the most numbers that a search is sure to hold."""
    return planner_numbers(model, FIRST_LANES + 1)


def find_plans(
    planner: Planner,
    seed: int,
    guess: Plan | None = None,
    log: PassLog | None = None,
    effort: Effort | None = None,
    may_rescale: bool = True,
) -> list[Plan]:
    """The best few distinct plans, best first.

    A `guess` joins the search's own. If the search `may_rescale`, it changes the units of a program
    whose scales prove far off.
    """
    require_planner_memory(planner.program.model, FIRST_LANES + 1)
    effort = effort or Effort()
    affordable = planner.program.derivatives.passes_within(effort.rollouts // _RACES)
    effort = effort._replace(passes=min(effort.passes, max(affordable, 1)))
    starts = MultiStart(planner, log, effort)
    search = _Search(starts, seed, guess, may_rescale)
    for batch in search.guesses():
        # Once the time is up, only a first plan gets one pass.
        if batch.z.shape[1] and not (starts.finished and planner.program.is_late()):
            iterate = planner.begin(batch.z, effort.tolerance, batch.barrier, tracks=batch.tracks)
            starts.run(iterate, batch.is_thorough)
    return search.plans()


class _Guesses(NamedTuple):
    z: Tensor  # (N + 1, L, d)
    is_thorough: bool = True  # see `MultiStart.run`
    barrier: float = FIRST_BARRIER
    tracks: bool = False  # see `StartState`


def _has_room_for_detours(search: MultiStart) -> bool:
    model = search.planner.program.model
    return fits_memory(planner_numbers(model, search.effort.detours + 1), model.device)


def _scaled(program: Program, plan: Plan) -> Tensor:
    """z (N + 1, 1, d)."""
    return program.scaled(plan.states, plan.controls).unsqueeze(1)


class _Sampling:
    """Plans from random controls, which challenge those of Newton's method on a black box.

    Attributes:
        best: The best of them, unless none is finite.
        kinked: The share of its steps that have kinks.
    """

    def __init__(self, starts: MultiStart, seed: int) -> None:
        program = starts.planner.program
        self._starts = starts
        self._program = program
        self.restarts = Restarts(program, seed, starts.effort)
        self.best: Plan | None = None
        self.kinked = 0.0
        self._note(self.restarts.plain)
        program.derivatives.may_curve &= self.kinked <= _ROUGH_GOING
        is_doubtful = self.kinked and not program.derivatives.may_curve
        if is_doubtful and self.restarts.plain.is_feasible:
            starts.incumbent = self.restarts.plain.cost / program.scales.cost

    def _note(self, plan: Plan) -> None:
        self.best = plan if math.isfinite(plan.cost) else None
        if self.best and not self._program.is_late():
            self.kinked = kinked_share(self._program, _scaled(self._program, plan))

    def challenge(self, guess: Plan | None) -> Iterator[_Guesses]:
        """Sample on, unless the best of Newton's plans is surely better."""
        program = self._program
        ranking = ((each, each.lanes[0]) for each in self._starts.ranking())
        newton = next(
            (e for e, lane in ranking if lane.is_converged and lane.violation < NEAR), None
        )
        if newton and newton.lanes[0].unit < _NOTHING:
            self.best = None
        if program.is_late() or (newton and not self.best):
            return
        cost = newton.lanes[0].cost * program.scales.cost if newton else math.inf
        is_smooth = newton is not None and kinked_share(program, newton.z) <= _ROUGH_GOING
        if (
            newton
            and is_smooth
            and (self._starts.times_found() > 1 or not program.derivatives.may_curve)
        ):
            # It may have missed a contact that random controls found, unless it is far ahead.
            lead = (self.restarts.plain.cost - cost) / program.scales.cost
            if lead > newton.lanes[0].unit * (1 if self.kinked else -SAME):
                return
        plan = self.restarts.search(cost, is_smooth, guess)
        self._note(plan)
        if self.best and not self.kinked:  # Newton steps may certify it.
            yield _Guesses(_scaled(program, plan), barrier=WARM_BARRIER * plan.unit)

    def winner(self) -> Plan | None:
        """The `best`, if it beats all of Newton's plans that have converged."""
        bounds = (lane.cost - SAME * lane.unit for lane in self._starts.converged())
        bound = next(bounds, math.inf) * self._program.scales.cost
        if self.best and self.best.is_feasible and self.best.cost < bound:
            return self.best._replace(is_kinked=self.kinked > 0)
        return None


class _Search:
    """Its `guesses` depend on what the `starts` have made of the ones before."""

    def __init__(
        self, starts: MultiStart, seed: int, guess: Plan | None, may_rescale: bool
    ) -> None:
        program = starts.planner.program
        self._starts = starts
        self._program = program
        self._seed = seed
        self._guess = guess
        self._rescalings = _RESCALINGS if may_rescale and not program.model.is_black_box else 0
        self._has_pilots = not (program.model.is_black_box or program.priced_by_noise)
        self._runaway: Plan | None = None  # one that gains without bound
        self._sampling = _Sampling(starts, seed) if program.derivatives.may_mislead else None
        if self._has_pilots and self._rescalings and not names_its_goal(program):
            grown = grown_scales(program, self._pilots[1])
            if grown:
                program.rescale(grown)
        if program.priced_by_noise:
            price_noise(program)

    @functools.cached_property
    def _pilots(self) -> tuple[Tensor, Tensor]:
        return fly_pilots(self._program, self._seed)

    def guesses(self) -> Iterator[_Guesses]:
        yield self._first_guesses()
        yield from self._in_corrected_scales()
        if not _has_room_for_detours(self._starts):
            return
        is_in_doubt = self._is_in_doubt()
        if self._sampling:
            yield from self._sampling.challenge(self._guess)
        has_restarted = self._sampling is not None and self._sampling.restarts.has_run
        if is_in_doubt and self._program.derivatives.may_curve and not has_restarted:
            yield from self._further_rounds()
        elif self._starts.effort.is_wary and not self._runaway and self._starts.converged():
            yield from self._other_manoeuvres()
        yield from self._other_routes()

    def _first_guesses(self, *others: Plan) -> _Guesses:
        program = self._program
        uses_pilots = self._has_pilots and not names_its_goal(program)
        own = first_guesses(program, best_pilots(program, *self._pilots) if uses_pilots else None)
        if not program.derivatives.may_curve:  # Its passes are too expensive for more.
            own = own[:, :1]
        given = [_scaled(program, plan) for plan in (self._guess, *others) if plan]
        return _Guesses(torch.cat([own, *given], 1), is_thorough=False)

    def _in_corrected_scales(self) -> Iterator[_Guesses]:
        """If those of the best plan are far from the program's, begin again in them."""
        program = self._program
        while self._rescalings and self._starts.finished and not program.is_late():
            leader = next(filter(self._is_credible, self._starts.ranking()))
            (lane,) = leader.lanes
            plan = Plan.of(program, leader, False)
            if self._runaway and lane.runs_away:  # It does so in the larger scales too.
                return
            if lane.runs_away and _runs_away_truly(program, plan):
                self._runaway = plan._replace(cost=lane.paid * program.scales.cost)
            # Scales that are too large do no harm as long as the steps converge.
            is_stuck = not lane.is_converged and max(lane.defect, lane.violation) < _NEARLY_FEASIBLE
            scales = revised_along(program.model, program.scales, *plan[:2], is_stuck)
            if not scales:
                return
            program.rescale(scales)
            if program.priced_by_noise:
                price_noise(program)
            self._rescalings -= 1
            self._starts.finished.clear()
            yield self._first_guesses(plan)

    def _is_credible(self, iterate: Iterate) -> bool:
        """Beside a converged plan, one that gains without bound by breaking the dynamics is not."""
        if not (iterate.lanes[0].runs_away and self._starts.converged()):
            return True
        return _runs_away_truly(self._program, Plan.of(self._program, iterate, False))

    def _is_in_doubt(self) -> bool:
        """Whether there may be better plans: guesses led to different ones, or got stuck."""
        starts = self._starts
        if self._runaway or any(each.lanes[0].runs_away for each in starts.finished):
            return False
        lanes = starts.converged()
        if starts.times_found() < 2 or lanes[0].violation > NEAR:
            return True
        return lanes[-1].cost - lanes[0].cost > SAME * lanes[0].unit

    def _further_rounds(self) -> Iterator[_Guesses]:
        """One round, and without noise more, as long as the best plan was found only once."""
        starts = self._starts
        program = self._program
        lowest = math.inf
        last_gain = 0
        was_rare = False
        for number in range(1, _ROUNDS + 1):
            yield from self._bred_pilots(number)
            yield self._detours(number)
            was_rare |= starts.times_found() < 2  # A change of scales would discard the count.
            yield from self._in_corrected_scales()
            if not starts.effort.certifies or program.model.is_black_box or program.is_late():
                return
            leader = next(iter(starts.converged()), None)
            if leader and leader.cost * program.scales.cost < lowest:
                lowest = (leader.cost - SAME * leader.unit) * program.scales.cost
                last_gain = number
            was_rare |= starts.times_found() < 2
            if not was_rare or self._runaway or number >= last_gain + _IDLE_ROUNDS:
                return

    def _other_manoeuvres(self) -> Iterator[_Guesses]:
        """One round of detours, of which only those count that converge to a better plan."""
        starts = self._starts
        best = starts.converged()[0]
        known = len(starts.finished)
        yield self._detours(1)
        starts.finished[known:] = [
            each
            for each in starts.finished[known:]
            if each.lanes[0].is_converged and each.lanes[0].cost < best.cost - SAME * best.unit
        ]

    def _bred_pilots(self, number: int) -> Iterator[_Guesses]:
        """If no guess has come near the constraints, go on from paths that sampling improved."""
        program = self._program
        is_near = any(lane.violation < NEAR for lane in self._starts.converged())
        if self._has_pilots and not (is_near or program.is_late()):
            seed = self._seed + _ROUNDS * (number - 1)
            pilots = self._pilots if number == 1 else fly_pilots(program, seed)
            z = bred_pilots(program, seed, best_pilots(program, *pilots))
            yield _Guesses(z, barrier=_PILOTS_BARRIER, tracks=True)

    def _detours(self, number: int) -> _Guesses:
        """After the first round, half of them lie around the best plan."""
        program = self._program
        count = self._starts.effort.detours
        key = (self._seed,) if number == 1 else (self._seed, number)
        if number > 1 and self._starts.finished:
            around = swung(program, key, count // 2, self._starts.ranking()[0].z)
            return _Guesses(torch.cat([detours(program, key, count // 2), around], 1))
        pilots = [best_pilots(program, *self._pilots)] if self._has_pilots else []
        return _Guesses(torch.cat([detours(program, key, count), *pilots], 1))

    def _other_routes(self) -> Iterator[_Guesses]:
        program = self._program
        is_wanted = not (names_its_goal(program) or program.derivatives.may_mislead)
        if is_wanted and self._starts.converged() and not program.is_late():
            best = Plan.of(program, self._starts.ranking()[0], True)
            routes = other_routes(LQApproximation(Planner(program), best))
            yield _Guesses(routes, barrier=WARM_BARRIER * best.unit)

    def _finished(self) -> list[Plan]:
        """The best few of Newton's plans, of which the first is polished."""
        program = self._program
        starts = self._starts
        sampled = self._sampling.best if self._sampling else None
        has_a_path = sampled is not None and sampled.is_feasible

        def counts(iterate: Iterate) -> bool:
            if iterate.lanes[0].runs_away:
                return _runs_away_truly(program, Plan.of(program, iterate, False))
            return iterate.lanes[0].is_converged or not has_a_path

        ranking = list(filter(counts, starts.ranking()))[: starts.effort.contenders]
        if not ranking:
            return []
        best = finish(starts.planner, ranking[0], starts.effort)
        if starts.effort.certifies or program.constrained:
            return [best]
        return [best, *(Plan.of(program, each, each.lanes[0].is_converged) for each in ranking[1:])]

    def plans(self) -> list[Plan]:
        program = self._program
        plans = self._finished()
        if self._runaway:  # It stands unless a converged plan gains at least half as much.
            halfway = (self._runaway.cost + float(program.scales.baseline.sum())) / 2
            if not (plans and plans[0].converged and plans[0].cost < halfway):
                return [Plan.through(program, *self._runaway[:2], -math.inf)]
        sampled = self._sampling.winner() if self._sampling else None
        if sampled:
            return [sampled]
        return plans[:1] if program.priced_by_noise else plans


def _runs_away_truly(program: Program, plan: Plan) -> bool:
    """Whether the plan's controls, when simulated, keep the constraints and gain without bound."""
    model = program.model
    u = program.model.clip(plan.controls)[None]
    x = model.open_loop(u)
    shooting = Shooting(program, 0)
    cost = model.cost(model.times[:-1], x[:, :-1], u, model.dt).sum() + model.terminal(x[:, -1])
    # Rounding grows with the path, and so does what counts as a violation.
    allowed = VIOLATION * max(1.0, float((x / program.scales.state).abs().max()))
    is_feasible = shooting.judged(u, x).violations <= allowed
    profit = program.total_baseline - cost / program.scales.cost
    return bool(is_feasible & (profit > 0.1 * BOTTOMLESS))
