"""A controller behind Stable-Baselines3's `predict` protocol."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_count
from torch_fbsde._core.copies import duplicate
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._native import call_exactly
from torch_fbsde.api.load import load
from torch_fbsde.api.replan import Replanner
from torch_fbsde.policies.base import in_batches
from torch_fbsde.policies.controller import Controller
from torch_fbsde.policies.hold import past_the_horizon
from torch_fbsde.policies.interface import Interface
from torch_fbsde.problems.calls import require_signature, show
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.problems.parameters import refuse_unknown
from torch_fbsde.rl._observations import Circles, Kinematics, positions_and_velocities
from torch_fbsde.rl._runners import Runner, controlling, replanning

_MOST_FIRST_STEPS = 10  # calls in a row without `state` that may be single trials, and not a loop
_SAME_CONTROL = 1e-6  # of the largest control, which allows for float32


class Policy:
    """Maps an environment's observations to actions. One environment step is one grid step.

    The `state` of `predict` is the clock: a tuple that holds each environment's step count. With a
    sensor it also holds each environment's memory. Without `state` a call is the first step of an
    episode, so a loop that never passes it back is refused, unless the controller depends neither
    on time nor on a memory. Past the horizon it acts as its controller does. Use one policy
    per thread.

    An observation is followed by the parameters that the controller is told, as from `make_env`.
    With a sensor it holds the readings, of which NaN ones are missing. Observations that the system
    cannot have made, such as normalised ones, are refused.

    Args:
        controller: A `Controller`, or a `Replanner`.
        action_space: A Gymnasium `Box`. Actions take its shape and dtype, and are clipped to it.
        to_state: From observations (..., observation_dim) to states (..., n), in torch. The default
            is the dynamics' `state_from_observation`. If that takes another length than n,
            floating-point states, as `make_env` gives them, are accepted too.
        observation_dim: The length of an observation, if `to_state` is given.
        parameters: Their values by name, for an environment that does not show them.

    Raises:
        ValueError: If the action space or `to_state` does not suit the controller.

    Examples:
        >>> policy = fb.rl.Policy(fb.solve(fb.systems.pendulum(dt=0.1)).controller)
        >>> action, state = policy.predict([3.0, 0.0])
        >>> action.shape
        (1,)
    """

    def __init__(
        self,
        controller: Controller | Replanner,
        action_space: Any = None,
        to_state: Callable[[Tensor], Tensor] | None = None,
        observation_dim: int | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(controller, Controller | Replanner):
            raise ValueError(
                f"controller is {controller!r}. Pass solution.controller, or a Replanner."
            )
        self.controller = (
            duplicate(controller).to("cpu", torch.float64)
            if isinstance(controller, Controller)
            else controller
        )
        source = (
            self.controller if isinstance(self.controller, Controller) else self.controller.problem
        )
        dynamics: Dynamics = source.dynamics
        self._state_dim = dynamics.state_dim
        self._to_state = to_state or dynamics.state_from_observation
        own = dynamics.observation_dim
        self._interface = interface = _interface_of(self.controller)
        self._told = interface.told.size if interface else 0
        self._memory_size = interface.memory_size if interface else 0
        if interface and interface.filter:
            self._to_state = to_state or torch.clone
            self._state_dim = own = interface.filter.sensor.size
        refuse_unknown(
            parameters or (), *(interface.nominal, interface.hidden) if interface else [()]
        )
        self.parameters = parameters
        self.observation_dim = as_count("observation_dim", observation_dim or own)
        self._takes_states = to_state is None and self.observation_dim != self._state_dim
        self.action_space = action_space
        self._action_shape = (
            (dynamics.control_dim,) if action_space is None else tuple(action_space.shape or ())
        )
        if action_space is not None and (
            not hasattr(action_space, "low") or np.prod(self._action_shape) != dynamics.control_dim
        ):
            raise ValueError(
                f"action_space is {action_space}. Pass a Box of {dynamics.control_dim} numbers."
            )
        require_signature("to_state", self._to_state, ["observation"])
        with solver_mode():
            self._states(torch.ones(2, self.observation_dim, dtype=torch.float64))
            self._circles = Circles(self._states, self.observation_dim)
            self._kinematics = _kinematics_of(self.controller)
        self._first_steps = 0  # calls in a row without `state`
        steps = len(source.times) - 1  # A loop over a short grid is refused before that ends.
        self._most_first_steps = min(steps, _MOST_FIRST_STEPS) if steps > 1 else _MOST_FIRST_STEPS
        self._needs_state: bool | None = None  # found once it matters
        self._runners: dict[tuple[int, ...], Runner] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_runners": {}}

    def _states(self, observations: Tensor) -> Tensor:
        if observations.shape[-1] != self.observation_dim:
            return observations
        states = call_exactly(self._to_state, observations)
        if states.shape != (*observations.shape[:-1], self._state_dim):
            raise ValueError(
                f"to_state maps observations of shape {tuple(observations.shape)} to shape "
                f"{tuple(states.shape)}. Return (..., {self._state_dim}), and check "
                "observation_dim."
            )
        return states.to(observations.dtype)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, tuple[np.ndarray, ...]]:
        """Give the actions for one step.

        Args:
            observation: One (o,), or a batch (B, o).
            state: What the last call returned, or None at the start of an episode.
            episode_start: For each environment, whether its clock restarts. Pass True to ask for
                first steps call after call.
            deterministic: It has no effect.

        Returns:
            The actions, which are NumPy arrays unless `observation` is a tensor, and the next
            `state`.

        Raises:
            ValueError: If an observation has the wrong size, the system cannot have made it, or no
                finite action follows from it. If a loop leaves out a `state` that is needed.
        """
        given = (
            observation.detach().cpu().numpy()
            if isinstance(observation, Tensor)
            else np.asarray(observation)
        )
        batch = self._inputs(given)
        clock, is_new = self._clock(state, episode_start, len(batch))
        if state is None and not self._first_steps:
            self._kinematics.restart()
        self._require_state(is_missing=state is None and not is_new.all())
        self._require_possible(batch[:, : batch.shape[1] - self._told], clock, is_new)
        self._require_within_horizon(clock)
        if self._memory_size:
            batch = np.concatenate([batch, self._memory(state, clock)], -1)
        if batch.shape not in self._runners:
            with solver_mode():
                self._runners = {batch.shape: self._runner(batch.shape)}
        actions = self._runners[batch.shape](batch, clock)
        state = (clock + 1,)
        size = self._memory_size
        if size:
            actions, state = actions[:, :-size], (clock + 1, actions[:, -size:].copy())
        if not np.isfinite(actions).all():
            faulty = torch.tensor(batch[np.isfinite(actions).all(-1).argmin()])
            raise ValueError(
                f"The dynamics overflow or are undefined at the observation {show(faulty)}, so "
                "there is no action to give."
            )
        actions = actions.reshape(given.shape[:-1] + self._action_shape)
        dtype = given.dtype if given.dtype.kind == "f" else np.dtype(np.float64)
        space = self.action_space
        if space is not None:
            actions = np.minimum(np.maximum(actions, space.low), space.high)
            dtype = space.dtype
        actions = actions.astype(dtype)
        return torch.from_numpy(actions).to(observation.device) if isinstance(
            observation, Tensor
        ) else actions, state

    def _require_within_horizon(self, clock: np.ndarray) -> None:
        controller = self.controller
        if isinstance(controller, Replanner) or not controller.has_end:
            return
        if clock.max() >= len(controller.times):
            raise past_the_horizon(controller.times)

    def _require_state(self, is_missing: bool) -> None:
        """Count the calls in a row without `state`, and refuse a loop of them."""
        self._first_steps = self._first_steps + 1 if is_missing else 0
        if self._first_steps < self._most_first_steps:
            return
        if self._needs_state is None:
            self._needs_state = _needs_state(self.controller)
        if self._needs_state:
            raise ValueError(
                f"predict was called {self._first_steps} times in a row without state, so this "
                "policy, which has a clock or a memory, never gets past its first step. Write "
                "`action, state = policy.predict(observation, state)`, with state = None at first. "
                "If each call does begin an episode, pass episode_start=True."
            )

    def _require_possible(
        self, observations: np.ndarray, clock: np.ndarray, is_new: np.ndarray
    ) -> None:
        try:
            if observations.shape[1] == self.observation_dim:
                self._circles.check(observations)
            self._kinematics.check(observations[0], clock[0], is_new[0], self._states)
        except ValueError:
            # What was refused must not count against the observations that follow the remedy.
            self._circles.forget()
            self._kinematics.forget()
            raise

    def _inputs(self, given: np.ndarray) -> np.ndarray:
        """(count, ·): the observations, checked, with the told parameters after them."""
        is_state = self._takes_states and given.dtype.kind == "f"
        told = self._told
        widths = (self.observation_dim, *[self._state_dim] * is_state)
        width = given.shape[-1] if given.ndim else 0
        shows_them = self.parameters is None and width - told in widths
        if not (shows_them or width in widths) or given.dtype.kind not in "fiu" or not given.size:
            size = self.observation_dim + told * (self.parameters is None)
            raise ValueError(
                f"The observation has shape {given.shape} and dtype {given.dtype}. Pass numbers of "
                f"shape ({size},) or (batch, {size}), or give the policy to_state=."
            )
        batch = given.reshape(-1, width)
        interface = self._interface
        if not np.isfinite(batch).all():
            readings = (width - told * shows_them) * bool(self._memory_size)
            if np.isinf(batch).any() or np.isnan(batch[:, readings:]).any():
                raise ValueError(
                    "The observation contains NaN or infinity, so there is no action to give."
                )
        if interface is None or not told:
            return batch
        with solver_mode():
            inputs = torch.tensor(batch, dtype=torch.float64)
            if shows_them:
                interface.watch_range(inputs[:, -told:])
                return batch
            return torch.cat([inputs, interface.values(self.parameters or {}, inputs)], -1).numpy()

    def _memory(self, state: Any, clock: np.ndarray) -> np.ndarray:
        """(count, ·), which is blank where an episode begins."""
        shape = len(clock), self._memory_size
        if state is not None and (len(state) != 2 or np.shape(state[1]) != shape):
            raise ValueError(
                "state does not hold this controller's memory. Pass the state that the last "
                "predict returned, or None."
            )
        return np.zeros(shape) if state is None else np.where(clock[:, None] > 0, state[1], 0.0)

    @staticmethod
    def _clock(state: Any, episode_start: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Each environment's step (count,), and whether `episode_start` marks it (count,)."""
        clock = (
            np.zeros(count, dtype=np.int64)
            if state is None
            else np.asarray(state[0], dtype=np.int64).reshape(-1)
        )
        restart = np.asarray(False if episode_start is None else episode_start).reshape(-1)
        if len(clock) != count or len(restart) not in (1, count):
            raise ValueError(
                f"There are {count} observations, but state has {len(clock)} entries and "
                f"episode_start has {len(restart)}. Pass the state that the last predict "
                "returned, or None."
            )
        is_new = np.full(count, restart, dtype=bool)
        return np.where(is_new, 0, np.maximum(clock, 0)), is_new

    def _runner(self, shape: tuple[int, ...]) -> Runner:
        if isinstance(self.controller, Replanner):
            return replanning(self.controller, self._states, shape[0])
        return controlling(self.controller, self._states, self._to_state, shape)


