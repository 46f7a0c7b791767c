"""What tail events add to a cost, judged from paths under amplified noise."""

from __future__ import annotations

from statistics import NormalDist

from torch import Tensor

from torch_fbsde.evaluation.rollout import rollout
from torch_fbsde.sampling.simulator import Simulator

STRESS_SCALE = 2.0  # The factor on the noise. It turns one failure in 2,000 into about one in 20.
_TAIL_EVENT = 3.0  # A path has failed if it exceeds the median by this many times the cost.
_TAIL = 4.0  # A quadratic cost's tail may add so many times the rise from median to ninth decile.
_DIVERGED = 300.0  # times that: what a path that diverges counts at


def _usual(costs: Tensor, size: float, noise_scale: float) -> tuple[float, float]:
    """The median of `costs` (M,), and how far above it a path may be under that much noise."""
    middle, high = costs.quantile(costs.new_tensor([0.5, 0.9]), interpolation="lower").tolist()
    return middle, _TAIL_EVENT * size + noise_scale**2 * _TAIL * (high - middle)


def has_tail_events(costs: Tensor, size: float) -> bool:
    middle, least = _usual(costs, size, 1.0)
    return not float(costs.max()) - middle <= least


def tail_mean(costs: Tensor, size: float) -> float:
    """What the tail events among the `costs` (M,) add to their mean."""
    middle, least = _usual(costs, size, 1.0)
    return float((costs - middle).where(costs - middle > least, 0).mean())


def stressed_costs(simulator: Simulator, starts: Tensor, seed: int) -> Tensor:
    """The costs (M,) from `starts` (M, n) under amplified noise."""
    return rollout(simulator, starts, (seed, "loud"), noise_scale=STRESS_SCALE).costs


def tail_cost(costs: Tensor, stressed: Tensor, size: float) -> float:
    """The mean cost of the tail events that the `costs` (M,) are too few to show.

    A tail event is taken to need a Gaussian push of some size, so its chance under the `stressed`
    noise tells its chance under the true noise. At most one more is assumed than the `costs` show.
    """
    middle, least = _usual(costs, size, STRESS_SCALE)
    seen, heard = (
        (each - middle).nan_to_num(1e300, 1e300).clamp(max=_DIVERGED * least)
        for each in (costs, stressed)
    )
    heard = heard[heard > least]
    if not len(heard):
        return 0.0
    chance = NormalDist().cdf(
        STRESS_SCALE * NormalDist().inv_cdf(min(0.5, len(heard) / len(stressed)))
    )
    chance = min(chance, (int((seen > least).sum()) + 1) / len(seen))
    return max(0.0, chance * float(heard.mean()) - float(seen.where(seen > least, 0).mean()))
