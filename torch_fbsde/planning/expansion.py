"""The values of a `Program` along plans, with their first and second derivatives."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.stencil import stencil as stencil_points
from torch_fbsde._algebra.stencil import stencil_derivatives
from torch_fbsde.planning.linearisation import linearise
from torch_fbsde.planning.patterns import Pattern, Stencil, around, central
from torch_fbsde.planning.program import Program

_MOST_NUMBERS = 4_000_000  # of one evaluation. Larger ones are split by lane.
# With more states and controls, a Hessian is not worth a matrix of weights, which has d⁴ numbers.
_MOST_WEIGHTED = 24


class Expansion(NamedTuple):
    """The cost, the next state and the rows along plans, as 1 + n + K columns."""

    values: Tensor  # (N + 1, L, 1 + n + K)
    slopes: Tensor  # (N + 1, L, 1 + n + K, d)
    curvatures: Tensor | None = None  # (N + 1, L, d, d): of a weighted sum of the columns


def values_along(program: Program, z: Tensor, dz: Tensor, pattern: Pattern) -> Tensor:
    """The values (N + 1, L, 1 + n + K, A) at the A points of a `pattern` along `dz`."""
    lanes = _lanes_at_once(program, pattern.shape[1])
    blocks = zip(z.split(lanes, 1), dz.split(lanes, 1), strict=True)
    return _side_by_side([program.evaluate(own, step, pattern) for own, step in blocks])


def expand(
    program: Program, z: Tensor, weights: Tensor | None, is_rough: bool = False, flat: bool = False
) -> Expansion:
    """Along plans `z` (N + 1, L, d). Curvatures need `weights` (N + 1, L, 1 + n + K).

    `is_rough` allows a simulator's own derivatives of its frames. With `flat`, the dynamics add no
    curvature, and are called only for their slopes.
    """
    model, provider = program.model, program.derivatives
    # In many dimensions the stencil gives slopes alone, and `_curvatures` does the rest.
    has_curvature = weights is not None and program.dim <= _MOST_WEIGHTED
    stencil = central(program.dim, program.width, has_curvature, model.device)
    needs_costs_alone = is_rough and flat
    is_exact = provider.is_exact or (needs_costs_alone and provider.has_exact_costs)
    lanes = _lanes_at_once(program, program.dim if is_exact else stencil.pattern.shape[1])
    parts = []
    for first in range(0, z.shape[1], lanes):
        own = z[:, first : first + lanes]
        given = [] if weights is None else [weights[:, first : first + lanes]]
        if not is_exact:
            found = _differenced(program, own, given, stencil, flat)
        else:
            found = program.differentiate(own, *given, stepping=not flat)
            if not math.isfinite(sum(float(part.sum()) for part in found[1:])):
                # A root has no slope at zero, though a formula that contains it may have one.
                measured = _differenced(program, own, given, stencil, flat)
                found = [a.where(a.isfinite(), b) for a, b in zip(found, measured, strict=True)]
        if flat:
            known, steps = linearise(program, own), slice(1, 1 + model.state_dim)
            found[0][:-1, :, steps], found[1][:-1, :, steps] = known[..., 0], known[..., 1:]
        parts.append(found)
    return Expansion(*map(_side_by_side, zip(*parts, strict=True)))


def _lanes_at_once(program: Program, points: int) -> int:
    """How many plans may be evaluated together, at so many points around each step."""
    return max(1, _MOST_NUMBERS // (program.model.steps * points * (program.dim + program.size)))


def _differenced(
    program: Program, z: Tensor, weights: list[Tensor], stencil: Stencil, flat: bool
) -> list[Tensor]:
    values = program.evaluate(z, z, stencil.pattern, not flat)
    centre, steps = values[..., 0].clone(), slice(1, 1 + program.model.state_dim)
    if flat:
        values[:-1, :, steps] = 0
    slopes, *curvatures = stencil.derivatives(values, *weights)
    if weights and not curvatures:
        curvatures = [_curvatures(program, z, weights[0], flat)]
    return [centre, slopes, *curvatures]


def _curvatures(program: Program, z: Tensor, weights: Tensor, flat: bool) -> Tensor:
    """(N + 1, L, d, d), of the weighted sum, from a piece of the stencil at a time."""
    pattern = around(stencil_points(program.dim, z), program.width)[:, 1:]
    points = max(1, _MOST_NUMBERS // (z.numel() + weights.numel()))
    sums = []
    for piece in pattern.split(points, 1):
        values = program.evaluate(z, z, piece.contiguous(), not flat)
        if flat:
            values[:-1, :, 1 : 1 + program.model.state_dim] = 0
        sums.append((weights.unsqueeze(-2) @ values).squeeze(-2))
    _, _, hessian = stencil_derivatives(torch.cat(sums, -1), program.dim)
    return hessian / program.width**2


def _side_by_side(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(tuple(parts), 1)
