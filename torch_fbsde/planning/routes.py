"""Routes that derivatives cannot see: through a defect in a flat wall, or round the other side."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde.models.budget import block_size
from torch_fbsde.planning.derivatives import values_along
from torch_fbsde.planning.interior import planner_numbers
from torch_fbsde.planning.lq_approximation import LQApproximation
from torch_fbsde.planning.patterns import along

_RAYS = 12  # About how many directions a plan is displaced in, with one or more per state.
_POINTS = 24  # along each half of a ray
_HUMP = 0.05  # The cost must fall again by this fraction along a ray to show another valley.
# The penalty, in cost scales, for violating a constraint by its own scale at all times.
_FINE = 10.0
_ROUTES = 4


def other_routes(approximation: LQApproximation) -> Tensor:
    """Guesses z (N + 1, L, d) in other valleys than the plan's. Mostly there are none.

    A ray is the cheapest way to displace one state at one time, if the problem were as it is near
    the plan. It is followed until that would double the cost, since no saving could then pay.
    """
    program, plan, z = approximation.program, approximation.plan, approximation.z
    steps, n = program.model.steps, program.model.state_dim
    count = max(1, _RAYS // n)
    times = (steps * (1 + torch.arange(count, device=z.device)) // (count + 1)).clamp(min=1)
    pushes = z.new_zeros(steps + 1, count * n, program.dim)
    lanes = torch.arange(count * n, device=z.device)
    pushes[times[lanes // n], lanes, lanes % n] = 1
    fractions = torch.linspace(-1, 1, 2 * _POINTS + 1).to(z)
    rays = torch.zeros_like(pushes)
    merits = z.new_empty(len(lanes), len(fractions))
    for block in lanes.split(block_size(planner_numbers(program.model, 1))):
        if program.is_late():
            return z[:, :0]
        rays[:, block] = _rays(approximation, pushes[:, block])
        merits[block] = _merits(approximation, rays[:, block], fractions)
    halves = torch.cat([merits[:, : _POINTS + 1].flip(1), merits[:, _POINTS:]])
    fallen = halves < halves.cummax(1).values - _HUMP * plan.unit
    lowest, point = torch.where(fallen, halves, torch.inf).min(1)
    best = lowest.argsort()[:_ROUTES]
    best = best[lowest[best] < halves[0, 0] + plan.unit]
    lengths = fractions[_POINTS + point[best]] * torch.where(best < len(lanes), -1, 1)
    return z + lengths.unsqueeze(-1) * rays[:, best % len(lanes)]


def _rays(approximation: LQApproximation, pushes: Tensor) -> Tensor:
    """(N + 1, L, d): how the plan yields to these forces, until its cost would double."""
    rays = approximation.response(pushes)
    costs = -0.5 * (pushes * rays).sum((0, 2))
    return (rays * (approximation.plan.unit / costs).sqrt().unsqueeze(-1)).nan_to_num(0, 0, 0)


def _merits(approximation: LQApproximation, rays: Tensor, fractions: Tensor) -> Tensor:
    """(L, A): the cost along the rays, with what it takes to close defects and to hold rows."""
    program, plan, n = (
        approximation.program,
        approximation.plan,
        approximation.program.model.state_dim,
    )
    z = approximation.z.expand_as(rays)
    values = values_along(program, z, rays, along(fractions, program.dim))
    defects = values[:-1, :, 1 : 1 + n] - z[1:, :, :n, None] - rays[1:, :, :n, None] * fractions
    merits = values[:, :, 0].sum(0) + torch.einsum(
        "klia,ki->la", defects.abs_(), plan.costates.abs()
    )
    first = program.fuel_rows.start
    if first < program.size:
        lower, upper = program.prices[..., first:].unbind(1)
        fines = 2 * plan.multipliers[:, first:].abs() + _FINE * program.pace.unsqueeze(-1)
        g = values[:, :, 1 + n + first :]
        for price, excess in ((upper, g), (lower, -g)):
            price = price.minimum(fines) * program.applies[:, first:]
            merits += torch.einsum("klia,ki->la", excess.clamp(min=0), price)
    return merits.nan_to_num(torch.inf, torch.inf, torch.inf)
