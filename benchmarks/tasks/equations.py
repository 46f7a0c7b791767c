"""General FBSDEs that are not built in, and values for them that do not come from the solver."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy import integrate, linalg, special, stats

import torch_fbsde as fb

HESTON = 5.531  # by Fourier inversion
TWO_RATES_100 = 21.170  # by `two_rates_100_bounds`, which exclude the published 21.299
# Changes to the arguments of `systems.two_rates`:
OTHER_RATES = [
    {"volatility": 0.4, "horizon": 1.0},
    {"x0": 90.0, "borrowing": 0.2},
    {"growth": 0.2, "low_strike": 100.0, "high_strike": 120.0},
]


def heston(dt: float = 0.02) -> fb.FBSDE:
    """A call at the money. The state is the price and its variance, which reaches zero."""
    mixing = torch.tensor([[1, 0], [0.1, math.sqrt(0.99)]], dtype=torch.float64)

    def drift(t, x):
        return torch.stack([0 * x[..., 0], 0.5 * (0.04 - x[..., 1].relu())], -1)

    def diffusion(t, x):
        root = x[..., 1].relu().sqrt()
        return torch.stack([root * x[..., 0], root], -1).unsqueeze(-1) * mixing

    def call(x):
        return (x[..., 0] - 100).relu()

    return fb.FBSDE(drift, diffusion, lambda t, x, y, z: 0 * y, call, [100, 0.04], 1.0, dt)


def two_rates_100(dt: float = 0.025) -> fb.FBSDE:
    """A spread of calls on the best of 100 assets (E, Han and Jentzen, 2017)."""

    def driver(t, x, y, z):
        stocks = z.sum(-1) / 0.2
        return -0.04 * y - 0.02 * stocks + 0.02 * (stocks - y).relu()

    def spread(x):
        best = x.amax(-1)
        return (best - 120).relu() - 2 * (best - 150).relu()

    fields = lambda t, x: 0.06 * x, lambda t, x: 0.2 * x
    return fb.FBSDE(*fields, driver, spread, [100.0] * 100, 0.5, dt, noise="diagonal")


def two_rates_100_bounds(paths: int = 1000, steps: int = 40) -> tuple[np.ndarray, np.ndarray]:
    """A lower and an upper bound (2,) on the value of `two_rates_100`, and their standard errors.

    That value is the best of E exp(−∫r) g(X) over rates r from 0.04 to 0.06, at which the assets
    also grow. Let w be the value at r = 0.05, which is a quadrature. Any other rule earns w and
    E ∫ exp(−∫r) (r − 0.05) (x·∇w − w) dt, whose last factor has a closed form. The lower bound
    follows that factor's sign. The upper one picks each path's rates knowing the whole path.
    """

    def beyond(level, logs: np.ndarray, left: float) -> np.ndarray:
        """The chance that the best asset ends above `level`, at r = 0.05."""
        return 1 - special.ndtr((np.log(level) - logs - 0.03 * left) / (0.2 * left**0.5)).prod(-1)

    start, dt = np.full(100, math.log(100)), 0.5 / steps
    areas = [integrate.quad(beyond, *span, (start, 0.5))[0] for span in ((120, 150), (150, 500))]
    kicks = 0.2 * dt**0.5 * np.random.default_rng(0).standard_normal((steps, paths, 1, 100))
    kicks[0] /= 2**0.5  # Each step is judged at its middle.
    noise = start + kicks.cumsum(0)
    greedy = foreseen = np.zeros((paths, steps + 1))  # by the number of steps at 0.06 so far
    for step in reversed(range(steps)):
        t, left = (step + 0.5) * dt, 0.5 - (step + 0.5) * dt
        earned = 0.04 * step * dt + 0.02 * dt * np.arange(step + 1) + 0.05 * dt / 2
        logs = noise[step] + earned[:, None] - 0.02 * t
        slope = 120 * beyond(120, logs, left) - 300 * beyond(150, logs, left)
        gain = 0.01 * dt * np.exp(-earned - 0.05 * left) * slope
        greedy = np.where(gain > 0, greedy[:, 1:] + gain, greedy[:, :-1] - gain)
        foreseen = np.maximum(foreseen[:, 1:] + gain, foreseen[:, :-1] - gain)
    values = math.exp(-0.025) * (areas[0] - areas[1]) + np.hstack([greedy, foreseen])
    return values.mean(0), values.std(0) / paths**0.5


def dense_quadratic(
    dim: int, dt: float = 0.05, seed: int = 0
) -> tuple[fb.FBSDE, float, torch.Tensor]:
    """The HJB equation with a dense quadratic terminal cost, and its Y and Z at the start."""
    draws = torch.randn(dim, dim, generator=torch.Generator().manual_seed(seed)).double()
    vectors, values = torch.linalg.qr(draws).Q, 2 / torch.arange(1, dim + 1).double().sqrt()
    weight, x0 = vectors * values @ vectors.T, torch.full((dim,), 0.5).double()
    equation = fb.FBSDE(
        lambda t, x: 0 * x,
        lambda t, x: 1.0,
        lambda t, x, y, z: -0.5 * z.square().sum(-1),
        lambda x: 0.5 * (x @ weight * x).sum(-1),
        x0,
        1.0,
        dt,
        noise="scalar",
    )
    z = vectors * (values / (1 + values)) @ vectors.T @ x0
    return equation, float(0.5 * values.log1p().sum() + 0.5 * x0 @ z), z


def cole_hopf(dim, strength, horizon=1.0):
    """−ln E exp(−strength g) / strength for `hjb100`, by quadrature over |x|²."""
    logs, width = np.linspace(-30, 9, 200_001, retstep=True)
    radius = np.exp(logs)
    terms = stats.chi2.logpdf(radius, dim) + logs - strength * np.log(0.5 + horizon * radius)
    return float(-(special.logsumexp(terms) + np.log(width)) / strength)


def put_by_tree(spot: float = 100.0, dates: int = 50, between: int = 200) -> float:
    """The put of `american_put`, on a binomial tree with so many steps `between` its dates."""
    steps = dates * between
    up, growth = math.exp(0.2 * steps**-0.5), math.exp(0.05 / steps)
    chance = (growth - 1 / up) / (up - 1 / up)

    def payoff(step: int) -> np.ndarray:
        return np.maximum(100 - spot * up ** np.arange(-step, step + 1.0, 2), 0)

    value = payoff(steps)
    for step in reversed(range(steps)):
        value = (chance * value[1:] + (1 - chance) * value[:-1]) / growth
        if step % between == 0:
            value = np.maximum(value, payoff(step))
    return float(value[0])


def by_differences(equation: fb.FBSDE, low: float, high: float, cells: int = 1600) -> float:
    """v(0, x0) of a decoupled equation in one dimension, with diagonal or scalar noise.

    The diffusion is implicit and the driver explicit. Two step sizes are extrapolated to zero.
    """
    x, width = np.linspace(low, high, cells + 1, retstep=True)
    states, zero = torch.from_numpy(x).unsqueeze(-1), torch.zeros(len(x), dtype=torch.float64)
    drift, noise = (
        torch.as_tensor(field(zero, states)).flatten().expand(len(x)).numpy()
        for field in (equation.drift, equation.diffusion)
    )
    spread, flow = noise**2 / (2 * width**2), drift / (2 * width)
    spread[[0, -1]] = flow[[0, -1]] = 0  # The edges are too far away to matter.

    def solve(steps: int) -> float:
        dt, v = float(equation.times[-1]) / steps, equation.terminal(states).numpy()
        bands = -dt * np.stack([np.roll(spread + flow, 1), -2 * spread, np.roll(spread - flow, -1)])
        bands[1] += 1
        for step in range(steps, 0, -1):
            z = torch.from_numpy(noise * np.gradient(v, width)).unsqueeze(-1)
            h = equation.driver(zero + step * dt, states, torch.from_numpy(v), z)
            v = linalg.solve_banded((1, 1), bands, v + dt * h.numpy())
        return float(np.interp(float(equation.x0), x, v))

    return 2 * solve(1000) - solve(500)
