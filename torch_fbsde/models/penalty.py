"""Constraints as a smooth price, for a value function that covers a domain."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torch_fbsde.problems.constraints import Constraints

# The penalty's slope grows by this much per width, so that it outweighs any gain.
_STEEPENING = 0.03


class Penalty(nn.Module):
    """With a = c / width + margin, an entry c costs its price times a smooth ramp in a.

    An equality has a parabola. The price is a rate, unless the constraint is terminal. A method
    changes the `margins` (K,) in place.
    """

    widths: Tensor  # (K,)
    prices: Tensor
    margins: Tensor
    _during: Tensor
    _equal: Tensor
    TABLES = ("widths", "prices", "margins")

    def __init__(self, constraints: Constraints, widths: Tensor, *others: Tensor) -> None:
        super().__init__()
        self.constraints = constraints
        self.reads_control = any(each.reads_control for each in constraints.each)
        for name, table in zip(self.TABLES, (widths, *others), strict=True):
            self.register_buffer(name, table)
        during = constraints.per_entry(lambda each: not each.is_terminal, widths)
        self.register_buffer("_during", during, persistent=False)
        equal = constraints.per_entry(lambda each: each.equal, widths)
        self.register_buffer("_equal", equal, persistent=False)

    def forward(self, t: Tensor, x: Tensor, u: Tensor, final: bool = False) -> Tensor:
        """(...)."""
        a = self.constraints(t, x, u, final) / self.widths + self.margins
        ramp = a.clamp(min=0) + (1 + (-a.abs()).exp()).log()
        ramp = ramp + _STEEPENING * ramp * ramp
        if not final:
            return (self.prices * self._during * ramp).sum(-1)
        each = torch.where(self._equal > 0, _STEEPENING * a * a, ramp)
        return (self.prices * (1 - self._during) * each).sum(-1)
