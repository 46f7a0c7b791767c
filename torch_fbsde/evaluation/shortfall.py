"""Whether a local controller leaves enough to gain for the actor-critic to follow it."""

from __future__ import annotations

import math

from torch import Tensor

from torch_fbsde._core.random import points_within
from torch_fbsde.evaluation.rollout import rollout
from torch_fbsde.models.objective import Estimate, mean_and_error
from torch_fbsde.models.scales import Scales, cost_unit
from torch_fbsde.sampling.simulator import Simulator
from torch_fbsde.values.value import Value

_TAIL_EVENT = 3.0  # A path has failed if it exceeds the median by this many times the cost.
_TAIL = 4.0  # A quadratic cost's tail may add so many times the rise from median to ninth decile.


def _usual(costs: Tensor, size: float) -> tuple[float, float]:
    """The median of `costs` (M,), and how far above it a path that has not failed may be."""
    middle, high = costs.quantile(costs.new_tensor([0.5, 0.9]), interpolation="lower").tolist()
    return middle, _TAIL_EVENT * size + _TAIL * (high - middle)


def has_tail_events(costs: Tensor, size: float) -> bool:
    middle, least = _usual(costs, size)
    return not float(costs.max()) - middle <= least


def tail_mean(costs: Tensor, size: float) -> float:
    """What the tail events among the `costs` (M,) add to their mean."""
    middle, least = _usual(costs, size)
    return float((costs - middle).where(costs - middle > least, 0).mean())


_HEAVY = 0.25  # Look for tail events only if the noise adds more than this fraction of the cost.
_RARE = 0.01  # They call for learning if they add more than this fraction.
_PATHS = 256
_HOLDS = 0.02  # A value that errs by less all over a domain shows the policy to be optimal there.


def exceeds_prediction(
    scales: Scales, estimate: Estimate, ideal: tuple[float, float], allowed: float
) -> bool:
    """Whether the cost is surely above a prediction by more than the `allowed` part.

    Args:
        estimate: Of the objective under the policy.
        ideal: The cost of the best plan, and what its linear feedback predicts under the noise.
    """
    nominal, linear = ideal
    cost, error = estimate
    size = max(cost_unit(cost, scales), abs(cost - nominal))
    return not math.isfinite(cost) or cost - 2 * error - linear > allowed * size


def has_costly_tail(scales: Scales, cost: float, costs: Tensor, nominal: float) -> bool:
    """Whether tail events among many `costs` (M,) add much to the objective, which is `cost`."""
    size = max(cost_unit(cost, scales), abs(cost - nominal))
    is_heavy = cost - nominal > _HEAVY * size
    return is_heavy and tail_mean(costs.nan_to_num(math.inf), size) > _RARE * size


def covers_domain(simulator: Simulator, value: Value, scales: Scales, seed: int) -> bool:
    """Whether a local controller costs what it predicts from all over the domain."""
    model = simulator.model
    assert model.domain is not None
    if model.constraints.size:
        return False
    starts = points_within(model.domain, 2 * _PATHS, seed, "cover").repeat_interleave(2, 0)
    costs = rollout(simulator, starts, (seed, "cover")).costs
    predicted = value.at(0, starts)
    miss, error = mean_and_error(costs - predicted)
    allowed = _HOLDS * float((predicted - scales.baseline.sum()).abs().mean())
    return abs(miss) <= allowed + min(3 * error, allowed)
