"""What a policy costs on common noise, and what a change of that cost is worth."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from torch import Tensor

from torch_fbsde._core.random import derive_seed
from torch_fbsde.evaluation.objective import gain, objective
from torch_fbsde.models.scales import cost_unit, has_escaped
from torch_fbsde.parts.simulate import simulate
from torch_fbsde.parts.task import task_of
from torch_fbsde.problems.control import ControlProblem

SEED = derive_seed("scoring")  # of the common noise
_MOST_DOUBT = 0.02  # of the cost: a larger change counts, however uncertain it is


class Change(NamedTuple):
    """From one policy to another."""

    gain: float  # the fall of the objective
    slack: float  # a change that is too small to matter
    doubt: float  # two standard errors of the gain, at most
    unit: float  # the size of the cost

    @property
    def is_no_loss(self) -> bool:
        """The new policy gets the benefit of the doubt."""
        return self.gain >= -(self.slack + self.doubt)

    @property
    def is_gain(self) -> bool:
        return self.gain > self.slack + self.doubt


def costs_of(
    problem: ControlProblem, policy: Any, is_noisy: bool = True, factor: int = 1
) -> Tensor:
    """(M,), on `factor` times the usual paths. They are infinite on those that diverge."""
    task = task_of(problem)
    model = task.model
    is_noisy = is_noisy and model.is_random
    count = factor * model.budget.scoring_paths if is_noisy else 1
    paths = simulate(problem, policy, count, SEED, noise_scale=float(is_noisy))
    is_sound = paths.costs.isfinite() & ~has_escaped(model, task.scales, paths.states[-1])
    return paths.costs.where(is_sound, math.inf)


def mean_of(problem: ControlProblem, costs: Tensor) -> float:
    return objective(costs, problem.risk_aversion).mean


def change_of(problem: ControlProblem, old: Tensor, new: Tensor, tolerance: float) -> Change:
    """Between the costs (M,) of two policies. All processes take the first one's figures."""
    task = task_of(problem)
    before = mean_of(problem, old)
    after = mean_of(problem, new)
    unit = cost_unit(min(before, after), task.scales)
    error = gain(new, old, problem.risk_aversion).error
    gained = before - after if math.isfinite(after) else -math.inf
    doubt = min(2 * error, _MOST_DOUBT * unit) if math.isfinite(error) else 0.0
    return Change(task.group.agree(gained), tolerance * unit, task.group.agree(doubt), unit)
