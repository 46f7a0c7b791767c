"""The one way to run a policy over the whole horizon, and beyond the grid of an infinite one.

With no horizon, let J₀ be a path's cost on the grid, with the rate of its last step going on for
ever. If that rate is still changing, the path goes on over two more grids, which give J₁ and J₂.
The changes δ₁ = J₁ − J₀ and δ₂ = J₂ − J₁ do not depend on a constant in the rate. They are taken
to go on as a geometric series, as they do if the rate grows exponentially, or the share of live
paths falls so:

    J = J₂ + δ₂ r / (1 − r),    r = mean δ₂ / mean δ₁.

This is Aitken's extrapolation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde.models.base import Model
from torch_fbsde.models.objective import Objective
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
        x = cloud.following[-1]
        costs = costs + cost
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
    """If the paths (N + 1, M, n) may stop: the share that do, and their mean end time."""
    if model.ending.stopping is None:
        return {}
    live = live_along(model, states)
    ends = model.times[live.sum(0).clamp(max=model.steps)]
    return {"stopped": 1 - float(live[-1].double().mean()), "end_time": float(ends.mean())}


_SURE = 4.0  # standard errors, by which the rate must change for the paths to go on
_ROUNDING = 1e-12  # of the cost: a smaller change is none
_SLOWEST = 0.9  # The largest r that counts as a finite sum. Sampling blurs one that is nearer to 1.


def rollout_with_tail(
    simulator: Simulator,
    starts: Tensor,
    key: tuple[object, ...],
    scales: Scales | None = None,
    *,
    kept: slice = slice(0),
    observer: Observer | None = None,
) -> Rollout:
    """A `rollout` whose costs include any tail. They are ±∞ on paths whose tail has no sum."""
    model = simulator.model
    if not model.ending.is_endless:
        return rollout(simulator, starts, key, scales, kept=kept, observer=observer)

    middle = model.steps // 2
    halfway = []  # the states and the controls at that step

    def observe(cloud: Cloud, cost: Tensor) -> None:
        if observer:
            observer(cloud, cost)
        if cloud.first <= middle < cloud.span.stop:
            assert cloud.drive is not None
            halfway.append(cloud.states[middle - cloud.first].clone())
            halfway.append(cloud.drive[middle - cloud.first].clone())

    paths = rollout(simulator, starts, key, scales, kept=kept, observer=observe)
    is_live = _goes_on(simulator, paths)
    if not (is_live.any() and paths.costs.isfinite().all()):
        return paths
    negligible = _ROUNDING * float(paths.costs.abs().mean())
    if model.discount:
        change = Objective().estimate(
            (paths.terminal_costs - model.final_cost(*halfway)).where(is_live, 0.0)
        )
        if abs(change.mean) <= _SURE * change.error + negligible:
            return paths
    return paths._replace(costs=paths.costs + _tail(simulator, paths, key, negligible))


def _goes_on(simulator: Simulator, paths: Rollout) -> Tensor:
    """(M,): whether each path is yet to stop at the end of the grid."""
    model = simulator.model
    return (paths.steps == model.steps) & ~model.has_stopped(model.times[-1], paths.ends)


def _tail(
    simulator: Simulator, paths: Rollout, key: tuple[object, ...], negligible: float
) -> Tensor:
    """J − J₀ (M,)."""
    model = simulator.model
    length = float(model.times[-1] - model.times[0])
    is_live = _goes_on(simulator, paths)
    assumed = paths.terminal_costs  # for all that follows the grids so far
    changes = []
    for grid in (1, 2):
        simulator = simulator.on(simulator.model.later(model.steps))
        paths = rollout(simulator, paths.ends, (*key, "tail", grid))
        worth = math.exp(-model.discount * grid * length)
        changes.append((worth * paths.costs - assumed).where(is_live, 0.0))
        assumed = worth * paths.terminal_costs
        is_live = is_live & _goes_on(simulator, paths)

    first, second = changes
    pending = second.where(is_live, 0.0)
    if not abs(float(pending.mean())) > negligible:
        return first + second
    ratio = float(second.mean() / first.mean())
    if ratio >= _SLOWEST:
        return torch.where(is_live, math.copysign(math.inf, float(second.mean())), first + second)
    remainder = second.mean() * max(ratio, 0.0) / (1 - ratio)
    return first + second + remainder * pending / pending.mean()
