"""A user's own control as a policy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import rows_of
from torch_fbsde._core.copies import duplicate
from torch_fbsde._native import log_eager
from torch_fbsde.policies.valued import ValuedPolicy
from torch_fbsde.problems.calls import call, times_like
from torch_fbsde.storage.archive import Record


class GivenPolicy(ValuedPolicy):
    """Applies `control` within the limits: a table (N, m), or a function of (t, x).

    A solve returns one when its `initial_control` is better than what it found, and for the policy
    of a user's own method. The value function is only a record of the grid and of where the paths
    go.
    """

    table: Tensor | None

    def __init__(
        self,
        *parts: Any,
        control: Tensor | Callable[[Tensor, Tensor], Tensor],
    ) -> None:
        super().__init__(*parts)
        self.register_buffer("table", control if isinstance(control, Tensor) else None)
        function = None if isinstance(control, Tensor) else control
        self.function = duplicate(function) if isinstance(function, nn.Module) else function

    def forward(self, step: Tensor, x: Tensor) -> Tensor:
        if self.table is not None:
            u = rows_of(self.table, step)
        else:
            assert self.function is not None
            u = call(self.function, x, times_like(rows_of(self.times, step), x), x.nan_to_num())
        return self.clip(u + torch.zeros_like(x[..., :1]))

    def suits_loops(self) -> bool:
        log_eager("The policy", "it is the user's own")
        return False

    def record(self) -> Record:
        own = (
            {"probe.control": self(*self.probes())} if self.table is None else {"table": self.table}
        )
        return super().record().plus(own)._replace(kind="initial_control")
