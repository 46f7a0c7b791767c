"""`ValueIteration`.

repeat:
    sweep backward, with features and samples that suit the best policy (sweep.py)
    score the new policy from the start and from all over the domain, and keep the better
    with constraints, move their penalty to what the paths need
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor, nn

from torch_fbsde._algebra.linalg import to_go
from torch_fbsde._core.limits import require_memory
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.random import points_within
from torch_fbsde.evaluation.candidate import DOMAIN_WEIGHT, Candidate, Comparison, Score
from torch_fbsde.evaluation.fresh_paths import figures_of
from torch_fbsde.methods.base import Step
from torch_fbsde.methods.blanks import fitted_of
from torch_fbsde.methods.built_in import BuiltIn
from torch_fbsde.methods.chance_constraints import (
    Measurement,
    PenaltyRule,
    follow_penalty,
    measure_risks,
    meets_constraints,
)
from torch_fbsde.methods.checkpoint import storable
from torch_fbsde.methods.result import Result, compare, local_caveat, result_of
from torch_fbsde.methods.succession import run_alone
from torch_fbsde.methods.trajectory.method import TrajectoryOptimisation
from torch_fbsde.methods.value_iteration.domain import MARGIN, PENALTY_WIDTH, Domain
from torch_fbsde.methods.value_iteration.reach import find_domain
from torch_fbsde.methods.value_iteration.sweep import Sweep
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.models.scales import LEAST_COST, cost_unit
from torch_fbsde.models.structure import constraint_units, has_one_plan
from torch_fbsde.parts.backward import DIVERGES
from torch_fbsde.parts.task import Task, task_of
from torch_fbsde.policies.controller import Controller
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.regression.base import Regressor
from torch_fbsde.regression.learning import is_learnable
from torch_fbsde.values.value import LogValueFunction, Region

_TOLERANCE = 5e-3  # of the cost. Scores under heavy noise are no surer than this.
_WORTH_SWEEPS = 0.02  # of the cost: the gain over a local policy for which constraints are tuned
_SCORING_PATHS = 512  # from the start, and as many from all over the domain
# It stops after so many iterations without a gain. Random fits get more tries.
_PATIENCE = {"grid": 1, "frozen": 2, "learned": 4}
_PREFERRED = (
    0.1  # of the cost: what it may add at the start to meet constraints all over the domain
)
_DIVERGED = 1e300  # stands for a path's infinite cost, so that differences stay finite
_MARGIN_STEPS = 10  # the most in which a penalty's margins are sought
# A margin may be too wide by half a width, plus this part of the spread of the paths' worst values.
# It aims at a third of that.
_ROOM = 0.1
_RULE = PenaltyRule(gain=1.0, largest_step=40.0, least=0.0, room=(_ROOM / 3, 1 / 6))


@storable
@dataclass
class ValueIterationState:
    result: Result | None  # It may still be the local one that the method started from.
    domain: Tensor  # (2, n): the problem's, or the one that was found
    features: dict[str, Tensor] | None = None  # the basis's `state_dict`, for the next sweep
    margins: Tensor | None = None  # (K,): of its penalty for constraints
    sweeps: int = 0
    idle: int = 0  # sweeps in a row that gained too little
    has_fitted: bool = False  # whether any fit was finite


@dataclass(frozen=True, kw_only=True, repr=False)
class ValueIteration(BuiltIn):
    """Fitted value iteration: the Bellman equation, backward in time, on samples that fill a box.

    The box is the problem's `domain`, and the result works all over it. Without one, a box is found
    to which the optimal paths keep. Constraints become penalties. An option that is None is that of
    the solve, or is chosen from the problem.

    Args:
        paths: Samples per time step. By default a few per feature.
        basis: By default a `Spline` for up to four states, and learned features beyond.
        regressor: By default `LeastSquares`.
        tolerance: The relative gain below which an iteration counts as idle. By default 0.005.
        iterations: The most to run. By default 30.
        margin: How far the samples reach beyond each side of the domain, in half-widths. Paths from
            the domain's edge leave it.

    Raises:
        ValueError: If an option is out of range.

    Examples:
        >>> problem = fb.systems.pendulum_noisy(dt=0.05)
        >>> fb.solve(problem, method=fb.methods.ValueIteration(basis=fb.Spline(48))).region
        'domain'
    """

    _MAY_BE_ZERO = ("margin",)
    _ITERATIONS = 30  # Splines take 2 or 3, and learned features about 10.

    paths: int | None = None
    basis: nn.Module | None = None
    regressor: Regressor | None = None
    tolerance: float | None = None
    iterations: int | None = None
    margin: float = MARGIN

    def objection(self, problem: ControlProblem) -> str:
        """Say why it does not take a problem. See `Method`."""
        if problem.is_family:
            return (
                "ValueIteration fills a box with samples of all that the value depends on, and a "
                "domain has no bounds for drawn parameters or for a sensor's belief."
            )
        return ""

    def wants_a_domain(self, task: Task) -> bool:
        return True

    def settings(self, problem: ControlProblem) -> dict[str, Any]:
        """Refuse a guess, and a job that would not fit in memory. See `Method`."""
        task = task_of(problem)
        model = task.model
        if model.domain is None:  # Its sizes follow from the box, which is yet to be found.
            return {}
        if task.guess is not None:
            raise ValueError(
                "With a domain, samples cover it and follow no control, so initial_control does "
                "not apply. Leave it out, or remove domain."
            )
        domain = Domain(task, model.domain, self.basis, self.margin)
        scoring = task.scoring_numbers(2 * _SCORING_PATHS)
        what = f"Scoring controllers over {model.steps:,} steps"
        require_memory(scoring, what, "Raise dt, or shorten the horizon.", model.device)
        sweep = Sweep(task, domain, self.regressor, self.paths)
        size = sweep.value.basis.size
        require_memory(
            sweep.numbers + scoring,
            f"Fitting {size:,} features to {sweep.paths:,} samples at {model.steps:,} steps",
            "Lower paths, use a smaller basis, or raise dt.",
            model.device,
        )
        return {
            "basis": domain.basis,
            "paths": sweep.paths,
            "tolerance": self.tolerance or _TOLERANCE,
        }

    @solver_mode()
    def init(self, problem: ControlProblem, start: Controller | None) -> ValueIterationState:
        """Begin from a local policy, if there is one or constraints need one. See `Method`."""
        task = task_of(problem)
        local = result_of(task, start)
        if local and _is_over_the_domain(local):
            local = None
        if local is None and task.model.constraints.size and has_one_plan(task.model):
            local = run_alone(task.inner(), TrajectoryOptimisation())
        domain = find_domain(task) if task.model.domain is None else task.model.domain
        if local is None:
            return ValueIterationState(None, domain)
        unsolvable = local.plan if local.plan and not local.plan.is_solvable else None
        scored = _scored(task, local.best, domain)
        if task.model.domain is None:  # Nobody has asked that it hold all over the box.
            return ValueIterationState(replace(local, best=scored.best), domain)
        return ValueIterationState(replace(scored, plan=unsolvable), domain)

    @solver_mode()
    def step(self, problem: ControlProblem, state: ValueIterationState, seed: int) -> Step:
        """Run one sweep. See `Method`."""
        task = task_of(problem)
        if state.result and not state.result.is_solvable:
            return Step(state, stalled=True, is_last=True)
        domain = Domain(task, state.domain, self.basis, self.margin)
        sweep = Sweep(task, domain, self.regressor, self.paths)
        if state.features is not None:
            sweep.value.basis.load_state_dict(state.features)
        if domain.penalty and state.margins is not None:
            domain.penalty.margins.copy_(state.margins)
        report, undefined = sweep.run(state.result.best if state.result else None, state.sweeps)
        figures = {"residual": report.residual, "condition": report.condition}
        state.sweeps += 1
        state.has_fitted |= not undefined
        state.features = sweep.value.basis.state_dict()

        before = state.result
        if before is None:
            blank = Domain(task, state.domain, self.basis, self.margin).candidate()
            before = _scored(task, blank, state.domain)
        trial = _scored(task, sweep.trial, state.domain, measures=False)
        overall = _overall(task, trial.best, before.best)
        tolerance = self.tolerance or _TOLERANCE
        if domain.penalty is None:
            is_taken = overall.is_gain(0.0)
            # The first sweep only sets a mark.
            state.idle = 0 if state.sweeps == 1 or overall.is_gain(tolerance) else state.idle + 1
            is_learned = is_learnable(sweep.value.basis)
            kind = "grid" if sweep.is_on_grid else "learned" if is_learned else "frozen"
            is_over = state.idle >= _PATIENCE[kind]
        else:
            measured = measure_risks(task, trial.best, penalty=domain.penalty)
            figures |= figures_of(measured.violations)
            are_met, are_tight = _judged(task, measured, domain.penalty.margins)
            state.margins = _following_margins(task, domain.penalty, measured)
            if isinstance(sweep.value, LogValueFunction):
                # It is to be the value of the cost alone.
                sweep.value.base -= to_go(measured.penalties)[: len(sweep.value.base)]
            trial = replace(trial, is_feasible=are_met)
            is_taken = _suits_constraints(task, trial, before)
            is_over = (are_met and are_tight and state.sweeps > 1) or state.sweeps >= _MARGIN_STEPS
        if task.model.domain is None and not _is_over_the_domain(before):
            change = compare(task, trial, before)
            # Under jumps scores are rough, and a fit near paths is the likelier to be wrong.
            is_taken = change.is_no_loss(0.0) if task.model.triggers else change.is_gain(tolerance)
            is_over |= not (is_taken or domain.penalty) and state.sweeps > _PATIENCE["learned"]
            # Further sweeps only back off from constraints, so a first one is a trial of the gain.
            is_promising = task.compare(trial.best.costs, before.best.costs).is_gain(_WORTH_SWEEPS)
            is_over |= bool(domain.penalty) and before.is_feasible and not is_promising
        state.result = trial if is_taken else before

        best = state.result.best
        is_blank = _is_over_the_domain(state.result) and not fitted_of(best).coefficients.any()
        is_useless = is_blank and not overall.is_no_loss(tolerance)
        has_failed = is_useless or not (state.has_fitted and best.costs.isfinite().all())
        is_final = is_over or state.sweeps >= self.most_iterations(task.iterations)
        failure = (undefined or DIVERGES) if is_final and has_failed else ""
        return Step(state, is_over and not failure, figures, float(is_taken), failure=failure)

    def policy(self, problem: ControlProblem, state: ValueIterationState) -> Result | None:
        """Give the best policy so far. See `Method`."""
        return state.result


def _is_over_the_domain(result: Result) -> bool:
    return result.best.value.region is Region.DOMAIN


def _scored(task: Task, candidate: Candidate, domain: Tensor, measures: bool = True) -> Result:
    """From the start, and from all over the domain. Unless it `measures`, constraints are left."""
    anywhere = points_within(domain, _SCORING_PATHS // 2, task.seed, "score")
    best = task.scored(candidate, task.starts(_SCORING_PATHS), anywhere.repeat_interleave(2, 0))
    return Result(
        best,
        fitted=best.value.region is Region.DOMAIN,
        is_feasible=not measures or meets_constraints(task, best),
        caveat=local_caveat(task, best),
        advice_if_beaten=Region.DOMAIN.remedy,
    )


def _objectives(candidate: Candidate) -> list[float]:
    """From the start, and from all over the domain."""
    assert candidate.far is not None
    both = (
        each.nan_to_num(_DIVERGED, _DIVERGED, _DIVERGED)
        for each in (candidate.costs, candidate.far.costs)
    )
    return [candidate.model.objective.estimate(costs).mean for costs in both]


def _overall(task: Task, trial: Candidate, best: Candidate) -> Comparison:
    """By the relative gain from the start, plus a share of that from anywhere."""
    scales = task.scales
    old_near, old_far = _objectives(best)
    new_near, new_far = _objectives(trial)
    near = (old_near - new_near) / cost_unit(min(old_near, new_near), scales)
    size = max(scales.size_of(old_far), scales.size_of(new_far), LEAST_COST * scales.cost)
    gain = near + DOMAIN_WEIGHT * (old_far - new_far) / size
    return Comparison(Score(-gain), Score(0.0), unit=1.0)


def _suits_constraints(task: Task, trial: Result, before: Result) -> bool:
    """Whether the trial is better, from the start and by the constraints."""
    is_local = not before.fitted
    if not trial.best.costs.isfinite().all():
        return False
    if not (trial.is_feasible or before.is_feasible):
        return not is_local  # The later has the better margins, unless the other has a plan.
    new = Score(_objectives(trial.best)[0], trial.is_feasible)
    old = Score(_objectives(before.best)[0], before.is_feasible)
    comparison = Comparison(new, old, cost_unit(new.value, task.scales))
    return comparison.is_no_loss(_PREFERRED) if is_local else comparison.is_gain(0.0)


def _judged(task: Task, measured: Measurement, margins: Tensor) -> tuple[bool, bool]:
    """Whether the constraints are met, and whether no margin (K,) is wider than that needs."""
    constraints = task.model.constraints
    are_met = measured.are_met
    are_tight = True
    for k, span in enumerate(constraints.spans):
        if not constraints.each[k].equal:
            need = measured.needs[k]
            room = _ROOM * measured.spreads[k]
            are_met &= need <= room / 2
            are_tight &= need >= -(room + PENALTY_WIDTH / 2) or not margins[span].any()
    return are_met, are_tight


def _following_margins(task: Task, penalty: Penalty, measured: Measurement) -> Tensor:
    """(K,), for the next sweep. The policy of this one keeps its `penalty`."""
    moved = Penalty(penalty.constraints, penalty.widths, penalty.prices, penalty.margins.clone())
    moved.margins += measured.misses / PENALTY_WIDTH
    follow_penalty(moved, measured, constraint_units(task.model, task.scales), _RULE)
    return moved.margins
