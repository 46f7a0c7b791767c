"""Cubic B-splines on a grid whose knots can gather where they are needed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.differences import Jet
from torch_fbsde._algebra.linalg import outer, rows_of
from torch_fbsde._core.arguments import as_count
from torch_fbsde._core.limits import MAX_SPLINE_FEATURES
from torch_fbsde.bases.base import Basis, Row

_LATTICE = 4096  # Knots lie on this many even cells, so finding an interval is one look-up.


class Axis(nn.Module):
    """The splines along one coordinate in [-1, 1]. Beyond its ends they continue as lines."""

    knots: Tensor  # (intervals + 1,)
    interval: Tensor  # (_LATTICE,) the interval of each cell
    pieces: Tensor  # (intervals, 6, 4): start, inverse width, and four powers, of four splines
    members: Tensor  # (intervals, 4): the splines that are not zero on each interval

    def __init__(self, size: int, periodic: bool) -> None:
        super().__init__()
        self.size = size
        self.periodic = periodic
        self.intervals = size if periodic else size - 3
        self.register_buffer(
            "members", (torch.arange(self.intervals)[:, None] + torch.arange(4)) % size
        )
        self.register_buffer("knots", torch.zeros(self.intervals + 1, dtype=torch.float64))
        self.register_buffer("interval", torch.zeros(_LATTICE, dtype=torch.long))
        self.register_buffer("pieces", torch.zeros(self.intervals, 6, 4, dtype=torch.float64))
        self.place(torch.ones(_LATTICE, dtype=torch.float64))

    def gather(self, visited: Tensor) -> None:
        """Place half of the knots evenly, and half where the points `visited` (P,) are."""
        counts = torch.histc(visited.clamp(-1, 1).cpu(), _LATTICE, -1, 1)
        # Smoothing over a few intervals keeps neighbouring widths alike.
        padding = 0 if self.periodic else _LATTICE
        frequency = torch.fft.rfftfreq(_LATTICE + padding, dtype=torch.float64)
        blur = torch.exp(-2 * (math.pi * frequency * 0.7 * _LATTICE / self.intervals) ** 2)
        smooth = torch.fft.irfft(torch.fft.rfft(counts, _LATTICE + padding) * blur)[:_LATTICE]
        density = smooth.clamp(min=0).sqrt()
        self.place(0.5 + density / density.mean())

    def place(self, density: Tensor) -> None:
        """Space the knots by a density (_LATTICE,)."""
        levels = torch.arange(1, self.intervals, dtype=torch.float64) / self.intervals
        inner = torch.searchsorted(density.cumsum(0) / density.sum(), levels) + 1
        knots = (
            torch.cat([torch.tensor([0]), inner, torch.tensor([_LATTICE])]).double() * 2 / _LATTICE
            - 1
        )
        widths = knots.diff()
        if self.periodic:
            extended = torch.cat([knots[-4:-1] - 2, knots, knots[1:4] + 2])
        else:
            reach = torch.arange(1, 4)
            extended = torch.cat([-1 - widths[0] * reach.flip(0), knots, 1 + widths[-1] * reach])
        nodes = torch.linspace(0, 1, 4, dtype=torch.float64)
        values = _de_boor(extended.unfold(0, 8, 1), knots[:-1, None] + widths[:, None] * nodes)
        powers = torch.linalg.solve(torch.linalg.vander(nodes), values)
        frame = torch.stack([knots[:-1], 1 / widths], -1).unsqueeze(-1).expand(-1, -1, 4)
        self.pieces.copy_(torch.cat([frame, powers], 1))
        self.interval.copy_(torch.searchsorted(inner, torch.arange(_LATTICE), right=True))
        self.knots.copy_(knots)

    def points(self, count: int) -> Tensor:
        """`count` points, spaced like the knots."""
        positions = torch.linspace(0, self.intervals, count + self.periodic, dtype=torch.float64)[
            :count
        ].to(self.knots)
        below = positions.long().clamp(max=self.intervals - 1)
        return torch.lerp(self.knots[below], self.knots[below + 1], positions - below)

    def local(self, z: Tensor, derivatives: bool) -> tuple[Tensor, Tensor]:
        """The four splines at `z` (...): their indices (..., 4) and values (..., 1 or 3, 4)."""
        inside = z.clamp(-1, 1)
        cell = ((inside + 1) * (_LATTICE / 2)).long().clamp(0, _LATTICE - 1)
        interval = rows_of(self.interval, cell)
        start, rate, c0, c1, c2, c3 = rows_of(self.pieces, interval).unbind(-2)
        u = (inside.unsqueeze(-1) - start[..., :1]) * rate[..., :1]
        beyond = (z - inside).unsqueeze(-1)
        slope = (c1 + u * (2 * c2 + 3 * u * c3)) * rate[..., :1]
        weights = [c0 + u * (c1 + u * (c2 + u * c3)) + beyond * slope]
        if derivatives:
            weights += [
                slope,
                torch.where(beyond == 0, (2 * c2 + 6 * u * c3) * rate[..., :1] ** 2, 0.0),
            ]
        return rows_of(self.members, interval), torch.stack(weights, -2)

    def forward(self, z: Tensor) -> Tensor:
        """All splines (..., size)."""
        members, weights = self.local(z, False)
        return z.new_zeros(*z.shape, self.size).scatter_add(-1, members, weights[..., 0, :])


def _de_boor(knots: Tensor, z: Tensor) -> Tensor:
    """The four cubics (I, P, 4) at points (I, P) in the middle interval of eight knots (I, 8)."""
    values = [torch.ones_like(z)]
    for degree in range(1, 4):
        raised = [torch.zeros_like(z)]
        for k, value in enumerate(values):
            left = knots[:, 4 + k - degree, None]
            right = knots[:, 4 + k, None]
            raised[-1] = raised[-1] + value * (right - z) / (right - left)
            raised.append(value * (z - left) / (right - left))
        values = raised
    return torch.stack(values, -1)


class Spline(Basis):
    """Products of cubic B-splines. Only 4^d are non-zero at a state, so thousands are cheap.

    Args:
        per_axis: The number of splines along each coordinate: one number, or one per coordinate.
        learn: Whether, over a domain, the knots gather where the controller goes.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> basis = fb.Spline(per_axis=6).build(torch.zeros(1, 2).double())
        >>> basis(torch.zeros(5, 2).double()).shape
        torch.Size([5, 36])
    """

    is_sparse = True

    def __init__(self, per_axis: int | Sequence[int] = 32, learn: bool = True) -> None:
        super().__init__()
        counts = per_axis if isinstance(per_axis, Sequence) else [per_axis]
        self.per_axis = [as_count("per_axis", count, 4, 400) for count in counts]
        self.learn = bool(learn)
        self.periodic: tuple[int, ...] = ()
        self.each_axis: list[Axis] = []

    def arguments(self) -> dict[str, Any]:
        return {"per_axis": self.per_axis, "learn": self.learn}

    def setup(self, points: Tensor, generator: torch.Generator) -> None:
        dim = points.shape[-1]
        counts = self.per_axis * dim if len(self.per_axis) == 1 else self.per_axis
        if len(counts) != dim:
            raise ValueError(f"per_axis has {len(counts)} entries. Pass one number, or {dim}.")
        self.size = math.prod(counts)
        if self.size > MAX_SPLINE_FEATURES:
            raise ValueError(
                f"basis=Spline(per_axis={self.per_axis}) has {self.size:,} features in {dim} "
                f"dimensions, and the limit is {MAX_SPLINE_FEATURES:,}. Lower per_axis, or use "
                "an MLP basis."
            )
        self.each_axis = [Axis(count, k in self.periodic) for k, count in enumerate(counts)]
        self.axes = nn.ModuleList(self.each_axis)

    def gather(self, visited: Tensor) -> None:
        """Move the knots towards the points `visited` (P, d)."""
        for axis, z in zip(self.each_axis, visited.unbind(-1), strict=True):
            axis.gather(z)

    def forward(self, z: Tensor) -> Tensor:
        features = torch.ones_like(z[..., :1])
        for axis, coordinate in zip(self.each_axis, z.unbind(-1), strict=True):
            features = outer(features, axis(coordinate)).flatten(-2)
        return features

    def _contract(self, z: Tensor, row: Row, derivatives: bool) -> Tensor:
        """(..., 1), or all mixed derivatives (..., 3^d) with the first axis varying fastest."""
        parts = [
            axis.local(c, derivatives) for axis, c in zip(self.each_axis, z.unbind(-1), strict=True)
        ]
        columns = parts[0][0]
        for axis, (members, _) in zip(self.each_axis[1:], parts[1:], strict=True):
            columns = ((columns * axis.size).unsqueeze(-1) + members.unsqueeze(-2)).flatten(-2)
        block = row.take(columns).unsqueeze(-2)
        for _, weights in reversed(parts):
            block = block.unflatten(-1, (-1, 4)).unsqueeze(-3)
            block = (block * weights[..., None, :, None, :]).sum(-1).flatten(-3, -2)
        return block[..., 0]

    def combine(self, z: Tensor, row: Row) -> Tensor:
        return self._contract(z, row, False)[..., 0]

    def jet(self, z: Tensor, row: Row) -> Jet:
        mixed = self._contract(z, row, True)
        strides = [3**k for k in range(z.shape[-1])]
        gradient = torch.stack([mixed[..., a] for a in strides], -1)
        hessian = torch.stack([mixed[..., a + b] for a in strides for b in strides], -1)
        return Jet(mixed[..., 0], gradient, hessian.reshape(*z.shape, -1))
