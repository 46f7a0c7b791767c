"""A double pendulum driven at its elbow alone."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_number, as_positive
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.costs import QuadraticCost
from torch_fbsde.problems.dynamics import Dynamics


class Acrobot(Dynamics):
    """Two equal uniform rods. State (θ₁, θ₂, θ̇₁, θ̇₂): θ₁ = 0 is upright, θ₂ is relative to rod 1.

    With J = m ℓ², h = ½ J sin θ₂, w = ½ m g ℓ and Σ = noise × G:

        M = J [[5/3 + cos θ₂, 1/3 + ½ cos θ₂], [1/3 + ½ cos θ₂, 1/3]]
        M θ̈ = (h θ̇₂ (2 θ̇₁ + θ̇₂) + 3 w sin θ₁ + w sin(θ₁ + θ₂),  −h θ̇₁² + w sin(θ₁ + θ₂) + u)

    Args:
        mass: In kg.
        length: In m.
        gravity: In m/s².
        noise: σ, the size of the noise that enters with the control.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> fb.systems.Acrobot().state_dim
        4
    """

    def __init__(
        self, mass: float = 1.0, length: float = 1.0, gravity: float = 9.81, noise: float = 0.1
    ) -> None:
        names = ["shoulder (rad)", "elbow (rad)", "shoulder rate (rad/s)", "elbow rate (rad/s)"]
        super().__init__(4, 1, state_names=names)
        self.mass = as_positive("mass", mass)
        self.length = as_positive("length", length)
        self.gravity = as_number("gravity", gravity)
        self.noise = as_number("noise", noise, 0)

    def _accelerations(
        self, elbow: Tensor, first: Tensor | float, second: Tensor | float
    ) -> list[Tensor]:
        """M⁻¹ (first, second)."""
        cos = elbow.cos()
        outer = 5 / 3 + cos
        coupling = 1 / 3 + cos / 2
        determinant = self.mass * self.length**2 * (outer / 3 - coupling**2)
        return [
            (first / 3 - coupling * second) / determinant,
            (outer * second - coupling * first) / determinant,
        ]

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        shoulder, elbow, shoulder_rate, elbow_rate = x.unbind(-1)
        swing = self.mass * self.length**2 / 2 * elbow.sin()
        weight = self.mass * self.gravity * self.length / 2
        tip = weight * (shoulder + elbow).sin()
        first = (
            swing * elbow_rate * (2 * shoulder_rate + elbow_rate)
            + 3 * weight * shoulder.sin()
            + tip
        )
        second = tip - swing * shoulder_rate**2
        return torch.stack(
            [shoulder_rate, elbow_rate, *self._accelerations(elbow, first, second)], -1
        )

    def control_matrix(self, t: Tensor, x: Tensor) -> Tensor:
        zero = torch.zeros_like(x[..., 0])
        return torch.stack([zero, zero, *self._accelerations(x[..., 1], 0.0, 1.0)], -1).unsqueeze(
            -1
        )

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.noise * self.control_matrix(t, x)


def acrobot(
    mass: float = 1.0,
    length: float = 1.0,
    noise: float = 0.1,
    state: Sequence[float] = (10, 1, 0.1, 0.1),
    control: float = 0.1,
    terminal: Sequence[float] = (100, 100, 10, 10),
    x0: Sequence[float] = (math.pi, 0, 0, 0),
    horizon: float = 4.0,
    dt: float = 0.01,
) -> ControlProblem:
    """Swing up and balance. The angles are not wrapped.

    Args:
        mass: In kg.
        length: In m.
        noise: σ, the size of the noise that enters with the control.
        state: The diagonal of Q.
        control: The diagonal of R.
        terminal: The diagonal of Q_f.
        x0: The start.
        horizon: The final time.
        dt: The time step.

    Returns:
        The problem.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> len(fb.systems.acrobot().x0)
        4
    """
    cost = QuadraticCost(state, control, terminal, [0, 0, 0, 0])
    return ControlProblem(
        Acrobot(mass, length, noise=noise), cost, x0, horizon, dt, integrator="euler"
    )
