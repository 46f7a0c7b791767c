"""The size of a jump: drawn from one normal number, and averaged by a quadrature.

Any distribution is held as a table of its quantiles Q(Φ(z)), for z on an even grid. So a jump is
drawn from the same standard normal noise as all else, also in a compiled loop.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_fbsde._algebra.linalg import rows_of
from torch_fbsde._core.random import PrivateDraws
from torch_fbsde.problems.start import Start

_CELLS = 8192  # of the table
_REACH = 5.5  # The table ends at so many deviations, beyond which lie 2e-8 of the draws.
_DRAWS = 2**20  # numbers that stand in for a distribution that states no quantiles
_MOST_ATOMS = 32  # A distribution on so few values is summed exactly.
_LLOYD_STEPS = 20


class Quadrature(NamedTuple):
    """E f(mark) ≈ Σ weights × f(nodes)."""

    nodes: Tensor  # (K, *shape)
    weights: Tensor  # (K,)


def _edges() -> Tensor:
    """(C + 1,): Φ at the edges of the cells."""
    return torch.special.ndtr(torch.linspace(-_REACH, _REACH, _CELLS + 1, dtype=torch.float64))


def table_of(marks: Distribution) -> Tensor:
    """(C, *shape). Marks that are vectors are ordered along one direction."""
    edges = _edges()
    levels = (edges[1:] + edges[:-1]) / 2
    shape = marks.batch_shape + marks.event_shape
    if not shape:
        with contextlib.suppress(NotImplementedError, RuntimeError):
            return marks.icdf(levels).detach().double()
    count = max(_DRAWS // shape.numel(), 8 * _CELLS)
    with PrivateDraws(0):
        draws = marks.sample(torch.Size([count])).cpu()
    flat = draws.reshape(count, -1).double()
    # Along this direction, different vectors of whole numbers hardly ever tie.
    direction = torch.arange(2, 2 + flat.shape[1], dtype=torch.float64).sqrt()
    table = flat[(flat @ direction).argsort()[(levels * count).long()]]
    if not marks.event_shape:  # Each entry gets its own quantiles, in the order that it has.
        order = table.argsort(dim=0, stable=True)
        shares = edges.diff()[order].cumsum(0) - edges.diff()[order] / 2
        table.scatter_(0, order, flat.sort(0).values.gather(0, (shares * count).long()))
    is_discrete = (flat == flat.round()).all() or len(table.unique(dim=0)) <= _MOST_ATOMS
    if not is_discrete:  # Otherwise a stretch would move marks off the values that they can have.
        start = Start(marks, flat.shape[1], "marks")
        table = _with_moments(table, edges.diff(), start.mean, start.covariance())
        table = table.clamp(*flat.aminmax(dim=0))
    table = table.reshape(_CELLS, *shape)
    return table if draws.is_floating_point() else table.to(draws.dtype)


def drawn(table: Tensor, noise: Tensor) -> Tensor:
    """Marks (..., *shape), for standard normal `noise` (...)."""
    cell = ((noise + _REACH) * (_CELLS / (2 * _REACH))).clamp(0, _CELLS - 1)
    return rows_of(table, cell.long())


def quadrature_of(table: Tensor, count: int) -> Quadrature:
    """On about `count` nodes, with the mean and the covariance of the marks.

    The nodes are the centres of Lloyd's quantiser, which follows a kink better than Gauss's rule.
    """
    flat = table.cpu().reshape(_CELLS, -1).double()
    weights = _edges().diff() / _edges().diff().sum()
    nodes, nearest = flat.unique(dim=0, return_inverse=True)
    is_exact = len(nodes) <= _MOST_ATOMS or not table.is_floating_point()  # Labels have no mean.
    if not is_exact:
        count = max(count, 4 * flat.shape[1])
        nearest = (count * (weights.cumsum(0) - weights / 2)).long()
        for _ in range(_LLOYD_STEPS):
            nearest = nearest.unique(return_inverse=True)[1]
            sums = [nearest.bincount(weights * column) for column in flat.T]
            nodes = torch.stack(sums, 1) / nearest.bincount(weights).unsqueeze(1)
            nearest = torch.cdist(flat, nodes).argmin(1)
    shares = nearest.bincount(weights, len(nodes))
    if not is_exact:
        nodes = _with_moments(nodes, shares, *_moments(flat, weights))
        nodes = nodes.clamp(*flat.aminmax(dim=0))
    return Quadrature(nodes.reshape(-1, *table.shape[1:]).to(table), shares.to(table.device))


def _moments(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean (d,) and the covariance (d, d) of `points` (K, d)."""
    covariance = torch.atleast_2d(points.T.cov(correction=0, aweights=weights))
    return weights @ points / weights.sum(), covariance


def _with_moments(points: Tensor, weights: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
    """The `points` (K, d), moved and stretched so that they have these."""

    def root(matrix: Tensor) -> Tensor:
        variances, axes = torch.linalg.eigh(matrix)
        return axes * variances.clamp(min=0).sqrt() @ axes.T

    own_mean, own_covariance = _moments(points, weights)
    return mean + (points - own_mean) @ torch.linalg.pinv(root(own_covariance), rtol=1e-6) @ root(
        covariance
    )
