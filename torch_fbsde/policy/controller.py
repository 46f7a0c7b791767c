"""The feedback controller."""

from __future__ import annotations

import os
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import identity, matvec, minimise_quadratic
from torch_fbsde._algebra.stencil import stencil, stencil_derivatives
from torch_fbsde._core.grid import step_at
from torch_fbsde._native import is_tracing
from torch_fbsde.bases.base import outer, rows_of
from torch_fbsde.models.transition import Transition
from torch_fbsde.problems.costs import ControlWeight
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.values.value import ValueFunction, query


class Controller(nn.Module):
    """`controller(t, x)` maps states (..., n) to controls (..., m), within the limits.

    The control minimises one step's cost plus the value after it. The law of each grid step
    holds until the next; before and after the grid, those of its first and last step hold.
    Controllers come from `solve` and `load`.
    """

    limits: Tensor | None
    _gains: Tensor | None
    _spacings: Tensor | None

    def __init__(
        self,
        value: ValueFunction,
        transition: Transition,
        weight: ControlWeight,
        limits: Tensor | None,
        gains: Tensor | None = None,
        spacings: Tensor | None = None,
    ) -> None:
        """`gains` (N + 1, n, m), if given, stands in for the dynamics' gain into each grid time.
        With `spacings` (stages, m), the control comes from `_search` and not from derivatives.
        """
        super().__init__()
        self._value, self._transition, self._weight = value, transition, weight
        self.register_buffer("limits", limits)
        self.register_buffer("_gains", gains)
        self.register_buffer("_spacings", spacings)

    @property
    def times(self) -> Tensor:
        """The time grid (N + 1,)."""
        return self._value.times

    @property
    def dynamics(self) -> Dynamics:
        """The controller's own copy of the dynamics."""
        return self._transition.dynamics

    @property
    def kind(self) -> str:
        """Where it works, and how.

        "local": near its own paths. "tracking": the same, by following one plan. "wide": over a
        domain. "initial_control": it is the control that the solve was given.
        """
        if self._value.frames.count == 1:
            return "wide"
        return "local" if self._gains is None else "tracking"

    def forward(self, t: Tensor | float, x: Any) -> Tensor:
        t, states, dtype = query(t, x, self.times, self.dynamics.state_dim)
        if not is_tracing() and not (states.isfinite().all() and not t.isnan().any()):
            raise ValueError("t or x contains NaN or infinity, so there is no control to give.")
        step = step_at(self.times, t).clamp(max=len(self.times) - 2)
        return self._at_step(step, states).to(dtype)

    def _tables(self) -> list[Tensor]:
        """The tensors that `_decide` reads."""
        return [*self._value.buffers(), *self.buffers(recurse=False)]

    def _structure(self) -> str:
        """Where this is equal and the basis unrolls, controllers differ only in `_tables`."""
        frames = self._value.frames
        layout = self._value.layout() | {"frames": frames.options() | {"count": frames.count == 1}}
        return repr(
            (
                layout,
                self._spacings is not None and len(self._spacings),
                self.limits is None,
                self._gains is None,
            )
        )

    def _at_step(self, step: Tensor, x: Tensor) -> Tensor:
        """The control at grid step `step` (...), from 0 to N − 1."""
        return self._decide(step + 1, *self._terms(step, x))

    def _terms(self, step: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The arguments of `_decide` that come from the user's functions."""
        t = rows_of(self.times, step)
        dt = rows_of(self.times, step + 1) - t
        return *self._transition.affine(t, x, dt), dt[..., None, None] * self._weight(t, x)

    def _decide(
        self, following: Tensor | int, coast: Tensor, gain: Tensor, weight: Tensor
    ) -> Tensor:
        """argmin ½ uᵀ weight u + v(coast + gain u), with v replaced by a convex quadratic in u."""
        gain = gain if self._gains is None else rows_of(self._gains, following)
        if self._spacings is not None:
            return self._search(following, coast, gain, weight)
        _, gradient, hessian = self._value.jet(following, coast)
        curvature = gain.mT @ hessian @ gain
        if not self._value.basis._is_quadratic:  # The solver keeps quadratics convex.
            curvature = _floor_curvature(curvature)
        return minimise_quadratic(weight + curvature, matvec(gain.mT, gradient), self.limits)

    def _search(
        self, following: Tensor | int, coast: Tensor, gain: Tensor, weight: Tensor
    ) -> Tensor:
        """Fit the quadratic to values at controls `_spacings` apart, around the best so far.

        One step of control can cross several features of a fine basis. Derivatives at a point
        would then turn the fit's ripples into chatter, and that into larger ripples.
        """
        assert self._spacings is not None
        size, frames, limits = gain.shape[-1], self._value.frames, self.limits
        inside = frames.centre[0] + frames.inset(frames(0, coast)) / frames.whitening[0]
        step = following if isinstance(following, int) else following.unsqueeze(-1)
        u = torch.zeros_like(self._spacings[0])
        for stage, half in enumerate(self._spacings.unbind()):
            if limits is not None:
                room = torch.minimum(half, (limits[1] - limits[0]) / 2)
                u = u.clamp(limits[0] + room, limits[1] - room)
            points = inside.unsqueeze(-2) + (u.unsqueeze(-2) + half * stencil(size, half)) @ gain.mT
            _, slope, curvature = stencil_derivatives(self._value.at(step, points), size)
            curvature = _floor_curvature(curvature) / outer(half, half)
            box = torch.stack([u - half, u + half]) if stage else limits
            u = minimise_quadratic(weight + curvature, slope / half - matvec(curvature, u), box)
        return u if limits is None else u.clamp(limits[0], limits[1])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, atomically. `load` reads it."""
        from torch_fbsde.policy.restore import save_controller

        save_controller(self, path)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write a `.pt2` (torch.export) or `.onnx` file that runs without this package.

        It maps `t` (batch,) and `x` (batch, n) to `u` (batch, m), all in float64.
        """
        from torch_fbsde.storage.export import export_controller

        export_controller(self, path)


def _floor_curvature(matrix: Tensor) -> Tensor:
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
        total, matrix = total + part, matrix - part
    return total
