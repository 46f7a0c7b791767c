"""What every basis offers."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torch_fbsde._core.random import stream

Built = TypeVar("Built", bound="Basis")


class Jet(NamedTuple):
    """A function's value (...), gradient (..., n) and Hessian (..., n, n) or (n, n)."""

    value: Tensor
    gradient: Tensor
    hessian: Tensor


def rows_of(table: Tensor, step: Tensor | int) -> Tensor:
    """`table[step]`, in a form that does not read a tensor `step` in Python."""
    if isinstance(step, int):
        return table[step]
    return table.index_select(0, step.reshape(-1)).reshape(step.shape + table.shape[1:])


class Row(NamedTuple):
    """Coefficients by reference, so that a sparse basis reads only those that it needs."""

    table: Tensor  # (steps, features)
    step: Tensor | int
    start: int = 0

    def dense(self, size: int) -> Tensor:
        """(..., size)."""
        return rows_of(self.table, self.step)[..., self.start : self.start + size]

    def take(self, columns: Tensor) -> Tensor:
        """The coefficients at `columns` (..., k)."""
        step = self.step if isinstance(self.step, int) else self.step.unsqueeze(-1)
        return self.table.take(columns + (step * self.table.shape[1] + self.start))


class Basis(nn.Module):
    """Maps standardised states z (..., d), mostly within [-1, 1], to features (..., size).

    A basis is made without knowing the problem. The solver copies it and calls `build`.
    """

    size = 0
    _is_quadratic = False
    _is_sparse = False  # Few features matter at a state, so unrolled native code beats BLAS.
    _circle_radius = 0.5  # Keeps distances round a periodic coordinate like those along others.

    def build(self: Built, points: Tensor, generator: torch.Generator | None = None) -> Built:
        """Create the features for inputs like `points` (P, d). Returns this basis."""
        self._setup(points, generator or stream("basis"))
        return self.to(points)

    def derivatives(self, z: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Value (...), gradient (..., d) and Hessian (..., d, d) of `self(z) @ coefficients`."""
        value, gradient, hessian = self._jet(z, Row(coefficients.unsqueeze(0), 0))
        return value, gradient, hessian.expand(*gradient.shape, -1)

    def _setup(self, points: Tensor, generator: torch.Generator) -> None:
        raise NotImplementedError

    def _options(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON values."""
        raise NotImplementedError

    def _value(self, z: Tensor, row: Row) -> Tensor:
        return weighted_sum(self(z), row.dense(self.size))

    def _jet(self, z: Tensor, row: Row) -> Jet:
        """By autograd; the built-in bases have closed forms."""
        keep_graph = torch.is_grad_enabled() and z.requires_grad
        with torch.inference_mode(False), torch.enable_grad():
            z = z if keep_graph else z.detach().clone().requires_grad_()
            value = self._value(z, row)
            gradient = gradient_of(value, z)
            hessian = torch.stack([gradient_of(slope, z) for slope in gradient.unbind(-1)], -2)
        parts = (value, gradient, hessian)
        return Jet(*(part if keep_graph else part.detach() for part in parts))


def gradient_of(value: Tensor, z: Tensor, keep_graph: bool = True) -> Tensor:
    """The gradient (..., d) of each sample's `value` (...); zero where it does not depend on z."""
    if not value.requires_grad:
        return torch.zeros_like(z)
    (gradient,) = torch.autograd.grad(
        value.sum(), z, create_graph=keep_graph, materialize_grads=True
    )
    return gradient.contiguous()  # That of a sum is an expanded view, which cannot be written to.


def weighted_sum(features: Tensor, coefficients: Tensor) -> Tensor:
    """(..., K) and (..., K) give (...)."""
    return features @ coefficients if coefficients.dim() == 1 else (features * coefficients).sum(-1)


def outer(left: Tensor, right: Tensor) -> Tensor:
    """(..., a) and (..., b) give (..., a, b)."""
    return left.unsqueeze(-1) * right.unsqueeze(-2)


def diagonal_matrix(entries: Tensor) -> Tensor:
    """(..., d) gives (..., d, d)."""
    size = entries.shape[-1]
    return entries.unsqueeze(-1) * torch.eye(size, dtype=entries.dtype, device=entries.device)
