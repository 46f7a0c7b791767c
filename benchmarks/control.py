"""Cost and time on control problems, beside IPOPT + LQR."""

from __future__ import annotations

import functools
import statistics
from typing import Any

import numpy as np
import yaml
from matplotlib.figure import Figure

import torch_fbsde as fb
from benchmarks.measure import in_turn, one_thread, over_seeds, peak_megabytes, span, table
from benchmarks.page import ROOT
from benchmarks.peers import ipopt
from benchmarks.peers.fatrop import Fatrop
from benchmarks.tasks.variations import variation
from torch_fbsde import systems
from torch_fbsde.methods import Auto


def costs(problem: fb.ControlProblem, seeds: int, **options: Any) -> list[float]:
    """One per seed. A solve that does not converge counts as infinite."""
    solutions = (fb.solve(problem, seed=seed, progress=False, **options) for seed in range(seeds))
    return [solution.cost if solution.converged else np.inf for solution in solutions]


def headline() -> None:
    """Default solves against IPOPT + LQR. Draws outputs/cost_against_time.png."""
    row = table(
        "System", "Seeds", "Cost", "Peer's cost", "Time", "Peer's time", "Ratio", "MB", "Peer's MB"
    )
    figure = Figure((6.4, 3.6), layout="constrained")
    axes = figure.add_subplot(
        xscale="log",
        xlabel="seconds to build and solve, after a first solve",
        ylabel="cost / our cost",
    )
    for k, (name, seeds) in enumerate(
        [
            ("pendulum", 10),
            ("cartpole", 10),
            ("quadrotor", 5),
            ("pendulum_noisy", 5),
            ("pendulum_limited", 5),
        ]
    ):
        problem = getattr(systems, name)()
        wide = problem.domain is not None
        calls = [
            functools.partial(fb.solve, problem, progress=False),
            functools.partial(ipopt.plan, problem),
        ]
        ours, peer = in_turn(*calls, repeats=3 if wide else 15)
        memory = [
            peak_megabytes(f"{call}(fb.systems.{name}())", "from benchmarks.peers import ipopt")
            for call in ("fb.solve", "ipopt.plan")
        ]
        peer_cost = fb.evaluate(problem, peer.result)[0]
        row(
            f"`{name}`",
            seeds,
            span(costs(problem, seeds)),
            f"{peer_cost:.2f}",
            ours,
            peer,
            ours.median / peer.median,
            *map(round, memory),
        )
        points = ([ours.median, peer.median], [1, peer_cost / ours.result.cost])
        axes.plot(*points, "-o", color=f"C{k}", markevery=[0], label=name)
        axes.plot(points[0][1], points[1][1], "x", color=f"C{k}")
    axes.legend(title="● torch-fbsde   × IPOPT + LQR")
    (ROOT / "outputs").mkdir(exist_ok=True)
    figure.savefig(ROOT / "outputs/cost_against_time.png", dpi=110)


def fatrop() -> None:
    """A repeated solve, beside Fatrop's plan with and without building its program."""
    row = table(
        "System", "Plan's cost", "Peer's", "Time", "Peer's solve", "Ratio", "With building", "Ratio"
    )
    for name in ("pendulum", "cartpole"):
        problem = getattr(systems, name)()
        ours, alone, whole = in_turn(
            functools.partial(fb.solve, problem, progress=False),
            Fatrop(problem).solve,
            lambda problem=problem: Fatrop(problem).solve(),
            repeats=15,
        )
        calm = getattr(systems, name)(noise=0)
        cost = fb.evaluate(calm, ours.result.controller)[0]
        times = ours, alone, ours.median / alone.median, whole, ours.median / whole.median
        row(f"`{name}`", f"{cost:.2f}", f"{alone.result:.2f}", *times)


@one_thread()
def paper() -> None:
    """The paper's sizes and target, as the two experiments have them."""
    row = table("Experiment", "Seeds", "Cost", "MB")
    published = fb.methods.Girsanov(target="published")
    for name, seeds in (("pendulum", 10), ("cartpole", 5)):
        config = yaml.safe_load((ROOT / f"conf/experiment/paper_{name}.yaml").read_text())
        options = config["solver"] | {"method": published}
        code = f"fb.solve(fb.systems.{name}(), **{options | {'iterations': 4}})"
        memory = peak_megabytes(code, "from torch_fbsde.methods import *")
        found = costs(getattr(systems, name)(), seeds, **options)
        row(f"`paper_{name}`", seeds, span(found), round(memory))


def variations() -> None:
    """Twenty random variations of each system."""
    row = table(
        "Variations of", "Within 1% of the peer, or better", "Cost / peer's", "Median time / peer's"
    )
    for name in ("pendulum", "cartpole"):
        ratios, times = [], []
        for problem in (variation(name, seed) for seed in range(20)):
            ours, peer = in_turn(
                functools.partial(fb.solve, problem),
                functools.partial(ipopt.plan, problem),
                repeats=2,
            )
            ratios.append(
                ours.result.cost / fb.evaluate(problem, peer.result)[0]
                if ours.result.converged
                else np.inf
            )
            times.append(ours.median / peer.median)
        row(
            f"`{name}`",
            f"{sum(ratio <= 1.01 for ratio in ratios)} of 20",
            span(ratios, 3),
            statistics.median(times),
        )


def harder() -> None:
    """Systems with several local optima, against the peer's best of eight guesses."""
    row = table("System", "Cost on 5 seeds", "Converged", "Peer's best cost", "Time")
    names = ("acrobot", "unicycle", "quadrotor")
    for name in names:
        label, problem = f"`{name}`", getattr(systems, name)()
        timing, solutions = over_seeds(functools.partial(fb.solve, problem, progress=False), 5)
        row(
            label,
            span([solution.cost for solution in solutions]),
            sum(solution.converged for solution in solutions),
            f"{ipopt.best_of_several(problem):.2f}",
            timing,
        )


@one_thread()
def bases() -> None:
    """Each basis on `pendulum_noisy`, whose optimum is 79.98, for at most eight iterations."""
    row, problem = table("Basis", "Features", "Cost on 3 seeds", "Time"), systems.pendulum_noisy()
    choices = {
        "local quadratic": {"method": Auto(learn=False)},
        "`Spline(96)`": {"basis": fb.Spline(96)},
        "`Spline(24)`": {"basis": fb.Spline(24)},
        "`Chebyshev(8)`": {"basis": fb.Chebyshev(8)},
    }
    for kind, arguments in ((fb.Radial, (64,)), (fb.Fourier, (32,)), (fb.MLP, (32, [32]))):
        for learn in (False, True):
            label = f"`{kind.__name__}({', '.join(map(str, arguments))}, learn={learn})`"
            choices[label] = {"basis": kind(*arguments, learn=learn)}
    for label, options in choices.items():
        solve = functools.partial(fb.solve, problem, iterations=8, progress=False, **options)
        timing, solutions = over_seeds(solve, 3)
        row(label, solutions[0].value.basis.size, span([s.cost for s in solutions], 1), timing)
