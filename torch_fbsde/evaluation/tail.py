"""The cost of an infinite horizon beyond the end of its grid.

Let J₀ be a path's cost on the grid, with the rate of its last step going on for ever. If that rate
is still changing, the path goes on over two more grids, which give J₁ and J₂. The changes
δ₁ = J₁ − J₀ and δ₂ = J₂ − J₁ do not depend on a constant in the rate. They are taken to go on as
a geometric series, as they do if the rate grows, or the share of live paths falls, exponentially:

    J = J₂ + δ₂ r / (1 − r),    r = mean δ₂ / mean δ₁.

This is Aitken's extrapolation.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_fbsde.evaluation.rollout import Observer, Rollout, rollout
from torch_fbsde.models.objective import Objective
from torch_fbsde.models.scales import Scales
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.sampling.simulator import Simulator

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
