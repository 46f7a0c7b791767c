"""A fit's value and gradient, without the Hessian that a jet has."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._algebra.jets import gradient_of
from torch_fbsde._core.conditions import surely
from torch_fbsde.bases.base import Basis, Row
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.bases.concat import Concat, Piecewise
from torch_fbsde.bases.terminal import OnColumns, Terminal


def value_and_gradient(basis: Basis, z: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """(...) and (..., d) at `z` (..., d), for one row of `coefficients` (size,)."""
    value, gradient = z.new_zeros(z.shape[:-1]), torch.zeros_like(z)
    _add(basis, z, coefficients, value, gradient)
    return value, gradient


def _add(basis: Basis, z: Tensor, coefficients: Tensor, value: Tensor, gradient: Tensor) -> None:
    """Exact types only, since a user's subclass may have other features."""
    if type(basis) is Concat or type(basis) is Piecewise:
        shares = coefficients.split([part.size for part in basis.members])
        for part, own in zip(basis.members, shares, strict=True):
            if not surely(~own.any()):
                _add(part, z, own, value, gradient)
    elif type(basis) is OnColumns:
        columns = (..., basis.columns)
        _add(basis.inner, z[columns], coefficients, value, gradient[columns])
    elif type(basis) is Terminal:
        curved, straight = coefficients.split([basis.polynomials.size, z.shape[-1]])
        _add(basis.polynomials, z, curved, value, gradient)
        value += z @ straight
        gradient += straight
    elif type(basis) is Chebyshev:
        own, slope = basis.value_and_gradient(z, coefficients)
        value += own
        gradient += slope
    else:
        with torch.enable_grad():
            free = z.detach().requires_grad_()
            own = basis.combine(free, Row(coefficients.unsqueeze(0), 0))
            gradient += gradient_of(own, free, keep_graph=False)
        value += own.detach()
