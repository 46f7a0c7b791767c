"""A controller behind Stable-Baselines3's `predict` protocol."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_count
from torch_fbsde._core.copies import duplicate
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._native import Guard, Loop, call_exactly, log_eager
from torch_fbsde.api.load import load
from torch_fbsde.api.replan import Replanner
from torch_fbsde.evaluation.audit import agree
from torch_fbsde.models.transition import ControlTerms
from torch_fbsde.policies.controller import Controller
from torch_fbsde.policies.greedy import GreedyPolicy
from torch_fbsde.problems.calls import require_signature, show
from torch_fbsde.problems.dynamics import Dynamics

Runner = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From observations (count, o) and clocks (count,) to controls (count, m)."""

_MAX_BUFFERED = 1024  # Larger batches gain nothing from reusing their memory.


class Policy:
    """Maps an environment's observations to actions. One environment step is one grid step.

    The `state` of `predict` is the clock: a tuple that holds each environment's step count. The
    policy keeps none itself, so without `state` every call is the first step of an episode. Past
    the horizon, the last step's policy holds. A controller for an infinite horizon needs no
    `state`. Use one policy per thread.

    Args:
        controller: A `Controller`, or a `Replanner`.
        action_space: A Gymnasium `Box`. Actions take its shape and dtype, and are clipped to it.
        to_state: From observations (..., observation_dim) to states (..., n), in torch. The default
            is the dynamics' `state_from_observation`. If that takes another length than n,
            floating-point states, as `make_env` gives them, are accepted too.
        observation_dim: The length of an observation, if `to_state` is given.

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
        self._times, self._state_dim = source.times, dynamics.state_dim
        self._last_step = len(self._times) - 2
        self._to_state = to_state or dynamics.state_from_observation
        self.observation_dim = as_count(
            "observation_dim", observation_dim or dynamics.observation_dim
        )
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
    ) -> tuple[Any, tuple[np.ndarray]]:
        """Give the actions for one step.

        Args:
            observation: One (o,), or a batch (B, o).
            state: What the last call returned, or None at the start of an episode.
            episode_start: For each environment, whether its clock restarts.
            deterministic: It has no effect.

        Returns:
            The actions, which are NumPy arrays unless `observation` is a tensor, and the next
            `state`.

        Raises:
            ValueError: If an observation has the wrong size, or no finite action follows from it.
        """
        given = (
            observation.detach().cpu().numpy()
            if isinstance(observation, Tensor)
            else np.asarray(observation)
        )
        is_state = self._takes_states and given.dtype.kind == "f"
        if (
            given.shape[-1:] not in ((self.observation_dim,), *[(self._state_dim,)] * is_state)
            or given.dtype.kind not in "fiu"
            or not given.size
        ):
            raise ValueError(
                f"The observation has shape {given.shape} and dtype {given.dtype}. Pass numbers of "
                f"shape ({self.observation_dim},) or (batch, {self.observation_dim}), or give "
                "the policy to_state=."
            )
        if not np.isfinite(given).all():
            raise ValueError(
                "The observation contains NaN or infinity, so there is no action to give."
            )
        batch = given.reshape(-1, given.shape[-1])
        clock = self._clock(state, episode_start, len(batch))
        if isinstance(self.controller, Controller) and self.controller.hides_a_clock:
            self.controller.watch_clock(state is None)
        if batch.shape not in self._runners:
            with solver_mode():
                self._runners = {batch.shape: self._runner(*batch.shape)}
        actions = self._runners[batch.shape](batch, clock)
        if not np.isfinite(actions).all():
            faulty = torch.tensor(batch[np.isfinite(actions).all(-1).argmin()])
            raise ValueError(
                f"The dynamics overflow or are undefined at the observation {show(faulty)}, so "
                "there is no action to give."
            )
        actions = actions.reshape(given.shape[:-1] + self._action_shape)
        dtype = given.dtype if given.dtype.kind == "f" else np.dtype(np.float64)
        if (space := self.action_space) is not None:
            actions, dtype = np.minimum(np.maximum(actions, space.low), space.high), space.dtype
        actions = actions.astype(dtype)
        return torch.from_numpy(actions).to(observation.device) if isinstance(
            observation, Tensor
        ) else actions, (clock + 1,)

    @staticmethod
    def _clock(state: Any, episode_start: Any, count: int) -> np.ndarray:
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
        return np.where(restart, 0, np.maximum(clock, 0))

    def _runner(self, count: int, width: int) -> Runner:
        controller = self.controller
        if isinstance(controller, Replanner):
            return self._replanning(controller, count)
        observations = torch.ones(1, count, width, dtype=torch.float64)
        steps = torch.zeros(1, count, dtype=torch.long)
        run = self._loop(controller, observations, steps)
        observation_view, step_view = observations.numpy(), steps.numpy()

        def act(batch: np.ndarray, clock: np.ndarray) -> np.ndarray:
            observation_view[0], step_view[0] = batch, np.minimum(clock, self._last_step)
            return run().detach().numpy()

        return act

    def _loop(
        self, controller: Controller, observations: Tensor, steps: Tensor
    ) -> Callable[[], Tensor]:
        """The controls (count, m) for what `observations` (1, count, o) and `steps` hold then.

        The user's functions are compiled only for as long as all that they read stays the same.
        """

        policy, count = controller.policy, steps.shape[1]

        def whole(o: Tensor, step: Tensor) -> tuple[Tensor]:
            return (policy(step, self._states(o)),)

        def eager() -> Tensor:
            with solver_mode():
                return decide(self._states(observations[0]))

        decide: Callable[[Tensor], Tensor] = functools.partial(policy, steps[0])
        if count > _MAX_BUFFERED:
            log_eager("The policy", f"a batch of {count:,} is larger than {_MAX_BUFFERED:,}")
        if count > _MAX_BUFFERED or not policy.suits_loops():
            return eager
        if isinstance(policy, GreedyPolicy):
            decide = _compiled_decision(policy, steps)
        usual = policy(*policy.probes()).nan_to_num(0, 0, 0).abs().amax(0)
        guard = Guard(*policy.users_code(), self._to_state)
        if guard.blind:
            log_eager("The policy's own code", guard.blind)
        fused = None if guard.blind else Loop(whole).bind((), (), [observations, steps], 1)
        controls = fused.outputs[0][0] if fused else steps

        def agrees() -> bool:
            assert fused is not None
            fused(0, 0)
            with solver_mode():
                (expected,) = whole(observations[0], steps[0])
            return agree(controls, expected, expected.abs() + usual)

        def run() -> Tensor:
            nonlocal fused
            if fused and (objection := guard.objection(agrees)):
                fused = None
                log_eager("The policy's own code", objection)
            if fused is None:
                return eager()
            fused(0, 0)
            return controls

        return run

    def _replanning(self, first: Replanner, count: int) -> Runner:
        planners = [first] + [
            Replanner(first.problem, first.passes, first.seed, first.samples)
            for _ in range(1, count)
        ]

        @solver_mode()
        def act(batch: np.ndarray, clock: np.ndarray) -> np.ndarray:
            for other in planners[1:]:
                other.passes, other.seed, other.samples = first.passes, first.seed, first.samples
                if other.problem is not first.problem:
                    other.problem = first.problem
            start, second = first.problem.times[:2].tolist()
            states = self._states(torch.tensor(batch, dtype=torch.float64))
            controls = [
                plan(start + (second - start) * step, x)
                for plan, step, x in zip(planners, clock.tolist(), states, strict=True)
            ]
            return torch.stack(controls).numpy()

        return act


def _compiled_decision(policy: GreedyPolicy, steps: Tensor) -> Callable[[Tensor], Tensor]:
    """`policy` at `steps` (1, count), with all but the user's functions compiled."""
    loop = Loop(lambda step, *terms: (policy.decide(step + 1, ControlTerms(*terms)),))

    def decide(x: Tensor) -> Tensor:
        uncontrolled, *matrices = policy.terms(steps[0], x)
        terms = (uncontrolled, *(matrix.expand(len(x), -1, -1) for matrix in matrices))
        return loop.map([], [steps, *(term.unsqueeze(0) for term in terms)])[0][0]

    return decide


def load_policy(
    path: str | os.PathLike[str],
    dynamics: Dynamics | None = None,
    *,
    action_space: Any = None,
    to_state: Callable[[Tensor], Tensor] | None = None,
    observation_dim: int | None = None,
    **own_code: Any,
) -> Policy:
    """Read a saved controller as a `Policy`.

    Args:
        path: Of the file.
        dynamics: As for `load`.
        action_space: As for `Policy`.
        to_state: As for `Policy`.
        observation_dim: As for `Policy`.
        **own_code: The other arguments of `load`.

    Returns:
        The policy.

    Raises:
        ValueError: As `load` and `Policy` do.

    Examples:
        >>> fb.solve(fb.systems.pendulum(dt=0.1)).controller.save("swing.safetensors")
        >>> policy = fb.rl.load_policy("swing.safetensors")
    """
    return Policy(load(path, dynamics, **own_code), action_space, to_state, observation_dim)
