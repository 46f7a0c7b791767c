"""Independent double wells, from the top of each barrier (Domingo-Enrich et al., 2024)."""

from __future__ import annotations

import torch
from torch import Tensor

import torch_fbsde as fb

DEPTHS = (5.0,) * 3 + (1.0,) * 7
HEIGHTS = (3.0,) * 3 + (1.0,) * 7  # of the terminal cost


class Wells(fb.Dynamics):
    """dx = (u − 4 depth x (x² − 1)) dt + dW in each coordinate."""

    def __init__(self, depths: tuple[float, ...]) -> None:
        super().__init__(len(depths), len(depths))
        self.register_buffer("depths", torch.tensor(depths, dtype=torch.float64))
        self.register_buffer("identity", torch.eye(len(depths), dtype=torch.float64))

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return -4 * self.depths * x * (x * x - 1)

    def control_matrix(self, t: Tensor, x: Tensor) -> Tensor:
        return self.identity

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.identity


def double_wells(
    depths: tuple[float, ...] = DEPTHS, heights: tuple[float, ...] = HEIGHTS, dt: float = 0.005
) -> fb.ControlProblem:
    """Each coordinate is to end in either of its wells, so the cost has 2ⁿ minima."""

    def terminal(x: Tensor) -> Tensor:
        return (x.new_tensor(heights) * (x * x - 1).square()).sum(-1)

    cost = fb.Cost(terminal=terminal, control=1.0)
    return fb.ControlProblem(Wells(depths), cost, [0.0] * len(depths), 1.0, dt, integrator="euler")


def optimum_of_one(depth: float, height: float, dt: float) -> float:
    """By dynamic programming on a grid, over which the mean of the next state is chosen."""
    grid = torch.linspace(-2.4, 2.4, 801, dtype=torch.float64)
    drifted = grid - 4 * depth * grid * (grid * grid - 1) * dt
    efforts = (grid - drifted[:, None]).square() / (2 * dt)
    noise = (-(grid - grid[:, None]).square() / (2 * dt)).softmax(1)
    value = height * (grid * grid - 1).square()
    for _ in range(round(1 / dt)):
        totals = efforts + noise @ value
        nearest = totals[:, 1:-1].argmin(1, keepdim=True)
        left, middle, right = totals.gather(1, nearest + torch.arange(3)).T
        # The least of the parabola through those three, since the best mean lies between nodes.
        gain = (left - right).square() / (8 * (left - 2 * middle + right))
        value = middle - gain.where((left >= middle) & (right >= middle), 0.0)
    return float(value[len(grid) // 2])
