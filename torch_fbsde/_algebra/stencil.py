"""The quadratic through a function's values on a small symmetric set of points."""

from __future__ import annotations

import functools
import itertools

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import identity


def stencil(dim: int, like: Tensor) -> Tensor:
    """(P, dim): the origin, then e_i and e_i + e_j for i < j, then their negatives."""
    supports = [(), *((k,) for k in range(dim)), *itertools.combinations(range(dim), 2)]
    rows = [[int(k in support) for k in range(dim)] for support in supports]
    half = torch.tensor(rows, dtype=torch.int32, device=like.device).to(like.dtype)
    return torch.cat([half, -half[1:]])


def stencil_derivatives(values: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """Value (...), gradient (..., dim) and Hessian (..., dim, dim) from `values` (..., P)."""
    half = values.shape[-1] // 2
    centre, plus, minus = values.split([1, half, half], -1)
    bend = plus + minus - 2 * centre
    position = {pair: k for k, pair in enumerate(itertools.combinations(range(dim), 2), dim)}
    columns = [[position.get((min(i, j), max(i, j)), i) for j in range(dim)] for i in range(dim)]
    paired = bend[..., torch.tensor(columns, dtype=torch.int32, device=values.device).long()]
    along, unit = bend[..., :dim], identity(dim, values)
    mixed = 0.5 * (paired - along.unsqueeze(-1) - along.unsqueeze(-2))
    return centre[..., 0], 0.5 * (plus - minus)[..., :dim], unit * paired + (1 - unit) * mixed


@functools.lru_cache(maxsize=16)
def stencil_weights(dim: int, mixed: bool, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Points (P, dim), and what their values weigh in the gradient (P, dim) and Hessian (P, dim²).

    Without `mixed` the points lie on the axes, and there is no Hessian.
    """
    axes = torch.eye(dim, dtype=torch.float64, device=device)
    if not mixed:
        return torch.cat([axes, -axes]), torch.cat([axes, -axes]) / 2, axes[:0]
    points = stencil(dim, axes)
    _, gradient, hessian = stencil_derivatives(identity(len(points), axes), dim)
    return points, gradient, hessian.flatten(1)
