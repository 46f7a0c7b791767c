"""What an infinite horizon asks of a problem, and the grid on which it is simulated."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_positive
from torch_fbsde._core.grid import time_grid
from torch_fbsde._core.limits import MAX_STEPS
from torch_fbsde._core.random import sobol
from torch_fbsde.problems.contract import Functions

_TAIL = 1e-3  # The grid ends where a cost counts this much,
UNDISCOUNTED_STEPS = 2000  # or after so many steps if there is no discount.


def is_infinite(horizon: Any) -> bool:
    if isinstance(horizon, str):  # as YAML reads all spellings but ".inf"
        return horizon.strip().lower().lstrip("+.") in ("inf", "infinity")
    return isinstance(horizon, int | float | Tensor) and bool(horizon == math.inf)


def endless_grid(dt: Any, times: Any, steps: Any, discount: float, stops: bool) -> Tensor:
    if dt is None or times is not None or steps is not None:
        raise ValueError("An infinite horizon needs dt, and takes neither times nor steps.")
    if not (discount or stops):
        raise ValueError(
            "horizon is infinite, so costs would add up without bound. Pass a discount above 0, "
            "a stop, or a finite horizon."
        )
    dt = as_positive("dt", dt)
    count = math.ceil(-math.log(_TAIL) / (discount * dt)) if discount else UNDISCOUNTED_STEPS
    if count > MAX_STEPS:
        raise ValueError(
            f"With discount={discount:g} and dt={dt:g}, costs count for {count:,} steps, and the "
            f"limit is {MAX_STEPS:,}. Raise one of them."
        )
    return time_grid(max(count, 2) * dt, None, None, max(count, 2))


def changing_with_time(functions: Functions, times: Tensor, x: Tensor, dt: Tensor) -> str:
    """The name of a function that differs among the `times` (S,) at the states (M, n), or ""."""
    states = x.expand(len(times), -1, -1)
    named = functions.by_name(times.unsqueeze(-1), states, functions.trial + 0.01, dt)
    for name, function in named.items():
        result = function().nan_to_num(0, 0, 0)
        if result.shape[:2] == states.shape[:2] and not torch.allclose(result, result[:1], 1e-6, 0):
            return name
    return ""


def require_timeless(functions: Functions, x0: Tensor, times: Tensor) -> None:
    """Refuse functions that change with time, and what belongs to an end that never comes."""
    x = x0 + 0.1 * (1 + x0.abs()) * sobol(8, len(x0)).abs().to(x0)
    t = times[-1] * torch.cat([times[:1], 0.9 ** torch.arange(64).to(times)])
    if name := changing_with_time(functions, t, x, times[1]):
        raise ValueError(
            f"{name} changes with time, and an infinite horizon has a policy without a clock. "
            "Pass a finite horizon, or make the time a state."
        )
    stopping = functions.stopping
    if (stopping is None or stopping.payment) and functions.cost.terminal(x).nan_to_num(0).any():
        raise ValueError(
            "The cost has a terminal part, which is never paid over an infinite horizon"
            + (" when stop_cost takes its place" if stopping else "")
            + ". Leave it out, or pass a finite horizon."
        )
    if stopping is None and any(each.is_terminal for each in functions.constraints.each):
        raise ValueError(
            "A TerminalConstraint never applies over an infinite horizon. Leave it out, or pass a "
            "stop or a finite horizon."
        )
