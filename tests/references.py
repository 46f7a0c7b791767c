"""Answers that do not come from the solver."""

import math

import numpy as np
import torch
from scipy import linalg, stats

import torch_fbsde as fb

EULER = {"integrator": "euler"}  # for a problem whose reference is that of Euler's steps


def double(value):
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


class Linear(fb.Dynamics):
    """dx = (1 + wobble sin 3t) (A x + B u) dt + S dW."""

    def __init__(self, A, B, S, wobble=0.0):
        self.A, self.B, self.S, self.wobble = double(A), double(B), double(S), wobble
        super().__init__(*self.B.shape)

    def factor(self, t):
        return 1 + self.wobble * torch.sin(3 * t)

    def drift(self, t, x):
        return self.factor(t)[..., None] * (x @ self.A.T)

    def control_matrix(self, t, x):
        return self.factor(t)[..., None, None] * self.B

    def diffusion(self, t, x):
        return self.S


def double_integrator(noise=0.5, **changes):
    arguments = {"x0": [1, 0], "horizon": 1.0, "dt": 0.05} | changes
    dynamics = Linear([[0, 1], [0, 0]], [[0], [1]], [[0], [noise]])
    return fb.ControlProblem(dynamics, fb.QuadraticCost([2, 1], 0.5, [4, 1]), **EULER | arguments)


def riccati(problem, Q, R, final):
    """(P, c, K) at each step: v = ½ xᵀPx + c and u = −K x."""
    d, times = problem.dynamics, problem.times
    P, c, rows = final, 0.0, []
    for t, dt in reversed(list(zip(times[:-1], times.diff(), strict=True))):
        A, B = torch.eye(len(P)) + dt * d.factor(t) * d.A, dt * d.factor(t) * d.B
        K = torch.linalg.solve(dt * R + B.T @ P @ B, B.T @ P @ A)
        c = c + 0.5 * dt * torch.trace(d.S.T @ P @ d.S)
        P = dt * (Q + K.T @ R @ K) + (A - B @ K).T @ P @ (A - B @ K)
        rows.append((P, c, K))
    return rows[::-1]


def double_integrator_optimum(problem):
    return riccati(problem, double([2, 1]).diag(), double([[0.5]]), double([4, 1]).diag())


def score_pendulum(
    controller, noise, dt, horizon, weight=1.0, wrapped=False, limit=math.inf, paths=10_000
):
    """The benchmark's cost, written out from its definition."""
    x, cost = double([math.pi, 0]).repeat(paths, 1), 0
    generator = torch.Generator().manual_seed(1)

    def state_cost(x):
        return 5 * (2 * (1 - x[:, 0].cos()) if wrapped else x[:, 0] ** 2) + 0.5 * x[:, 1] ** 2

    for step in range(round(horizon / dt)):
        u = controller(step * dt, x)[:, 0].clamp(-limit, limit)
        cost = cost + dt * (state_cost(x) + 0.5 * weight * u**2)
        kick = noise * dt**0.5 * torch.randn(paths, generator=generator, dtype=torch.float64)
        spin = x[:, 1] + dt * (9.81 * x[:, 0].sin() - 0.1 * x[:, 1] + u) + kick
        x = torch.stack([x[:, 0] + dt * x[:, 1], spin], -1)
    return float((cost + 10 * state_cost(x)).mean())


def radial_allen_cahn(dim, horizon, cells=1500, steps=1500):
    """`allen_cahn100` by finite differences in s = |x|², where Δv = 4 s v'' + 2 dim v'."""
    s, h = np.linspace(0, 2 * horizon * (dim + 12 * dim**0.5 + 30), cells, retstep=True)
    v, dt = 1 / (2 + 0.4 * s), horizon / steps
    operator = np.zeros((cells, cells))
    inner = np.arange(1, cells - 1)
    for offset, weight in (
        (-1, 4 * s / h**2 - dim / h),
        (0, -8 * s / h**2),
        (1, 4 * s / h**2 + dim / h),
    ):
        operator[inner, inner + offset] = weight[inner]
    operator[0, :3] = np.array([-3, 4, -1]) * dim / h
    diffuse = linalg.expm(dt * operator)
    for _ in range(steps):
        v = diffuse @ (v + dt * (v - v**3))
    return float(v[0])


def black_scholes(strike, spot=100.0, rate=0.05, volatility=0.2, horizon=1.0):
    """A call's price and delta."""
    spread = volatility * horizon**0.5
    d = (math.log(spot / strike) + rate * horizon) / spread + spread / 2
    return spot * stats.norm.cdf(d) - strike * math.exp(-rate * horizon) * stats.norm.cdf(
        d - spread
    ), stats.norm.cdf(d)


def call_option(strike, dt=0.04, **options):
    return fb.FBSDE(
        lambda t, x: 0.05 * x,
        lambda t, x: 0.2 * x[..., None],
        lambda t, x, y, z: -0.05 * y,
        lambda x: (x[..., 0] - strike).relu(),
        [100.0],
        1.0,
        dt,
        **options,
    )
