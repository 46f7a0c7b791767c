"""Carry the shape of the terminal function back along paths, to where features can use it."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._algebra.jets import gradient_of
from torch_fbsde.problems.equation import Equation
from torch_fbsde.regression.least_squares import LeastSquares
from torch_fbsde.sampling.paths import ForwardPaths
from torch_fbsde.values.summaries import Summaries

_PATHS = 512, 8  # The fewest paths in all, and per state.
_MOST_CURVED = 3e7  # numbers in the table of Hessians


class Sketch:
    """Fills the tables of all `Summaries`, from gradients. A gradient is n numbers per path.

    The directions are the principal axes of the paths' costates. The quadratic is that which best
    follows the gradient of one noise-free step of the equation from the next step's quadratic.
    For linear dynamics and quadratic costs, that is the Riccati recursion.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation, n = equation, equation.state_dim
        names = Summaries.candidates(equation)
        self._count = max(_PATHS[0], _PATHS[1] * n)
        if (equation.steps + 1) * n * n > _MOST_CURVED:
            names.remove("quadratic")
        self.summaries = Summaries(equation, names)

    def draw(self, paths: ForwardPaths, trend: Tensor) -> None:
        """Go back along the `paths`. `trend` (3, n) is that of the fixed features."""
        for cloud in paths.backward():
            if cloud.drive is None:
                self._begin(cloud.states[0])
                continue
            increments = cloud.drive[:, : self._count, : self.equation.noise_dim]
            for row in reversed(range(len(cloud.states))):
                self._step(cloud.first + row, cloud.states[row, : self._count], increments[row])
        self.summaries.widths[-1] = self.summaries.widths[-2]
        self.summaries.trend.copy_(trend)

    def _begin(self, x: Tensor) -> None:
        with torch.enable_grad():
            free = x.clone().requires_grad_()
            y = self.equation.terminal(free)
            gradient = gradient_of(y, free, keep_graph=False).nan_to_num(0, 0, 0)
        steepest = gradient.abs().amax(0)
        self.summaries.weights.copy_((steepest / steepest.max()).nan_to_num(1))
        self._final, self._costates = x[: self._count], gradient[: self._count]
        self._unit = torch.where(x.std(0) > 0, x.std(0), 1.0)
        self._record(self.equation.steps, self._final, y.detach()[: self._count], self._costates)

    def _quadratic(self, step: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """Its value (M,) and gradient (M, n)."""
        tables = self.summaries
        offset, slope = x - tables.centres[step], tables.slopes[step]
        bend = offset @ tables.hessians[step] if tables.hessians.numel() else 0 * offset
        return self._level + (offset * (slope + bend / 2)).sum(-1), slope + bend

    def _step(self, step: int, x: Tensor, increment: Tensor) -> None:
        equation, tables = self.equation, self.summaries
        t, dt = equation.times[step], equation.dt[step]
        with torch.enable_grad():
            free = x.clone().requires_grad_()
            y, gradient = self._quadratic(step + 1, free)
            diffusion = equation.diffusion(t, free, y)
            z = equation.pull(diffusion, gradient)
            uncontrolled = free + dt * equation.drift(t, free, y, z)
            backup = self._quadratic(step + 1, uncontrolled)[0] + dt * equation.driver(
                t, free, y, z
            )
            moved = ((uncontrolled + equation.push(diffusion, increment)) * self._costates).sum(-1)
            earned = moved + dt * equation.driver(t, free, y.detach(), z.detach())
            slopes, self._costates = (
                torch.autograd.grad(total.sum(), free, retain_graph=True)[0].nan_to_num(0, 0, 0)
                for total in (backup, earned)
            )
        self._record(step, x, backup.detach(), slopes)
        to_come = (self._final - x).var(0) * (tables.weights > 0) / (tables.weights > 0).sum()
        widths = torch.stack([to_come.sum(), to_come @ tables.weights.square()]).sqrt()
        tables.widths[step] = torch.where(widths > 0, widths, 1.0)

    def _record(self, step: int, x: Tensor, y: Tensor, gradient: Tensor) -> None:
        """Fit the step's quadratic to values (M,) and gradients (M, n), and find its directions."""
        tables = self.summaries
        tables.centres[step], tables.slopes[step] = x.mean(0), gradient.mean(0)
        if tables.hessians.numel():
            offset = x - tables.centres[step]
            hessian = LeastSquares(1e-6).inverse(offset) @ (offset.T @ gradient)
            tables.hessians[step] = (hessian + hessian.T) / 2
        self._level: Tensor | float = 0.0
        self._level = (y - self._quadratic(step, x)[0]).mean()
        costates = self._costates * self._unit
        axes = torch.linalg.eigh((costates.T @ costates).nan_to_num(0, 0, 0)).eigenvectors
        leading = axes.flip(-1)[:, : tables.directions.shape[-1]]
        tables.directions[step, :, : leading.shape[-1]] = leading / self._unit.unsqueeze(-1)
