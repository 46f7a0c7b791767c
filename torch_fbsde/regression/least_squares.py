"""The closed-form fit."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import identity
from torch_fbsde._core.arguments import as_number
from torch_fbsde._core.group import ALONE, Group
from torch_fbsde.regression.base import BatchedRegressor, Fit, scaled_gram


class LeastSquares(BatchedRegressor):
    """Solves the normal equations with `torch.linalg.lstsq`, batched over time.

    They are sums over samples, so processes can add theirs together.

    Args:
        ridge: Damps combinations of features whose relative energy is below about this. It gives
            duplicate, dead and surplus features a finite and repeatable fit. The default is
            1e-9, and 1e-4 for a general FBSDE, whose targets are noisy.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> features = torch.tensor([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]]).double()
        >>> fb.LeastSquares().fit(features, 3 + 2 * features[:, 1]).round().tolist()
        [3.0, 2.0]
    """

    def __init__(self, ridge: float | None = None) -> None:
        self.ridge = None if ridge is None else as_number("ridge", ridge, 1e-14)

    def __repr__(self) -> str:
        return f"LeastSquares(ridge={self.ridge})"

    def inverse(self, features: Tensor, group: Group = ALONE) -> Tensor:
        """(..., K, K): the map from Φᵀy to coefficients."""
        gram, scale = scaled_gram(features, group)
        ridge, unit = self.ridge or 1e-9, identity(gram.shape[-1], gram)
        # "gels" is the one driver on every device. It assumes full rank, which the ridge ensures.
        damped = gram.nan_to_num(0, 0, 0) + ridge * unit
        inverse = torch.linalg.lstsq(damped, unit.expand_as(gram), driver="gels").solution
        # One step of iterated Tikhonov makes the ridge's bias second order.
        inverse = inverse + ridge * inverse @ inverse
        return inverse * scale.unsqueeze(-1) * scale.unsqueeze(-2)

    def prepare(self, features: Tensor, group: Group = ALONE, seed: int = 0) -> Fit:
        inverses = self.inverse(features, group).unbind()
        transposed = features.mT.unbind()

        def fit(row: int, targets: Tensor) -> Tensor:
            return inverses[row].mv(group.sum(transposed[row].mv(targets)))

        return fit

    def projection(self, features: Tensor, weights: Tensor, penalty: Tensor) -> Tensor:
        """(K, M): from targets to the α that minimises Σ weights (Φα − y)² + |penalty α|²."""
        stacked = torch.cat([features * weights.sqrt().unsqueeze(1), penalty])
        return self.inverse(stacked) @ (features.T * weights)
