"""A first controller for a problem that stops or never ends."""

from __future__ import annotations

import math

import torch

from torch_fbsde._core.status import Progress, Status, Verdict
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.methods.blanks import linear
from torch_fbsde.methods.from_plan import fitted_of, raise_value
from torch_fbsde.methods.result import Forecast, Result
from torch_fbsde.methods.trajectory.feedback import Tuning
from torch_fbsde.methods.trajectory.guides import Guide, find_guides
from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import Scales
from torch_fbsde.parts.task import Task
from torch_fbsde.planning.steady import Regulator, regulator
from torch_fbsde.policies.linear import LinearPolicy

STEADY_WIDTH = 1e-3  # in scales: of differences, unless the problem is linear and quadratic
_CANNOT_HOLD = Verdict(
    Status.DIVERGED,
    "No policy can hold this system: its cost grows faster than the discount shrinks it, whatever "
    "the controls do. Check that they reach every unstable state, or raise discount.",
)


def episode_feedback(task: Task, tuning: Tuning) -> Result:
    """Give each plan linear feedback, and keep the one that does best.

    A policy without a clock cannot follow a plan, so it regulates the plan's steady state.
    """
    model = task.model
    if task.structure.is_regulator:
        return _by_riccati(task)
    guides = find_guides(task, tuning.effort(model))
    task.findings.once("guides", None, lambda: guides)
    tried = [each for guide in guides if (each := _candidate(model, guide))] or [linear(model)]
    best = min(map(task.scored, tried), key=lambda each: each.cost)
    raise_value(best, best.cost - best.predicted)  # Its plan knew nothing of stops.
    expected = (g.tracker.predicted if model.ending.is_endless else g.plan.cost for g in guides)
    lowest = min(expected, default=-math.inf)
    is_settled = any(guide.plan.settled for guide in guides)
    return Result(
        best,
        forecast=Forecast(lowest, lowest),
        promise=min((guide.tracker.predicted for guide in guides), default=math.inf),
        predicts=False,
        progress=Progress.AT_REST if is_settled else Progress.STALLED,
    )


def _by_riccati(task: Task) -> Result:
    model = task.model
    found = regulator(model, task.scales, model.x0, model.rest, 0 * model.x0, 1.0)
    best = task.scored(regulating(model, found, task.scales) if found else linear(model))
    return Result(
        best,
        forecast=Forecast(best.predicted, best.predicted),
        promise=math.inf,
        is_exact=True,
        hopeless=None if found else _CANNOT_HOLD,
    )


def _candidate(model: Model, guide: Guide) -> Candidate | None:
    plan, scales, tracker, arrives = guide
    if not model.ending.is_endless:  # Its last step holds over the rest of the grid.
        whole = linear(model)
        for ours, theirs in zip(_rows(whole), _rows(tracker), strict=True):
            ours[: len(theirs)] = theirs
            ours[len(theirs) :] = theirs[-1]
        return whole
    k = len(plan.controls) - 1 if arrives else len(plan.controls) // 2
    costate = plan.costates[k] / model.discounted(model.times[k], torch.ones_like(model.dt[0]))
    found = regulator(model, scales, plan.states[k], plan.controls[k], costate, STEADY_WIDTH)
    return found and regulating(model, found, scales)


def regulating(model: Model, found: Regulator, scales: Scales) -> Candidate:
    """Linear feedback that is the same at every step."""
    blank = linear(model)
    assert isinstance(blank.value.basis, Chebyshev)
    value = blank.value.basis.collapse(found.value)
    rows = *found[:3], found.state, (1 / scales.state).diag(), value
    for table, row in zip(_rows(blank), rows, strict=True):
        table[:] = row
    return blank


def _rows(candidate: Candidate) -> list[torch.Tensor]:
    """The tables of a linear one that have a row per step."""
    policy = candidate.policy
    value = fitted_of(candidate)
    assert isinstance(policy, LinearPolicy)
    return [
        *policy.rows().values(),
        value.frames.centre,
        value.frames.whitening,
        value.coefficients,
    ]
