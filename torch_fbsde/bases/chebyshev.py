"""Products of Chebyshev polynomials."""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._algebra.jets import Jet
from torch_fbsde._algebra.linalg import diagonal_matrix, identity, matvec, outer, positive_part
from torch_fbsde._core.arguments import as_count
from torch_fbsde._core.limits import MAX_FEATURES
from torch_fbsde._native import is_tracing
from torch_fbsde.bases.base import Basis, Row
from torch_fbsde.bases.products import products_in_place

_MANY = 2048  # samples


def _squash(z: Tensor) -> Tensor:
    return 2 * (4 * z).sigmoid() - 1  # tanh(2z), but faster on a CPU


@functools.lru_cache(maxsize=8)
def _factors(dim: int, order: int, tensor: bool) -> Tensor:
    """(·, size): a feature is a product of these entries of the table T_degree(z_axis).

    Entry 0 is one.
    """
    if tensor:
        terms = [dict(enumerate(each)) for each in itertools.product(range(order + 1), repeat=dim)]
    else:
        choices = (itertools.combinations_with_replacement(range(dim), k) for k in range(order + 1))
        terms = [Counter(axes) for axes in itertools.chain(*choices)]
    width = max(1, *map(len, terms))
    factors = [[degree * dim + axis for axis, degree in term.items()] for term in terms]
    padded = [row + [0] * (width - len(row)) for row in factors]
    return torch.tensor(padded, dtype=torch.int32).T.contiguous()


@functools.lru_cache(maxsize=8)
def _curvature_columns(dim: int) -> Tensor:
    """(d, d): the feature of a quadratic that each entry of its Hessian comes from."""
    columns, (first, second) = (
        torch.zeros(dim, dim, dtype=torch.int32),
        torch.triu_indices(dim, dim),
    )
    features = torch.arange(dim + 1, dim + 1 + len(first), dtype=torch.int32)
    columns[first, second] = columns[second, first] = features
    return columns


