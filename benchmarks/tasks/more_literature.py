"""Eight more problems from the literature on neural solvers.

Where a paper's own problem has no known optimum, its numbers are changed so that a grid gives one.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import stats
from torch import Tensor

import torch_fbsde as fb
from benchmarks.tasks.literature import Isotropic, Known
from benchmarks.tasks.literature_equations import KnownEquation


def _either_target(x: Tensor) -> Tensor:
    return 5 * (x.abs() - 1).square().sum(-1)


def delayed_choice(n: int = 6) -> fb.ControlProblem:
    """After Kappen (2005). Each coordinate is to end at −1 or at 1, and had better choose late."""
    cost = fb.Cost(terminal=_either_target, control=1)
    return fb.ControlProblem(
        Isotropic(n, 0, 1, 0.7), cost, [0.0] * n, 2.0, 0.04, integrator="euler"
    )


def logarithmic_cost(n: int = 100, strength: float = 50.0) -> fb.ControlProblem:
    """The control problem behind `hjb100`, of Han, Jentzen and E (2018), with a strong control."""
    cost = fb.Cost(terminal=lambda x: (0.5 + 0.5 * x.square().sum(-1)).log(), control=2)
    dynamics = Isotropic(n, 0, 2 * math.sqrt(strength), math.sqrt(2))
    return fb.ControlProblem(dynamics, cost, [0.0] * n, 1.0, 0.05, integrator="euler")


def least_logarithmic_cost(n: int = 100, strength: float = 50.0, dt: float = 0.05) -> float:
    """Its optimum, by dynamic programming in the distance from the origin."""
    radii = np.linspace(0, 25, 2501)
    shares = (np.arange(200) + 0.5) / 200
    later = np.sqrt(2 * dt * stats.ncx2.ppf(shares, n, radii[::10, None] ** 2 / (2 * dt)))
    efforts = (radii - radii[:, None]) ** 2 / (4 * strength * dt)
    value = np.log(0.5 + 0.5 * radii**2)
    for _ in range(round(1 / dt)):
        expected = np.interp(radii, radii[::10], np.interp(later, radii, value).mean(1))
        value = (efforts + expected).min(1)
    return float(value[0])


def _hill(x: Tensor) -> Tensor:
    return 50 * (-x.square().sum(-1) / 0.8).exp() / (0.8 * math.pi)


def _beyond_the_hill(x: Tensor) -> Tensor:
    return 50 * (x - 1.5).square().sum(-1)


def around_a_hill() -> fb.ControlProblem:
    """After Li, Verma and Ruthotto (2024). The straight way to the target is over the top."""
    cost = fb.Cost(lambda t, x: _hill(x), terminal=_beyond_the_hill, control=1)
    return fb.ControlProblem(
        Isotropic(2, 0, 1, 0.5), cost, [-1.5, -1.5], 1.0, 0.02, integrator="euler"
    )


def least_cost(problem: fb.ControlProblem, reach: float, nodes: int) -> float:
    """By dynamic programming on a square grid, for dx = u dt + σ dW and the effort ½ |u|²."""
    n = len(problem.x0)
    dt = float(problem.times[1])
    line = torch.linspace(-reach, reach, nodes, dtype=torch.float64)
    grid = torch.stack(torch.meshgrid(*[line] * n, indexing="ij"), -1)
    distances = (line - line[:, None]).square()
    noise = (-distances / (2 * dt * problem.dynamics.noise[0, 0] ** 2)).softmax(1)
    value = problem.cost.terminal(grid)
    for t in problem.times[:-1].flip(0):
        for _ in range(n):  # The noise and the effort both split by coordinates.
            value = (value @ noise.T).movedim(-1, 0)
        for _ in range(n):
            totals = value.unsqueeze(-2) + distances / (2 * dt)
            nearest = totals[..., 1:-1].argmin(-1, keepdim=True)
            left, middle, right = totals.gather(-1, nearest + torch.arange(3)).unbind(-1)
            gain = (left - right).square() / (8 * (left - 2 * middle + right))
            value = (middle - gain.where((left >= middle) & (right >= middle), 0.0)).movedim(-1, 0)
        value = value + dt * problem.cost.running(t, grid)
    return float(value[tuple((problem.x0 - line[:, None]).abs().argmin(0))])


class _WindFarm(fb.Dynamics):
    """The state is the stored energy, the price and the wind. The last two revert to 1."""

    def __init__(self) -> None:
        super().__init__(3, 1)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.stack([u[..., 0], 0.5 * (1 - x[..., 1]), 0.5 * (1 - x[..., 2])], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return x.new_tensor([[0, 0], [0.25, 0], [0, 0.4]])


def wind_and_storage() -> fb.ControlProblem:
    """After Han and E (2016). What the wind and a store leave of a demand of 1 must be bought."""

    def bill(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return x[..., 1] * (1 + u[..., 0] - x[..., 2]).relu()

    capacity = fb.StateLimits([0, None, None], [1, None, None])
    settings = {"control_limits": (-0.5, 0.5), "constraints": [capacity], "integrator": "euler"}
    return fb.ControlProblem(_WindFarm(), fb.Cost(bill), [0.5, 1.0, 1.0], 12.0, 1.0, **settings)


def least_bill(levels: int = 101, nodes: int = 61) -> float:
    """The optimum of `wind_and_storage`, by dynamic programming."""
    stored = np.linspace(0, 1, levels)
    lines, kernels = [], []
    for noise in (0.25, 0.4):
        line = 1 + noise * np.linspace(-5, 5, nodes)
        weights = np.exp(-0.5 * ((line - (0.5 + 0.5 * line[:, None])) / noise) ** 2)
        lines.append(line)
        kernels.append(weights / weights.sum(1, keepdims=True))
    price, wind = np.meshgrid(*lines, indexing="ij")
    value = np.zeros((levels, nodes, nodes))
    for _ in range(12):
        expected = kernels[0] @ value @ kernels[1].T
        for k, level in enumerate(stored):
            reached = np.abs(stored - level) <= 0.5 + 1e-9
            bought = (1 + (stored[reached] - level)[:, None, None] - wind).clip(0)
            value[k] = (price * bought + expected[reached]).min(0)
    return float(value[levels // 2, nodes // 2, nodes // 2])


def _of_assets(
    drift: float,
    noise: float,
    driver: Callable[..., Tensor],
    terminal: Callable[..., Tensor],
    x0: list[float],
) -> fb.FBSDE:
    forward = (lambda t, x: drift * x), (lambda t, x: noise * x)
    return fb.FBSDE(*forward, driver, terminal, x0, 1.0, 0.025, noise="diagonal")


def default_risk(n: int = 100) -> fb.FBSDE:
    """Of Han, Jentzen and E (2018). The issuer of a claim fails sooner if it is worth little."""

    def driver(t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        intensity = (0.2 - 0.009 * (y - 50)).clamp(0.02, 0.2)
        return -(intensity / 3 + 0.02) * y

    return _of_assets(0.02, 0.2, driver, lambda x: x.amin(-1), [100.0] * n)


def barenblatt(n: int = 100) -> fb.FBSDE:
    """Of Raissi (2018). The solution is exp(0.21 (1 − t)) |x|²."""

    def driver(t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return 0.05 * (z.sum(-1) / 0.4 - y)

    return _of_assets(0.0, 0.4, driver, lambda x: x.square().sum(-1), [1.0, 0.5] * (n // 2))


def reaction_diffusion(n: int = 100) -> fb.FBSDE:
    """Of Gobet and Turkedjiev (2017). The driver is zero only at the solution."""

    def exact(t: Tensor | float, x: Tensor) -> Tensor:
        return 1.6 + (x.sum(-1) / math.sqrt(n)).sin() * torch.as_tensor((t - 1) / 2).exp()

    return fb.FBSDE(
        drift=lambda t, x: 0 * x,
        diffusion=lambda t, x: 1.0,
        driver=lambda t, x, y, z: (y - exact(t, x)).square().clamp(max=1),
        terminal=lambda x: exact(1.0, x),
        x0=[0.0] * n,
        horizon=1.0,
        dt=1 / 30,
        noise="scalar",
    )


def coupled_bell(n: int = 10) -> fb.FBSDE:
    """After Han and Long (2020), with Y in the noise. The solution is exp(−|x|² / (n (t + 5)))."""

    def exact(t: Tensor | float, x: Tensor) -> Tensor:
        return (-x.square().sum(-1) / (n * (t + 5))).exp()

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return x * (1 + x * x) / (2 + x * x) ** 3

    def diffusion(t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        coupling = (1 + 2 * y * y) / (1 + y * y + exact(t, x).square())
        return (1 + x * x) / (2 + x * x) * coupling.sqrt().unsqueeze(-1)

    def driver(t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        rate = (2 / (n * (t + 5))).unsqueeze(-1)
        noise = (1 + x * x) / (2 + x * x)
        bend = (noise.square() * (rate * x * x - 1) * rate).sum(-1) / 2
        growth = x.square().sum(-1) / (n * (t + 5) ** 2)
        return -y * (growth + bend) - (drift(t, x) * z / noise).sum(-1)

    grid = [1.0] * n, 5.0, 0.125
    return fb.FBSDE(drift, diffusion, driver, lambda x: exact(5.0, x), *grid, noise="diagonal")


MORE_CONTROLS = {
    "delayed_choice_6": Known(delayed_choice, 4.1729),  # by `least_cost`
    "logarithmic_100": Known(logarithmic_cost, 3.9076),  # by `least_logarithmic_cost`
    "around_a_hill_2": Known(around_a_hill, 15.243),  # by `least_cost`
    "wind_and_storage_3": Known(wind_and_storage, 1.0908),  # by `least_bill`
}
MORE_EQUATIONS = {
    "default_risk_100": KnownEquation(default_risk, 57.300),  # by its authors' multilevel Picard
    "barenblatt_100": KnownEquation(barenblatt, 62.5 * math.exp(0.21)),
    "reaction_diffusion_100": KnownEquation(reaction_diffusion, 1.6),
    "coupled_bell_10": KnownEquation(coupled_bell, math.exp(-0.2)),
}
