"""What the planner's line search needs to know of its plans, from one loop over their steps."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._native import Loop
from torch_fbsde.planning.barrier import raised


class Assessment(NamedTuple):
    """Of one lane, without its rows. The first three have an entry for each fraction of a step."""

    costs: list[float]
    defects: list[float]  # all added up
    penalty_weights: list[float]  # for those
    parts: float  # at the first fraction: the costs of all steps, without their signs
    closing: float  # what closing its defects would cost
    largest: float  # of its defects


def _assess(fractions: Tensor, values: Tensor, *after: Tensor) -> tuple[Tensor, ...]:
    z, dz, costates, penalty_weights = after
    n, penalty_weights, costs = (
        costates.shape[-1],
        raised(penalty_weights, costates),
        values[..., 0, :],
    )
    planned = z[..., :n, None] + dz[..., :n, None] * fractions.unsqueeze(-2)
    defects = values[..., 1 : 1 + n, :] - planned
    sizes, closing = defects.abs(), (costates * defects[..., 0]).sum(-1, keepdim=True)
    charged = (sizes * penalty_weights.unsqueeze(-1)).sum(-2)
    sums = torch.cat([costs, sizes.sum(-2), charged, costs[..., :1].abs(), closing], -1)
    return penalty_weights, sums, sizes[..., 0].amax(-1)


_LOOPS = {native: Loop(_assess, native) for native in (False, True)}


def assess(
    fractions: Tensor, values: Tensor, z: Tensor, dz: Tensor, *duals: Tensor, native: bool
) -> tuple[list[Assessment], Tensor]:
    """Of the plans z + fraction δz (N + 1, L, d), whose `values` are (N + 1, L, 1 + n + K, A).

    `fractions` are (1, A). `duals` are the step's costates and the charges before it, both
    (N, L, n). Also returns those charges, raised above the costates.
    """
    penalty_weights, sums, defects = _LOOPS[native].map(
        [fractions], [values[:-1], z[1:], dz[1:], *duals]
    )
    figures = (sums.sum(0), values[-1, :, 0], defects.amax(0))
    lanes, count = [], values.shape[-1]
    for own, final, largest in zip(*(each.tolist() for each in figures), strict=True):
        costs = [running + last for running, last in zip(own, final, strict=False)]
        lines = costs, own[count : 2 * count], own[2 * count : 3 * count]
        lanes.append(Assessment(*lines, own[-2] + abs(final[0]), own[-1], largest))
    return lanes, penalty_weights
