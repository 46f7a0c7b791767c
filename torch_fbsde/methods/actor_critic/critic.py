"""The regression of a learned value.

Its loss has the slope (v − y) / v' in the level. So errors are relative, and yet the fit is the
mean of the targets y, tail events included, which a fit of their logarithm would miss.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import identity
from torch_fbsde._core.random import integers
from torch_fbsde._native import Loop
from torch_fbsde.backward.recursion import Report
from torch_fbsde.bases.mlp import Network
from torch_fbsde.regression.base import Regressor, condition_number
from torch_fbsde.regression.learning import Descent
from torch_fbsde.values.learned import LearnedValue

_CHUNK = 2_000_000  # features, of all the states that are evaluated at once
_ERRORS = (-2.0, 30.0)  # Relative errors of the value are clipped to this range.
_HEADROOM = 0.4  # How far the critic's bounds reach beyond the paths' costs, in levels.
_FORGETTING = 0.02  # in levels per round: how fast the bounds close in again
_DAMPING = 0.03  # The ridge of a Gauss-Newton step, relative to a feature's mean square.
_TRUSTED = 0.1  # The trust region of that step, in levels. A few tail events can sway it.


class Samples(NamedTuple):
    """What a network is fitted to."""

    steps: Tensor  # (S,)
    states: Tensor  # (S, n)
    targets: Tensor  # (S,) for the critic, and (S, m) for the actor

    def draw(self, count: int, generator: torch.Generator) -> Samples:
        rows = integers(len(self.steps), (count,), generator)
        return Samples(*(part.index_select(0, rows) for part in self))


class Critic:
    def __init__(self, value: LearnedValue) -> None:
        self.value = value
        self.descent = Descent(value)
        self._levels = Loop(self._level_and_slope, isinstance(value.basis, Network))

    def admit(self, steps: Tensor, costs: Tensor) -> None:
        """Let the bounds hold these costs-to-go (S, M) at the `steps` (S,)."""
        value = self.value
        lowest, highest = (value.level_of(steps, each) for each in costs.aminmax(dim=1))
        value.bounds[0] = (lowest.min() - _HEADROOM).minimum(value.bounds[0] + _FORGETTING)
        value.bounds[1] = (highest.max() + _HEADROOM).maximum(value.bounds[1] - _FORGETTING)

    def _level_and_slope(self, step: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            level = self.value.level(step, x)
            (slope,) = torch.autograd.grad(level.sum(), x, materialize_grads=True)
        return level.detach(), slope

    def evaluate(self, steps: Tensor, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At states (S, M, n): the values, their gradients, and their slopes in the level."""
        value = self.value
        run = max(1, _CHUNK // (states.shape[1] * self.value.basis.size))
        pairs = zip(steps.split(run), states.split(run), strict=True)
        parts = [self._levels.map([step], [x]) for step, x in pairs]
        raw, slope = map(torch.cat, zip(*parts, strict=True))
        raw = raw.nan_to_num(0)
        level = raw.clamp(*value.bounds)
        steps = steps.unsqueeze(1)
        sizes = value.height_at(steps) * level.cosh()
        gradients = slope * (sizes * (level == raw)).unsqueeze(-1)
        return value.from_level(steps, level), gradients.nan_to_num_(0, 0, 0), sizes

    def _errors(self, samples: Samples, levels: Tensor) -> Tensor:
        """(S,): by how much the `levels` should rise."""
        value = self.value
        level = levels.detach().clamp(-50, 50)
        errors = samples.targets - value.from_level(samples.steps, level)
        return (errors / value.height_at(samples.steps) / level.cosh()).clamp(*_ERRORS)

    def train(self, batch: Samples, rate: float) -> None:
        """Features and coefficients together, by one step of descent."""
        with torch.enable_grad():
            levels = self.value.level(batch.steps, batch.states)
        self.descent.step(levels, -self._errors(batch, levels), rate)

    def regress(
        self, samples: Samples, regressor: Regressor, seed: int, trusted: float = _TRUSTED
    ) -> Report:
        """The coefficients alone, by one damped step of iteratively reweighted least squares.

        It changes no level by more than is `trusted`.
        """
        value = self.value
        features = value.basis(value.basis_inputs(samples.steps, samples.states)).to(
            samples.targets
        )
        for weights, row in zip(value.hats[samples.steps].T, value.coefficients, strict=True):
            near = weights > 0
            levels = value.level(samples.steps, samples.states)
            errors = self._errors(samples, levels)
            roots = weights[near].sqrt()
            design = features[near] * roots.unsqueeze(1)
            damping = (_DAMPING * design.square().sum(0).mean()).sqrt() * identity(len(row), design)
            fit = regressor.prepare(torch.cat([design, damping]).unsqueeze(0), seed=seed)
            change = fit(0, torch.cat([errors[near] * roots, design.new_zeros(len(row))]))
            if math.isfinite(largest := float((features @ change).abs().max())):
                row += change.to(row) * trusted / max(largest, trusted)
        residual = float(errors.square().mean().sqrt())
        return Report(residual, condition_number(features), [])
