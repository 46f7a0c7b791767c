"""The one provider of the planner's derivatives.

A program is a function of z = (x, u) at each grid time, with 1 + n + K *columns*: the cost, the
next state and the rows. A provider gives their values and slopes along plans, and the Hessian of a
weighted sum of them, which is that of the Lagrangian.

    Autograd             exactly, for smooth functions that stay within PyTorch
    Differences          from a stencil of points around each step
    SimulatorJacobians   for costly dynamics, whose curvature is left out at first, as in iLQR
"""

from __future__ import annotations

import copy
import functools
import math
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_fbsde._algebra.differences import stencil, stencil_derivatives, stencil_weights
from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import Scales
from torch_fbsde.problems.dynamics import jacobians

EXACT_WIDTH = 1e-4  # of differences, for functions that round as float64 does
_ONE_SIDED = 1e-6  # The width of one-sided differences, whose error is about as large.

Pattern = Tensor
"""(1, P, 2 + d): for each of P points a fraction, an inset and an offset.

The point is z + fraction δz + offset, whose controls first move by the inset within the limits.
"""


def along(fractions: Tensor, dim: int) -> Pattern:
    """At these `fractions` (P,) of δz."""
    return torch.nn.functional.pad(fractions[None, :, None], (0, 1 + dim))


def around(offsets: Tensor, width: float) -> Pattern:
    """z itself, and then `offsets` (P, d) of this `width`, which stay within the limits."""
    pattern = offsets.new_zeros(1, 1 + len(offsets), 2 + offsets.shape[1])
    pattern[0, 1:, 1], pattern[0, 1:, 2:] = width, width * offsets
    return pattern


class Stencil:
    """A pattern that begins at z, and the way from its values to derivatives.

    Args:
        first: (P, d), what each point's value weighs in the gradient.
        second: (P, d²), the same for the Hessian.
    """

    def __init__(self, pattern: Pattern, first: Tensor, second: Tensor | None = None) -> None:
        self.pattern = pattern
        self._first = first
        self._second = second

    def derivatives(self, values: Tensor, *weights: Tensor) -> Sequence[Tensor]:
        """The slopes (S, L, C, d) of `values` (S, L, C, P).

        In second order it takes `weights` (S, L, C), and adds the Hessian (S, L, d, d) of that sum.
        """
        if self._second is None:
            return (values @ self._first,)
        sums = (weights[0].unsqueeze(-2) @ values)[..., 0, :]
        hessian = (sums @ self._second).unflatten(-1, (self._first.shape[1], -1))
        return values @ self._first, hessian


@functools.lru_cache(maxsize=8)
def central(dim: int, width: float, second_order: bool, device: torch.device) -> Stencil:
    offsets, first, second = stencil_weights(dim, second_order, device)
    weights = torch.cat([0 * second[:1], second / width**2]) if second_order else None
    return Stencil(around(offsets, width), torch.cat([0 * first[:1], first / width]), weights)


@functools.lru_cache(maxsize=8)
def rough(dim: int, width: float, limited: bool, device: torch.device) -> Stencil:
    """For slopes alone. Where the functions are exact enough, half the points will do."""
    if width > EXACT_WIDTH:
        return central(dim, width, False, device)
    base = int(limited)  # Near a limit, the differences start from a point of their own.
    axes = torch.eye(dim, dtype=torch.float64, device=device)
    offsets = torch.cat([axes.new_zeros(base, dim), axes])
    first = torch.cat([axes.new_zeros(1, dim), offsets / _ONE_SIDED])
    first[base] = -1 / _ONE_SIDED
    return Stencil(around(offsets, _ONE_SIDED), first)


_MOST_NUMBERS = 4_000_000  # of one evaluation. Larger ones are split by plan.
# With more states and controls, a Hessian is not worth a matrix of weights, which has d⁴ numbers.
_MOST_WEIGHTED = 24
_LINE_SEARCH = 5  # about the paths that one takes
_FIRST_ORDER_PASSES = 16  # After these, a simulator's curvature is worth about d² calls per step,
_LARGEST_CURVED = 12  # up to this d.
_NEARBY = 0.01  # Over this width,
_ABRUPT = 0.05  # smooth slopes change by far less than this part.


class Evaluated(Protocol):
    """What a provider needs of a `Program`."""

    model: Model
    scales: Scales
    unit: Tensor
    dim: int
    size: int
    width: float

    def evaluate(
        self, z: Tensor, dz: Tensor, pattern: Pattern, stepping: bool = True
    ) -> Tensor: ...
    def differentiate(self, z: Tensor, *weights: Tensor, stepping: bool = True) -> list[Tensor]: ...
    def widened(self, width: float) -> Evaluated: ...


