"""Make the unicycle follow a point that moves round a circle."""

import torch

import torch_fbsde as fb


def reference(t: torch.Tensor) -> torch.Tensor:
    """(x, y, heading, speed) at the times `t`."""
    return torch.stack([t.sin(), 1 - t.cos(), t, torch.ones_like(t)], -1)


cost = fb.QuadraticCost(state=[50, 50, 1, 1], control=0.1, terminal=5, target=reference)
problem = fb.ControlProblem(fb.systems.Unicycle(), cost, x0=[0, -0.5, 0, 0], horizon=6.0, dt=0.02)
solution = fb.solve(problem)

states = fb.simulate(problem, solution.controller, paths=100).states
distance = (states - reference(problem.times)[:, None])[150:, :, :2].norm(dim=-1).mean().item()
print(f"mean distance from the reference in the last 3 s: {distance:.3f}")
