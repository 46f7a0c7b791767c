"""Failures that are rare and dear, among the costs of paths."""

from __future__ import annotations

from torch import Tensor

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
