"""From the end of a chain of control methods to the result and its verdict."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from torch_fbsde._core.status import SUCCESS, Status, Verdict
from torch_fbsde.evaluation.final_check import Examination
from torch_fbsde.evaluation.plans import plan_fault, unsolvable
from torch_fbsde.evaluation.rollout import FreshPaths
from torch_fbsde.methods.candidate import Result
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.from_plan import write_tracker
from torch_fbsde.methods.outer_loop import Chain
from torch_fbsde.methods.stage import Progress
from torch_fbsde.planning.lq_approximation import Vicinity
from torch_fbsde.planning.plan import Plan
from torch_fbsde.policies.base import Law
from torch_fbsde.policies.given import GivenLaw
from torch_fbsde.sampling.guess import calm_path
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

    law: Law
    value: Value
    verdict: Verdict
    paths: FreshPaths | None  # those of `Solution.cost`, if they have been simulated
    ends: Tensor  # (M, n): states near the ends of some fresh paths
    passed_over: Law | None = None  # the solver's own, if `initial_control` was better


def conclude(context: Context, chain: Chain, law: Law, value: Value) -> Outcome:
    """`law` and `value` are those of the chain's best candidate, or copies of them."""
    result: Result = chain.result()
    examination = Examination(result.best.simulator, value, context.scales, context.options.seed)
    examination.require_deterministic()
    verdict = (
        (result.plan and unsolvable(context.model, context.scales, result.plan))
        or examination.divergence()
        or _failure(chain, result)
        or chain.unfinished()
        or examination.violation()
        or _doubt(context, result, examination)
        or (_STALL if chain.progress == Progress.STALLED else None)
        or SUCCESS
    )
    outcome = Outcome(law, value, verdict, None, examination.paths.visits.states[-1])
    return _at_least_the_guess(context, outcome, examination)


def _failure(chain: Chain, result: Result) -> Verdict | None:
    if chain.progress == Progress.FAILED and not math.isfinite(result.best.cost):
        return _NO_HOLD
    fits = [record["residual"] for record in chain.history if "residual" in record]
    if chain.progress != Progress.FAILED and not (fits and all(map(math.isnan, fits))):
        return None
    cause = result.undefined and f"{result.undefined} Define it around the paths too. "
    return Verdict(
        Status.FIT_FAILED,
        "The regression diverges, so the best controller so far could not be improved. "
        f"{cause}Try more paths=, less exploration=, a smaller dt or another basis=.",
    )


def _doubt(context: Context, result: Result, examination: Examination) -> Verdict | None:
    """What speaks against a finite result at which the method has stopped."""
    mismatch, plan = examination.mismatch(), result.plan
    # The regression can mend a plan's small faults. After large ones it finds a poor optimum.
    if plan is None or (result.fitted and not mismatch and examination.bears_out(result.promise)):
        return mismatch
    fault = plan_fault(context.model, context.scales, plan)
    if context.model.is_frugal and not (fault or plan.settled or result.fitted):
        fault = _UNSETTLED
    if fault and mismatch:
        return Verdict(fault.status, f"{mismatch.reason.partition('. ')[0]}. {fault.reason}")
    return fault or mismatch


def _at_least_the_guess(context: Context, outcome: Outcome, examination: Examination) -> Outcome:
    guess = context.guess()
    theirs = guess and examination.loses_to(guess)
    if not guess or not theirs:
        return outcome._replace(paths=examination.paths) if examination.is_final else outcome
    model, ours, (law, value, verdict, *_) = context.model, examination.paths.cost, outcome
    is_better = verdict != SUCCESS or ours - theirs.cost > _GUESS_LEAD * examination.size
    if is_better or not isinstance(value, ValueFunction):  # A file holds no other kind.
        around, (states, controls, _) = context.local_candidate(form="linear"), calm_path(guess)
        path = Plan.through(context.planner.layout, states[:, 0], controls[:, 0], theirs.cost)
        vicinity = Vicinity(context.planner, path)
        write_tracker(vicinity, vicinity.feedback(), around)
        value = around.value
    if is_better:
        verdict = Verdict(
            Status.INITIAL_CONTROL_BETTER,
            f"initial_control costs {theirs.cost:.4g} and the solver's best controller "
            f"{ours:.4g}, so the result is initial_control itself. "
            + (verdict.reason or "Try another seed, or a domain."),
        )
    parts = (value, model.transition, model.objective.control_weight, model.limits)
    given = GivenLaw(*parts, control=context.control)
    return Outcome(given, value, verdict, theirs, outcome.ends, law)
