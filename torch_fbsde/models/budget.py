"""How many paths a problem can afford, in all and at once."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

_BLOCK_NUMBERS = 20_000_000  # that one step of a block of paths may need


class Budget(NamedTuple):
    scoring_paths: int  # on which policies are compared. Common random numbers make few enough.
    noise_free_paths: int  # in place of those, if there seems to be no noise
    cost_paths: int  # on which the result's cost is reported
    shown_paths: int  # in a figure
    allows_stencils: bool  # second differences of the dynamics, at about (n + m)² steps each
    allows_fitting: bool  # a regression or an actor-critic that the user did not ask for


AMPLE = Budget(128, 128, 10_000, 200, True, True)
SCARCE = Budget(32, 2, 256, 16, False, False)


_EVENTS = 100  # of each kind of jump, which the scoring paths should see,
_MOST_SCORING_PATHS = 4096  # if that takes no more than so many


def with_enough_events(chances: Tensor, steps: int) -> Budget:
    """For jumps with these `chances` (J,) in each of so many `steps`."""
    needed = _EVENTS / (steps * chances.min())
    pairs = int(needed.clamp(AMPLE.scoring_paths, _MOST_SCORING_PATHS)) // 2
    return AMPLE._replace(scoring_paths=2 * pairs)


def block_size(numbers: int) -> int:
    """How many paths make a step together, if each needs so many `numbers` for it."""
    return max(1, _BLOCK_NUMBERS // numbers)
