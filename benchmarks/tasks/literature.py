"""Control problems from the literature on neural solvers. Each optimum is for Euler's steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torch_fbsde as fb
from benchmarks.tasks.wells import DEPTHS, HEIGHTS, Wells, double_wells


def _normal(*shape: int) -> Tensor:
    return torch.tensor(np.random.RandomState(0).standard_normal(shape))


class Isotropic(fb.Dynamics):
    """dx = (growth x + gain u) dt + noise dW, in each of n coordinates."""

    def __init__(self, n: int, growth: float, gain: float, noise: float) -> None:
        super().__init__(n, n)
        self.growth = growth
        self.register_buffer("gain", gain * torch.eye(n, dtype=torch.float64))
        self.register_buffer("noise", noise * torch.eye(n, dtype=torch.float64))

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.growth * x

    def control_matrix(self, t: Tensor, x: Tensor) -> Tensor:
        return self.gain

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.noise


def unstable_regulator() -> fb.ControlProblem:
    """The hard quadratic Ornstein–Uhlenbeck problem of Domingo-Enrich et al. (2024)."""
    cost = fb.QuadraticCost(state=2, control=1, terminal=1)
    return fb.ControlProblem(
        Isotropic(20, 1, 1, 1), cost, _normal(20) / 2, 1.0, 0.02, integrator="euler"
    )


def far_target(n: int = 100) -> fb.ControlProblem:
    """From Li, Verma and Ruthotto (2024). The logarithm makes the target a narrow funnel."""

    def terminal(x: Tensor) -> Tensor:
        return 1000 * (0.5 + 0.5 * (x - 3).square().sum(-1)).log()

    dynamics = Isotropic(n, 0, 2, math.sqrt(0.32))
    return fb.ControlProblem(
        dynamics, fb.Cost(terminal=terminal, control=2), [0.0] * n, 1.0, 0.025, integrator="euler"
    )


class _TurnedWells(Wells):
    """The wells lie along the columns of `axes`."""

    def __init__(self, depths: tuple[float, ...], axes: Tensor) -> None:
        super().__init__(depths)
        self.register_buffer("axes", axes)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return super().drift(t, x @ self.axes) @ self.axes.T


def metastable_wells(n: int = 10) -> fb.ControlProblem:
    """From the left of n wells to their right, after Nüsken and Richter (2021), on random axes."""
    axes, triangle = torch.linalg.qr(_normal(n, n))
    axes = axes * triangle.diagonal().sign()

    def terminal(x: Tensor) -> Tensor:
        return (x @ axes.to(x) - 1).square() @ x.new_tensor(HEIGHTS[:n])

    cost = fb.Cost(terminal=terminal, control=1)
    return fb.ControlProblem(
        _TurnedWells(DEPTHS[:n], axes), cost, -axes.sum(1), 1.0, 0.005, integrator="euler"
    )


class _Quadcopter(fb.Dynamics):
    """The state is the place, the yaw, pitch and roll, and their rates. The mass is 1."""

    def __init__(self) -> None:
        super().__init__(12, 4)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        gravity = x.new_tensor([0, 0, -9.81, 0, 0, 0])
        return torch.cat([x[..., 6:], gravity.expand_as(x[..., 6:])], -1)

    def control_matrix(self, t: Tensor, x: Tensor) -> Tensor:
        yaw, pitch, roll = x[..., 3:6].unbind(-1)
        forward = pitch.sin() * roll.cos()
        east = yaw.cos() * forward + yaw.sin() * roll.sin()
        north = yaw.sin() * forward - yaw.cos() * roll.sin()
        up = pitch.cos() * roll.cos()
        thrust = torch.nn.functional.pad(torch.stack([east, north, up], -1), (6, 3))
        torques = torch.eye(12).to(x)[:, 9:].expand(*x.shape, 3)
        return torch.cat([thrust.unsqueeze(-1), torques], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return 0.2 * torch.eye(12).to(x)


def quadcopter(dt: float = 0.005) -> fb.ControlProblem:
    """From Li, Verma and Ruthotto (2024), with noise on every state."""

    def terminal(x: Tensor) -> Tensor:
        return 2500 * (x - x.new_tensor([2.0] * 3 + [0.0] * 9)).square().sum(-1)

    cost = fb.Cost(lambda t, x: torch.full_like(x[..., 0], 2), terminal=terminal, control=2)
    return fb.ControlProblem(
        _Quadcopter(), cost, [-1.5] * 3 + [0.0] * 9, 1.0, dt, integrator="euler"
    )


class _Oscillators(fb.Dynamics):
    """Five of Van der Pol's, with their places first."""

    def __init__(self) -> None:
        super().__init__(10, 5)
        self.register_buffer("unit", torch.eye(10, dtype=torch.float64))

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        place, speed = x.chunk(2, -1)
        return torch.cat([speed, (1 - place.square()) * speed - place], -1)

    def control_matrix(self, t: Tensor, x: Tensor) -> Tensor:
        return self.unit[:, 5:]

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return math.sqrt(2) * self.unit


def oscillators() -> fb.ControlProblem:
    """From Zhou, Han and Lu (2021). They run until they leave the unit ball.

    The running cost is made so that a known quadratic solves the HJB equation.
    """
    dynamics = _Oscillators()

    def gradient(x: Tensor) -> Tensor:
        rings = x.unflatten(-1, (2, 5))
        return (2 * rings - 0.1 * (rings.roll(1, -1) + rings.roll(-1, -1))).flatten(-2)

    def value(t: Tensor, x: Tensor) -> Tensor:
        return (x * gradient(x)).sum(-1) / 2

    def running(t: Tensor, x: Tensor) -> Tensor:
        slope = gradient(x)
        along_the_drift = (dynamics.drift(t, x) * slope).sum(-1)
        return value(t, x) - 20 - along_the_drift + slope[..., 5:].square().sum(-1) / 4

    return fb.ControlProblem(
        dynamics,
        fb.Cost(running, control=2),
        0.5 * _normal(10) / _normal(10).norm(),
        math.inf,
        0.002,
        discount=1.0,
        stop=lambda t, x: 1 - x.square().sum(-1),
        stop_cost=value,
        integrator="euler",
    )


class Known(NamedTuple):
    make: Callable[[], fb.ControlProblem]
    best: float


LITERATURE = {
    "ou_quadratic_20": Known(unstable_regulator, 27.69447),  # by Riccati's recursion
    # These four are by dynamic programming in each well, or in the distance from the target.
    "metastable_well_1": Known(lambda: metastable_wells(1), 8.8684),
    "double_well_10": Known(double_wells, 2.1782),
    "rotated_wells_10": Known(metastable_wells, 42.311),
    "shifted_target_100": Known(far_target, 151.37),
    "van_der_pol_10": Known(oscillators, 0.23434),  # in closed form
    "quadcopter_12": Known(quadcopter, 3345.0),  # No optimum: the cost of its authors' network.
}
