"""The axis over problems: several of one structure, whose plans are lanes side by side."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.stencil import stencil as stencil_points
from torch_fbsde._algebra.stencil import stencil_derivatives
from torch_fbsde.models.base import Model
from torch_fbsde.planning.linearisation import linearise
from torch_fbsde.planning.patterns import Pattern, Stencil, around, central, rough
from torch_fbsde.planning.program import Program, suits_gauss_newton

_MOST_NUMBERS = 4_000_000  # of one evaluation. Larger ones are split by lane.
# With more states and controls, a Hessian is not worth a matrix of weights, which has d⁴ numbers.
_MOST_WEIGHTED = 24


class Expansion(NamedTuple):
    """The cost, the next state and the rows along plans, as 1 + n + K columns."""

    values: Tensor  # (N + 1, L, 1 + n + K)
    slopes: Tensor  # (N + 1, L, 1 + n + K, d)
    curvatures: Tensor | None = None  # (N + 1, L, d, d): of a weighted sum of the columns


def structure(model: Model) -> tuple[object, ...]:
    """Problems for which this is equal can share a stack."""
    sizes = (model.steps, model.state_dim, model.control_dim, model.constraints.size)
    limits = None if model.limits is None else model.limits.isfinite().tolist()
    fuel = None if model.fuel is None else (model.fuel > 0).tolist()
    return (
        *sizes,
        repr((limits, fuel)),
        suits_gauss_newton(model),
        model.budget,
        model.device,
        model.is_one_path,
    )


class Stack:
    """Each lane has an owner, the index of its problem. One owner's lanes are adjacent."""

    def __init__(self, programs: Sequence[Program]) -> None:
        self.programs, self.first = programs, programs[0]
        self.native = self.first.model.suits_loops()
        self._tables: dict[str, tuple[object, Tensor]] = {}  # for the latest owners and units

    def stencil(self, second_order: bool, is_rough: bool) -> Stencil:
        """In many dimensions it gives slopes alone, and `_curvatures` does the rest."""
        dim, model, width = self.first.dim, self.first.model, self._width
        if is_rough and not second_order:
            return rough(dim, width, model.limits is not None, model.device)
        return central(dim, width, second_order and dim <= _MOST_WEIGHTED, model.device)

    @property
    def _width(self) -> float:
        return max(program.width for program in self.programs)

    def per_lane(self, name: str, owners: Sequence[int]) -> Tensor:
        """(N + 1, L, ...): each lane's own table of that name, which must not be changed."""
        known, table = self._tables.get(name, (None, None))
        key = [(owner, self.programs[owner].edition) for owner in owners]
        if table is None or known != key:
            if len(self.programs) == 1:
                table = getattr(self.first, name).unsqueeze(1)
                table = table.expand(-1, len(owners), *table.shape[2:])
            else:
                table = torch.stack([getattr(self.programs[owner], name) for owner in owners], 1)
            self._tables[name] = key, table
        return table

    def _runs(self, owners: Sequence[int], points: int) -> list[tuple[Program, slice]]:
        model, runs, start = self.first.model, [], 0
        most = max(1, _MOST_NUMBERS // (model.steps * points * (self.first.dim + self.first.size)))
        for owner, group in itertools.groupby(owners):
            stop = start + len(list(group))
            spans = (slice(k, min(k + most, stop)) for k in range(start, stop, most))
            runs += [(self.programs[owner], span) for span in spans]
            start = stop
        return runs

    def along(self, owners: Sequence[int], z: Tensor, dz: Tensor, pattern: Pattern) -> Tensor:
        """The values (N + 1, L, 1 + n + K, A) at the A points of a `pattern` along `dz`."""
        runs = self._runs(owners, pattern.shape[1])
        parts = zip(runs, _split(z, runs), _split(dz, runs), strict=True)
        return _side_by_side([run[0].evaluate(own, step, pattern) for run, own, step in parts])

    def expand(
        self,
        owners: Sequence[int],
        z: Tensor,
        weights: Tensor | None,
        is_rough: bool = False,
        flat: bool = False,
    ) -> Expansion:
        """Curvatures are taken if there are `weights` (N + 1, L, 1 + n + K).

        Without them, `is_rough` allows slopes with six digits, and with them a simulator's
        own. With `flat`, the dynamics add no curvature, and are called only for their slopes.
        """
        stencil, programs = self.stencil(weights is not None, is_rough), self.programs
        is_exact = {
            k: programs[k].derivatives.is_exact
            or (
                is_rough
                and flat
                and weights is not None
                and programs[k].derivatives.has_exact_costs
            )
            for k in owners
        }
        points = self.first.dim if all(is_exact.values()) else stencil.pattern.shape[1]
        runs, parts = self._runs(owners, points), []
        for (program, lanes), own in zip(runs, _split(z, runs), strict=True):
            given = [] if weights is None else [weights[:, lanes]]
            if not is_exact[owners[lanes.start]]:
                found = self._differenced(program, own, given, stencil, flat)
            else:
                found = program.differentiate(own, *given, stepping=not flat)
                if not math.isfinite(sum(float(part.sum()) for part in found[1:])):
                    # A root has no slope at zero, though a formula that contains it may have one.
                    measured = self._differenced(program, own, given, stencil, flat)
                    found = [a.where(a.isfinite(), b) for a, b in zip(found, measured, strict=True)]
            if flat:
                known, steps = linearise(program, own), slice(1, 1 + program.model.state_dim)
                found[0][:-1, :, steps], found[1][:-1, :, steps] = known[..., 0], known[..., 1:]
            parts.append(found)
        return Expansion(*map(_side_by_side, zip(*parts, strict=True)))

    def _differenced(
        self, program: Program, z: Tensor, weights: list[Tensor], stencil: Stencil, flat: bool
    ) -> list[Tensor]:
        values = program.evaluate(z, z, stencil.pattern, not flat)
        centre, steps = values[..., 0].clone(), slice(1, 1 + program.model.state_dim)
        if flat:
            values[:-1, :, steps] = 0
        slopes, *curvatures = stencil.derivatives(values, *weights, native=self.native)
        if stencil.lean:
            bends = program.cost_hessian.diagonal(dim1=-2, dim2=-1).unsqueeze(1)
            slopes[:, :, 0].sub_(bends, alpha=stencil.lean)
        if weights and not curvatures:
            curvatures = [self._curvatures(program, z, weights[0], flat)]
        return [centre, slopes, *curvatures]

    def _curvatures(self, program: Program, z: Tensor, weights: Tensor, flat: bool) -> Tensor:
        """(N + 1, L, d, d), of the weighted sum, from a piece of the stencil at a time."""
        pattern = around(stencil_points(program.dim, z), self._width)[:, 1:]
        points = max(1, _MOST_NUMBERS // (z.numel() + weights.numel()))
        sums = []
        for piece in pattern.split(points, 1):
            values = program.evaluate(z, z, piece.contiguous(), not flat)
            if flat:
                values[:-1, :, 1 : 1 + program.model.state_dim] = 0
            sums.append((weights.unsqueeze(-2) @ values).squeeze(-2))
        _, _, hessian = stencil_derivatives(torch.cat(sums, -1), program.dim)
        return hessian / self._width**2


def _split(z: Tensor, runs: list[tuple[Program, slice]]) -> Sequence[Tensor]:
    if len(runs) == 1:
        return [z]
    return z.split_with_sizes([lanes.stop - lanes.start for _, lanes in runs], 1)


def _side_by_side(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(tuple(parts), 1)
