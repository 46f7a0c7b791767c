"""One fixed pattern of points in place of each cloud."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import identity
from torch_fbsde._algebra.stencil import stencil
from torch_fbsde._core.group import Group
from torch_fbsde._core.random import normal, stream
from torch_fbsde.backward.designs.cloud import CloudDesign
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.regression.base import Fit, Projection, Regressor, condition_number
from torch_fbsde.regression.least_squares import LeastSquares
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.values.frames import CLOUD_RADIUS
from torch_fbsde.values.value import ValueFunction

_SCATTERED_PAIRS = 10  # beside the stencil, so that the fit is overdetermined and has a residual
_PRODUCT = 3 / CLOUD_RADIUS**2  # the feature zᵢzⱼ at its own pair of the stencil
_FEW = 24  # states, up to which the fit is fastest as one matrix, and small enough to keep


def _pattern(dim: int, seed: int, device: torch.device) -> Tensor:
    """(P, dim) points with about the covariance of a standard normal."""
    scattered = normal((_SCATTERED_PAIRS, dim), stream(seed, "pattern")).to(device)
    return torch.cat([3**0.5 * stencil(dim, scattered), scattered, -scattered])


class _PatternFit:
    """Least squares for a quadratic on the pattern, in far fewer unknowns than it has features.

    On the stencil, the product zᵢzⱼ is zero but at the pair ±(eᵢ + eⱼ), whose mean it can match.
    What is left to fit are the other 2d + 1 features, and one way for each scattered point in which
    the products trade that match against it.
    """

    def __init__(self, dim: int, seed: int, device: torch.device) -> None:
        self.pattern = _pattern(dim, seed, device)
        z, (rows, columns) = self.pattern / CLOUD_RADIUS, torch.triu_indices(dim, dim).to(device)
        half, is_product = len(rows), torch.cat([rows.new_zeros(1 + dim), columns - rows]) > 0
        self._products, self._others = is_product.nonzero()[:, 0], (~is_product).nonzero()[:, 0]
        self._pairs = torch.arange(1, 1 + 2 * half, device=device).view(2, half)[:, dim:]
        self._plain = torch.cat([torch.ones_like(z[:, :1]), z, 2 * z * z - 1], 1)  # (P, 2d + 1)
        scattered = z[1 + 2 * half :]
        self._scattered = (scattered[:, rows] * scattered[:, columns])[:, rows != columns]
        # A point and its negative have the same products.
        trades = torch.linalg.qr(self._scattered[:_SCATTERED_PAIRS].T).Q
        self._ways = z.new_zeros(len(is_product), 1 + 2 * dim + trades.shape[1])  # (K, W)
        self._ways[self._others, : 1 + 2 * dim] = identity(1 + 2 * dim, z)
        self._ways[self._products] = torch.cat([-self._matched(self._plain), trades], 1)
        reduced = self.predict(self._ways)
        self._solver = solver = LeastSquares().inverse(reduced, Group()) @ reduced.T  # (W, P)
        matched = (
            _PRODUCT * solver[:, self._pairs].sum(1) + solver[:, 1 + 2 * half :] @ self._scattered
        )
        solver[:, self._pairs] -= matched.unsqueeze(1) / (2 * _PRODUCT)
        self.condition = condition_number(reduced, Group())

    def _matched(self, targets: Tensor) -> Tensor:
        return targets[self._pairs].mean(0) / _PRODUCT

    def predict(self, coefficients: Tensor) -> Tensor:
        """The values (P, ...) of the quadratics with these `coefficients` (K, ...)."""
        values, products = self._plain @ coefficients[self._others], coefficients[self._products]
        values[self._pairs] += _PRODUCT * products
        values[-len(self._scattered) :] += self._scattered @ products
        return values

    def __call__(self, row: int, targets: Tensor) -> Tensor:
        """The coefficients (K, ...) for the `targets` (P, ...)."""
        fitted = self._ways @ (self._solver @ targets)
        return fitted.index_add_(0, self._products, self._matched(targets))

    @functools.cached_property
    def projection(self) -> Tensor:
        """The same as one matrix (K, P)."""
        return self(0, identity(len(self.pattern), self.pattern))


_kept_fit = functools.lru_cache(maxsize=4)(_PatternFit)


class PatternDesign(CloudDesign):
    """Replaces each cloud by one symmetric pattern of points with about its mean and covariance.

    In whitened coordinates all steps then share their features, which are factorised once.
    """

    def __init__(
        self, value: ValueFunction, regressor: Regressor, floor: Tensor, group: Group, seed: int
    ) -> None:
        super().__init__(value, regressor, floor, group, seed)
        dim = len(floor)
        self._own: _PatternFit | None = None
        is_plain = type(regressor) is LeastSquares and regressor.ridge is None
        if is_plain and type(value.basis) is Chebyshev and group.size == 1:
            self._own = own = (_kept_fit if dim <= _FEW else _PatternFit)(dim, seed, floor.device)
            self._pattern, self._condition = own.pattern, own.condition
            return
        pattern = _pattern(dim, seed, floor.device)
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
        if self._own and self._pattern.shape[1] <= _FEW:
            return Projection(self._own.projection.expand(len(cloud.states), -1, -1))
        if self._own:
            return self._own
        if cloud.span.stop == len(self.value.times):  # A pass begins.
            self._fit = self.regressor.prepare(self._shared.unsqueeze(0), self.group, self.seed)
        fit = self._fit
        return lambda row, targets: fit(0, targets)

    def predict(self, row: int, coefficients: Tensor) -> Tensor:
        return self._own.predict(coefficients) if self._own else self._shared @ coefficients

    def condition(self, row: int) -> float:
        return self._condition
