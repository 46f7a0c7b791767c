"""The progress bar of a solve."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

from torch_fbsde.api.control_run import ControlRun
from torch_fbsde.api.run import Run

_QUIET_SECONDS = 3.0


@contextlib.contextmanager
def progress_bar(run: Run, wanted: bool | None, leave: bool = True) -> Iterator[Callable[[], None]]:
    """Yields what redraws it. The run's clock does so too, since one iteration may take long.

    Unless it is `wanted`, it appears only on a terminal, after a few seconds.
    """
    began, clock, bars = time.perf_counter(), run.clock, list[Any]()

    def show() -> None:
        due = wanted or (wanted is None and time.perf_counter() - began > _QUIET_SECONDS)
        if due and not bars:
            from tqdm.auto import tqdm

            hidden = None if wanted is None else False
            bar = tqdm(desc="solve", disable=hidden, leave=leave, miniters=0, smoothing=0)
            bars.append(stack.enter_context(bar))
        for bar in bars:
            latest = next(reversed(run.history), {})
            figures: dict[str, Any] = {k: latest[k] for k in ("cost", "value") if k in latest}
            if isinstance(run, ControlRun) and (calls := run.model.transition.calls):
                figures["simulator calls"] = f"{calls:,}"
            bar.set_postfix(figures, refresh=False)
            bar.update(len(run.history) - bar.n)

    with contextlib.ExitStack() as stack:
        clock.on_reading = show
        stack.callback(setattr, clock, "on_reading", None)
        yield show
