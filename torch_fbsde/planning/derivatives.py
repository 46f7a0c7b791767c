"""Where the planner's derivatives of the dynamics come from."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from torch_fbsde.models.base import Model

_KEPT = 16  # plans whose Jacobians are remembered
_FIRST_ORDER_PASSES = 16  # After these, a simulator's curvature is worth about d² calls per step,
_LARGEST_CURVED = 12  # up to this d.


class Measure(Protocol):
    def __call__(self, z: Tensor) -> Tensor:
        """(N, L, n, 1 + d): the next states along plans (N + 1, L, d), and their Jacobians."""


class Differences:
    """The dynamics are differenced together with the cost, to second order where that is wanted.

    Attributes:
        is_exact: Whether differences stand in only where the exact derivatives are not finite.
        may_mislead: Whether the dynamics may have kinks, such as contacts. Plans are then also
            sampled, and one that has not settled is not trusted.
    """

    is_exact = may_mislead = False

    def is_first_order(self, passes: int) -> bool:
        """Whether the dynamics' curvature is left out after so many passes, as in iLQR."""
        return False

    def jacobians(self, z: Tensor, measure: Measure) -> Tensor:
        """What `measure` gives along the plans `z`."""
        return measure(z)

    def forget(self) -> None:
        """The same plans may have other Jacobians from now on."""


class Exact(Differences):
    """For smooth functions that stay within PyTorch."""

    is_exact = True


class SimulatorJacobians(Differences):
    """For costly dynamics: first derivatives alone, taken once along each plan."""

    may_mislead = True

    def __init__(self, dim: int) -> None:
        self._dim, self._known = dim, dict[bytes, Tensor]()

    def is_first_order(self, passes: int) -> bool:
        return passes < _FIRST_ORDER_PASSES or self._dim > _LARGEST_CURVED

    def jacobians(self, z: Tensor, measure: Measure) -> Tensor:
        known = self._known
        keys = [hashlib.sha1(lane.cpu().numpy().tobytes()).digest() for lane in z.unbind(1)]
        if new := {key: k for k, key in enumerate(keys) if key not in known}:
            known |= zip(new, measure(z[:, list(new.values())]).unbind(1), strict=True)
        result = torch.stack([known[key] for key in keys], 1)
        for key in [key for key in known if key not in keys][:-_KEPT]:
            del known[key]
        return result

    def forget(self) -> None:
        self._known.clear()


def derivatives_of(model: Model, is_differentiable: Callable[[], bool] = bool) -> Differences:
    """The one place that picks a problem's provider."""
    if not model.budget.allows_stencils:
        return SimulatorJacobians(model.state_dim + model.control_dim)
    return Exact() if not model.is_black_box and is_differentiable() else Differences()
