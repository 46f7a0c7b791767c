"""A first policy for a problem that stops or never ends, from plans that go on or that stop."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import torch
from torch.nn.functional import normalize

from torch_fbsde._algebra import differences
from torch_fbsde._core.status import Progress, Status, Verdict
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.methods.blanks import fitted_of, linear, raise_value, write_tracker
from torch_fbsde.methods.result import Forecast, Result
from torch_fbsde.methods.trajectory.feedback import Tuning
from torch_fbsde.models.base import Model
from torch_fbsde.models.designed import Designed, Unstopped
from torch_fbsde.models.scales import Scales, measure
from torch_fbsde.parts.task import Task
from torch_fbsde.planning.interior import Planner
from torch_fbsde.planning.lq_approximation import LQApproximation
from torch_fbsde.planning.multi_start import Effort
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.program import Program
from torch_fbsde.planning.search import find_plans
from torch_fbsde.planning.steady import Regulator, regulator
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.problems.dynamics import has_own_step
from torch_fbsde.problems.parameters import HORIZON, Free

_LONGEST = (1000, 100)  # steps of an infinite horizon that are planned, and those of a black box
_LADDER = (8, 16, 32, 64, 128, 256)  # the steps at which a system with its own step tries to stop
_GUESS = 1 / 3  # of the grid: when a path is first taken to stop


class Guide(NamedTuple):
    """A plan with linear feedback, on as many steps of the problem's grid as it takes."""

    plan: Plan
    scales: Scales
    tracker: Candidate
    arrives: bool


def find_guides(task: Task, effort: Effort) -> list[Guide]:
    model = task.model
    steps = (
        min(model.steps, _LONGEST[model.is_black_box]) if model.ending.is_endless else model.steps
    )
    found = _guides(task, effort, steps, False)
    if model.ending.stopping is None:
        return found
    for arrival in _arrivals(task, effort, steps):
        if not (found and task.clock.is_late()):
            found += _guides(task, effort, arrival, True)
    return found


def _best_plan(task: Task, effort: Effort, program: Program) -> Plan | None:
    plans = find_plans(Planner(program), task.seed, effort=effort)
    return plans[0] if plans and plans[0].is_solvable else None


def _arrivals(task: Task, effort: Effort, steps: int) -> list[int]:
    """The grid steps around the time at which the best plan with a free horizon stops."""
    model = task.model
    times = task.model.times[: steps + 1] - task.model.times[0]
    if has_own_step(model.transition.dynamics):  # Its steps may not stretch.
        return sorted({min(k, steps) for k in _LADDER})
    guess = Unstopped(model, math.ceil(_GUESS * steps), True)
    length = float(times[guess.steps])
    designed = Designed(
        guess, {HORIZON: Free(length, float(times[1]) / 2, 1.001 * float(times[-1]))}
    )
    program = Program(designed, designed.scales_from(measure(guess)), task.clock.is_late)
    plan = _best_plan(task, effort, program)
    if plan is None:
        return []
    after = int(torch.searchsorted(times, length * plan.controls[0, -1].exp()))
    # Under noise, the paths spread over more steps than these.
    around = (after,) if model.is_random else (after - 1, after, after + 1)
    return sorted({min(max(k, 1), steps) for k in around})


def _guides(task: Task, effort: Effort, steps: int, arrives: bool) -> list[Guide]:
    """The guide of the best plan over so many `steps`, if there is one."""
    model = Unstopped(task.model, steps, arrives)
    program = Program(model, measure(model), task.clock.is_late)
    plan = _best_plan(task, effort, program)
    if plan is None:
        return []
    approximation = LQApproximation(Planner(program), plan)
    tracker = linear(model)
    write_tracker(approximation, approximation.feedback(), tracker)
    return [Guide(plan, program.scales, tracker, arrives)]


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
    is_converged = any(guide.plan.converged for guide in guides)
    return Result(
        best,
        forecast=Forecast(lowest, lowest),
        predicted_cost=min((guide.tracker.predicted for guide in guides), default=math.inf),
        predicts=False,
        progress=Progress.AT_REST if is_converged else Progress.STALLED,
    )


def _by_riccati(task: Task) -> Result:
    model = task.model
    found = regulator(model, task.scales, model.x0, model.rest, 0 * model.x0, 1.0)
    best = task.scored(regulating(model, found, task.scales) if found else linear(model))
    return Result(
        best,
        forecast=Forecast(best.predicted, best.predicted),
        predicted_cost=math.inf,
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
        if arrives:
            _go_on(model, guide, whole)
        return whole
    k = len(plan.controls) - 1 if arrives else len(plan.controls) // 2
    costate = plan.costates[k] / model.discounted(model.times[k], torch.ones_like(model.dt[0]))
    found = regulator(model, scales, plan.states[k], plan.controls[k], costate, STEADY_WIDTH)
    return found and regulating(model, found, scales)


def _go_on(model: Model, guide: Guide, whole: Candidate) -> None:
    """After the plan's arrival, move the tracked state on through the stop at the plan's last pace.

    Feedback would otherwise hold a path where the plan ends, which may be just short of its own
    stop: that can move with the time, or with a drawn parameter.
    """
    assert model.ending.stopping and isinstance(whole.policy, LinearPolicy)
    steps = len(guide.plan.controls)
    before, end = guide.plan.states[-2:]
    units = guide.scales.state
    margin = partial(model.ending.stopping.margin, model.times[steps])
    _, slope = differences.gradient(margin, end, STEADY_WIDTH * units)
    normal = normalize(slope * units, dim=0)
    pace = units * normal * normal.dot((end - before) / units)  # (n,)
    later = whole.policy.states[steps:]
    later += pace.expand_as(later).cumsum(0)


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
