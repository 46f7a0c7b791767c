"""From the end of the control methods to the result and its verdict."""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

from torch_fbsde._core.status import SUCCESS, Status, Verdict
from torch_fbsde.evaluation.final_check import FinalCheck
from torch_fbsde.evaluation.fresh_paths import FreshPaths
from torch_fbsde.evaluation.plans import UNCONFIRMED, plan_fault, uncertified, unsolvable
from torch_fbsde.methods.auto import local_loop
from torch_fbsde.methods.built_in import BuiltIn
from torch_fbsde.methods.candidate import Result, Scored
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.from_plan import time_left, value_around
from torch_fbsde.methods.outer_loop import Ending
from torch_fbsde.methods.schedule.context import Scheduled
from torch_fbsde.methods.stage import Progress
from torch_fbsde.methods.value_iteration.options import ValueIteration
from torch_fbsde.parts.backward import DIVERGES
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.given import GivenPolicy
from torch_fbsde.sampling.simulator import Simulator
from torch_fbsde.values.region import Region
from torch_fbsde.values.value import FittedValue, Value

_CLEAR_LEAD = 0.02  # A rival that gains less than this part of the cost confirms the solver.
_LAG = 0.1  # of the cost: how far a method may trail a local solve, and have converged
_STALL = Verdict(
    Status.STALLED,
    "No step of the regression lowers the cost, and no plan has settled, so this may not be an "
    "optimum. Try an initial_control, another seed or a smaller dt.",
)
_UNSETTLED = Verdict(
    Status.STALLED,
    "No plan has settled, so this may not be an optimum. Try an initial_control, another seed, a "
    "smoother cost, or a Replanner with a shorter horizon.",
)
_NO_HOLD = Verdict(
    Status.DIVERGED,
    "The paths diverge under every controller that was tried. Check that the controls can hold "
    "the system within their limits, and try a smaller dt or a shorter horizon.",
)


class Outcome(NamedTuple):
    """What a solve ends with."""

    policy: FeedbackPolicy
    value: Value
    verdict: Verdict
    simulator: Simulator  # of that policy
    paths: FreshPaths  # those of `Solution.cost`
    ending: Ending  # of the stage that did best


def conclude(
    context: Context, ending: Ending, earlier: list[Ending], unfinished: Verdict | None
) -> Outcome:
    """Judge the `ending` on fresh paths, and give way to whatever does better on them.

    That may be one of the `earlier` stages, the resting control or `initial_control`.
    """
    check = _check_of(context, ending.result.best)
    check.require_deterministic()
    # Over a domain, each method has weighed the start against all the other places.
    for other in earlier if context.model.domain is None else []:
        simulator = other.result.best.simulator
        lead = _CLEAR_LEAD if (ending.entry.options or context.options).own_fit else 0.0
        if simulator is not check.simulator and check.loses_to(simulator, lead):
            ending = other
            check = _check_of(context, other.result.best)
    best = ending.result.best
    verdict = _verdict(context, ending, unfinished, check) or SUCCESS
    outcome = Outcome(best.policy, best.value, verdict, best.simulator, check.paths, ending)
    if verdict.status == Status.UNBOUNDED:
        return outcome
    outcome, check = _at_least_resting(context, outcome, check)
    return _at_least_the_guess(context, outcome, check)


def _check_of(context: Context, best: Scored) -> FinalCheck:
    seed = context.options.seed
    return FinalCheck(best.simulator, best.value, context.scales, seed, context.clock)


def _verdict(
    context: Context, ending: Ending, unfinished: Verdict | None, check: FinalCheck
) -> Verdict | None:
    model, result, plan = context.model, ending.result, ending.result.plan
    hopeless = result.hopeless or (plan and unsolvable(model, context.scales, plan))
    is_late = unfinished is not None and unfinished.status == Status.TIME_LIMIT
    if hopeless and hopeless.status == Status.DIVERGED and math.isfinite(check.paths.cost):
        return _UNSETTLED  # Fresh paths contradict the closed form.
    if hopeless:
        return unfinished if is_late and hopeless.status == Status.NO_SOLUTION_FOUND else hopeless
    if is_late and plan and not plan.settled:
        return unfinished
    if fault := check.lost_track() or check.endless_cost() or check.divergence():
        return fault
    if plan and len(check.paths.costs) == 1 and model.is_one_path:
        # The plan's certificate decides, whatever became of a regression after it.
        if doubt := uncertified(plan):
            return plan_fault(model, context.scales, plan) or doubt
        return check.violation() or check.off_plan(plan.cost)
    fault = None if unfinished else check.infinite_risk()
    fault = fault or _failure(ending) or unfinished or check.violation()
    fault = fault or _doubt(context, result, check)
    return fault or _stall(context, ending, check) or _lag(context, ending, check)


def _lag(context: Context, ending: Ending, check: FinalCheck) -> Verdict | None:
    """Whether a local solve does far better than a method that has started from no plan.

    A poor policy can agree with its own value, and a user's method has no value to hold it to.
    """
    method = ending.entry.method
    if isinstance(method, BuiltIn) and not isinstance(method, ValueIteration):
        return None
    local = _local_solve(context)
    paths = local and check.loses_to(local.result.best.simulator, _LAG)
    if not paths:
        return None
    remedy = "Let it run for longer, or chain it with Auto()."
    if isinstance(method, ValueIteration):
        remedy = Region.DOMAIN.remedy
    return Verdict(
        Status.STALLED,
        f"{type(method).__name__} came to rest at a cost of {check.paths.cost:.4g}, which is no "
        f"optimum: a plan with feedback costs {paths.cost:.4g}. {remedy}",
    )


