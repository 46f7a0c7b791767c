"""A small dense network, whose derivative in its inputs needs no autograd."""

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

    def layers(self) -> list[tuple[Tensor, Tensor]]:
        """The weight and the bias of each."""
        names = ((f"weight{k}", f"bias{k}") for k in range(len(self.sizes) - 1))
        return [(getattr(self, weight), getattr(self, bias)) for weight, bias in names]

    def forward(self, z: Tensor) -> Tensor:
        return through(self.layers(), z)[-1]


def through(layers: list[tuple[Tensor, Tensor]], z: Tensor) -> list[Tensor]:
    """What each layer makes of the inputs (..., d), before any hardswish."""
    outputs = [linear(z, *layers[0])]
    for layer in layers[1:]:
        outputs.append(linear(hardswish(outputs[-1]), *layer))
    return outputs


def back_through(layers: list[tuple[Tensor, Tensor]], outputs: list[Tensor], g: Tensor) -> Tensor:
    """A gradient `g` in the last of the `outputs` of `through`, as one (..., d) in its inputs."""
    for (weight, _), output in zip(layers[:0:-1], outputs[-2::-1], strict=True):
        g = torch.ops.aten.hardswish_backward(g @ weight, output)
    return g @ layers[0][0]
