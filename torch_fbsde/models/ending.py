"""How the paths of a problem end, and what they pay then.

Ending      all at the horizon T, for the terminal cost g(x)
NoHorizon   never. The grid is long enough for the discount, and a policy has no clock.
Stop        as soon as a margin falls to zero, and otherwise as the ending inside it says
"""

from __future__ import annotations

import math
from typing import Protocol

import torch
from torch import Tensor

from torch_fbsde.problems.calls import times_like
from torch_fbsde.problems.stopping import Stopping


class Priced(Protocol):
    """What an ending needs of its model."""

    dt: Tensor
    rest: Tensor
    discount: float
    first_dt: float
    span: Tensor

    def cost(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor: ...
    def discounted(self, t: Tensor, cost: Tensor) -> Tensor: ...
    def terminal_cost(self, x: Tensor, time: Tensor | None) -> Tensor: ...


class Ending:
    """At the horizon. States are (..., n), and all that is paid is (...) and discounted."""

    stopping: Stopping | None = None
    is_endless = False

    @property
    def is_episodic(self) -> bool:
        """Whether paths end otherwise than all at the horizon."""
        return self.is_endless or self.stopping is not None

    def policy_steps(self, steps: int) -> int:
        """How many steps a policy needs, on a grid of so many."""
        return steps

    def policy_step(self, step: Tensor) -> Tensor:
        """Which of those acts at the steps (...) of the grid."""
        return step

    def horizon(self, times: Tensor) -> float:
        return float(times[-1])

    def terminal(self, model: Priced, x: Tensor, time: Tensor | None = None) -> Tensor:
        """What a path pays that has not stopped, at the end of the grid or at another `time`."""
        return model.terminal_cost(x, time)

    def final_cost(self, model: Priced, x: Tensor, u: Tensor | None) -> Tensor:
        """What a path pays that `u` has taken to the last grid time, where it may stop too."""
        return self.terminal(model, x)

    def margin(self, t: Tensor, x: Tensor) -> Tensor:
        """(...): it is positive while a path goes on."""
        return torch.ones_like(x[..., 0])

    def stop_cost(self, model: Priced, t: Tensor, x: Tensor) -> Tensor:
        """What a path pays that stops there."""
        return model.terminal_cost(x, times_like(t, x))

    def pays_apart(self) -> bool:
        """Whether a path that stops pays something else than `terminal`."""
        return False


class NoHorizon(Ending):
    """After the grid, a step is taken to cost the same for ever."""

    is_endless = True

    def policy_steps(self, steps: int) -> int:
        return 1

    def policy_step(self, step: Tensor) -> Tensor:
        return 0 * step

    def horizon(self, times: Tensor) -> float:
        return math.inf

    def terminal(self, model: Priced, x: Tensor, time: Tensor | None = None) -> Tensor:
        return self.final_cost(model, x, None)

    def final_cost(self, model: Priced, x: Tensor, u: Tensor | None) -> Tensor:
        if not model.discount:
            return torch.zeros_like(x[..., 0])
        paid = model.cost(model.span[1], x, model.rest if u is None else u, model.dt[0])
        return paid / -math.expm1(-model.discount * model.first_dt)


class Stop(Ending):
    """A path that stops pays the payment of the `stopping`, or else the terminal cost."""

    stopping: Stopping

    def __init__(self, inner: Ending, stopping: Stopping) -> None:
        self.inner = inner
        self.stopping = stopping
        self.is_endless = inner.is_endless

    def policy_steps(self, steps: int) -> int:
        return self.inner.policy_steps(steps)

    def policy_step(self, step: Tensor) -> Tensor:
        return self.inner.policy_step(step)

    def horizon(self, times: Tensor) -> float:
        return self.inner.horizon(times)

    def terminal(self, model: Priced, x: Tensor, time: Tensor | None = None) -> Tensor:
        return self.inner.terminal(model, x, time)

    def final_cost(self, model: Priced, x: Tensor, u: Tensor | None) -> Tensor:
        end = model.span[1]
        going_on = self.inner.final_cost(model, x, u)
        return torch.where(self.margin(end, x) <= 0, self.stop_cost(model, end, x), going_on)

    def margin(self, t: Tensor, x: Tensor) -> Tensor:
        return self.stopping.margin(t, x)

    def stop_cost(self, model: Priced, t: Tensor, x: Tensor) -> Tensor:
        if self.stopping.payment is None:
            return super().stop_cost(model, t, x)
        return model.discounted(t, self.stopping.paid(t, x))

    def pays_apart(self) -> bool:
        return self.is_endless or self.stopping.payment is not None


def ending_of(is_endless: bool, stopping: Stopping | None) -> Ending:
    inner = NoHorizon() if is_endless else Ending()
    return inner if stopping is None else Stop(inner, stopping)
