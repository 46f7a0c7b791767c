"""What the planner's line search needs to know of each step of its plans, in one loop."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._native import Loop
from torch_fbsde.planning.barrier import raised


def _assess(fractions: Tensor, values: Tensor, *after: Tensor) -> tuple[Tensor, ...]:
    z, dz, costates, charges = after
    n, charges = costates.shape[-1], raised(charges, costates)
    planned = z[..., :n, None] + dz[..., :n, None] * fractions.unsqueeze(-2)
    gaps = values[..., 1 : 1 + n, :] - planned
    sizes, closing = gaps.abs(), (costates * gaps[..., 0]).sum(-1, keepdim=True)
    sums = [sizes.sum(-2), (sizes * charges.unsqueeze(-1)).sum(-2), closing]
    return charges, torch.cat(sums, -1), sizes[..., 0].amax(-1)


_LOOPS = {native: Loop(_assess, native) for native in (False, True)}


def assess(
    fractions: Tensor, values: Tensor, z: Tensor, dz: Tensor, *duals: Tensor, native: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The gaps of the plans z + fraction δz (N + 1, L, d), whose `values` are (N + 1, L, ·, A).

    Args:
        fractions: (1, A).
        duals: The costates of the step, and the charges before it, both (N, L, n).

    Returns:
        The charges, raised above those costates. Then (L, 2 A + 1): each fraction's total gap,
        the charges for those, and what closing the first one's gaps would cost. And its largest
        gap (L,).
    """
    steps = [values[:-1], z[1:], dz[1:], *duals]
    charges, sums, largest = _LOOPS[native].map([fractions], steps)
    return charges, sums.sum(0), largest.amax(0)
