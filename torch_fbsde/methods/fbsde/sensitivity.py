"""Gradients of an FBSDE's value in its parameters, along fresh paths with the fit held still.

The trapezoid scheme's totals do not change with the fit to first order, so it needs no derivative.
"""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.attached import leaves_of
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.random import stream
from torch_fbsde.backward.backups.scheme import SchemePoint
from torch_fbsde.backward.backups.trapezoid import Trapezoid
from torch_fbsde.backward.fresh import girsanov_shift, walk_back
from torch_fbsde.methods.fbsde.budget import PathBudget
from torch_fbsde.methods.options import Options
from torch_fbsde.problems.fbsde import FBSDE
from torch_fbsde.sampling.forward import Forward
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.values.equation import EquationValue, Regridded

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
        self._value, self._options = value, options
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
        options, equation = self._options, self._equation
        if step == equation.steps:
            return equation.unless_stopped(equation.times[-1], starts, equation.terminal(starts))
        fit = Regridded(self._value, equation.times[step:])
        fit.equation, t = equation.on_grid(equation.times[step:]), equation.times[step]
        sampling = PathBudget(self._value.equation, options).sampling
        forward = Forward(fit.equation, options.integrator, sampling)
        shift = girsanov_shift(fit.equation, fit)
        held = shift and torch.no_grad()(lambda k, x: shift(k, x.detach()).detach())
        noise, scheme = (
            forward.noise(len(starts), options.seed, "graph", batch),
            _Attached(fit, False),
        )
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
        (batches, paths), found = self._batches, [torch.zeros_like(each) for each in self._leaves]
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
        ctx.sensitivity, ctx.at = sensitivity, (steps.flatten(), x.reshape(-1, x.shape[-1]))
        return torch.zeros_like(x[..., 0])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *given: Tensor) -> tuple[Tensor | None, ...]:
        with solver_mode():
            return None, None, None, *ctx.sensitivity.gradients(*ctx.at, given[0].flatten())
