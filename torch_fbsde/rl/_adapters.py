"""The entry points that need an optional library.

Vector environments fork their workers. The threads of GNU OpenMP, on which PyTorch runs, do not
survive a fork, and a child that hands them work waits for ever. So the idle threads end before a
fork, and parent and child each start new ones when they need to. No setting changes.
"""

from __future__ import annotations

import ctypes
import os
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.arguments import require_extra
from torch_fbsde._native.routines import exported
from torch_fbsde.policies.controller import Controller
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.rl._policy import Policy


def make_env(
    problem: ControlProblem, max_action: Any = None, *, num_envs: int | None = None
) -> Any:
    """`problem` as a Gymnasium environment. Reward is minus cost.

    It observes the state or the sensor's readings, and then the told parameters.

    Args:
        problem: An episode is its grid.
        max_action: How far the action space extends where a control has no limit: a number, or one
            per control. The default follows from the cost. It does not limit `step`.
        num_envs: If it is given, so many environments make each step together.

    Returns:
        A `gymnasium.Env`, or with `num_envs` a `gymnasium.vector.VectorEnv`.

    Raises:
        ImportError: Without the `rl` extra.

    Examples:
        >>> observation, info = fb.rl.make_env(fb.systems.pendulum(dt=0.1)).reset(seed=0)
        >>> info
        {'time': 0.0}
    """
    require_extra("gymnasium", "rl")
    from torch_fbsde.rl._env import ControlEnv, ControlVectorEnv

    if num_envs is None:
        return ControlEnv(problem, max_action)
    return ControlVectorEnv(problem, max_action, num_envs)


def to_torchrl(
    policy: Policy, observation_key: str = "observation", step_key: str = "step_count"
) -> Any:
    """`policy` as a `TensorDictModule` that writes "action".

    Its clock is the entry `step_key`, which TorchRL's `StepCounter` transform provides.

    Args:
        policy: What acts.
        observation_key: The entry that holds the observations.
        step_key: The entry that holds the clock.

    Returns:
        The module.

    Raises:
        ImportError: Without the `rl` extra.
        ValueError: If the controller has a sensor.

    Examples:
        >>> actor = fb.rl.to_torchrl(fb.rl.Policy(fb.solve(fb.systems.pendulum(dt=0.1)).controller))
        >>> actor.out_keys
        ['action']
    """
    if isinstance(policy.controller, Controller) and policy.controller.memory_size:
        raise ValueError(
            "to_torchrl does not carry the memory of a controller with a sensor. Call "
            "policy.predict with its state."
        )
    modules = require_extra("tensordict.nn", "rl")
    return modules.TensorDictModule(
        _Actor(policy), in_keys=[observation_key, step_key], out_keys=["action"]
    )


class _Actor(torch.nn.Module):
    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self.policy = policy

    def forward(self, observation: Tensor, step: Tensor | None) -> Tensor:
        if step is None:
            raise ValueError(
                "The policy has no clock. Wrap the environment: TransformedEnv(env, StepCounter())."
            )
        return self.policy.predict(observation, (step.cpu().numpy(),))[0]


_SOFT_PAUSE = 1  # OpenMP's omp_pause_soft, which keeps all settings


def prepare_for_forks() -> None:
    """This cannot wait for `make_env`, which Stable-Baselines3 first calls after it has forked."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_end_idle_threads)


def _end_idle_threads() -> None:
    # The runtimes of LLVM and Intel, which have the second function, see to forks themselves.
    address = exported("omp_pause_resource_all")
    if address and not exported("__kmpc_fork_call"):
        ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)(address)(_SOFT_PAUSE)
