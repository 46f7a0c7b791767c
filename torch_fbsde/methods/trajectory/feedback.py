"""From the best plans without noise to a policy.

Each plan is given feedback of these forms in turn, until one costs what it predicts:

    risk-sensitive   linear, from the Riccati recursion of the entropic objective
    greedy           one step of lookahead on the plan's quadratic value
    tracking         the plan's own controls, with linear feedback
    backed off       the same around plans that keep away from the limits of the controls

For a black box, linear feedback comes first, since it makes no calls of the dynamics.
"""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import torch

from torch_fbsde._core.status import Progress, Status, Verdict
from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.evaluation.shortfall import has_tail_events
from torch_fbsde.methods.blanks import (
    greedy,
    is_finite_from,
    linear,
    resting,
    tracking,
    write_averse,
    write_greedy,
    write_tracker,
)
from torch_fbsde.methods.result import Forecast, Result
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import cost_unit
from torch_fbsde.models.structure import probes
from torch_fbsde.parts.task import Task
from torch_fbsde.planning.interior import Planner
from torch_fbsde.planning.lq_approximation import Feedback, LQApproximation
from torch_fbsde.planning.multi_start import SAME, Effort, PassLog
from torch_fbsde.planning.nearby import replan
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.program import Program
from torch_fbsde.planning.search import find_plans
from torch_fbsde.problems.simulation import Simulation
from torch_fbsde.sampling.simulator import Simulator, nominal_path

_AS_PREDICTED = 0.05  # Other feedback is tried if a cost exceeds its prediction by this fraction.
_ON_PLAN = 1e-4  # the same without noise
_CHANCE = 0.2  # Sampling error may excuse at most this further fraction.
_MOST_BACK_OFF = 0.25  # of the range of the limits, on each side, which leaves the plan half of it
_TURNING = 0.01  # of the effect of the controls: a smaller change with the state is none
_ROUNDING = 1e-9  # of a state
_BACK_OFF_STEPS = 4  # So many even steps lead to the largest back-off.
TOO_AVERSE = Verdict(
    Status.INFINITE_OBJECTIVE,
    "The objective is infinite under every policy: the noise makes costly paths too likely for "
    "this risk_aversion. Lower it.",
)


class Tuning(NamedTuple):
    """The fields of `TrajectoryOptimisation`, which has their meanings."""

    search: Effort
    limit_back_off: float
    risk_share: float
    back_off_rounds: int
    operating_points: int
    searched_points: int
    regret: float

    def effort(self, model: Model) -> Effort:
        """The effort of a search for this model's plans."""
        return self.search._replace(certifies=model.is_one_path)


def has_active_constraint(task: Task, plan: Plan) -> bool:
    """Whether a constraint shapes the plan."""
    has_equalities = any(each.equal for each in task.model.constraints.each)
    return has_equalities or plan.is_active(task.planner.program.constraint_rows)


def is_as_predicted(task: Task, candidate: Candidate) -> bool:
    """Whether a scored policy costs little more than its value says."""
    cost, error = candidate.estimate
    predicted = candidate.predicted
    size = cost_unit(predicted, task.scales)
    chance = 0.0 if has_tail_events(candidate.costs, size) else min(2 * error, _CHANCE * size)
    allowed = _ON_PLAN if task.model.is_one_path else _AS_PREDICTED
    return (cost - chance - predicted) / size <= allowed


