"""What `Controller.start` returns: one batch of episodes, with any memory that it needs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fbsde._core.grid import ROUNDING
from torch_fbsde.policies.hold import past_the_horizon
from torch_fbsde.policies.quick import QuickCall
from torch_fbsde.values.value import query

_JITTER = 0.5  # of a step: how early or late a call may be
# Each call forgives this part of its lateness. So a real clock may run 1% fast or slow for ever.
_FORGIVEN = 0.02
_NOT_NUMBERS = "t is NaN, or a reading is infinite. Pass NaN for a missing reading."


class Actor:
    """`act(t, x, **parameters)`, for a controller that needs no memory."""

    def __init__(self, controller: Callable[..., Tensor], parameters: dict[str, Any]) -> None:
        self._controller = controller
        self._parameters = parameters

    def __call__(self, t: Tensor | float, x: Any, **parameters: Any) -> Tensor:
        return self._controller(t, x, **(self._parameters | parameters))


class FilteringActor:
    """`act(t, readings, **parameters)`, once at each grid time in turn.

    Each call moves the filter on by one step, so one that is half a step early or late is refused.
    After the grid ends, steps are as long as its last.

    Attributes:
        estimate: After the latest readings: the states, and then any hidden parameters (..., e).
        deviation: The standard deviations of those.
    """

    def __init__(self, controller: Any, quick: QuickCall, parameters: dict[str, Any]) -> None:
        self._controller = controller
        self._quick = quick
        self._policy = controller.acting
        self._interface = interface = controller.interface
        self._parameters = parameters
        self._size = interface.filter.size
        self._belief = interface.filter.prior
        self._memory = self._policy.times.new_zeros(interface.memory_size)
        # The grid, the filter's own time, and how far the caller's clock has drifted from that. All
        # are kept in float64, since a long run outgrows float32.
        times = self._policy.times.detach().cpu().double().numpy()
        self._lengths = np.diff(times)
        self._edges = times[1:-1] - ROUNDING * self._lengths[:-1]
        self._end = times[-1] + ROUNDING * self._lengths[-1] if controller.has_end else np.inf
        self._now: Any = None
        self._drift: Any = 0.0

    @property
    def estimate(self) -> Tensor:
        return self._belief[..., : self._size]

    @property
    def deviation(self) -> Tensor:
        return self._belief[..., self._size : 2 * self._size]

    def __call__(self, t: Tensor | float, readings: Any, **parameters: Any) -> Tensor:
        called = np.float64(t.detach().cpu().double().numpy() if isinstance(t, Tensor) else t)
        if _any(called != called):
            raise ValueError(_NOT_NUMBERS)
        now = called if self._now is None else self._now
        if _any(now > self._end):
            raise past_the_horizon(self._policy.times)
        step = self._edges.searchsorted(now, "right")
        dt = self._lengths[step]
        lateness = called - now - self._drift
        require_on_time(called, lateness, dt)

        given = self._parameters | parameters
        found = self._quick.filtered(self._controller, step, readings, self._memory, given)
        u, self._memory, self._belief = found or self._plainly(t, step, readings, given)
        self._now = now + dt
        self._drift = self._drift + _FORGIVEN * lateness
        return u

    def _plainly(
        self, t: Tensor | float, step: Any, readings: Any, parameters: dict[str, Any]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The controls, the next memory and the belief."""
        interface = self._interface
        times = self._policy.times
        _, y, dtype = query(t, readings, times, interface.filter.sensor.size, "readings")
        if y.isinf().any():
            raise ValueError(_NOT_NUMBERS)
        told = interface.values(parameters, y)
        if self._now is not None and told.shape[:-1] != self._memory.shape[:-1]:
            raise ValueError(
                f"The readings are a batch of shape {tuple(told.shape[:-1])}, and the earlier ones "
                f"one of {tuple(self._memory.shape[:-1])}. Call start() for each batch of episodes."
            )
        y = y.expand(*told.shape[:-1], -1)
        steps = torch.as_tensor(step, device=times.device)
        u, memory, belief = interface(self._policy, steps, y, told, self._memory)
        return u.to(dtype), memory, belief


def _any(condition: Any) -> bool:
    """It is several times as quick as NumPy's on one number."""
    return bool(condition.any() if condition.ndim else condition)


def require_on_time(t: Any, lateness: Any, dt: Any) -> None:
    """For NumPy's numbers or arrays."""
    is_off = abs(lateness) >= _JITTER * dt
    if _any(is_off):
        tables = np.broadcast_arrays(t, lateness, dt)
        given, late, step = (float(each[is_off][0]) for each in tables)
        raise ValueError(
            f"t is {given:g}, but the filter's next reading is due at {given - late:g}: each call "
            f"moves it on by one step of {step:g}. Call once per step, with NaN for missing "
            "readings, or solve with your loop's dt. Call start() for new episodes."
        )
