"""What the backups of a general FBSDE share."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torch_fbsde._algebra.jets import gradient_of
from torch_fbsde.backward.recursion import Recursion
from torch_fbsde.problems.fbsde import Equation
from torch_fbsde.regression.base import Fit
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.values.equation import EquationValue


class DivergenceError(Exception):
    """The fitted Y or Z has grown beyond all bounds."""


class Point(NamedTuple):
    """The fit and the driver on each path at one time."""

    y: Tensor  # (M,)
    z: Tensor  # (M, p)
    h: Tensor  # (M,)
    h_y: Tensor  # (M,): ∂h/∂y


class Scheme:
    """Walks back along the paths with `totals` (2, M), each path's own estimates of Y.

    The second has a control variate subtracted, which removes most of its noise and no mean.
    A cloud's `drive` (S, M, p or 2p) is the Brownian increment ΔW, then any Girsanov drift K.
    """

    totals: Tensor
    _later: Point

    def __init__(self, value: EquationValue, control_variate: bool, cautious: bool = False) -> None:
        """A `cautious` pass caps |Z| at its largest final value: biased, but stable."""
        self._cautious = cautious
        self.value, self.equation, self.control_variate = value, value.equation, control_variate

    def over(self, cloud: Cloud, fit: Fit) -> Recursion:
        def targets(row: int) -> Tensor:
            step, x = cloud.first + row, cloud.states[row]
            if cloud.drive is None:
                return self.equation.require_finite("terminal", self.equation.terminal(x), step, x)
            return self._targets(step, x, Drive.of(self.equation, step, cloud.drive[row]))

        def store(row: int, coefficients: Tensor) -> None:
            self.value.coefficients[cloud.first + row] = coefficients
            self.absorb(cloud, row)

        return Recursion(targets, store)

    def absorb(self, cloud: Cloud, row: int) -> None:
        """Take one step back, now that the value at this row is fitted."""
        equation, step, x = self.equation, cloud.first + row, cloud.states[row]
        y, z = self.value.pair(step, x)
        if cloud.drive is None:
            self.totals = equation.require_finite("terminal", y, step, x).expand(2, -1)
            self._steepest = z.norm(dim=-1).max()
            self._bound = 1e30 * (1 + float(y.abs().max()))
        elif not y.abs().max() < self._bound:
            raise DivergenceError(f"The fitted value exploded at time step {step}.")
        if self._cautious:
            z = z * (self._steepest / z.norm(dim=-1, keepdim=True)).nan_to_num(1).clamp(max=1)
        with torch.enable_grad():
            free = y.clone().requires_grad_()
            h = equation.require_finite(
                "driver", equation.driver(equation.times[step], x, free, z), step, x
            )
            point = Point(
                y, z, h.detach(), gradient_of(h, free, keep_graph=False).nan_to_num(0, 0, 0)
            )
        if cloud.drive is not None:
            self.totals = self._step_back(point, Drive.of(equation, step, cloud.drive[row]))
        self._later = point

    def _targets(self, step: int, x: Tensor, drive: Drive) -> Tensor:
        raise NotImplementedError

    def _step_back(self, now: Point, drive: Drive) -> Tensor:
        raise NotImplementedError


class Drive(NamedTuple):
    """What moved the paths over one step."""

    dt: Tensor
    increment: Tensor  # ΔW (M, p)
    shift: Tensor | None  # K (M, p)

    @classmethod
    def of(cls, equation: Equation, step: int, packed: Tensor) -> Drive:
        increment, *shift = packed.split(equation.noise_dim, -1)
        return cls(equation.dt[step], increment, shift[0] if shift else None)

    def shifted(self, point: Point) -> Tensor:
        """h − zᵀK."""
        return point.h if self.shift is None else point.h - vecdot(point.z, self.shift)
