"""What every policy offers."""

from __future__ import annotations

import abc

from torch import Tensor, nn

from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.storage.archive import Record

PROBES = 16  # states at which a stored or exported policy is tried


class FeedbackPolicy(nn.Module, abc.ABC):
    """The control at each step of a grid. To compile and export, it never branches."""

    limits: Tensor | None  # (2, m)

    def __init__(self, limits: Tensor | None) -> None:
        super().__init__()
        self.register_buffer("limits", limits)

    @property
    @abc.abstractmethod
    def kind(self) -> str:
        """See `Controller.kind`."""

    @property
    @abc.abstractmethod
    def times(self) -> Tensor:
        """The grid (N + 1,)."""

    @property
    @abc.abstractmethod
    def dynamics(self) -> Dynamics:
        """The system, for its sizes and its observations. The policy need not call it."""

    @abc.abstractmethod
    def forward(self, step: Tensor, x: Tensor) -> Tensor:
        """The controls (..., m) at the steps (...), from 0 to N − 1, and the states (..., n)."""

    @abc.abstractmethod
    def probes(self) -> tuple[Tensor, Tensor]:
        """Steps (PROBES,) and states (PROBES, n) among those that it was made for."""

    @abc.abstractmethod
    def record(self) -> Record:
        """What a file holds of it. `policy.restore` has the way back."""

    @abc.abstractmethod
    def truncate(self, steps: int) -> None:
        """Keep only the first `steps` of the grid."""

    def row(self, step: Tensor) -> Tensor:
        """Which rows of the tables of the solved grid hold at these steps (...)."""
        return step

    def users_code(self) -> list[object]:
        """The parts through which `forward` runs functions of the user's."""
        return []

    def tables(self) -> list[Tensor]:
        """The tensors of its own that it reads."""
        return list(self.buffers(recurse=False))

    def structure(self) -> str | None:
        """Policies of one problem for which this is equal differ only in their `tables`."""
        return None

    def suits_loops(self) -> bool:
        """Whether a native loop is faster than batched PyTorch."""
        return True

    def clip(self, u: Tensor) -> Tensor:
        return u if self.limits is None else u.clamp(self.limits[0], self.limits[1])
