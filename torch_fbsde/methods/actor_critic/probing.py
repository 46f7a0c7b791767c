"""Manoeuvres that pay only by what a filter learns from them, which no plan of the plant shows."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torch_fbsde._algebra.linalg import rows_of
from torch_fbsde._core.random import normal, stream
from torch_fbsde.evaluation.rollout import rollout
from torch_fbsde.models.scales import cost_unit
from torch_fbsde.parts.task import Task
from torch_fbsde.sampling.simulator import Simulator, paired_starts

_TRIES, _PATHS = 300, 64
_KNOTS = 6  # between which a probing signal is linear in time
_SIZES = (0.1, 5.0)  # in control scales: of a change to the signal, uniform in their logarithm
_WORTH = 0.1  # of the cost: a smaller gain is left to learning


def probing(task: Task, plain: Simulator) -> tuple[Simulator, float] | None:
    """The rule of `plain` with the best signal added that a random search finds, and its cost.

    Gradients do not find such a signal, because readings seldom improve until the state has gone
    far. Each try runs with the filter in the loop, on the same noise.
    """
    model, scales, seed = plain.model, task.scales, task.seed
    signal, generator = model.x0.new_zeros(model.steps, model.control_dim), stream(seed, "probing")

    def rule(step: Tensor, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, None]:
        return plain.rule(step, t, x, dt)[0] + rows_of(signal, step), None

    simulator = Simulator(model, rule)

    def cost_with(added: Tensor, starts: Tensor, key: str) -> float:
        signal.copy_(added)
        costs = rollout(simulator, starts, (seed, key), scales).costs
        return model.objective.estimate(costs).mean

    starts, none = paired_starts(model, _PATHS, seed, "probing"), torch.zeros_like(signal)
    best, lowest = none, cost_with(none, starts, "probing")
    for size in torch.empty(_TRIES).uniform_(*map(math.log, _SIZES), generator=generator).exp():
        if task.clock.is_late():
            break
        knots = normal((1, model.control_dim, _KNOTS), generator).to(signal)
        change = interpolate(knots, model.steps, mode="linear", align_corners=True)[0].T
        tried = best + float(size) * scales.control * change
        if (cost := cost_with(tried, starts, "probing")) < lowest:
            best, lowest = tried, cost
    before, after = (cost_with(each, task.starts(), "score") for each in (none, best))
    return (simulator, after) if after < before - _WORTH * cost_unit(after, scales) else None
