"""Fit a product spline on a product grid, where the regression separates by axis."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import identity
from torch_fbsde.bases.spline import Axis, Spline
from torch_fbsde.regression.base import Fit, condition_number
from torch_fbsde.regression.least_squares import LeastSquares
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.values.value import FittedValue

_SMOOTHING = 0.1  # the weight of fourth differences of the coefficients, which damps ripples
_HOLLOW = 0.7  # how much of the shared curvature a coefficient may lie below its samples


class _Samples:
    """The samples along one axis."""

    def __init__(self, axis: Axis, count: int, regressor: LeastSquares) -> None:
        self.points = axis.points(count)
        self.features = axis(self.points)
        # Weighting each point by its width makes the fit an orthogonal projection, which is stable.
        widths = torch.gradient(self.points)[0]
        roughness = identity(axis.size, widths)
        for _ in range(4):
            roughness = (roughness - roughness.roll(1, 0)) / 2
        roughness *= (_SMOOTHING * (widths @ self.features).roll(2)).sqrt().unsqueeze(1)
        self.projection = regressor.projection(
            self.features, widths, roughness[0 if axis.periodic else 4 :]
        )
        around = self.features.argmax(0) + widths.new_tensor([[-1], [0], [1]]).long()
        self.neighbours = (around % count if axis.periodic else around.clamp(0, count - 1)).unbind()


def _by_axis(matrices: list[Tensor], table: Tensor) -> Tensor:
    for matrix in matrices:  # Each product also rotates the next axis to the front.
        table = table.reshape(matrix.shape[1], -1).T @ matrix.T
    return table.flatten()


class GridDesign:
    """About `count` samples, spaced like the spline's knots and shared by all steps."""

    def __init__(self, value: FittedValue, regressor: LeastSquares, count: int) -> None:
        spline, frames = value.basis, value.frames
        assert isinstance(spline, Spline)
        density = max(1.0, count / spline.size) ** (1 / frames.dim)
        self._axes = [
            _Samples(axis, round(density * axis.size), regressor) for axis in spline.each_axis
        ]
        grid = torch.cartesian_prod(*(axis.points for axis in self._axes)).reshape(-1, frames.dim)
        self.states = frames.centre[0] + grid / frames.whitening[0]

    def prepare(self, cloud: Cloud) -> Fit:
        return self._fit

    def _fit(self, row: int, targets: Tensor) -> Tensor:
        return torch.maximum(
            _by_axis([axis.projection for axis in self._axes], targets), self._floor(targets)
        )

    def _floor(self, targets: Tensor) -> Tensor:
        """(K,): about the least target around each spline's peak.

        Least squares digs a trough beside every cliff, and a controller gets stuck in it. Splines
        average their coefficients, so with none below this bound there is no trough. In a smooth
        hollow they must lie below the samples, so curvature that all neighbours share is allowed.
        """
        grid = targets.reshape([len(axis.points) for axis in self._axes])
        bend = torch.zeros_like(grid)
        for k, size in enumerate(grid.shape):
            bend.narrow(k, 1, size - 2).add_(grid.diff(2, k).clamp_(min=0))
        both = torch.stack([grid, bend], -1)
        for axis in self._axes:
            rows = both.reshape(len(axis.points), -1)
            both = functools.reduce(
                torch.minimum, (rows.index_select(0, k) for k in axis.neighbours)
            ).T
        lowest, shared = both.reshape(2, -1)
        return lowest - _HOLLOW * shared

    def predict(self, row: int, coefficients: Tensor) -> Tensor:
        return _by_axis([axis.features for axis in self._axes], coefficients)

    def condition(self, row: int) -> float:
        return math.prod(condition_number(axis.features) for axis in self._axes)
