"""The one rule for which of two policies is better.

One that meets the constraints beats one that does not. Otherwise a change of the objective counts
if it exceeds a margin:

    margin = tolerance × (the size of the cost) + doubt,
    doubt  = two standard errors of the change on common noise, up to 2% of the cost.
"""

from __future__ import annotations

import math
from typing import NamedTuple

DOMAIN_WEIGHT = 0.25  # of starts all over a domain, beside the start that the user named
TIE = (
    1e-3  # of the cost: the tolerance, unless a method has its own. Scores are no surer than this.
)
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
