"""Gymnasium's Pendulum-v1."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.distributions import Uniform

from torch_fbsde._core.arguments import as_number, as_tensor
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.costs import QuadraticCost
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
    dt, corner = 0.05, as_tensor("corner", [math.pi, 1.0])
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
