"""The backward pass, shared by control problems and general FBSDEs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_fbsde._core.clock import look_at_clock
from torch_fbsde._core.group import ALONE, Group
from torch_fbsde.regression.base import Fit
from torch_fbsde.sampling.paths import Cloud

_SAMPLED_STEPS = 6


class Recursion(NamedTuple):
    """For one cloud: each row's regression targets (M,), and where its coefficients (K,) go."""

    targets: Callable[[int], Tensor]
    store: Callable[[int, Tensor], None]


class Backup(Protocol):
    """What is regressed at each step."""

    def over(self, cloud: Cloud, fit: Fit) -> Recursion: ...


class Design(Protocol):
    """What it is regressed on."""

    def prepare(self, cloud: Cloud) -> Fit:
        """Do for all the cloud's steps at once what needs no targets."""

    def predict(self, row: int, coefficients: Tensor) -> Tensor:
        """Fitted values (M,) at a row of the latest cloud."""

    def condition(self, row: int) -> float: ...


class Sample(NamedTuple):
    """One step's regression problem, kept for diagnostics and for learning features."""

    step: int
    states: Tensor  # (M, n)
    targets: Tensor  # (M,)


class Report(NamedTuple):
    """The worst residual (relative to the targets' deviation) and conditioning among `samples`.

    The residual is NaN if a fit was.
    """

    residual: float
    condition: float
    samples: list[Sample]


def regress_backward(
    clouds: Iterable[Cloud], design: Design, backup: Backup, steps: int, group: Group = ALONE
) -> Report:
    """Regress every step's targets, from the final time back to the start."""
    sampled = {steps * k // _SAMPLED_STEPS for k in range(_SAMPLED_STEPS)}
    fitted = []
    conditions = []
    samples = []
    for cloud in clouds:
        fit = design.prepare(cloud)
        targets_at, store = backup.over(cloud, fit)
        for row in reversed(range(len(cloud.states))):
            look_at_clock()
            targets = targets_at(row)
            coefficients = fit(row, targets)
            if cloud.first + row in sampled:
                fitted.append(design.predict(row, coefficients))
                conditions.append(design.condition(row))
                samples.append(
                    Sample(cloud.first + row, cloud.states[row].clone(), targets.clone())
                )
            store(row, coefficients)
    return Report(_worst_residual(samples, fitted, group), max(conditions), samples)


def _worst_residual(samples: list[Sample], fitted: list[Tensor], group: Group) -> float:
    targets = torch.stack([sample.targets for sample in samples])
    errors = torch.stack([targets - torch.stack(fitted), targets - group.mean(targets, 1)[:, None]])
    pairs = zip(*group.mean(errors.square(), 2).tolist(), strict=True)
    residuals = [(unexplained / total) ** 0.5 if total else 0.0 for unexplained, total in pairs]
    return math.nan if any(map(math.isnan, residuals)) else max(residuals)
