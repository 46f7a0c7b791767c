"""Three of Gymnasium's MuJoCo environments, on the XML files that come with it.

The functions from their observations to their states need no simulator. So a stored controller
names one of those, and can act on observations.
"""

from __future__ import annotations

from collections.abc import Sequence
from importlib.resources import files

import torch
from torch import Tensor
from torch.distributions import Normal
from torch.nn.functional import pad

from torch_fbsde._core.arguments import as_number, as_positive, as_tensor, as_vector, require_extra
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.costs import Cost
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.systems._mujoco.dynamics import MuJoCo


class DoublePendulumObserver(Dynamics):
    def __init__(self) -> None:
        super().__init__(6, 1, observation_dim=9)

    def state_from_observation(self, observation: Tensor) -> Tensor:
        cart, sines, cosines, velocities, _ = observation.split([1, 2, 2, 3, 1], -1)
        return torch.cat([cart, torch.atan2(sines, cosines), velocities], -1)


class ReacherObserver(Dynamics):
    def __init__(self) -> None:
        super().__init__(8, 2, observation_dim=10)

    def state_from_observation(self, observation: Tensor) -> Tensor:
        cosines, sines, target, velocities, _ = observation.split(2, -1)
        return pad(torch.cat([torch.atan2(sines, cosines), target, velocities], -1), (0, 2))


class HalfCheetahObserver(Dynamics):
    def __init__(self) -> None:
        super().__init__(18, 6, observation_dim=17)

    def state_from_observation(self, observation: Tensor) -> Tensor:
        return pad(observation, (1, 0))  # How far it has come is not observed, and changes nothing.


OBSERVERS = {
    "InvertedDoublePendulum-v5": DoublePendulumObserver,
    "Reacher-v5": ReacherObserver,
    "HalfCheetah-v5": HalfCheetahObserver,
}


class GymMuJoCo(MuJoCo):
    def __init__(self, environment: str, file: str, frame_skip: int, noise: float) -> None:
        assets = files(require_extra("gymnasium", "mujoco")) / "envs" / "mujoco" / "assets"
        super().__init__(str(assets / file), frame_skip, noise)
        self.environment = environment
        self._observer = OBSERVERS[environment]()
        self.observation_dim = self._observer.observation_dim

    def state_from_observation(self, observation: Tensor) -> Tensor:
        return self._observer.state_from_observation(observation)


class _Balancing(Cost):
    def __init__(self, cart: MuJoCo, control: float) -> None:
        super().__init__(control=2 * control / cart.dt)
        self.cart = cart

    def running(self, t: Tensor | float, x: Tensor, u: Tensor | None = None) -> Tensor:
        aside, _, height = self.cart.site_position(x, "tip").unbind(-1)
        sway = 0.01 * aside**2 + (height - 2) ** 2 - (1.2 - 2) ** 2
        return (sway + 1e-3 * x[..., 4] ** 2 + 5e-3 * x[..., 5] ** 2) / self.cart.dt


class _Reaching(Cost):
    def __init__(self, arm: MuJoCo, rounding: float) -> None:
        super().__init__(control=2 / arm.dt)
        self.arm = arm
        self.rounding = rounding

    def running(self, t: Tensor | float, x: Tensor, u: Tensor | None = None) -> Tensor:
        miss = self.arm.body_position(x, "fingertip") - self.arm.body_position(x, "target")
        return ((miss.square().sum(-1) + self.rounding**2).sqrt() - self.rounding) / self.arm.dt


class _Running(Cost):
    def __init__(self, dt: float, upright: float) -> None:
        super().__init__(control=0.2 / dt)
        self.dt = dt
        self.upright = upright

    def running(self, t: Tensor | float, x: Tensor, u: Tensor | None = None) -> Tensor:
        return self.upright * x[..., 2] ** 2 / self.dt

    def terminal(self, x: Tensor) -> Tensor:
        return -x[..., 0] / self.dt


def gym_double_pendulum(
    control: float = 0.01, noise: float = 0.0, horizon: float = 2.0
) -> ControlProblem:
    """InvertedDoublePendulum-v5. A step costs the reward that it forgoes, plus `control` × u².

    Args:
        control: The weight of u² in each step.
        noise: σ, the size of the noise that enters with the control.
        horizon: The final time.

    Returns:
        The problem.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> len(fb.systems.gym_double_pendulum().x0)
        6
    """
    cart = GymMuJoCo("InvertedDoublePendulum-v5", "inverted_double_pendulum.xml", 5, noise)
    spread = as_tensor("spread", [0.1 / 3**0.5] * 3 + [0.1] * 3)
    cost = _Balancing(cart, as_positive("control", control))
    return ControlProblem(cart, cost, Normal(0 * spread, spread), horizon, periodic=[1, 2])


def gym_reacher(
    target: Sequence[float] = (-0.1, 0.1),
    rounding: float = 0.005,
    noise: float = 0.0,
    horizon: float = 1.0,
) -> ControlProblem:
    """Reacher-v5. A step costs minus its reward, with the distance rounded off near zero.

    The target is part of the state, so a `Replanner` serves for any.

    Args:
        target: Its two coordinates.
        rounding: The distance below which the cost is rounded off.
        noise: σ, the size of the noise that enters with the control.
        horizon: The final time.

    Returns:
        The problem.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> len(fb.systems.gym_reacher().x0)
        8
    """
    arm = GymMuJoCo("Reacher-v5", "reacher.xml", 2, noise)
    x0 = arm.initial_state()
    x0[2:4] = as_vector("target", target, 2, "axis")
    cost = _Reaching(arm, as_positive("rounding", rounding))
    return ControlProblem(arm, cost, x0, horizon, periodic=[0])


def gym_half_cheetah(
    upright: float = 2.0, noise: float = 0.0, horizon: float = 0.6
) -> ControlProblem:
    """HalfCheetah-v5. The cost is minus the return, plus `upright` × pitch² at each step.

    Args:
        upright: The weight of the pitch.
        noise: σ, the size of the noise that enters with the control.
        horizon: The final time.

    Returns:
        The problem.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> len(fb.systems.gym_half_cheetah().x0)
        18
    """
    cheetah = GymMuJoCo("HalfCheetah-v5", "half_cheetah.xml", 5, noise)
    cost = _Running(cheetah.dt, as_number("upright", upright, 0))
    return ControlProblem(cheetah, cost, cheetah.initial_state(), horizon)
