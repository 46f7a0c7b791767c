"""Bases that are made of others: side by side, in turn, on a circle, or on some of the inputs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.differences import Jet
from torch_fbsde._algebra.linalg import diagonal_matrix, identity, matvec
from torch_fbsde._core.arguments import as_tensor
from torch_fbsde.bases.base import Basis, Row, as_basis
from torch_fbsde.bases.chebyshev import Chebyshev


class Concat(Basis):
    """The features of all `parts`, each a basis or any module from (..., d) to (..., K).

    Args:
        *parts: One or more.

    Raises:
        ValueError: If a part is no module.

    Examples:
        >>> basis = fb.Concat(fb.Chebyshev(1), fb.MLP(4)).build(torch.zeros(1, 2).double())
        >>> basis(torch.zeros(5, 2).double()).shape
        torch.Size([5, 8])
    """

    def __init__(self, *parts: nn.Module) -> None:
        super().__init__()
        if not parts:
            raise ValueError("Concat has no parts. Pass one or more bases.")
        self.set_parts([as_basis(part) for part in parts])

    def set_parts(self, parts: list[Basis]) -> None:
        self.members = parts
        self.parts = nn.ModuleList(parts)

    def setup(self, points: Tensor, generator: torch.Generator) -> None:
        self.size = sum(part.build(points, generator).size for part in self.members)

    def forward(self, z: Tensor) -> Tensor:
        return torch.cat([part(z) for part in self.members], -1)

    def _rows(self, row: Row) -> Iterator[tuple[Basis, Row]]:
        starts = itertools.accumulate((part.size for part in self.members), initial=row.start)
        return (
            (part, row._replace(start=start))
            for part, start in zip(self.members, starts, strict=False)
        )

    def combine(self, z: Tensor, row: Row) -> Tensor:
        first, *others = (part.combine(z, own) for part, own in self._rows(row))
        return sum(others, first)

    def slope(self, z: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        values, gradients = zip(*(part.slope(z, own) for part, own in self._rows(row)), strict=True)
        return sum(values[1:], values[0]), sum(gradients[1:], gradients[0])

    def jet(self, z: Tensor, row: Row) -> Jet:
        first, *others = (part.jet(z, own) for part, own in self._rows(row))
        return Jet(*(sum((jet[k] for jet in others), first[k]) for k in range(3)))


class Piecewise(Concat):
    """A different basis in each period of time.

    Args:
        parts: The bases, earliest first.
        switch_times: When each part after the first takes over.

    Raises:
        ValueError: If the switch times do not suit the parts.

    Examples:
        >>> basis = fb.Piecewise(fb.Chebyshev(2), fb.Chebyshev(3), switch_times=[1.0])
    """

    def __init__(self, *parts: nn.Module, switch_times: Sequence[float]) -> None:
        super().__init__(*parts)
        times = as_tensor("switch_times", switch_times).flatten()
        if len(times) != len(parts) - 1 or (times.diff() <= 0).any():
            raise ValueError(
                f"switch_times is {times.tolist()}. Pass {len(parts) - 1} increasing times, one "
                "for each basis after the first."
            )
        self.switch_times: list[float] = times.tolist()

    def arguments(self) -> dict[str, object]:
        return {"switch_times": self.switch_times}

    def period(self, t: Tensor) -> Tensor:
        """(...): the part in use at the times `t` (...)."""
        return (t.unsqueeze(-1) >= t.new_tensor(self.switch_times)).sum(-1)

    def active(self, t: Tensor) -> Tensor:
        """(..., size): whether each feature is in use at the times `t` (...)."""
        period = self.period(t)
        owners = [k for k, part in enumerate(self.members) for _ in range(part.size)]
        return period.unsqueeze(-1) == period.new_tensor(owners)


class OnCircle(Basis):
    """Gives `inner` each periodic z as r cos πz, with r sin πz appended after the coordinates."""

    def __init__(self, inner: Basis, periodic: tuple[int, ...]) -> None:
        super().__init__()
        self.inner = inner
        self.periodic = periodic

    def setup(self, points: Tensor, generator: torch.Generator) -> None:
        self.size = self.inner.build(self._embed(points), generator).size

    def _embed(self, z: Tensor) -> Tensor:
        columns = list(z.unbind(-1))
        radius = self.inner.circle_radius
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
        dim = z.shape[-1]
        embedded = self._embed(z)
        value, gradient, hessian = self.inner.jet(embedded, row)
        unit = identity(embedded.shape[-1], z)
        tangents = [unit[k].expand_as(embedded) for k in range(dim)]
        bends = [torch.zeros_like(value)] * dim
        for extra, k in enumerate(self.periodic, dim):
            cos = embedded[..., k]
            sin = embedded[..., extra]
            tangents[k] = math.pi * (cos.unsqueeze(-1) * unit[extra] - sin.unsqueeze(-1) * unit[k])
            bends[k] = -(math.pi**2) * (gradient[..., k] * cos + gradient[..., extra] * sin)
        jacobian = torch.stack(tangents, -2)
        hessian = jacobian @ hessian @ jacobian.mT + diagonal_matrix(torch.stack(bends, -1))
        return Jet(value, matvec(jacobian, gradient), hessian)


SUMMARIES = 3


class Terminal(Basis):
    """Polynomials in three summaries of the state, for an FBSDE in any dimension.

    The summaries are the terminal function g(x), and the linear function and the weighted sum of
    squares that together predict g best. The number of features does not depend on the dimension.

    Args:
        order: The total degree of the polynomials.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> basis = fb.Concat(fb.Chebyshev(1), fb.Terminal(order=4))
    """

    def __init__(self, order: int = 4) -> None:
        super().__init__()
        self.polynomials = Chebyshev(order, bounded=True)

    def arguments(self) -> dict[str, Any]:
        return {"order": self.polynomials.order}

    def setup(self, points: Tensor, generator: torch.Generator) -> None:
        self.size = SUMMARIES + self.polynomials.build(points, generator).size

    def forward(self, z: Tensor) -> Tensor:
        # The polynomials level off in the tails, where the plain terms take over.
        return torch.cat([self.polynomials(z), z], -1)


class OnColumns(Basis):
    """Gives `inner` some of the coordinates."""

    def __init__(self, inner: Basis, columns: slice) -> None:
        super().__init__()
        self.inner = inner
        self.columns = columns

    def setup(self, points: Tensor, generator: torch.Generator) -> None:
        self.size = self.inner.build(points[..., self.columns], generator).size

    def forward(self, z: Tensor) -> Tensor:
        return self.inner(z[..., self.columns])
