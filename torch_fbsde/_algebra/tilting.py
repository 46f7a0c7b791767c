"""Certainty equivalents log E exp(θ v) / θ, for a value v of a Gaussian state."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_fbsde._algebra.differences import Jet
from torch_fbsde._algebra.linalg import matvec, outer

_LEAST_ROOM = 0.05


def tilted(jet: Jet, factor: Tensor, aversion: Tensor | float) -> tuple[Jet, Tensor]:
    """The certainty equivalent of the quadratic `jet`, after noise with a `factor` (..., n, p).

    Also returns the room (...), which is at most 0 if it is infinite. The result stays finite.
    """
    value, gradient, hessian = jet
    least = torch.ones_like(jet.value)
    for channel in factor.unbind(-1):  # The channels are independent, so each is taken in turn.
        bend = matvec(hessian, channel)
        slope = (gradient * channel).sum(-1)
        room = 1 - aversion * (bend * channel).sum(-1)
        least = torch.minimum(least, room)
        room = room.clamp(min=_LEAST_ROOM)
        value = value + (aversion * slope * slope / room - room.log() / aversion) / 2
        gradient = gradient + (aversion * slope / room).unsqueeze(-1) * bend
        hessian = hessian + (aversion / room)[..., None, None] * outer(bend, bend)
    return Jet(value, gradient, hessian), least


def points_around(mean: Tensor, factor: Tensor) -> Tensor:
    """(..., 1 + 2 p, n), for `certainty_equivalent`. Up to p = 3 they are Gauss and Hermite's."""
    offsets = math.sqrt(max(factor.shape[-1], 3)) * factor.mT
    return mean.unsqueeze(-2) + torch.cat([0 * offsets[..., :1, :], offsets, -offsets], -2)


def certainty_equivalent(values: Tensor, aversion: float) -> Tensor:
    """(...) from the `values` (..., 1 + 2 p) at the `points_around`. At θ = 0 it is the mean."""
    channels = values.shape[-1] // 2
    highest = values.amax(-1)
    terms = (aversion * (values - highest.unsqueeze(-1))).exp() if aversion else values
    spread = max(channels, 3)
    mean = ((spread - channels) * terms[..., 0] + terms[..., 1:].sum(-1) / 2) / spread
    return highest + (mean + 1e-300).log() / aversion if aversion else mean
