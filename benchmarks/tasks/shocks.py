"""Problems with jumps, each with an optimum that is found without the solver."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

import torch_fbsde as fb

_GROWTH = np.array([[[0, 1], [-1, -0.2]], [[0, 1], [2, 0.0]]])  # A, in each regime
_GAIN = np.array([[[0], [1.0]], [[0], [0.3]]])  # B
_LEAVING = np.array([0.5, 1.0])  # the rate at which each regime ends
_NOISE = np.array([[0], [0.3]])
_DT, _STEPS = 0.05, 40


class _Switching(fb.Dynamics):
    """Two states, and then the regime, which is 0 or 1."""

    def __init__(self) -> None:
        super().__init__(3, 1)
        self.moves = torch.tensor(np.concatenate([_GROWTH, _GAIN], -1))
        self.noise = torch.tensor(np.pad(_NOISE, ((0, 1), (0, 0))))

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        z = torch.cat([x[..., :2], u], -1)
        regime = x[..., 2:]
        rate = (1 - regime) * (z @ self.moves[0].T) + regime * (z @ self.moves[1].T)
        return torch.cat([rate, 0 * regime], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.noise


def regimes() -> fb.ControlProblem:
    """A stable oscillator that turns unstable, with a weaker control, and back."""
    first, second = _LEAVING.tolist()
    switch = fb.Jumps(
        lambda t, x: first + (second - first) * x[..., 2].clamp(0, 1),
        lambda t, x: torch.cat([0 * x[..., :2], 1 - 2 * x[..., 2:]], -1),
    )
    cost = fb.QuadraticCost([1, 1, 0], 1, [1, 1, 0])
    grid = {"horizon": _DT * _STEPS, "dt": _DT, "integrator": "euler"}
    return fb.ControlProblem(_Switching(), cost, [1.0, 0, 0], jumps=switch, **grid)


def coupled_riccati() -> tuple[float, np.ndarray]:
    """The optimum of `regimes`, and the gains (N, 2, 1, 2) of each step in each regime."""
    leaves = _DT * _LEAVING
    chances = np.array([[1 - leaves[0], leaves[0]], [leaves[1], 1 - leaves[1]]])
    A = np.eye(2) + _DT * _GROWTH
    B = _DT * _GAIN
    P = np.stack([np.eye(2)] * 2)
    constants = np.zeros(2)
    gains = []
    for _ in range(_STEPS):
        later = np.tensordot(chances, P, 1)
        constants = chances @ constants + _DT * (_NOISE.T @ later @ _NOISE)[:, 0, 0] / 2
        pulled = B.swapaxes(1, 2) @ later
        K = -np.linalg.solve(_DT + pulled @ B, pulled @ A)
        P = _DT * np.eye(2) + A.swapaxes(1, 2) @ later @ (A + B @ K)
        gains.append(K)
    return float(P[0, 0, 0] / 2 + constants[0]), np.stack(gains[::-1])


_PERIODS, _MOST_DEMAND, _HOLDING, _SHORTAGE = 10, 10.0, 1.0, 4.0
ORDER_LEVEL = _MOST_DEMAND * _SHORTAGE / (_HOLDING + _SHORTAGE)  # the newsvendor's
LEAST_STOCKING_COST = _PERIODS * _HOLDING * ORDER_LEVEL / 2


class _Stock(fb.Dynamics):
    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return u

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return x.new_zeros(1, 1)


def uniform_demand() -> fb.ControlProblem:
    """Orders are free and arrive at once. What is left or owed after each demand costs."""

    def charge(x: Tensor) -> Tensor:
        return _HOLDING * x[..., 0].relu() + _SHORTAGE * (-x[..., 0]).relu()

    sizes = torch.distributions.Uniform(0.0, _MOST_DEMAND)
    demand = fb.Jumps(1.0, lambda t, x, mark: -mark.unsqueeze(-1), sizes)
    cost = fb.Cost(lambda t, x: charge(x), charge, control=0)
    settings = {"control_limits": (0, 2 * _MOST_DEMAND), "integrator": "euler", "jumps": demand}
    return fb.ControlProblem(_Stock(1, 1), cost, [0.0], _PERIODS, 1.0, **settings)


_RATE, _MEAN, _SPREAD = 0.5, -0.2, 0.2  # of the jumps of a price, whose marks are logarithms
_INTEREST, _VOLATILITY, _PUT_STEPS = 0.05, 0.2, 50
_DRIFT = _INTEREST - _RATE * math.expm1(_MEAN + _SPREAD**2 / 2)


def put_with_jumps() -> fb.FBSDE:
    """An American put on Merton's price, at the money. The state is the price's logarithm."""

    def payoff(x: Tensor) -> Tensor:
        return (100 - x[..., 0].exp()).relu()

    sizes = torch.distributions.Normal(_MEAN, _SPREAD)
    return fb.FBSDE(
        lambda t, x: torch.full_like(x, _DRIFT - _VOLATILITY**2 / 2),
        lambda t, x: torch.full_like(x, _VOLATILITY),
        lambda t, x, y, z: -_INTEREST * y,
        payoff,
        [math.log(100)],
        1.0,
        1 / _PUT_STEPS,
        noise="diagonal",
        obstacle=lambda t, x: payoff(x),
        jumps=fb.Jumps(_RATE, lambda t, x, mark: mark.unsqueeze(-1), sizes),
    )


def put_by_grid(nodes: int = 2001) -> float:
    """The value of `put_with_jumps`, by dynamic programming."""
    dt = 1 / _PUT_STEPS
    x = math.log(100) + np.linspace(-3, 3, nodes)
    moves = x - x[:, None] - dt * (_DRIFT - _VOLATILITY**2 / 2)

    def kernel(mean: float, variance: float) -> np.ndarray:
        density = np.exp(-((moves - mean) ** 2) / (2 * variance))
        return density / density.sum(1, keepdims=True)

    variance = _VOLATILITY**2 * dt
    step = (1 - _RATE * dt) * kernel(0, variance) + _RATE * dt * kernel(
        _MEAN, variance + _SPREAD**2
    )
    value = payoff = np.maximum(100 - np.exp(x), 0)
    for _ in range(_PUT_STEPS):
        value = np.maximum(payoff, math.exp(-_INTEREST * dt) * step @ value)
    return float(value[nodes // 2])
