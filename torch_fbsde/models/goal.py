"""Where a problem wants its states to be."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._algebra import differences
from torch_fbsde._algebra.linalg import identity, outer, positive_part, wrap_angles
from torch_fbsde._algebra.quaternions import normalised, offset_from
from torch_fbsde._core.random import sobol
from torch_fbsde.models.base import Model
from torch_fbsde.problems.costs import QuadraticCost

_TERMINAL_SHARE = 0.1  # A terminal cost mostly acts as a constraint, and little of it is paid.
_DOUBLINGS = 16  # of the way to a goal. A cost that still falls there has no minimum.
_RETREATS = 48  # from a goal that is not allowed, each by 30%


def targeted(model: Model) -> Tensor:
    """(n,): whether the cost names a target for each state. Other goals are only estimates."""
    cost = model.cost_function
    if type(cost) is not QuadraticCost:
        return torch.zeros_like(model.x0, dtype=torch.bool)
    return (cost.state_weight + cost.terminal_weight).diagonal() > 0


def resting_cost(model: Model, x: Tensor) -> Tensor:
    """(...): roughly what it costs to stay at `x` (..., n)."""
    horizon = model.times[-1] - model.times[0]
    if model.discount:
        horizon = -torch.expm1(-model.discount * horizon) / model.discount
    last = model.terminal(x)
    if model.ending.pays_apart():
        last = last + model.stop_cost(model.times[0], x)
    return horizon * model.state_cost(model.times[-1], x) + _TERMINAL_SHARE * last


def onto_terminal_set(model: Model, x: Tensor, scale: Tensor) -> Tensor:
    """The state nearest to `x` (n,) that meets the terminal constraints, by Gauss–Newton steps."""
    constraints = model.constraints
    terminal = constraints.per_entry(lambda each: each.is_terminal, x) > 0
    equal = constraints.per_entry(lambda each: each.equal, x) > 0

    def values(states: Tensor) -> Tensor:
        return constraints(model.times[-1], states, model.rest, final=True)

    for _ in range(5):
        here = values(x[None])
        slopes = differences.jacobian(values, x, 1e-3 * scale) * scale
        broken = terminal & (equal | (here[0] > 0))
        if not broken.any() or not (here.isfinite().all() and slopes.isfinite().all()):
            break
        miss = here[:, broken]
        slopes = slopes[broken]
        sizes = slopes.norm(dim=-1, keepdim=True) + 1e-300
        x = x - scale * (torch.linalg.pinv(slopes / sizes, rtol=1e-6) @ (miss.T / sizes))[:, 0]
    return x


def search_goal(model: Model, scale: Tensor) -> Tensor:
    """The nearest of the best minima (n,) that damped Newton steps find around the start."""

    def cost(x: Tensor) -> Tensor:
        return resting_cost(model, x).nan_to_num(torch.inf, torch.inf, torch.inf)

    x0 = model.x0
    x = x0 + 2 * scale * torch.cat([torch.zeros_like(x0)[None], sobol(15, len(x0)).to(x0)])
    lengths = x0.new_tensor([0, 1, 0.5, 0.2, 0.05, 0.01, 4])[:, None, None]
    for _ in range(30):
        value, gradient, hessian = differences.jet(cost, x, 0.01 * scale)
        gradient = (gradient * scale).nan_to_num(0, 0, 0)
        hessian = positive_part(hessian * outer(scale, scale)).nan_to_num(0, 0, 0)
        # The damping limits a step to a few times the scale.
        damping = 0.25 * gradient.norm(dim=-1) + 1e-9 * hessian.abs().amax((-2, -1)) + 1e-300
        damped = hessian + damping[:, None, None] * identity(len(x0), x0)
        trials = x - lengths * scale * torch.linalg.solve_ex(damped, gradient).result.nan_to_num(
            0, 0, 0
        )
        lowest, choice = cost(trials).min(0)
        x = trials[choice, torch.arange(len(x))]
        slack = 1e-4 * (cost(x0) - lowest.min())
        if (value - lowest).nan_to_num(0, 0, 0).max() <= 0.1 * slack:
            break
    if model.is_black_box:  # Its joints may have made whole turns.
        for k in range(len(x0)):
            trials = x0 + wrap_angles(x - x0, (k,))
            x = torch.where((cost(trials) <= lowest + slack).unsqueeze(-1), trials, x)
    distance = ((x - x0) / scale).norm(dim=-1)
    goal = x[torch.where(lowest <= lowest.min() + slack, distance, torch.inf).argmin()].clone()
    for k in range(len(x0)):  # Coordinates that the cost ignores stay where they start.
        trial = torch.where(torch.arange(len(x0), device=x0.device) == k, x0, goal)
        goal = trial if cost(trial) <= cost(goal) + slack else goal
    if model.quaternions:
        return x0 + offset_from(normalised(goal, model.quaternions), x0, (), model.quaternions)
    return goal


def _is_barred(model: Model, x: Tensor) -> Tensor:
    """(...): whether states break a constraint at the end, where the start would not."""
    there, here = (model.constraints(model.times[-1], y, model.rest) for y in (x, model.x0))
    return ((there > 0) & (here <= 0)).any(-1)


def within_constraints(model: Model, goal: Tensor) -> Tensor:
    """`goal` (n,), or the furthest of some points on the way there that is allowed."""
    if not model.constraints.size:
        return goal
    tried = model.x0.lerp(goal, 0.7 ** torch.arange(_RETREATS).to(goal).unsqueeze(-1))
    return tried[(~_is_barred(model, tried)).int().argmax()]


def further(model: Model, goal: Tensor) -> tuple[Tensor, Tensor]:
    """`goal` (n,) with each coordinate moved on while the cost falls, and which fall for ever."""
    factors = 2.0 ** torch.arange(_DOUBLINGS + 1).to(goal)
    tried = goal + (factors - 1)[:, None, None] * (goal - model.x0).diag()
    costs = resting_cost(model, tried).nan_to_num(torch.inf, torch.inf, -torch.inf)
    costs[1:] = costs[1:].masked_fill(_is_barred(model, tried[1:]), torch.inf)
    rises = ~(costs.diff(dim=0) <= 0)
    falls_for_ever = ~rises.any(0) & (costs[-1] < costs[0])
    moved = model.x0 + factors[rises.int().argmax(0)] * (goal - model.x0)
    return torch.where(falls_for_ever, model.x0, moved), falls_for_ever
