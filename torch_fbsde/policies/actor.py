"""A controller at work on one batch of episodes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_fbsde._core.grid import step_at
from torch_fbsde._core.warn import warn
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.interface import Interface
from torch_fbsde.values.value import query


class Actor:
    """`act(t, x, **parameters)`, for a controller that needs no memory."""

    def __init__(self, controller: Callable[..., Tensor], parameters: dict[str, Any]) -> None:
        self._controller, self._parameters = controller, parameters

    def __call__(self, t: Tensor | float, x: Any, **parameters: Any) -> Tensor:
        return self._controller(t, x, **(self._parameters | parameters))


class FilteringActor:
    """`act(t, readings, **parameters)`, once at each grid time in turn.

    Attributes:
        estimate: After the latest readings: the states, and then any hidden parameters (..., e).
        deviation: The standard deviations of those.
    """

    def __init__(
        self, policy: FeedbackPolicy, interface: Interface, parameters: dict[str, Any]
    ) -> None:
        assert interface.filter is not None
        self._policy, self._interface, self._parameters = policy, interface, parameters
        self._filter, self._memory = interface.filter, policy.times.new_zeros(interface.memory_size)
        self._next: Tensor | None = None  # the step at which the next call is due
        self._is_watched = True
        self._note(self._filter.prior)

    def _note(self, belief: Tensor) -> None:
        size = self._filter.size
        self.estimate, self.deviation = belief[..., :size], belief[..., size : 2 * size]

    def __call__(self, t: Tensor | float, readings: Any, **parameters: Any) -> Tensor:
        times, size = self._policy.times, self._filter.sensor.size
        t, y, dtype = query(t, readings, times, size, "readings")
        if y.isinf().any() or t.isnan().any():
            raise ValueError("t is NaN, or a reading is infinite. Pass NaN for a missing reading.")
        told = self._interface.values(self._parameters | parameters, y)
        if self._next is not None and told.shape[:-1] != self._memory.shape[:-1]:
            raise ValueError(
                f"The readings are a batch of shape {tuple(told.shape[:-1])}, and the earlier ones "
                f"one of {tuple(self._memory.shape[:-1])}. Call start() for each batch of episodes."
            )
        step = step_at(times, t).clamp(max=len(times) - 2)
        if self._is_watched and self._next is not None and (step != self._next).any():
            self._is_watched = False
            warn(
                "Each call moves the filter on by one grid step, but t did not move on by one. "
                "Call once per step, with NaN for missing readings, and start() for new episodes."
            )
        y = y.expand(*told.shape[:-1], -1)
        u, self._memory, belief = self._interface(self._policy, step, y, told, self._memory)
        self._next = (step + 1).clamp(max=len(times) - 2)
        self._note(belief)
        return u.to(dtype)
