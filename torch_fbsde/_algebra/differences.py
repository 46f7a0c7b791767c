"""Jets, and derivatives by finite differences, which need nothing of a function but its values."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import identity, outer
from torch_fbsde._core.limits import require_memory


class Jet(NamedTuple):
    """A function's value (...), gradient (..., n) and Hessian (..., n, n) or (n, n)."""

    value: Tensor
    gradient: Tensor
    hessian: Tensor


def gradient_of(value: Tensor, z: Tensor, keep_graph: bool = True) -> Tensor:
    """The gradient (..., d) of each sample's `value` (...); zero where it does not depend on z."""
    if not value.requires_grad:
        return torch.zeros_like(z)
    (gradient,) = torch.autograd.grad(
        value.sum(), z, create_graph=keep_graph, materialize_grads=True
    )
    return gradient.contiguous()  # That of a sum is an expanded view, which cannot be written to.


def stencil_size(dim: int) -> int:
    """P, the number of its points."""
    return dim * dim + dim + 1


def stencil(dim: int, like: Tensor) -> Tensor:
    """(P, dim): the origin, then e_i and e_i + e_j for i < j, then their negatives."""
    require_memory(
        4 * stencil_size(dim) * dim,
        f"Second differences in {dim:,} dimensions",
        "Use fewer states, controls or parameters.",
        like.device,
    )
    axes = np.eye(dim, dtype=np.int32)
    first, second = np.triu_indices(dim, 1)
    rows = np.concatenate([0 * axes[:1], axes, axes[first] + axes[second]])
    half = torch.tensor(rows, dtype=torch.int32, device=like.device).to(like.dtype)
    return torch.cat([half, -half[1:]])


def stencil_derivatives(values: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """Value (...), gradient (..., dim) and Hessian (..., dim, dim) from `values` (..., P)."""
    half = values.shape[-1] // 2
    centre, plus, minus = values.split([1, half, half], -1)
    bend = plus + minus - 2 * centre
    columns = np.diag(np.arange(dim))  # (dim, dim): where `bend` has e_i + e_j, or e_i if i = j
    first, second = np.triu_indices(dim, 1)
    columns[first, second] = columns[second, first] = dim + np.arange(len(first))
    paired = bend[..., torch.tensor(columns, dtype=torch.int32, device=values.device).long()]
    along = bend[..., :dim]
    unit = identity(dim, values)
    mixed = 0.5 * (paired - along.unsqueeze(-1) - along.unsqueeze(-2))
    return centre[..., 0], 0.5 * (plus - minus)[..., :dim], unit * paired + (1 - unit) * mixed


@functools.lru_cache(maxsize=16)
def stencil_weights(dim: int, mixed: bool, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Points (P, dim), and what their values weigh in the gradient (P, dim) and Hessian (P, dim²).

    With `mixed` that is about dim⁴ numbers, so it suits few dimensions. Without, the points lie on
    the axes, and there is no Hessian.
    """
    axes = torch.eye(dim, dtype=torch.float64, device=device)
    if not mixed:
        return torch.cat([axes, -axes]), torch.cat([axes, -axes]) / 2, axes[:0]
    points = stencil(dim, axes)
    _, gradient, hessian = stencil_derivatives(identity(len(points), axes), dim)
    return points, gradient, hessian.flatten(1)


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
    """The jet of the quadratic through the values on a stencil. `function` gives (..., P)."""
    dim = widths.shape[-1]
    value, first, second = stencil_derivatives(
        function(x.unsqueeze(-2) + widths * stencil(dim, x)), dim
    )
    return Jet(value, first / widths, second / outer(widths, widths))
