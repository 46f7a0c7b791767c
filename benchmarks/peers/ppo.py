"""Stable-Baselines3's PPO with its default settings, on `make_env`.

It sees the time, and its observations, rewards and actions are normalised, as its guide advises.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from gymnasium.wrappers import FlattenObservation, RescaleAction, TimeAwareObservation, TimeLimit
from torch import Tensor

import torch_fbsde as fb

_ENVS = 4


def train(
    problem: fb.ControlProblem, spells: Iterable[float], seed: int
) -> Iterator[Callable[[Tensor, Tensor], Tensor]]:
    """The deterministic policy u(t, x) after each spell of so many more seconds of training."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    steps, dt = len(problem.times) - 1, float(problem.times[1] - problem.times[0])
    box = fb.rl.make_env(problem).action_space

    def make() -> Any:
        env = RescaleAction(fb.rl.make_env(problem), np.float32(-1), np.float32(1))
        return FlattenObservation(TimeAwareObservation(TimeLimit(env, steps + 1)))

    envs = VecNormalize(DummyVecEnv([make] * _ENVS))
    agent = PPO("MlpPolicy", envs, seed=seed)

    def law(t: Tensor, x: Tensor) -> Tensor:
        seen = torch.cat([x, (t / dt).round().unsqueeze(-1)], -1).numpy()
        action = agent.predict(
            envs.normalize_obs(seen.reshape(-1, seen.shape[-1])), deterministic=True
        )[0]
        u = box.low + (action + 1) / 2 * (box.high - box.low)
        return torch.from_numpy(u).to(x).reshape(*x.shape[:-1], -1)

    for seconds in spells:
        end = time.perf_counter() + seconds
        agent.learn(
            10**12, lambda *_, end=end: time.perf_counter() < end, reset_num_timesteps=False
        )
        yield law
