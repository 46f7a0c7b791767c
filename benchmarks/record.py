"""Solve the benchmark problems, and compare cost, status and time with the record.

The exit status is 1 if any problem has become clearly worse.
"""

from __future__ import annotations

import argparse
import csv
import math
import multiprocessing
import os
import statistics
import sys
import time
import warnings
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import torch

from benchmarks import catalogue
from benchmarks.measure import table

RECORD = Path(__file__).with_suffix(".csv")

_STANDARD_ERRORS = 3  # by which a mean cost must rise to count as worse
_SOLVER_TOLERANCE = 1e-3  # It must also rise by this part, which solves without noise need.
_SLOWER = 1.5  # the ratio of times that counts as worse,
_TIMING_NOISE = 0.1  # if they differ by so many seconds too
_QUICK_SECONDS = 10  # The quick form takes the seeds of a problem that fit into this, or one,
_QUICK_LIMIT = 100  # and leaves out a problem whose one solve takes longer than this.


class Row(NamedTuple):
    """One solve. Its times are those of the processor."""

    problem: str
    seed: int
    cost: float
    error: float
    status: str
    seconds: float
    yardstick: float  # the seconds of a fixed piece of work, just before the solve


def read(path: Path) -> dict[str, list[Row]]:
    """The rows of each problem."""
    rows: dict[str, list[Row]] = {}
    with path.open(newline="") as file:
        for problem, seed, cost, error, status, seconds, yardstick in list(csv.reader(file))[1:]:
            row = Row(
                problem,
                int(seed),
                float(cost),
                float(error),
                status,
                float(seconds),
                float(yardstick),
            )
            rows.setdefault(problem, []).append(row)
    return rows


def write(path: Path, rows: dict[str, list[Row]]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(Row._fields)
        for problem in sorted(rows):
            for row in rows[problem]:
                writer.writerow(f"{cell:.7g}" if isinstance(cell, float) else cell for cell in row)


def mean_cost(rows: list[Row]) -> float:
    return statistics.fmean(row.cost for row in rows)


def time_ratio(new: list[Row], old: list[Row]) -> float:
    """The new time over the old one on the same seeds, each measured in its own yardsticks.

    The shortest solves are compared, since the first of a problem also compiles it.
    """

    def shortest(rows: list[Row]) -> float:
        return min(row.seconds for row in rows) / statistics.median(row.yardstick for row in rows)

    return shortest(new) / shortest(old[: len(new)])


def _is_dearer(new: list[Row], old: list[Row]) -> bool:
    """Whether mean(new) − mean(old) > 3 s √(1/n + 1/m) + 0.1% of mean(old), for n and m seeds.

    The deviation s is that between the recorded seeds, and at least their standard error.
    """
    if not math.isfinite(mean_cost(old)):
        return False
    deviation = max(row.error for row in old)
    if len(old) > 1:
        deviation = max(deviation, statistics.stdev(row.cost for row in old))
    sampling = _STANDARD_ERRORS * deviation * math.sqrt(1 / len(new) + 1 / len(old))
    allowed = mean_cost(old) + sampling + _SOLVER_TOLERANCE * abs(mean_cost(old))
    return not mean_cost(new) <= allowed  # A cost of NaN is dearer too.


def worse(new: list[Row], old: list[Row]) -> list[str]:
    """Which of "cost", "status" and "time" have become clearly worse for one problem."""
    found = []
    if _is_dearer(new, old):
        found.append("cost")
    known = {"converged", *(row.status for row in old)}
    if any(row.status not in known for row in new):
        found.append("status")
    ratio = time_ratio(new, old)
    if ratio > _SLOWER and (ratio - 1) * min(row.seconds for row in old) > _TIMING_NOISE:
        found.append("time")
    return found


def _yardstick() -> float:
    """Small PyTorch calls from Python, which is what a solve mostly makes."""
    x = torch.ones(256, 16, dtype=torch.float64)
    began = time.process_time()
    for _ in range(1000):
        (x.mT @ x.sin()).sum()
    return time.process_time() - began


def _measure(problem: str, seeds: int) -> list[Row]:
    rows = []
    for seed in range(seeds):
        yardstick = _yardstick()
        began = time.process_time()
        try:
            outcome = catalogue.cases()[problem].run(seed)
        except Exception as error:  # The other problems are still worth having.
            outcome = catalogue.Outcome(math.inf, 0.0, f"raised {error!r}")
        rows.append(Row(problem, seed, *outcome, time.process_time() - began, yardstick))
    return rows


def _prepare_worker() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    catalogue.cases()["pendulum"].run(0)  # The imports and the compiler's start are not timed.


def _quick_seeds(rows: list[Row]) -> int:
    seconds = min(row.seconds for row in rows)
    if seconds > _QUICK_LIMIT:
        return 0
    return min(len(rows), max(1, int(_QUICK_SECONDS / seconds)))


def _seeds_to_run(
    names: Iterable[str], record: dict[str, list[Row]], is_full: bool
) -> dict[str, int]:
    """By problem. A name is that of a problem, or of a group of them."""
    seeds = {}
    for name in names:
        for problem in catalogue.groups().get(name, [name]):
            if is_full or problem not in record:
                seeds[problem] = catalogue.cases()[problem].seeds
            elif _quick_seeds(record[problem]):
                seeds[problem] = _quick_seeds(record[problem])
    return seeds


def _statuses(rows: list[Row]) -> str:
    return ", ".join(sorted({row.status for row in rows}))


def _arguments() -> argparse.Namespace:
    groups = list(catalogue.groups())
    parser = argparse.ArgumentParser("python -m benchmarks.record", description=__doc__)
    parser.add_argument("name", nargs="*", default=groups, help=f"problems, or any of {groups}")
    parser.add_argument("--full", action="store_true", help="run every seed of every problem")
    parser.add_argument("--write", action="store_true", help="make a full run the new record")
    parser.add_argument("--record", type=Path, default=RECORD, help="the record's file")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="how many processes")
    arguments = parser.parse_args()
    for name in arguments.name:
        if name not in groups and name not in catalogue.cases():
            parser.error(f"there is no problem or group {name!r}; {RECORD.name} lists the problems")
    return arguments


def main() -> int:
    arguments = _arguments()
    record = read(arguments.record) if arguments.record.exists() else {}
    seeds = _seeds_to_run(arguments.name, record, arguments.full or arguments.write)
    show = table("Problem", "Cost", "Recorded", "Status", "Recorded", "Time / recorded", "Worse")
    failed = []
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(arguments.workers, spawn, _prepare_worker) as pool:
        for new in pool.map(_measure, seeds, seeds.values()):
            problem = new[0].problem
            old = record.get(problem, new)
            faults = worse(new, old)
            costs = (f"{mean_cost(rows):.5g}" for rows in (new, old))
            ratio = f"{time_ratio(new, old):.2f}"
            show(problem, *costs, _statuses(new), _statuses(old), ratio, ", ".join(faults))
            if faults:
                failed.append(problem)
            if arguments.write:
                record[problem] = new
                write(arguments.record, record)
    print(f"\n{len(failed)} of {len(seeds)} problems are clearly worse. {' '.join(failed)}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
