"""The fitted Y and Z of a general FBSDE."""

from __future__ import annotations

import copy
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.jets import gradient_of
from torch_fbsde._core.grid import step_at
from torch_fbsde.bases.assemble import uses_terminal
from torch_fbsde.bases.slopes import value_and_gradient
from torch_fbsde.bases.terminal import SUMMARIES
from torch_fbsde.problems.equation import Equation, Guess
from torch_fbsde.values.frames import Frames
from torch_fbsde.values.summaries import Summaries
from torch_fbsde.values.value import FittedValue


class Fitted(Guess, Protocol):
    """All that an estimate on fresh paths reads of a fit."""

    equation: Equation

    def threshold(self, step: int, y: Tensor) -> Tensor:
        """What the obstacle must exceed for a path to stop, where going on is worth `y`."""


class EquationValue(FittedValue):
    """v on the grid. At the final time it is the terminal function itself.

    The regression fits the value of going on. At a date, v is the obstacle where that is larger.
    With `summaries`, the basis sees those in place of the states.
    """

    KIND = "EquationValue"

    trend: Tensor  # (3, n): a centre, then the weights of the offsets and of their squares
    floor: Tensor  # (N + 1,), with an obstacle: going on is worth at least this at every state

    def __init__(
        self,
        equation: Equation,
        basis: nn.Module,
        seed: int = 0,
        summaries: Summaries | None = None,
    ) -> None:
        dim = summaries.size if summaries else equation.state_dim + SUMMARIES * uses_terminal(basis)
        frames = Frames(equation.steps + 1, dim, diagonal=True)
        super().__init__(equation.times, frames, basis, seed)
        self.equation, self.summarised = equation, uses_terminal(basis)
        self.state_dim, self.summaries = equation.state_dim, summaries
        self.register_buffer("trend", equation.x0.new_zeros(3, equation.state_dim))
        if equation.has_obstacle:
            self.register_buffer("floor", torch.zeros_like(equation.times))

    @classmethod
    def on_summaries(cls, summaries: Summaries) -> EquationValue:
        return cls(summaries.equation, summaries.basis(), summaries=summaries)

    def snapshot(self) -> EquationValue:
        """A copy that later fits leave alone."""
        return copy.deepcopy(self, {id(self.equation): self.equation})

    def layout(self) -> dict[str, Any]:
        return super().layout() | {"summaries": self.summaries.layout() if self.summaries else None}

    def coordinates(self, step: Tensor | int, x: Tensor) -> Tensor:
        """The learned summaries. Or the states, followed by those that `Terminal` features read."""
        if self.summaries:
            return self.summaries(step, x)
        if not self.summarised:
            return x
        offset = x - self.trend[0]
        summaries = [
            self.equation.terminal(x),
            offset @ self.trend[1],
            offset.square() @ self.trend[2],
        ]
        return torch.cat([x, torch.stack(summaries, -1)], -1)

    def y(self, step: Tensor | int, x: Tensor) -> Tensor:
        """(...): the value of going on."""
        last = self.equation.steps
        if isinstance(step, int):
            if step == last:
                return self.equation.terminal(x)
            if torch.is_grad_enabled():
                return super().at(step, x)
            return value_and_gradient(self.basis, self.inputs(step, x), self.coefficients[step])[0]
        return torch.where(step == last, self.equation.terminal(x), super().at(step, x))

    def reflect(self, step: Tensor | int, x: Tensor, y: Tensor) -> Tensor:
        """(...): the value, where going on is worth `y`."""
        equation, t = self.equation, self.times[step]
        if equation.has_obstacle:
            obstacle = equation.obstacle(t, x)
            y = torch.where(equation.dates[step] & (obstacle > y), obstacle, y)
        return equation.unless_stopped(t, x, y)

    def at(self, step: Tensor | int, x: Tensor) -> Tensor:
        return self.reflect(step, x, self.y(step, x))

    def threshold(self, step: Tensor | int, y: Tensor) -> Tensor:
        # Where an option is worthless the fit dips below zero, which is no reason to give it up.
        return torch.maximum(y, self.floor[step])

    def pair(self, step: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """Y (...) and Z (..., p) of going on."""
        if step == self.equation.steps:
            return self.equation.pair_of(self.equation.terminal, step, x)
        with torch.enable_grad():
            states = x.detach().requires_grad_()
            inputs = self.inputs(step, states)
        y, slope = value_and_gradient(self.basis, inputs.detach(), self.coefficients[step])
        with torch.enable_grad():
            gradient = gradient_of(inputs * slope, states, keep_graph=False)
        return y, self.equation.z_of(step, x, y, gradient)


class Regridded:
    """A fit as seen from other `times`. It is linear between its own."""

    def __init__(self, value: EquationValue, times: Tensor) -> None:
        self.equation, self._value = value.equation.on_grid(times), value
        steps = step_at(value.times, times)
        lengths = value.equation.dt[steps.clamp(max=value.equation.steps - 1)]
        self._steps, self._shares = (
            steps.tolist(),
            ((times - value.times[steps]) / lengths).tolist(),
        )

    def y(self, step: int, x: Tensor) -> Tensor:
        own, share = self._steps[step], self._shares[step]
        y = self._value.y(own, x)
        return y.lerp(self._value.y(own + 1, x), share) if share else y

    def pair(self, step: int, x: Tensor) -> tuple[Tensor, Tensor]:
        own, share = self._steps[step], self._shares[step]
        y, z = self._value.pair(own, x)
        if not share:
            return y, z
        later = self._value.pair(own + 1, x)
        return y.lerp(later[0], share), z.lerp(later[1], share)

    def threshold(self, step: int, y: Tensor) -> Tensor:
        return self._value.threshold(self._steps[step], y)
