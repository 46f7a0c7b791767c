"""The targets of the backward pass for learnable features: TD(λ) for the value and its slope.

Let u* be the greedy control at a sample X_i, and x± = step(X_i, u*) ± Σ √Δt ε. The present fit
misses the Bellman equation there by

    δ_i = Δt ℓ(X_i, u*) + ½ [v_{i+1}(x₊) + v_{i+1}(x₋)] − v_i(X_i).

This is the paper's backward equation. Its Girsanov term and its martingale Z·ΔW are both in the
difference between v_{i+1}(x±) and v_{i+1}(X_{i+1}), so δ holds under any sampling control, and has
almost no noise. The errors of the value and of its slope then add up along the path:

    e_i = δ_i + λ e_{i+1},        p_i = ∇δ_i + λ A_iᵀ p_{i+1}.

∇δ holds u* fixed, by the envelope theorem. A_i is the Jacobian of a step, with the policy's mean
feedback. The targets are v + e and ∇v + p. With λ = 1 a pass would evaluate the policy over the
whole horizon, and the greedy step from a poor policy would overshoot.

Derivatives of the user's functions are finite differences.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import identity, matvec, wrap_angles
from torch_fbsde.parts.task import Task
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.values.corrected import CorrectedValue

WIDTH = 1e-4  # of differences, in state scales. It is wide enough for functions in float32.


class Slopes(NamedTuple):
    """A function and its gradient at some samples."""

    values: Tensor  # (...)
    gradients: Tensor  # (..., n)


class Errors(NamedTuple):
    """At one step of M paths."""

    fitted: Slopes  # v and ∇v
    bellman: Slopes  # δ and ∇δ
    jacobians: Tensor  # (M, n, n): Aᵀ
    goes_on: Tensor  # (M,): whether the path makes this step


def mean_slopes(task: Task, x: Tensor, outputs: Tensor) -> Tensor:
    """(..., n, k): the linear regression of `outputs` (..., M, k) on the states `x` (..., M, n).

    By Stein's lemma, that is the mean of their derivative over a Gaussian cloud.
    """
    unit = task.scales.state
    offsets = wrap_angles(x - x.median(-2, keepdim=True).values, task.model.periodic) / unit
    offsets = offsets - offsets.mean(-2, keepdim=True)
    gram = offsets.mT @ offsets + WIDTH**2 * identity(len(unit), x)
    slopes = torch.linalg.solve_ex(gram, offsets.mT @ outputs.nan_to_num(0, 0, 0)).result
    return slopes / unit.unsqueeze(-1)


def _with_slopes(task: Task, function: Callable[[Tensor], Tensor], x: Tensor) -> Slopes:
    """Values (..., k) and one-sided slopes (..., n, k) of a function from (..., P, n)."""
    widths = WIDTH * task.scales.state
    offsets = identity(len(widths) + 1, x)[:, 1:] * widths
    table = function(x.unsqueeze(-2) + offsets)
    return Slopes(table[..., 0, :], (table[..., 1:, :] - table[..., :1, :]) / widths.unsqueeze(-1))


def terminal_errors(task: Task, value: CorrectedValue, x: Tensor) -> Errors:
    """Of the last grid time, at the states `x` (M, n), where δ = g − v."""
    fitted = Slopes(*value.slope(task.model.steps, x))
    cost = _with_slopes(task, lambda points: task.model.final_cost(points).unsqueeze(-1), x)
    bellman = Slopes(cost.values[..., 0] - fitted.values, cost.gradients[..., 0] - fitted.gradients)
    ends = torch.zeros_like(x[:, 0], dtype=torch.bool)
    return Errors(fitted, bellman, x.new_zeros(*x.shape, x.shape[-1]), ends)


def bellman_errors(
    task: Task,
    value: CorrectedValue,
    policy: FeedbackPolicy,
    step: Tensor,
    x: Tensor,
    noise: Tensor,
) -> Errors:
    """At a `step` () and the states `x` (M, n), for standard normal `noise` (M, p)."""
    model = task.model
    n = model.state_dim
    t = model.times[step]
    dt = model.dt[step]
    u = policy(step, x)

    def outcome(points: Tensor) -> Tensor:
        """(M, P, 1 + 2 n): the step's cost, its mean, and the push of the noise."""
        held = u.unsqueeze(-2).expand(*points.shape[:-1], -1)
        cost = model.cost(t, points, held, dt)
        mean = model.step(t, points, held, dt)
        push = matvec(model.noise_factor(t, points, dt, held), noise.unsqueeze(-2))
        return torch.cat([cost.unsqueeze(-1), mean, push.expand_as(mean)], -1)

    outcomes, slopes = _with_slopes(task, outcome, x)
    cost, mean, push = outcomes.split([1, n, n], -1)
    cost_slope, mean_slope, push_slope = slopes.split([1, n, n], -1)
    up = Slopes(*value.slope(step + 1, mean + push))
    down = Slopes(*value.slope(step + 1, mean - push))
    both = torch.stack([up.values, down.values], -1)
    expected = model.objective.over(both)
    shares = model.objective.shares(both)
    from_up = shares[..., :1] * up.gradients
    from_down = shares[..., 1:] * down.gradients
    gradient = cost_slope[..., 0] + matvec(mean_slope, from_up + from_down)
    gradient = gradient + matvec(push_slope, from_up - from_down)

    backed_up = Slopes(cost[..., 0] + expected, gradient)
    unsteered = model.step(t, x, u.nanmean(0).expand_as(u), dt)
    jacobians = mean_slope + mean_slopes(task, x, mean - unsteered)

    has_stopped = model.has_stopped(t, x)
    if has_stopped.any():  # There the value is what a path pays, and no later error counts.
        paid = _with_slopes(task, lambda points: model.stop_cost(t, points).unsqueeze(-1), x)
        backed_up = Slopes(
            paid.values[..., 0].where(has_stopped, backed_up.values),
            paid.gradients[..., 0].where(has_stopped.unsqueeze(-1), backed_up.gradients),
        )
        jacobians = jacobians.where(~has_stopped[:, None, None], 0.0)
    fitted = Slopes(*value.slope(step, x))
    bellman = Slopes(backed_up.values - fitted.values, backed_up.gradients - fitted.gradients)
    return Errors(fitted, bellman, jacobians, ~has_stopped)


def carried_back(errors: Errors, later: Slopes, steps: int, kept: float) -> Slopes:
    """e (M,) and p (M, n) from the `later` ones, over so many `steps` with the same `errors`.

    `kept` is λ.
    """
    values, gradients = later
    for _ in range(steps):
        values = errors.bellman.values + kept * values.where(errors.goes_on, 0.0)
        gradients = errors.bellman.gradients + kept * matvec(errors.jacobians, gradients)
    return Slopes(values, gradients)
