"""Try each control at sizes of every magnitude, since nothing tells its unit."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

_OCTAVES = 40  # each way from 1, so that sizes from 1e-12 to 1e12 are found
_REFINEMENTS = 5  # of the cheapest control, each of which gains at least a digit


def rungs(like: Tensor) -> Tensor:
    """(R,): increasing sizes, each twice the last."""
    return 2.0 ** torch.arange(-_OCTAVES, _OCTAVES + 1).to(like)


def cheapest_control(cost: Callable[[Tensor], Tensor], u: Tensor, limits: Tensor | None) -> Tensor:
    """About the minimum (m,) of `cost`, which maps (P, m) to (P,), one control at a time.

    A control whose cost falls all the way to a limit or for ever has no natural value, and stays
    as it is in `u`.
    """
    box = u.new_tensor([[-torch.inf], [torch.inf]]).expand(2, len(u))
    box = box if limits is None else limits
    shifts = torch.cat([-rungs(u).flip(0), u.new_zeros(1), rungs(u)])
    for k in range(len(u)):
        tried = u[k] + shifts
        best = u[k]
        for _ in range(_REFINEMENTS):
            tried, points = tried.clamp(box[0, k], box[1, k]), u.repeat(len(tried) + 1, 1)
            points[:, k] = torch.cat([best[None], tried])
            costs = cost(points).nan_to_num(torch.inf, torch.inf, torch.inf)
            lowest, row = costs[1:].min(0)
            if lowest < costs[0] - 1e-12 * costs[0].abs() and tried[0] < tried[row] < tried[-1]:
                best = tried[row]
            elif best == u[k]:
                break
            width = (tried[(row + 1).clamp(max=len(tried) - 1)] - tried[row - 1]).abs()
            tried = best + width * torch.linspace(-1, 1, 41).to(u)
        u = torch.where(torch.arange(len(u), device=u.device) == k, best, u)
    return u
