"""Neural feature maps."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import hardswish

from torch_fbsde._algebra.differences import Jet
from torch_fbsde._algebra.perceptron import Perceptron
from torch_fbsde._core.arguments import as_count
from torch_fbsde._core.limits import MAX_FEATURES
from torch_fbsde._core.random import normal
from torch_fbsde.bases.base import Basis, Row, weighted_sum


class MLP(Basis):
    """A constant and the last layer of a tanh network.

    Args:
        features: The width of the last layer.
        hidden: The widths of the layers before it.
        learn: Whether the solver trains the weights.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> basis = fb.MLP(features=8, hidden=[16]).build(torch.zeros(1, 2).double())
        >>> basis(torch.zeros(5, 2).double()).shape
        torch.Size([5, 9])
    """

    def __init__(
        self, features: int = 64, hidden: Sequence[int] = (64,), learn: bool = True
    ) -> None:
        super().__init__()
        self.features = as_count("features", features, 1, MAX_FEATURES)
        widths = hidden if isinstance(hidden, Sequence) else [hidden]
        self.hidden = [as_count("A width in hidden", width, 1, MAX_FEATURES) for width in widths]
        self.learn = bool(learn)
        self.size = self.features + 1

    def arguments(self) -> dict[str, Any]:
        return {"features": self.features, "hidden": self.hidden, "learn": self.learn}

    def setup(self, points: Tensor, generator: torch.Generator) -> None:
        self.weights = nn.ParameterList()
        self.biases = nn.ParameterList()
        for inputs, outputs in itertools.pairwise([points.shape[-1], *self.hidden, self.features]):
            gain = 1.0 if self.weights else 2.0
            weight = gain * normal((outputs, inputs), generator) / inputs**0.5
            self.weights.append(nn.Parameter(weight, self.learn))
            self.biases.append(nn.Parameter(0.5 * normal((outputs,), generator), self.learn))

    def _layers(self, z: Tensor) -> list[Tensor]:
        layers = []
        for weight, bias in zip(self.weights, self.biases, strict=True):
            # tanh(a) = 2 sigmoid(2 a) − 1, which is faster on a CPU.
            z = 2 * nn.functional.linear(z, 2 * weight, 2 * bias).sigmoid() - 1
            layers.append(z)
        return layers

    def forward(self, z: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(z[..., :1]), self._layers(z)[-1]], -1)

    def slope(self, z: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        coefficients = row.dense(self.size)
        layers = self._layers(z)
        sensitivity = coefficients[..., 1:]
        for layer, weight in zip(layers[::-1], list(self.weights)[::-1], strict=True):
            sensitivity = (sensitivity * (1 - layer * layer)) @ weight
        return coefficients[..., 0] + weighted_sum(layers[-1], coefficients[..., 1:]), sensitivity

    def jet(self, z: Tensor, row: Row) -> Jet:
        coefficients = row.dense(self.size)
        layers = self._layers(z)
        weights = list(self.weights)
        slopes = [1 - layer * layer for layer in layers]
        tangents = [weights[0].T]  # (..., d, width): derivatives of what enters each tanh
        for slope, weight in zip(slopes, weights[1:], strict=False):
            tangents.append((tangents[-1] * slope.unsqueeze(-2)) @ weight.T)
        # Only the tanh units curve, so the Hessian is a sum over them.
        sensitivity = coefficients[..., 1:]
        parts = []
        for k in reversed(range(len(layers))):
            sensitivity = sensitivity * slopes[k]
            bend = -2 * layers[k] * sensitivity
            parts.append((tangents[k] * bend.unsqueeze(-2)) @ tangents[k].mT)
            sensitivity = sensitivity @ weights[k]
        value = coefficients[..., 0] + weighted_sum(layers[-1], coefficients[..., 1:])
        return Jet(value, sensitivity, torch.stack(parts).sum(0))


class Network(Basis):
    """A constant and the second of two layers of this `width`."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.size = width + 1

    def setup(self, points: Tensor, generator: torch.Generator) -> None:
        self.perceptron = Perceptron([points.shape[-1], self.size - 1, self.size - 1], generator)

    def forward(self, z: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(z[..., :1]), hardswish(self.perceptron(z))], -1)
