"""The rows of a `Program` in an interior-point method.

A row g is split as g + s − e = 0 with s, e > 0. Each part is charged its price, less μ times its
logarithm. Their duals are y + (the price of s) and (the price of e) − y, for the multiplier y.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde.planning.program import Program

_BOUNDARY = 0.99  # The fraction-to-the-boundary rule, for slack and dual variables.
_SOFTEST = 1e-7  # No row is stiffer than 1 / this, or the Riccati recursion would lose its digits.


class Rows(NamedTuple):
    """The axis of length 2 is over s and e."""

    parts: Tensor  # (N + 1, L, 2, K)
    duals: Tensor  # (N + 1, L, 2, K)
    prices: Tensor  # (N + 1, L, 2, K)
    margins: Tensor  # (N + 1, L, K)
    penalty_weights: Tensor  # (N + 1, L, K): what the merit charges for g + s − e

    @classmethod
    def centred(
        cls, program: Program, g: Tensor, prices: Tensor, margins: Tensor, mu: Tensor, room: float
    ) -> Rows:
        """For rows `g` (N + 1, L, K) that may be broken. No part that matters is under `room`."""
        if not program.size:
            return cls(prices, prices, prices, margins, margins)
        g, one_sided = g + margins, prices[:, :, 0] == 0
        limits, fuel = program.limit_rows, program.fuel_rows
        slack = g.abs().clamp(min=room)
        slack[..., limits] = (-g[..., limits]).clamp(min=0.1 * room)
        slack = torch.where(one_sided, slack, mu / prices[:, :, 0])
        lower = torch.where(one_sided, (mu / slack).minimum(prices[:, :, 1] / 2), prices[:, :, 0])
        upper = prices.sum(2) - lower
        parts = torch.stack([slack, mu / upper], 2)
        parts[..., fuel] = torch.stack([-g[..., fuel], g[..., fuel]], 2).clamp(min=0) + 2 * room
        return cls(parts, torch.stack([lower, upper], 2), prices, margins, torch.zeros_like(g))

    @property
    def multipliers(self) -> Tensor:
        """y (N + 1, L, K)."""
        return self.duals[:, :, 0] - self.prices[:, :, 0]

    def stiffness(self, units: Tensor) -> Tensor:
        """∂y/∂g (N + 1, L, K), for lanes whose costs have these sizes (L,)."""
        return 1 / ((self.parts / self.duals).sum(2) + _SOFTEST / units.unsqueeze(-1))

    def pull(self, g: Tensor, mu: Tensor) -> Tensor:
        """A Newton step changes y by stiffness × (pull + δg). `g` includes the margins."""
        return g - (mu.unsqueeze(-1) / self.duals).diff(dim=2)[:, :, 0]

    def step(self, change: Tensor, mu: Tensor) -> RowStep:
        """For this `change` (N + 1, L, K) of the multipliers."""
        duals = torch.stack([change, -change], 2)
        parts = (mu.unsqueeze(-1) - self.parts * duals) / self.duals - self.parts
        primal, dual = (
            _BOUNDARY / (-moves / values).amax((0, 2, 3)).clamp(min=_BOUNDARY)
            for moves, values in ((parts, self.parts), (duals, self.duals))
        )
        penalty_weights = raised(self.penalty_weights, self.multipliers + change)
        return RowStep(
            parts * primal[:, None, None], duals * dual[:, None, None], penalty_weights, primal
        )

    def merit(self, step: RowStep, g: Tensor, mu: Tensor, fractions: Tensor) -> Tensor:
        """Cost, infeasibility and its charge (L, A, 3), where the rows are `g` (N + 1, L, K, A)."""
        parts = self.parts.unsqueeze(-1) + step.parts.unsqueeze(-1) * fractions
        missed = (g + self.margins.unsqueeze(-1) + parts[:, :, 0] - parts[:, :, 1]).abs()
        cost = (self.prices.unsqueeze(-1) * parts - mu[..., None, None] * parts.log()).sum(2)
        return torch.stack([cost, missed, missed * step.penalty_weights.unsqueeze(-1)], -1).sum(
            (0, 2)
        )

    def moved(self, step: RowStep, fractions: Tensor) -> Rows:
        """After each lane's fraction (L,) of the `step`. The duals take all of theirs."""
        parts = self.parts + fractions[:, None, None] * step.parts
        return self._replace(
            parts=parts, duals=self.duals + step.duals, penalty_weights=step.penalty_weights
        )


class RowStep(NamedTuple):
    parts: Tensor
    duals: Tensor
    penalty_weights: Tensor
    length: Tensor  # (L,): the share of the Newton step that keeps the parts positive


def raised(penalty_weights: Tensor, multipliers: Tensor) -> Tensor:
    """Powell's rule: a charge is always above its multiplier, and falls only slowly."""
    size = multipliers.abs()
    return torch.maximum(1.1 * size, (penalty_weights + size) / 2)
