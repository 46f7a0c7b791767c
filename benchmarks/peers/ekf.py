"""An extended Kalman filter, with a controller that takes its estimate for the state."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

import torch_fbsde as fb


def _with_slopes(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """Its values (M, k) and Jacobians (M, k, n), at the states (M, n)."""
    nudges = 1e-6 * torch.eye(x.shape[-1]).to(x)
    columns = [(function(x + nudge) - function(x - nudge)) / 2e-6 for nudge in nudges]
    return function(x), torch.stack(columns, -1)


class CertaintyEquivalent:
    """For `fb.evaluate`. `rate(t, x, u)` is the drift, and `spread` (n, n) that of the start."""

    def __init__(
        self, problem: fb.ControlProblem, rate: Callable[..., Tensor], spread: Tensor
    ) -> None:
        self._problem, self._rate, self._spread = problem, rate, spread
        self._law = fb.solve(problem.replace(sensor=None, x0=problem.x0), progress=False).controller

    def start(self) -> Callable[[Tensor, Tensor], Tensor]:
        problem, sensor = self._problem, self._problem.sensor
        assert sensor is not None
        mean, covariance, dt = problem.x0, self._spread, float(problem.times[1])
        eye = torch.eye(len(mean)).to(mean)

        def act(t: Tensor, readings: Tensor) -> Tensor:
            nonlocal mean, covariance
            mean = mean.expand(len(readings), -1)
            expected, slopes = _with_slopes(lambda x: sensor.read(t, x), mean)
            noise = sensor.noise(t, mean) if callable(sensor.noise) else sensor.noise
            surprise = slopes @ covariance @ slopes.mT + (noise**2).expand_as(expected).diag_embed()
            gain = torch.linalg.solve(surprise, slopes @ covariance).mT
            mean = mean + (gain @ (readings - expected).unsqueeze(-1)).squeeze(-1)
            covariance = (eye - gain @ slopes) @ covariance
            u, kick = self._law(t, mean), problem.dynamics.diffusion(t, mean)
            mean, slopes = _with_slopes(lambda x: x + dt * self._rate(t, x, u), mean)
            covariance = slopes @ covariance @ slopes.mT + dt * kick @ kick.mT
            return u

        return act
