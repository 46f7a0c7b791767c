"""The method that turns noise-free plans into a first controller."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from torch_fbsde._core.limits import require_memory
from torch_fbsde._core.status import Status, Verdict
from torch_fbsde.evaluation.objective import Score, is_better
from torch_fbsde.evaluation.tail_events import has_tail_events
from torch_fbsde.methods.candidate import Candidate, Result
from torch_fbsde.methods.chain import Chain
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.from_plan import is_finite_from, write_averse, write_greedy, write_tracker
from torch_fbsde.methods.stage import History, Iteration, Progress, Stage, State
from torch_fbsde.methods.trajectory.options import TrajectoryOptimisation
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.scales import cost_unit
from torch_fbsde.planning.interior import Planner
from torch_fbsde.planning.lq_approximation import Feedback, LQApproximation
from torch_fbsde.planning.multi_start import SAME
from torch_fbsde.planning.nearby import replan
from torch_fbsde.planning.passes import PassLog
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.program import Program
from torch_fbsde.planning.search import find_plans, search_numbers
from torch_fbsde.problems.simulation import Simulation
from torch_fbsde.sampling.guess import nominal_path
from torch_fbsde.sampling.simulator import Simulator

_AS_PREDICTED = 0.05  # Other feedback is tried if a cost exceeds its prediction by this fraction.
_ON_PLAN = 1e-4  # the same without noise
_CHANCE = 0.2  # Sampling error may excuse at most this further fraction.
_MOST_BACK_OFF = 0.25  # of the range of the limits, on each side, which leaves the plan half of it
_BACK_OFF_STEPS = 4  # So many even steps lead to the largest back-off.
TOO_AVERSE = Verdict(
    Status.INFINITE_OBJECTIVE,
    "The objective is infinite under every policy: the noise makes dear paths too likely for this "
    "risk_aversion. Lower it.",
)


@dataclass(kw_only=True)
class TrajectoryState(State):
    best: Candidate | None = None
    plan: Plan | None = None
    ideal: tuple[float, float] | None = None
    is_hopeless: bool = False


class TrajectoryStage(Stage[TrajectoryState]):
    """One step: plan, and keep the plan whose controller does best under the noise.

    If a cost is well above its prediction, the plan is tracked instead. A plan that rides its
    limits has nothing left with which to correct the noise, so ones that back off from them are
    tried too. `on_trial` is shown each controller that has been scored.

    For a black box, linear feedback comes first, since it makes no calls of the dynamics.
    """

    repeats = False

    def __init__(
        self,
        context: Context,
        method: TrajectoryOptimisation,
        on_trial: Callable[[Candidate], None] | None = None,
    ) -> None:
        model, self.context, self._method, self._on_trial = context.model, context, method, on_trial
        self._is_affine = isinstance(model, AffineModel)
        self._tracks_first = not (
            model.budget.allows_fitting or context.options.asks_for_regression
        )
        self._only_tracks = self._tracks_first and isinstance(model.transition.dynamics, Simulation)
        self._start: Result | None = None
        require_memory(
            search_numbers(model) + context.scoring_numbers(model.budget.scoring_paths),
            f"Planning and scoring {model.steps:,} steps",
            "Raise dt, or shorten the horizon.",
            model.device,
        )

    def init(self, start: Result | None) -> TrajectoryState:
        self._start = start
        return TrajectoryState()

    def restore(self, stored: dict[str, Any], start: Result | None) -> TrajectoryState:
        context = self.context
        return TrajectoryState(
            progress=Progress(stored["progress"]),
            best=context.restored(stored["best"], False),
            plan=Plan.restore(stored["plan"], context.model.x0),
            ideal=stored["ideal"],
            is_hopeless=stored["is_hopeless"],
        )

    def step(self, state: TrajectoryState, history: History) -> Iteration:
        context, plans = self.context, self._plans()
        self._starts, self._lowest = context.starts(), math.inf
        for plan in plans:
            is_due = plan is plans[0] or not context.clock.is_late()
            if is_due and plan.cost < self._lowest:  # Noise rarely makes a plan cheaper.
                self._attempt(state, plan, plan is plans[0])
        if state.best is None:
            state.best, state.plan = context.idle(), next(iter(plans), None)
        best, kept = state.best, state.plan
        state.progress = Progress.AT_REST if kept and kept.settled else Progress.STALLED
        if kept is None or not kept.is_solvable:
            state.progress = Progress.FAILED
        return context.iteration(best.costs, best.states, best.predicted, 0.0, None)

    def result(self, state: TrajectoryState) -> Result:
        best, plan, context = state.best, state.plan, self.context
        assert best is not None
        if plan is None:
            return Result(best)
        return Result(
            best,
            plan,
            best.predicted,
            is_as_predicted=self._is_as_predicted(best),
            ideal=state.ideal,
            is_exact=bool(context.model.aversion) and context.shared.is_regulator,
            hopeless=TOO_AVERSE if state.is_hopeless else None,
        )

    def _search(
        self,
        planner: Planner,
        guess: Plan | None,
        log: PassLog | None = None,
        is_first: bool = False,
    ) -> list[Plan]:
        effort, seed = self._method.effort(self.context.model), self.context.options.seed
        # In a chain, time is left for the other methods.
        is_alone = not isinstance(self.context.options.method, Chain)
        is_patient = is_first and is_alone and self.context.clock.seconds is not None
        effort = effort._replace(is_patient=is_patient)
        return find_plans(planner, seed, guess, log, effort, may_rescale=is_first)

    def _plans(self) -> list[Plan]:
        """The best few, from its own guesses and `initial_control`.

        The resting control and an earlier method's result are further guesses, if they lead lower.
        """
        context, program, guess = self.context, self.context.planner.program, self.context.guess()
        if context.shared.plans is not None:
            return self._or_from_rest(context.shared.plans)
        given = _path_of(program, guess) if guess else None
        plans = self._search(context.planner, given, context.new_pass_log(), True)
        plans = self._or_from_rest(plans)
        if self._start is not None:
            # It comes last, so that the search is the same as without it unless it leads lower.
            found = replan(program, _path_of(program, self._start.best.simulator))
            bar = plans[0].cost - SAME * plans[0].unit * context.scales.cost if plans else math.inf
            if found and found.is_feasible and found.cost < bar:
                plans = self._search(context.planner, found)
        if (
            given is None
            or program.constrained
            or not math.isfinite(given.cost)
            or (plans and plans[0].optimality)
        ):
            return plans
        # Optimising may have spoilt the guess, so it also competes as it is.
        return [*plans, given]

    def _or_from_rest(self, plans: list[Plan]) -> list[Plan]:
        """The `plans`, or new ones from the path under the resting control if that costs less."""
        context, program = self.context, self.context.planner.program
        if not plans or program.constrained or context.clock.is_late():
            return plans
        with contextlib.suppress(Exception):  # A function may refuse where that path goes.
            resting = _path_of(program, context.resting().simulator)
            if resting.cost < plans[0].cost - SAME * plans[0].unit * context.scales.cost:
                return self._search(context.planner, resting) or plans
        return plans

    def _excess(self, cost: float, promise: float) -> float:
        return (cost - promise) / cost_unit(promise, self.context.scales)

    def _attempt(self, state: TrajectoryState, plan: Plan, is_first: bool) -> None:
        context, planner = self.context, self.context.planner
        approximation = LQApproximation(
            Planner(planner.program.widened()) if plan.is_kinked else planner, plan
        )
        if plan.optimality and approximation.noise.any():  # It begins only far from the start.
            approximation.plan = plan = plan._replace(optimality=None)
        held = context.binds(plan) or plan.cost == -math.inf
        if context.model.aversion and not held and approximation.noise.any():
            candidate = context.local_candidate(form="linear")
            is_written = write_averse(approximation, candidate)
            is_finite = is_written and is_finite_from(context.model.start, candidate)
            state.is_hopeless = context.shared.is_gaussian and not is_finite
            is_as_predicted = is_written and self._keep(state, plan, candidate)
            if state.is_hopeless or is_as_predicted or (is_written and context.shared.is_regulator):
                return
        feedback = approximation.feedback() if self._tracks_first else None
        if feedback and (self._track(state, approximation, feedback, held) or held):
            return
        # Without noise, following the plan is exact, and needs none of the user's functions.
        greedy = self._is_affine or approximation.noise.any() or context.options.basis
        if greedy and not (held or self._only_tracks or context.clock.is_late()):
            candidate = context.local_candidate()
            write_greedy(approximation, candidate)
            blind = context.model.control_makes_noise  # Only a regression mends that.
            if self._keep(state, plan, candidate) or (blind and candidate.cost < math.inf):
                return
        if feedback is None:
            feedback = approximation.feedback()
            if self._track(state, approximation, feedback, held) or held:
                return
        if is_first and plan.presses(approximation.program.limit_rows) and context.model.is_random:
            self._attempt_back_offs(state, plan, feedback)

    def _track(
        self, state: TrajectoryState, approximation: LQApproximation, feedback: Feedback, held: bool
    ) -> bool:
        form = "tracking" if self._is_affine and not (held or self._tracks_first) else "linear"
        candidate = self.context.local_candidate(form=form)
        write_tracker(approximation, feedback, candidate)
        return self._keep(state, approximation.plan, candidate)

    def _keep(self, state: TrajectoryState, plan: Plan, candidate: Candidate) -> bool:
        """Score `candidate`, and keep it if it is the best. Returns whether it is as predicted."""
        context = self.context
        cost = context.score(candidate, self._starts)
        if state.ideal is None and not context.model.control_makes_noise:
            state.ideal = plan.cost, candidate.predicted
        if self._on_trial:
            self._on_trial(candidate)
        if state.best is None or is_better(Score(cost), Score(self._lowest)):
            state.best, state.plan, self._lowest = candidate, plan, cost
        return self._is_as_predicted(candidate)

    def _is_as_predicted(self, candidate: Candidate) -> bool:
        costs, size = candidate.costs, cost_unit(candidate.predicted, self.context.scales)
        chance = (
            0.0
            if has_tail_events(costs, size)
            else min(2 * candidate.estimate.error, _CHANCE * size)
        )
        allowed = _ON_PLAN if self.context.model.is_one_path else _AS_PREDICTED
        return self._excess(candidate.cost - chance, candidate.predicted) <= allowed

    def _attempt_back_offs(self, state: TrajectoryState, plan: Plan, feedback: Feedback) -> None:
        planner, program = self.context.planner, self.context.planner.program
        margins, rows = torch.zeros_like(plan.multipliers), program.limit_rows
        spreads = feedback.spreads[:-1, rows].nan_to_num(0, 0, 0).square().mean(0).sqrt()
        most = (self._method.limit_back_off * spreads).minimum(
            _MOST_BACK_OFF * program.limit_ranges
        )
        for k in range(1, _BACK_OFF_STEPS + 1):
            margins[:, rows] = most * k / _BACK_OFF_STEPS
            plans = self._search(Planner(program.tightened(margins)), plan)
            found = next(iter(plans), None)
            if found is None or found.cost >= self._lowest or self.context.clock.is_late():
                return
            if found.settled:
                plan, approximation = found, LQApproximation(planner, found)
                if self._track(state, approximation, approximation.feedback(), False):
                    return


def _path_of(program: Program, simulator: Simulator) -> Plan:
    states, controls, cost = nominal_path(simulator)
    return Plan.through(program, states[:, 0], controls[:, 0], float(cost))
