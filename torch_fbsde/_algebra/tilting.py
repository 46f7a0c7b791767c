"""Certainty equivalents log E exp(θ v) / θ, for a value v of a Gaussian state."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from numpy.polynomial.hermite_e import hermegauss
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


def by_quadrature(
    function: Callable[[Tensor], Tensor], mean: Tensor, factor: Tensor, nodes: int, aversion: float
) -> Tensor:
    """The certainty equivalent (...) of a `function` of points (..., P, n), which may have kinks.

    Each noise channel gets Gauss and Hermite's rule with an odd number of `nodes`. The changes that
    the channels make are added up, which is exact for a quadratic at θ = 0.
    """
    offsets, weights = (mean.new_tensor(each.tolist()) for each in hermegauss(nodes))
    weights = weights / math.sqrt(2 * math.pi)
    total = torch.zeros_like(mean[..., 0])
    for number, channel in enumerate(factor.unbind(-1)):
        values = function(mean.unsqueeze(-2) + offsets.unsqueeze(-1) * channel.unsqueeze(-2))
        if aversion:
            highest = values.amax(-1, keepdim=True)
            powers = (weights * (aversion * (values - highest)).exp()).sum(-1)
            total = total + highest[..., 0] + powers.log() / aversion
        else:
            total = total + (weights * values).sum(-1)
        if number:
            total = total - values[..., nodes // 2]
    return total
