"""Decide the jumps in a model's noise, so that rare ones are seen without luck.

A model's *triggers* are the channels of its noise that decide whether each kind of jump happens.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde.models.base import Model

_SURE = 40.0  # deviations, at which a trigger decides any jump that has a chance
_MANY_PATHS = 64


def decided(model: Model, noise: Tensor, kind: int | None) -> Tensor:
    """The `noise` (..., p), under which only that `kind` of jump happens."""
    noise = noise.clone()
    for number, channel in enumerate(model.triggers):
        noise[..., channel] = _SURE if number == kind else -_SURE
    return noise


def landings(model: Model, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
    """(..., J, n): what each kind of jump would add to a step, with the marks of the `noise`."""
    kinds = [None, *range(len(model.triggers))]
    without, *others = (model.sample(t, x, u, dt, decided(model, noise, k)) for k in kinds)
    return (torch.stack(others, -2) - without.unsqueeze(-2)).nan_to_num(0, 0, 0)


def have_jumped(model: Model, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
    """(...): whether a jump moves the state in the step under this `noise` (..., p)."""
    own = model.sample(t, x, u, dt, noise)
    return (own - model.sample(t, x, u, dt, decided(model, noise, None))).nan_to_num(0).any(-1)


def stratified(model: Model, noise: Tensor) -> Tensor:
    """The `noise` (S, M, p), with the triggers of many paths spread evenly over their law.

    Each is still standard normal, but the number of jumps among all paths is then the expected one.
    """
    if not model.triggers or noise.shape[1] < _MANY_PATHS:
        return noise
    noise = noise.clone()
    for channel in model.triggers:
        draws = noise[..., channel].flatten()
        # A draw's late decimals are uniform, and place it within its stratum.
        within = (1e3 * draws).remainder(1).clamp(1e-9, 1 - 1e-9)
        ranks = torch.empty_like(draws)
        ranks[draws.argsort()] = torch.arange(len(draws)).to(draws)
        noise[..., channel] = torch.special.ndtri((ranks + within) / len(draws)).view(
            len(noise), -1
        )
    return noise
