"""Plans for a problem that stops or never ends: one that goes on, and one that stops."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch

from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.methods.blanks import linear
from torch_fbsde.methods.from_plan import write_tracker
from torch_fbsde.models.designed import Designed
from torch_fbsde.models.scales import Scales, measure
from torch_fbsde.models.unstopped import Unstopped
from torch_fbsde.parts.task import Task
from torch_fbsde.planning.interior import Planner
from torch_fbsde.planning.lq_approximation import LQApproximation
from torch_fbsde.planning.multi_start import Effort
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.program import Program
from torch_fbsde.planning.search import find_plans
from torch_fbsde.problems.dynamics import has_own_step
from torch_fbsde.problems.free import HORIZON, Free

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
    model, times = task.model, task.model.times[: steps + 1] - task.model.times[0]
    if has_own_step(model.transition.dynamics):  # Its steps may not stretch.
        return sorted({min(k, steps) for k in _LADDER})
    guess = Unstopped(model, math.ceil(_GUESS * steps), True)
    length = float(times[guess.steps])
    designed = Designed(
        guess, {HORIZON: Free(length, float(times[1]) / 2, 1.001 * float(times[-1]))}
    )
    program = Program(designed, designed.scales_from(measure(guess)), task.clock.is_late)
    if (plan := _best_plan(task, effort, program)) is None:
        return []
    after = int(torch.searchsorted(times, length * plan.controls[0, -1].exp()))
    # Under noise, the paths spread over more steps than these.
    around = (after,) if model.is_random else (after - 1, after, after + 1)
    return sorted({min(max(k, 1), steps) for k in around})


def _guides(task: Task, effort: Effort, steps: int, arrives: bool) -> list[Guide]:
    """That of the best plan over so many `steps`, if there is one."""
    model = Unstopped(task.model, steps, arrives)
    program = Program(model, measure(model), task.clock.is_late)
    plan = _best_plan(task, effort, program)
    if plan is None:
        return []
    approximation = LQApproximation(Planner(program), plan)
    tracker = linear(model)
    write_tracker(approximation, approximation.feedback(), tracker)
    return [Guide(plan, program.scales, tracker, arrives)]
