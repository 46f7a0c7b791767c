"""Whether an FBSDE's path stops between two grid times, by the Brownian bridge between them."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.jets import gradient_of
from torch_fbsde.problems.equation import Equation
from torch_fbsde.sampling.paths import Cloud

_PROJECTIONS = 2  # Newton steps onto the boundary


class Crossing(NamedTuple):
    survival: Tensor  # (M,): the chance that a path does not stop within the step
    payment: Tensor  # (M,): what it gets if it does


def crossing(equation: Equation, step: int, x: Tensor, following: Tensor) -> Crossing:
    """For paths from `x` (M, n) to `following` (M, n).

    Distances from the boundary are counted in the noise across it, which is averaged on the way
    there. For a flat boundary and constant coefficients the chance is then exact.
    """
    (t, later), dt = equation.times[step : step + 2], equation.dt[step]
    first, last = equation.margin(t, x), equation.margin(later, following)
    is_inside = (first > 0) & (last > 0)
    share = first.clamp(min=0) / (first.abs() + last.abs() + 1e-100)
    when, wall = t + share * dt, x.lerp(following, share.unsqueeze(-1))
    for _ in range(_PROJECTIONS):
        margin, way, across = _across(equation, when, wall)
        length = margin / (across.square() + 1e-100)
        # A wall that is further than the noise reaches in a step does not matter.
        is_near = (first > 0) & (margin.abs() < 6 * across * dt.sqrt())
        wall = wall - length.where(is_near, 0.0).unsqueeze(-1) * way
    inside = following.where(is_inside.unsqueeze(-1), x)
    sizes = (_across(equation, *at)[2] + across for at in ((t, x), (later, inside)))
    variance = dt * next(sizes) * next(sizes) / 4
    exponent = (first * last).where(is_inside, 0.0) / (variance + 1e-100)
    return Crossing(-(-2 * exponent).expm1(), equation.stop_value(when, wall))


def _across(equation: Equation, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The margin s (M,), the way ΣΣᵀ∇s (M, n) in which noise changes it, and |Σᵀ∇s| (M,)."""
    keeps_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        free = x if x.requires_grad else x.clone().requires_grad_()
        margin = equation.margin(t, free)
        normal = gradient_of(margin, free, keeps_graph).nan_to_num(0, 0, 0)
    diffusion = equation.diffusion(t, x, equation.stop_value(t, x)).nan_to_num(0, 0, 0)
    pulled = equation.pull(diffusion, normal)
    size = (pulled.square().sum(-1) + 1e-200).sqrt()
    return margin if keeps_graph else margin.detach(), equation.push(diffusion, pulled), size


class Survivors(Cloud):
    """A cloud for a fit, in which paths that go on stand in for those that have stopped.

    A fit across the boundary would have to follow the value's kink there.
    """

    whole: Cloud
    chosen: Tensor  # (S, M): which path of the `whole` each is

    @classmethod
    def of(cls, equation: Equation, cloud: Cloud) -> Cloud:
        if equation.stopping is None:
            return cloud
        live = equation.margin(equation.times[cloud.span, None], cloud.states) > 0
        order, counts = (~live).argsort(dim=1, stable=True), live.sum(1, keepdim=True)
        own = torch.arange(live.shape[1], device=live.device).expand_as(order)
        chosen = order.gather(1, own % counts.clamp(min=1)).where(counts > 0, own)
        states = cloud.states.gather(1, chosen.unsqueeze(-1).expand_as(cloud.states))
        survivors = cls(cloud.first, states, cloud.following, cloud.drive)
        survivors.whole, survivors.chosen = cloud, chosen
        return survivors
