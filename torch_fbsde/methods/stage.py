"""A stage: one method at work on one problem, or one part of such a method."""

from __future__ import annotations

import abc
import dataclasses
import enum
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from torch import Tensor

from torch_fbsde._core.compatibility import StrEnum

History = list[dict[str, float]]


class Progress(StrEnum):
    """Where a method stands after a step."""

    MOVING = enum.auto()
    AT_REST = enum.auto()  # The last step changed too little to go on.
    STALLED = enum.auto()  # No step helps, and nothing shows that this is an optimum.
    FAILED = enum.auto()  # Going on is pointless.


@dataclasses.dataclass(kw_only=True)
class State:
    """All that a method carries from one step to the next, and so its checkpoint.

    Random numbers are named by the seed and the iteration, so it holds none.
    """

    progress: Progress = Progress.MOVING


class Iteration(NamedTuple):
    """What is kept of one iteration: its figures, and its mean path (N + 1, n) if it has one."""

    record: dict[str, float]
    mean_path: Tensor | None


Own = TypeVar("Own", bound=State)


class Stage(abc.ABC, Generic[Own]):
    """The object holds settings and scratch space, and its `State` all else."""

    repeats: ClassVar[bool] = True  # whether a step after it is at rest can change anything

    @abc.abstractmethod
    def init(self, start: Any) -> Own:
        """The state before the first step. `start` is the best result so far, or None."""

    @abc.abstractmethod
    def step(self, state: Own, history: History) -> Iteration:
        """Advance `state` in place. `history` is that of its own method."""

    @abc.abstractmethod
    def result(self, state: Own) -> Any:
        """The best so far, for the next stage or for the user."""

    @abc.abstractmethod
    def restore(self, stored: dict[str, Any], start: Any) -> Own:
        """The state from what `plain` made of it. `start` is the best result of earlier methods."""


def plain(value: Any) -> Any:
    """`value` as the tensors, lists, dictionaries and numbers that load without unpickling."""
    if hasattr(value, "state_dict"):
        return value.state_dict()
    if dataclasses.is_dataclass(value):
        return {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    return value.value if isinstance(value, enum.Enum) else value


def stored_tensors(tensors: list[Tensor] | None, kind: Any, like: Tensor) -> Any:
    """A named tuple of that `kind` on the device of `like`, or None."""
    return kind(*(tensor.to(like.device) for tensor in tensors)) if tensors else None
