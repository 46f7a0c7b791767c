"""Score a policy in a real Gymnasium environment."""

import os
import tempfile
from typing import Any

import gymnasium
import numpy as np


def make_quietly(name: str) -> Any:
    """An environment, without the log that MuJoCo may write where it is loaded."""
    before = os.getcwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            return gymnasium.make(name)
        finally:
            os.chdir(before)


def mean_return(policy: Any, name: str, episodes: int = 750) -> float:
    """Over `reset(seed=s)` in the real environment, with all episodes side by side."""
    envs = [make_quietly(name) for _ in range(episodes)]
    observations = np.stack([env.reset(seed=seed)[0] for seed, env in enumerate(envs)])
    running, total, state = set(range(episodes)), 0.0, None
    while running:
        actions, state = policy.predict(observations, state, deterministic=True)
        for k in list(running):
            observations[k], reward, terminated, truncated, _ = envs[k].step(actions[k])
            total += float(reward)
            if terminated or truncated:
                running.remove(k)
    return total / episodes
