"""Cost and time on problems from other collections, beside IPOPT."""

from __future__ import annotations

import functools
import json
import statistics
import sys
import warnings
from collections.abc import Mapping

import torch_fbsde as fb
from benchmarks.measure import Timing, in_turn, python, span, table
from benchmarks.peers import transcription
from benchmarks.tasks import CLASSIC, FURTHER, GENERAL, PUBLISHED, TASKS, UNSEEN, Task

_SEEDS, _PROCESSES = 5, 3


def _solve(task: Task, seed: int = 0) -> fb.Solution:
    return fb.solve(task.problem(), seed=seed, progress=False)


def _first_times(names: list[str]) -> dict[str, tuple[float, float, bool]]:
    """Ours and IPOPT's, and whether it succeeds. Both are loaded, by solving another problem."""
    other, found = next(task for name, task in TASKS.items() if name not in names), {}
    for name, task in [("", other), *((name, TASKS[name]) for name in names)]:
        solvers = (functools.partial(solve, task) for solve in (_solve, transcription.mapped))
        ours, peer = in_turn(*solvers, warm=False)
        found[name] = ours.median, peer.median, peer.result.found
    return found


def _compare(tasks: Mapping[str, Task]) -> dict[str, float]:
    """Returns the ratios of the times. The solves for the costs fill the cache on disk."""
    costs = {}
    for name, task in tasks.items():
        solutions = [_solve(task, seed) for seed in range(_SEEDS)]
        excess = [100 * (each.cost - task.reference) / abs(task.reference) for each in solutions]
        rounded = [round(each, 1) + 0.0 for each in excess]
        costs[name] = span(rounded, 1), sum(each.converged for each in solutions)
    runs = [json.loads(python("-m", __name__, *tasks)) for _ in range(_PROCESSES)]
    row, ratios = table("Problem", "Above reference, %", "Converged", "Time", "Time / IPOPT's"), {}
    for name in tasks:
        ours, peer, found = map(statistics.median, zip(*(run[name] for run in runs), strict=True))
        ratios[name] = ours / peer
        row(name, *costs[name], Timing([ours], None), f"{ratios[name]:.2f}" + " †" * (not found))
    row("Median", "", "", "", f"{statistics.median(ratios.values()):.2f}")
    return ratios


def _is_noisy(task: Task) -> bool:
    return bool(task.noise) or type(task).shake is not Task.shake


def borrowed() -> None:
    """The 37 problems on which the planner was developed."""
    ratios = _compare(CLASSIC | GENERAL) | _compare(PUBLISHED)
    quiet = [name for name in ratios if not _is_noisy(TASKS[name])]
    noisy = [name for name in ratios if name not in quiet]
    row = table("Problems", "Count", "Median time / IPOPT's")
    for label, names in (("all", ratios), ("without noise", quiet), ("with light noise", noisy)):
        row(label, len(names), f"{statistics.median(ratios[name] for name in names):.2f}")


def further() -> None:
    """Ten and fifteen that were written afterwards."""
    _compare(FURTHER)
    _compare(UNSEEN)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(_first_times(sys.argv[1:])))
