"""Whether a local controller leaves enough to gain for the learned method to follow it."""

from __future__ import annotations

import math

from torch import Tensor

from torch_fbsde.evaluation.tail_events import LOUDNESS, premium, toll
from torch_fbsde.models.base import points_within
from torch_fbsde.models.scales import Scales, cost_unit
from torch_fbsde.sampling.simulator import Simulator, mean_and_error, paired_starts
from torch_fbsde.values.value import Value

_SHORTFALL = 0.1  # of the cost: by how much it may exceed the ideal
_HEAVY = 0.25  # of the cost: noise that adds more than this is tried for rare mishaps,
_RARE = 0.01  # and if louder noise suggests that they add this much,
_MANY_PATHS = 50_000  # that is measured on these.
_PATHS = 256
_HOLDS = 0.02  # A value that errs by less all over a domain shows the law to be optimal there.


def falls_short(scales: Scales, costs: Tensor, ideal: tuple[float, float]) -> bool:
    """Whether the noise costs more than it would if the problem were linear around its plan.

    Args:
        costs: (M,), of paths under the controller.
        ideal: The cost of the best plan, and what its linear feedback predicts under the noise.
    """
    (calm, linear), (cost, error) = ideal, mean_and_error(costs)
    size = max(cost_unit(cost, scales), abs(cost - calm))
    return not math.isfinite(cost) or cost - 2 * error - linear > _SHORTFALL * size


def noise_matters(
    simulator: Simulator, scales: Scales, costs: Tensor, ideal: tuple[float, float], seed: int
) -> bool:
    """Whether the controller `falls_short`, or has mishaps that are too rare for its `costs`."""
    if falls_short(scales, costs, ideal):
        return True
    calm, cost = ideal[0], float(costs.mean())
    size = max(cost_unit(cost, scales), abs(cost - calm))
    if not cost - calm > _HEAVY * size:
        return False
    starts = paired_starts(simulator.model, _PATHS, seed, "loud")
    loud = simulator.costs(starts, seed, "loud", loudness=costs.new_full((_PATHS,), LOUDNESS))
    if premium(costs, loud, size) <= _RARE * size:
        return False
    starts = paired_starts(simulator.model, _MANY_PATHS, seed, "rare")
    return toll(simulator.costs(starts, seed, "rare").nan_to_num(math.inf), size) > _RARE * size


def covers_domain(simulator: Simulator, value: Value, seed: int) -> bool:
    """Whether a local controller costs what it predicts from all over the domain."""
    model = simulator.model
    assert model.domain is not None
    if model.constraints.size:
        return False
    starts = points_within(model.domain, 2 * _PATHS, seed, "cover").repeat_interleave(2, 0)
    costs, predicted = simulator.costs(starts, seed, "cover"), value.at(0, starts)
    miss, error = mean_and_error(costs - predicted)
    allowed = _HOLDS * float(predicted.abs().mean())
    return abs(miss) <= allowed + min(3 * error, allowed)
