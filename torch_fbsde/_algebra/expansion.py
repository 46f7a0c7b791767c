"""Convex quadratic models of a cost, from its values on a small symmetric cloud."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from torch_fbsde._algebra.jets import Jet
from torch_fbsde._algebra.linalg import outer, positive_part
from torch_fbsde._algebra.stencil import stencil, stencil_derivatives


def convex_model(function: Callable[[Tensor], Tensor], x: Tensor, radius: Tensor) -> Jet:
    """The jet at `x` (..., n) over `radius` (n,), without negative curvature.

    `function` maps (..., P, n) to (..., P).
    """
    dim = len(radius)
    value, gradient, hessian = stencil_derivatives(
        function(x.unsqueeze(-2) + radius * stencil(dim, x)), dim
    )
    return Jet(value, gradient / radius, positive_part(hessian) / outer(radius, radius))
