"""Where the planner's derivatives of the dynamics come from."""

from __future__ import annotations

import sys
from collections.abc import Callable

from torch_fbsde.models.base import Model

_LINE_SEARCH = 5  # about the paths that one takes
_FIRST_ORDER_PASSES = 16  # After these, a simulator's curvature is worth about d² calls per step,
_LARGEST_CURVED = 12  # up to this d.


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

    def passes_within(self, rollouts: int) -> int:
        """How many one plan may take for the price of so many paths."""
        return sys.maxsize

    def widened(self) -> Differences:
        """The provider for differences across kinks."""
        return Differences()


class Exact(Differences):
    """For smooth functions that stay within PyTorch."""

    is_exact = True


class SimulatorJacobians(Differences):
    """For costly dynamics: first derivatives alone."""

    may_mislead = True

    def __init__(self, dim: int, has_exact_costs: bool) -> None:
        self.may_curve, self.has_exact_costs = dim <= _LARGEST_CURVED, has_exact_costs
        self._dim = dim

    def passes_within(self, rollouts: int) -> int:
        first, second = self._dim + _LINE_SEARCH, self._dim**2 + _LINE_SEARCH
        left = rollouts - _FIRST_ORDER_PASSES * first
        return _FIRST_ORDER_PASSES + left // (second if self.may_curve and left > 0 else first)

    def is_first_order(self, passes: int) -> bool:
        return passes < _FIRST_ORDER_PASSES or not self.may_curve

    def widened(self) -> Differences:
        other = SimulatorJacobians(self._dim, self.has_exact_costs)
        other.may_curve = False
        return other


def derivatives_of(model: Model, is_differentiable: Callable[[bool], bool] = bool) -> Differences:
    """The one place that picks a problem's provider. It asks with or without the dynamics."""
    if not model.budget.allows_stencils:
        return SimulatorJacobians(model.state_dim + model.control_dim, is_differentiable(False))
    return Exact() if not model.is_black_box and is_differentiable(True) else Differences()
