"""The regression targets of a general FBSDE."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde.policy.fields import EquationValue
from torch_fbsde.regression.base import Fit
from torch_fbsde.solver.backward import Recursion
from torch_fbsde.solver.paths import Cloud


class DivergenceError(Exception):
    """The fitted Y or Z has grown beyond all bounds."""


class Scheme:
    """Walks back along the paths with `total` (M,), each path's own estimate of Y.

    A cloud's `drive` is the Brownian increment ΔW followed by the Girsanov drift K, (S, M, 2p).
    Subtracting the control variate Zᵀ ΔW removes most of the noise from `total`, and no mean.
    """

    total: Tensor
    _y: Tensor  # the fit at the step after the present one, and the driver there
    _z: Tensor
    _h: Tensor

    def __init__(self, value: EquationValue, control_variate: bool) -> None:
        self.value, self.equation, self.control_variate = value, value.equation, control_variate

    def over(self, cloud: Cloud, fit: Fit) -> Recursion:
        def store(row: int, coefficients: Tensor) -> None:
            self.value.coefficients[cloud.first + row] = coefficients
            self.absorb(cloud, row)

        return Recursion(lambda row: self._targets(cloud, row), store)

    def _targets(self, cloud: Cloud, row: int) -> Tensor:
        equation, step, x = self.equation, cloud.first + row, cloud.states[row]
        if cloud.drive is None:
            return equation.require_finite("terminal", equation.terminal(x), step, x)
        return self._continuation() + equation.dt[step] * _shifted(self._h, self._z, cloud.drive[row])

    def absorb(self, cloud: Cloud, row: int) -> None:
        """Take one step back, now that the value at this row is fitted."""
        equation, step, x = self.equation, cloud.first + row, cloud.states[row]
        y, z = self.value.pair(step, x)
        if cloud.drive is None:
            self.total = equation.require_finite("terminal", y, step, x)
            self._bound = 1e30 * (1 + float(y.abs().max()))
        elif not y.abs().max() < self._bound:
            raise DivergenceError(f"The fitted value exploded at time step {step}.")
        h = equation.require_finite("driver", equation.driver(equation.times[step], x, y, z), step, x)
        if cloud.drive is not None:
            drive = cloud.drive[row]
            self.total = self.total + equation.dt[step] * self._rate(_shifted(h, z, drive), _shifted(self._h, self._z, drive))
            if self.control_variate:
                self.total = self.total - torch.linalg.vecdot(z, drive[:, : z.shape[-1]])
        self._y, self._z, self._h = y, z, h

    def _continuation(self) -> Tensor:
        raise NotImplementedError

    def _rate(self, earlier: Tensor, later: Tensor) -> Tensor:
        """The driver's mean over a step, from its values at the two ends."""
        raise NotImplementedError


def _shifted(h: Tensor, z: Tensor, drive: Tensor) -> Tensor:
    """h − zᵀK."""
    channels = z.shape[-1]
    return h if drive.shape[-1] == channels else h - torch.linalg.vecdot(z, drive[:, channels:])


class Explicit(Scheme):
    """The published first-order scheme: regress Y + dt h, both from the fit one step later."""

    def _continuation(self) -> Tensor:
        return self._y

    def _rate(self, earlier: Tensor, later: Tensor) -> Tensor:
        return later


class Trapezoid(Scheme):
    """Second order: regress the whole rest of each path, summed by the trapezoid rule.

    Fits enter only through the driver, so their errors do not pile up. The newest step's driver
    is not yet known at its start; that error is O(dt²) and is replaced one step later.
    """

    def _continuation(self) -> Tensor:
        return self.total

    def _rate(self, earlier: Tensor, later: Tensor) -> Tensor:
        return 0.5 * (earlier + later)


SCHEMES = {"explicit": Explicit, "trapezoid": Trapezoid}
