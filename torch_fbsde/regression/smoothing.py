"""A fit that is as smooth as its targets are noisy, and how well features would predict."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._core.group import ALONE, Group
from torch_fbsde.regression.base import BatchedRegressor, Fit
from torch_fbsde.regression.least_squares import LeastSquares

_PENALTIES = -11, 0, 34  # per sample: from 1e-11 to 1, in so many steps
_EXACT = 1e-6  # of the targets' variance


class Smoothing(BatchedRegressor):
    """Least squares with the penalty λ |roughness × α|². Each fit takes the most likely λ.

    `roughness` is (K,), and the first feature is the constant, which is free.
    """

    def __init__(self, roughness: Tensor) -> None:
        self.roughness = roughness

    def _modes(
        self, features: Tensor, group: Group = ALONE
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The count of samples, and the means, energies and coefficients of uncorrelated modes."""
        gram, rough = group.sum(features.mT @ features), self.roughness.to(features)
        count = gram[..., :1, 0]
        means = gram[..., 0, :] / count
        covariance = gram / count.unsqueeze(-1) - means.unsqueeze(-1) * means.unsqueeze(-2)
        energies, modes = torch.linalg.eigh((covariance / rough.outer(rough)).nan_to_num(0, 0, 0))
        return count, means, energies.clamp(min=0), modes / rough.unsqueeze(-1)

    @staticmethod
    def _choose(count: Tensor, energies: Tensor, along: Tensor, variance: Tensor) -> Tensor:
        """(..., 1): λ, for targets with this `variance` and covariances `along` the modes."""
        penalties = torch.logspace(*_PENALTIES, dtype=energies.dtype, device=energies.device)
        damped = energies.unsqueeze(-2) + penalties.unsqueeze(-1)
        left = variance - (along.square().unsqueeze(-2) / damped).sum(-1)
        surprise = count * left.maximum(1e-12 * variance).clamp(min=1e-300).log()
        surprise += (damped / penalties.unsqueeze(-1)).log().sum(-1)
        return penalties[surprise.argmin(-1, keepdim=True)]

    def prepare(self, features: Tensor, group: Group = ALONE, seed: int = 0) -> Fit:
        count, means, energies, modes = self._modes(features, group)

        def fit(row: int, targets: Tensor) -> Tensor:
            mean = group.mean(targets, 0)
            centred = targets - mean
            sums = torch.cat([centred @ features[row], centred.square().sum(0, keepdim=True)])
            moments = group.sum(sums) / count[row]
            along = moments[:-1] @ modes[row]
            penalty = self._choose(count[row], energies[row], along, moments[-1:])
            coefficients = modes[row] @ (along / (energies[row] + penalty))
            coefficients[0] += mean - means[row] @ coefficients
            return coefficients

        return fit

    def unexplained(self, features: Tensor, targets: Tensor) -> float:
        """As the function of that name, for these fits."""
        count, _, energies, modes = self._modes(features)
        centred = targets - targets.mean(-1, keepdim=True)
        variance = centred.square().mean(-1, keepdim=True)
        along = (centred.unsqueeze(1) @ features @ modes)[:, 0] / count
        damped = energies + self._choose(count, energies, along, variance)
        left = variance[:, 0] - (along.square() / damped * (2 - energies / damped)).sum(-1)
        return _pooled(left, variance[:, 0], (1 + (energies / damped).sum(-1)) / count[:, 0])


def _pooled(left: Tensor, variance: Tensor, freedom: Tensor | float) -> float:
    shares = (left / variance).where(variance > 0, 0).nan_to_num(torch.inf).clamp(min=0) + _EXACT
    return float(
        (shares / (1 - torch.as_tensor(freedom, device=left.device).clamp(max=0.99)) ** 2)
        .log()
        .mean()
        .exp()
    )


def _residuals(features: Tensor, columns: Tensor) -> Tensor:
    inverse = LeastSquares(1e-6).inverse(features)
    return columns - features @ (inverse @ (features.mT @ columns))


def unexplained(features: Tensor, targets: Tensor) -> float:
    """The share of variance that S least-squares fits leave, by generalised cross-validation.

    It is their geometric mean, for `features` (S, M, K) and `targets` (S, M).
    """
    centred = (targets - targets.mean(-1, keepdim=True)).unsqueeze(-1)
    left, variance = (
        part.square().mean((1, 2)) for part in (_residuals(features, centred), centred)
    )
    return _pooled(left, variance, features.shape[-1] / features.shape[-2])


def explained_by_each(features: Tensor, extras: Tensor, targets: Tensor) -> Tensor:
    """(E,): the mean share of what `features` leave that each of `extras` (S, M, E) explains."""
    both = _residuals(features, torch.cat([extras, targets.unsqueeze(-1)], -1))
    return torch.cosine_similarity(both[..., :-1], both[..., -1:], 1, 1e-100).square().mean(0)
