"""What every regressor offers, and the closed-form fit."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import identity
from torch_fbsde._core.arguments import as_number
from torch_fbsde._core.group import ALONE, Group

Fit = Callable[[int, Tensor], Tensor]
"""From a step's position and its targets (M,) to coefficients (K,)."""


class Regressor:
    """Finds the coefficients that best explain targets from features.

    To write your own, define `fit`. Give it a `__repr__` that shows its settings, so that a change
    to them is noticed on resuming. It cannot be shared among processes.

    Examples:
        >>> class Pseudoinverse(fb.Regressor):
        ...     def fit(self, features, targets):
        ...         return torch.linalg.pinv(features) @ targets
        >>> fb.solve(fb.systems.pendulum(dt=0.1), regressor=Pseudoinverse()).converged
        True
    """

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def fit(self, features: Tensor, targets: Tensor) -> Tensor:
        """Solve one regression.

        Args:
            features: (M, K).
            targets: (M,).

        Returns:
            The coefficients (K,).
        """
        raise NotImplementedError(f"{type(self).__name__} has no fit method. Define it.")

    def prepare(self, features: Tensor, group: Group = ALONE, seed: int = 0) -> Fit:
        """Do all that needs no targets, for the features (S, M, K) of S steps at once."""
        if group.size > 1:
            raise ValueError(
                f"regressor={self!r} sees only one process's samples. Use one process, or "
                "LeastSquares or GradientDescent."
            )
        return lambda row, targets: self.fit(features[row], targets)


class BatchedRegressor(Regressor):
    """One that defines `prepare`, of which a single fit is a special case."""

    def fit(self, features: Tensor, targets: Tensor) -> Tensor:
        return self.prepare(features.unsqueeze(0))(0, targets)


def scaled_gram(features: Tensor, group: Group) -> tuple[Tensor, Tensor]:
    """ΦᵀΦ (..., K, K) for features scaled to unit length, and those scales (..., K)."""
    gram = group.sum(features.mT @ features)
    energy = gram.diagonal(dim1=-2, dim2=-1)
    # A feature that is nearly zero on every sample must not be magnified into a full one.
    typical = energy.where(energy > 0, torch.nan).nanmedian(-1, keepdim=True).values
    scale = torch.maximum(energy, 1e-4 * typical).nan_to_num(1.0).rsqrt()
    return gram * scale.unsqueeze(-1) * scale.unsqueeze(-2), scale


def condition_number(features: Tensor, group: Group = ALONE) -> float:
    """Of the scaled features (M, K), capped at 1e8."""
    gram = scaled_gram(features, group)[0].cpu()  # On a device, the rest would wait three times.
    values = torch.linalg.eigvalsh(gram.nan_to_num(0, 0, 0))
    return float((values[-1] / values[0].clamp(min=1e-16 * float(values[-1]) + 1e-300)).sqrt())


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
        ridge = self.ridge or 1e-9
        unit = identity(gram.shape[-1], gram)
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
