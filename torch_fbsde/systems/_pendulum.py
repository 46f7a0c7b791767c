"""A torque-driven pendulum."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_number, as_positive, as_vector
from torch_fbsde._core.copies import keep_gradients
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.costs import Cost, QuadraticCost
from torch_fbsde.problems.dynamics import Dynamics


class Pendulum(Dynamics):
    """m ℓ² θ̈ + b θ̇ − m g ℓ sin θ = u, with state (θ, θ̇) and θ = 0 upright. Σ = noise × G.

    Args:
        mass: In kg.
        length: In m.
        damping: b, the friction torque per unit of speed.
        gravity: In m/s².
        noise: σ, the size of the noise that enters with the control.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> fb.systems.Pendulum().state_dim
        2
    """

    def __init__(
        self,
        mass: float = 1.0,
        length: float = 1.0,
        damping: float = 0.1,
        gravity: float = 9.81,
        noise: float = 0.1**0.5,
    ) -> None:
        super().__init__(2, 1, state_names=["angle (rad)", "angular velocity (rad/s)"])
        self.mass = as_positive("mass", mass)
        self.length = as_positive("length", length)
        self.damping = as_number("damping", damping)
        self.gravity = as_number("gravity", gravity)
        self.noise = as_number("noise", noise, 0)
        keep_gradients(
            self, mass=mass, length=length, damping=damping, gravity=gravity, noise=noise
        )

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        angle, velocity = x.unbind(-1)
        friction = self.damping / (self.mass * self.length**2)
        return torch.stack(
            [velocity, self.gravity / self.length * angle.sin() - friction * velocity], -1
        )

    def control_matrix(self, t: Tensor, x: Tensor) -> Tensor:
        return x.new_tensor([[0.0], [1.0]]) / (self.mass * self.length**2)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.noise * self.control_matrix(t, x)


def pendulum(
    mass: float = 1.0,
    length: float = 1.0,
    damping: float = 0.1,
    noise: float = 0.1**0.5,
    state: Sequence[float] = (10, 1),
    control: float = 1.0,
    terminal: Sequence[float] = (100, 10),
    x0: Sequence[float] = (math.pi, 0),
    horizon: float = 2.0,
    dt: float = 0.004,
) -> ControlProblem:
    """Swing up under light noise. The angle is not wrapped.

    Args:
        mass: In kg.
        length: In m.
        damping: b, the friction torque per unit of speed.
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
        >>> len(fb.systems.pendulum().x0)
        2
    """
    dynamics = Pendulum(mass, length, damping, noise=noise)
    return ControlProblem(
        dynamics,
        QuadraticCost(state, control, terminal, [0, 0]),
        x0,
        horizon,
        dt,
        integrator="euler",
    )


def _wrapped_square(weights: Sequence[float], *arguments: Tensor) -> Tensor:
    """For (t, x) or (x)."""
    x = arguments[-1]
    return weights[0] * (1 - x[..., 0].cos()) + 0.5 * weights[1] * x[..., 1] ** 2


def _wrapped_cost(state: Sequence[float], control: float, terminal: Sequence[float]) -> Cost:
    """A diagonal quadratic cost with 2 (1 − cos θ) in place of θ²."""
    running, final = (
        functools.partial(_wrapped_square, as_vector(name, weights, 2, "state").tolist())
        for name, weights in (("state", state), ("terminal", terminal))
    )
    return Cost(running, final, control)


def pendulum_noisy(
    mass: float = 1.0,
    length: float = 1.0,
    damping: float = 0.1,
    noise: float = 3.0,
    state: Sequence[float] = (10, 1),
    control: float = 1.0,
    terminal: Sequence[float] = (100, 10),
    x0: Sequence[float] = (math.pi, 0),
    horizon: float = 2.0,
    dt: float = 0.01,
    max_torque: float | None = None,
    max_speed: float = 10.0,
) -> ControlProblem:
    """Swing up under heavy noise, from any angle and any speed up to `max_speed`.

    Args:
        mass: In kg.
        length: In m.
        damping: b, the friction torque per unit of speed.
        noise: σ, the size of the noise that enters with the control.
        state: The diagonal of Q.
        control: The diagonal of R.
        terminal: The diagonal of Q_f.
        x0: The start.
        horizon: The final time.
        dt: The time step.
        max_torque: The limit on the torque either way, or None.
        max_speed: The domain reaches this speed either way.

    Returns:
        The problem.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> len(fb.systems.pendulum_noisy().x0)
        2
    """
    limit = None if max_torque is None else as_positive("max_torque", max_torque)
    speed = as_positive("max_speed", max_speed)
    return ControlProblem(
        Pendulum(mass, length, damping, noise=noise),
        _wrapped_cost(state, control, terminal),
        x0,
        horizon,
        dt,
        control_limits=None if limit is None else (-limit, limit),
        periodic=[0],
        domain=([-math.pi, -speed], [math.pi, speed]),
        integrator="euler",
    )


pendulum_limited = functools.partial(
    pendulum_noisy, noise=1.0, control=0.1, horizon=4.0, max_torque=5.0
)
pendulum_limited.__doc__ = """`pendulum_noisy` with a torque too weak to lift it in one swing.

Examples:
    >>> problem = fb.systems.pendulum_limited(max_torque=4.0)
"""


def pendulum_forever(
    mass: float = 1.0,
    length: float = 1.0,
    damping: float = 0.1,
    noise: float = 1.5,
    state: Sequence[float] = (10, 1),
    control: float = 0.1,
    max_torque: float = 4.0,
    discount: float = 0.3,
    dt: float = 0.025,
) -> ControlProblem:
    """Get up from any angle and stay up for ever. The motor is so weak that gusts often win.

    Args:
        mass: In kg.
        length: In m.
        damping: b, the friction torque per unit of speed.
        noise: σ, the size of the noise that enters with the control.
        state: The diagonal of Q.
        control: The diagonal of R.
        max_torque: The limit on the torque either way.
        discount: The rate ρ.
        dt: The time step.

    Returns:
        The problem.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> fb.systems.pendulum_forever().is_endless
        True
    """
    limit = as_positive("max_torque", max_torque)
    corner = as_vector("x0", [math.pi, 1], 2, "state")
    running = functools.partial(_wrapped_square, as_vector("state", state, 2, "state").tolist())
    return ControlProblem(
        Pendulum(mass, length, damping, noise=noise),
        Cost(running, control=control),
        torch.distributions.Uniform(-corner, corner),
        math.inf,
        dt,
        control_limits=(-limit, limit),
        periodic=[0],
        discount=discount,
        integrator="euler",
    )
