"""Two neural solvers that differentiate whole simulated paths, in float32 and with Adam.

Each has one network of the time and the state, with two hidden layers of 64 SiLU units or twice the
states. That learns faster on a CPU than a network for each step.
"""

from __future__ import annotations

import copy
import inspect
import math
import time
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

import torch_fbsde as fb

_BATCH = 128  # paths


class _Network(nn.Module):
    def __init__(self, x0: Tensor, horizon: float, outputs: int) -> None:
        super().__init__()
        self.x0 = x0.float()
        self.horizon = horizon
        width = max(64, 2 * len(x0))
        self.layers = nn.Sequential(
            nn.Linear(len(x0) + 1, width),
            nn.SiLU(),
            nn.Linear(width, width),
            nn.SiLU(),
            nn.Linear(width, outputs),
        )
        nn.init.zeros_(self.layers[-1].weight)
        nn.init.zeros_(self.layers[-1].bias)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        clock = (4 * t / self.horizon - 2).expand(x.shape[:-1]).unsqueeze(-1)
        return self.layers(torch.cat([clock, x - self.x0], -1).float()).to(x)


class Backpropagation(nn.Module):
    """It descends on the mean cost of Euler paths under its policy (Han and E, 2016).

    It is for dynamics that are affine in the control, whose cost is ½ |u|² and a terminal one.
    """

    def __init__(self, problem: fb.ControlProblem) -> None:
        super().__init__()
        self.problem = problem
        self._dynamics = [copy.deepcopy(problem.dynamics).float()]  # It is not to be trained.
        self.policy = _Network(problem.x0, float(problem.times[-1]), problem.dynamics.control_dim)

    def loss(self) -> Tensor:
        (dynamics,) = self._dynamics
        times = self.problem.times.float()
        dt = float(times[1])
        x = self.policy.x0.expand(_BATCH, -1)
        effort = 0.0
        for t in times[:-1]:
            u = self.policy(t, x)
            effort = effort + dt / 2 * u.square().sum(-1)
            drift = dynamics.drift(t, x) + u @ dynamics.control_matrix(t, x).T
            x = x + dt * drift + math.sqrt(dt) * torch.randn_like(x) @ dynamics.diffusion(t, x).T
        return (effort + self.problem.cost.terminal(x)).mean()

    def result(self) -> float:
        """The cost of its policy."""
        return fb.evaluate(self.problem, self.policy, seed=100)[0]


class DeepBSDE(nn.Module):
    """It descends on the squared miss of the terminal condition (Han, Jentzen and E, 2018).

    Its Y₀ begins at the mean of the terminal function at the start. The noise is diagonal.
    """

    def __init__(self, equation: fb.FBSDE) -> None:
        super().__init__()
        self.equation = equation
        self.z = _Network(equation.x0, float(equation.times[-1]), len(equation.x0))
        self.y0 = nn.Parameter(equation.terminal(equation.x0).float())
        self._is_coupled = len(inspect.signature(equation.drift).parameters) == 4

    def loss(self) -> Tensor:
        equation = self.equation
        times = equation.times.float()
        dt = float(times[1])
        x = self.z.x0.expand(_BATCH, -1)
        y = self.y0.expand(_BATCH)
        for t in times[:-1]:
            noise = equation.diffusion(t, x)
            z = noise * self.z(t, x)
            increment = math.sqrt(dt) * torch.randn_like(x)
            drift = equation.drift(t, x, y, z) if self._is_coupled else equation.drift(t, x)
            y = y - dt * equation.driver(t, x, y, z) + (z * increment).sum(-1)
            x = x + dt * drift + noise * increment
        return (y - equation.terminal(x)).square().mean()

    def result(self) -> float:
        """Its Y₀."""
        return self.y0.item()


def train(
    solver: Backpropagation | DeepBSDE, rate: float, seconds: Sequence[float]
) -> Iterator[float]:
    """Its result after each of these processor times, which do not count scoring.

    The rate falls to zero along a cosine, and a gradient is cut to unit length.
    """
    optimiser = torch.optim.Adam(solver.parameters(), fused=True)
    spent = 0.0
    for mark in seconds:
        while spent < mark:
            began = time.process_time()
            optimiser.param_groups[0]["lr"] = (
                rate * math.cos(math.pi / 2 * spent / seconds[-1]) ** 2
            )
            optimiser.zero_grad()
            solver.loss().backward()
            if nn.utils.clip_grad_norm_(solver.parameters(), 1.0).isfinite():
                optimiser.step()
            spent += time.process_time() - began
        yield solver.result()
