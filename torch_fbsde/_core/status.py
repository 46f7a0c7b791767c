"""The ways in which a solve can end."""

from __future__ import annotations

import enum
from typing import NamedTuple

from torch import Tensor

from torch_fbsde._core.compatibility import StrEnum


class Status(StrEnum):
    """Why a solve ended. Each equals its name in lower case, as in `status == "converged"`.

    Examples:
        >>> fb.Status.CONVERGED == "converged"
        True
    """

    CONVERGED = enum.auto()
    """The method came to rest, and fresh paths bear out its prediction."""
    ITERATION_LIMIT = enum.auto()
    """It was still changing when the iterations ran out."""
    TIME_LIMIT = enum.auto()
    """It was still changing when `time_limit` had passed."""
    DIVERGED = enum.auto()
    """Some paths leave all bounds, or their cost is not finite."""
    FIT_FAILED = enum.auto()
    """The regression gave NaN, or grew without bound."""
    INFEASIBLE_PLAN = enum.auto()
    """The plan behind the controller breaks the dynamics."""
    VALUE_MISMATCH = enum.auto()
    """The cost on fresh paths is far from the predicted value."""
    STALLED = enum.auto()
    """No step helps, although there is no sign that this is an optimum."""
    INFEASIBLE = enum.auto()
    """The best plan breaks a constraint, and no plan near it breaks them less."""
    CONSTRAINT_VIOLATED = enum.auto()
    """Fresh paths break a constraint more often than its risk allows."""
    UNBOUNDED = enum.auto()
    """A simulated path holds the constraints, and gains a million times the cost's scale."""
    INITIAL_CONTROL_BETTER = enum.auto()
    """The solver's controller costs more than `initial_control`, which is returned in its place."""
    RESTING_CONTROL_BETTER = enum.auto()
    """The solver's controller costs more than the resting control, which is returned instead."""
    NOT_CONTRACTING = enum.auto()
    """The iteration of a coupled FBSDE does not approach a fixed point."""
    STEP_TOO_LARGE = enum.auto()
    """The time step of an FBSDE biases its value by much."""
    NO_SOLUTION_FOUND = enum.auto()
    """No plan was found that meets the constraints, and nothing shows that there is none."""
    INFINITE_OBJECTIVE = enum.auto()
    """`risk_aversion` is so high that E exp(θ J) is infinite, or rests on a single path."""
    FILTER_DIVERGED = enum.auto()
    """A sensor's filter loses track of the state, or its uncertainty grows without bound."""


class Verdict(NamedTuple):
    """A status, with its cause and what to try. The reason of `CONVERGED` is empty."""

    status: Status
    reason: str = ""


SUCCESS = Verdict(Status.CONVERGED)


class Progress(StrEnum):
    """Where a method stands after a step."""

    MOVING = enum.auto()
    AT_REST = enum.auto()  # The last step changed too little to go on.
    STALLED = enum.auto()  # No step helps, and nothing shows that this is an optimum.
    FAILED = enum.auto()  # Going on is pointless.


History = list[dict[str, float]]
"""The figures of each iteration."""


class Iteration(NamedTuple):
    """What is kept of one iteration: its figures, and its mean path (N + 1, n) if it has one."""

    record: dict[str, float]
    mean_path: Tensor | None
