"""The method that turns noise-free plans into a first controller."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch

from torch_fbsde.evaluation.tail_events import has_mishaps
from torch_fbsde.methods.candidate import Candidate, Result
from torch_fbsde.methods.context import MORE_SCORING_PATHS, Context
from torch_fbsde.methods.from_plan import write_greedy, write_tracker
from torch_fbsde.methods.stage import History, Iteration, Method, Progress, State
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.scales import cost_unit
from torch_fbsde.planning.lq_approximation import Feedback, Vicinity
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.search import find_plans, planner_of
from torch_fbsde.problems.simulation import Simulation
from torch_fbsde.sampling.guess import calm_path
from torch_fbsde.sampling.simulator import mean_and_error

_AS_PREDICTED = 0.05  # of the cost: a plan that exceeds its prediction by more is tried otherwise
_CHANCE = 0.2  # of the cost: the most that may be put down to sampling besides
_LITTLE_NOISE = 2e-3  # of the cost: where noise adds less, a regression has nothing to gain
_MOST_DEVIATIONS = 4.0  # of the feedback: the most that a plan keeps from the limits,
_MOST_RESERVE = 0.25  # but at most this part of their range, which leaves it half.
_RESERVES = 4  # even steps towards that


@dataclass(kw_only=True)
class WarmUpState(State):
    best: Candidate | None = None
    plan: Plan | None = None
    is_fragile: bool = False
    ideal: tuple[float, float] | None = None


class WarmUp(Method[WarmUpState]):
    """One step: plan, and keep the plan whose controller does best under the noise.

    If a cost is well above its prediction, the plan is tracked instead. A plan that rides its
    limits has nothing left with which to correct the noise, so ones with a reserve are tried too.
    `on_trial` is shown each controller that has been scored.

    For a black box, linear feedback comes first, since it makes no calls. If that does as predicted
    it is final, and for a physics engine it always is.
    """

    name = "warm_up"

    def __init__(
        self, context: Context, on_trial: Callable[[Candidate], None] | None = None
    ) -> None:
        self.context, self._is_affine = context, isinstance(context.model, AffineModel)
        self._on_trial = on_trial
        model, options = context.model, context.options
        asked = options.basis is not None or options.paths or options.target != "one_step"
        self._tracks_first = model.is_frugal and not asked  # unless a regression is asked for
        self._only_tracks = self._tracks_first and isinstance(model.transition.dynamics, Simulation)

    def init(self, start: None) -> WarmUpState:
        return WarmUpState()

    def step(self, state: WarmUpState, history: History) -> Iteration:
        context, plans = self.context, self._plans()
        self._starts, self._lowest = context.starts(), math.inf
        for plan in plans:
            if plan.cost < self._lowest:  # Noise rarely makes a plan cheaper.
                self._attempt(state, plan, plan is plans[0])
        if state.best is None:
            state.best, state.plan = context.local_candidate(), next(iter(plans), None)
            context.score(state.best, self._starts)
        hopeless = state.plan and (state.plan.cost == -math.inf or not state.plan.is_feasible)
        state.progress, best = Progress.FAILED if hopeless else Progress.AT_REST, state.best
        return context.iteration(best.costs, best.states, best.predicted, 0.0, None)

    def result(self, state: WarmUpState) -> Result:
        best, plan, context = state.best, state.plan, self.context
        assert best is not None
        if plan is None:
            return Result(best)
        bound = state.progress == Progress.FAILED or context.is_held_back(plan)
        smooth = plan.settled and context.options.basis is None and not state.is_fragile
        calm = (
            smooth
            and not (self._is_affine or context.planner.layout.priced_by_noise)
            and abs(self._excess(best.cost, plan.cost)) < _LITTLE_NOISE
        )
        tracks = (
            self._tracks_first
            and best.form == "linear"
            and plan.settled
            and self._is_as_predicted(best)
        )
        sound = smooth and not plan.presses(context.planner.layout.limit_rows)
        sound = sound and context.has_additive_noise
        return Result(
            best,
            plan,
            best.predicted,
            is_sound=sound and self._is_as_predicted(best),
            is_fragile=state.is_fragile,
            is_final=bound or calm or tracks or self._only_tracks,
            ideal=state.ideal,
        )

    def _plans(self) -> list[Plan]:
        context, seed = self.context, self.context.options.seed
        if context.plans is not None:
            return context.plans
        log = context.new_pass_log()
        if (simulator := context.guess()) is None:
            return find_plans(context.planner, seed, log=log)[0]
        program, (states, controls, cost) = context.planner.layout, calm_path(simulator)
        (plans,) = find_plans(context.planner, seed, program.scaled(states, controls), log)
        if program.constrained or not math.isfinite(cost):
            return plans
        # Optimising may have spoilt the guess, so it also competes as it is.
        return [*plans, Plan.through(program, states[:, 0], controls[:, 0], float(cost))]

    def _excess(self, cost: float, promise: float) -> float:
        return (cost - promise) / cost_unit(promise, self.context.scales)

    def _attempt(self, state: WarmUpState, plan: Plan, is_first: bool) -> None:
        context, planner = self.context, self.context.planner
        vicinity = Vicinity(planner_of(planner.layout.widened()) if plan.sampled else planner, plan)
        held = context.is_held_back(plan) or plan.cost == -math.inf
        feedback = vicinity.feedback() if self._tracks_first else None
        if feedback and (self._track(state, vicinity, feedback, held) or held):
            return
        # Without noise, following the plan is exact, and needs none of the user's functions.
        greedy = self._is_affine or vicinity.noise.any() or context.options.basis
        if greedy and not held and not self._only_tracks:
            candidate = context.local_candidate()
            write_greedy(vicinity, candidate)
            blind = context.model.control_makes_noise  # Only a regression mends that.
            if self._keep(state, plan, candidate) or (blind and candidate.cost < math.inf):
                return
        if feedback is None:
            feedback = vicinity.feedback()
            if self._track(state, vicinity, feedback, held) or held:
                return
        if is_first and plan.presses(vicinity.program.limit_rows):
            self._attempt_reserves(state, plan, feedback)

    def _track(
        self, state: WarmUpState, vicinity: Vicinity, feedback: Feedback, held: bool
    ) -> bool:
        form = "tracking" if self._is_affine and not (held or self._tracks_first) else "linear"
        candidate = self.context.local_candidate(form=form)
        write_tracker(vicinity, feedback, candidate)
        return self._keep(state, vicinity.plan, candidate)

    def _keep(self, state: WarmUpState, plan: Plan, candidate: Candidate) -> bool:
        """Score `candidate`, and keep it if it is the best. Returns whether it is as predicted."""
        context = self.context
        rides = plan.presses(context.planner.layout.limit_rows) and candidate.model.is_noisy
        cost = context.score(candidate, self._starts, state.is_fragile or rides)
        if state.ideal is None and not context.model.control_makes_noise:
            state.ideal = plan.cost, candidate.predicted
        state.is_fragile |= candidate.premium > 0
        if state.is_fragile and self._is_in_doubt(candidate) and context.can_score_more():
            cost = context.score(candidate, context.starts(MORE_SCORING_PATHS), True)
        if self._on_trial:
            self._on_trial(candidate)
        if cost < self._lowest or state.best is None:
            state.best, state.plan, self._lowest = candidate, plan, cost
        safe = self._excess(cost, cost - candidate.premium) <= _LITTLE_NOISE
        return safe and self._is_as_predicted(candidate)

    def _is_in_doubt(self, candidate: Candidate) -> bool:
        """Whether it is the best turns on mishaps, of which few paths show too few."""
        costs, size = candidate.costs, cost_unit(candidate.predicted, self.context.scales)
        mean, error = mean_and_error(costs)
        risky = candidate.premium > _LITTLE_NOISE * size or has_mishaps(costs, size)
        may_win = mean - 3 * error < min(self._lowest, 3 * size)
        return bool(self.context.group.agree(risky and may_win))

    def _is_as_predicted(self, candidate: Candidate) -> bool:
        costs, size = candidate.costs, cost_unit(candidate.predicted, self.context.scales)
        chance = (
            0.0 if has_mishaps(costs, size) else min(2 * mean_and_error(costs)[1], _CHANCE * size)
        )
        return self._excess(candidate.cost - chance, candidate.predicted) <= _AS_PREDICTED

    def _attempt_reserves(self, state: WarmUpState, plan: Plan, feedback: Feedback) -> None:
        planner, program = self.context.planner, self.context.planner.layout
        seed = self.context.options.seed
        margins, rows = torch.zeros_like(plan.multipliers), program.limit_rows
        spreads = feedback.spreads[:-1, rows].nan_to_num(0, 0, 0).square().mean(0).sqrt()
        most = (_MOST_DEVIATIONS * spreads).minimum(_MOST_RESERVE * program.limit_ranges)
        for k in range(1, _RESERVES + 1):
            margins[:, rows] = most * k / _RESERVES
            z = program.scaled(plan.states, plan.controls).unsqueeze(1)
            (plans,) = find_plans(planner_of(program.tightened(margins)), seed, z)
            found = next(iter(plans), None)
            if found is None or found.cost >= self._lowest:
                return
            if found.settled:
                plan, vicinity = found, Vicinity(planner, found)
                if self._track(state, vicinity, vicinity.feedback(), False):
                    return
