"""The value after one step, weighed over what the noise may do in it."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import unexpanded
from torch_fbsde._algebra.tilting import by_quadrature, certainty_equivalent, points_around, tilted
from torch_fbsde.models.objective import objective_of
from torch_fbsde.models.transition import Spread
from torch_fbsde.values.value import FittedValue


class Expectation(NamedTuple):
    """E v(x′), or log E exp(θ v(x′)) / θ for an `aversion` θ > 0.

    Attributes:
        weighs_noise: Whether even noise that the control does not change moves a policy's choice.
            Each Brownian channel then gets Gauss and Hermite's three points, and not a ± pair.
        nodes: If it is not 0, each channel gets a quadrature with so many.
    """

    aversion: float = 0.0
    weighs_noise: bool = False
    nodes: int = 0

    @property
    def needs_noise(self) -> bool:
        return self.weighs_noise or bool(self.aversion or self.nodes)

    def __call__(self, value: FittedValue, step: Tensor, mean: Tensor, spread: Spread) -> Tensor:
        """(...), for next states that have this `spread` around their `mean` (..., n).

        For J separate sets of outcomes it is v + Σ_j (E_j v − v), which is exact for a quadratic.
        """
        factor, kinds = spread
        if not kinds:
            return self._gaussian(value, step, mean, factor)
        total = torch.zeros_like(mean[..., 0])
        if len(kinds) > 1:
            total = (1 - len(kinds)) * self._gaussian(value, step, mean, factor)
        steps = step.unsqueeze(-1) if step.dim() else step
        factors = None if factor is None else factor.unsqueeze(-3)
        for chances, moves in kinds:
            values = self._gaussian(value, steps, mean.unsqueeze(-2) + moves, factors)
            total = total + objective_of(self.aversion).weighed(values, chances)
        return total

    def _gaussian(
        self, value: FittedValue, step: Tensor, mean: Tensor, factor: Tensor | None
    ) -> Tensor:
        """(...), for x′ = `mean` (..., n) + `factor` (..., n, p) ε."""
        if factor is None or not self.needs_noise:
            return value.expected(step, mean, factor)
        at_points = functools.partial(value.at, step.unsqueeze(-1) if step.dim() else step)
        if self.nodes:
            return by_quadrature(at_points, mean, factor, self.nodes, self.aversion)
        if not value.basis.is_quadratic:
            return certainty_equivalent(at_points(points_around(mean, factor)), self.aversion)
        if self.aversion:
            return tilted(value.jet(step, mean), unexpanded(factor), self.aversion)[0].value
        return value.expected(step, mean, factor)
