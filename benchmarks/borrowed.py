"""Cost and time on problems from other collections, beside IPOPT."""

from __future__ import annotations

import statistics
from collections.abc import Mapping

import torch_fbsde as fb
from benchmarks.measure import Timing, in_turn, span, table
from benchmarks.peers import transcription
from benchmarks.tasks import CLASSIC, FURTHER, GENERAL, Task

_SEEDS = 5


def _timings(task: Task) -> list[Timing]:
    """Ours and IPOPT's. Each builds its problem too."""
    return in_turn(
        lambda: fb.solve(task.problem(), progress=False),
        lambda: transcription.mapped(task),
        repeats=3,
    )


def _compare(tasks: Mapping[str, Task]) -> None:
    row = table("Problem", "Above reference, %", "Converged", "Time", "Time / IPOPT's")
    ratios = []
    for name, task in tasks.items():
        solutions = [fb.solve(task.problem(), seed=seed, progress=False) for seed in range(_SEEDS)]
        excess = [100 * (each.cost - task.reference) / abs(task.reference) for each in solutions]
        ours, peer = _timings(task)
        ratios.append(ours.median / peer.median)
        row(
            name,
            span([round(each, 1) + 0.0 for each in excess], 1),
            sum(each.converged for each in solutions),
            Timing([ours.median], None),
            f"{ratios[-1]:.2f}" + " †" * (not peer.result.found),
        )
    for label, summary in (("Median", statistics.median), ("Worst", max)):
        row(label, "", "", "", f"{summary(ratios):.2f}")


def borrowed() -> None:
    """The 22 problems on which the planner was developed."""
    _compare(CLASSIC | GENERAL)


def further() -> None:
    """Ten that were written afterwards."""
    _compare(FURTHER)
