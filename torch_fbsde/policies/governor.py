"""A reference governor, which leads a policy to a new set-point in steps that keep its constraints.

It has points (x_p, θ_p) of paths whose told parameters θ stay the same. Those that are nearest to
the state show which θ the plant can be following, and the policy is told no value far from these:

    e_p = |x − x_p| − min_q |x − x_q|
    θ′  = clamp(θ,  min_p (θ_p + slope e_p) − band,  max_p (θ_p − slope e_p) + band).

So a jump of θ becomes a ramp, and that takes no memory.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import rows_of


class Governor(nn.Module):
    """`evaluation/set_points.py` finds its tables."""

    TABLES = "points", "weights", "slope", "band"

    points: Tensor  # (N, P, n + d)
    weights: Tensor  # (n,): of the states, in a distance
    slope: Tensor  # (d,)
    band: Tensor  # (N, 2, d): below and above

    def __init__(self, *tables: Tensor) -> None:
        super().__init__()
        for name, table in zip(self.TABLES, tables, strict=True):
            self.register_buffer(name, table)

    def followed(self, row: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The lowest and the highest θ (..., d) that the states (..., n) can be following."""
        states, told = rows_of(self.points, row).tensor_split([len(self.weights)], -1)
        distances = ((x.unsqueeze(-2) - states) * self.weights).square().sum(-1, True).sqrt()
        discounts = self.slope * (distances - distances.amin(-2, keepdim=True))
        return (told + discounts).amin(-2), (told - discounts).amax(-2)

    def forward(self, row: Tensor, seen: Tensor) -> Tensor:
        """What a policy has `seen` (..., ·) at the steps `row` (...), with θ′ in place of θ."""
        n = len(self.weights)
        x, told, others = seen.tensor_split([n, n + len(self.slope)], -1)
        lowest, highest = self.followed(row, x.detach())
        below, above = rows_of(self.band, row).unbind(-2)
        return torch.cat([x, told.clamp(lowest - below, highest + above), others], -1)
