"""Plane waves."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.differences import Jet
from torch_fbsde._algebra.linalg import outer
from torch_fbsde._core.arguments import as_count, as_positive
from torch_fbsde._core.limits import MAX_FEATURES
from torch_fbsde._core.random import normal
from torch_fbsde.bases.base import Basis, Row, weighted_sum


class Fourier(Basis):
    """A constant, then cos(ωᵀz) and sin(ωᵀz) for each frequency vector ω.

    Args:
        frequencies: The number of frequency vectors, which start random and normal.
        bandwidth: Their typical length at the start.
        learn: Whether the solver trains them.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> basis = fb.Fourier(frequencies=4).build(torch.zeros(1, 2).double())
        >>> basis(torch.zeros(5, 2).double()).shape
        torch.Size([5, 9])
    """

    def __init__(self, frequencies: int = 64, bandwidth: float = 5.0, learn: bool = True) -> None:
        super().__init__()
        self.count = as_count("frequencies", frequencies, 1, MAX_FEATURES // 2)
        self.bandwidth = as_positive("bandwidth", bandwidth)
        self.learn = bool(learn)
        self.size = 2 * self.count + 1

    def arguments(self) -> dict[str, Any]:
        return {"frequencies": self.count, "bandwidth": self.bandwidth, "learn": self.learn}

    def setup(self, points: Tensor, generator: torch.Generator) -> None:
        dim = points.shape[-1]
        # Stored relative to the bandwidth, so that one learning rate suits every basis.
        self.frequencies = nn.Parameter(normal((self.count, dim), generator) / dim**0.5, self.learn)

    def forward(self, z: Tensor) -> Tensor:
        phase = z @ (self.bandwidth * self.frequencies).T
        return torch.cat([torch.ones_like(z[..., :1]), phase.cos(), phase.sin()], -1)

    def slope(self, z: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        constant, even, odd = row.dense(self.size).split([1, self.count, self.count], -1)
        omega = self.bandwidth * self.frequencies
        phase = z @ omega.T
        cos = phase.cos()
        sin = phase.sin()
        value = constant[..., 0] + weighted_sum(cos, even) + weighted_sum(sin, odd)
        return value, (odd * cos - even * sin) @ omega

    def jet(self, z: Tensor, row: Row) -> Jet:
        constant, even, odd = row.dense(self.size).split([1, self.count, self.count], -1)
        omega = self.bandwidth * self.frequencies
        phase = z @ omega.T
        cos = phase.cos()
        sin = phase.sin()
        waves = even * cos + odd * sin
        hessian = -(waves @ outer(omega, omega).flatten(1)).reshape(*z.shape, -1)
        return Jet(constant[..., 0] + waves.sum(-1), (odd * cos - even * sin) @ omega, hessian)
