"""Search for plans, with more effort only where there is a sign that it is needed."""

from __future__ import annotations

import functools
import math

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
_ROUNDS, _IDLE_ROUNDS = 8, 3  # of further guesses: the most, and the most in a row without a gain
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
    _run(starts, search.first_guesses())
    search.correct_scales()
    if _has_room_for_detours(starts):
        is_in_doubt = search.is_in_doubt()
        search.sample()
        while is_in_doubt:
            search.explore()
            is_in_doubt = search.has_many_optima()
        search.try_other_routes()
    return search.plans()


def _has_room_for_detours(search: MultiStart) -> bool:
    model = search.planner.program.model
    return fits_memory(planner_numbers(model, search.effort.detours + 1), model.device)


class _Search:
    """The stages of a search, which add their guesses to one `MultiStart`."""

    def __init__(
        self, search: MultiStart, seed: int, guess: Plan | None, may_rescale: bool
    ) -> None:
        self._search = search
        self._seed = seed
        self._guess = guess
        self._program = program = search.planner.program
        self._rescalings = _RESCALINGS * (may_rescale and not program.model.is_black_box)
        self._rounds = self._last_gain = 0  # of further guesses, and the last that beat the bar
        self._bar = math.inf
        self._was_rare = False  # whether those found the best plan only once
        self._runaway: Plan | None = None
        self._sampled: Plan | None = None
        self._restarts: Restarts | None = None
        self._kinked = 0.0  # the share of the steps of the best sampled plan that have kinks
        if program.derivatives.may_mislead:
            self._restarts = Restarts(program, seed, search.effort)
            self._note_sampled(self._restarts.plain)
            program.derivatives.may_curve &= self._kinked <= _ROUGH_GOING
            is_doubtful = self._kinked and not program.derivatives.may_curve
            if is_doubtful and self._restarts.plain.is_feasible:
                search.bar = self._restarts.plain.cost / program.scales.cost
        self._is_dear = not program.derivatives.may_curve  # so that few guesses are afforded
        is_unsure = self._has_pilots and self._rescalings and not names_its_goal(program)
        if is_unsure and (scales := grown_scales(program, self._flown[1])):
            program.rescale(scales)
        if program.priced_by_noise:
            price_noise(program)

    def _note_sampled(self, plan: Plan) -> None:
        self._sampled = plan if math.isfinite(plan.cost) else None
        if self._sampled and not self._program.is_late():
            self._kinked = kinked_share(self._program, *self._scaled(plan))

    def explore(self) -> None:
        """One round of further guesses, unless restarts stand in for them."""
        if self._is_dear or (self._restarts and self._restarts.has_run):
            return
        self.track_pilots()
        _run(self._search, self.detours(), True)
        self.count_votes()
        self.correct_scales()

    @property
    def _has_pilots(self) -> bool:
        return not (self._program.model.is_black_box or self._program.priced_by_noise)

    @functools.cached_property
    def _flown(self) -> tuple[Tensor, Tensor]:
        return fly_pilots(self._program, self._seed)

    def _scaled(self, *plans: Plan | None) -> list[Tensor]:
        return [self._program.scaled(*plan[:2]).unsqueeze(1) for plan in plans if plan]

    def first_guesses(self, *others: Plan) -> Tensor:
        program = self._program
        wanted = self._has_pilots and not names_its_goal(program)
        own = first_guesses(program, best_pilots(program, *self._flown) if wanted else None)
        own = own[:, :1] if self._is_dear else own
        return torch.cat([own, *self._scaled(self._guess, *others)], 1)

    def _leader(self) -> Iterate | None:
        return next(iter(self._search.ranking()), None)

    def correct_scales(self) -> None:
        """If those of the best plan are far from the program's, begin again in them."""
        program = self._program
        search = self._search
        while self._rescalings and (leader := self._leader()) and not program.is_late():
            (lane,) = leader.lanes
            plan = Plan.of(program, leader, False)
            if self._runaway and lane.runs_away:  # It does so in the larger scales too.
                return
            if lane.runs_away and _runs_away_truly(
                program, plan
            ):  # Or the cost scale is too small.
                self._runaway = plan._replace(cost=lane.paid * program.scales.cost)
            # Scales that are too large do no harm as long as the steps settle.
            is_stuck = not lane.is_settled and max(lane.defect, lane.violation) < _NEARLY_FEASIBLE
            scales = revised_along(program.model, program.scales, *plan[:2], is_stuck)
            if not scales:
                return
            program.rescale(scales)
            if program.priced_by_noise:
                price_noise(program)
            self._rescalings -= 1
            search.finished.clear()
            _run(search, self.first_guesses(plan))

    def is_in_doubt(self) -> bool:
        """Whether there may be better plans: guesses led to different ones, or got stuck."""
        search = self._search
        if self._runaway or any(each.lanes[0].runs_away for each in search.finished):
            return False
        lanes = search.settled()
        if search.votes() < 2 or lanes[0].violation > NEAR:
            return True
        return lanes[-1].cost - lanes[0].cost > SAME * lanes[0].unit

    def sample(self) -> None:
        """Challenge the best plan of Newton steps with others that begin at random controls."""
        program = self._program
        search = self._search
        rival = self._rival()
        if rival and rival.lanes[0].unit < _NOTHING:
            self._sampled = None
        if not self._restarts or program.is_late() or (rival and not self._sampled):
            return
        cost = rival.lanes[0].cost * program.scales.cost if rival else math.inf
        is_smooth = rival is not None and kinked_share(program, rival.z) <= _ROUGH_GOING
        if rival and is_smooth and (search.votes() > 1 or self._is_dear):
            # It may have missed a contact that random controls found, unless it is far ahead.
            lead = (self._restarts.plain.cost - cost) / program.scales.cost
            if lead > rival.lanes[0].unit * (1 if self._kinked else -SAME):
                return
        self._note_sampled(plan := self._restarts.search(cost, is_smooth, self._guess))
        if self._sampled and not self._kinked:  # Newton steps may certify it.
            _run(search, self._scaled(plan)[0], True, WARM_BARRIER * plan.unit)

    def _rival(self) -> Iterate | None:
        """The best of the settled plans that keep the constraints."""
        ranking = self._search.ranking()
        return next(
            (e for e in ranking if e.lanes[0].is_settled and e.lanes[0].violation < NEAR), None
        )

    def detours(self) -> Tensor:
        program = self._program
        search = self._search
        self._rounds = self._rounds + 1
        count = search.effort.detours
        key = (self._seed, *[self._rounds] * (self._rounds > 1))
        if self._rounds > 1 and (leader := self._leader()):
            return torch.cat(
                [detours(program, key, count // 2), swung(program, key, count // 2, leader.z)], 1
            )
        flown = [best_pilots(program, *self._flown)] if self._has_pilots else []
        return torch.cat([detours(program, key, count), *flown], 1)

    def track_pilots(self) -> None:
        """If no guess has come near the constraints, go on from paths that sampling improved."""
        program = self._program
        search = self._search
        is_near = any(lane.violation < NEAR for lane in search.settled())
        if self._has_pilots and not (is_near or program.is_late()):
            seed = self._seed + _ROUNDS * self._rounds
            flown = fly_pilots(program, seed) if self._rounds else self._flown
            z = bred_pilots(program, seed, best_pilots(program, *flown))
            _run(search, z, True, _PILOTS_BARRIER, tracks=True)

    def count_votes(self) -> None:
        """A change of scales discards them, but not the doubt that they raised."""
        self._was_rare |= self._search.votes() < 2

    def has_many_optima(self) -> bool:
        """Whether another round of guesses is due: the best plan was found only once, or is new."""
        search = self._search
        program = self._program
        if not search.effort.certifies or program.model.is_black_box or program.is_late():
            return False
        leader = next(iter(search.settled()), None)
        if leader and leader.cost * program.scales.cost < self._bar:
            self._bar = (leader.cost - SAME * leader.unit) * program.scales.cost
            self._last_gain = self._rounds
        self.count_votes()
        is_spent = self._rounds >= min(self._last_gain + _IDLE_ROUNDS, _ROUNDS)
        return self._was_rare and not (is_spent or self._runaway)

    def try_other_routes(self) -> None:
        program = self._program
        search = self._search
        is_wanted = not (names_its_goal(program) or program.derivatives.may_mislead)
        if is_wanted and search.settled() and not program.is_late():
            best = Plan.of(program, search.ranking()[0], True)
            routes = other_routes(LQApproximation(Planner(program), best))
            _run(search, routes, True, WARM_BARRIER * best.unit)

    def _finished(self) -> list[Plan]:
        program = self._program
        search = self._search
        has_a_path = self._sampled is not None and self._sampled.is_feasible
        ranking = [
            each
            for each in search.ranking()
            if each.lanes[0].is_settled or each.lanes[0].runs_away or not has_a_path
            if not each.lanes[0].runs_away
            or _runs_away_truly(program, Plan.of(program, each, False))
        ][: search.effort.contenders]
        if not ranking:
            return []
        best = finish(search.planner, ranking[0], search.effort)
        if search.effort.certifies or program.constrained:
            return [best]
        return [best, *(Plan.of(program, each, each.lanes[0].is_settled) for each in ranking[1:])]

    def plans(self) -> list[Plan]:
        program = self._program
        search = self._search
        plans = self._finished()
        if self._runaway:  # It stands unless a settled plan gains at least half as much.
            halfway = (self._runaway.cost + float(program.scales.baseline.sum())) / 2
            if not (plans and plans[0].settled and plans[0].cost < halfway):
                return [Plan.through(program, *self._runaway[:2], -math.inf)]
        if self._sampled and _beats(self._sampled, search):
            return [self._sampled._replace(is_kinked=self._kinked > 0)]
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


def _beats(plan: Plan, search: MultiStart) -> bool:
    bars = (lane.cost - SAME * lane.unit for lane in search.settled())
    scale = search.planner.program.scales.cost
    return plan.is_feasible and plan.cost < next(bars, math.inf) * scale


def _run(
    search: MultiStart,
    z: Tensor,
    thorough: bool = False,
    barrier: float = FIRST_BARRIER,
    tracks: bool = False,
) -> None:
    """From the guesses `z` (N + 1, L, d). Once the time is up, only a first plan gets one pass."""
    if z.shape[1] and not (search.finished and search.planner.program.is_late()):
        tolerance = search.effort.tolerance
        search.run(search.planner.begin(z, tolerance, barrier, tracks=tracks), thorough)
