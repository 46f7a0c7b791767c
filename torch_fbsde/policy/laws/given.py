"""A user's own control as a `Controller`."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torch_fbsde._core.copies import duplicate
from torch_fbsde.bases.base import rows_of
from torch_fbsde.models.transition import Transition
from torch_fbsde.policy.controller import Controller
from torch_fbsde.problems.calls import call, times_like
from torch_fbsde.problems.costs import ControlWeight
from torch_fbsde.values.value import ValueFunction


class GivenController(Controller):
    """Applies `control` within the limits: a table (N, m), or a function of (t, x).

    A solve returns one when its `initial_control` is better than what it found. The value
    function is only a record of the grid and of where the paths go.
    """

    _table: Tensor | None

    def __init__(
        self,
        value: ValueFunction,
        transition: Transition,
        weight: ControlWeight,
        limits: Tensor | None,
        control: Tensor | Callable[[Tensor, Tensor], Tensor],
    ) -> None:
        super().__init__(value, transition, weight, limits)
        self.register_buffer("_table", control if isinstance(control, Tensor) else None)
        law = None if isinstance(control, Tensor) else control
        self._law = duplicate(law) if isinstance(law, nn.Module) else law

    @property
    def kind(self) -> str:
        return "initial_control"

    def _at_step(self, step: Tensor, x: Tensor) -> Tensor:
        if self._table is not None:
            u = rows_of(self._table, step)
        else:
            assert self._law is not None
            u = call(self._law, x, times_like(rows_of(self.times, step), x), x)
        u = u + torch.zeros_like(x[..., :1])
        return u if self.limits is None else u.clamp(self.limits[0], self.limits[1])
