"""The features on which the actor-critic fits its value by default."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import hardswish

from torch_fbsde._algebra.perceptron import Perceptron
from torch_fbsde.bases.base import Basis


class Network(Basis):
    """A constant and the second of two layers of this `width`."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.size = width + 1

    def setup(self, points: Tensor, generator: torch.Generator) -> None:
        self.perceptron = Perceptron([points.shape[-1], self.size - 1, self.size - 1], generator)

    def forward(self, z: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(z[..., :1]), hardswish(self.perceptron(z))], -1)