@solver_mode()
def _needs_state(controller: Controller | Replanner) -> bool:
    """Whether it has a plan or a memory, or any step's controls differ from those of the first."""
    if isinstance(controller, Replanner) or controller.memory_size:
        return True
    policy = controller.policy
    steps, x = policy.probes()
    (first,) = in_batches(policy, torch.zeros_like(steps), x)
    (controls,) = in_batches(policy, steps, x)
    allowed = _SAME_CONTROL * first.nan_to_num(0, 0, 0).abs().amax(0)
    return bool(((controls - first).abs() > allowed).any())


def _kinematics_of(controller: Controller | Replanner) -> Kinematics:
    if isinstance(controller, Replanner):
        dynamics = controller.problem.checked_functions("cpu").dynamics
        times = controller.problem.times[:2]  # It always acts for its first step.
        centre = controller.problem.x0
        sensor = None
    else:
        dynamics = controller.dynamics
        times = controller.times
        centre = controller.policy.probes()[1][0, : dynamics.state_dim]
        kalman = controller.interface.filter if controller.interface else None
        sensor = kalman.sensor if kalman else None
    pairs = positions_and_velocities(dynamics, sensor, times, centre)
    names = [f"reading {k}" for k in range(sensor.size)] if sensor else dynamics.state_names
    return Kinematics(pairs, names, times.diff().numpy())


