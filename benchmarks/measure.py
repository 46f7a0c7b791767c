"""Timing, memory and tables."""

from __future__ import annotations

import contextlib
import functools
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch


def _short(number: float) -> str:
    """To three digits, with an exponent only from a million on."""
    return f"{float(f'{number:.3g}'):g}"


class Timing(NamedTuple):
    times: list[float]
    result: Any

    @property
    def median(self) -> float:
        return statistics.median(self.times)

    def __str__(self) -> str:
        """The median, with the quartiles if there are enough runs."""
        scale, unit = next(
            ((s, u) for s, u in ((1, "s"), (1e3, "ms")) if self.median * s >= 1), (1e6, "µs")
        )
        text = f"{_short(self.median * scale)} {unit}"
        if len(self.times) < 3:
            return text
        low, _, high = statistics.quantiles(self.times, method="inclusive")
        return f"{text} ({_short(low * scale)} to {_short(high * scale)})"


def in_turn(*functions: Callable[[], Any], repeats: int = 1, warm: bool = True) -> list[Timing]:
    """Time the functions alternately, so that a change in the machine's load falls on all."""
    for function in functions if warm else ():
        function()
    times: list[list[float]] = [[] for _ in functions]
    results: list[Any] = [None] * len(functions)
    for _ in range(repeats):
        for k, function in enumerate(functions):
            began = time.perf_counter()
            results[k] = function()
            times[k].append(time.perf_counter() - began)
    return [Timing(*pair) for pair in zip(times, results, strict=True)]


def over_seeds(function: Callable[..., Any], seeds: int) -> tuple[Timing, list[Any]]:
    """The times and the results of `function(seed=...)`, once for each seed."""
    runs = in_turn(*(functools.partial(function, seed=seed) for seed in range(seeds)), warm=False)
    return Timing([run.median for run in runs], None), [run.result for run in runs]


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


_MEMORY = """
import warnings, torch, torch_fbsde as fb
{imports}
warnings.simplefilter("ignore")
torch.set_num_threads({threads})
def read(name):
    return next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith(name))
before = read("VmRSS")
{code}
print((read("VmHWM") - before) / 1024)
"""


def peak_megabytes(code: str, imports: str = "") -> float:
    """The peak memory of `code` above its imports, in a new process (Linux)."""
    return float(
        python(
            "-c", _MEMORY.format(code=code, imports=imports, threads=torch.get_num_threads())
        ).split()[-1]
    )


def python(*arguments: str, codes: tuple[int, ...] = (0,), **options: Any) -> str:
    """What a new process prints. It must end with one of these exit `codes`."""
    command = [sys.executable, *arguments]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, **options)
    if done.returncode not in codes:
        done.check_returncode()
    return done.stdout


def table(*headings: str) -> Callable[..., None]:
    """Print a Markdown table's head. Returns the function that prints a row."""

    def row(*cells: object) -> None:
        print(
            "| " + " | ".join(_short(c) if isinstance(c, float) else str(c) for c in cells) + " |",
            flush=True,
        )

    print()
    row(*headings)
    row(*["---"] * len(headings))
    return row


def span(values: list[float], digits: int = 2) -> str:
    low, high = f"{min(values):.{digits}f}", f"{max(values):.{digits}f}"
    return low if low == high else f"{low} to {high}"


def median_and_span(values: list[float], digits: int = 2) -> str:
    return f"{statistics.median(values):.{digits}f} ({span(values, digits)})"
