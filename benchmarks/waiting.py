"""Where users wait: for learning, and for each step of a replanner."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

import torch_fbsde as fb
from benchmarks.measure import one_thread, span, table
from benchmarks.page import ROOT
from benchmarks.peers import ppo
from benchmarks.peers.fatrop import Fatrop
from benchmarks.tasks.noisy import NOISY
from torch_fbsde.api.solve import start
from torch_fbsde.methods.built_in import Options

_LEARNED, _SEEDS, _PATHS = ("cart_storm", "cart_limited", "quadrotor_gusts"), 3, 10_000
_SPELLS = (5, 5, 10, 20, 20)  # of PPO's training, in seconds
_EPISODES, _STEPS, _AHEAD, _DT = 10, 150, 50, 0.03

Law = Callable[[float, np.ndarray], np.ndarray]


def _learning_curve(problem: fb.ControlProblem, seed: int) -> list[tuple[float, float]]:
    """The seconds and the cost after each iteration of a default solve. Scoring is not timed."""
    began = time.perf_counter()
    run, curve, seconds = start(problem, Options(seed=seed)), [], 0.0
    while not run.done:
        run.step()
        controller = run.solution().controller if run.done else run.draft()
        seconds += time.perf_counter() - began
        curve.append((seconds, fb.evaluate(problem, controller, _PATHS, seed=100)[0]))
        began = time.perf_counter()
    return curve


def learning() -> None:
    """Cost against time under heavy noise, beside PPO. Draws outputs/learning.png."""
    row = table(
        "Problem",
        "Cost",
        "Time, s",
        "Time to within 3% of that cost, s",
        f"PPO after {sum(_SPELLS)} s",
    )
    figure = Figure((9, 3), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(_LEARNED)), _LEARNED, strict=True):
        problem = NOISY[name][0]()
        curves = [_learning_curve(problem, seed) for seed in range(_SEEDS)]
        laws = ppo.train(problem, _SPELLS, 0)
        theirs = [fb.evaluate(problem, law, _PATHS, seed=100)[0] for law in laws]
        times, costs = map(list, zip(*(curve[-1] for curve in curves), strict=True))
        near = [next(t for t, cost in each if cost <= 1.03 * each[-1][1]) for each in curves]
        row(f"`{name}`", span(costs, 1), span(times, 1), span(near, 1), theirs[-1])
        for k, curve in enumerate(curves):
            axes.plot(*zip(*curve, strict=True), color="C0", label=None if k else "torch-fbsde")
        axes.plot(np.cumsum(_SPELLS), theirs, "-x", color="C1", label="PPO")
        axes.set(title=name, xlabel="seconds", xscale="log", yscale="log")
    figure.axes[0].set(ylabel="cost")
    figure.axes[0].legend()
    (ROOT / "outputs").mkdir(exist_ok=True)
    figure.savefig(ROOT / "outputs/learning.png", dpi=100)


def _episode(world: fb.ControlProblem, law: Law, seed: int) -> tuple[list[np.ndarray], float]:
    """The states that the `law` meets, and its cost."""
    env = fb.rl.make_env(world)
    states, cost = [env.reset(seed=seed)[0].astype(float)], 0.0
    for k in range(_STEPS):
        x, reward, *_ = env.step(law(k * _DT, states[-1]))
        states, cost = [*states, x.astype(float)], cost - reward
    return states[:-1], cost


def _seconds(law: Law, states: list[np.ndarray]) -> list[float]:
    """Of each call but the first, which searches."""
    times = []
    for k, x in enumerate(states):
        began = time.perf_counter()
        law(k * _DT, x)
        times.append(time.perf_counter() - began)
    return times[1:]


@one_thread()
def replans() -> None:
    """One step of replanning, beside Fatrop's warm solve on the same states."""
    row = table(
        *(
            "System",
            "Steps ahead",
            "Cost",
            "Fatrop's cost",
            "Median, µs",
            "Fatrop's median",
            "Ratio",
        ),
        *("99th percentile, µs", "Fatrop's percentile", "Ratio"),
    )
    for name, ahead in itertools.product(("pendulum", "cartpole"), (_AHEAD, 10 * _AHEAD)):
        make = getattr(fb.systems, name)
        problem, world = make(horizon=ahead * _DT, dt=_DT), make(horizon=_STEPS * _DT, dt=_DT)
        replanner, peer = fb.Replanner(problem), Fatrop(problem)

        def ours(t: float, x: np.ndarray, replanner: fb.Replanner = replanner) -> np.ndarray:
            return replanner(t, x).numpy()

        costs, times = list[list[float]](), ([], [])
        for seed in range(_EPISODES):
            (states, own), (_, other) = (_episode(world, law, seed) for law in (ours, peer.replan))
            costs.append([own, other])
            for kept, law in zip(times, (ours, peer.replan), strict=True):
                kept += _seconds(law, states)
        medians, tails = 1e6 * np.quantile(times, [0.5, 0.99], axis=1)
        row(
            f"`{name}`",
            ahead,
            *(f"{c:.2f}" for c in np.mean(costs, 0)),
            *medians,
            medians[0] / medians[1],
            *tails,
            tails[0] / tails[1],
        )
