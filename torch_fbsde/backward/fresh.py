"""Y at the start of a general FBSDE, from paths that its fit has not seen."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.jets import gradient_of
from torch_fbsde._core.conditions import surely
from torch_fbsde._core.group import ALONE, Group
from torch_fbsde.backward.backups.explicit import Explicit
from torch_fbsde.backward.backups.scheme import Scheme
from torch_fbsde.backward.backups.trapezoid import Trapezoid
from torch_fbsde.models.objective import Estimate
from torch_fbsde.problems.equation import Equation, Guess
from torch_fbsde.sampling.forward import Shift
from torch_fbsde.sampling.paths import ForwardPaths

SCHEMES: dict[str, type[Scheme]] = {"explicit": Explicit, "trapezoid": Trapezoid}


def estimate_of(samples: Tensor, group: Group = ALONE, run: int = 2) -> Estimate:
    """From `samples` (M,), of which each `run` in a row may depend on one another."""
    both = mean_and_variance(samples.unsqueeze(-1), group, run)
    mean, variance = torch.cat(both).tolist()
    return Estimate(mean, math.sqrt(variance))


def mean_and_variance(samples: Tensor, group: Group, run: int) -> tuple[Tensor, Tensor]:
    """The mean (k,) of `samples` (M, k), and its variance (k,). See `estimate_of`."""
    counts, mean = group.counts(samples), group.mean(samples, 0)
    first, total = sum(counts[: group.rank]), sum(counts)
    runs = torch.arange(first, first + len(samples), device=samples.device) // run
    sums = samples.new_zeros(-(-total // run), len(mean)).index_add_(0, runs, samples - mean)
    squares = group.sum(sums).square().sum(0)
    return mean, squares / total**2 * len(sums) / (len(sums) - 1)


def best_blend(errors: Tensor, group: Group = ALONE) -> Tensor:
    """(M,) from estimates (2, M) without and with a control variate.

    Where the fit is poor the control variate adds noise, so only its useful part is taken.
    """
    plain, hedged = errors - group.mean(errors, 1).unsqueeze(1)
    hedge = plain - hedged
    useful = group.mean(hedge * plain, 0) / group.mean(hedge * hedge, 0)
    return errors[0].lerp(errors[1], useful.nan_to_num(0).clamp(0, 1))


def girsanov_shift(equation: Equation, guess: Guess) -> Shift | None:
    """K: the user's, or else ∂h/∂z at the `guess`."""
    if equation.has_girsanov_drift:
        return lambda step, x: equation.girsanov_drift(equation.times[step], x)

    def slope(step: int, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        with torch.enable_grad():
            h = equation.driver(equation.times[step], x, y, z.requires_grad_())
            return gradient_of(h, z, keep_graph=False).nan_to_num_(0, 0, 0)

    def sensitivity(step: int, x: Tensor) -> Tensor:
        y, z = guess.pair(step, x)
        push, limit = slope(step, x, y, z), equation.dt[step].rsqrt()
        if surely(push.abs().max() <= limit):
            return push
        # A poor fit in the tails must not throw paths further than the noise does in a step. What
        # the driver asks for at z = 0 is not the fit's doing.
        bound = slope(step, x, y, torch.zeros_like(z)).abs().clamp(min=limit)
        return push.clamp(-bound, bound)

    return sensitivity if equation.driver_reads_z else None


class Walk(NamedTuple):
    """What one pass back along fresh paths finds."""

    errors: Tensor  # (2, M): the totals of the scheme, less the fit at each path's start
    starts: Tensor  # (M, n)
    increment: Tensor  # (M, p): ΔW of the first step
    mean_path: Tensor  # (N + 1, n)


def walk_back(scheme: Scheme, paths: ForwardPaths) -> Walk:
    means = []
    with scheme.checks:
        for cloud in paths.backward():
            means.append(scheme.group.mean(cloud.states, 1))
            for row in reversed(range(len(cloud.states))):
                scheme.absorb(cloud, row)
    assert cloud.drive is not None
    increment = cloud.drive[0, :, : scheme.equation.noise_dim]
    return Walk(scheme.totals - scheme.latest.y, cloud.states[0], increment, torch.cat(means[::-1]))
