"""A solve's budget of time, and how work is abandoned once that has gone."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from torch_fbsde._core.group import ALONE, Group

Made = TypeVar("Made")

# Work that is nearly done is worth finishing. So it may go on beyond the limit for a second, in
# which a loop compiles, or for this part of the limit if that is longer.
_GRACE_SECONDS = 1.0
_GRACE_SHARE = 0.05
_thread = threading.local()


class _Abandoned(BaseException):
    """It is no `Exception`, so that it passes the handlers around users' functions."""


def look_at_clock() -> None:
    """Leave the work of the innermost `unless_late`, if that is late.

    Every call of a user's function comes here, and so does every long loop that makes none.
    """
    is_late = getattr(_thread, "is_late", None)
    if is_late is not None and is_late():
        raise _Abandoned


def unless_late(is_late: Callable[[], bool], work: Callable[[], Made]) -> Made | None:
    """What `work` returns, or None if it was abandoned at a `look_at_clock`.

    So it must overwrite nothing that its caller still needs in that case.
    """
    outer = getattr(_thread, "is_late", None)
    _thread.is_late = is_late
    try:
        look_at_clock()
        return work()
    except _Abandoned:
        return None
    finally:
        _thread.is_late = outer


class Clock:
    """Unless it is started, it starts when it is first read. All processes read the first one's."""

    on_reading: Callable[[], None] | None = None  # Long work reads it often, which shows progress.

    def __init__(self, seconds: float | None = None, group: Group = ALONE) -> None:
        self.seconds = seconds
        self._group = group
        self._started: float | None = None

    def start(self, moment: float) -> None:
        """Count from this `time.perf_counter`."""
        self._started = moment

    def left(self) -> float:
        """In seconds, for this process alone."""
        if self.seconds is None or self._started is None:
            return self.seconds or math.inf
        return self._started + self.seconds - time.perf_counter()

    def is_late(self) -> bool:
        return self.used() >= 1

    def rounds(self, most: int) -> Iterator[int]:
        """Like `range(most)`, but no round after the first begins once the time is up."""
        for number in range(most):
            if number and self.is_late():
                return
            yield number

    def in_time(self, work: Callable[[], Made]) -> Made | None:
        """What `work` returns, or None if it was abandoned soon after the limit.

        Several processes finish it, since one that left would keep the others waiting.
        """
        if self.seconds is None or self._group.size > 1:
            return work()
        grace = max(_GRACE_SECONDS, _GRACE_SHARE * self.seconds)
        self.used()  # It may not have started.
        return unless_late(lambda: self.left() < -grace, work)

    def used(self) -> float:
        """The part of the budget that has gone, which is 0 if there is none."""
        if self.on_reading:
            self.on_reading()
        if self.seconds is None:
            return 0.0
        now = time.perf_counter()
        self._started = now if self._started is None else self._started
        return self._group.agree((now - self._started) / self.seconds)
