"""How fast to learn in each round, and when to stop. This works on numbers alone."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch_fbsde.methods.checkpoint import storable

_RAMP = 10  # Rounds of warm-up, in which the pace (the factor on the learning rates) rises to 1.
_PATIENCE = 64  # The decay begins after so many rounds without a gain.
_DECAY = (256, 576)  # It lasts for as many rounds as have gone before, within these bounds.
_SLOWEST = 0.01
_HURRY = 0.6  # The rates also decay over this last fraction of a time limit.


@storable
@dataclass
class Schedule:
    """Learning goes at full pace while it gains. Then the pace falls, which removes its jitter.

    It falls fastest at first, since rare failures are learned only at a low pace.
    """

    rounds: int = 0  # so far
    mark: float = math.inf  # the score at the last gain,
    marked: int = 0  # and its round
    decay_from: int | None = None

    def _decay_factor(self) -> float:
        if self.decay_from is None:
            return 1.0
        length = min(max(self.decay_from, _DECAY[0]), _DECAY[1])
        return 1 - math.sqrt((self.rounds - self.decay_from) / length)

    def next_rate_factor(self, time_used: float) -> float:
        """Count a round. `time_used` is the part of the budget that has gone."""
        self.rounds += 1
        return max(
            min(self.rounds / _RAMP, self._decay_factor(), (1 - time_used) / _HURRY), _SLOWEST
        )

    def note(self, score: float, tolerance: float) -> None:
        """A gain is a fall of the `score` by more than the `tolerance`."""
        if score < self.mark - tolerance:
            self.mark, self.marked = score, self.rounds
        elif self.decay_from is None and self.rounds - self.marked >= _PATIENCE:
            self.decay_from = self.rounds

    @property
    def is_over(self) -> bool:
        return self._decay_factor() <= 0
