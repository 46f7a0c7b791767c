"""What rare mishaps add to a cost, judged from paths under louder noise."""

from __future__ import annotations

import math
from statistics import NormalDist

from torch import Tensor

LOUDNESS = 2.0  # It makes a mishap of one path in 2,000 one of about 20.
_MISHAP = 3.0  # times the size of the cost: a path that exceeds the median by more has had one
_TAIL = 4.0  # times the rise to the ninth decile, which a quadratic cost's tail may add to that
_DIVERGED = 300.0  # times that: what a path that diverges counts at


def upper_ranks(costs: Tensor) -> list[float]:
    """The median, the ninth decile and the largest of `costs` (M,). All are NaN if any cost is."""
    ordered, last = costs.sort().values.tolist(), len(costs) - 1
    ranks = [ordered[last // 2], ordered[int(0.9 * last)], ordered[last]]
    return [math.nan] * 3 if math.isnan(ranks[-1]) else ranks


def _usual(costs: Tensor, size: float, loudness: float) -> tuple[float, float]:
    """The median of `costs` (M,), and how far above it a path may be under that much noise."""
    middle, high, _ = upper_ranks(costs)
    return middle, _MISHAP * size + loudness**2 * _TAIL * (high - middle)


def has_mishaps(costs: Tensor, size: float) -> bool:
    middle, least = _usual(costs, size, 1.0)
    return not float(costs.max()) - middle <= least


def toll(costs: Tensor, size: float) -> float:
    """What the mishaps among the `costs` (M,) add to their mean."""
    middle, least = _usual(costs, size, 1.0)
    return float((costs - middle).where(costs - middle > least, 0).mean())


def premium(costs: Tensor, loud: Tensor, size: float) -> float:
    """The mean cost of the mishaps that the `costs` (M,) are too few to show.

    A mishap is taken to need a Gaussian push of some size, so its chance under the `loud` noise
    tells its chance under the true noise. At most one more is assumed than the `costs` show.
    """
    middle, least = _usual(costs, size, LOUDNESS)
    seen, heard = (
        (each - middle).nan_to_num(1e300, 1e300).clamp(max=_DIVERGED * least)
        for each in (costs, loud)
    )
    heard = heard[heard > least]
    if not len(heard):
        return 0.0
    chance = NormalDist().cdf(LOUDNESS * NormalDist().inv_cdf(min(0.5, len(heard) / len(loud))))
    chance = min(chance, (int((seen > least).sum()) + 1) / len(seen))
    return max(0.0, chance * float(heard.mean()) - float(seen.where(seen > least, 0).mean()))
