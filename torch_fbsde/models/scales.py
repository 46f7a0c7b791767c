"""A problem's goal and its natural units, from which every default size follows."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.expansion import convex_model
from torch_fbsde._algebra.linalg import identity
from torch_fbsde._core.random import sobol
from torch_fbsde.models.base import Model
from torch_fbsde.problems.costs import QuadraticCost

_MANOEUVRE = 0.1  # The part of the horizon over which a rate is taken to move a state.
_ESCAPE = 1e4  # A path this many state scales from the start has diverged.
_TERMINAL_SHARE = 0.1  # A terminal cost mostly acts as a constraint, and little of it is paid.


class Scales(NamedTuple):
    """Rescaling a state, a control or the cost rescales these alike."""

    goal: Tensor  # (N + 1, n): where the cost is least
    state: Tensor  # (n,)
    control: Tensor  # (m,)
    cost: float


def measure(model: Model) -> Scales:
    if type(model.objective) is QuadraticCost:
        start = model.x0.expand(model.steps + 1, -1)
        weighted = (model.objective.state_weight + model.objective.terminal_weight).diagonal() > 0
        return _scales(model, start - model.objective.error(model.times, start) * weighted)
    rough = _scales(model, model.x0.expand(model.steps + 1, -1))
    return _scales(model, _search_goal(model, rough.state).expand(model.steps + 1, -1))


def cost_unit(cost: float, scales: Scales) -> float:
    """What changes of `cost` are measured against. It ignores a large constant in the cost."""
    return max(min(abs(cost), scales.cost), 1e-4 * scales.cost)


def has_escaped(model: Model, scales: Scales, x: Tensor) -> Tensor:
    """(...): whether the states `x` (..., n) belong to paths that have diverged."""
    return ~((x - model.x0).abs() < _ESCAPE * scales.state).all(-1)


def resting_cost(model: Model, x: Tensor) -> Tensor:
    """(...): roughly what it costs to stay at `x` (..., n)."""
    horizon = model.times[-1] - model.times[0]
    return horizon * model.state_cost(model.times[-1], x) + _TERMINAL_SHARE * model.terminal(x)


def _scales(model: Model, goal: Tensor) -> Scales:
    x0, dim = model.x0, model.state_dim
    horizon = float(model.times[-1] - model.times[0])
    t, dt = model.times[0], model.dt[0]
    repeats = max(1.0, _MANOEUVRE * horizon / float(dt))
    coast, slope, _ = model.control_terms(t, x0, dt)
    wander = model.noise_factor(t, x0, dt).norm(dim=-1) * repeats**0.5
    if model.start.distribution is not None:
        wander = wander + model.start.sample(256, "scales").to(x0).std(0)
    unavoidable = torch.maximum((goal - x0).abs().amax(0), wander)
    state = torch.maximum(unavoidable, (coast - x0).abs() * repeats)

    resting = resting_cost(
        model, torch.stack([goal[-1], x0, x0 + wander, x0 - wander, goal[0], coast])
    )
    cost = float((resting - resting[0]).nan_to_num(0, 0, 0).abs().max()) or 1.0
    control = (2 * cost / (horizon * model.objective.control_weight(t, x0).diagonal())).sqrt()
    if model.limits is not None:
        control = torch.minimum(control, (model.limits[1] - model.limits[0]) / 2)
    state = torch.maximum(state, repeats * (slope.abs() @ control))

    # States that nothing moves directly take their size from those that drive them.
    settled = torch.zeros_like(state, dtype=torch.bool)
    for _ in range(dim):
        nudged = x0 + 0.01 * state.diag()
        response = model.control_terms(t, nudged, dt).coast - nudged - (coast - x0)
        driven = (100 * repeats * response.nan_to_num(0, 0, 0).abs()).amax(0)
        starved = ~settled & (state < 0.05 * driven)
        if not starved.any():
            break
        state, settled = torch.where(starved, driven, state), settled | starved
    fallback = torch.where(x0 != 0, x0.abs(), 1.0)
    state = torch.where(state > 1e-9 * x0.abs(), state, fallback)

    # A controller does not go where the cost forbids, however far the controls could take it.
    fractions = 0.7 ** torch.arange(16).to(x0)
    excursions = (fractions[:, None, None] * state.diag()).unsqueeze(0) * x0.new_tensor([1, -1])[
        :, None, None, None
    ]
    too_costly = (resting_cost(model, goal[-1] + excursions).mean(0) - resting[0] > cost).sum(0)
    return Scales(goal, torch.maximum(state * 0.7 ** too_costly.to(x0), unavoidable), control, cost)


def _search_goal(model: Model, scale: Tensor) -> Tensor:
    """The nearest of the best minima (n,) that damped Newton steps find around the start."""

    def cost(x: Tensor) -> Tensor:
        return resting_cost(model, x).nan_to_num(torch.inf, torch.inf, torch.inf)

    x0 = model.x0
    x = x0 + 2 * scale * torch.cat([torch.zeros_like(x0)[None], sobol(15, len(x0)).to(x0)])
    lengths = x0.new_tensor([0, 1, 0.5, 0.2, 0.05, 0.01, 4])[:, None, None]
    for _ in range(30):
        value, gradient, hessian = convex_model(cost, x, 0.01 * scale)
        gradient, hessian = (
            (gradient * scale).nan_to_num(0, 0, 0),
            (hessian * scale * scale[:, None]).nan_to_num(0, 0, 0),
        )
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
    distance = ((x - x0) / scale).norm(dim=-1)
    goal = x[torch.where(lowest <= lowest.min() + slack, distance, torch.inf).argmin()].clone()
    for k in range(len(x0)):  # Coordinates that the cost ignores stay where they start.
        trial = torch.where(torch.arange(len(x0), device=x0.device) == k, x0, goal)
        goal = trial if cost(trial) <= cost(goal) + slack else goal
    return goal
