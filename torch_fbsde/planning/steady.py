"""The linear-quadratic regulator around one point, over an infinite horizon."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_fbsde._algebra import differences
from torch_fbsde._algebra.differences import Jet
from torch_fbsde._algebra.linalg import identity, outer, positive_part
from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import Scales
from torch_fbsde.planning.riccati import Stages, solve_backward

_LEAST_WEIGHT = 1e-10  # of a step's share of the cost scale, so that all that can be held is held
_STEPS, _ROUNDS = 256, 8  # Steps of the recursion are made so many at a time, for so many grids.
_SETTLED, _EXPLODED = 1e-13, 1e14  # a relative change, and a curvature in the problem's scales
_PATIENCE = 10_000  # steps. Several times as many converge a recursion that gains 0.02% at each.
_WIDTH = 1e-3  # in scales: of the differences around an equilibrium
_NEWTON_STEPS = 6  # towards one, from a state that is nearly at rest
_CONTROL_FIRST = 100.0  # Those steps would rather move a control so many scales than a state one.
_RANK = 1e-7  # They leave out directions with less than this share of the largest effect.


class Regulator(NamedTuple):
    """u = control + gains (x − state), and the value as a quadratic in (x − state) / scale."""

    state: Tensor  # (n,)
    control: Tensor  # (m,)
    gains: Tensor  # (m, n)
    value: Jet


def regulator(
    model: Model, scales: Scales, x: Tensor, u: Tensor, costate: Tensor, width: float
) -> Regulator | None:
    """The fixed point of Riccati's recursion, or None if it grows without bound.

    The problem is expanded at `x` (n,) and `u` (m,), by differences of this `width` in scales. The
    `costate` (n,) after a step, in scales, weighs the curvature of the dynamics.
    """
    n = len(x)
    unit = torch.cat([scales.state, scales.control])
    t = model.times[0]
    dt = model.dt[0]
    z = torch.cat([x, u]) / unit
    widths = torch.full_like(unit, width)

    def step(points: Tensor) -> Tensor:
        states, controls = (points * unit).split([n, len(u)], -1)
        return model.step(t, states, controls, dt) / scales.state

    def cost(points: Tensor) -> Tensor:
        states, controls = (points * unit).split([n, len(u)], -1)
        return model.cost(t, states, controls, dt) / scales.cost

    slopes = differences.jacobian(step, z, widths)
    paid = differences.jet(cost, z, widths)
    hessian = paid.hessian + _LEAST_WEIGHT / model.steps * identity(len(z), z)
    if costate.any() and model.budget.allows_stencils:
        hessian = hessian + differences.jet(lambda p: step(p) @ costate, z, widths).hessian
    kept = math.exp(-model.discount * float(dt))
    # A constant state of one comes first, and carries the offsets.
    moves = pad(torch.cat([(step(z) - z[:n]).unsqueeze(-1), slopes], -1), (0, 0, 1, 0))
    moves[0, 0] = 1
    # Under a discount, a value that still grows is taken for infinite. So it gets far longer.
    patience = max(model.steps, _PATIENCE) if model.discount else model.steps
    for curvature in (hessian, positive_part(hessian.nan_to_num(0, 0, 0))):
        weights = pad(curvature, (1, 0, 1, 0))
        weights[0, 0], weights[0, 1:], weights[1:, 0] = 2 * paid.value, paid.gradient, paid.gradient
        found = _fixed_point(math.sqrt(kept) * moves, weights, patience)
        if found and not (found.is_growing and model.discount):
            P, gains, _ = found
            factor = model.noise_factor(t, x, dt, u) / scales.state.unsqueeze(-1)
            noise = ((P[1:, 1:] @ factor) * factor).sum() * (kept / (1 - kept) if kept < 1 else 0)
            value = Jet(
                *(scales.cost * each for each in ((P[0, 0] + noise) / 2, P[0, 1:], P[1:, 1:]))
            )
            control = u + scales.control * gains[:, 0]
            return Regulator(
                x, control, gains[:, 1:] * outer(scales.control, 1 / scales.state), value
            )
    return None


def equilibrium(model: Model, scales: Scales, x: Tensor) -> tuple[Tensor, Tensor]:
    """A state (n,) near `x` and a control (m,) that keeps it there, by Gauss–Newton steps."""
    n = len(x)
    unit = torch.cat([scales.state, _CONTROL_FIRST * scales.control])
    u = model.holding(x)
    for _ in range(_NEWTON_STEPS):
        moves = _scaled_slopes(model, scales, x, u)
        moves[:, :n] -= identity(n, x)
        moves[:, n:] *= _CONTROL_FIRST
        drift = (model.step(model.times[0], x, u, model.dt[0]) - x) / scales.state
        change = unit * (torch.linalg.pinv(moves, rtol=_RANK) @ drift)
        x = x - change[:n]
        u = model.clip(u - change[n:])
    return x, u


def stabilising_gains(
    model: Model, scales: Scales, x: Tensor, u: Tensor, effort: float, steps: int
) -> Tensor | None:
    """K (m, n) for the cost |δx|² + effort |δu|² in scales, around an equilibrium.

    The recursion runs for several times so many `steps`. None if it grows without bound.
    """
    moves = pad(_scaled_slopes(model, scales, x, u), (1, 0, 1, 0))  # There are no offsets.
    weights = torch.cat([x.new_zeros(1), torch.ones_like(x), torch.full_like(u, effort)]).diag()
    found = _fixed_point(moves, weights, steps)
    return found and found.gains[:, 1:] * outer(scales.control, 1 / scales.state)


def _scaled_slopes(model: Model, scales: Scales, x: Tensor, u: Tensor) -> Tensor:
    """[A B] (n, n + m): the Jacobian of the first step, in scales."""
    unit = torch.cat([scales.state, scales.control])

    def step(points: Tensor) -> Tensor:
        states, controls = points.split([len(x), len(u)], -1)
        return model.step(model.times[0], states, controls, model.dt[0]) / scales.state

    return differences.jacobian(step, torch.cat([x, u]), _WIDTH * unit) * unit


class _FixedPoint(NamedTuple):
    hessian: Tensor  # P (1 + n, 1 + n)
    gains: Tensor  # (m, 1 + n)
    is_growing: bool


def _fixed_point(moves: Tensor, weights: Tensor, steps: int) -> _FixedPoint | None:
    """For `moves` (1 + n, 1 + d), after at most several times so many `steps`."""
    size = len(moves)
    hessians = weights.repeat(_STEPS + 1, 1, 1, 1)
    slopes = moves.expand(_STEPS, 1, -1, -1)
    stages = Stages(slopes, moves.new_zeros(_STEPS, 1, size), hessians, hessians[..., 0] * 0)
    for _ in range(_ROUNDS * (1 + steps // _STEPS)):
        before = hessians[-1, 0, :size, :size]
        values = solve_backward(stages, native=True)
        P = values.first_hessian[0]
        if not (values.is_convex and P[1:, 1:].abs().max() < _EXPLODED):
            return None
        change = (P - before).abs()
        _ = before.copy_(P)
        if change.max() <= _SETTLED * P.abs().max():
            break
    is_growing = change[1:, 1:].max() > _SETTLED**0.25 * P[1:, 1:].abs().max()
    return _FixedPoint(P, values.gains[0, 0, :, :-1], bool(is_growing))
