"""Constraints as a price in the training cost, which follows what the paths do."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fbsde.methods.chance_constraints import (
    Measurement,
    PenaltyRule,
    follow_penalty,
    per_entry,
)
from torch_fbsde.models.base import Model
from torch_fbsde.models.penalty import Penalty

_SPREADS = (0.005, 0.25)  # Bounds on the assumed spread of a constraint, in its own scale.
_RAMP = 0.25  # of the spread: the width over which an inequality's price sets in
# The slope of a penalty in costs per width: along the path, and at the final time.
_PRICES = (1.0, 0.1)
_FOLLOWING = 0.5  # The relaxation factor of back-offs, widths and prices, per iteration.
_RULE = PenaltyRule(_FOLLOWING, largest_step=8.0, least=-8.0, room=(0.05, 0.0))
_LARGEST_MISS = 8.0  # in widths: an equality pushes no harder for a larger one
_STIFFNESS = 4.0  # The weight of an equality's mean miss, relative to that of its variance.
_INTEGRAL = 0.01  # The rate per round of the augmented Lagrangian's multiplier.


class Penalties:
    """`units` (K,) are the constraints' scales. Spreads and needs (C,) are in those scales."""

    def __init__(self, model: Model, units: Tensor) -> None:
        self._model, self._units, constraints = model, units, model.constraints
        self._equal = constraints.per_entry(lambda each: each.equal, units) > 0
        terminal = constraints.per_entry(lambda each: each.is_terminal, units) > 0
        self._rates = torch.where(terminal, _PRICES[1], _PRICES[0] / model.dt.sum())
        self.penalty = Penalty(constraints, units.clone(), self._rates.clone(), 0 * units)
        self._multipliers = 0 * units  # of the equalities, as costs per unit of their miss

    def fit_to(self, spreads: Sequence[float], size: float, part: float = 1.0) -> None:
        """Move this `part` of the way to what suits paths of these spreads and this cost."""
        spread = per_entry(self._model.constraints, spreads, self._units)
        spread = self._units * spread.clamp(*_SPREADS)
        widths = torch.where(self._equal, spread, _RAMP * spread)
        for table, wanted in (
            (self.penalty.widths, widths),
            (self.penalty.prices, size * self._rates),
        ):
            table *= ((wanted / table) ** part).nan_to_num(1, 1, 1)

    def follow_risks(self, measured: Measurement, size: float) -> None:
        """Move the margins, the widths and the prices towards what suits those paths."""
        follow_penalty(self.penalty, measured, self._units, _RULE)
        self.fit_to(measured.spreads, size, _FOLLOWING)

    def follow_means(self, ends: Tensor, counted: Tensor) -> None:
        """An augmented Lagrangian for the equalities, from the `counted` (M,) of `ends` (M, n)."""
        model, penalty = self._model, self.penalty
        if any(each.equal for each in model.constraints.each):
            misses = model.constraints(model.times[-1], ends, model.rest, True) / penalty.widths
            mean = misses.where(counted.unsqueeze(-1), 0.0).sum(0) / counted.sum()
            push = _STIFFNESS * mean.nan_to_num(0).clamp(-_LARGEST_MISS, _LARGEST_MISS)
            slopes = penalty.prices / penalty.widths
            self._multipliers += _INTEGRAL * push * slopes * self._equal
            penalty.margins.copy_(
                (self._multipliers / slopes + push).where(self._equal, penalty.margins)
            )

    def state_dict(self) -> dict[str, Tensor]:
        tables = {name: getattr(self.penalty, name) for name in Penalty.TABLES}
        return tables | {"multipliers": self._multipliers}

    def load_state_dict(self, stored: dict[str, Tensor]) -> None:
        for name, table in self.state_dict().items():
            table.copy_(stored[name])
