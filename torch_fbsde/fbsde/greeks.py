"""The derivatives of an FBSDE's value: in the state near its start, and in its parameters.

The fit's features are chosen for its values, and its curvature ripples. So near the start the value
is fitted again, by a polynomial whose first two derivatives can be relied on.

Gradients in the parameters are taken along fresh paths, with the fit held still. The trapezoid
scheme's totals do not change with the fit to first order, so the fit needs no derivative.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fbsde._core.copies import leaves_of
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.random import stream
from torch_fbsde.fbsde.estimates import SCHEMES, PathBudget, best_blend, girsanov_shift, walk_back
from torch_fbsde.fbsde.forward import Forward
from torch_fbsde.fbsde.schemes import SchemePoint, Trapezoid
from torch_fbsde.fbsde.solver import START_SPREAD
from torch_fbsde.fbsde.value import EquationValue, Regridded
from torch_fbsde.methods.built_in import Options
from torch_fbsde.problems.equation import Equation
from torch_fbsde.problems.fbsde import FBSDE
from torch_fbsde.regression.base import LeastSquares
from torch_fbsde.sampling.paths import Cloud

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
    n = z.shape[-1]
    columns = [z]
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
    equation = value.equation
    x0 = value.equation.x0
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
    equation = value.equation
    budget = PathBudget(value.equation, options)
    x0 = equation.x0
    nudge = _largest_nudge(equation, shape.deviations)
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
    offsets = corners.to(deviations) * deviations
    nudge = _NUDGE
    if equation.stopping:
        t = equation.times[0]
        x0 = equation.x0
        while not equation.margin(t, x0 + nudge * offsets).min() > equation.margin(t, x0[None]) / 4:
            nudge *= 0.8
    return nudge


_GRAPH_NUMBERS = 400_000  # paths × steps × states of one batch, whose graph takes some 200 MB
_AGREEMENT = 0.15  # of the slope at the start: how near pathwise derivatives must come to it


class _Attached(Trapezoid):
    """Its totals keep the graph of the paths and of the equation's functions."""

    def absorb(self, cloud: Cloud, row: int) -> None:
        super().absorb(cloud, row)
        if cloud.drive is None:
            self.totals = self.equation.terminal(cloud.states[0]).expand(2, -1)

    def _point(self, step: int, x: Tensor, y: Tensor, z: Tensor) -> SchemePoint:
        held = super()._point(step, x.detach(), y := y.detach(), z := z.detach())
        return held._replace(h=self.equation.driver(self.equation.times[step], x, y, z))


class Sensitivity:
    """`sources` are the user's tensors that the value depends on."""

    def __init__(self, problem: FBSDE, value: EquationValue, options: Options) -> None:
        self._value = value
        self._options = options
        self._equation, links = value.equation.attached(problem)
        # Only under K = ∂h/∂z does the change of Z drop out.
        self._equation.has_girsanov_drift &= not self._equation.driver_reads_z
        users = {id(twin): original for original, twin in links}
        with torch.enable_grad():
            self._leaves = leaves_of([self._equation.fingerprint()])
        self.sources = [users.get(id(leaf), leaf) for leaf in self._leaves]

    def __call__(self, steps: Tensor, x: Tensor) -> Tensor:
        """Zeros (...), with the gradients of the value at these `steps` (...) and states."""
        steps = steps.expand(x.shape[:-1])
        return _Later.apply(self, steps, x.detach(), *self.sources)

    def _totals(self, step: int, starts: Tensor, batch: int) -> Tensor:
        """(M,): each path's own estimate of the value at its start."""
        options = self._options
        equation = self._equation
        if step == equation.steps:
            return equation.unless_stopped(equation.times[-1], starts, equation.terminal(starts))
        fit = Regridded(self._value, equation.times[step:])
        fit.equation = equation.on_grid(equation.times[step:])
        t = equation.times[step]
        sampling = PathBudget(self._value.equation, options).sampling
        forward = Forward(fit.equation, options.integrator, sampling)
        shift = girsanov_shift(fit.equation, fit)
        held = shift and torch.no_grad()(lambda k, x: shift(k, x.detach()).detach())
        noise = forward.noise(len(starts), options.seed, "graph", batch)
        scheme = _Attached(fit, False)
        walk_back(scheme, forward.follow(noise, held, starts))
        if not equation.is_date[step]:
            return scheme.totals[0]
        obstacle = equation.obstacle(t, starts)
        return obstacle.where(obstacle > scheme.latest.y, scheme.totals[0])

    @functools.cached_property
    def _batches(self) -> tuple[int, int]:
        """How many, and their paths."""
        equation = self._value.equation
        paths = max(_GRAPH_NUMBERS // (equation.steps * equation.state_dim) // 16 * 16, 64)
        return -(-2 * PathBudget(equation, self._options).paths // paths), paths

    def gradients(self, steps: Tensor, x: Tensor, weights: Tensor) -> list[Tensor]:
        """In the `sources`, of the weighted sum of the values at `steps` (P,) and states (P, n)."""
        batches, paths = self._batches
        found = [torch.zeros_like(each) for each in self._leaves]
        for step in steps[weights != 0].unique().tolist():
            own = weights * (steps == step)
            for batch in range(batches):  # Each start gets paths in proportion to its weight.
                picks = (
                    own.abs().cpu().multinomial(paths // 2, True, generator=stream("picks", batch))
                )
                picks = picks.repeat_interleave(2).to(x.device)
                with torch.enable_grad():
                    total = (self._totals(step, x[picks], batch) * own[picks].sign()).mean()
                if total.requires_grad:
                    parts = torch.autograd.grad(
                        total, self._leaves, None, True, materialize_grads=True
                    )
                    found = [
                        a + b * own.abs().sum() / batches for a, b in zip(found, parts, strict=True)
                    ]
        return [each.to(source) for each, source in zip(found, self.sources, strict=True)]

    def require_continuity(self, slope: Tensor, widths: Tensor) -> None:
        """Refuse jumps, which a path's own derivative misses. `slope` (n,) is that at the start."""
        with torch.enable_grad():
            starts = self._equation.x0.repeat(self._batches[1], 1).requires_grad_()
            total = (self._totals(0, starts, 0) + 0 * starts[:, 0]).sum()
            own = torch.autograd.grad(total, starts, retain_graph=True)[0] * widths
        noise = 4 * own.std(0).norm() / len(own) ** 0.5 + 0.01 * self._value.y(0, starts[:1]).abs()
        if (
            not (own.mean(0) - slope * widths).norm()
            <= _AGREEMENT * (slope * widths).norm() + noise
        ):
            raise ValueError(
                "differentiable=True cannot give gradients in this equation's parameters: its "
                "paths' own derivatives miss a part of the value's, as they do where a function "
                "jumps. Smooth the jump, or write a barrier with stop=."
            )


class _Later(torch.autograd.Function):
    """The paths are simulated when the gradient is asked for."""

    @staticmethod
    def forward(ctx: Any, sensitivity: Sensitivity, steps: Tensor, x: Tensor, *_: Tensor) -> Tensor:
        ctx.sensitivity = sensitivity
        ctx.at = (steps.flatten(), x.reshape(-1, x.shape[-1]))
        return torch.zeros_like(x[..., 0])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *given: Tensor) -> tuple[Tensor | None, ...]:
        with solver_mode():
            return None, None, None, *ctx.sensitivity.gradients(*ctx.at, given[0].flatten())
