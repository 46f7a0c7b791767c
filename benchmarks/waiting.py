"""Where users wait: for learning, for each step of a replanner, and for a family of problems."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

import torch_fbsde as fb
from benchmarks.measure import one_thread, table
from benchmarks.peers.fatrop import Fatrop

_EPISODES, _STEPS, _AHEAD, _DT = 10, 150, 50, 0.03

Law = Callable[[float, np.ndarray], np.ndarray]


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
        *("System", "Cost", "Peer's", "Median, µs", "Peer's", "Ratio"),
        *("99th percentile, µs", "Peer's", "Ratio"),
    )
    for name in ("pendulum", "cartpole"):
        make = getattr(fb.systems, name)
        problem, world = make(horizon=_AHEAD * _DT, dt=_DT), make(horizon=_STEPS * _DT, dt=_DT)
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
            *(f"{c:.2f}" for c in np.mean(costs, 0)),
            *medians,
            medians[0] / medians[1],
            *tails,
            tails[0] / tails[1],
        )
