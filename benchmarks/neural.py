"""Error against time, beside back-propagation through the simulation and deep BSDE."""

from __future__ import annotations

import time
from typing import Any, NamedTuple

import torch

import torch_fbsde as fb
from benchmarks.measure import one_thread, table
from benchmarks.page import ROOT
from benchmarks.peers.through_paths import Backpropagation, DeepBSDE, train
from benchmarks.tasks.literature import LITERATURE
from benchmarks.tasks.literature_equations import EQUATIONS

_NAMES = "double_well_10", "rotated_wells_10", "shallow_wells_50", "coupled_lq_6"
_RATES = 3e-3, 1e-2, 3e-2
_TRIAL = 25  # seconds for each of those. The peer gets the one whose result is nearest the truth.
_SECONDS = 5, 15, 30, 60, 120, 240, 420, 600
_LIMITS = 5, 15, None  # our time limits


class Curve(NamedTuple):
    seconds: list[float]
    errors: list[float]


def _ours(problem: Any, truth: float) -> Curve:
    curve = Curve([], [])
    for limit in _LIMITS:
        began = time.process_time()
        solution = fb.solve(problem, time_limit=limit, progress=False)
        curve.seconds.append(time.process_time() - began)
        if isinstance(problem, fb.FBSDE):
            found = float(solution.value(0.0, problem.x0))
        else:
            found = fb.evaluate(problem, solution.controller, seed=100)[0]
        curve.errors.append(abs(found / truth - 1))
    return curve


def _peer(problem: Any, truth: float) -> tuple[float, Curve]:
    """Its learning rate, and its errors."""

    def errors(rate: float, *seconds: float) -> list[float]:
        torch.manual_seed(0)
        solver = DeepBSDE(problem) if isinstance(problem, fb.FBSDE) else Backpropagation(problem)
        return [abs(found / truth - 1) for found in train(solver, rate, seconds)]

    rate = min(_RATES, key=lambda rate: errors(rate, _TRIAL))
    return rate, Curve(list(_SECONDS), errors(rate, *_SECONDS))


@one_thread()
def neural() -> None:
    """Four problems of the literature, beside ten minutes of a neural solver."""
    from matplotlib.figure import Figure

    figure = Figure((9, 6), layout="constrained")
    row = table(
        "Problem",
        "Our error",
        "Our time, s",
        "Peer",
        "Its learning rate",
        "Its error at 60 s",
        "At 600 s",
    )
    for name, axes in zip(_NAMES, figure.subplots(2, 2).flat, strict=True):
        make, truth = (LITERATURE | EQUATIONS)[name]
        label = "deep BSDE" if name in EQUATIONS else "back-propagation"
        ours = _ours(make(), truth)
        rate, theirs = _peer(make(), truth)
        after = [f"{theirs.errors[_SECONDS.index(mark)]:.3%}" for mark in (60, 600)]
        row(f"`{name}`", f"{ours.errors[-1]:.3%}", round(ours.seconds[-1]), label, rate, *after)
        axes.loglog(*ours, "o-", label="torch-fbsde")
        axes.loglog(*theirs, "s--", label=label)
        axes.set(title=name, xlabel="processor seconds", ylabel="relative error")
        axes.legend()
    (ROOT / "outputs").mkdir(exist_ok=True)
    figure.savefig(ROOT / "outputs" / "error_against_time.png", dpi=110)
