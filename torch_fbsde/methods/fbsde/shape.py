"""An FBSDE's value near its start, as a polynomial whose first two derivatives can be relied on.

The fit's features are chosen for its values, and its curvature ripples.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._core.random import stream
from torch_fbsde.backward.fresh import SCHEMES, best_blend, girsanov_shift, walk_back
from torch_fbsde.methods.fbsde.budget import PathBudget
from torch_fbsde.methods.fbsde.stage import START_SPREAD
from torch_fbsde.methods.options import Options
from torch_fbsde.problems.equation import Equation
from torch_fbsde.regression.least_squares import LeastSquares
from torch_fbsde.sampling.forward import Forward
from torch_fbsde.values.equation import EquationValue

_ORDERS = {1: 5, 2: 4, 3: 4}  # by the number of states. Any more get a quadratic.
_MOST_MIXED = 20  # With more states, it has no mixed terms.
_SAMPLES = 8192
_REACH = 2.0  # in deviations of the first cloud: where the polynomial gives way to the fit
_NUDGE = 0.5  # in those too. Delta is then off by about 0.3%, and gamma by 0.5%.
_QUIET = 0.02  # of a state that no noise reaches: what stands in for its deviation
_BATCHES, _PRECISION = 6, 0.015  # the most, and the relative error of the curvature that is enough


class Shape(NamedTuple):
    """A polynomial in z = (x − x0) / deviations, which is zero at the start."""

    coefficients: Tensor  # (K,): of the `_monomials`
    deviations: Tensor  # (n,)

    @property
    def gradient(self) -> Tensor:
        """(n,), at the start."""
        return self.coefficients[: len(self.deviations)] / self.deviations

    def blend(self, offset: Tensor, start: Tensor, fitted: Tensor) -> Tensor:
        """The value (...) at this `offset` (..., n), from the fit's there and at the `start`."""
        z = (offset / self.deviations).clamp(-1e6, 1e6)
        share = (-((z / _REACH).square().mean(-1) ** 3)).exp()
        return fitted + share * (start + _monomials(z) @ self.coefficients - fitted)


def _monomials(z: Tensor, most: int | None = None) -> Tensor:
    """(..., K), in order of their degree, from 1 to the `most`."""
    n, columns = z.shape[-1], [z]
    for degree in range(2, 1 + (most or _ORDERS.get(n, 2))):
        terms = itertools.combinations_with_replacement(range(n), degree)
        factors = torch.tensor(
            [k for k in terms if n <= _MOST_MIXED or k[0] == k[1]], device=z.device
        )
        columns.append(functools.reduce(torch.mul, (z[..., k] for k in factors.T)))
    return torch.cat(columns, -1)


def _regressed(features: Tensor, targets: Tensor) -> Tensor:
    return LeastSquares().prepare(features[None])(0, targets)


def smoothed(value: EquationValue, options: Options, is_needed: bool) -> Shape | None:
    """The polynomial that follows the fit over its first cloud.

    Unless one `is_needed`, there is none for a fit that a polynomial may not improve on.
    """
    equation, x0 = value.equation, value.equation.x0
    is_usual = options.basis is None and equation.start is None and len(x0) in _ORDERS
    if not (is_usual or is_needed):
        return None
    forward = Forward(equation.under(value), options.integrator, "antithetic")
    spread = START_SPREAD * options.exploration
    x = forward.starts(forward.noise(_SAMPLES, options.seed, "smooth"), spread)
    quiet = _QUIET * x0.abs().where(x0 != 0, 1.0)
    is_noisy = x.std(0) > 1e-9 * quiet
    if not (is_noisy.all() or is_needed):
        return None
    deviations = x.std(0).where(is_noisy, quiet)
    x = x[equation.margin(equation.times[0], x) > 0] if equation.stopping else x
    features = _monomials((x - x0) / deviations)
    found = _regressed(torch.cat([torch.ones_like(x[:, :1]), features], 1), value.y(0, x))
    return Shape(found[1:], deviations) if found.isfinite().all() else None


def measured(shape: Shape, value: EquationValue, options: Options) -> Shape:
    """With the first two derivatives of paths from x0 − δ, x0 and x0 + δ, on common noise."""
    equation, budget = value.equation, PathBudget(value.equation, options)
    x0, nudge = equation.x0, _largest_nudge(equation, shape.deviations)
    forward = Forward(equation.under(value), options.integrator, budget.sampling)

    def totals(starts: Tensor, batch: int) -> Tensor:
        noise = forward.noise(budget.paths, options.seed, "shape", batch)
        scheme = SCHEMES[options.scheme](value, options.control_variate)
        paths = forward.follow(noise, girsanov_shift(equation, value), starts)
        return walk_back(scheme, paths).errors + scheme.latest.y

    found = []
    for batch in range(_BATCHES):
        draws = torch.rand(budget.paths, len(x0), generator=stream(options.seed, "nudges", batch))
        z = nudge * (2 * draws - 1).to(x0)
        down, level, up = (totals(x0 + side * z * shape.deviations, batch) for side in (-1, 0, 1))
        odd, even = (best_blend(part / 2) for part in (up - down, up + down - 2 * level))
        squares = _monomials(z, 2)[:, len(x0) :]
        bends = _regressed(squares, even)
        found.append(torch.cat([_regressed(z, odd), bends]))
        error = (even - squares @ bends).std() / (squares @ bends).norm()
        if not error * math.sqrt(len(bends) / len(found)) > _PRECISION:
            break
    known = torch.stack(found).mean(0)
    return shape._replace(coefficients=torch.cat([known, shape.coefficients[len(known) :]]))


def _largest_nudge(equation: Equation, deviations: Tensor) -> float:
    """In those `deviations` (n,). It keeps well away from any boundary."""
    corners = torch.rand(256, len(deviations), generator=stream("corners")).round() * 2 - 1
    offsets, nudge = corners.to(deviations) * deviations, _NUDGE
    if equation.stopping:
        t, x0 = equation.times[0], equation.x0
        while not equation.margin(t, x0 + nudge * offsets).min() > equation.margin(t, x0[None]) / 4:
            nudge *= 0.8
    return nudge
