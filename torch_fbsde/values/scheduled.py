"""The value of a scheduled policy."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import nearest, rows_of
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.values.frames import Frames
from torch_fbsde.values.value import FittedValue, Region, Value


class ScheduledValue(Value):
    """A quadratic in the first d states around the plan of the nearest of P points, plus a shift.

    Args:
        centres: (P, R, d), for the first R grid times.
        coefficients: (P, R, ·), in the offsets from those over the `units` (d,).
        weights: (d,), of each state in the distance to a point.
    """

    shift: Tensor  # (N + 1,)

    def __init__(
        self,
        times: Tensor,
        centres: Tensor,
        coefficients: Tensor,
        units: Tensor,
        weights: Tensor,
        periodic: tuple[int, ...],
        state_dim: int,
    ) -> None:
        super().__init__()
        self.arguments = [times, centres, coefficients, units, weights, periodic, state_dim]
        count, self._rows, dim = centres.shape
        self.state_dim = state_dim
        frames = Frames(count * self._rows, dim, True, tuple(periodic))
        self._all = FittedValue(times.new_zeros(frames.count), frames, Chebyshev(2))
        frames.centre[:] = centres.flatten(0, 1)
        frames.whitening[:] = 1 / units
        self._all.coefficients[:] = coefficients.flatten(0, 1)
        self._points = centres[:, 0]
        self.basis = self._all.basis
        self._weights = weights
        self.register_buffer("times", times.clone())
        self.register_buffer("shift", torch.zeros_like(times))

    @property
    def region(self) -> Region:
        return Region.PATHS

    @property
    def coefficients(self) -> Tensor:
        """(P R, K)."""
        return self._all.coefficients

    def at(self, step: Tensor | int, x: Tensor) -> Tensor:
        x, step = x[..., : len(self._weights)], torch.as_tensor(step, device=x.device)
        first = self._rows * nearest(x, self._points, self._weights)
        return self._all.at(first + step.clamp(max=self._rows - 1), x) + rows_of(self.shift, step)
