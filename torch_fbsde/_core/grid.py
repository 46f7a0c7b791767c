"""Time grids."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_count, as_positive, as_tensor
from torch_fbsde._core.limits import MAX_STEPS

ROUNDING = 1e-3  # of a step: how far a time may be from the grid time that it means
_DISTORTION = 0.02  # of a step. A control that looks one step ahead changes by about as much.


def time_grid(horizon: float | None, dt: float | None, times: Any, steps: Any = None) -> Tensor:
    """The grid (N + 1,). If `dt` does not divide `horizon`, the steps are a little shorter."""
    if steps is not None:
        if horizon is None or dt is not None or times is not None:
            raise ValueError(
                "steps needs horizon, and stands in place of dt and times. Drop those."
            )
        steps = as_count("steps", steps)
        _check_length(steps, "Pass fewer steps.")
        return torch.linspace(0, as_positive("horizon", horizon), steps + 1, dtype=torch.float64)
    if times is None:
        if horizon is None or dt is None:
            raise ValueError("The time grid is missing. Pass horizon= and dt=, or times=.")
        horizon = as_positive("horizon", horizon)
        dt = as_positive("dt", dt)
        _check_length(horizon / dt, "Raise dt or shorten horizon.")
        steps = max(1, math.ceil(horizon / dt * (1 - 1e-7)))
        return torch.linspace(0, horizon, steps + 1, dtype=torch.float64)
    if horizon is not None or dt is not None:
        raise ValueError("times was passed with horizon or dt. Pass times alone, or the other two.")
    grid = as_tensor("times", times)
    if grid.dim() != 1 or len(grid) < 2:
        raise ValueError(f"times has shape {tuple(grid.shape)}. Pass a list of two or more times.")
    _check_length(len(grid) - 1, "Pass fewer times.")
    stalls = (grid.diff() <= 0).nonzero()
    if stalls.numel():
        k = int(stalls[0])
        raise ValueError(
            f"times must increase, but times[{k}] is {grid[k]:g} and times[{k + 1}] is "
            f"{grid[k + 1]:g}. Sort them and remove repeats."
        )
    return grid


def _check_length(steps: float, fix: str) -> None:
    if steps > MAX_STEPS:
        raise ValueError(f"The grid has {steps:,.0f} steps, and the limit is {MAX_STEPS:,}. {fix}")


def require_resolution(times: Tensor, dtype: torch.dtype) -> None:
    """Refuse a precision in which the grid's steps (N + 1,) would have other lengths."""
    steps = times.diff()
    error = float(((times.to(dtype).to(times).diff() - steps).abs() / steps).max())
    if error > _DISTORTION:
        raise ValueError(
            f"{dtype} cannot hold times near {float(times.abs().max()):g}: it changes a step of "
            f"the grid by {error:.0%}. Keep float64, or count time from the start of the grid."
        )


def step_at(times: Tensor, t: Tensor) -> Tensor:
    """The index of the last grid time at or before `t` (...), clamped to the grid.

    A time that falls short of a grid point by a rounding error counts as that point.
    """
    edges = times[1:] - ROUNDING * (times[1:] - times[:-1])
    if torch.compiler.is_compiling():  # ONNX has no binary search.
        return (t.unsqueeze(-1) >= edges).sum(-1)
    return torch.searchsorted(edges, t.contiguous(), right=True)


def step_by_bisection(times: Tensor, t: Tensor) -> Tensor:
    """`step_at`, in operations that a native loop has."""
    step = torch.zeros_like(t, dtype=torch.long)
    for power in reversed(range((len(times) - 1).bit_length())):
        tried = (step + 2**power).clamp(max=len(times) - 1)
        ends, starts = (
            times.index_select(0, k.reshape(-1)).view(t.shape) for k in (tried, tried - 1)
        )
        step = torch.where(t >= ends - ROUNDING * (ends - starts), tried, step)
    return step


def place_at(times: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """The step that each `t` (...) is in, and how far through it, from 0 to 1."""
    step = step_at(times, t).clamp(max=len(times) - 2)
    return step, ((t - times[step]) / (times[step + 1] - times[step])).clamp(0, 1)
