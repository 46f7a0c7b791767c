"""Batched algebra on small matrices, in operations that native loops and ONNX both have."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from torch_fbsde._native import is_tracing, routine

_FEW = 4  # unknowns, up to which elimination by rows is faster than LAPACK
_SWEEPS = 6


def unexpanded(matrix: Tensor) -> Tensor:
    """(..., r, c) without the leading dimensions along which it only repeats."""
    while not is_tracing() and matrix.dim() > 2 and len(matrix) and matrix.stride(0) == 0:
        matrix = matrix[0]
    return matrix


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """(..., r, c) times (..., c) gives (..., r)."""
    if matrix.dim() > 2 and matrix.shape[:-2] == vector.shape[:-1]:
        matrix = unexpanded(matrix)
    if matrix.dim() == 2:
        return vector @ matrix.mT
    if matrix.dim() == 4 and vector.dim() == 3 and matrix.shape[1] == 1 and not is_tracing():
        return vector @ matrix[:, 0].mT  # one matrix per time step
    if matrix.shape[-1] > 2 * _FEW:
        return torch.einsum("...ij,...j->...i", matrix, vector)
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def quadratic_form(matrix: Tensor, vector: Tensor) -> Tensor:
    """½ vᵀMv: (..., n, n) and (..., n) give (...)."""
    return 0.5 * (matvec(matrix, vector) * vector).sum(-1)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def wrap_angles(offset: Tensor, periodic: tuple[int, ...]) -> Tensor:
    """Bring the `periodic` coordinates of `offset` (..., n) into [-π, π).

    Args:
        offset: Differences of states (..., n).
        periodic: The indices of the angles.

    Returns:
        The differences (..., n), the short way round.

    Examples:
        >>> fb.tools.wrap_angles(torch.tensor([7.0, 7.0]), (0,)).round().tolist()
        [1.0, 7.0]
    """
    if not periodic:
        return offset
    columns = list(offset.unbind(-1))
    for index in periodic:
        turns = torch.floor(columns[index] / (2 * math.pi) + 0.5)
        columns[index] = columns[index] - 2 * math.pi * turns
    return torch.stack(columns, -1)


def eliminate(matrix: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Solve (..., m, m) X = (..., m, k) by elimination. Also returns the least pivot (...).

    That is above zero if the matrix is positive definite.
    """
    size = matrix.shape[-1]
    if size > _FEW and not is_tracing():
        factor, fault = torch.linalg.cholesky_ex(matrix)
        pivot = factor.diagonal(dim1=-2, dim2=-1).square().amin(-1)
        return solve_definite(matrix, right), pivot.where(fault == 0, -1.0)
    solution, pivots = _by_rows(matrix, right)
    return solution, functools.reduce(torch.minimum, pivots)[..., 0, 0]


def inverse_of(matrix: Tensor) -> Tensor:
    """Of (..., m, m) that is near the identity, or has a dominant diagonal in some units."""
    size = matrix.shape[-1]
    if size > _FEW and not is_tracing():
        return torch.linalg.inv_ex(matrix).inverse
    return _by_rows(matrix, identity(size, matrix))[0]


