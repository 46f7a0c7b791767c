"""FBSDEs from the literature on neural solvers. Each value is that in continuous time."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import torch_fbsde as fb
from benchmarks.tasks.literature import metastable_wells


def _of_noise(
    size: float,
    driver: Callable[..., Tensor],
    terminal: Callable[..., Tensor],
    *grid: object,
    **more,
) -> fb.FBSDE:
    """With dX = size × dW. The `grid` is the start, the horizon and the step."""
    return fb.FBSDE(
        lambda t, x: 0 * x, lambda t, x: size, driver, terminal, *grid, noise="scalar", **more
    )


def burgers(n: int = 50) -> fb.FBSDE:
    """Of E, Han and Jentzen (2017). The solution is the logistic function of t + mean(x)."""

    def driver(t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return (y - (2 + n) / (2 * n)) * z.sum(-1)

    return _of_noise(n, driver, lambda x: (0.2 + x.mean(-1)).sigmoid(), [0.0] * n, 0.2, 0.2 / 30)


def fast_wave(n: int = 10) -> fb.FBSDE:
    """Of Huré, Pham and Warin (2020). The solution is (1 − t) mean(r(x)) + cos(Σ k x_k).

    r(x) is sin x below zero, and x above.
    """
    rates = torch.arange(1.0, n + 1, dtype=torch.float64)

    def driver(t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        phase = x @ rates.to(x)
        negative = x.clamp(max=0)
        ramps = (x.relu() + negative.sin()).mean(-1)
        exact = (1 - t) * ramps + phase.cos()
        divergence = (1 - t) * negative.cos().mean(-1) - rates.sum() * phase.sin()
        laplacian = -(1 - t) * negative.sin().mean(-1) - rates.square().sum() * phase.cos()
        source = ramps - laplacian / (2 * n) - exact * (exact + divergence / n) / 2
        return source + y * (y + z.sum(-1) / math.sqrt(n)) / 2

    return _of_noise(n**-0.5, driver, lambda x: (x @ rates.to(x)).cos(), [0.5] * n, 1.0, 0.01)


def _least_effort(t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    return -z.square().sum(-1) / 2


def shallow_wells(n: int = 50) -> fb.FBSDE:
    """An HJB equation of Richter, Sallandt and Nüsken (2021)."""
    return fb.FBSDE(
        drift=lambda t, x: 0.4 * x * (1 - x * x),
        diffusion=lambda t, x: 1.0,
        driver=_least_effort,
        terminal=lambda x: 0.05 * (x - 1).square().sum(-1),
        x0=[-1.0] * n,
        horizon=0.5,
        dt=0.01,
        noise="scalar",
    )


def rare_event(n: int = 10) -> fb.FBSDE:
    """The HJB equation of `metastable_wells`."""
    problem = metastable_wells(n)
    return fb.FBSDE(
        drift=lambda t, x: problem.dynamics.drift(t, x),
        diffusion=lambda t, x: 1.0,
        driver=_least_effort,
        terminal=lambda x: problem.cost.terminal(x),
        x0=problem.x0,
        horizon=1.0,
        dt=0.01,
        noise="scalar",
    )


def coupled_regulator() -> fb.FBSDE:
    """Linear-quadratic control with Z in the drift, after Andersson et al. (2023)."""
    gain = torch.tensor([[1, -1], [1, 1], [0.5, 1], [1, -1], [0, -1], [0, 1]])

    def noise(x: Tensor) -> Tensor:
        return x.new_tensor([0.05, 0.25] * 3)

    def control(z: Tensor) -> Tensor:
        return -(z / noise(z)) @ gain.to(z) / 2

    def drift(t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        pull = x.new_tensor([1, 2, 3] * 2) * (x.new_tensor([-0.2, -0.1, 0, 0, 0.1, 0.2]) - x)
        return pull + control(z) @ gain.to(z).T

    def driver(t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return x.square() @ x.new_tensor([25, 1] * 3) + control(z).square().sum(-1)

    def terminal(x: Tensor) -> Tensor:
        return x.square() @ x.new_tensor([1, 25] * 3)

    grid = [0.1] * 6, 0.5, 0.01
    return fb.FBSDE(drift, lambda t, x: noise(x), driver, terminal, *grid, noise="diagonal")


def committor(n: int = 10, dt: float = 0.01) -> fb.FBSDE:
    """The chance to reach the radius 2 before 1, from Nüsken and Richter (2023)."""

    def stop(t: Tensor, x: Tensor) -> Tensor:
        radius = x.norm(dim=-1)
        return torch.minimum(radius - 1, 2 - radius)

    def is_outer(x: Tensor) -> Tensor:
        return (x.norm(dim=-1) > 1.5).to(x)

    grid = [1.2 / math.sqrt(n)] * n, 1.0, dt
    return _of_noise(1.0, lambda t, x, y, z: 0 * y, is_outer, *grid, stop=stop)


def committor_value(x: Tensor) -> Tensor:
    """Without the horizon, which one path in 10,000 reaches in ten dimensions."""
    power = 2 - x.shape[-1]
    return (1 - x.norm(dim=-1) ** power) / (1 - 2.0**power)


class KnownEquation(NamedTuple):
    make: Callable[[], fb.FBSDE]
    value: float


EQUATIONS = {
    "burgers_50": KnownEquation(burgers, 0.5),
    "unbounded_10": KnownEquation(fast_wave, 0.5 + math.cos(27.5)),
    # These two are by the Cole–Hopf transform, and finite differences in each well.
    "shallow_wells_50": KnownEquation(shallow_wells, 9.6872),
    "rare_event_10": KnownEquation(rare_event, 41.70),
    "coupled_lq_6": KnownEquation(coupled_regulator, 1.45989),  # by Riccati's equation
    "committor_10": KnownEquation(committor, (1 - 1.2**-8) / (1 - 2**-8)),
}
