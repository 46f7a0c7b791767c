"""Where the result of a control solve can be trusted."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._core.status import SUCCESS
from torch_fbsde.methods.conclusion import Outcome
from torch_fbsde.parts.task import Task
from torch_fbsde.values.coverage import Coverage, boxes_around, hull, with_heavy_tails
from torch_fbsde.values.region import Region

# In state scales, beyond the furthest path:
_MARGIN = 0.2  # Without noise paths are a line, and a quadratic around it holds about this far.
_LINEAR_MARGIN = 1e3  # for a problem that has been found linear and quadratic further out still


def coverage_of(task: Task, outcome: Outcome) -> Coverage:
    """Around the fresh paths, and over any domain that was solved for."""
    model = task.model
    is_linear = outcome.verdict == SUCCESS and _is_linear_quadratic(task, outcome)
    boxes = boxes_around(with_heavy_tails(outcome.paths.extents), margin_of(task, is_linear))
    if model.domain is not None and (is_linear or outcome.value.region is Region.DOMAIN):
        boxes = hull(torch.stack([boxes, model.domain.expand_as(boxes)]))
    if model.policy_steps < model.steps:  # A policy without a clock holds wherever any path went.
        boxes = hull(boxes).unsqueeze(0)
    return Coverage(model.times, boxes, model.periodic, model.quaternions)


def margin_of(task: Task, is_linear: bool = False) -> Tensor:
    """(n,): the least distance from the paths at which a result still holds."""
    scale = task.scales.state[: task.model.plant_dim]
    return (_LINEAR_MARGIN if is_linear else _MARGIN) * scale


def _is_linear_quadratic(task: Task, outcome: Outcome) -> bool:
    if not outcome.value.basis.is_quadratic:
        return False
    result = outcome.result
    is_solved = outcome.simulator is result.best.simulator and (result.predicts or result.is_exact)
    return is_solved and task.nominal.structure.is_regulator