class Chebyshev(Basis):
    """Features T_a(z₁) T_b(z₂) ⋯, the first of which is the constant.

    Args:
        order: The highest total degree a + b + ⋯.
        tensor: Limit each degree to `order` separately, which gives (order + 1)^d features.
        bounded: Apply the polynomials to tanh(2z), which spreads a Gaussian cloud almost evenly
            over [-1, 1]. High orders then stay tame in the tails, where samples are few.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> basis = fb.Chebyshev(order=2).build(torch.zeros(1, 2).double())
        >>> basis(torch.zeros(5, 2).double()).shape
        torch.Size([5, 6])
    """

    circle_radius = 1.0
    _factors: Tensor
    _curvature_columns: Tensor

    def __init__(self, order: int = 2, tensor: bool = False, bounded: bool = False) -> None:
        super().__init__()
        self.order, self.tensor = as_count("order", order, 0, 200), bool(tensor)
        self.bounded = bool(bounded)
        self.is_quadratic = self.order == 2 and not tensor and not bounded

    def arguments(self) -> dict[str, Any]:
        return {"order": self.order, "tensor": self.tensor, "bounded": self.bounded}

    def setup(self, points: Tensor, generator: torch.Generator) -> None:
        self.dim = dim = points.shape[-1]
        self.size = (self.order + 1) ** dim if self.tensor else math.comb(dim + self.order, dim)
        if self.size > MAX_FEATURES:
            raise ValueError(
                f"basis=Chebyshev(order={self.order}, tensor={self.tensor}) has {self.size:,} "
                f"features in {dim} dimensions, and the limit is {MAX_FEATURES:,}. A fit would "
                f"need about {8 * self.size**2 / 2**30:,.0f} GB of memory. Lower order, set "
                "tensor=False, use an MLP basis, or use fewer states."
            )
        factors = _factors(dim, self.order, self.tensor)
        self.register_buffer("_factors", factors.to(points.device, copy=True), persistent=False)
        if self.is_quadratic:
            columns = _curvature_columns(dim).to(points.device, copy=True)
            self.register_buffer("_curvature_columns", columns, persistent=False)

    def _tables(self, z: Tensor, derivatives: int) -> list[list[Tensor]]:
        """For each derivative up to the one asked, each factor (..., size) of the features."""
        z = z.movedim(-1, 0).contiguous()  # Gathering whole rows is much faster than columns.
        zero, one = torch.zeros_like(z), torch.ones_like(z)
        series = [[one, z], [zero, one], [zero, zero]][: derivatives + 1]
        for k in range(1, self.order):
            for rank, terms in enumerate(series):
                following = 2 * z * terms[k] - terms[k - 1]
                terms.append(following + 2 * rank * series[rank - 1][k] if rank else following)
        tables = (torch.cat(terms) for terms in series)
        return [
            [table.index_select(0, rows).movedim(0, -1) for rows in self._factors.unbind()]
            for table in tables
        ]

    def forward(self, z: Tensor) -> Tensor:
        plain = not (self.tensor or torch.is_grad_enabled() or torch.compiler.is_compiling())
        if self.bounded and plain and not is_tracing() and z[..., 0].numel() >= _MANY:
            inner = z.movedim(-1, 0).clone(memory_format=torch.contiguous_format)
            inner.mul_(4).sigmoid_().mul_(2).sub_(1)
            return products_in_place(inner, self.order).movedim(0, -1)
        z = _squash(z) if self.bounded else z
        if self.order == 1 and not self.tensor:
            return torch.cat([torch.ones_like(z[..., :1]), z], -1)
        first, *others = self._tables(z, 0)[0]
        return math.prod(others, start=first)

    def combine(self, z: Tensor, row: Row) -> Tensor:
        return self.jet(z, row).value if self.is_quadratic else super().combine(z, row)

    @property
    def degrees(self) -> Tensor:
        """(size,): the total degree of each feature."""
        return (self._factors // self.dim).sum(0)

    @functools.cached_property
    def _differentiation(self) -> tuple[Tensor, Tensor, Tensor]:
        """A feature's derivative along an axis is a weighted sum of features.

        Each of its terms has a source, a place in a table (size, d), and a weight.
        """
        terms = [
            frozenset(divmod(factor, self.dim) for factor in factors if factor >= self.dim)
            for factors in self._factors.T.tolist()
        ]
        places, entries = {term: k for k, term in enumerate(terms)}, []
        for source, term in enumerate(terms):
            for degree, axis in term:
                for lower in range(degree - 1, -1, -2):
                    place = places[term - {(degree, axis)} | ({(lower, axis)} if lower else set())]
                    entries.append((source, place * self.dim + axis, degree * (1 + (lower > 0))))
        table = torch.tensor(entries, dtype=torch.long, device=self._factors.device)
        sources, targets, weights = table.reshape(-1, 3).T
        return sources, targets, weights

    def value_and_gradient(self, z: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """(...) and (..., d) for one row of `coefficients` (size,), in one matrix product."""
        if self.order == 1 and not self.tensor and not self.bounded:
            return coefficients[0] + z @ coefficients[1:], coefficients[1:].expand_as(z)
        sources, targets, weights = (part.to(z.device) for part in self._differentiation)
        table = z.new_zeros(self.size * self.dim)
        table.index_add_(0, targets, weights * coefficients[sources])
        rows = torch.cat([coefficients.unsqueeze(0), table.view(self.size, self.dim).T])
        features = self(z).movedim(-1, 0)
        both = torch.tensordot(rows, features, 1)
        if self.bounded:
            linear = self.order and not self.tensor  # Those features are the squashed z.
            inner = features[1 : self.dim + 1] if linear else _squash(z).movedim(-1, 0)
            both[1:] *= 2 - 2 * inner.square()
        return both[0], both[1:].movedim(0, -1)

    def jet(self, z: Tensor, row: Row) -> Jet:
        coefficients = row.dense(self.size)
        if self.is_quadratic:
            constant, slope, hessian = self._expand(coefficients)
            gradient = slope + matvec(hessian, z)
            return Jet(constant + 0.5 * ((slope + gradient) * z).sum(-1), gradient, hessian)
        if not self.bounded:
            return self._polynomial_jet(z, coefficients)
        inner = _squash(z)
        value, gradient, hessian = self._polynomial_jet(inner, coefficients)
        slope = 2 * (1 - inner * inner)
        bend = diagonal_matrix(-4 * inner * slope * gradient)
        return Jet(value, slope * gradient, outer(slope, slope) * hessian + bend)

    def _polynomial_jet(self, z: Tensor, coefficients: Tensor) -> Jet:
        tables = self._tables(z, 2)
        slots = range(len(self._factors))
        axes = (
            self._factors.unsqueeze(-1) % self.dim == torch.arange(self.dim, device=z.device)
        ).to(z)

        def terms(*differentiated: int) -> Tensor:
            return math.prod(
                (tables[differentiated.count(s)][s] for s in slots), start=coefficients
            )

        gradient = torch.stack([terms(s) @ axes[s] for s in slots]).sum(0)
        hessian = diagonal_matrix(torch.stack([terms(s, s) @ axes[s] for s in slots]).sum(0))
        for a, b in itertools.combinations(slots, 2):
            mixed = (terms(a, b).unsqueeze(-1) * axes[a]).mT @ axes[b]
            hessian = hessian + mixed + mixed.mT
        return Jet(terms().sum(-1), gradient, hessian)

    def _expand(self, coefficients: Tensor) -> Jet:
        """The jet at z = 0 of a quadratic, given that T₂(z) = 2z² − 1."""
        curvature = coefficients[..., self._curvature_columns.long()]
        unit = identity(self.dim, coefficients)
        constant = coefficients[..., 0] - (curvature * unit).sum((-2, -1))
        return Jet(constant, coefficients[..., 1 : self.dim + 1], curvature * (1 + 3 * unit))

    def collapse(self, jet: Jet) -> Tensor:
        """The coefficients (..., size) of the quadratic with this jet at z = 0."""
        unit = identity(self.dim, jet.hessian)
        curvature = jet.hessian * (1 - 0.75 * unit)
        constant = jet.value + (curvature * unit).sum((-2, -1))
        upper = [curvature[..., k, k:] for k in range(self.dim)]
        return torch.cat([constant.unsqueeze(-1), jet.gradient, *upper], -1)

    def convexify(self, coefficients: Tensor, variance: float) -> Tensor:
        """Remove negative curvature, keeping the mean over a white cloud of this variance."""
        constant, slope, hessian = self._expand(coefficients)
        clipped = positive_part(hessian)
        added = ((clipped - hessian) * identity(self.dim, hessian)).sum((-2, -1))
        return self.collapse(Jet(constant - 0.5 * variance * added, slope, clipped))
