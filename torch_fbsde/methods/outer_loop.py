"""The one loop that runs methods."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_fbsde._core.clock import Clock
from torch_fbsde._core.group import Group
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.status import Status, Verdict
from torch_fbsde.methods.stage import History, Method, Progress, State, plain


class Chain:
    """Runs each method until it stops moving, and starts the next from its result.

    Args:
        methods: The last one's result is the chain's.
        limit: The most iterations, of all methods together.
        early_stopping: Without it, the last method goes on when it is at rest.
        clock: Once its time is up, no further iteration begins.
    """

    def __init__(
        self,
        methods: Sequence[Method[Any]],
        limit: int,
        early_stopping: bool,
        clock: Clock | None = None,
    ) -> None:
        self.methods, self.limit, self._early_stopping = list(methods), limit, early_stopping
        self._clock, self.is_late = clock or Clock(None, Group()), False
        self.method = methods[0]
        self.state: State | None = None
        self.history: History = []
        self.ran: tuple[str, ...] = ()  # the names of the methods that have made a step
        self.mean_paths: list[Tensor] = []  # (N + 1, n) for each iteration

    @property
    def progress(self) -> Progress:
        return self.state.progress if self.state else Progress.MOVING

    @property
    def done(self) -> bool:
        stopped = self.progress != Progress.MOVING and self._early_stopping
        spent = self.is_late or len(self.history) >= self.limit
        return stopped or self.progress == Progress.FAILED or spent

    def step(self) -> dict[str, float]:
        """Run one iteration and return its record."""
        iteration = None
        self._clock.used()
        with solver_mode():
            state = self.state or self.method.init(None)
            while iteration is None:
                iteration = self.method.step(state, self.history)
                if iteration and self.method.name not in self.ran:
                    self.ran += (self.method.name,)
                while state.progress != Progress.MOVING and self.method is not self.methods[-1]:
                    start = self.method.result(state)
                    self.method = self.methods[self.methods.index(self.method) + 1]
                    state = self.method.init(start)
        self.state, self.is_late = state, self._clock.used() >= 1
        self.history.append({"iteration": len(self.history), **iteration.record})
        self.mean_paths += [] if iteration.mean_path is None else [iteration.mean_path.cpu()]
        return self.history[-1]

    def extend(self, method: Method[Any], limit: int, start: Any = None) -> None:
        """Go on with one more method, from `start`. Without that, a stored state must follow."""
        self.methods.append(method)
        self.limit = limit
        if start is not None:
            with solver_mode():
                self.method, self.state = method, method.init(start)

    def run(self) -> Chain:
        while not self.done:
            self.step()
        return self

    def result(self) -> Any:
        return self.method.result(self.state)

    def unfinished(self) -> Verdict | None:
        """The verdict on a method that is still moving."""
        if self.progress != Progress.MOVING:
            return None
        if self.is_late:
            reason = f"It was still changing after {self._clock.seconds:g} s. Raise time_limit=."
            return Verdict(Status.TIME_LIMIT, reason)
        reason = f"It was still changing after {len(self.history)} iterations. Raise iterations=."
        return Verdict(Status.ITERATION_LIMIT, reason)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values, from which the run continues exactly."""
        own = {"history": self.history, "ran": list(self.ran), "mean_paths": self.mean_paths}
        return own | {"method": self.method.name, "state": plain(self.state)}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self.history, self.mean_paths = list(stored["history"]), list(stored["mean_paths"])
        self.method = next(method for method in self.methods if method.name == stored["method"])
        begun = self.methods[: self.methods.index(self.method) + 1]
        self.ran = tuple(stored.get("ran", (method.name for method in begun)))
        with solver_mode():
            self.state = self.method.restore(stored["state"])