class PlanFeedback:
    """One search for plans, and the trials of their feedback.

    Attributes:
        trials: Each policy that has been scored, with its plan.
    """

    def __init__(self, task: Task, tuning: Tuning) -> None:
        self.task = task
        self.trials: list[tuple[Candidate, Plan]] = []
        self._tuning = tuning
        self._starts = task.starts()
        self._is_hopeless = False
        self._is_affine = isinstance(task.model, AffineModel)
        self._tracks_first = not task.model.budget.allows_fitting

    @property
    def _lowest(self) -> float:
        return min((candidate.cost for candidate, _ in self.trials), default=math.inf)

    def best(self, start: Result | None = None) -> Result:
        """The path of the `start` is a further guess."""
        task = self.task
        plans = self._plans(start)
        for plan in plans:
            has_time = plan is plans[0] or not task.clock.is_late()
            if has_time and plan.cost < self._lowest:  # Noise rarely makes a plan cheaper.
                self.try_plan(plan, plan is plans[0])
        if not self.trials:
            return Result(
                task.scored(greedy(task)),
                next(iter(plans), None),
                hopeless=TOO_AVERSE if self._is_hopeless else None,
                progress=Progress.STALLED,
            )

        best, plan = min(self.trials, key=lambda trial: trial[0].cost)
        first, first_plan = self.trials[0]
        forecast = Forecast(first_plan.cost, first.predicted)
        return Result(
            best,
            plan,
            None if task.model.control_makes_noise or task.model.triggers else forecast,
            best.predicted,
            is_exact=bool(task.model.objective.aversion) and task.structure.is_regulator,
            hopeless=TOO_AVERSE if self._is_hopeless else None,
            progress=Progress.AT_REST if plan.converged else Progress.STALLED,
        )

    def _search(self, planner: Planner, guess: Plan | None) -> list[Plan]:
        effort = self._tuning.effort(self.task.model)
        return find_plans(planner, self.task.seed, guess, None, effort)

    def _first_search(self, guess: Plan | None) -> list[Plan]:
        """It may revise the scales, is logged if that is wanted, and uses all of a time limit."""
        task = self.task
        log = None
        if task.findings.pass_logs == []:
            log = PassLog(task.planner.program)
            task.findings.pass_logs.append(log)
        is_patient = task.has_time_to_itself and task.clock.seconds is not None
        effort = self._tuning.effort(task.model)._replace(is_patient=is_patient)
        effort = effort._replace(is_wary=_has_many_manoeuvres(task))
        return find_plans(task.planner, task.seed, guess, log, effort, may_rescale=True)

    def _plans(self, start: Result | None) -> list[Plan]:
        """The best few, from the planner's own guesses and `initial_control`."""
        task = self.task
        if task.findings.plans is not None:
            return self._or_from_rest(task.findings.plans)
        program = task.planner.program
        guess = task.guess_simulator()
        given = _path_of(program, guess) if guess else None
        plans = self._or_from_rest(self._first_search(given))
        if start is not None:
            # It comes last, so that the search is the same as without it unless it leads lower.
            found = replan(program, _path_of(program, start.best.simulator))
            if found and found.is_feasible and found.cost < self._bar(plans):
                plans = self._search(task.planner, found)
        is_certified = bool(plans and plans[0].optimality)
        if given is None or program.constrained or is_certified or not math.isfinite(given.cost):
            return plans
        # Optimising may have spoilt the guess, so it also competes as it is.
        return [*plans, given]

    def _bar(self, plans: list[Plan]) -> float:
        """The cost below which a path is another and a better optimum than the `plans`."""
        return plans[0].cost - SAME * plans[0].unit * self.task.scales.cost if plans else math.inf

    def _or_from_rest(self, plans: list[Plan]) -> list[Plan]:
        """The `plans`, or new ones from the path under the resting control if that costs less."""
        task = self.task
        if not plans or task.planner.program.constrained or task.clock.is_late():
            return plans
        with contextlib.suppress(Exception):  # A function may refuse where that path goes.
            idle = _path_of(task.planner.program, resting(task).simulator)
            if idle.cost < self._bar(plans):
                return self._search(task.planner, idle) or plans
        return plans

    def try_plan(self, plan: Plan, is_first: bool) -> None:
        """Add to the `trials`."""
        task = self.task
        planner = Planner(task.planner.program.widened()) if plan.is_kinked else task.planner
        approximation = LQApproximation(planner, plan)
        is_noisy = bool(approximation.noise.any())
        if plan.optimality and is_noisy:  # The noise begins only far from the start.
            plan = plan._replace(optimality=None)
            approximation.plan = plan
        is_bound = has_active_constraint(task, plan) or plan.cost == -math.inf
        weighs_risk = task.model.objective.aversion and is_noisy and plan.is_solvable
        if (
            weighs_risk
            and not approximation.has_chance_constraint
            and self._try_averse(approximation)
        ):
            return
        if self._tracks_first:
            feedback = approximation.feedback()
            if self._try_tracking(approximation, feedback, is_bound) or is_bound:
                return
        # Without noise, following the plan is exact, and needs none of the user's functions.
        if (self._is_affine or is_noisy) and not is_bound and self._try_greedy(approximation):
            return
        if not self._tracks_first:
            feedback = approximation.feedback()
            if self._try_tracking(approximation, feedback, is_bound) or is_bound:
                return
        if is_first and plan.is_active(approximation.program.limit_rows) and task.model.is_random:
            self._try_inside_limits(plan, feedback)

    # Each of these returns whether no further form of feedback is worth trying.

    def try_candidate(self, candidate: Candidate, plan: Plan) -> bool:
        scored = self.task.scored(candidate, self._starts)
        self.trials.append((scored, plan))
        return is_as_predicted(self.task, scored)

    def _try_averse(self, approximation: LQApproximation) -> bool:
        task = self.task
        candidate = linear(task.model)
        is_written = write_averse(approximation, candidate)
        is_finite = is_written and is_finite_from(task.model.start, candidate)
        self._is_hopeless = task.structure.is_gaussian and not is_finite
        if not is_written:
            return self._is_hopeless
        suffices = self.try_candidate(candidate, approximation.plan)
        return suffices or self._is_hopeless or task.structure.is_regulator

    def _try_greedy(self, approximation: LQApproximation) -> bool:
        task = self.task
        is_engine = isinstance(task.model.transition.dynamics, Simulation)
        if (self._tracks_first and is_engine) or task.clock.is_late():
            return False
        candidate = greedy(task)
        write_greedy(approximation, candidate)
        if self.try_candidate(candidate, approximation.plan):
            return True
        # A plan is blind to noise that the control makes. Only a regression mends that.
        return task.model.control_makes_noise and self.trials[-1][0].cost < math.inf

    def _try_tracking(
        self, approximation: LQApproximation, feedback: Feedback, is_bound: bool
    ) -> bool:
        model = self.task.model
        is_linear = is_bound or self._tracks_first or not self._is_affine
        candidate = linear(model) if is_linear else tracking(model)
        write_tracker(approximation, feedback, candidate)
        return self.try_candidate(candidate, approximation.plan)

    def _try_inside_limits(self, plan: Plan, feedback: Feedback) -> None:
        """A plan that is at its limits has nothing left with which to correct the noise."""
        planner = self.task.planner
        program = planner.program
        rows = program.limit_rows
        margins = torch.zeros_like(plan.multipliers)
        spreads = feedback.spreads[:-1, rows].nan_to_num(0, 0, 0).square().mean(0).sqrt()
        most = (self._tuning.limit_back_off * spreads).minimum(
            _MOST_BACK_OFF * program.limit_ranges
        )
        for k in range(1, _BACK_OFF_STEPS + 1):
            margins[:, rows] = most * k / _BACK_OFF_STEPS
            found = next(iter(self._search(Planner(program.tightened(margins)), plan)), None)
            if found is None or found.cost >= self._lowest or self.task.clock.is_late():
                return
            if found.converged:
                plan = found
                approximation = LQApproximation(planner, found)
                if self._try_tracking(approximation, approximation.feedback(), False):
                    return


def _has_many_manoeuvres(task: Task) -> bool:
    """Whether several controls act in directions that turn with the state, as a vehicle's do.

    Lines to the goal then all lead to the same manoeuvre, which need not be the best.
    """
    model = task.model
    if model.control_dim == 1 or not model.budget.allows_stencils:
        return False
    t, x, u, dt = probes(model, task.scales)
    pushes = [model.step(t, y, u[3], dt) - model.step(t, y, u[0], dt) for y in (x[0], x[0].flip(0))]
    changes = (pushes[0] - pushes[1]).abs().sum(0)
    rounding = _ROUNDING * x[0].abs().sum(0)
    return bool((changes > _TURNING * pushes[0].abs().sum(0) + rounding).any())


def _path_of(program: Program, simulator: Simulator) -> Plan:
    states, controls, cost = nominal_path(simulator)
    return Plan.through(program, states[:, 0], controls[:, 0], float(cost))
