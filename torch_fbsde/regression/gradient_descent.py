"""The iterative fit."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_count, as_positive
from torch_fbsde._core.group import ALONE, Group
from torch_fbsde._core.random import stream
from torch_fbsde.regression.base import BatchedRegressor, Fit

_STEPS_PER_ROUND = 10


class GradientDescent(BatchedRegressor):
    """Minimises the squared error with a `torch.optim` optimiser.

    Each fit starts from the one before. It works in short rounds, each of which fits what is
    left, rescaled to unit size, so the learning rate need not match the problem's units.

    Args:
        optimizer: An optimiser class, its name in `torch.optim`, or a function of
            `(parameters, lr=...)`.
        lr: The learning rate. It is halved whenever a round makes the fit worse.
        batch_size: Samples per minibatch. None uses all.
        max_steps: The most optimiser steps for one fit.
        tolerance: Stop once the gradient has shrunk by this factor.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> features = torch.tensor([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]]).double()
        >>> fb.GradientDescent().fit(features, 3 + 2 * features[:, 1]).round().tolist()
        [3.0, 2.0]
    """

    def __init__(
        self,
        optimizer: str | Callable[..., torch.optim.Optimizer] = "Adam",
        lr: float = 0.3,
        batch_size: int | None = None,
        max_steps: int = 1000,
        tolerance: float = 1e-4,
    ) -> None:
        factory = getattr(torch.optim, optimizer, None) if isinstance(optimizer, str) else optimizer
        if not callable(factory):
            raise ValueError(
                f"optimizer is {optimizer!r}. Pass a class from torch.optim, or its name, such "
                "as 'Adam'."
            )
        self.optimizer: Callable[..., torch.optim.Optimizer] = factory
        self.lr = as_positive("lr", lr)
        self.tolerance = as_positive("tolerance", tolerance)
        self.batch_size = None if batch_size is None else as_count("batch_size", batch_size)
        self.max_steps = as_count("max_steps", max_steps)

    def __repr__(self) -> str:
        factory: Any = (
            self.optimizer.func if isinstance(self.optimizer, functools.partial) else self.optimizer
        )
        return (
            f"GradientDescent({getattr(factory, '__name__', 'custom')}, lr={self.lr}, "
            f"batch_size={self.batch_size}, max_steps={self.max_steps}, tolerance={self.tolerance})"
        )

    def prepare(self, features: Tensor, group: Group = ALONE, seed: int = 0) -> Fit:
        mean = group.mean(features, 1)
        centred = features - mean.unsqueeze(1)
        deviation = group.mean(centred.square(), 1).sqrt()
        # The first constant feature carries the mean, so that the others can be centred.
        constant = deviation <= 1e-12 * mean.abs()
        carrier = constant & (mean != 0)
        carrier &= carrier.cumsum(-1) == 1
        shift = mean * (carrier.any(-1, keepdim=True) & ~carrier)
        size = (deviation.square() + (mean - shift).square()).sqrt()
        scale = torch.where((constant & ~carrier) | (size == 0), 0.0, 1 / size)
        generator = stream(seed, "minibatches", group.rank)
        latest = torch.zeros_like(mean[0])

        @torch.no_grad()
        def fit(row: int, targets: Tensor) -> Tensor:
            standard = (features[row] - shift[row]) * scale[row]
            latest.copy_(self._descend(standard, targets, latest, group, generator))
            coefficients = latest * scale[row]
            return coefficients - torch.where(
                carrier[row], (coefficients @ shift[row]) / mean[row], 0.0
            )

        return fit

    def _descend(
        self,
        features: Tensor,
        targets: Tensor,
        start: Tensor,
        group: Group,
        generator: torch.Generator,
    ) -> Tensor:
        count = float(group.sum(targets.new_tensor(len(targets))))

        def assess(weights: Tensor) -> tuple[Tensor, float]:
            residual = features @ weights - targets
            sums = group.sum(torch.cat([features.T @ residual, residual.square().sum()[None]]))
            return sums[:-1] / count, float(sums[-1])

        gram = None if self.batch_size else group.sum(features.T @ features) / count
        weights = start
        lr = self.lr
        gradient, error = assess(weights)
        if not gradient.isfinite().all():
            return torch.full_like(start, torch.nan)
        goal = self.tolerance * float(gradient.norm())
        for _ in range(0, self.max_steps, _STEPS_PER_ROUND):
            size = float(gradient.norm())
            if size <= goal:
                break
            trial = weights + size * self._round(
                features, gram, gradient / size, lr, group, generator
            )
            trial_gradient, trial_error = assess(trial)
            if trial_error <= error:
                weights = trial
                gradient = trial_gradient
                error = trial_error
                lr = 1.2 * lr
            else:
                lr /= 2
        return weights

    def _round(
        self,
        features: Tensor,
        gram: Tensor | None,
        gradient: Tensor,
        lr: float,
        group: Group,
        generator: torch.Generator,
    ) -> Tensor:
        """A change of the weights. Minibatches estimate only how the full `gradient` changes.

        That is stochastic variance-reduced descent: its noise vanishes at the solution. Without
        minibatches, the mean of φ φᵀ in `gram` (K, K) gives that change.
        """
        change = torch.zeros_like(gradient, requires_grad=True)
        optimizer = self.optimizer([change], lr=lr)

        def closure() -> Any:
            step = change.detach()
            if gram is None:
                count = self.batch_size or 0
                batch = features
                if count < len(features):
                    batch = features[torch.randint(len(features), (count,), generator=generator)]
                curved = group.average(batch.T @ (batch @ step) / len(batch))
            else:
                curved = gram @ step
            change.grad = gradient + curved
            return (gradient + 0.5 * curved) @ step

        for _ in range(_STEPS_PER_ROUND):
            optimizer.step(closure)
        return change.detach()
