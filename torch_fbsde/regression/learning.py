"""Train the parameters of a basis, which all time steps share."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.adam import adam

from torch_fbsde._core.clock import look_at_clock
from torch_fbsde._core.group import Group
from torch_fbsde.bases.base import Basis
from torch_fbsde.regression.base import Regressor
from torch_fbsde.regression.gradient_descent import GradientDescent
from torch_fbsde.regression.least_squares import LeastSquares

_LEARNING_RATE = 0.02
_ADAM: dict[str, Any] = {  # the defaults of `torch.optim.Adam`
    "beta1": 0.9,
    "beta2": 0.999,
    "eps": 1e-8,
    "weight_decay": 0,
    "amsgrad": False,
    "maximize": False,
}


class TrainingSet(NamedTuple):
    """What the features should explain: T functions on each of S clouds."""

    inputs: Tensor  # (S, M, d)
    targets: Tensor  # (S, M, T)


def is_learnable(basis: Basis) -> bool:
    return any(parameter.requires_grad for parameter in basis.parameters())


def learn_features(
    basis: Basis, training_set: TrainingSet, regressor: Regressor, group: Group, steps: int
) -> None:
    """Lower the regression's residual by changing `basis` in place.

    With `LeastSquares` the coefficients are solved anew at each step (variable projection). They
    are optimal, so the gradient need not pass through them. With `GradientDescent` they are
    solved once and then trained along with the features.
    """
    parameters = [parameter for parameter in basis.parameters() if parameter.requires_grad]
    targets = training_set.targets - group.mean(training_set.targets, 1).unsqueeze(1)
    targets = targets / group.mean(targets.square(), 1).sqrt().clamp(min=1e-300).unsqueeze(1)
    joint = isinstance(regressor, GradientDescent)
    # A firm ridge steers away from features that fit only through huge cancelling coefficients.
    solver = LeastSquares(1e-3 if joint else 1e-6)

    @torch.no_grad()
    def project(features: Tensor) -> Tensor:
        return solver.inverse(features, group) @ group.sum(features.mT @ targets)

    coefficients = project(basis(training_set.inputs)).requires_grad_(joint)
    trained: list[Tensor] = [*parameters, coefficients] if joint else [*parameters]
    # Adam runs as a function, since the class initialises CUDA even for parameters on the CPU.
    means = [torch.zeros_like(parameter) for parameter in trained]
    squares = [torch.zeros_like(parameter) for parameter in trained]
    counts = [torch.zeros(()) for _ in trained]
    best_loss, best = math.inf, [parameter.clone() for parameter in parameters]
    for step in range(steps):
        look_at_clock()
        with torch.enable_grad():
            features = basis(training_set.inputs)
            fitted = features @ (coefficients if joint else project(features))
            loss = (fitted - targets).square().mean()
            gradients = torch.autograd.grad(loss, trained, materialize_grads=True)
        total = float(group.sum(loss.detach().clone()))
        if not math.isfinite(total):
            break
        if total < best_loss:
            best_loss, best = total, [parameter.clone() for parameter in parameters]
        scaled = [group.sum(gradient.contiguous()) / (total + 1e-300) for gradient in gradients]
        rate = _LEARNING_RATE * min((step + 1) / 10, 1 - step / steps)
        with torch.no_grad():
            adam(trained, scaled, means, squares, [], counts, lr=rate, **_ADAM)
    for parameter, value in zip(parameters, best, strict=True):
        parameter.copy_(value)
