"""Derivatives by finite differences, which need nothing of a function but its values."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from torch_fbsde._algebra.jets import Jet
from torch_fbsde._algebra.linalg import identity, outer
from torch_fbsde._algebra.stencil import stencil, stencil_derivatives

Batched = Callable[[Tensor], Tensor]
"""A function that takes P points (..., P, d) at once."""


def gradient(function: Batched, x: Tensor, widths: Tensor) -> tuple[Tensor, Tensor]:
    """The value (...) and the gradient (..., d) at `x` (..., d), by one-sided differences.

    `function` gives (..., P). The signs of `widths` (..., d) choose the sides.
    """
    steps = identity(x.shape[-1] + 1, x)[:, 1:] * widths.unsqueeze(-2)
    values = function(x.unsqueeze(-2) + steps)
    return values[..., 0], (values[..., 1:] - values[..., :1]) / widths


def jacobian(function: Batched, x: Tensor, widths: Tensor) -> Tensor:
    """(..., k, d) at `x` (..., d), by central differences. `function` gives (..., P, k)."""
    steps = identity(x.shape[-1], x) * widths
    plus, minus = (function(x.unsqueeze(-2) + side) for side in (steps, -steps))
    return (plus - minus).mT / (2 * widths)


def jet(function: Batched, x: Tensor, widths: Tensor) -> Jet:
    """That of the quadratic through the values on a stencil. `function` gives (..., P)."""
    dim = widths.shape[-1]
    value, first, second = stencil_derivatives(
        function(x.unsqueeze(-2) + widths * stencil(dim, x)), dim
    )
    return Jet(value, first / widths, second / outer(widths, widths))
