"""What a driver's curvature in z does to the estimate of the value, and how that is undone.

Let the driver be ℓ(t, x) − ½ θ |z|², and let the fitted Z be off by δZ. A path's total is then

    Y₀ − ∫ δZ · dW + ½ θ ∫ |δZ|² dt,

so the mean of the totals is off by about ½ θ times their variance. For exactly that driver, the
Cole–Hopf transform has no such bias, whatever the fit and the Girsanov drift K are:

    Y₀ = −log E exp(−θ S) / θ,        S = g + ∫ ℓ dt + ∫ (K · dW + ½ |K|² dt) / θ.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import vecdot

from torch_fbsde._core.random import sobol
from torch_fbsde.fbsde.schemes import Drive, SchemePoint, Trapezoid
from torch_fbsde.problems.equation import Equation, Guess

_PROBES = 64
_ROUNDING = 1e-9
_WIDEST = 3.0  # the deviation of θ S, beyond which a few paths would decide the exponential's mean


def exponent_of(equation: Equation) -> float:
    """θ if the driver is ℓ(t, x) − ½ θ |z|² and nothing else reads Y or Z. Otherwise 0."""
    is_plain = not (equation.is_coupled or equation.has_obstacle or equation.stopping)
    if (
        not is_plain
        or equation.process
        or equation.has_girsanov_drift
        or equation.start is not None
    ):
        return 0.0
    n = equation.state_dim
    points = sobol(_PROBES, 1 + n + equation.noise_dim).to(equation.x0)
    sizes = torch.logspace(-2, 3, _PROBES).to(points)
    t = torch.lerp(equation.times[0], equation.times[-1], torch.linspace(0, 1, _PROBES).to(points))
    x = equation.x0 + points[:, 1 : 1 + n] * (1 + equation.x0.abs())
    y = sizes * points[:, 0]
    z = sizes.unsqueeze(-1) * points[:, 1 + n :]
    source = equation.driver(t, x, 0 * y, 0 * z)
    fall = source - equation.driver(t, x, y, z)
    halves = z.square().sum(-1) / 2
    exponent = fall[-1] / halves[-1]
    fits = (fall - exponent * halves).abs() <= _ROUNDING * (source.abs() + fall.abs())
    return float(exponent) if fits.all() else 0.0


def curvature_of(fit: Guess, x: Tensor) -> float:
    """The mean of |∂²h/∂z²| at the final states (M, n), by differences as wide as Z is there."""
    equation = fit.equation
    x = x[:_PROBES]
    y, z = fit.pair(equation.steps, x)
    nudges = z.square().mean(0).sqrt() * sobol(len(x), equation.noise_dim).to(x)
    t = equation.times[-1]
    up, middle, down = (equation.driver(t, x, y, z + sign * nudges) for sign in (1, 0, -1))
    bends = (up + down - 2 * middle).abs().nan_to_num(0, 0, 0)
    return float((bends.sum() / nudges.square().sum()).nan_to_num(0))


class ColeHopf(Trapezoid):
    """It adds up S beside the totals, for a driver that has an `exponent_of`."""

    exponent: float
    _sums: Tensor | None = None

    def _step_back(self, now: SchemePoint, drive: Drive, hedge: Tensor | None = None) -> Tensor:
        assert drive.shift is not None
        sources = sum(at.h + self.exponent / 2 * vecdot(at.z, at.z) for at in (now, self.latest))
        log_ratio = vecdot(drive.shift, drive.increment + drive.dt / 2 * drive.shift)
        later = self.latest.y if self._sums is None else self._sums
        self._sums = later + drive.dt / 2 * sources + log_ratio / self.exponent
        return super()._step_back(now, drive, hedge)

    def unbiased(self) -> Tensor | None:
        assert self._sums is not None
        group = self.group
        mean = group.mean(self._sums, 0)
        offsets = self.exponent * (self._sums - mean)
        if not group.mean(offsets.square(), 0) <= _WIDEST**2:
            return None
        weights = (-offsets).exp()
        mean_weight = group.mean(weights, 0)
        return mean - (mean_weight.log() + weights / mean_weight - 1) / self.exponent
