"""Gymnasium returns and action times, beside SAC and pytorch-mppi."""

from __future__ import annotations

import functools
import runpy
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3 import SAC

import torch_fbsde as fb
from benchmarks.episodes import mean_return
from benchmarks.measure import Timing, in_turn, one_thread, over_seeds, span, table
from benchmarks.peers import mppi


def _solved(problem: fb.ControlProblem, seed: int = 0) -> fb.rl.Policy:
    return fb.rl.Policy(fb.solve(problem, seed=seed, progress=False).controller)


def _sac(seed: int) -> SAC:
    return SAC("MlpPolicy", "Pendulum-v1", learning_rate=1e-3, seed=seed).learn(20_000)


@one_thread()
def returns() -> None:
    """Training on one core, on three seeds."""
    row = table("Environment", "Method", "Mean return", "Training time", "Ratio to SAC")
    _solved(fb.systems.gym_pendulum())
    methods = [
        ("Pendulum-v1", "SAC, 20,000 steps", _sac),
        ("Pendulum-v1", "`gym_pendulum`", lambda seed: _solved(fb.systems.gym_pendulum(), seed)),
        (
            "Pendulum-v1",
            "dynamics learned from 2,000 transitions",
            runpy.run_path("examples/learn_dynamics.py")["learn_policy"],
        ),
        (
            "MountainCarContinuous-v0",
            "`gym_mountain_car`",
            lambda seed: _solved(fb.systems.gym_mountain_car(), seed),
        ),
    ]
    sac = 0.0
    for name, label, train in methods:
        timing, policies = over_seeds(train, 3)
        sac = sac or timing.median
        row(
            f"`{name}`",
            label,
            span([mean_return(policy, name) for policy in policies], 1),
            timing,
            timing.median / sac if name == "Pendulum-v1" else "",
        )


def _closed_loop(problem: fb.ControlProblem, make: Callable[[], Any]) -> Timing:
    """The time of each call after an episode's first, and the mean cost of eight episodes."""
    env, times, cost = fb.rl.make_env(problem), [], 0.0
    for seed in range(8):
        controller, (x, info), over = make(), env.reset(seed=seed), False
        while not over:
            began = time.perf_counter()
            u = controller(info["time"], torch.tensor(x).double())
            times += [time.perf_counter() - began] * (info["time"] > 0)
            x, reward, over, _, info = env.step(u.numpy())
            cost -= reward / 8
    return Timing(times, cost)


def actions() -> None:
    """One action, and one replan, on Pendulum-v1."""
    problem, observation = fb.systems.gym_pendulum(), np.array([0.6, 0.8, 1], np.float32)
    policy, sac, sampler = (
        _solved(problem),
        SAC("MlpPolicy", "Pendulum-v1"),
        mppi.controller(problem, 15, 2.0),
    )
    _, state = policy.predict(observation)
    calls = {
        "`Policy.predict`": lambda: policy.predict(observation, state),
        "its controller, called on a state": lambda: policy.controller(0.0, [0.9, 1.0]),
        "SAC's `predict`": lambda: sac.predict(observation, deterministic=True),
        "pytorch-mppi, 1,000 samples of 15 steps": lambda: sampler(0.0, torch.tensor([0.9, 1.0])),
    }
    row = table("One action", "Time", "Ours / this")
    with one_thread():
        bursts = in_turn(
            *(lambda call=call: [call() for _ in range(50)] for call in calls.values()), repeats=15
        )
        for label, burst in zip(calls, bursts, strict=True):
            row(
                label,
                Timing([seconds / 50 for seconds in burst.times], None),
                bursts[0].median / burst.median,
            )

        row = table("Replanning 40 steps ahead", "Time per step", "Mean cost of 8 episodes")
        planners = {
            "`Replanner`": functools.partial(fb.Replanner, problem.replace(horizon=2.0)),
            "pytorch-mppi, 1,000 samples": functools.partial(mppi.controller, problem, 40, 2.0),
        }
        for label, make in planners.items():
            timing = _closed_loop(problem, make)
            row(label, timing, f"{timing.result:.1f}")