def _by_rows(matrix: Tensor, right: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Gauss–Jordan elimination, without pivoting. Also gives the pivots (..., 1, 1)."""
    size = matrix.shape[-1]
    rows = torch.cat(_broadcast(matrix, right), -1)
    pivots = []
    for k in range(size):  # Each round drops the column that it clears.
        pivots.append(pivot := rows[..., k : k + 1, :1])
        own = rows[..., k : k + 1, 1:] / pivot
        others = rows[..., 1:] - rows[..., :1] * own if size > 1 else own
        rows = torch.cat([others[..., :k, :], own, others[..., k + 1 :, :]], -2)
    return rows, pivots


def _broadcast(*matrices: Tensor) -> list[Tensor]:
    """With the same leading dimensions."""
    leading = torch.broadcast_tensors(*(matrix[..., :1, :1] for matrix in matrices))[0].shape[:-2]
    return [matrix.expand(*leading, -1, -1) for matrix in matrices]


def solve_definite(matrix: Tensor, right: Tensor) -> Tensor:
    """Solve (..., m, m) X = (..., m, k) for a positive definite matrix."""
    if matrix.shape[-1] <= _FEW or is_tracing():
        return eliminate(matrix, right)[0]
    if matrix.shape[:-2].numel() < right.shape[:-2].numel():  # One factorisation serves many.
        return torch.einsum("...ij,...jk->...ik", torch.linalg.inv_ex(matrix).inverse, right)
    return torch.linalg.solve_ex(matrix, right).result


def positive_part(matrix: Tensor) -> Tensor:
    """The symmetric (..., n, n) matrix with its negative eigenvalues set to zero."""
    if matrix.shape[-1] == 1:
        return matrix.clamp(min=0)
    finite = torch.where(matrix.abs() < 1e150, matrix, 0.0)  # eigh raises on NaN
    return matrix - routine("negative_part", _negative_part, finite)


def _negative_part(matrix: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp(max=0).unsqueeze(-2)) @ vectors.mT


def minimise_quadratic(matrix: Tensor, slope: Tensor, limits: Tensor | None) -> Tensor:
    """argmin ½ uᵀMu + sᵀu, for definite M (..., m, m) and s (..., m), within limits (2, m)."""
    if limits is not None and slope.shape[-1] > 1:
        return routine("box_minimum", _box_minimum, matrix, slope, limits[0], limits[1])
    best = -solve_definite(matrix, slope.unsqueeze(-1)).squeeze(-1)
    return best if limits is None else best.clamp(limits[0], limits[1])


def minimise_with_fuel(
    matrix: Tensor, slope: Tensor, limits: Tensor | None, fuel: Tensor | None
) -> Tensor:
    """The same with Σ fuel |u| added, for weights (..., m).

    Sweeps of coordinate descent find the signs, and for given signs the cost is a quadratic.
    """
    if fuel is None:
        return minimise_quadratic(matrix, slope, limits)
    size = slope.shape[-1]
    u = torch.zeros_like(slope)
    diagonal = (matrix * identity(size, matrix)).sum(-1)
    lower, upper = (u - 1e30, u + 1e30) if limits is None else limits.unbind()
    for unit in identity(size, slope).unbind() * (1 if size == 1 else _SWEEPS):
        pull = diagonal * u - slope - matvec(matrix, u)
        alone = ((pull - pull.clamp(-fuel, fuel)) / diagonal).clamp(lower, upper)
        u = torch.where(unit > 0, alone, u)
    if size == 1:
        return u
    up = torch.where(u == 0, (slope + matvec(matrix, u) < 0) & (upper > 0) | (lower >= 0), u > 0)
    zero = torch.zeros_like(u).clamp(lower, upper)
    box = [torch.where(up & (fuel > 0), zero, lower), torch.where(up | (fuel == 0), upper, zero)]
    return minimise_quadratic(matrix, slope + torch.where(up, fuel, -fuel), torch.stack(box))


def _box_minimum(matrix: Tensor, slope: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Principal pivoting: guess which bounds hold, solve for the rest, and correct the guess.

    The first rounds correct every wrong entry. That can cycle, so later rounds correct only the
    first, which cannot. An exported graph runs a fixed number of rounds.
    """
    size = slope.shape[-1]
    best = minimise_quadratic(matrix, slope, None)
    low = best < lower
    high = best > upper
    for attempt in range(2 * size if is_tracing() else 3**size):
        held = low | high
        if not is_tracing() and attempt == 0 and not held.any():
            break
        bounds = torch.where(low, lower, torch.where(high, upper, 0.0))
        reduced = torch.where(
            held.unsqueeze(-1) | held.unsqueeze(-2), identity(size, slope), matrix
        )
        right = torch.where(held, bounds, -slope - matvec(matrix, bounds))
        best = solve_definite(reduced, right.unsqueeze(-1)).squeeze(-1)
        push = slope + matvec(matrix, best)
        wrong_low = (low & (push < 0)) | (~held & (best < lower))
        wrong_high = (high & (push > 0)) | (~held & (best > upper))
        wrong = wrong_low | wrong_high
        if not is_tracing() and not wrong.any():
            break
        if attempt >= size:
            earlier = torch.ones(size, size, dtype=slope.dtype, device=slope.device).tril(-1)
            first = matvec(earlier, wrong.to(slope.dtype)) == 0
            wrong_low = wrong_low & first
            wrong_high = wrong_high & first
        low = low != wrong_low
        high = high != wrong_high
    return best.clamp(lower, upper)


def to_go(costs: Tensor) -> Tensor:
    """(N, ...): the sum of each row and all later ones."""
    return costs.flip(0).cumsum(0).flip(0)


def rows_of(table: Tensor, step: Tensor | int) -> Tensor:
    """`table[step]`, in a form that does not read a tensor `step` in Python."""
    if isinstance(step, int):
        return table[step]
    return table.index_select(0, step.reshape(-1)).reshape(step.shape + table.shape[1:])


def nearest(x: Tensor, points: Tensor, weights: Tensor) -> Tensor:
    """(...): the index of the one of the `points` (P, d) that is nearest to `x` (..., d)."""
    if len(points) == 1:
        return torch.zeros_like(x[..., 0], dtype=torch.long)
    x = torch.where(weights > 0, x * weights, 0.0)
    points = points * weights
    distances = points.square().sum(-1) - 2 * matvec(points, x)
    indices = torch.arange(len(points), dtype=x.dtype, device=x.device)
    is_further = distances > distances.amin(-1, True)
    return torch.where(is_further, len(points), indices).amin(-1).long()


def outer(left: Tensor, right: Tensor) -> Tensor:
    """(..., a) and (..., b) give (..., a, b)."""
    return left.unsqueeze(-1) * right.unsqueeze(-2)


def diagonal_matrix(entries: Tensor) -> Tensor:
    """(..., d) gives (..., d, d)."""
    size = entries.shape[-1]
    return entries.unsqueeze(-1) * torch.eye(size, dtype=entries.dtype, device=entries.device)


def floor_curvature(matrix: Tensor) -> Tensor:
    """(..., m, m) made positive semi-definite by elimination that skips negative pivots.

    A definite matrix is unchanged. Unlike an eigendecomposition, this exports and vectorises.
    """
    if matrix.shape[-1] == 1:
        return matrix.clamp(min=0)
    total = torch.zeros_like(matrix)
    for k in range(matrix.shape[-1]):
        diagonal = (matrix * identity(matrix.shape[-1], matrix)).sum(-1).clamp(min=0)
        pivot = diagonal[..., k : k + 1]
        # In a semi-definite matrix no entry exceeds the geometric mean of its two diagonals.
        bound = (pivot * diagonal + 1e-300).sqrt()
        column = matrix[..., k].clamp(-bound, bound) / torch.where(pivot > 0, pivot, 1.0).sqrt()
        part = column.unsqueeze(-1) * column.unsqueeze(-2)
        total = total + part
        matrix = matrix - part
    return total
