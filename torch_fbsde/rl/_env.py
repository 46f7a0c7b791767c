"""A control problem as a Gymnasium environment, or as a vector of them."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from torch_fbsde._core.arguments import as_count, as_tensor, as_vector
from torch_fbsde._core.limits import require_memory
from torch_fbsde._core.mode import solver_mode
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.rl._episodes import DIVERGED, REWARD, STOPPED, TERMINATED, TIME, TRUNCATED, Plant


def _spaces(plant: Plant, max_action: Any) -> tuple[gymnasium.spaces.Box, gymnasium.spaces.Box]:
    """Of the observations and the actions."""
    largest = float(np.finfo(np.float32).max)
    observations = gymnasium.spaces.Box(-largest, largest, (plant.observation_dim,), np.float32)
    return observations, gymnasium.spaces.Box(*plant.action_bounds(max_action))


class ControlEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """An episode is the problem's grid. Its last step pays the terminal cost and terminates.

    So does a step that reaches a `stop`, with `info["stopped"]` set. The grid of an infinite
    horizon ends by truncation.

    `reset(options={"x0": ...})` sets the start, and "parameters" sets those by name.
    `info["time"]` is the time of the observation. With parameters or a sensor, `info["state"]` and
    `info["parameters"]` have the truth.
    A state that runs away ends the episode early, with `info["diverged"]` set.
    Rewards include any discount. Constraints do not enter them: `info["violations"]` has, for each,
    by how much the step broke it.
    """

    def __init__(self, problem: ControlProblem, max_action: Any = None) -> None:
        self._plant = Plant(problem)
        self.observation_space, self.action_space = _spaces(self._plant, max_action)
        self._is_running = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        plant = self._plant
        key = int(self.np_random.integers(2**62))
        self._carried, self._anchors, observations = plant.begin(1, key, options or {})
        self._is_running = True
        truth = plant.truth(self._carried[0]) if plant.shows_truth else {}
        return observations[0].astype(np.float32), {"time": plant.start_time} | truth

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        plant = self._plant
        if not self._is_running:
            raise gymnasium.error.ResetNeeded("No episode is running. Call reset().")
        is_plain = type(action) is np.ndarray and action.dtype.kind == "f"
        if not is_plain or action.shape != (plant.control_dim,):
            with solver_mode():
                action = as_vector("action", action, plant.control_dim, "control").numpy()
        noise = self.np_random.standard_normal(plant.noise_dim)
        results = plant.step(self._carried, self._anchors, action, noise)
        self._carried = results[:, plant.columns.carried]
        (row,) = results
        figures = row[: TIME + 1].tolist()
        info: dict[str, Any] = {"time": figures[TIME], "diverged": bool(figures[DIVERGED])}
        if plant.shows_truth:
            info |= plant.truth(self._carried[0])
        if plant.has_constraints:
            info["violations"] = row[plant.columns.violations]
        if plant.has_stops:
            info["stopped"] = bool(figures[STOPPED])
        terminated = bool(figures[TERMINATED])
        truncated = bool(figures[TRUNCATED])
        self._is_running = not (terminated or truncated)
        observation = row[plant.columns.observation].astype(np.float32)
        return observation, figures[REWARD], terminated, truncated, info


class ControlVectorEnv(VectorEnv[np.ndarray, np.ndarray, np.ndarray]):
    """`num_envs` of `ControlEnv`, which make each step together.

    One whose episode has ended begins another at the next step, which ignores its action and gives
    no reward. Each entry of `info` has a row for each environment.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(self, problem: ControlProblem, max_action: Any, num_envs: int) -> None:
        self.num_envs = as_count("num_envs", num_envs)
        self._plant = Plant(problem)
        numbers = self.num_envs * self._plant.model.step_numbers
        require_memory(numbers, f"Stepping {num_envs:,} environments", "Lower num_envs.")
        self.single_observation_space, self.single_action_space = _spaces(self._plant, max_action)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._has_ended: np.ndarray | None = None

    def _begun(self, count: int, options: dict[str, Any]) -> list[np.ndarray]:
        return self._plant.begin(count, int(self.np_random.integers(2**62)), options)

    def _info(self, entries: dict[str, Any]) -> dict[str, Any]:
        """With the masks by which Gymnasium says which environments have each entry."""
        masks = {f"_{name}": np.ones(self.num_envs, dtype=bool) for name in entries}
        nested = {k: self._info(each) for k, each in entries.items() if isinstance(each, dict)}
        return entries | nested | masks

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        plant = self._plant
        self._carried, self._anchors, observations = self._begun(self.num_envs, options or {})
        self._has_ended = np.zeros(self.num_envs, dtype=bool)
        info = {"time": np.full(self.num_envs, plant.start_time)}
        info |= plant.truth(self._carried) if plant.shows_truth else {}
        return observations.astype(np.float32), self._info(info)

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        plant = self._plant
        if self._has_ended is None:
            raise gymnasium.error.ResetNeeded("No episode is running. Call reset().")
        with solver_mode():
            actions = as_tensor("actions", actions).numpy()
        if actions.shape != self.action_space.shape:
            raise ValueError(f"actions has shape {actions.shape}. Pass {self.action_space.shape}.")
        (ended,) = self._has_ended.nonzero()
        if len(ended):  # They make a step from their new start, which is then dropped.
            self._carried[ended], self._anchors[ended], first = self._begun(len(ended), {})
        noise = self.np_random.standard_normal((self.num_envs, plant.noise_dim))
        results = plant.step(self._carried, self._anchors, actions, noise)
        if len(ended):
            results[ended] = 0
            results[ended, TIME] = plant.start_time
            results[ended, plant.columns.carried] = self._carried[ended]
            results[ended, plant.columns.observation] = first
        self._carried = results[:, plant.columns.carried].copy()
        terminated = results[:, TERMINATED] > 0
        truncated = results[:, TRUNCATED] > 0
        self._has_ended = terminated | truncated

        info = {"time": results[:, TIME], "diverged": results[:, DIVERGED] > 0}
        if plant.shows_truth:
            info |= plant.truth(self._carried)
        if plant.has_constraints:
            info["violations"] = results[:, plant.columns.violations]
        if plant.has_stops:
            info["stopped"] = results[:, STOPPED] > 0
        observations = results[:, plant.columns.observation].astype(np.float32)
        return observations, results[:, REWARD], terminated, truncated, self._info(info)
