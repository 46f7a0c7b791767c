"""The first two derivatives of an FBSDE's value at its start, from paths that start near it."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.functional import hessian, jacobian

from torch_fbsde._core.group import Group
from torch_fbsde._core.random import stream
from torch_fbsde.backward.fresh import SCHEMES, best_blend, girsanov_shift, walk_back
from torch_fbsde.methods.fbsde.budget import Budget
from torch_fbsde.methods.options import Options
from torch_fbsde.regression.least_squares import LeastSquares
from torch_fbsde.sampling.forward import Forward
from torch_fbsde.values.equation import EquationValue

_NUDGE = 0.3  # of a state's final deviation. Delta is then off by about 0.3%, and gamma by 0.5%.
_QUIET_NUDGE = 0.01  # of a state that no noise reaches
_MOST_MIXED = 10  # With more states, mixed second derivatives stay those of the fit.
_REACH = 2.0  # in nudges: where the correction fades
_BATCHES, _PRECISION = 6, 0.015  # the most, and the relative error of the curvature that is enough


class Shape(NamedTuple):
    """What the paths add to the fit's gradient and Hessian at the start."""

    gradient: Tensor  # (n,)
    hessian: Tensor  # (n, n)
    widths: Tensor  # (n,)

    def __call__(self, offset: Tensor) -> Tensor:
        """What that adds to the fit (...) at this `offset` (..., n) from the start."""
        change = (offset * (self.gradient + offset @ self.hessian / 2)).sum(-1)
        return change * (-(offset / (_REACH * self.widths)).square().mean(-1).square()).exp()


def shape_at_start(value: EquationValue, options: Options) -> Shape:
    """Regress differences of paths from x0 − δ, x0 and x0 + δ, which share their noise."""
    equation, budget, alone = value.equation, Budget(value.equation, options), Group()
    x0, n, widths = equation.x0, equation.state_dim, _widths(value, options)
    forward = Forward(equation.under(value), options.integrator, budget.sampling, alone)
    i, j = torch.triu_indices(n, n) if n <= _MOST_MIXED else torch.arange(n).expand(2, -1)

    def totals(starts: Tensor, batch: int) -> Tensor:
        noise = forward.noise(budget.paths, options.seed, "shape", batch)
        scheme = SCHEMES[options.scheme](value, options.control_variate, alone)
        paths = forward.follow(noise, girsanov_shift(equation, value), starts)
        return walk_back(scheme, paths).errors + scheme.latest.y

    def regressed(features: Tensor, targets: Tensor) -> tuple[Tensor, float]:
        """The coefficients, and about the relative error of the part that they explain."""
        targets = best_blend(targets, alone)
        found = LeastSquares().prepare(features[None], alone, 0)(0, targets)
        signal, left = features @ found, targets - features @ found
        return found, float(left.std() / signal.norm()) * len(found) ** 0.5

    slopes, bends = [], []
    for batch in range(_BATCHES):
        draws = torch.rand(budget.paths, n, generator=stream(options.seed, "nudges", batch))
        z = (2 * draws - 1).to(x0)
        down, level, up = (totals(x0 + side * z * widths, batch) for side in (-1, 0, 1))
        slopes.append(regressed(z, (up - down) / 2)[0])
        bend, error = regressed(z[:, i] * z[:, j], (up + down) / 2 - level)
        bends.append(bend)
        if not error > _PRECISION * len(bends) ** 0.5:
            break
    with torch.enable_grad():
        fitted = (each(lambda x: value.y(0, x[None])[0], x0) for each in (jacobian, hessian))
        gradient, curvature = fitted
    measured, mean = curvature.clone(), torch.stack(bends).mean(0) / (widths[i] * widths[j])
    measured[i, j] = measured[j, i] = mean * (1 + (i == j).to(mean))
    return Shape(torch.stack(slopes).mean(0) / widths - gradient, measured - curvature, widths)


def _widths(value: EquationValue, options: Options) -> Tensor:
    """(n,): the largest nudges, which keep well away from any boundary."""
    equation, x0 = value.equation, value.equation.x0
    forward = Forward(equation.under(value), options.integrator, "antithetic", Group())
    widths = _NUDGE * forward.sample(256, None, 0, options.seed, "widths").final.std(0)
    quiet = _QUIET_NUDGE * x0.abs().where(x0 != 0, 1.0)
    widths = widths.where(widths > 1e-9 * quiet, quiet)
    corners = torch.rand(256, len(x0), generator=stream("corners")).round().to(x0) * 2 - 1
    while equation.stopping:
        margins = equation.margin(
            equation.times[0], x0 + torch.cat([0 * corners[:1], corners]) * widths
        )
        if margins.min() > margins[0] / 4:
            break
        widths = 0.8 * widths
    return widths