class Expansion(NamedTuple):
    """The cost, the next state and the rows along plans, as 1 + n + K columns."""

    values: Tensor  # (N + 1, L, 1 + n + K)
    slopes: Tensor  # (N + 1, L, 1 + n + K, d)
    curvatures: Tensor | None = None  # (N + 1, L, d, d): of a weighted sum of the columns


class Differences:
    """The dynamics are differenced together with the cost, to second order where that is wanted.

    Attributes:
        is_exact: Whether its derivatives are, to rounding.
        may_curve: Whether the dynamics' curvature is within reach.
        may_mislead: Whether the dynamics may have kinks, such as contacts. Plans are then also
            sampled, and one that has not converged is not trusted.
    """

    is_exact = False
    may_curve = True
    may_mislead = False

    def expand(
        self,
        program: Evaluated,
        z: Tensor,
        weights: Tensor | None,
        passes: int | None = None,
        is_rough: bool = False,
    ) -> Expansion:
        """Along plans `z` (N + 1, L, d). Curvatures need `weights` (N + 1, L, 1 + n + K).

        Args:
            passes: How many Newton steps the plans have had, if the dynamics' curvature may wait.
            is_rough: Allows a simulator's own derivatives of its frames.
        """
        is_flat = passes is not None and self.is_first_order(passes)
        stencil = _stencil(program, weights)
        count = _plans_at_once(program, self._points(program, stencil, is_flat and is_rough))
        parts = []
        for first in range(0, z.shape[1], count):
            own = slice(first, first + count)
            given = [] if weights is None else [weights[:, own]]
            parts.append(self._along(program, z[:, own], given, stencil, is_flat, is_rough))
        return Expansion(*map(_side_by_side, zip(*parts, strict=True)))

    def _points(self, program: Evaluated, stencil: Stencil, has_costs_alone: bool) -> int:
        """How many it holds for each step of a plan."""
        return stencil.pattern.shape[1]

    def _along(
        self,
        program: Evaluated,
        z: Tensor,
        weights: list[Tensor],
        stencil: Stencil,
        is_flat: bool,
        is_rough: bool,
    ) -> list[Tensor]:
        """The fields of an `Expansion`. If it `is_flat`, the dynamics add no curvature."""
        return _by_differences(program, z, weights, stencil, stepping=True)

    def is_first_order(self, passes: int) -> bool:
        """Whether the dynamics' curvature is left out after so many passes."""
        return False

    def passes_within(self, rollouts: int) -> int:
        """How many one plan may take for the price of so many paths."""
        return sys.maxsize

    def widened(self) -> Differences:
        """The provider for differences across kinks."""
        return Differences()


class Autograd(Differences):
    """Differences stand in only where the exact derivatives are not finite."""

    is_exact = True

    def _points(self, program: Evaluated, stencil: Stencil, has_costs_alone: bool) -> int:
        return program.dim

    def _along(
        self,
        program: Evaluated,
        z: Tensor,
        weights: list[Tensor],
        stencil: Stencil,
        is_flat: bool,
        is_rough: bool,
    ) -> list[Tensor]:
        return _by_autograd(program, z, weights, stencil, stepping=True)


class SimulatorJacobians(Differences):
    """`has_exact_costs` says whether autograd gives those of the costs and the constraints."""

    may_mislead = True

    def __init__(self, dim: int, has_exact_costs: bool) -> None:
        self.may_curve = dim <= _LARGEST_CURVED
        self._has_exact_costs = has_exact_costs
        self._dim = dim

    def _points(self, program: Evaluated, stencil: Stencil, has_costs_alone: bool) -> int:
        is_exact = has_costs_alone and self._has_exact_costs
        return program.dim if is_exact else stencil.pattern.shape[1]

    def _along(
        self,
        program: Evaluated,
        z: Tensor,
        weights: list[Tensor],
        stencil: Stencil,
        is_flat: bool,
        is_rough: bool,
    ) -> list[Tensor]:
        if not is_flat:
            return _by_differences(program, z, weights, stencil, stepping=True)
        of_costs = _by_autograd if is_rough and self._has_exact_costs else _by_differences
        values, slopes, *curvatures = of_costs(program, z, weights, stencil, stepping=False)
        steps = linearise(program, z)
        following = slice(1, 1 + program.model.state_dim)
        values[:-1, :, following] = steps[..., 0]
        slopes[:-1, :, following] = steps[..., 1:]
        return [values, slopes, *curvatures]

    def passes_within(self, rollouts: int) -> int:
        first = self._dim + _LINE_SEARCH
        second = self._dim**2 + _LINE_SEARCH
        left = rollouts - _FIRST_ORDER_PASSES * first
        return _FIRST_ORDER_PASSES + left // (second if self.may_curve and left > 0 else first)

    def is_first_order(self, passes: int) -> bool:
        return passes < _FIRST_ORDER_PASSES or not self.may_curve

    def widened(self) -> Differences:
        other = copy.copy(self)
        other.may_curve = False
        return other


