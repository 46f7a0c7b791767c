"""What a controller can measure."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.arguments import as_tensor
from torch_fbsde._core.random import sobol
from torch_fbsde.problems.calls import call, probe, probe_batch, require_signature, times_like

_AROUND = 16  # points on a circle, at which a reading shows whether it is an angle
_TURNS = math.tau, 360.0  # in radians and in degrees
_LINES = 256  # on which a cut is sought,
_SIZES = -1, 4  # whose lengths are between these powers of ten, times 1 + |x0|
_ZOOMS = 5  # by a factor of `_AROUND` each
_NEAR = 1e-4  # of a turn


class Sensor(nn.Module):
    """At each grid time, before the control, the controller gets read(t, x) + noise × N(0, 1).

    Args:
        read: From times (...) and states (..., n) to readings (..., k).
        noise: Their standard deviations: a number, k of them, or a function of (t, x) to (..., k).
            Where one is infinite there is no reading, and the controller gets NaN. A reading
            that jumps by 2π or by 360, as a bearing does, is filtered the short way round.

    Raises:
        ValueError: If `read` is no function, or a deviation is negative.

    Examples:
        >>> angle_only = fb.Sensor(lambda t, x: x[..., :1], noise=0.1)
    """

    size = 0  # k, once a problem has tried its own copy
    turns: tuple[float, ...] = ()  # (k,): the period of each reading that wraps, and 0 for others

    def __init__(self, read: Callable[..., Tensor], noise: Any) -> None:
        super().__init__()
        if not callable(read):
            raise ValueError(f"read is {read!r}. Pass a function of (t, x) to readings (..., k).")
        self.read = read
        self.noise: Any = (
            noise
            if callable(noise)
            else as_tensor("The sensor's noise", noise, allow_infinite=True)
        )
        if not callable(noise) and (self.noise < 0).any():
            raise ValueError(f"The sensor's noise is {noise!r}. Pass deviations of at least 0.")

    def means(self, t: Tensor, x: Tensor) -> Tensor:
        """The readings (..., k) without their noise."""
        return call(self.read, x, times_like(t, x), x)

    def deviations(self, t: Tensor, x: Tensor) -> Tensor:
        """(..., k), which are infinite where there is no reading."""
        noise = call(self.noise, x, times_like(t, x), x) if callable(self.noise) else self.noise
        return noise.expand(*x.shape[:-1], self.size)

    def fit_to_problem(self, t: Tensor, x0: Tensor, periodic: tuple[int, ...]) -> None:
        """Try a problem's own copy at the start (n,), and note its form."""
        at = {"t": times_like(t, x := probe_batch(x0)), "x": x}
        self.size = probe("The sensor's read", self.read, at, (None,)).shape[-1]
        if not self.size:
            raise ValueError("The sensor's read returned no readings. Return shape (..., k).")
        if callable(self.noise):
            require_signature("The sensor's noise", self.noise, ["t", "x"])

            def finite_noise(t: Tensor, x: Tensor) -> Tensor:
                return split_missing(call(self.noise, x, t, x))[0]

            if (probe("The sensor's noise", finite_noise, at, (self.size,), True) < 0).any():
                raise ValueError("The sensor's noise is negative. Return deviations of at least 0.")
        elif self.noise.shape not in ((), (1,), (self.size,)):
            raise ValueError(
                f"The sensor's noise has shape {tuple(self.noise.shape)}. Pass one standard "
                f"deviation, or {self.size}, one per reading."
            )
        angles: set[int] = set()
        for index in periodic:
            circle = x0.repeat(_AROUND + 1, 1)
            step = math.tau / _AROUND
            circle[:, index] += step * torch.arange(_AROUND + 1).to(x0)
            turns = wrap_angles(self.means(t, circle).diff(dim=0), tuple(range(self.size)))
            follows = (turns.mean(0).abs() - step).abs() + turns.std(0) < 1e-4
            angles.update(follows.nonzero().flatten().tolist())
        self.turns = tuple(math.tau * (k in angles) for k in range(self.size))

    def find_cuts(self, t: Tensor, x0: Tensor) -> None:
        """Note the `turns` of readings that jump by one, as a bearing does behind its beacon.

        It follows lines between states all around the start (n,), and zooms in on the largest
        change of each.
        """
        sizes = torch.logspace(*_SIZES, _LINES).to(x0)[:, None, None] * (1 + x0.abs())
        ends = x0 + sizes * sobol(_LINES, 2 * len(x0)).to(x0).view(_LINES, 2, -1)
        turns = list(self.turns)
        with contextlib.suppress(Exception):  # A function may refuse states so far away.
            readings = self.means(t, ends).flatten(0, 1).nan_to_num(0, 0, 0)
            for k, span in enumerate((readings.amax(0) - readings.amin(0)).tolist()):
                for turn in _TURNS:
                    if turn / 2 < span < turn * (1 + _NEAR):
                        is_cut = (self._largest_gaps(t, ends, k) / turn - 1).abs() < _NEAR
                        turns[k] = turn if is_cut.any() else turns[k]
        self.turns = tuple(turns)

    def _largest_gaps(self, t: Tensor, ends: Tensor, reading: int) -> Tensor:
        """(L,): the size of a reading's largest jump on each line between `ends` (L, 2, n)."""
        shares = torch.linspace(0, 1, _AROUND + 1).to(ends).unsqueeze(-1)
        for _ in range(_ZOOMS):
            points = torch.lerp(ends[:, :1], ends[:, 1:], shares)
            gaps, first = self.means(t, points)[..., reading].diff().abs().nan_to_num(0).max(1)
            ends = points.take_along_dim(torch.stack([first, first + 1], 1).unsqueeze(-1), 1)
        return gaps

    def shortest(self, changes: Tensor) -> Tensor:
        """Differences (..., k) of readings, the short way round for those that wrap."""
        if not any(self.turns):
            return changes
        columns = zip(changes.unbind(-1), self.turns, strict=True)
        wrapped = [c - turn * torch.floor(c / turn + 0.5) if turn else c for c, turn in columns]
        return torch.stack(wrapped, -1)


def split_missing(deviations: Tensor) -> tuple[Tensor, Tensor]:
    """The `deviations` (..., k) with 0 for those that mean no reading, and which those are.

    One whose square overflows means the same as an infinite one.
    """
    is_missing = deviations * deviations.abs() == math.inf
    return torch.where(is_missing, 0.0, deviations), is_missing
