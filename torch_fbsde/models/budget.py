"""How many steps of a problem's dynamics a solve may spend, and how many at once."""

from __future__ import annotations

from typing import NamedTuple

_BLOCK_NUMBERS = 20_000_000  # that one step of a block of paths may need
_BLACK_BOX_PATHS = 1024  # in a block. A time limit cannot cut a call of the dynamics short.


class Budget(NamedTuple):
    scoring_paths: int  # on which policies are compared. Common random numbers make few enough.
    noise_free_paths: int  # in place of those, if there seems to be no noise
    cost_paths: int  # on which the result's cost is reported
    shown_paths: int  # in a figure
    allows_stencils: bool  # second differences of the dynamics, at about (n + m)² steps each
    allows_fitting: bool  # a regression or an actor-critic that the user did not ask for


AMPLE = Budget(128, 128, 10_000, 200, True, True)
SCARCE = Budget(32, 2, 256, 16, False, False)


def block_size(numbers: int, is_black_box: bool = False) -> int:
    """How many paths make a step together, if each needs so many `numbers` for it."""
    size = max(1, _BLOCK_NUMBERS // numbers)
    return min(size, _BLACK_BOX_PATHS) if is_black_box else size
