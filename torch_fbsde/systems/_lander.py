"""A lander that comes down on its engine."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_number, as_positive
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.costs import QuadraticCost
from torch_fbsde.problems.dynamics import Dynamics


class Lander(Dynamics):
    """ḧ = u − gravity, with state (h, ḣ). Σ = noise × G.

    Args:
        gravity: In m/s². The default is the Moon's.
        noise: σ, the size of the noise that enters with the control.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> fb.systems.Lander().state_dim
        2
    """

    def __init__(self, gravity: float = 1.62, noise: float = 0.5) -> None:
        super().__init__(2, 1, state_names=["height (m)", "vertical speed (m/s)"])
        self.gravity, self.noise = as_number("gravity", gravity), as_number("noise", noise, 0)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.stack([x[..., 1], torch.full_like(x[..., 1], -self.gravity)], -1)

    def control_matrix(self, t: Tensor, x: Tensor) -> Tensor:
        return x.new_tensor([[0.0], [1.0]])

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.noise * self.control_matrix(t, x)


def _height(t: Tensor, x: Tensor) -> Tensor:
    return x[..., 0]


def soft_landing(
    gravity: float = 1.62,
    noise: float = 0.5,
    max_thrust: float = 4.0,
    terminal: Sequence[float] = (40, 10),
    x0: Sequence[float] = (10, -2),
    horizon: float = 8.0,
    dt: float = 0.05,
    risk_aversion: float = 0.0,
) -> ControlProblem:
    """Touch down gently on little fuel. A flight ends at the ground, or at the horizon.

    Args:
        gravity: In m/s².
        noise: σ, the size of the noise that enters with the control.
        max_thrust: The most acceleration that the engine gives.
        terminal: The diagonal of Q_f, which is paid where the flight ends.
        x0: The start.
        horizon: The latest time.
        dt: The time step.
        risk_aversion: θ, which makes hard landings count for more.

    Returns:
        The problem.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> len(fb.systems.soft_landing().x0)
        2
    """
    return ControlProblem(
        Lander(gravity, noise),
        QuadraticCost(0, 0, terminal, fuel=1),
        x0,
        horizon,
        dt,
        control_limits=(0, as_positive("max_thrust", max_thrust)),
        stop=_height,
        risk_aversion=risk_aversion,
    )
