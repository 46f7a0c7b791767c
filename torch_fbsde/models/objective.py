"""What is minimised: the mean of a path's cost J, or its entropic risk.

    Objective   E J
    Entropic    log E exp(θ J) / θ,  for an aversion θ > 0 (Whittle, Risk-Sensitive Optimal Control)

Costs (M,) are those of paths in ± pairs, with the two of a pair adjacent.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Estimate(NamedTuple):
    """A figure from samples."""

    mean: float
    error: float  # its standard error


def mean_and_error(samples: Tensor) -> Estimate:
    """The mean of samples (M,) that come in ± pairs, and its standard error."""
    mean = float(samples.mean())
    pairs = len(samples) // 2
    if pairs < 2:
        return Estimate(mean, math.inf)
    sums = samples.unfold(0, 2, 2).sum(-1)
    return Estimate(mean, float(sums.std()) / (2 * math.sqrt(pairs)))


class Objective:
    """The mean cost."""

    aversion = 0.0  # θ
    is_mean = True

    def estimate(self, costs: Tensor) -> Estimate:
        """It is infinite if any path diverged. A single path stands for a problem without noise."""
        mean, error = mean_and_error(costs)
        if not math.isfinite(mean):
            return Estimate(math.inf, math.inf)
        mean += float((costs - mean).mean())  # A second pass removes the rounding of a long sum.
        return Estimate(mean, error if len(costs) > 1 else 0.0)

    def gain(self, new: Tensor, old: Tensor) -> Estimate:
        """How much lower it is under the `new` policy, from costs (M,) on common noise."""
        return mean_and_error(old - new)

    def over(self, values: Tensor) -> Tensor:
        """(...), of outcomes (..., M) that are equally likely."""
        return values.mean(-1)

    def weighed(self, values: Tensor, chances: Tensor) -> Tensor:
        """(...), of outcomes (..., O) that have these `chances` (..., O)."""
        return torch.where(chances > 0, chances * values, 0.0).sum(-1)

    def shares(self, values: Tensor) -> Tensor:
        """(..., M): the derivatives of `over`, which are each outcome's part in it."""
        return torch.full_like(values, 1 / values.shape[-1])

    def figures(self, costs: Tensor) -> dict[str, float]:
        """What a solve's history has beside the objective itself."""
        return {}

    # These four are for a learner, in whose backward equation a step has the `martingale` Z·ΔW.

    def premium(self, martingale: Tensor) -> Tensor | float:
        """What the step's risk adds to its cost."""
        return 0.0

    def tilts(self, martingale: Tensor) -> Tensor:
        """The weight of the step's outcome."""
        return torch.ones_like(martingale)

    def bounded(self, targets: Tensor, returns: Tensor) -> Tensor:
        """The `targets` (..., M) of the value, beside the paths' own `returns` (..., M)."""
        return targets

    def importance(self, totals: Tensor) -> Tensor:
        """The weight (..., M) of each path among those that a policy cannot tell apart."""
        return torch.ones_like(totals)


class Entropic(Objective):
    """log E exp(θ J) / θ, which is about E J + θ Var J / 2."""

    is_mean = False

    def __init__(self, aversion: float) -> None:
        self.aversion = aversion

    def estimate(self, costs: Tensor) -> Estimate:
        neutral = super().estimate(costs)
        if len(costs) == 1 or not math.isfinite(neutral.mean):
            return neutral
        return Estimate(float(self.over(costs)), _jackknife(self._without_each_pair(costs)))

    def gain(self, new: Tensor, old: Tensor) -> Estimate:
        if not (old - new).isfinite().all():
            return super().gain(new, old)
        if len(new) == 1:
            return Estimate(float(old - new), math.inf)
        error = _jackknife(self._without_each_pair(old) - self._without_each_pair(new))
        return Estimate(float(self.over(old) - self.over(new)), error)

    def over(self, values: Tensor) -> Tensor:
        highest = values.detach().amax(-1)
        powers = self.aversion * (values - highest.unsqueeze(-1))
        return highest + powers.expm1().mean(-1).log1p() / self.aversion

    def weighed(self, values: Tensor, chances: Tensor) -> Tensor:
        values = torch.where(chances > 0, values, -math.inf)
        highest = values.amax(-1, keepdim=True)
        powers = chances * (self.aversion * (values - highest)).exp()
        return highest[..., 0] + powers.sum(-1).log() / self.aversion

    def shares(self, values: Tensor) -> Tensor:
        return (self.aversion * values).softmax(-1)

    def figures(self, costs: Tensor) -> dict[str, float]:
        return {"cost_mean": super().estimate(costs).mean}

    def premium(self, martingale: Tensor) -> Tensor:
        return self.aversion / 2 * martingale.square()

    def tilts(self, martingale: Tensor) -> Tensor:
        return (1 + self.aversion * martingale).clamp(0, 2)

    def bounded(self, targets: Tensor, returns: Tensor) -> Tensor:
        """The premium feeds on itself, but no value exceeds that of the dearest path."""
        return targets.minimum(returns.amax(-1, keepdim=True))

    def importance(self, totals: Tensor) -> Tensor:
        return self.shares(totals) * totals.shape[-1]

    def _without_each_pair(self, costs: Tensor) -> Tensor:
        """(M / 2,): the objective if each pair in turn is left out, but for a constant."""
        powers = (self.aversion * costs).unfold(0, 2, 2).logsumexp(-1)
        none = powers.new_full((1,), -math.inf)
        before = torch.cat([none, powers.logcumsumexp(0)[:-1]])
        after = torch.cat([powers.flip(0).logcumsumexp(0).flip(0)[1:], none])
        return before.logaddexp(after) / self.aversion


def objective_of(aversion: float) -> Objective:
    return Entropic(aversion) if aversion else Objective()


def _jackknife(left_out: Tensor) -> float:
    """Unlike the linearised error, it grows where a few dear paths carry the objective."""
    count = len(left_out)
    return float(left_out.std()) * (count - 1) / math.sqrt(count) if count > 1 else math.inf
