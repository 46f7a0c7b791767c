"""A solve's budget of time."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

from torch_fbsde._core.group import Group


class Clock:
    """Unless it is started, it starts when it is first read. All processes read the first one's."""

    on_reading: Callable[[], None] | None = None  # Long work reads it often, which shows progress.

    def __init__(self, seconds: float | None, group: Group) -> None:
        self.seconds, self._group = seconds, group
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

    def used(self) -> float:
        """The part of the budget that has gone, which is 0 if there is none."""
        if self.on_reading:
            self.on_reading()
        if self.seconds is None:
            return 0.0
        now = time.perf_counter()
        self._started = now if self._started is None else self._started
        return self._group.agree((now - self._started) / self.seconds)