def _local_solve(context: Context) -> Ending | None:
    """A plan with feedback. The stages that would follow it gain too little to matter here."""
    if context.clock.is_late():
        return None
    with contextlib.suppress(Exception):  # A function may refuse states that the planner tries.
        loop = local_loop(context.with_defaults())
        loop.step()
        return loop.latest()
    return None


def _stall(context: Context, ending: Ending, check: FinalCheck) -> Verdict | None:
    """A regression that began with no plan has found an optimum if a local solve is no better."""
    if ending.progress != Progress.STALLED:
        return None
    local = _local_solve(context) if ending.result.fitted and not ending.result.plan else None
    if local and local.progress == Progress.AT_REST:
        best = local.result.best
        if math.isfinite(best.cost) and not check.loses_to(best.simulator, _CLEAR_LEAD):
            return None
    return _STALL if any("residual" in record for record in ending.history) else _UNSETTLED


def _failure(ending: Ending) -> Verdict | None:
    result = ending.result
    if ending.progress == Progress.FAILED and not math.isfinite(result.best.cost):
        return _NO_HOLD
    fits = [record["residual"] for record in ending.history if "residual" in record]
    has_no_fit = bool(fits) and all(map(math.isnan, fits))
    if result.plan and result.plan.settled and result.undefined in ("", DIVERGES):
        has_no_fit = False  # The plan's own feedback stands. Exploring may just have upset it.
    if ending.progress != Progress.FAILED and not has_no_fit:
        return None
    if not (fits or result.undefined):
        return _UNSETTLED
    return Verdict(
        Status.FIT_FAILED,
        f"{result.undefined or DIVERGES} The result is the best controller before that.",
    )


def _doubt(context: Context, result: Result, check: FinalCheck) -> Verdict | None:
    """What speaks against a finite result at which the method has stopped."""
    plan = result.plan
    mismatch = check.mismatch() if result.predicts else check.broken_promise(result.promise)
    # The regression can mend a plan's small faults. After large ones it finds a poor optimum.
    if plan is None or (result.fitted and not mismatch and check.bears_out(result.promise)):
        return mismatch
    fault = plan_fault(context.model, context.scales, plan)
    if context.planner.program.derivatives.may_mislead and not (
        fault or plan.settled or result.fitted
    ):
        fault = UNCONFIRMED if plan.sampled else _UNSETTLED
    if fault and mismatch:
        return Verdict(fault.status, f"{mismatch.reason.partition('. ')[0]}. {fault.reason}")
    return fault or mismatch


def _at_least_resting(
    context: Context, outcome: Outcome, check: FinalCheck
) -> tuple[Outcome, FinalCheck]:
    """Also returns the check of the policy that stands."""
    resting = context.resting()
    if not check.loses_to(resting.simulator, outcome.value.region.resolution):
        return outcome, check
    theirs = _check_of(context, resting)
    if isinstance(resting, Scheduled):
        resting.value.shift += theirs.paths.cost * time_left(context.model)
    else:
        value_around(context.planner, resting.simulator, resting, theirs.paths.cost)
    verdict = outcome.verdict
    if verdict != SUCCESS or check.paths.cost - theirs.paths.cost > _CLEAR_LEAD * check.size:
        verdict = Verdict(
            Status.RESTING_CONTROL_BETTER if verdict == SUCCESS else verdict.status,
            f"{verdict.reason} The resting control costs {theirs.paths.cost:.4g} and the solver's "
            f"best controller {_cost_in_words(check)}, so the result is the resting control. Try "
            "a domain, an initial_control or another seed.".lstrip(),
        )
    parts = resting.policy, resting.value, verdict, resting.simulator, theirs.paths
    return Outcome(*parts, outcome.ending), theirs


def _at_least_the_guess(context: Context, outcome: Outcome, check: FinalCheck) -> Outcome:
    guess = context.guess()
    # The scales say nothing of where a guess may go.
    theirs = guess and check.loses_to(guess, may_escape=False)
    if not guess or not theirs:
        return outcome
    model = context.model
    value = outcome.value
    verdict = outcome.verdict
    is_better = verdict != SUCCESS or check.paths.cost - theirs.cost > _CLEAR_LEAD * check.size
    if is_better or not isinstance(value, FittedValue):  # A file holds no other kind.
        around = context.local_candidate(form="linear")
        value_around(context.planner, guess, around)
        value = around.value
    if is_better:
        verdict = Verdict(
            Status.INITIAL_CONTROL_BETTER,
            f"initial_control costs {theirs.cost:.4g} and the solver's best controller "
            f"{_cost_in_words(check)}, so the result is initial_control itself. "
            + (verdict.reason or "Try another seed, or a domain."),
        )
    parts = (value, model.transition, model.objective.control_weight, model.limits)
    given = GivenPolicy(*parts, control=context.control)
    return Outcome(given, value, verdict, guess, theirs, outcome.ending)


def _cost_in_words(check: FinalCheck) -> str:
    broken = " while it breaks a constraint" if check.violation() else ""
    return f"{check.paths.cost:.4g}{broken}"
