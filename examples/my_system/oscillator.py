"""Your own system. Copy this folder, edit it, and run:

torch-fbsde --config-dir examples/my_system system=oscillator
"""

import torch
from torch import Tensor

import torch_fbsde as fb


class VanDerPol(fb.Dynamics):
    def __init__(self, damping: float, noise: float) -> None:
        super().__init__(state_dim=2, control_dim=1, state_names=["position", "velocity"])
        self.damping, self.noise = damping, noise

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        position, velocity = x.unbind(-1)
        return torch.stack([velocity, self.damping * (1 - position**2) * velocity - position], -1)

    def control_matrix(self, t: Tensor, x: Tensor) -> Tensor:
        return x.new_tensor([[0.0], [1.0]])

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.noise * self.control_matrix(t, x)


def make_problem(damping: float, noise: float, x0: list[float], dt: float) -> fb.ControlProblem:
    cost = fb.QuadraticCost(state=[1, 1], control=1, terminal=[5, 5])
    return fb.ControlProblem(VanDerPol(damping, noise), cost, x0, horizon=4.0, dt=dt)
