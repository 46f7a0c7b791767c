"""How a basis learns: steps of descent on its weights and its coefficients together.

Every method first solves for the coefficients on the features as they are. `train` then lowers
what that regression leaves, on minibatches of its samples.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_fbsde.bases.base import Basis
from torch_fbsde.regression.descent import Descent
from torch_fbsde.regression.least_squares import LeastSquares

RATE = 0.02  # of SOAP, for inputs and targets of unit size
_BATCH = 256  # samples. A smaller one would take as long, since a step is mostly overhead.
_PASSES = 2  # over the samples. After one, ten double wells stay 3% above their optimum.
_FEWEST_STEPS = 100  # SOAP's averages take about so many to settle.
_FIRM_RIDGE = 1e-3  # Descent cannot start from huge coefficients that cancel each other.


def is_learnable(basis: Basis) -> bool:
    return any(parameter.requires_grad for parameter in basis.parameters())


def train(
    module: nn.Module,
    squared_errors: Callable[[Tensor], Tensor],
    importance: Tensor,
    generator: torch.Generator,
    steps: int | None = None,
    rate: float = RATE,
) -> None:
    """Lower the mean of P squared errors, by changing the parameters of the `module`.

    Args:
        squared_errors: From the indices (B,) of some samples to their errors (B,), of unit size.
        importance: (P,): how often each sample is drawn. Its error is weighed by the inverse.
        steps: By default enough for two passes over the samples.
        rate: The learning rate, which falls to zero over the second half of the steps.
    """
    if steps is None:
        steps = max(_FEWEST_STEPS, _PASSES * len(importance) // _BATCH)
    batches = torch.multinomial(importance, steps * _BATCH, replacement=True, generator=generator)
    descent = Descent(module)
    for number, rows in enumerate(batches.view(steps, _BATCH)):
        with torch.enable_grad():
            errors = squared_errors(rows)
        decay = min(1, 2 * (1 - number / steps))
        descent.step(errors, 1 / importance[rows], rate * decay)


class TrainingSet(NamedTuple):
    """What the features should explain: T functions on each of S clouds."""

    inputs: Tensor  # (S, M, d)
    targets: Tensor  # (S, M, T)


class _Expansion(nn.Module):
    """φ(z) · α, with coefficients (S, K, T) for each function on each cloud."""

    def __init__(self, basis: Basis, coefficients: Tensor) -> None:
        super().__init__()
        self.basis = basis
        self._shape = coefficients.shape
        self.coefficients = nn.Parameter(coefficients.mT.flatten(0, 1).clone())  # (S T, K)

    def forward(self, clouds: Tensor, z: Tensor) -> Tensor:
        """(B, T), at the inputs `z` (B, d) of the `clouds` (B,)."""
        count, size, _ = self._shape
        coefficients = self.coefficients.view(count, -1, size)[clouds]
        return (coefficients * self.basis(z).unsqueeze(1)).sum(-1)


def learn_features(
    basis: Basis, training_set: TrainingSet, generator: torch.Generator, steps: int
) -> None:
    """Lower the residual of the regressions in the `training_set`, by changing the `basis`."""
    inputs, targets = training_set
    targets = targets - targets.mean(1, keepdim=True)
    targets = targets / targets.square().mean(1, keepdim=True).sqrt().clamp(min=1e-300)
    features = basis(inputs)
    coefficients = LeastSquares(_FIRM_RIDGE).inverse(features) @ features.mT @ targets
    residual = (features @ coefficients - targets).square().mean()
    if not residual > 0:
        return
    expansion = _Expansion(basis, coefficients)
    count = inputs.shape[1]

    def squared_errors(rows: Tensor) -> Tensor:
        clouds = rows // count
        samples = rows % count
        errors = expansion(clouds, inputs[clouds, samples]) - targets[clouds, samples]
        return errors.square().mean(-1) / residual

    train(expansion, squared_errors, inputs.new_ones(len(inputs) * count), generator, steps)
