"""The one way to run a policy over the whole horizon."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import Scales, has_escaped
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.sampling.simulator import Simulator

Observer = Callable[[Cloud, Tensor], None]
"""Is shown each run of steps in turn, with its running cost (M,)."""


class Rollout(NamedTuple):
    """What M paths did, K of which were kept. The two paths of a ± pair are adjacent."""

    costs: Tensor  # (M,)
    terminal_costs: Tensor  # (M,)
    ends: Tensor  # (M, n)
    states: Tensor  # (N + 1, K, n)
    controls: Tensor  # (N, K, m)
    steps: Tensor  # (M,): how many each made


def rollout(
    simulator: Simulator,
    starts: Tensor,
    key: tuple[object, ...],
    scales: Scales | None = None,
    *,
    noise_scale: float | None = None,
    exploration: Tensor | None = None,
    kept: Tensor | slice = slice(0),
    observer: Observer | None = None,
) -> Rollout:
    """Simulate paths from `starts` (M, n).

    Args:
        key: Names the noise. Policies that are run with one key have common random numbers.
        scales: If given, a path that diverges by these scales costs infinity.
        noise_scale: Multiplies the noise.
        exploration: (N, 1, m): the deviations of white noise that is added to the controls.
        kept: The rising indices of the paths whose states and controls are kept.
    """
    indices = torch.arange(len(starts), device=starts.device)[kept]
    x = starts
    costs = x.new_zeros(len(x))
    states = [x[None, indices]]
    controls = []
    steps = torch.zeros_like(costs)
    for cloud, cost, _ in simulator.runs(
        starts, *key, noise_scale=noise_scale, exploration=exploration
    ):
        assert cloud.following is not None and cloud.drive is not None
        if observer:
            observer(cloud, cost)
        x, costs = cloud.following[-1], costs + cost
        steps += len(cloud.states) if cloud.live is None else cloud.live.sum(0)
        states.append(cloud.following.index_select(1, indices))
        controls.append(cloud.drive.index_select(1, indices))
    terminal = simulator.terminal(cloud)
    costs = costs + terminal
    if scales is not None:
        costs = costs.where(costs.isfinite() & ~has_escaped(simulator.model, scales, x), math.inf)
    return Rollout(costs, terminal, x, torch.cat(states), torch.cat(controls), steps.long())


def stop_times(model: Model, paths: Rollout) -> Tensor:
    """(M,), which are infinite for the paths that did not stop."""
    has_stopped = (paths.steps < model.steps) | model.has_stopped(model.times[-1], paths.ends)
    return model.times[paths.steps].where(has_stopped, math.inf)


def live_along(model: Model, states: Tensor) -> Tensor:
    """(N + 1, M): whether paths with these `states` (N + 1, M, n) are yet to stop."""
    return model.has_stopped(model.times.unsqueeze(-1), states).cumsum(0) == 0


def whole_paths(
    simulator: Simulator, starts: Tensor, key: tuple[object, ...], noise_scale: float | None = None
) -> Rollout:
    """A `rollout` that keeps every path."""
    return rollout(simulator, starts, key, noise_scale=noise_scale, kept=slice(None))


def stop_figures(model: Model, states: Tensor) -> dict[str, float]:
    """If the paths (N + 1, M, n) may stop: the share that do, and the mean time at which all end."""
    if model.ending.stopping is None:
        return {}
    live = live_along(model, states)
    ends = model.times[live.sum(0).clamp(max=model.steps)]
    return {"stopped": 1 - float(live[-1].double().mean()), "end_time": float(ends.mean())}
