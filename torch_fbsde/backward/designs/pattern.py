"""One fixed pattern of points in place of each cloud."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._algebra.stencil import stencil
from torch_fbsde._core.group import Group
from torch_fbsde._core.random import normal, stream
from torch_fbsde.backward.designs.cloud import CloudDesign
from torch_fbsde.regression.base import Fit, Regressor, condition_number
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.values.frames import CLOUD_RADIUS
from torch_fbsde.values.value import FittedValue

_SCATTERED_PAIRS = 10  # beside the stencil, so that the fit is overdetermined and has a residual


def _pattern(dim: int, seed: int, device: torch.device) -> Tensor:
    """(P, dim) points with about the covariance of a standard normal."""
    scattered = normal((_SCATTERED_PAIRS, dim), stream(seed, "pattern")).to(device)
    return torch.cat([3**0.5 * stencil(dim, scattered), scattered, -scattered])


class PatternDesign(CloudDesign):
    """Replaces each cloud by one symmetric pattern of points with about its mean and covariance.

    In whitened coordinates all steps then share their features, which are factorised once.
    """

    def __init__(
        self, value: FittedValue, regressor: Regressor, floor: Tensor, group: Group, seed: int
    ) -> None:
        super().__init__(value, regressor, floor, group, seed)
        pattern = _pattern(len(floor), seed, floor.device)
        self._pattern = pattern[group.share(len(pattern))]
        self._shared = value.basis(self._pattern / CLOUD_RADIUS)
        self._condition = condition_number(self._shared, group)

    def place(self, cloud: Cloud) -> Cloud:
        self._set_frames(cloud)
        return Cloud(
            cloud.first,
            self.value.frames.centre[cloud.span, None] + self._pattern @ self._factor.mT,
        )

    def prepare(self, cloud: Cloud) -> Fit:
        if cloud.span.stop == len(self.value.times):  # A pass begins.
            self._fit = self.regressor.prepare(self._shared.unsqueeze(0), self.group, self.seed)
        fit = self._fit
        return lambda row, targets: fit(0, targets)

    def predict(self, row: int, coefficients: Tensor) -> Tensor:
        return self._shared @ coefficients

    def condition(self, row: int) -> float:
        return self._condition
