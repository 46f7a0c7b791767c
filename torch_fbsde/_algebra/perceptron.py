"""A small dense network."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import hardswish, linear

from torch_fbsde._core.random import normal

_GAIN = 1.5  # of a weight's variance, which keeps the size of signals from layer to layer


class Perceptron(nn.Module):
    """Affine layers of these `sizes`, the inputs first, with a hardswish between each two.

    That is nearly smooth, and on a CPU costs a fifth of a sigmoid and a fifteenth of a tanh.
    """

    def __init__(self, sizes: Sequence[int], generator: torch.Generator) -> None:
        super().__init__()
        self.sizes = list(sizes)
        for k, (inputs, outputs) in enumerate(itertools.pairwise(sizes)):
            weight, bias = normal((outputs, inputs + 1), generator).split([inputs, 1], 1)
            self.register_parameter(f"weight{k}", nn.Parameter(weight * (_GAIN / inputs) ** 0.5))
            self.register_parameter(f"bias{k}", nn.Parameter(bias[:, 0] / (3 * inputs) ** 0.5))

    def forward(self, z: Tensor) -> Tensor:
        """The inputs (..., d) may have any dtype. The outputs have that of the weights."""
        for k in range(len(self.sizes) - 1):
            weight = getattr(self, f"weight{k}")
            inputs = hardswish(z) if k else z.to(weight.dtype)
            z = linear(inputs, weight, getattr(self, f"bias{k}"))
        return z