def _interface_of(controller: Controller | Replanner) -> Interface | None:
    if isinstance(controller, Controller):
        return controller.interface
    table = controller.problem.parameter_table
    if not table:
        return None
    endless = torch.tensor([[-math.inf], [math.inf]], device="cpu").expand(2, table.told.size)
    return Interface(table.nominal(), (table.told, table.hidden), endless, table.drawn)


def load_policy(
    path: str | os.PathLike[str],
    dynamics: Dynamics | None = None,
    *,
    action_space: Any = None,
    to_state: Callable[[Tensor], Tensor] | None = None,
    observation_dim: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    **own_code: Any,
) -> Policy:
    """Read a saved controller as a `Policy`.

    Args:
        path: Of the file.
        dynamics: As for `load`.
        action_space: As for `Policy`.
        to_state: As for `Policy`.
        observation_dim: As for `Policy`.
        parameters: As for `Policy`.
        **own_code: The other arguments of `load`.

    Returns:
        The policy.

    Raises:
        ValueError: As `load` and `Policy` do.

    Examples:
        >>> fb.solve(fb.systems.pendulum(dt=0.1)).controller.save("swing.safetensors")
        >>> policy = fb.rl.load_policy("swing.safetensors")
    """
    return Policy(
        load(path, dynamics, **own_code), action_space, to_state, observation_dim, parameters
    )
