"""Small plants with a goal that changes, an unknown motor, and a sensor that sees poorly."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.distributions import Uniform

from torch_fbsde._core.arguments import as_number, as_positive, as_tensor, as_vector
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.costs import Cost, QuadraticCost
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.problems.parameters import Hidden
from torch_fbsde.problems.sensor import Sensor


def _uniform(lower: object, upper: object) -> Uniform:
    return Uniform(as_tensor("lower", lower), as_tensor("upper", upper))


class TwoLinkArm(Dynamics):
    """A level arm of two unit links, with a unit mass at the end of each and a motor in each joint.

    Args:
        noise: Of each joint's speed.
        damping: Each joint's viscous friction.

    Raises:
        ValueError: If one is negative.

    Examples:
        >>> fb.systems.TwoLinkArm.hand(torch.zeros(4))
        tensor([2., 0.])
    """

    def __init__(self, noise: float = 0.01, damping: float = 0.5) -> None:
        names = ("shoulder", "elbow", "shoulder's speed", "elbow's speed")
        super().__init__(state_dim=4, control_dim=2, state_names=names)
        self.noise = as_number("noise", noise, 0)
        self.damping = as_number("damping", damping, 0)

    @staticmethod
    def hand(x: Tensor) -> Tensor:
        """Where the arm ends.

        Args:
            x: States (..., 4).

        Returns:
            Positions (..., 2).
        """
        first = x[..., 0]
        second = x[..., 0] + x[..., 1]
        return torch.stack([first.cos() + second.cos(), first.sin() + second.sin()], -1)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:  # type: ignore[override]
        _, elbow, one, other = x.unbind(-1)
        sine = elbow.sin()
        cosine = elbow.cos()
        first = u[..., 0] - self.damping * one + sine * other * (2 * one + other)
        second = u[..., 1] - self.damping * other - sine * one**2
        # The mass matrix is [[3 + 2 cos, 1 + cos], [1 + cos, 1]].
        shoulder = (first - (1 + cosine) * second) / (1 + sine**2)
        return torch.stack([one, other, shoulder, second - (1 + cosine) * shoulder], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.noise * x.new_tensor([[0, 0], [0, 0], [1, 0], [0, 1]])


def _effort(t: Tensor, x: Tensor, u: Tensor, *, goal: Tensor) -> Tensor:
    return (TwoLinkArm.hand(x) - goal).square().sum(-1) + 0.02 * u.square().sum(-1)


def _miss(x: Tensor, *, goal: Tensor) -> Tensor:
    return 200 * (TwoLinkArm.hand(x) - goal).square().sum(-1) + 2 * x[..., 2:].square().sum(-1)


def reach(
    lower: tuple[float, float] = (-1.3, -1.3),
    upper: tuple[float, float] = (1.3, 1.3),
    noise: float = 0.01,
    horizon: float = 2.0,
    dt: float = 0.04,
) -> ControlProblem:
    """Bring the hand of a `TwoLinkArm` to rest at the told parameter `goal`.

    Args:
        lower: A corner of the box in which goals are uniform.
        upper: The other.
        noise: Of each joint's speed.
        horizon: The final time.
        dt: The time step.

    Returns:
        The problem.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> list(fb.systems.reach().parameters)
        ['goal']
    """
    goal = _uniform(as_vector("lower", lower, 2, "axis"), as_vector("upper", upper, 2, "axis"))
    arm = TwoLinkArm(noise)
    cost = Cost(_effort, _miss)
    return ControlProblem(
        arm, cost, [0.3, 1.2, 0, 0], horizon, dt, parameters={"goal": goal}, integrator="euler"
    )


class _Tipping(Dynamics):
    def __init__(self, noise: float) -> None:
        super().__init__(state_dim=2, control_dim=1, state_names=("tilt", "speed"))
        self.noise = as_number("noise", noise, 0)

    def drift(self, t: Tensor, x: Tensor, u: Tensor, *, gain: Tensor) -> Tensor:  # type: ignore[override]
        return torch.stack([x[..., 1], 6 * x[..., 0] + gain * u[..., 0]], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return x.new_tensor([[0.0], [self.noise]])


def unknown_motor(
    spread: float = 0.6, noise: float = 0.2, horizon: float = 3.0, dt: float = 0.04
) -> ControlProblem:
    """Right a body that tips over, with a motor whose `gain` is hidden.

    Args:
        spread: The gain is uniform within so much of 1.
        noise: Of the speed.
        horizon: The final time.
        dt: The time step.

    Returns:
        The problem.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> list(fb.systems.unknown_motor().parameters)
        ['gain']
    """
    spread = as_positive("spread", spread)
    gain = Hidden(_uniform(1 - spread, 1 + spread))
    cost = QuadraticCost([2, 0], 0.2, [20, 2])
    return ControlProblem(
        _Tipping(noise), cost, [1, 0], horizon, dt, parameters={"gain": gain}, integrator="euler"
    )


class Rover(Dynamics):
    """A point in the plane, whose controls are its speeds.

    Args:
        noise: Of each coordinate.

    Raises:
        ValueError: If it is negative.

    Examples:
        >>> fb.systems.Rover().state_names
        ('east', 'north')
    """

    def __init__(self, noise: float = 0.02) -> None:
        super().__init__(state_dim=2, control_dim=2, state_names=("east", "north"))
        self.noise = as_number("noise", noise, 0)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:  # type: ignore[override]
        return u

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.noise * torch.eye(2, dtype=x.dtype, device=x.device)


def _position(t: Tensor, x: Tensor) -> Tensor:
    return x


def _darkness(t: Tensor, x: Tensor) -> Tensor:
    return (2.1 - 2 * (2 * x[..., :1] - 5).tanh()).expand_as(x)


def light_and_dark(noise: float = 0.02, horizon: float = 4.0, dt: float = 0.1) -> ControlProblem:
    """Bring a `Rover` to the origin from an unknown start.

    It reads its position well only far east. The problem is after Platt, Tedrake, Kaelbling and
    Lozano-Pérez (2010).

    Args:
        noise: Of each coordinate.
        horizon: The final time.
        dt: The time step.

    Returns:
        The problem.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> fb.systems.light_and_dark().x0.tolist()
        [1.0, 2.0]
    """
    start = _uniform([0.2, 1.2], [1.8, 2.8])
    sensor = Sensor(_position, _darkness)
    return ControlProblem(
        Rover(noise),
        QuadraticCost(0, 0.1, 60),
        start,
        horizon,
        dt,
        sensor=sensor,
        integrator="euler",
    )
