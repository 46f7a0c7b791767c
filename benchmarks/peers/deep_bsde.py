"""The deep BSDE method of Han, Jentzen and E (PNAS 2018), with that paper's sizes.

Y₀ and Z₀ are parameters. Each later step has its own network for Z, with two hidden layers of
d + 10 units and batch normalisation. Adam minimises the terminal mismatch on batches of 64.
"""

from __future__ import annotations

import torch
from torch import nn

import torch_fbsde as fb


def _network(dim: int) -> nn.Module:
    layers: list[nn.Module] = [nn.BatchNorm1d(dim)]
    for inputs, outputs in ((dim, dim + 10), (dim + 10, dim + 10), (dim + 10, dim)):
        layers += [nn.Linear(inputs, outputs, bias=False), nn.BatchNorm1d(outputs), nn.ReLU()]
    return nn.Sequential(*layers[:-1])


def solve(
    equation: fb.FBSDE, iterations: int, lr: float, first_guess: float, seed: int = 0
) -> float:
    """v(0, x0), for dX = √2 dW."""
    torch.manual_seed(seed)
    dim, times = len(equation.x0), equation.times.float()
    dt, steps = float(times[1]), len(times) - 1
    networks = nn.ModuleList(_network(dim) for _ in range(steps - 1))
    y0, z0 = nn.Parameter(torch.tensor(first_guess)), nn.Parameter(torch.zeros(dim))
    optimizer = torch.optim.Adam([y0, z0, *networks.parameters()], lr=lr, fused=True)
    for _ in range(iterations):
        x, y, z = torch.zeros(64, dim), y0.expand(64), z0.expand(64, dim)
        for step, increment in enumerate(dt**0.5 * torch.randn(steps, 64, dim)):
            y = y - dt * equation.driver(times[step], x, y, z) + (z * increment).sum(-1)
            x = x + 2**0.5 * increment
            z = networks[step](x) / dim if step < steps - 1 else z
        optimizer.zero_grad()
        (y - equation.terminal(x)).square().mean().backward()
        optimizer.step()
    return y0.item()
