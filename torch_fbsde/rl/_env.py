"""A control problem as a Gymnasium environment."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np
import torch

from torch_fbsde._linalg import wrap_angles
from torch_fbsde.problems.checks import as_vector
from torch_fbsde.problems.control import ControlProblem, Model


class ControlEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """An episode is the problem's grid. Its last step pays the terminal cost and terminates.

    `reset(options={"x0": ...})` sets the start. `info["time"]` is the time of the observation.
    """

    def __init__(self, problem: ControlProblem) -> None:
        self._model = model = Model(problem)
        largest = float(np.finfo(np.float32).max)
        limits = (
            np.tile([[-largest], [largest]], model.control_dim)
            if model.limits is None
            else model.limits.numpy()
        )
        self.action_space = gymnasium.spaces.Box(*limits.clip(-largest, largest).astype(np.float32))
        self.observation_space = gymnasium.spaces.Box(
            -largest, largest, (model.state_dim,), np.float32
        )
        self._step, self._x = model.steps, model.x0

    def _observe(self) -> tuple[np.ndarray, dict[str, Any]]:
        observation = wrap_angles(self._x, self._model.periodic).float()
        if not observation.isfinite().all():
            raise FloatingPointError(
                f"The state diverged at step {self._step}. Bound the actions, or lower dt."
            )
        return observation.numpy(), {"time": float(self._model.times[self._step])}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        model = self._model
        self._step, self._x = 0, model.start.sample(1, int(self.np_random.integers(2**62)))[0]
        if options and "x0" in options:
            self._x = as_vector("x0", options["x0"], model.state_dim, "state")
        return self._observe()

    @torch.no_grad()
    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        model, x = self._model, self._x
        if self._step >= model.steps:
            raise gymnasium.error.ResetNeeded("No episode is running. Call reset().")
        u = model.clip(as_vector("action", action, model.control_dim, "control"))
        t, dt = model.times[self._step], model.dt[self._step]
        noise = torch.from_numpy(self.np_random.standard_normal(model.noise_dim))
        self._step, self._x = self._step + 1, model.noisy_step(t, x, u, dt, noise)
        over = self._step == model.steps
        cost = model.step_cost(t, x, u, dt) + (model.cost.terminal(self._x) if over else 0)
        observation, info = self._observe()
        return observation, -float(cost), over, False, info
