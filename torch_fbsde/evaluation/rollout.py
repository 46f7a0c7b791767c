"""The one way to run a policy over the whole horizon."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._core.group import Group
from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import Scales, has_escaped
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.sampling.simulator import Simulator

_SHARED_PATHS = 1024  # Fewer are not worth an exchange between processes.

Observer = Callable[[Cloud, Tensor], None]
"""Is shown each run of steps in turn, with its running cost (M,), for this process's paths."""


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
    kept: Tensor | slice = slice(0),
    observer: Observer | None = None,
    group: Group | None = None,
) -> Rollout:
    """Simulate paths from `starts` (M, n).

    Args:
        key: Names the noise. Policies that are run with one key have common random numbers.
        scales: If given, a path that diverges by these scales costs infinity.
        noise_scale: Multiplies the noise.
        kept: The rising indices of the paths whose states and controls are kept.
        group: Its processes share the paths, and each gets all the results.
    """
    count, group = len(starts), sharing(group, len(starts))
    own = group.share(count)
    kept = mine = torch.arange(count, device=starts.device)[kept]
    if group.size > 1:
        mine = kept[(kept >= own.start) & (kept < own.stop)] - own.start
    x = starts[own]
    costs, states, controls = x.new_zeros(len(x)), [x[None, mine]], []
    steps = torch.zeros_like(costs)
    for cloud, cost, _ in simulator.runs(starts, *key, noise_scale=noise_scale, own=own):
        assert cloud.following is not None and cloud.drive is not None
        if observer:
            observer(cloud, cost)
        x, costs = cloud.following[-1], costs + cost
        steps += len(cloud.states) if cloud.live is None else cloud.live.sum(0)
        states.append(cloud.following.index_select(1, mine))
        controls.append(cloud.drive.index_select(1, mine))
    terminal = simulator.terminal(cloud)
    costs = costs + terminal
    if scales is not None:
        costs = costs.where(costs.isfinite() & ~has_escaped(simulator.model, scales, x), math.inf)
    costs, terminal, x, steps = (group.join(part, 0, count) for part in (costs, terminal, x, steps))
    path, drive = (group.join(torch.cat(part), 1, count, kept) for part in (states, controls))
    return Rollout(costs, terminal, x, path, drive, steps.long())


def stop_times(model: Model, paths: Rollout) -> Tensor:
    """(M,), which are infinite for the paths that did not stop."""
    has_stopped = (paths.steps < model.steps) | model.has_stopped(model.times[-1], paths.ends)
    return model.times[paths.steps].where(has_stopped, math.inf)


def live_along(model: Model, states: Tensor) -> Tensor:
    """(N + 1, M): whether paths with these `states` (N + 1, M, n) are yet to stop."""
    return model.has_stopped(model.times.unsqueeze(-1), states).cumsum(0) == 0


def sharing(group: Group | None, paths: int) -> Group:
    """The processes among which `rollout` shares so many paths."""
    return group if group and paths >= _SHARED_PATHS else Group()


def whole_paths(
    simulator: Simulator, starts: Tensor, key: tuple[object, ...], noise_scale: float | None = None
) -> Rollout:
    """A `rollout` that keeps every path."""
    return rollout(simulator, starts, key, noise_scale=noise_scale, kept=slice(None))
