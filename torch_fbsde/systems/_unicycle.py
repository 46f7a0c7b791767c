"""A wheeled robot among round obstacles."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_number, as_tensor, as_vector
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.costs import Cost
from torch_fbsde.problems.dynamics import Dynamics


class Unicycle(Dynamics):
    """ẋ = v cos ψ, ẏ = v sin ψ, ψ̇ = u₁, v̇ = u₂, with state (x, y, ψ, v). Σ = noise × G.

    Args:
        noise: σ, the size of the noise that enters with the control.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> fb.systems.Unicycle().state_dim
        4
    """

    def __init__(self, noise: float = 0.1) -> None:
        super().__init__(4, 2, state_names=["x (m)", "y (m)", "heading (rad)", "speed (m/s)"])
        self.noise = as_number("noise", noise, 0)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        _, _, heading, speed = x.unbind(-1)
        zero = torch.zeros_like(speed)
        return torch.stack([speed * heading.cos(), speed * heading.sin(), zero, zero], -1)

    def control_matrix(self, t: Tensor, x: Tensor) -> Tensor:
        return x.new_tensor([[0.0, 0.0], [0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.noise * self.control_matrix(t, x)


def unicycle(
    noise: float = 0.1,
    goal: Sequence[float] = (4, 4),
    obstacles: Sequence[Sequence[float]] = ((1.5, 1.2, 0.5), (2.6, 3.0, 0.5)),
    penalty: float = 50.0,
    control: float = 1.0,
    x0: Sequence[float] = (0, 0, 0, 0),
    horizon: float = 5.0,
    dt: float = 0.02,
) -> ControlProblem:
    """Drive to `goal` and stop. Each obstacle is (x, y, radius).

    With d the distance to the goal, q = ½ d² + penalty × Σ exp(−(distance to obstacle / radius)²)
    and g = 50 d² + 5 v².

    Args:
        noise: σ, the size of the noise that enters with the control.
        goal: Where to stop, (x, y).
        obstacles: Circles to avoid.
        penalty: The weight of the obstacles in the cost.
        control: The diagonal of R.
        x0: The start.
        horizon: The final time.
        dt: The time step.

    Returns:
        The problem.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> len(fb.systems.unicycle().x0)
        4
    """
    target, discs = as_vector("goal", goal, 2, "coordinate"), as_tensor("obstacles", obstacles)
    height = as_number("penalty", penalty, 0)
    if discs.numel() and (discs.dim() != 2 or discs.shape[1] != 3 or (discs[:, 2] <= 0).any()):
        raise ValueError(
            f"obstacles is {obstacles!r}. Pass a list of (x, y, radius), with positive radii."
        )
    cost = Cost(
        functools.partial(_running, target, discs.reshape(-1, 3), height),
        functools.partial(_terminal, target),
        control,
    )
    return ControlProblem(Unicycle(noise), cost, x0, horizon, dt)


def _squared_distance(goal: Tensor, x: Tensor) -> Tensor:
    return ((x[..., :2] - goal.to(x)) ** 2).sum(-1)


def _running(goal: Tensor, discs: Tensor, height: float, t: Tensor, x: Tensor) -> Tensor:
    offsets = (x[..., None, :2] - discs[:, :2].to(x)) / discs[:, 2:].to(x)
    return 0.5 * _squared_distance(goal, x) + height * (-(offsets**2).sum(-1)).exp().sum(-1)


def _terminal(goal: Tensor, x: Tensor) -> Tensor:
    return 50 * _squared_distance(goal, x) + 5 * x[..., 3] ** 2
