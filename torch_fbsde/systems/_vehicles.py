"""A lander, a wheeled robot among obstacles, and a quadrotor."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_number, as_positive, as_tensor, as_vector
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.costs import Cost, QuadraticCost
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
        self.gravity = as_number("gravity", gravity)
        self.noise = as_number("noise", noise, 0)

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
        integrator="euler",
    )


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
    target = as_vector("goal", goal, 2, "coordinate")
    discs = as_tensor("obstacles", obstacles)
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
    return ControlProblem(Unicycle(noise), cost, x0, horizon, dt, integrator="euler")


def _squared_distance(goal: Tensor, x: Tensor) -> Tensor:
    return ((x[..., :2] - goal.to(x)) ** 2).sum(-1)


def _running(goal: Tensor, discs: Tensor, height: float, t: Tensor, x: Tensor) -> Tensor:
    offsets = (x[..., None, :2] - discs[:, :2].to(x)) / discs[:, 2:].to(x)
    return 0.5 * _squared_distance(goal, x) + height * (-(offsets**2).sum(-1)).exp().sum(-1)


def _terminal(goal: Tensor, x: Tensor) -> Tensor:
    return 50 * _squared_distance(goal, x) + 5 * x[..., 3] ** 2


class Quadrotor(Dynamics):
    """A rigid body with rotors on its +x, +y, −x and −y arms. z points up.

    The state is position, Z-Y-X Euler angles (roll, pitch, yaw), world velocity and body rates ω.
    Each control is a rotor's thrust above its share m g / 4 of the weight. With e the body's z
    axis, a the arm, c the ratio of drag torque to thrust, and Σ = noise × G:

        m v̇ = (m g + u₁ + u₂ + u₃ + u₄) e − m g e_z
        J ω̇ = (a (u₂ − u₄), a (u₃ − u₁), c (u₁ − u₂ + u₃ − u₄)) − ω × J ω

    `gusts` adds a noise of that size to each of the six velocities.

    Args:
        mass: In kg.
        arm: From the centre to a rotor, in m.
        inertia: The three principal moments, in kg m².
        drag_ratio: A rotor's yaw torque per unit of thrust.
        gravity: In m/s².
        noise: σ, the size of the noise that enters with the control.
        gusts: The size of a noise on all six velocities.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> fb.systems.Quadrotor().state_dim
        12
    """

    def __init__(
        self,
        mass: float = 1.0,
        arm: float = 0.2,
        inertia: Sequence[float] = (0.01, 0.01, 0.02),
        drag_ratio: float = 0.02,
        gravity: float = 9.81,
        noise: float = 0.02,
        gusts: float = 0.0,
    ) -> None:
        names = ["x (m)", "y (m)", "z (m)", "roll (rad)", "pitch (rad)", "yaw (rad)"]
        names += [f"{axis} velocity (m/s)" for axis in "xyz"] + [
            f"{axis} rate (rad/s)" for axis in "xyz"
        ]
        super().__init__(12, 4, state_names=names)
        self.mass = as_positive("mass", mass)
        self.arm = as_positive("arm", arm)
        self.inertia = [as_positive("inertia", j) for j in as_vector("inertia", inertia, 3, "axis")]
        self.drag_ratio = as_number("drag_ratio", drag_ratio)
        self.gravity = as_number("gravity", gravity)
        self.noise = as_number("noise", noise, 0)
        self.gusts = as_number("gusts", gusts, 0)

    @staticmethod
    def _thrust_axis(x: Tensor) -> Tensor:
        """e: (..., 3)."""
        sin_roll, sin_pitch, sin_yaw = x[..., 3:6].sin().unbind(-1)
        cos_roll, cos_pitch, cos_yaw = x[..., 3:6].cos().unbind(-1)
        lean = cos_roll * sin_pitch
        return torch.stack(
            [
                lean * cos_yaw + sin_roll * sin_yaw,
                lean * sin_yaw - sin_roll * cos_yaw,
                cos_roll * cos_pitch,
            ],
            -1,
        )

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        sin = x[..., 3].sin()
        cos = x[..., 3].cos()
        pitch = x[..., 4]
        p, q, r = x[..., 9:].unbind(-1)
        jx, jy, jz = self.inertia
        yaw_rate = (q * sin + r * cos) / pitch.cos()
        turning = torch.stack([p + yaw_rate * pitch.sin(), q * cos - r * sin, yaw_rate], -1)
        acceleration = self.gravity * (self._thrust_axis(x) - x.new_tensor([0.0, 0.0, 1.0]))
        spin = torch.stack(
            [(jy - jz) / jx * q * r, (jz - jx) / jy * p * r, (jx - jy) / jz * p * q], -1
        )
        return torch.cat([x[..., 6:9], turning, acceleration, spin], -1)

    def control_matrix(self, t: Tensor, x: Tensor) -> Tensor:
        a, b, c = (
            lever / j
            for lever, j in zip((self.arm, self.arm, self.drag_ratio), self.inertia, strict=True)
        )
        torque = x.new_tensor([[0, a, 0, -a], [-b, 0, b, 0], [c, -c, c, -c]])
        force = (self._thrust_axis(x) / self.mass).unsqueeze(-1)
        batch = x.shape[:-1]
        return torch.cat(
            [x.new_zeros(*batch, 6, 4), force.expand(*batch, 3, 4), torque.expand(*batch, 3, 4)], -2
        )

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        if not self.gusts:
            return self.noise * self.control_matrix(t, x)
        wind = self.gusts * torch.eye(12, dtype=x.dtype, device=x.device)[:, 6:]
        if not self.noise:
            return wind
        rotors = self.noise * self.control_matrix(t, x)
        return torch.cat([rotors, wind.expand(*x.shape, -1)], -1)


def quadrotor(
    mass: float = 1.0,
    noise: float = 0.02,
    max_thrust: float = 5.0,
    state: Sequence[float] = (10, 10, 10, 5, 5, 5, 1, 1, 1, 0.1, 0.1, 0.1),
    control: float = 1.0,
    terminal: Sequence[float] = (100,) * 6 + (10,) * 6,
    x0: Sequence[float] = (-2, -1, -1.5, 0, 0, 0.5, 0, 0, 0, 0, 0, 0),
    horizon: float = 3.0,
    dt: float = 0.02,
    gusts: float = 0.0,
) -> ControlProblem:
    """Fly to the origin and hover. Each rotor's whole thrust is between 0 and `max_thrust`.

    Args:
        mass: In kg.
        noise: σ, the size of the noise that enters with the control.
        max_thrust: Of each rotor.
        state: The diagonal of Q.
        control: The diagonal of R.
        terminal: The diagonal of Q_f.
        x0: The start.
        horizon: The final time.
        dt: The time step.
        gusts: The size of a noise on all six velocities.

    Returns:
        The problem.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> len(fb.systems.quadrotor().x0)
        12
    """
    dynamics = Quadrotor(mass, noise=noise, gusts=gusts)
    hover = dynamics.mass * dynamics.gravity / 4
    limits = (-hover, as_positive("max_thrust", max_thrust) - hover)
    cost = QuadraticCost(state, control, terminal, [0] * 12)
    return ControlProblem(
        dynamics, cost, x0, horizon, dt, control_limits=limits, integrator="euler"
    )


quadrotor_gusts = functools.partial(quadrotor, noise=0.0, max_thrust=3.4525, dt=0.03, gusts=1.0)
quadrotor_gusts.__doc__ = """`quadrotor` in strong gusts, with rotors that have only 1 N to spare.

Examples:
    >>> problem = fb.systems.quadrotor_gusts(gusts=0.5)
"""
