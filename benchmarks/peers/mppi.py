"""pytorch-mppi on Pendulum-v1."""

from __future__ import annotations

from collections.abc import Callable

import torch
from pytorch_mppi import MPPI

import torch_fbsde as fb


def controller(
    problem: fb.ControlProblem, horizon: int, deviation: float, samples: int = 1000
) -> Callable[[float, torch.Tensor], torch.Tensor]:
    """For a pendulum problem with a quadratic cost. It computes in float32."""
    torch.manual_seed(0)
    dt, zero = problem.times[1].float(), torch.zeros(())
    weights, effort = (
        problem.cost.state_weight.float() / 2,
        float(problem.cost.control_weight.constant) / 2,
    )

    def cost(x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        angle = (x[..., 0] + torch.pi) % (2 * torch.pi) - torch.pi
        return dt * (weights[0] * angle**2 + weights[1] * x[..., 1] ** 2 + effort * u[..., 0] ** 2)

    low, high = problem.control_limits.float()
    planner = MPPI(
        lambda x, u: problem.dynamics.step(zero, x, u, dt),
        cost,
        nx=2,
        noise_sigma=torch.tensor([[deviation**2]]),
        num_samples=samples,
        horizon=horizon,
        u_min=low,
        u_max=high,
    )
    return lambda t, x: planner.command(x.float()).double()
