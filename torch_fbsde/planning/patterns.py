"""The points around a plan at which the planner evaluates a problem."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.stencil import stencil_weights

EXACT_WIDTH = 1e-4  # of differences, for functions that round as float64 does
_ONE_SIDED = 1e-6  # the width of such differences, whose error is about as large

Pattern = Tensor
"""(1, P, 2 + d): for each of P points a fraction, an inset and an offset.

The point is z + fraction δz + offset, whose controls first move by the inset within the limits.
"""


def along(fractions: Tensor, dim: int) -> Pattern:
    """At these `fractions` (P,) of δz."""
    return torch.nn.functional.pad(fractions[None, :, None], (0, 1 + dim))


def around(offsets: Tensor, width: float) -> Pattern:
    """z itself, and then `offsets` (P, d) of this `width`, which stay within the limits."""
    pattern = offsets.new_zeros(1, 1 + len(offsets), 2 + offsets.shape[1])
    pattern[0, 1:, 1], pattern[0, 1:, 2:] = width, width * offsets
    return pattern


class Stencil(NamedTuple):
    """A pattern that begins at z, and the matrices that take its values to derivatives."""

    pattern: Pattern
    first: Tensor  # (P, d)
    second: Tensor | None  # (P, d²)
    lean: float = 0.0  # Each slope is that of a point this far along its own axis.


@functools.lru_cache(maxsize=4)
def central(dim: int, width: float, second_order: bool, device: torch.device) -> Stencil:
    offsets, first, second = stencil_weights(dim, second_order, device)
    weights = torch.cat([0 * second[:1], second / width**2]) if second_order else None
    return Stencil(around(offsets, width), torch.cat([0 * first[:1], first / width]), weights)


@functools.lru_cache(maxsize=4)
def rough(dim: int, width: float, limited: bool, device: torch.device) -> Stencil:
    """For slopes alone. Where the functions are exact enough, half the points will do."""
    if width > EXACT_WIDTH:
        return central(dim, width, False, device)
    base = int(limited)  # Near a limit, the differences start from a point of their own.
    axes = torch.eye(dim, dtype=torch.float64, device=device)
    offsets = torch.cat([axes.new_zeros(base, dim), axes])
    first = torch.cat([axes.new_zeros(1, dim), offsets / _ONE_SIDED])
    first[base] = -1 / _ONE_SIDED
    return Stencil(around(offsets, _ONE_SIDED), first, None, _ONE_SIDED / 2)
