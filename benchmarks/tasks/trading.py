"""Small problems of storage and trade, whose profit lies in reacting to the noise."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

import torch_fbsde as fb


class _OneControl(fb.Dynamics):
    """dx = rates(x, u) dt + noise dW, for a scalar control and one noise."""

    def __init__(self, rates: Callable[..., list[Tensor]], noise: Sequence[float]) -> None:
        super().__init__(len(noise), 1)
        self.rates = rates
        self.noise = list(noise)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.stack(self.rates(*x.unbind(-1), u[..., 0]), -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return x.new_tensor(self.noise).unsqueeze(-1)


def inventory() -> fb.ControlProblem:
    """Demand is 400 ± 231. The best policy orders up to 610 (after SDDP.jl's pull request 795)."""

    def running(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        stock = x[..., 0]
        return 35 * u[..., 0] + torch.maximum(stock, -15 * stock)

    dynamics = _OneControl(lambda stock, order: [order - 400], [231.0])
    more = {"discount": -math.log(0.95), "control_limits": (0, math.inf)}
    return fb.ControlProblem(
        dynamics, fb.Cost(running), [10.0], math.inf, 1.0, integrator="euler", **more
    )


def battery(hours: float = 24.0) -> fb.ControlProblem:
    """Its price reverts to 40. Over a day it earns 7,967, by dynamic programming."""
    dynamics = _OneControl(lambda energy, price, power: [power, 0.3 * (40 - price)], [0.0, 8.0])
    bill = fb.Cost(lambda t, x, u: u[..., 0] * x[..., 1])
    more = {"control_limits": (-50, 50), "constraints": [fb.StateLimits([0, None], [200, None])]}
    return fb.ControlProblem(dynamics, bill, [100.0, 40.0], hours, 1.0, integrator="euler", **more)


def execution() -> fb.ControlProblem:
    """Sell on a signal, and never buy. It costs 0.0593, by dynamic programming."""

    def running(t: Tensor, x: Tensor) -> Tensor:
        held, signal = x.unbind(-1)
        return held * (0.1 * held - signal)

    dynamics = _OneControl(lambda held, signal, sale: [-sale, -2 * signal], [0.0, 1.0])
    cost = fb.Cost(running, terminal=lambda x: 10 * x[..., 0].square(), control=0.1)
    return fb.ControlProblem(
        dynamics, cost, [1.0, 0.0], 1.0, 0.02, control_limits=(0, math.inf), integrator="euler"
    )


def liquidation() -> fb.ControlProblem:
    """Almgren and Chriss's sale of a million shares in five days. Its objective is 1.482e6."""

    def shortfall(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        sale = u[..., 0]
        return sale * (50 - x[..., 1]) + 2.5e-6 * sale.square()

    dynamics = _OneControl(lambda held, price, sale: [-sale, -2.5e-7 * sale], [0.0, 0.95])
    sold_out = fb.TerminalConstraint(lambda x: x[..., 0], equal=True)
    more = {"risk_aversion": 4e-6, "constraints": [sold_out]}
    return fb.ControlProblem(
        dynamics, fb.Cost(shortfall), [1e6, 50.0], 5.0, 1.0, integrator="euler", **more
    )
