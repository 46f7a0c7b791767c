"""The units in which a policy and its value are learned, from the paths of a first controller."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import to_go
from torch_fbsde.evaluation.rollout import whole_paths
from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import LEAST_COST, Scales, cost_unit, has_escaped
from torch_fbsde.models.structure import probes
from torch_fbsde.sampling.simulator import Rollouts, Simulator, paired_starts
from torch_fbsde.values.value import Value

FIRST_PATHS = 1024
_NOISE_SCALES = (1.0, 0.5, 0.25, 0.1, 0.03)
_FAILING = 1.0  # A path has failed if it exceeds the predicted cost by this fraction.
GOOD = 0.7  # The cheapest such part of the paths is taken to show where a good policy goes.
_THINNEST = 0.05  # of a problem's scale: the least spread of a state or a control
_FINEST = 0.01  # the same for the belief of a filter
_HEIGHT = 0.05  # of the cost above its floor. Smaller values are resolved only absolutely.
_WINDOW = (4, 400)  # An endless training path has a quarter of the grid, and at most so many steps.
_DECISIONS = 150  # On a finer grid, a training path may hold each control for several steps,
_HELD_CHANGE = 0.25  # as long as no state changes meanwhile by more than this part of its spread.


class Normalisation(NamedTuple):
    centre: Tensor  # (n,): of the states, over all times
    spread: Tensor  # (n,)
    scatter: Tensor  # (n,): how far paths lie apart at one time
    middle: Tensor  # (m,): of the controls
    reach: Tensor  # (m,)
    floor: Tensor  # (N + 1,): about the least that a path can cost from each time on
    size: Tensor  # (): of the cost above that
    stride: Tensor  # (): for how many steps a training path holds a control

    @property
    def height(self) -> Tensor:
        return _HEIGHT * self.size


def good_paths(
    simulator: Simulator, scales: Scales, predicted: float, seed: int, value: Value
) -> tuple[Rollouts, float]:
    """The cheaper paths of a controller, and by what the noise was scaled for them.

    The noise, and the scatter of the starts, are lessened until those paths cost about as much as
    is `predicted`. If all diverge, there is one that stays at the start. In a family, a path is
    cheap if it is so beside the `value` of its own start.
    """
    model = simulator.model
    offsets = paired_starts(model, FIRST_PATHS, seed) - model.x0
    for scale in _NOISE_SCALES:
        paths = whole_paths(simulator, model.x0 + scale * offsets, (seed, "first"), scale)
        whole = paths.costs.isfinite() & ~has_escaped(model, scales, paths.states).any(0)
        costs = paths.costs
        if model.nominal is not model:
            costs = costs - (expected := value.at(0, paths.states[0])) + expected.mean()
        costs, order = costs.where(whole, math.inf).sort(stable=True)
        count = round(GOOD * FIRST_PATHS)
        if costs[count] - predicted <= _FAILING * cost_unit(predicted, scales):
            break
    kept = order[: min(count, int(whole.sum()))]
    if not len(kept):
        states = model.x0.expand(model.steps + 1, 1, -1)
        return Rollouts(states, model.rest.expand(model.steps, 1, -1), costs[:1]), scale
    return Rollouts(paths.states[:, kept], paths.controls[:, kept], paths.costs[kept]), scale


def normalisation(
    model: Model, scales: Scales, good: Rollouts, scale: float, starts: Tensor, is_idle: bool
) -> Normalisation:
    """From the results of `good_paths`, and all the `starts` (M, n) that the policy is to serve.

    The paths of an idle policy do not show how far a good one goes, so the `scales` stand in."""
    x = good.states
    u = good.controls
    t = model.times[:-1]
    dt = model.dt
    apart = x.std(1, correction=0).mean(0) / scale
    spread = x.std((0, 1)).maximum(apart).maximum(starts.std(0)).maximum(_THINNEST * scales.state)
    # The deviations of a filter's belief may yet fall to zero.
    belief = slice(model.plant_dim + model.columns.size, None)
    spread[belief] = x.square().mean((0, 1)).sqrt().maximum(_FINEST * scales.state)[belief]
    reach = u.std((0, 1), correction=0).maximum(2 * _THINNEST * scales.control)
    if len(good.costs) == 1:
        spread = scales.state
        reach = scales.control
    elif is_idle:
        spread = spread.maximum(scales.state / 2)
        reach = scales.control
    weights = model.discounted(t, dt)
    costs = model.cost(t[:, None], x[:-1], u, dt[:, None])
    last = model.terminal(x[-1])
    rates = torch.cat(
        [(costs / weights[:, None]).flatten(), model.state_cost(t, scales.goal[: len(t)])]
    )
    ends = torch.cat([last, model.terminal(scales.goal[-1:])])
    least = [each.nan_to_num(math.inf).min().nan_to_num(0, 0, 0) for each in (rates, ends)]
    floor = to_go(torch.cat([least[0] * weights, least[1][None]]))
    size = float((costs.sum(0) + last).mean() - floor[0])
    if model.ending.is_episodic:
        floor = _episodic_floor(model, x[-1], *least)
        size = float(good.costs.mean() - floor[0])
    size = size if LEAST_COST * scales.cost < size < math.inf else scales.cost
    scatter = apart.maximum(2 * _THINNEST * spread)
    stride = max(1, model.steps // _DECISIONS)
    while stride > 1 and ((x[stride:] - x[:-stride]).std((0, 1)) > _HELD_CHANGE * spread).any():
        stride -= 1
    numbers = x.new_tensor(size), x.new_tensor(stride)
    return Normalisation(x.mean((0, 1)), spread, scatter, u.mean((0, 1)), reach, floor, *numbers)


def _episodic_floor(model: Model, ends: Tensor, rate: Tensor, last: Tensor) -> Tensor:
    """(N + 1,), from the least running and terminal costs, and some paths' `ends` (M, n)."""
    weights = model.discounted(model.times[:-1], model.dt)
    if model.ending.stopping:  # A path need not pay for long.
        stopping = model.stop_cost(model.times[0], ends).nan_to_num(math.inf).min()
        rate = rate.clamp(max=0)
        last = stopping if model.ending.is_endless else last.minimum(stopping)
    if not model.ending.is_endless:
        return to_go(torch.cat([rate * weights, last[None]]))
    lasting = rate * (1 / model.discount if model.discount else weights.sum())
    return model.discounted(
        model.times, (lasting + last * bool(model.ending.stopping)).expand_as(model.times)
    )


def training_model(model: Model) -> Model:
    """The model on which paths are sampled. With no horizon, the critic values their ends."""
    if not model.ending.is_endless:
        return model
    return model.shortened(min(max(model.steps // _WINDOW[0], 2), _WINDOW[1]))


def angles_of(model: Model, scales: Scales) -> list[int]:
    """The periodic states, and those after a whole turn of which the dynamics repeat."""
    t, x, u, dt = probes(model, scales)
    x = x[0]
    u = u[0]
    angles = []
    for k, unit in enumerate(torch.eye(model.state_dim).to(x)):
        moved = x + x.new_tensor([0, 1, 2 * math.pi])[:, None, None] * unit
        here, aside, around = (model.step(t, moved, u, dt) - moved) / scales.state
        repeats = (around - here).abs().max() < 1e-4 * (aside - here).abs().max() - 1e-12
        if repeats or k in model.periodic:
            angles.append(k)
    return angles
