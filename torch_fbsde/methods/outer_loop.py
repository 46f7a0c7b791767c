"""The one loop that runs the stages of a solve."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torch_fbsde._core.clock import Clock
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.status import Status, Verdict
from torch_fbsde.methods.options import Options
from torch_fbsde.methods.stage import History, Progress, Stage, State, plain


class Ending(NamedTuple):
    """Where a stage stands."""

    result: Any
    progress: Progress
    history: History  # of its method
    entry: Entry


class Reason(NamedTuple):
    """Why a stage runs."""

    text: str
    is_flawed: bool = False  # whether the final check would fail the result that it starts from


@dataclass
class Entry:
    """A stage that may run.

    Attributes:
        method: The one that the stage is, or is a part of.
        rule: From how the stage before ended to why this one runs, or to None if it does not.
        limit: The most iterations that its method asks for.
        default_limit: The same if neither the method nor the solve says.
        options: Those by which it regresses, if it does.
        member: Which of a `Chain`'s methods it belongs to.
        is_continuation: Whether users see it as a part of the stage before.
    """

    method: Any
    make: Callable[[], Stage[Any]]
    rule: Callable[[Any], Reason | None]
    limit: int | None
    default_limit: int
    options: Options | None = None
    member: int = 0
    is_continuation: bool = False

    @functools.cached_property
    def stage(self) -> Stage[Any]:
        return self.make()


class _Finished(NamedTuple):
    position: int
    state: State
    span: tuple[int, int]  # of its records in the history


class OuterLoop:
    """Runs each stage until it stops moving, and then the next one whose rule asks for it.

    Args:
        entries: The first always runs.
        options: They give the most iterations of all stages together, and `early_stopping`.
        clock: Once its time is up, no further iteration begins.
        keeps: For a chain: whether an earlier method's result stays, in place of a later one's.
        agree: Makes all processes take the first one's decision.
    """

    def __init__(
        self,
        entries: Sequence[Entry],
        options: Options,
        clock: Clock,
        keeps: Callable[[Any, Any], bool] = lambda earlier, later: False,
        agree: Callable[[float], float] = float,
    ) -> None:
        self.entries, self._options, self.clock = entries, options, clock
        self._keeps, self._agree = keeps, agree
        self.position, self.is_late = 0, False
        self.state: State | None = None
        self.history: History = []
        self.mean_paths: list[Tensor] = []  # (N + 1, n) for each iteration
        self.ran: list[tuple[int, str]] = []  # the position and the reason of each stage so far
        self._upcoming: tuple[int, Reason] | None = (0, entries[0].rule(None) or Reason(""))
        self._began = self._method_began = 0  # the first iterations of the stage and of its method
        self._incumbent: _Finished | None = None  # the best of the earlier methods
        self._finished: list[_Finished] = []  # all the stages before the present one
        self._kept_at: tuple[int, bool] | None = None  # what `keeps` last said, and when

    @property
    def entry(self) -> Entry:
        return self.entries[self.position]

    @property
    def progress(self) -> Progress:
        return self.state.progress if self.state else Progress.MOVING

    @property
    def has_stopped(self) -> bool:
        """Whether the present stage has come to rest, has failed, or has used its iterations."""
        return self.progress != Progress.MOVING or self._is_spent

    @property
    def _is_spent(self) -> bool:
        limit = self.entry.limit or self._options.iterations or self.entry.default_limit
        return len(self.history) - self._began >= limit

    @property
    def done(self) -> bool:
        if self.is_late or len(self.history) >= (self._options.iterations or float("inf")):
            return True
        if self._upcoming or not self.has_stopped:
            return False
        goes_on = not self._options.early_stopping and self.entry.stage.repeats
        return self._is_spent or self.progress == Progress.FAILED or not goes_on

    @solver_mode()
    def step(self) -> dict[str, float]:
        """Run one iteration and return its record."""
        self.clock.used()
        if self._upcoming:
            self._begin(*self._upcoming)
        assert self.state is not None
        iteration = self.entry.stage.step(self.state, self.history[self._method_began :])
        kinds = list(Progress)
        self.state.progress = kinds[int(self._agree(kinds.index(self.state.progress)))]
        self.is_late = self.clock.is_late()
        self.history.append({"iteration": len(self.history), **iteration.record})
        self.mean_paths += [] if iteration.mean_path is None else [iteration.mean_path.cpu()]
        self._upcoming = self._next() if self.has_stopped else None
        return self.history[-1]

    def run(self) -> OuterLoop:
        while not self.done:
            self.step()
        return self

    def _next(self) -> tuple[int, Reason] | None:
        ending = self.latest()
        for position in range(self.position + 1, len(self.entries)):
            entry = self.entries[position]
            reason = entry.rule(ending if entry.member == self.entry.member else None)
            if self._agree(reason is not None) and not self._agree(self._would_repeat(entry)):
                return position, reason or Reason("")
        return None

    def _would_repeat(self, entry: Entry) -> bool:
        """Whether a part of this method came to rest before, at what is still the best result."""
        earlier = self._earlier()
        if earlier is None or entry.member != self.entry.member:
            return False
        is_same = entry.method == earlier.entry.method and earlier.progress == Progress.AT_REST
        return is_same and not entry.is_continuation and self._incumbent_stays()

    def _begin(self, position: int, reason: Reason) -> None:
        entry, start = self.entries[position], None
        if self.state:
            span = self._began, len(self.history)
            self._finished.append(_Finished(self.position, self.state, span))
        if self.state and entry.member != self.entry.member:
            if not self._agree(self._incumbent_stays()):
                span = self._method_began, len(self.history)
                self._incumbent = _Finished(self.position, self.state, span)
            self._method_began, start = len(self.history), self._earlier()
        elif self.state:
            start = self.latest()
        self.state = entry.stage.init(start and _handed_on(start, reason))
        self.position, self._began, self._upcoming = position, len(self.history), None
        self.ran.append((position, reason.text))

    def latest(self) -> Ending:
        """That of the present stage."""
        result = self.entry.stage.result(self.state)
        return Ending(result, self.progress, self.history[self._method_began :], self.entry)

    def present_stage(self) -> Ending:
        """The same, with the history of that stage alone."""
        return self.latest()._replace(history=self.history[self._began :])

    def earlier_stages(self) -> list[Ending]:
        """Those of all the stages before it, each with its own history."""
        return [self._ending_of(finished) for finished in self._finished]

    def _earlier(self) -> Ending | None:
        return self._incumbent and self._ending_of(self._incumbent)

    def _ending_of(self, finished: _Finished) -> Ending:
        entry = self.entries[finished.position]
        history = self.history[slice(*finished.span)]
        return Ending(entry.stage.result(finished.state), finished.state.progress, history, entry)

    def _incumbent_stays(self) -> bool:
        if (earlier := self._earlier()) is None:
            return False
        if self._kept_at is None or self._kept_at[0] != len(self.history):
            with solver_mode():
                self._kept_at = len(self.history), self._keeps(earlier.result, self.latest().result)
        return self._kept_at[1]

    def best(self) -> Ending:
        """That of the stage whose result is the best so far."""
        return (self._incumbent_stays() and self._earlier()) or self.latest()

    def unfinished(self) -> Verdict | None:
        """The verdict on a solve that had more to do."""
        ended = (Progress.AT_REST,) if self.is_late else set(Progress) - {Progress.MOVING}
        if not self._upcoming and self.best().progress in ended and self.has_stopped:
            return None
        if self.is_late:
            reason = f"It was still changing after {self.clock.seconds:g} s. Raise time_limit=."
            return Verdict(Status.TIME_LIMIT, reason)
        reason = f"It was still changing after {len(self.history)} iterations. Raise iterations=."
        return Verdict(Status.ITERATION_LIMIT, reason)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values, from which the run continues exactly."""
        return {
            "history": self.history,
            "mean_paths": self.mean_paths,
            "ran": plain(tuple(self.ran)),
            "stage": type(self.entry.stage).__name__,
            "position": self.position,
            "state": plain(self.state),
            "began": [self._began, self._method_began],
            "upcoming": plain(self._upcoming),
            "incumbent": plain(self._incumbent),
            "finished": plain(tuple(self._finished)),
        }

    @solver_mode()
    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self.history, self.mean_paths = list(stored["history"]), list(stored["mean_paths"])
        self.ran = [(position, reason) for position, reason in stored["ran"]]
        self.position, (self._began, self._method_began) = stored["position"], stored["began"]
        upcoming, self._incumbent, self._kept_at = stored["upcoming"], None, None
        self._upcoming = upcoming and (upcoming[0], Reason(*upcoming[1]))
        self._finished = [self._restored(*each) for each in stored["finished"]]
        if stored["incumbent"]:
            self._incumbent = self._restored(*stored["incumbent"])
        earlier = self._earlier()
        self.state = self.entry.stage.restore(stored["state"], earlier and earlier.result)
        if self.has_stopped and not self._upcoming:
            self._upcoming = self._next()

    def _restored(self, position: int, state: dict[str, Any], span: list[int]) -> _Finished:
        restored = self.entries[position].stage.restore(state, None)
        return _Finished(position, restored, (span[0], span[1]))


def _handed_on(ending: Ending, reason: Reason) -> Any:
    return ending.result._replace(progress=ending.progress, is_flawed=reason.is_flawed)
