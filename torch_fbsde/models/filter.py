"""A sigma-point Kalman filter, which is Kalman's own for a linear system.

It is the second-order divided-difference filter of Nørgaard, Poulsen and Ravn (2000), so it needs
no derivatives. It averages a sensor's noise over where the state may be: that at the estimate alone
would make it overconfident.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_fbsde._algebra.linalg import diagonal_matrix, outer, solve_definite
from torch_fbsde.models.transition import Transition
from torch_fbsde.problems.feeding import per_path
from torch_fbsde.problems.parameters import Columns, side_by_side
from torch_fbsde.problems.sensor import Sensor, split_missing

_REACH = math.sqrt(3)  # of the sigma points, in deviations, which matches a Gaussian's kurtosis
_ROUNDING = 1e-13  # of a variance
_FINEST = 1e-9  # of a reading: the least noise that is assumed of it


class Filter(nn.Module):
    """It estimates e numbers: the n states, and then the `hidden` parameters.

    A *belief* (..., e (e + 3) / 2) holds their means, their deviations, and their covariances row
    by row. `told` has the parameters that are known (..., ·).
    """

    prior: Tensor  # the belief before the first reading
    bounds: Tensor  # (2, e)

    def __init__(
        self,
        transition: Transition,
        sensor: Sensor,
        columns: tuple[Columns, Columns],
        prior: Tensor,
        bounds: Tensor,
    ) -> None:
        super().__init__()
        self.transition = transition
        self.sensor = sensor
        self._told, self.hidden = columns
        self.register_buffer("prior", prior)
        self.register_buffer("bounds", bounds)
        self._n = transition.dynamics.state_dim
        self.size = bounds.shape[1]

    def _sigma_points(self, belief: Tensor) -> tuple[Tensor, Tensor]:
        """The points (..., 2 e + 1, e), and the root R (..., e, e) of the covariance RᵀR."""
        mean, covariance = unpacked(belief, self.size)
        root = _square_root(covariance)
        offsets = torch.cat([torch.zeros_like(root[..., :1, :]), root, -root], -2)
        return mean.unsqueeze(-2) + _REACH * offsets, root

    def _parameters_at(self, points: Tensor, told: Tensor) -> dict[str, Tensor]:
        hidden = points.clamp(self.bounds[0], self.bounds[1])[..., self._n :]
        return self._told.split(told) | self.hidden.split(hidden)

    def predict(self, belief: Tensor, t: Tensor, u: Tensor, dt: Tensor, told: Tensor) -> Tensor:
        """The belief one step later, before the next reading."""
        points, _ = self._sigma_points(belief)
        n = self._n
        with per_path(self._parameters_at(points, told.unsqueeze(-2))):
            at = t[..., None], points[..., :n], u.unsqueeze(-2), dt[..., None]
            moved = torch.cat([self.transition.advance(*at), points[..., n:]], -1)
        with per_path(self._parameters_at(points[..., 0, :], told)):
            factor = self.transition.noise_factor(t, points[..., 0, :n], u, dt)
        mean, slopes, bends = _moments(moved)
        factor = pad(factor, (0, 0, 0, self.size - n))
        return packed(mean, slopes.mT @ slopes + bends.mT @ bends + factor @ factor.mT)

    def update(self, belief: Tensor, t: Tensor, readings: Tensor, told: Tensor) -> Tensor:
        """The belief after these `readings` (..., k), of which those that are NaN are missing.

        So is one that the sensor gives at none of the sigma points, whatever its value.
        """
        points, root = self._sigma_points(belief)
        sensor = self.sensor
        with per_path(self._parameters_at(points, told.unsqueeze(-2))):
            at = t[..., None], points[..., : self._n]
            expected, slopes, bends = _moments(sensor.means(*at), sensor.shortest)
            deviations, is_missing = split_missing(sensor.deviations(*at))
        # That a reading came rules out the points without one. They take the largest other noise.
        largest = deviations.amax(-2, keepdim=True)
        variances = torch.where(is_missing, largest, deviations).square()
        noise = _moments(variances)[0].maximum(variances.amin(-2)) + (_FINEST * expected) ** 2
        is_read = (readings == readings) & ~is_missing.all(-2)
        surprise = torch.where(is_read, sensor.shortest(readings - expected), 0.0)
        slopes, bends = (torch.where(is_read.unsqueeze(-2), each, 0.0) for each in (slopes, bends))
        noise = noise + _ROUNDING * slopes.square().sum(-2)
        unexplained = bends.mT @ bends + diagonal_matrix(torch.where(noise > 0, noise, 1.0))
        gains = solve_definite(slopes.mT @ slopes + unexplained, slopes.mT @ root)  # (..., k, e)
        mean = points[..., 0, :] + (surprise.unsqueeze(-1) * gains).sum(-2)
        left = root - slopes @ gains  # Joseph's form, which cannot make a variance negative
        covariance = left.mT @ left + gains.mT @ unexplained @ gains
        return packed(mean.clamp(self.bounds[0], self.bounds[1]), covariance)

    def expected(self, belief: Tensor, t: Tensor, told: Tensor) -> Tensor:
        """The readings (..., k) at its mean, without noise."""
        with per_path(self._parameters_at(belief[..., : self.size], told)):
            return self.sensor.means(t, belief[..., : self._n])

    def shown(self, belief: Tensor, told: Tensor) -> Tensor:
        """What a policy sees: the estimated states, all parameters, and the deviations."""
        return side_by_side(belief[..., : self._n], told, belief[..., self._n : 2 * self.size])


def filter_numbers(estimated: int, readings: int) -> int:
    """About how many numbers a step holds for one path: ten matrices over both."""
    return 10 * (estimated + readings) ** 2


def _moments(
    values: Tensor, shortest: Callable[[Tensor], Tensor] = lambda changes: changes
) -> tuple[Tensor, Tensor, Tensor]:
    """From those at sigma points (..., 2 e + 1, c): the mean, and two roots (..., e, c).

    The squares of the roots add up to the covariance. The first is linear in the state.
    """
    size = values.shape[-2] // 2
    changes = shortest(values[..., 1:, :] - values[..., :1, :])
    plus = changes[..., :size, :]
    minus = changes[..., size:, :]
    bends = (plus + minus) / (2 * _REACH**2)
    return values[..., 0, :] + bends.sum(-2), (plus - minus) / (2 * _REACH), math.sqrt(2) * bends


def _square_root(covariance: Tensor) -> Tensor:
    """Cholesky's, for matrices that may be singular, or a little indefinite."""
    least = _ROUNDING * covariance.diagonal(dim1=-2, dim2=-1)
    rows = []
    for k in range(covariance.shape[-1]):
        left = covariance.diagonal(dim1=-2, dim2=-1)
        is_left = left > least
        room = torch.where(is_left, left, 1.0).sqrt()
        row = (covariance[..., k, :] / room[..., k : k + 1]).clamp(-room, room)
        rows.append(row := torch.where(is_left & is_left[..., k : k + 1], row, 0.0))
        covariance = covariance - outer(row, row)
    return torch.stack(rows, -2)


def packed(mean: Tensor, covariance: Tensor) -> Tensor:
    """A belief, from (..., e) and (..., e, e)."""
    deviations = covariance.diagonal(dim1=-2, dim2=-1).clamp(min=0).sqrt()
    rows = (covariance[..., k, :k] for k in range(1, mean.shape[-1]))
    return side_by_side(mean, deviations, *rows)


def unpacked(belief: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The way back."""
    mean = belief[..., :size]
    deviations = belief[..., size : 2 * size]
    rows = [torch.zeros_like(mean)]
    first = 2 * size
    for k in range(1, size):
        rows.append(pad(belief[..., first : first + k], (0, size - k)))
        first += k
    lower = torch.stack(rows, -2)
    return mean, lower + lower.mT + diagonal_matrix(deviations.square())
