"""The points around a plan at which the planner evaluates a problem."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fbsde._algebra.stencil import stencil_weights

EXACT_WIDTH = 1e-4  # of differences, for functions that round as float64 does
_ONE_SIDED = 1e-6  # The width of one-sided differences, whose error is about as large.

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


class Stencil:
    """A pattern that begins at z, and the way from its values to derivatives.

    Args:
        first: (P, d), what each point's value weighs in the gradient.
        second: (P, d²), the same for the Hessian.
    """

    def __init__(self, pattern: Pattern, first: Tensor, second: Tensor | None = None) -> None:
        self.pattern = pattern
        self._first = first
        self._second = second

    def derivatives(self, values: Tensor, *weights: Tensor) -> Sequence[Tensor]:
        """The slopes (S, L, C, d) of `values` (S, L, C, P).

        In second order it takes `weights` (S, L, C), and adds the Hessian (S, L, d, d) of that sum.
        """
        if self._second is None:
            return (values @ self._first,)
        sums = (weights[0].unsqueeze(-2) @ values)[..., 0, :]
        hessian = (sums @ self._second).unflatten(-1, (self._first.shape[1], -1))
        return values @ self._first, hessian


@functools.lru_cache(maxsize=8)
def central(dim: int, width: float, second_order: bool, device: torch.device) -> Stencil:
    offsets, first, second = stencil_weights(dim, second_order, device)
    weights = torch.cat([0 * second[:1], second / width**2]) if second_order else None
    return Stencil(around(offsets, width), torch.cat([0 * first[:1], first / width]), weights)


@functools.lru_cache(maxsize=8)
def rough(dim: int, width: float, limited: bool, device: torch.device) -> Stencil:
    """For slopes alone. Where the functions are exact enough, half the points will do."""
    if width > EXACT_WIDTH:
        return central(dim, width, False, device)
    base = int(limited)  # Near a limit, the differences start from a point of their own.
    axes = torch.eye(dim, dtype=torch.float64, device=device)
    offsets = torch.cat([axes.new_zeros(base, dim), axes])
    first = torch.cat([axes.new_zeros(1, dim), offsets / _ONE_SIDED])
    first[base] = -1 / _ONE_SIDED
    return Stencil(around(offsets, _ONE_SIDED), first)
