"""What a controller can measure."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.arguments import as_tensor
from torch_fbsde.problems.calls import call, probe, probe_batch, require_signature, times_like

_AROUND = 16  # points on a circle, at which a reading shows whether it is an angle


class Sensor(nn.Module):
    """At each grid time, before the control, the controller gets read(t, x) + noise × N(0, 1).

    Args:
        read: From times (...) and states (..., n) to readings (..., k).
        noise: Their standard deviations: a number, k of them, or a function of (t, x) to (..., k).
            Where one is infinite there is no reading, and the controller gets NaN.

    Raises:
        ValueError: If `read` is no function, or a deviation is negative.

    Examples:
        >>> angle_only = fb.Sensor(lambda t, x: x[..., :1], noise=0.1)
    """

    size = 0  # k, once a problem has tried its own copy
    angles: tuple[int, ...] = ()  # the readings that follow a periodic state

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
        self.angles = tuple(sorted(angles))


def split_missing(deviations: Tensor) -> tuple[Tensor, Tensor]:
    """The `deviations` (..., k) with 0 for those that mean no reading, and which those are.

    One whose square overflows means the same as an infinite one.
    """
    is_missing = deviations * deviations.abs() == math.inf
    return torch.where(is_missing, 0.0, deviations), is_missing
