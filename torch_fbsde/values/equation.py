"""The fitted Y and Z of a general FBSDE."""

from __future__ import annotations

import copy

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.jets import gradient_of
from torch_fbsde.bases.assemble import uses_terminal
from torch_fbsde.bases.terminal import SUMMARIES
from torch_fbsde.problems.fbsde import Equation
from torch_fbsde.values.frames import Frames
from torch_fbsde.values.value import ValueFunction


class EquationValue(ValueFunction):
    """v on the grid. At the final time it is the terminal function itself."""

    trend: Tensor  # (3, n): a centre, then the weights of the offsets and of their squares

    def __init__(self, equation: Equation, basis: nn.Module, seed: int = 0) -> None:
        dim = equation.state_dim + SUMMARIES * uses_terminal(basis)
        frames = Frames(equation.steps + 1, dim, diagonal=True)
        super().__init__(equation.times, frames, basis, seed)
        self.equation, self.summarised = equation, uses_terminal(basis)
        self.state_dim = equation.state_dim
        self.register_buffer("trend", equation.x0.new_zeros(3, equation.state_dim))

    def snapshot(self) -> EquationValue:
        """A copy that later fits leave alone."""
        return copy.deepcopy(self, {id(self.equation): self.equation})

    def coordinates(self, x: Tensor) -> Tensor:
        """The states, followed by the summaries that `Terminal` features read."""
        if not self.summarised:
            return x
        offset = x - self.trend[0]
        summaries = [
            self.equation.terminal(x),
            offset @ self.trend[1],
            offset.square() @ self.trend[2],
        ]
        return torch.cat([x, torch.stack(summaries, -1)], -1)

    def at(self, step: Tensor | int, x: Tensor) -> Tensor:
        last = self.equation.steps
        if isinstance(step, int):
            return self.equation.terminal(x) if step == last else super().at(step, x)
        return torch.where(step == last, self.equation.terminal(x), super().at(step, x))

    def pair(self, step: int, x: Tensor, as_terminal: bool = False) -> tuple[Tensor, Tensor]:
        """Y (...) and Z (..., p), of the fit or of the terminal function."""
        with torch.enable_grad():
            states = x.detach().requires_grad_()
            y = self.at(self.equation.steps if as_terminal else step, states)
            gradient = gradient_of(y, states, keep_graph=False)
        diffusion = self.equation.diffusion(self.times[step], x)
        # A kink such as that of |x| or √x may have no derivative at single points.
        return y.detach(), self.equation.pull(diffusion, gradient.nan_to_num_(0, 0, 0))
