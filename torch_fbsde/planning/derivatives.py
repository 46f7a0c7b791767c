"""Where the planner's derivatives of the dynamics come from."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from torch_fbsde.models.base import Model

_LINE_SEARCH = 5  # about the paths that one takes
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
        has_exact_costs: Whether autograd gives those of a black box's costs and constraints.
        may_curve: Whether the dynamics' curvature is within reach.
        may_mislead: Whether the dynamics may have kinks, such as contacts. Plans are then also
            sampled, and one that has not settled is not trusted.
    """

    is_exact = may_mislead = has_exact_costs = False
    may_curve = True

    def is_first_order(self, passes: int) -> bool:
        """Whether the dynamics' curvature is left out after so many passes, as in iLQR."""
        return False

    def jacobians(self, z: Tensor, measure: Measure) -> Tensor:
        """What `measure` gives along the plans `z`."""
        return measure(z)

    def passes_within(self, rollouts: int) -> int:
        """How many one plan may take for the price of so many paths."""
        return sys.maxsize

    def widened(self) -> Differences:
        """The provider for differences across kinks."""
        return Differences()

    def forget(self) -> None:
        """The same plans may have other Jacobians from now on."""


class Exact(Differences):
    """For smooth functions that stay within PyTorch."""

    is_exact = True


class SimulatorJacobians(Differences):
    """For costly dynamics: first derivatives alone, taken once along each plan."""

    may_mislead = True

    def __init__(self, dim: int, has_exact_costs: bool) -> None:
        self.may_curve, self.has_exact_costs = dim <= _LARGEST_CURVED, has_exact_costs
        self._dim, self._known = dim, dict[bytes, Tensor]()

    def passes_within(self, rollouts: int) -> int:
        first, second = self._dim + _LINE_SEARCH, self._dim**2 + _LINE_SEARCH
        left = rollouts - _FIRST_ORDER_PASSES * first
        return _FIRST_ORDER_PASSES + left // (second if self.may_curve and left > 0 else first)

    def is_first_order(self, passes: int) -> bool:
        return passes < _FIRST_ORDER_PASSES or not self.may_curve

    def jacobians(self, z: Tensor, measure: Measure) -> Tensor:
        known = self._known
        keys = [hashlib.sha1(lane.cpu().numpy().tobytes()).digest() for lane in z.unbind(1)]
        if new := {key: k for k, key in enumerate(keys) if key not in known}:
            known |= zip(new, measure(z[:, list(new.values())]).unbind(1), strict=True)
        result = torch.stack([known[key] for key in keys], 1)
        for key in [key for key in known if key not in keys][:-_KEPT]:
            del known[key]
        return result

    def widened(self) -> Differences:
        other = SimulatorJacobians(self._dim, self.has_exact_costs)
        other.may_curve = False
        return other

    def forget(self) -> None:
        self._known.clear()


def derivatives_of(model: Model, is_differentiable: Callable[[bool], bool] = bool) -> Differences:
    """The one place that picks a problem's provider. It asks with or without the dynamics."""
    if not model.budget.allows_stencils:
        return SimulatorJacobians(model.state_dim + model.control_dim, is_differentiable(False))
    return Exact() if not model.is_black_box and is_differentiable(True) else Differences()
