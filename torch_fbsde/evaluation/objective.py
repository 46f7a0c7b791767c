"""The one objective, and the one rule for which of two policies is better."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from torch_fbsde.sampling.simulator import mean_and_error

DOMAIN_WEIGHT = 0.25  # of starts all over a domain, beside the start that the user named


class Estimate(NamedTuple):
    mean: float
    error: float  # its standard error


def objective(costs: Tensor) -> Estimate:
    """What is minimised, from the `costs` (M,) of paths in ± pairs.

    It is infinite if any path diverged. A single path stands for a problem without noise.
    """
    mean, error = mean_and_error(costs)
    if not math.isfinite(mean):
        return Estimate(math.inf, math.inf)
    return Estimate(mean, error if len(costs) > 1 else 0.0)


def gain(new: Tensor, old: Tensor) -> Estimate:
    """How much lower the objective is under the `new` policy, from costs (M,) on common noise."""
    return Estimate(*mean_and_error(old - new))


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
