"""A user's own control as a policy."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import rows_of
from torch_fbsde._core.copies import duplicate
from torch_fbsde._native import log_eager
from torch_fbsde.policies.valued import ValuedPolicy
from torch_fbsde.problems.calls import call, times_like
from torch_fbsde.problems.feeding import taken_by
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
        control: Tensor | Callable[..., Tensor] | None,
        **options: Any,
    ) -> None:
        super().__init__(*parts, **options)
        self.register_buffer("table", control if isinstance(control, Tensor) else None)
        self.adopt(None if isinstance(control, Tensor) else control)

    def adopt(self, function: Callable[..., Tensor] | None) -> None:
        self.function = duplicate(function) if isinstance(function, nn.Module) else function

    def forward(self, step: Tensor, x: Tensor) -> Tensor:
        if self.table is not None:
            u = rows_of(self.table, step)
        else:
            u = self._called(rows_of(self.times, step), x.nan_to_num())
        return self.clip(u + torch.zeros_like(x[..., :1]))

    def shared_parts(self) -> dict[int, object]:
        """It has its own copy of whatever can be copied."""
        return super().shared_parts() | {id(self.function): self.function}

    def _called(self, t: Tensor, z: Tensor) -> Tensor:
        """The function gets the parameters for which it has keyword-only arguments."""
        assert self.function is not None
        x, others = z.tensor_split([self.dynamics.state_dim], -1)
        names = taken_by("The policy", self.function, self.columns) if self.columns else []
        given = self.columns.split(others) if names else {}
        function = functools.partial(self.function, **{name: given[name] for name in names})
        return call(function, x, times_like(t, x), x)

    def suits_loops(self) -> bool:
        log_eager("The policy", "it is the user's own")
        return False

    def record(self) -> Record:
        own = (
            {"probe.control": self(*self.probes())} if self.table is None else {"table": self.table}
        )
        return super().record().plus(own)._replace(kind="initial_control")
