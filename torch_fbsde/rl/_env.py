"""A control problem as a Gymnasium environment."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.arguments import as_tensor, as_vector
from torch_fbsde._core.mode import solver_mode
from torch_fbsde.models.base import Model
from torch_fbsde.models.choose import as_users_see, model_of, scales_of
from torch_fbsde.models.family import Family
from torch_fbsde.models.scales import Scales
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.parameters import refuse_unknown

_ACTION_RANGE = 4.0  # in control scales, which is more than optimal controllers use
_ESCAPE = 1e6  # in state scales. Well beyond this, rewards overflow a learner's float32.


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
        problem.require_fixed_horizon("make_env")
        with solver_mode():
            is_plain = not (problem.parameters or problem.sensor)
            self._model = model = (model_of if is_plain else as_users_see)(problem)
            self._scales = scales_of(model)
            bounds = _action_bounds(model, self._scales, max_action)
        largest = float(np.finfo(np.float32).max)
        self.action_space = gymnasium.spaces.Box(*bounds.float().numpy())
        self._step = model.steps
        self._x = model.x0
        self.observation_space = gymnasium.spaces.Box(
            -largest, largest, self._observe()[0].shape, np.float32
        )

    def _observe(self) -> tuple[np.ndarray, dict[str, Any]]:
        model = self._model
        observation = wrap_angles(self._x, self._model.periodic)
        info: dict[str, Any] = {"time": float(model.times[self._step])}
        if isinstance(model, Family):
            info["state"] = self._x[: model.plant_dim].numpy().copy()
            info["parameters"] = {
                k: v.numpy().copy() for k, v in model.parameters_in(self._x).items()
            }
            observation = torch.cat([model.readings(observation), model.told_in(observation)])
        return observation.float().numpy(), info

    @solver_mode()
    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        model = self._model
        key = int(self.np_random.integers(2**62))
        options = options or {}
        x = (model.plant if isinstance(model, Family) else model).start.sample(1, key)[0].clone()
        if "x0" in options:
            x[: model.plant_dim] = as_vector("x0", options["x0"], model.plant_dim, "state")
        own = model.parameters_in(x)
        given = options.get("parameters", {})
        refuse_unknown(given, own)
        for name, value in given.items():
            own[name].view(-1)[:] = as_vector(
                name, as_tensor(name, value).flatten(), own[name].numel(), "entry"
            )
        self._step = 0
        self._x = model.begun(x[None], key)[0] if isinstance(model, Family) else x
        self._start = self._x
        self._size = self._scales.state.maximum((self._x - model.x0).abs())
        return self._observe()

    @solver_mode()
    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        model = self._model
        x = self._x
        if self._step >= model.steps:
            raise gymnasium.error.ResetNeeded("No episode is running. Call reset().")
        u = model.clip(as_vector("action", action, model.control_dim, "control"))
        t = model.times[self._step]
        dt = model.dt[self._step]
        noise = torch.from_numpy(self.np_random.standard_normal(model.noise_dim))
        step = self._step
        following = model.sample(t, x, u, dt, noise)
        cost = model.cost(t, x, u, dt)
        if not (cost + following.sum()).isfinite() and (cause := model.blame(step, x, u)):
            raise FloatingPointError(f"{cause} Define it for every state that actions can reach.")
        diverged = not ((following - self._start).abs() < _ESCAPE * self._size).all()
        if diverged:  # The rest of the episode is charged, so that running away never pays.
            cost = cost * (model.times[-1] - t) / dt
            following = x
        self._step = model.steps if diverged else step + 1
        self._x = following
        stopped = not diverged and bool(model.has_stopped(now := model.times[step + 1], following))
        over = stopped or self._step == model.steps
        is_cut = model.ending.is_endless and not diverged
        if stopped or (over and not is_cut):
            cost = cost + (
                model.stop_cost(now, following) if stopped else model.terminal(following)
            )
        observation, info = self._observe()
        if model.constraints.size:
            info["violations"] = self._violations(t, x, u, over and not diverged)
        self._step = model.steps if over else self._step
        is_cut = is_cut and over and not stopped
        info |= {"diverged": diverged} | ({"stopped": stopped} if model.ending.stopping else {})
        return observation, -float(cost), over and not is_cut, is_cut, info

    def _violations(self, t: Tensor, x: Tensor, u: Tensor, is_last: bool) -> np.ndarray:
        """(C,): of the control `u` at `x`, and of the state that it led to."""
        constraints = self._model.constraints
        now = self._model.times[self._step]
        during = constraints(t, x, u)
        after = constraints(now, self._x, u, True)
        found = [
            during[span] if each.reads_control else after[span] * (is_last or not each.is_terminal)
            for each, span in zip(constraints.each, constraints.spans, strict=True)
        ]
        pairs = zip(constraints.each, found, strict=True)
        return np.array(
            [max(0.0, float((v.abs() if each.equal else v).max())) for each, v in pairs]
        )


def _action_bounds(model: Model, scales: Scales, max_action: Any) -> Tensor:
    """(2, m): the limits, and finite stand-ins where there are none."""
    size = _ACTION_RANGE * scales.control
    if max_action is not None:
        given = as_tensor("max_action", max_action)
        size = (
            given.expand_as(size)
            if given.dim() == 0
            else as_vector("max_action", given, len(size), "control")
        )
        if (size <= 0).any():
            raise ValueError(f"max_action is {max_action!r}. Pass numbers greater than 0.")
    rest = model.rest
    bounds = torch.stack([rest - size, rest + size])
    return bounds if model.limits is None else model.limits.where(model.limits.isfinite(), bounds)
