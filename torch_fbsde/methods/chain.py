"""`Chain`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from torch_fbsde._core.warn import warn
from torch_fbsde.methods.base import Method
from torch_fbsde.methods.result import Result, stays
from torch_fbsde.methods.succession import Succession, Turn, Turns
from torch_fbsde.parts.task import Task
from torch_fbsde.problems.control import ControlProblem


class Chain(Succession):
    """Methods in turn, each from the best result so far. The best of all is the result.

    A later result replaces an earlier one unless that is clearly better on common random numbers.
    A method that cannot take the problem is passed over with a `ProblemWarning`. The solve's
    `iterations` and `time_limit` are for the whole chain.

    Args:
        *methods: One or more.

    Raises:
        ValueError: If there is none, or one is no `Method`.

    Examples:
        >>> method = fb.methods.Chain(fb.methods.Girsanov(), fb.methods.Auto())
        >>> fb.solve(fb.systems.pendulum(dt=0.02), method=method).methods
        ('Girsanov', 'TrajectoryOptimisation')
    """

    def __init__(self, *methods: Method) -> None:
        if not methods or not all(isinstance(each, Method) for each in methods):
            raise ValueError(
                f"Chain was given {methods!r}. Pass one or more methods, as in "
                "Chain(Girsanov(), Auto())."
            )
        self.methods: tuple[Method, ...] = tuple(
            part for each in methods for part in members_of(each)
        )

    def __repr__(self) -> str:
        return f"Chain({', '.join(map(repr, self.methods))})"

    def objection(self, problem: ControlProblem) -> str:
        """Say why none of its methods takes a problem. See `Method`."""
        reasons = [method.objection(problem) for method in self.methods]
        return reasons[0] if all(reasons) else ""

    def settings(self, problem: ControlProblem) -> dict[str, Any]:
        """Check each method, and give the settings of the first that has any. See `Method`."""
        found = []
        for method in self.methods:
            if reason := method.objection(problem):
                warn(f"{reason} The chain passes over it.")
            else:
                found.append(method.settings(problem))
        return next(filter(None, found), {})

    def members(self, task: Task) -> Sequence[Method]:
        return self.methods

    def choose(self, task: Task, state: Turns) -> Turn | None:
        following = state.taken[-1].member + 1 if state.taken else 0
        for member in range(following, len(self.methods)):
            if not self.methods[member].objection(task.problem):
                start = self.best(task, state, task.agree) if state.taken else state.start
                return Turn(member, "It was asked for.", start)
        return None

    def best(self, task: Task, state: Turns, decide: Callable[[bool], object] = bool) -> Result:
        latest = self.latest(state)
        earlier = state.taken[-1].start if state.taken else None
        return earlier if earlier and decide(stays(task, earlier, latest)) else latest


def members_of(method: Method) -> tuple[Method, ...]:
    return method.methods if isinstance(method, Chain) else (method,)
