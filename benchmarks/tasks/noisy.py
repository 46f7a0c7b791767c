"""Problems in which the noise decides the best controller."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from torch.distributions import Independent, Uniform

import torch_fbsde as fb
from benchmarks.tasks.classic import VectoredThrust
from torch_fbsde import systems


class _Gusty(VectoredThrust):
    grid, noise = (5, 125), (0, 0, 0, 2, 2, 2)


# Each with the lowest cost that a prototype of the actor-critic reached.
NOISY: dict[str, tuple[Callable[[], fb.ControlProblem], float]] = {
    "cart_free": (functools.partial(systems.cart_storm, max_force=None), 49.4),
    "cart_limited": (functools.partial(systems.cart_storm, noise=1), 65.2),
    "cart_storm": (systems.cart_storm, 224.9),
    "pvtol_gusts": (_Gusty().problem, 183.5),
    "quadrotor_gusts": (systems.quadrotor_gusts, 52.5),
}


def hanging_cart(**settings: Any) -> fb.ControlProblem:
    """The limited cart-pole, from within ±1 m, ±1 rad, ±1 m/s and ±2 rad/s of hanging."""
    problem = systems.cartpole_limited(**settings)
    half = problem.x0.new_tensor([1, 1, 1, 2])
    return problem.replace(x0=Independent(Uniform(problem.x0 - half, problem.x0 + half), 1))


def pendulum_by_angle() -> fb.ControlProblem:
    """The pendulum under more noise, with a sensor that reads its angle alone."""
    angle = fb.Sensor(lambda t, x: x[..., :1], 0.1)
    return systems.pendulum(noise=1.0, dt=0.025).replace(sensor=angle)


def share_swung_up(problem: fb.ControlProblem, controller: Any, paths: int = 2000) -> float:
    """Of the paths, those that keep the pole within 0.5 rad of the top for the last 0.5 s."""
    angles = fb.simulate(problem, controller, paths, seed=1).states[..., 1]
    return float(
        (angles[problem.times >= problem.times[-1] - 0.5].abs() < 0.5).all(0).double().mean()
    )
