"""From the end of the control methods to the result and its verdict."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from torch_fbsde._core.status import SUCCESS, Status, Verdict
from torch_fbsde.evaluation.final_check import FinalCheck
from torch_fbsde.evaluation.fresh_paths import FreshPaths
from torch_fbsde.evaluation.plans import UNCONFIRMED, plan_fault, uncertified, unsolvable
from torch_fbsde.methods.candidate import Result
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.from_plan import value_around
from torch_fbsde.methods.outer_loop import Ending
from torch_fbsde.methods.stage import Progress
from torch_fbsde.planning.certificate import Optimality
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.given import GivenPolicy
from torch_fbsde.sampling.simulator import Simulator
from torch_fbsde.values.value import Value, ValueFunction

_GUESS_LEAD = 0.02  # A guess that gains less than this part of the cost confirms the solver.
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
    paths: FreshPaths | None  # those of `Solution.cost`, if they have been simulated
    ends: Tensor  # (M, n): states near the ends of some fresh paths
    passed_over: FeedbackPolicy | None = None  # the solver's own, if `initial_control` was better
    optimality: Optimality | None = None


def conclude(
    context: Context,
    ending: Ending,
    unfinished: Verdict | None,
    policy: FeedbackPolicy,
    value: Value,
) -> Outcome:
    """`policy` and `value` are those of the ending's best candidate, or copies of them."""
    result: Result = ending.result
    check = FinalCheck(
        result.best.simulator, value, context.scales, context.options.seed, context.clock
    )
    check.require_deterministic()
    verdict = _verdict(context, ending, unfinished, check) or SUCCESS
    outcome = Outcome(policy, value, verdict, check.simulator, None, check.paths.visits.states[-1])
    outcome = outcome._replace(optimality=result.plan and result.plan.optimality)
    return _at_least_the_guess(context, outcome, check)


def _verdict(
    context: Context, ending: Ending, unfinished: Verdict | None, check: FinalCheck
) -> Verdict | None:
    model, result, plan = context.model, ending.result, ending.result.plan
    hopeless = result.hopeless or (plan and unsolvable(model, context.scales, plan))
    is_late = unfinished is not None and unfinished.status == Status.TIME_LIMIT
    if hopeless:
        return unfinished if is_late and hopeless.status == Status.NO_SOLUTION_FOUND else hopeless
    if is_late and plan and not plan.settled:
        return unfinished
    if lost := check.lost_track():
        return lost
    if result.is_exact:
        return check.divergence()
    if not (plan and len(check.paths.costs) == 1 and model.is_one_path):
        fault = check.divergence() or (None if unfinished else check.without_bound())
        fault = fault or _failure(ending) or unfinished or check.violation()
        return fault or _doubt(context, result, check) or _stall(ending)
    # The plan's certificate decides, whatever became of a regression after it.
    if doubt := uncertified(plan):
        return check.divergence() or plan_fault(model, context.scales, plan) or doubt
    return check.divergence() or check.violation() or check.off_plan(plan.cost)


def _stall(ending: Ending) -> Verdict | None:
    if ending.progress != Progress.STALLED:
        return None
    return _STALL if any("residual" in record for record in ending.history) else _UNSETTLED


def _failure(ending: Ending) -> Verdict | None:
    result = ending.result
    if ending.progress == Progress.FAILED and not math.isfinite(result.best.cost):
        return _NO_HOLD
    fits = [record["residual"] for record in ending.history if "residual" in record]
    if ending.progress != Progress.FAILED and not (fits and all(map(math.isnan, fits))):
        return None
    if not fits:
        return _UNSETTLED
    cause = result.undefined and f"{result.undefined} Define it around the paths too. "
    return Verdict(
        Status.FIT_FAILED,
        "The regression diverges, so the best controller so far could not be improved. "
        f"{cause}Try more paths=, less exploration=, a smaller dt or another basis=.",
    )


def _doubt(context: Context, result: Result, check: FinalCheck) -> Verdict | None:
    """What speaks against a finite result at which the method has stopped."""
    mismatch, plan = check.mismatch() if result.predicts else None, result.plan
    # The regression can mend a plan's small faults. After large ones it finds a poor optimum.
    if plan is None or (result.fitted and not mismatch and check.bears_out(result.promise)):
        return mismatch
    fault = plan_fault(context.model, context.scales, plan)
    if context.planner.layout.derivatives.may_mislead and not (
        fault or plan.settled or result.fitted
    ):
        fault = UNCONFIRMED if plan.sampled else _UNSETTLED
    if fault and mismatch:
        return Verdict(fault.status, f"{mismatch.reason.partition('. ')[0]}. {fault.reason}")
    return fault or mismatch


def _at_least_the_guess(context: Context, outcome: Outcome, check: FinalCheck) -> Outcome:
    guess = context.guess()
    theirs = guess and check.loses_to(guess)
    if not guess or not theirs:
        return outcome._replace(paths=check.paths) if check.is_final else outcome
    model, ours, (policy, value, verdict, *_) = context.model, check.paths.cost, outcome
    is_better = verdict != SUCCESS or ours - theirs.cost > _GUESS_LEAD * check.size
    if is_better or not isinstance(value, ValueFunction):  # A file holds no other kind.
        around = context.local_candidate(form="linear")
        value_around(context.planner, guess, around)
        value = around.value
    if is_better:
        broken = " while it breaks a constraint" if check.violation() else ""
        verdict = Verdict(
            Status.INITIAL_CONTROL_BETTER,
            f"initial_control costs {theirs.cost:.4g} and the solver's best controller "
            f"{ours:.4g}{broken}, so the result is initial_control itself. "
            + (verdict.reason or "Try another seed, or a domain."),
        )
    parts = (value, model.transition, model.objective.control_weight, model.limits)
    given = GivenPolicy(*parts, control=context.control)
    return Outcome(given, value, verdict, guess, theirs, outcome.ends, policy, outcome.optimality)
