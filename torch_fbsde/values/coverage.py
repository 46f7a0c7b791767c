"""Where the paths of a solve went, and so where its value and its policy can be trusted."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import rows_of
from torch_fbsde._algebra.quaternions import offset_from
from torch_fbsde._core.grid import ROUNDING, step_at
from torch_fbsde.problems.calls import show

_SIDE_BY_SIDE = 100  # paths. A minimum over long rows is several times as quick as over short ones.
_MOST_LEAD = 25.0  # of one side over the other. A lognormal with a volatility of 1 has about this.


def extent(states: Tensor) -> Tensor:
    """(S, 3, d): the least, the mean and the greatest of the `states` (S, M, d) at each step.

    Paths that have diverged are left out.
    """
    steps, paths, size = states.shape
    mean = states.mean(1)
    if not (states.is_cpu and mean.isfinite().all()):  # To ask another device is to wait for it.
        states = states.where(states.isfinite(), math.nan)
        mean = states.nanmean(1)
        states = states.where(states.isfinite(), mean.unsqueeze(1))
    rows = states.reshape(steps, -1, math.gcd(paths, _SIDE_BY_SIDE) * size)
    least = rows.amin(1).reshape(steps, -1, size).amin(1)
    greatest = rows.amax(1).reshape(steps, -1, size).amax(1)
    return torch.stack([least, mean, greatest], 1)


def with_heavy_tails(extents: Tensor) -> Tensor:
    """The `extents` (N + 1, 3, n), with the longer side stretched by the root of its lead.

    A sample shows less of a long tail, such as that of a fortune, than of a Gaussian one.
    """
    least, mean, greatest = extents.unbind(1)
    below = mean - least
    above = greatest - mean
    lead = (above / below).nan_to_num(1, 1, 1).clamp(1 / _MOST_LEAD, _MOST_LEAD)
    least = mean - below / lead.clamp(max=1).sqrt()
    greatest = mean + above * lead.clamp(min=1).sqrt()
    return torch.stack([least, mean, greatest], 1)


def boxes_around(extents: Tensor, margin: Tensor) -> Tensor:
    """(N + 1, 2, d): a box for each grid time, from the paths' `extents` (N + 1, 3, d).

    Each side is twice as far from the mean as the furthest path, and at least the `margin` (d,)
    beyond that path. Of 10,000 Gaussian paths the furthest is near 4 deviations, so other paths
    do not get to a side. A box lasts until the next grid time, and so takes in the next one too.
    """
    least, mean, greatest = extents.unbind(1)
    lower = least - (mean - least).clamp(min=margin)
    upper = greatest + (greatest - mean).clamp(min=margin)
    boxes = torch.stack([lower, upper], 1)
    following = torch.cat([boxes[1:], boxes[-1:]])
    return hull(torch.stack([boxes, following]))


def hull(boxes: Tensor) -> Tensor:
    """(..., 2, d): the least box that holds all the `boxes` (B, ..., 2, d)."""
    lower = boxes[..., 0, :].amin(0)
    upper = boxes[..., 1, :].amax(0)
    return torch.stack([lower, upper], -2)


class Coverage(nn.Module):
    """A box of states for each grid time.

    Args:
        times: The grid (N + 1,).
        boxes: (N + 1, 2, d), the lower and upper sides. A single box (1, 2, d) holds at all times.
        periodic: The coordinates that are angles.
        quaternions: Those at which quaternions begin.
    """

    times: Tensor
    boxes: Tensor

    def __init__(
        self,
        times: Tensor,
        boxes: Tensor,
        periodic: tuple[int, ...] = (),
        quaternions: tuple[int, ...] = (),
    ) -> None:
        super().__init__()
        self.register_buffer("times", times.clone(), persistent=False)
        self.register_buffer("boxes", boxes, persistent=False)
        self.periodic = periodic
        self.quaternions = quaternions

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        """(...): whether the states `x` (..., d) are covered at the times `t` (...)."""
        lower, upper = self._box_at(t).unbind(-2)
        offset = offset_from(x, (lower + upper) / 2, self.periodic, self.quaternions)
        is_inside = (offset.abs() <= (upper - lower) / 2).all(-1)
        return is_inside & self._is_on_grid(t)

    def require(self, t: Tensor, x: Tensor, is_exact: Tensor | bool = False) -> None:
        """Refuse a value at states (..., d) that are not covered, unless it `is_exact` (...)."""
        # A state that is not finite gets NaN as its value, which misleads nobody.
        is_far = ~(self(t, x) | is_exact) & x.isfinite().all(-1)
        if not is_far.any():
            return
        time = t.detach().expand(is_far.shape)[is_far][0]
        state = x.detach().expand(*is_far.shape, -1)[is_far][0]
        lower, upper = self._box_at(time)
        if not self._is_on_grid(time):
            raise ValueError(
                f"t is {float(time):g}, and the value holds from t = {float(self.times[0]):g} to "
                f"{float(self.times[-1]):g}. Solve on a grid that has this time, or pass "
                "extrapolate=True."
            )
        where = f"At that time it holds from {show(lower)} to {show(upper)}."
        raise ValueError(
            f"No path of the solve came near {show(state)} at t = {float(time):g}, so the value "
            f"may be far off there. {where} Solve from a start that takes in this state, or pass "
            "extrapolate=True."
        )

    def _box_at(self, t: Tensor) -> Tensor:
        """(..., 2, d)."""
        return rows_of(self.boxes, step_at(self.times, t).clamp(max=len(self.boxes) - 1))

    def _is_on_grid(self, t: Tensor) -> Tensor:
        if len(self.boxes) == 1:
            return torch.ones_like(t, dtype=torch.bool)
        first = self.times[0] - ROUNDING * (self.times[1] - self.times[0])
        last = self.times[-1] + ROUNDING * (self.times[-1] - self.times[-2])
        return (t >= first) & (t <= last)
