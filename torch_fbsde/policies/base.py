"""What every policy offers."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import rows_of
from torch_fbsde._core.random import sobol
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.storage.archive import Record
from torch_fbsde.values.value import Region

_FEWEST_PROBES = 256  # A short grid has more than two at each step.
_CLOSE = 0.01  # of the spread. On the very middle of a symmetric problem, controls may tie.
_BATCH = 512  # probes at once, which bounds the memory that a large basis takes


class FeedbackPolicy(nn.Module, abc.ABC):
    """The control at each step of a grid. To compile and export, it never branches."""

    limits: Tensor | None  # (2, m)
    region = Region.PATHS

    def __init__(self, limits: Tensor | None) -> None:
        super().__init__()
        self.register_buffer("limits", limits)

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
    def extent(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        """The middle of its paths at these steps (P,), and their spread: each (P, n) or (n,)."""

    @abc.abstractmethod
    def record(self) -> Record:
        """What a file holds of it. `policy.restore` has the way back."""

    @abc.abstractmethod
    def truncate(self, steps: int) -> None:
        """Keep only the first `steps` of the grid."""

    @property
    def last_step(self) -> int:
        return len(self.times) - 2

    def time_and_length(self, step: Tensor) -> tuple[Tensor, Tensor]:
        """t and dt (...) of these steps (...)."""
        t = rows_of(self.times, step)
        return t, rows_of(self.times, step + 1) - t

    def row(self, step: Tensor) -> Tensor:
        """Which rows of the tables of the solved grid hold at these steps (...)."""
        return step

    def probes(self) -> tuple[Tensor, Tensor]:
        """The steps (P,) and states (P, n) at which files and exports are checked.

        Each step has one state close to the middle of its paths, and others across their spread.
        """
        count = len(self.times) - 1
        steps = torch.arange(count, device=self.times.device)
        steps = steps.repeat(max(2, _FEWEST_PROBES // count))
        middle, spread = self.extent(steps)
        offsets = spread * sobol(len(steps), middle.shape[-1]).to(middle)
        offsets[:count] *= _CLOSE
        return steps, middle + offsets

    def users_code(self) -> list[object]:
        """The parts through which `forward` runs functions of the user's."""
        return []

    def shared_parts(self) -> dict[int, object]:
        """The memo under which a deep copy shares the user's code with it."""
        return {id(part): part for part in self.users_code()}

    def suits_loops(self) -> bool:
        """Whether a native loop is faster than batched PyTorch."""
        return True

    def clip(self, u: Tensor) -> Tensor:
        return u if self.limits is None else u.clamp(self.limits[0], self.limits[1])


def in_batches(function: Callable[..., Any], *inputs: Tensor) -> list[Tensor]:
    """The one or more results (P, ...) of a `function` of the `inputs` (P, ...)."""
    batches = zip(*(each.split(_BATCH) for each in inputs), strict=True)
    results = [function(*batch) for batch in batches]
    results = [[each] if isinstance(each, Tensor) else each for each in results]
    return [torch.cat(parts) for parts in zip(*results, strict=True)]
