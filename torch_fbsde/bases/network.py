"""The features on which the actor-critic fits its value by default."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import hardswish

from torch_fbsde._algebra.perceptron import Perceptron, back_through, through
from torch_fbsde.bases.base import Basis, Row, weighted_sum


class Network(Basis):
    """A constant and the second of two layers of this `width`."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.size = width + 1

    def setup(self, points: Tensor, generator: torch.Generator) -> None:
        self.perceptron = Perceptron([points.shape[-1], self.size - 1, self.size - 1], generator)

    def forward(self, z: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(z[..., :1]), hardswish(self.perceptron(z))], -1)

    def combine(self, z: Tensor, row: Row) -> Tensor:
        weights = row.dense(self.size)
        return weights[..., 0] + weighted_sum(hardswish(self.perceptron(z)), weights[..., 1:])

    def with_slope(self, z: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The sum (...) of the features by these `weights` (size,), and its gradient (..., d)."""
        layers = [*self.perceptron.layers(), (weights[None, 1:], weights[:1])]
        made = through(layers, z)
        return made[-1][..., 0], back_through(layers, made, torch.ones_like(made[-1]))
