"""A controller at work on one batch of episodes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.grid import step_at
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.hold import is_past, past_the_horizon
from torch_fbsde.policies.interface import Interface
from torch_fbsde.values.value import query

_JITTER = 0.5  # of a step: how early or late a call may be
# Each call forgives this part of its lateness. So a real clock may run 1% fast or slow for ever.
_FORGIVEN = 0.02


class Actor:
    """`act(t, x, **parameters)`, for a controller that needs no memory."""

    def __init__(self, controller: Callable[..., Tensor], parameters: dict[str, Any]) -> None:
        self._controller, self._parameters = controller, parameters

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

    def __init__(
        self,
        policy: FeedbackPolicy,
        interface: Interface,
        parameters: dict[str, Any],
        has_end: bool,
    ) -> None:
        self._has_end = has_end
        assert interface.filter is not None
        self._policy, self._interface, self._parameters = policy, interface, parameters
        self._filter, self._memory = interface.filter, policy.times.new_zeros(interface.memory_size)
        # The filter's own time, and how far the caller's clock has drifted from it. Both are kept
        # in float64 on the CPU, since a long run outgrows float32.
        self._now: Tensor | None = None
        self._drift = torch.zeros((), dtype=torch.float64, device="cpu")
        self._note(self._filter.prior)

    def _note(self, belief: Tensor) -> None:
        size = self._filter.size
        self.estimate, self.deviation = belief[..., :size], belief[..., size : 2 * size]

    def __call__(self, t: Tensor | float, readings: Any, **parameters: Any) -> Tensor:
        times, size = self._policy.times, self._filter.sensor.size
        called = torch.as_tensor(t, dtype=torch.float64, device="cpu").detach()
        t, y, dtype = query(t, readings, times, size, "readings")
        if y.isinf().any() or t.isnan().any():
            raise ValueError("t is NaN, or a reading is infinite. Pass NaN for a missing reading.")
        told = self._interface.values(self._parameters | parameters, y)
        if self._now is not None and told.shape[:-1] != self._memory.shape[:-1]:
            raise ValueError(
                f"The readings are a batch of shape {tuple(told.shape[:-1])}, and the earlier ones "
                f"one of {tuple(self._memory.shape[:-1])}. Call start() for each batch of episodes."
            )
        now = called if self._now is None else self._now
        if self._has_end and is_past(times, now.to(times)).any():
            raise past_the_horizon(times)
        step = step_at(times, now.to(times)).clamp(max=len(times) - 2)
        dt = (times[step + 1] - times[step]).to(now)
        lateness = called - now - self._drift
        require_on_time(called, lateness, dt)
        y = y.expand(*told.shape[:-1], -1)
        u, self._memory, belief = self._interface(self._policy, step, y, told, self._memory)
        self._now = now + dt
        self._drift = self._drift + _FORGIVEN * lateness
        self._note(belief)
        return u.to(dtype)


def require_on_time(t: Tensor, lateness: Tensor, dt: Tensor) -> None:
    t, lateness, dt = torch.broadcast_tensors(t, lateness, dt)
    is_off = lateness.abs() >= _JITTER * dt
    if is_off.any():
        given, late, step = (float(each[is_off][0]) for each in (t, lateness, dt))
        raise ValueError(
            f"t is {given:g}, but the filter's next reading is due at {given - late:g}: each call "
            f"moves it on by one step of {step:g}. Call once per step, with NaN for missing "
            "readings, or solve with your loop's dt. Call start() for new episodes."
        )