def derivatives_of(model: Model, is_differentiable: Callable[[bool], bool] = bool) -> Differences:
    """The one place that picks a problem's provider. It asks with or without the dynamics."""
    if not model.budget.allows_stencils:
        return SimulatorJacobians(model.state_dim + model.control_dim, is_differentiable(False))
    return Autograd() if not model.is_black_box and is_differentiable(True) else Differences()


def _stencil(program: Evaluated, weights: Tensor | None) -> Stencil:
    """In many dimensions it gives slopes alone, and `_curvatures` does the rest."""
    has_curvature = weights is not None and program.dim <= _MOST_WEIGHTED
    return central(program.dim, program.width, has_curvature, program.model.device)


def _by_autograd(
    program: Evaluated, z: Tensor, weights: list[Tensor], stencil: Stencil, stepping: bool
) -> list[Tensor]:
    """Without `stepping`, the dynamics are not called."""
    found = program.differentiate(z, *weights, stepping=stepping)
    if math.isfinite(sum(float(part.sum()) for part in found[1:])):
        return found
    # A root has no slope at zero, though a formula that contains it may have one.
    measured = _by_differences(program, z, weights, stencil, stepping)
    return [a.where(a.isfinite(), b) for a, b in zip(found, measured, strict=True)]


def _by_differences(
    program: Evaluated, z: Tensor, weights: list[Tensor], stencil: Stencil, stepping: bool
) -> list[Tensor]:
    values = program.evaluate(z, z, stencil.pattern, stepping)
    centre = values[..., 0].clone()
    if not stepping:
        values[:-1, :, 1 : 1 + program.model.state_dim] = 0
    slopes, *curvatures = stencil.derivatives(values, *weights)
    if weights and not curvatures:
        curvatures = [_curvatures(program, z, weights[0], stepping)]
    return [centre, slopes, *curvatures]


def _curvatures(program: Evaluated, z: Tensor, weights: Tensor, stepping: bool) -> Tensor:
    """(N + 1, L, d, d), of the weighted sum, from a piece of the stencil at a time."""
    pattern = around(stencil(program.dim, z), program.width)[:, 1:]
    points = max(1, _MOST_NUMBERS // (z.numel() + weights.numel()))
    sums = []
    for piece in pattern.split(points, 1):
        values = program.evaluate(z, z, piece.contiguous(), stepping)
        if not stepping:
            values[:-1, :, 1 : 1 + program.model.state_dim] = 0
        sums.append((weights.unsqueeze(-2) @ values).squeeze(-2))
    _, _, hessian = stencil_derivatives(torch.cat(sums, -1), program.dim)
    return hessian / program.width**2


def linearise(program: Evaluated, z: Tensor) -> Tensor:
    """(N, L, n, 1 + d): the next states along plans (N + 1, L, d), and their slopes."""
    model = program.model
    n = program.model.state_dim
    dynamics = model.transition.dynamics
    if not model.has_jacobians:
        stencil = rough(program.dim, program.width, model.limits is not None, z.device)
        values = program.evaluate(z, z, stencil.pattern)[:-1, :, 1 : 1 + n]
        return torch.cat([values[..., :1], *stencil.derivatives(values)], -1)
    following = program.evaluate(z, z, along(z.new_zeros(1), program.dim))[:-1]
    x, u = (z[:-1] * program.unit).split([n, model.control_dim], -1)
    slopes = jacobians(dynamics, model.times[:-1, None], x, model.clip(u), model.dt[:, None])
    scaled = slopes * program.unit / program.scales.state.unsqueeze(-1)
    return torch.cat([following[:, :, 1 : 1 + n], scaled], -1)


def kinked_share(program: Evaluated, z: Tensor) -> float:
    """The part of the steps of a plan (N + 1, 1, d) at which slopes change abruptly nearby."""
    idle = torch.eye(program.model.state_dim, program.dim).to(z)
    here, around = (linearise(p, z)[..., 1:] - idle for p in (program, program.widened(_NEARBY)))
    change, *sizes = (slopes.norm(dim=(-2, -1)) for slopes in (here - around, here, around))
    return float((change > _ABRUPT * sum(sizes)).double().mean())


def values_along(program: Evaluated, z: Tensor, dz: Tensor, pattern: Pattern) -> Tensor:
    """The values (N + 1, L, 1 + n + K, A) at the A points of a `pattern` along `dz`."""
    lanes = _plans_at_once(program, pattern.shape[1])
    blocks = zip(z.split(lanes, 1), dz.split(lanes, 1), strict=True)
    return _side_by_side([program.evaluate(own, step, pattern) for own, step in blocks])


def _plans_at_once(program: Evaluated, points: int) -> int:
    """How many may be evaluated together, at so many points around each step."""
    return max(1, _MOST_NUMBERS // (program.model.steps * points * (program.dim + program.size)))


def _side_by_side(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(tuple(parts), 1)
