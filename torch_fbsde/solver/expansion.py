"""Convex quadratic models of a cost, from its values on a small symmetric cloud."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_fbsde._linalg import identity, positive_part
from torch_fbsde.bases.base import Jet, outer


class Stencil:
    """The points 0, ±e_i and ±(e_i + e_j), scaled by `radius` (n,)."""

    def __init__(self, radius: Tensor) -> None:
        self.radius, dim = radius, len(radius)
        first, second = torch.triu_indices(dim, dim, 1, device=radius.device)
        unit = identity(dim, radius)
        directions = torch.cat([unit, unit[first] + unit[second]])
        self.offsets = radius * torch.cat([torch.zeros_like(unit[:1]), directions, -directions])
        self._pair = torch.diag(torch.arange(dim, dtype=torch.int32, device=radius.device))
        self._pair[first, second] = self._pair[second, first] = torch.arange(dim, len(directions)).to(self._pair)

    def expand(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Jet:
        """The jet at `x` (..., n), without negative curvature. `function` gets (..., P, n)."""
        dim, half = len(self.radius), len(self.offsets) // 2
        centre, plus, minus = function(x.unsqueeze(-2) + self.offsets).split([1, half, half], -1)
        bend = plus + minus - 2 * centre
        along, paired, unit = bend[..., :dim], bend[..., self._pair], identity(dim, x)
        mixed = 0.5 * (paired - along.unsqueeze(-1) - along.unsqueeze(-2))
        hessian = positive_part(unit * paired + (1 - unit) * mixed)
        gradient = (plus - minus)[..., :dim] / (2 * self.radius)
        return Jet(centre[..., 0], gradient, hessian / outer(self.radius, self.radius))
