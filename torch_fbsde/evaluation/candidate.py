"""A policy with its value and its scoring paths, and the rule for which of two is better.

A policy that meets the constraints beats one that does not. Otherwise a change of the objective
counts if it exceeds a margin:

    margin = tolerance × (the size of the cost) + doubt,
    doubt  = two standard errors of the change on common noise, up to 2% of the cost.
"""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_fbsde._core.status import Iteration
from torch_fbsde.evaluation.rollout import stop_figures
from torch_fbsde.models.base import Model
from torch_fbsde.models.objective import Estimate
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.sampling.simulator import policy_simulator
from torch_fbsde.values.value import Value

QUANTILES = (5, 50, 95)  # in percent: those of the cost that an iteration's record has


class Scoring(NamedTuple):
    """What M paths did on the common noise."""

    starts: Tensor  # (M, n)
    costs: Tensor  # (M,): infinite where a path diverged
    states: Tensor  # (N + 1, K, n): some of the paths


class Candidate:
    """A `policy` on a `model`, and the `value` that predicts its cost.

    A method fills in the tables of a blank one, has it scored, and then leaves it as it is.

    Attributes:
        basis: The user's, if the value is on a copy of one.
        near: Its paths from the problem's start, once it has been scored.
        far: The same from all over the domain, if it has been scored from there.
    """

    def __init__(
        self, model: Model, value: Value, policy: FeedbackPolicy, basis: nn.Module | None = None
    ) -> None:
        self.model = model
        self.value = value
        self.policy = policy
        self.basis = basis
        self.simulator = policy_simulator(model, policy)
        self.near: Scoring | None = None
        self.far: Scoring | None = None

    def after(self, near: Scoring, far: Scoring | None = None) -> Candidate:
        """The same policy with these scores. It shares the compiled loop."""
        scored = copy.copy(self)
        scored.near = near
        scored.far = far
        return scored

    @property
    def starts(self) -> Tensor:
        assert self.near is not None
        return self.near.starts

    @property
    def costs(self) -> Tensor:
        assert self.near is not None
        return self.near.costs

    @property
    def states(self) -> Tensor:
        assert self.near is not None
        return self.near.states

    @property
    def visited(self) -> Tensor:
        """(N + 1, K, n): its `states`, and then any from all over the domain."""
        return self.states if self.far is None else torch.cat([self.states, self.far.states], 1)

    @property
    def estimate(self) -> Estimate:
        return self.model.objective.estimate(self.costs)

    @property
    def cost(self) -> float:
        return self.estimate.mean

    @property
    def predicted(self) -> float:
        """The objective by its value."""
        model = self.model
        is_drawn = self.near is not None and model.start.distribution is not None
        starts = self.starts if is_drawn else model.x0[None]
        return float(model.objective.over(self.value.at(0, starts)))

    @property
    def is_random(self) -> bool:
        """Whether its scoring paths differ."""
        return bool(self.costs.diff().any() or self.states[:, :2].diff(dim=1).any())

    def iteration(self) -> Iteration:
        """What a solve's history keeps of an iteration that ends with it."""
        model = self.model
        costs = self.costs
        mean, error = self.estimate
        figures = {"cost": mean, "cost_std": float(costs.std()), "cost_stderr": error}
        record = {name: x if math.isfinite(x) else math.inf for name, x in figures.items()}
        ordered = costs.nan_to_num(math.inf, math.inf, math.inf).sort().values.tolist()
        for percent in QUANTILES:
            record[f"cost_q{percent:02}"] = ordered[percent * (len(costs) - 1) // 100]
        record |= model.objective.figures(costs)
        record |= stop_figures(model, self.states)
        record["value"] = self.predicted
        return Iteration(record, _mean_path(self.states, model.periodic))


def _mean_path(states: Tensor, periodic: tuple[int, ...]) -> Tensor:
    """(N + 1, n), of those paths (N + 1, M, n) that go the usual way round in each angle."""
    if periodic:
        ends = states[-1, :, list(periodic)]
        alike = (torch.cdist(ends, ends, math.inf) < math.pi).double()
        usual = alike[alike.sum(1).argmax()].bool()
        states = states[:, usual] if usual.any() else states
    return states.mean(1)


DOMAIN_WEIGHT = 0.25  # of starts all over a domain, beside the start that the user named
# Of the cost: the tolerance, unless a method has its own. Scores are no surer than this.
TIE = 1e-3
CLEAR_LEAD = 0.02  # A rival that gains less than this part of the cost confirms the solver.
_MOST_DOUBT = 0.02  # of the cost: a larger change counts, however uncertain it is


class Score(NamedTuple):
    """How good a policy is."""

    value: float  # the objective, or a rising function of it
    is_feasible: bool = True  # whether it meets the constraints

    def beats(self, other: Score) -> bool:
        """The plain order, with no margin."""
        return Comparison(self, other).is_gain(0.0)


class Comparison(NamedTuple):
    """Of a `new` policy with an `old` one."""

    new: Score
    old: Score
    unit: float = 0.0  # the size of the cost
    error: float = 0.0  # the standard error of the gain

    @property
    def gain(self) -> float:
        """The fall of the objective. A new policy that diverges loses without bound."""
        return self.old.value - self.new.value if self.new.value < math.inf else -math.inf

    def is_gain(self, tolerance: float = TIE) -> bool:
        """Whether the new policy is better beyond doubt."""
        if self.new.is_feasible != self.old.is_feasible:
            return self.new.is_feasible
        return self.gain > self._margin(tolerance)

    def is_no_loss(self, tolerance: float = TIE) -> bool:
        """Whether it is as good, if it gets the benefit of the doubt."""
        if self.new.is_feasible != self.old.is_feasible:
            return self.new.is_feasible
        return self.gain >= -self._margin(tolerance)

    def _margin(self, tolerance: float) -> float:
        doubt = min(2 * self.error, _MOST_DOUBT * self.unit) if math.isfinite(self.error) else 0.0
        margin = tolerance * self.unit + doubt
        return margin if math.isfinite(margin) else 0.0
