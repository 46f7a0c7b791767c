"""A pole on a force-driven cart."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_number, as_positive
from torch_fbsde._core.copies import keep_gradients
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.costs import QuadraticCost
from torch_fbsde.problems.dynamics import Dynamics


class CartPole(Dynamics):
    """State (x, θ, ẋ, θ̇), with θ = 0 upright and the pole's mass at (x − ℓ sin θ, ℓ cos θ).

    With D = m_c + m_p sin²θ and Σ = noise × G:

        ẍ = (u − m_p sin θ (ℓ θ̇² − g cos θ)) / D
        θ̈ = (u cos θ − m_p ℓ θ̇² cos θ sin θ + (m_c + m_p) g sin θ) / (ℓ D)

    Args:
        cart_mass: In kg.
        pole_mass: In kg.
        length: In m.
        gravity: In m/s².
        noise: σ, the size of the noise that enters with the control.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> fb.systems.CartPole().state_dim
        4
    """

    def __init__(
        self,
        cart_mass: float = 1.0,
        pole_mass: float = 0.1,
        length: float = 0.5,
        gravity: float = 9.81,
        noise: float = 1.0,
    ) -> None:
        names = ["position (m)", "angle (rad)", "velocity (m/s)", "angular velocity (rad/s)"]
        super().__init__(4, 1, state_names=names)
        self.cart_mass = as_positive("cart_mass", cart_mass)
        self.pole_mass = as_positive("pole_mass", pole_mass)
        self.length = as_positive("length", length)
        self.gravity = as_number("gravity", gravity)
        self.noise = as_number("noise", noise, 0)
        keep_gradients(self, cart_mass=cart_mass, pole_mass=pole_mass, length=length)
        keep_gradients(self, gravity=gravity, noise=noise)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        _, angle, velocity, spin = x.unbind(-1)
        sin = angle.sin()
        cos = angle.cos()
        inertia = self.cart_mass + self.pole_mass * sin**2
        cart = self.pole_mass * sin * (self.gravity * cos - self.length * spin**2) / inertia
        return torch.stack(
            [velocity, spin, cart, (cart * cos + self.gravity * sin) / self.length], -1
        )

    def control_matrix(self, t: Tensor, x: Tensor) -> Tensor:
        angle = x[..., 1]
        cart = 1 / (self.cart_mass + self.pole_mass * angle.sin() ** 2)
        zero = torch.zeros_like(cart)
        return torch.stack([zero, zero, cart, cart * angle.cos() / self.length], -1).unsqueeze(-1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.noise * self.control_matrix(t, x)


def cartpole(
    cart_mass: float = 1.0,
    pole_mass: float = 0.1,
    length: float = 0.5,
    noise: float = 1.0,
    state: Sequence[float] = (1, 10, 0.1, 0.1),
    control: float = 0.1,
    terminal: Sequence[float] = (10, 100, 10, 10),
    x0: Sequence[float] = (0, math.pi, 0, 0),
    horizon: float = 3.0,
    dt: float = 0.004,
    max_force: float | None = None,
    domain: Any = None,
) -> ControlProblem:
    """Swing up and balance. The angle is not wrapped.

    Args:
        cart_mass: In kg.
        pole_mass: In kg.
        length: In m.
        noise: σ, the size of the noise that enters with the control.
        state: The diagonal of Q.
        control: The diagonal of R.
        terminal: The diagonal of Q_f.
        x0: The start.
        horizon: The final time.
        dt: The time step.
        max_force: The limit on the force either way, or None.
        domain: A box of states, as for `ControlProblem`.

    Returns:
        The problem.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> len(fb.systems.cartpole().x0)
        4
    """
    limit = None if max_force is None else as_positive("max_force", max_force)
    return ControlProblem(
        CartPole(cart_mass, pole_mass, length, noise=noise),
        QuadraticCost(state, control, terminal, [0, 0, 0, 0]),
        x0,
        horizon,
        dt,
        control_limits=None if limit is None else (-limit, limit),
        domain=domain,
        integrator="euler",
    )


cartpole_limited = functools.partial(cartpole, max_force=10.0)
cartpole_limited.__doc__ = """`cartpole` with the force within ±10. It takes the same arguments.

Examples:
    >>> problem = fb.systems.cartpole_limited(max_force=8.0)
"""

cart_storm = functools.partial(cartpole_limited, noise=3.0, dt=0.02)
cart_storm.__doc__ = """`cartpole_limited` under three times the noise, on a coarser grid.

Examples:
    >>> problem = fb.systems.cart_storm(noise=2.0)
"""
