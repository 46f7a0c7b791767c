"""The one objective, and the one rule for which of two policies is better."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde.sampling.simulator import mean_and_error

DOMAIN_WEIGHT = 0.25  # of starts all over a domain, beside the start that the user named


class Estimate(NamedTuple):
    mean: float
    error: float  # its standard error


def objective(costs: Tensor, aversion: float = 0.0) -> Estimate:
    """What is minimised, from the `costs` (M,) of paths in ± pairs.

    It is their mean, or log E exp(θ J) / θ under the `aversion` θ. It is infinite if any path
    diverged. A single path stands for a problem without noise.
    """
    mean, error = mean_and_error(costs)
    if not math.isfinite(mean):
        return Estimate(math.inf, math.inf)
    mean += float((costs - mean).mean())  # A second pass removes the rounding of a long sum.
    if aversion and len(costs) > 1:
        mean, error = _equivalent(costs, aversion), _jackknife(_without_each(costs, aversion))
    return Estimate(mean, error if len(costs) > 1 else 0.0)


def predicted_by(values: Tensor, aversion: float) -> float:
    """The objective, if starts have these `values` (M,)."""
    return _equivalent(values, aversion) if aversion else float(values.mean())


def gain(new: Tensor, old: Tensor, aversion: float = 0.0) -> Estimate:
    """How much lower the objective is under the `new` policy, from costs (M,) on common noise."""
    if not (aversion and (old - new).isfinite().all()):
        return Estimate(*mean_and_error(old - new))
    error = _jackknife(_without_each(old, aversion) - _without_each(new, aversion))
    return Estimate(_equivalent(old, aversion) - _equivalent(new, aversion), error)


def _equivalent(costs: Tensor, aversion: float) -> float:
    highest = costs.max()
    return float(highest + (aversion * (costs - highest)).expm1().mean().log1p() / aversion)


def _without_each(costs: Tensor, aversion: float) -> Tensor:
    """(M / 2,): the objective if each pair in turn is left out, but for a constant."""
    powers = (aversion * costs).unfold(0, 2, 2).logsumexp(-1)
    none = powers.new_full((1,), -math.inf)
    before = torch.cat([none, powers.logcumsumexp(0)[:-1]])
    after = torch.cat([powers.flip(0).logcumsumexp(0).flip(0)[1:], none])
    return before.logaddexp(after) / aversion


def _jackknife(left_out: Tensor) -> float:
    """Unlike the linearised error, it grows where a few dear paths carry the objective."""
    count = len(left_out)
    return float(left_out.std()) * (count - 1) / math.sqrt(count) if count > 1 else math.inf


class Score(NamedTuple):
    """How good a policy is."""

    value: float  # the objective, or a rising function of it
    is_feasible: bool = True  # whether it meets the constraints


def is_better(new: Score, old: Score, margin: float = 0.0) -> bool:
    """Feasibility comes first. After that, `new` has to be lower by more than the `margin`.

    A margin of some standard errors of the `gain` asks for evidence. A negative one gives the new
    policy the benefit of the doubt.
    """
    if new.is_feasible != old.is_feasible:
        return new.is_feasible
    return new.value < old.value - margin
