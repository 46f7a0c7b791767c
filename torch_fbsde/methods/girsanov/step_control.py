"""From the costs before and after a step: accept it, shorten it, tighten the clouds, or stop.

These work on numbers alone. `slack` is always a change of cost that is too small to matter.
Costs are measured from the baseline of the scales.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch_fbsde.evaluation.objective import Score, is_better
from torch_fbsde.methods.stage import Progress

STEP_SIZES = (1.0, 0.5, 0.25, 0.1, 0.03)  # Below the last, a step changes less than the slack.
CLOUD_RADII = (30.0, 1.0, 0.3, 0.1, 0.03)  # in state scales: the first only reins in runaways
_LONG_STEP = 0.5  # A small change shows rest only after a step at least this long.
_NEAR_MISS = 0.05  # of the cost: a difference that still speaks of the same optimum
_ROUNDING = 1e-9  # of the slack: what counts as equal where the cost is zero


class Backing(NamedTuple):
    """What stands behind the best controller."""

    planned: bool  # The planner found a plan,
    settled: bool  # and that plan came to rest.
    fitted: bool  # A regression has given the best controller.


class Fitted(NamedTuple):
    """What a policy costs, and what its value function predicts."""

    cost: float
    predicted: float


@dataclass
class StepControl:
    """For a method that tries ever shorter steps on one set of samples."""

    first: int = 0  # the index of the step size to try first
    shrinks: int = 0  # how often no step helped

    def sizes(self) -> tuple[float, ...]:
        return STEP_SIZES[self.first :]

    @property
    def radius(self) -> float:
        """How far samples may lie from their cloud's centre, in state scales."""
        return CLOUD_RADII[min(self.shrinks, len(CLOUD_RADII) - 1)]

    @staticmethod
    def accepts(before: float, after: float, slack: float) -> bool:
        """Whether there is no need to try a shorter step."""
        return math.isfinite(after) and after <= before + slack

    def judge(
        self, before: float, after: float, size: float, slack: float, backing: Backing
    ) -> Progress:
        """Take note of the last step that was tried, which had this `size`."""
        self.first = max(0, STEP_SIZES.index(size) - 1)
        if math.isfinite(after) and abs(before - after) <= slack and size >= _LONG_STEP:
            return Progress.AT_REST
        if before - after > slack:
            return Progress.MOVING
        # No step of any length helps. Fit on tighter clouds, and stop when the tightest fail.
        self.first, self.shrinks = 0, self.shrinks + 1
        if self.shrinks < len(CLOUD_RADII):
            return Progress.MOVING
        if not math.isfinite(before) or not (math.isfinite(after) or backing.planned):
            return Progress.FAILED
        near = backing.fitted and after - before <= _NEAR_MISS * abs(before)
        return Progress.AT_REST if near or backing.settled else Progress.STALLED

    @staticmethod
    def replaces(
        old: Fitted, new: Fitted, slack: float, tolerance: float, fitted: bool, doubt: float = 0.0
    ) -> bool:
        """Whether the `new` controller takes the place of the `old`.

        The first fit need only be as good as the planner, so that the basis is the one asked for.
        `doubt` is what sampling leaves open about the difference of their costs.
        A gain within the slack is not worth a much worse prediction.
        """
        margin = 0 if fitted else min(slack, tolerance * abs(old.cost) + _ROUNDING * slack) + doubt
        if not is_better(Score(new.cost), Score(old.cost), -margin):
            return False
        error_then, error_now = (abs(score.predicted - score.cost) for score in (old, new))
        spoils = error_now > error_then + _NEAR_MISS * abs(new.cost) + _ROUNDING * slack
        return not (spoils and old.cost - new.cost <= slack)
