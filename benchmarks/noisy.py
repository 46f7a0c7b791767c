"""Solves under heavy noise, beside three peers."""

from __future__ import annotations

import itertools
import math
import multiprocessing
import statistics
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch

import torch_fbsde as fb
from benchmarks.measure import in_turn, span, table
from benchmarks.peers import ipopt, ppo, replanning
from benchmarks.tasks.noisy import NOISY, hanging_cart, share_swung_up
from torch_fbsde import systems

_SEEDS, _PATHS = 3, 20_000
_EPISODES = 50  # of the replanner, which takes seconds for each
_PENDULUMS = {"pendulum_noisy": 100, "pendulum_limited": 31}  # the same for these
_PPO_TIME = 3  # times ours


def _prepare_worker() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", fb.ConvergenceWarning)


def _in_workers(function: Callable[..., Any], jobs: Iterable[Any]) -> Iterator[Any]:
    """Each job has one core to itself."""
    with multiprocessing.get_context("spawn").Pool(
        torch.get_num_threads(), _prepare_worker
    ) as pool:
        yield from pool.imap(function, jobs)


def _ours(job: tuple[str, int]) -> dict[str, Any]:
    problem = NOISY[job[0]][0]()
    (run,) = in_turn(lambda: fb.solve(problem, seed=job[1], progress=False), warm=False)
    solution = run.result
    cost = fb.evaluate(problem, solution.controller, _PATHS, seed=100)[0]
    miss = 100 * (float(solution.value(0.0, problem.x0)) / cost - 1)
    figures = {"cost": cost, "miss": miss, "time": run.median, "converged": solution.converged}
    return figures | {"episodes": replanning.costs(problem, solution.controller, _EPISODES)}


def _planners(name: str) -> dict[str, Any]:
    problem = NOISY[name][0]()
    return {
        "lqr": fb.evaluate(problem, ipopt.plan(problem), _PATHS, seed=100)[0],
        "episodes": replanning.costs(problem, fb.Replanner(problem), _EPISODES),
    }


def _ppo(job: tuple[str, float, int]) -> float:
    problem = NOISY[job[0]][0]()
    (law,) = ppo.train(problem, [job[1]], job[2])
    return fb.evaluate(problem, law, _PATHS, seed=100)[0]


def _paired(theirs: list[float], ours: list[float]) -> str:
    """Their mean cost, and by how much it exceeds ours on the same noise."""
    if lost := sum(not math.isfinite(cost) for cost in theirs):
        return f"{lost} of {len(theirs)} diverge"
    gaps = [a - b for a, b in zip(theirs, ours, strict=True)]
    error = statistics.stdev(gaps) / len(gaps) ** 0.5
    return f"{statistics.mean(theirs):.4g} ({statistics.mean(gaps):+.3g} ± {error:.2g})"


def noisy() -> None:
    """Default solves under heavy noise, against IPOPT + LQR, replanning and PPO."""
    runs = list(_in_workers(_ours, [(name, seed) for name in NOISY for seed in range(_SEEDS)]))
    ours = {name: runs[k * _SEEDS : (k + 1) * _SEEDS] for k, name in enumerate(NOISY)}
    row = table("Problem", "Cost", "Reference", "Converged", "Value − cost, %", "Time, s")
    for name, own in ours.items():
        cost, converged, miss, time = (
            [run[key] for run in own] for key in ("cost", "converged", "miss", "time")
        )
        row(
            f"`{name}`",
            span(cost, 1),
            str(NOISY[name][1]),
            sum(converged),
            span(miss, 1),
            span(time, 0),
        )
    budgets = {
        name: _PPO_TIME * statistics.median(run["time"] for run in own)
        for name, own in ours.items()
    }
    jobs = [(name, seconds, seed) for name, seconds in budgets.items() for seed in range(_SEEDS)]
    trained = iter(list(_in_workers(_ppo, jobs)))
    row = table("Problem", "IPOPT + LQR", "Replanning", "PPO, by seed")
    for name, peers in zip(ours, _in_workers(_planners, ours), strict=True):
        replanned = _paired(peers["episodes"], ours[name][0]["episodes"])
        costs = sorted(itertools.islice(trained, _SEEDS))
        row(f"`{name}`", f"{peers['lqr']:.4g}", replanned, ", ".join(f"{c:.4g}" for c in costs))


def _replanned(name: str) -> tuple[str, str]:
    problem = getattr(systems, name)()
    ours = fb.solve(problem, progress=False).controller
    costs = (
        replanning.costs(problem, law, _PENDULUMS[name]) for law in (fb.Replanner(problem), ours)
    )
    return f"`{name}`", _paired(*costs)


def noisy_pendulums() -> None:
    """Replanning on the two pendulums that have a domain."""
    row = table("System", "Replanning")
    for cells in _in_workers(_replanned, _PENDULUMS):
        row(*cells)


def _swing_up(job: tuple[bool, int]) -> tuple[float, float, float, bool]:
    from_box, seed = job
    problem = hanging_cart() if from_box else systems.cartpole_limited()
    (run,) = in_turn(lambda: fb.solve(problem, seed=seed, progress=False), warm=False)
    with tempfile.TemporaryDirectory() as folder:
        run.result.controller.save(file := f"{folder}/controller.safetensors")
        share = 100 * share_swung_up(problem, fb.load(file), _PATHS)
    return run.result.cost, share, run.median, run.result.converged


def swing_ups() -> None:
    """`cartpole_limited`, from its own start and from a box around it."""
    row = table("Start", "Cost", "Swung up, %", "Time, s", "Converged")
    for label, from_box in (("a box around hanging", True), ("hanging", False)):
        runs = _in_workers(_swing_up, [(from_box, seed) for seed in range(_SEEDS)])
        cost, share, time, converged = map(list, zip(*runs, strict=True))
        row(label, span(cost, 1), span(share, 1), span(time, 0), sum(converged))
