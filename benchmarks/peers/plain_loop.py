"""One iteration of the published scheme on the pendulum, as a plain PyTorch loop over time."""

from __future__ import annotations

import math

import torch

STEPS, DT, NOISE = 500, 0.004, math.sqrt(0.1)


def _slope(z: torch.Tensor, coefficients: torch.Tensor, deviation: torch.Tensor) -> torch.Tensor:
    """∂v/∂θ̇ by hand, for the features 1, a, b, 2a² − 1, ab, 2b² − 1 of z = (a, b)."""
    return (
        coefficients[2] + coefficients[4] * z[:, 0] + 4 * coefficients[5] * z[:, 1]
    ) / deviation[1]


@torch.no_grad()
def iteration(paths: int = 2000) -> torch.Tensor:
    """Sample under a (zero) controller with exploration, then regress backward with `lstsq`."""
    like = {"dtype": torch.float64}
    coefficients = torch.zeros(STEPS + 1, 6, **like)
    centres, deviations = torch.zeros(STEPS + 1, 2, **like), torch.ones(STEPS + 1, 2, **like)
    x = torch.tensor([math.pi, 0], **like) + 0.1 * torch.randn(paths, 2, **like)
    states, controls = [x], []
    for step in range(STEPS):
        z = (x - centres[step]) / deviations[step]
        u = -_slope(z, coefficients[step], deviations[step]) + 10 * torch.randn(paths, **like)
        kick = NOISE * math.sqrt(DT) * torch.randn(paths, **like)
        acceleration = 9.81 * x[:, 0].sin() - 0.1 * x[:, 1] + u
        x = torch.stack([x[:, 0] + DT * x[:, 1], x[:, 1] + DT * acceleration + kick], 1)
        states.append(x)
        controls.append(u)
    y, slope = 50 * x[:, 0] ** 2 + 5 * x[:, 1] ** 2, 10 * x[:, 1]
    for step in reversed(range(STEPS)):
        later, x = states[step + 1], states[step]
        running = 5 * later[:, 0] ** 2 + 0.5 * later[:, 1] ** 2
        target = y + DT * (running - 0.5 * slope**2 - slope * controls[step])
        centres[step], deviations[step] = x.mean(0), x.std(0)
        z = (x - centres[step]) / deviations[step]
        a, b = z.unbind(1)
        features = torch.stack([torch.ones_like(a), a, b, 2 * a * a - 1, a * b, 2 * b * b - 1], 1)
        coefficients[step] = torch.linalg.lstsq(features, target[:, None], driver="gels").solution[
            :, 0
        ]
        y, slope = features @ coefficients[step], _slope(z, coefficients[step], deviations[step])
    return coefficients
