"""Gymnasium's Pendulum-v1 and MountainCarContinuous-v0."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor
from torch.distributions import Uniform

from torch_fbsde._core.arguments import as_number, as_tensor
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.costs import Cost, QuadraticCost
from torch_fbsde.problems.dynamics import Dynamics


class GymPendulum(Dynamics):
    """State (θ, θ̇), observed as (cos θ, sin θ, θ̇). A step updates and clips θ̇, and then θ.

    Args:
        gravity: In m/s².

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> fb.systems.GymPendulum().state_dim
        2
    """

    def __init__(self, gravity: float = 10.0) -> None:
        super().__init__(
            2, 1, state_names=["angle (rad)", "angular velocity (rad/s)"], observation_dim=3
        )
        self.gravity = as_number("gravity", gravity)

    def step(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        angle, velocity = x.unbind(-1)
        velocity = (velocity + dt * (1.5 * self.gravity * angle.sin() + 3 * u[..., 0])).clamp(-8, 8)
        return torch.stack([angle + dt * velocity, velocity], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return x.new_zeros(2, 1)

    def state_from_observation(self, observation: Tensor) -> Tensor:
        cos, sin, velocity = observation.unbind(-1)
        return torch.stack([torch.atan2(sin, cos), velocity], -1)


def gym_pendulum(gravity: float = 10.0, horizon: float = 10.0) -> ControlProblem:
    """The cost is minus the return of an episode, which has 200 steps of 0.05 s.

    Args:
        gravity: In m/s².
        horizon: The final time.

    Returns:
        The problem.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> len(fb.systems.gym_pendulum().x0)
        2
    """
    dt = 0.05
    corner = as_tensor("corner", [math.pi, 1.0])
    return ControlProblem(
        GymPendulum(gravity),
        QuadraticCost(state=[2 / dt, 0.2 / dt], control=0.002 / dt),
        Uniform(-corner, corner),
        horizon,
        dt,
        control_limits=(-2, 2),
        periodic=[0],
        domain=([-math.pi, -8], [math.pi, 8]),
    )


_WALL = -1.2
_GOAL = 0.45
_END = 0.6
_SPEED = 0.07


class GymMountainCar(Dynamics):
    """State (position, velocity). Time counts the environment's steps, so use dt = 1.

    Examples:
        >>> fb.systems.GymMountainCar().state_dim
        2
    """

    def __init__(self) -> None:
        super().__init__(2, 1, state_names=["position", "velocity (per step)"])

    def step(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        position, velocity = x.unbind(-1)
        velocity = (velocity + 0.0015 * u[..., 0] - 0.0025 * (3 * position).cos()).clamp(
            -_SPEED, _SPEED
        )
        moved = (position + velocity).clamp(_WALL, _END)
        velocity = torch.where((moved <= _WALL) & (velocity < 0), 0.0, velocity)
        # An episode ends at the flag. Here the car stays there, at no further cost.
        return torch.where((position >= _GOAL).unsqueeze(-1), x, torch.stack([moved, velocity], -1))

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return x.new_zeros(2, 1)


def _waiting(charge: float, t: Tensor, x: Tensor) -> Tensor:
    return charge * (x[..., 0] < _GOAL).to(x.dtype)


def _shortfall(x: Tensor) -> Tensor:
    return 10 * (_GOAL - x[..., 0]).relu()


def _start() -> Uniform:
    return Uniform(*as_tensor("corners", [[-0.6, 0.0], [-0.4, 1e-12]]))


def _distance(t: Tensor, x: Tensor) -> Tensor:
    return _GOAL - x[..., 0]


def _prize(t: Tensor, x: Tensor) -> Tensor:
    return torch.full_like(t, -100.0)


def gym_mountain_car_flag(horizon: float = 999.0) -> ControlProblem:
    """The task as the environment defines it: 0.1 u² per step, and an end with 100 at the flag.

    Args:
        horizon: The number of steps.

    Returns:
        The problem.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> len(fb.systems.gym_mountain_car_flag().x0)
        2
    """
    ending = {"control_limits": (-1, 1), "stop": _distance, "stop_cost": _prize}
    return ControlProblem(GymMountainCar(), Cost(control=0.2), _start(), horizon, 1.0, **ending)  # type: ignore[arg-type]


def gym_mountain_car(impatience: float = 0.005, horizon: float = 600.0) -> ControlProblem:
    """The environment's 0.1 u² per step, and `impatience` for each step short of the flag.

    In place of the reward at the flag, the terminal cost grows with the distance from it.

    Args:
        impatience: The cost of a step short of the flag.
        horizon: The number of steps.

    Returns:
        The problem.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> len(fb.systems.gym_mountain_car().x0)
        2
    """
    charge = as_number("impatience", impatience, 0)
    cost = Cost(functools.partial(_waiting, charge), _shortfall, 0.2)
    domain = ([_WALL, -_SPEED], [_GOAL, _SPEED])
    return ControlProblem(
        GymMountainCar(),
        cost,
        _start(),
        horizon,
        1.0,
        control_limits=(-1, 1),
        domain=domain,
    )
