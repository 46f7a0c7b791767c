"""Make any basis periodic."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_fbsde._algebra.jets import Jet
from torch_fbsde._algebra.linalg import diagonal_matrix, identity, matvec
from torch_fbsde.bases.base import Basis, Row


class OnCircle(Basis):
    """Gives `inner` each periodic z as r cos πz, with r sin πz appended after the coordinates."""

    def __init__(self, inner: Basis, periodic: tuple[int, ...]) -> None:
        super().__init__()
        self.inner, self.periodic = inner, periodic

    def setup(self, points: Tensor, generator: torch.Generator) -> None:
        self.size = self.inner.build(self._embed(points), generator).size

    def _embed(self, z: Tensor) -> Tensor:
        columns, radius = list(z.unbind(-1)), self.inner.circle_radius
        for k in self.periodic:
            angle = math.pi * columns[k]
            columns[k] = radius * angle.cos()
            columns.append(radius * angle.sin())
        return torch.stack(columns, -1)

    def forward(self, z: Tensor) -> Tensor:
        return self.inner(self._embed(z))

    def combine(self, z: Tensor, row: Row) -> Tensor:
        return self.inner.combine(self._embed(z), row)

    def slope(self, z: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        embedded = self._embed(z)
        value, gradient = self.inner.slope(embedded, row)
        columns = list(gradient.unbind(-1))
        for extra, k in enumerate(self.periodic, z.shape[-1]):
            turned = columns[extra] * embedded[..., k] - columns[k] * embedded[..., extra]
            columns[k] = math.pi * turned
        return value, torch.stack(columns[: z.shape[-1]], -1)

    def jet(self, z: Tensor, row: Row) -> Jet:
        dim, embedded = z.shape[-1], self._embed(z)
        value, gradient, hessian = self.inner.jet(embedded, row)
        unit = identity(embedded.shape[-1], z)
        tangents = [unit[k].expand_as(embedded) for k in range(dim)]
        bends = [torch.zeros_like(value)] * dim
        for extra, k in enumerate(self.periodic, dim):
            cos, sin = embedded[..., k], embedded[..., extra]
            tangents[k] = math.pi * (cos.unsqueeze(-1) * unit[extra] - sin.unsqueeze(-1) * unit[k])
            bends[k] = -(math.pi**2) * (gradient[..., k] * cos + gradient[..., extra] * sin)
        jacobian = torch.stack(tangents, -2)
        hessian = jacobian @ hessian @ jacobian.mT + diagonal_matrix(torch.stack(bends, -1))
        return Jet(value, matvec(jacobian, gradient), hessian)
