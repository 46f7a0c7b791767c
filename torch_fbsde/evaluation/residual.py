"""How far a value is from solving the Bellman equation, along fresh paths of its policy.

At a state X_i of a path, under the policy's control u_i, the value misses its equation by

    δ_i = Δt ℓ(X_i, u_i) + E v_{i+1}(x′) − v_i(X_i),       where v_N is the true terminal cost.

The sum R = Σ δ_i is the path's cost, less v_0 and the martingale Σ Z·ΔW. It is zero on every path
if v is the policy's true cost-to-go. Its mean is the error of v_0, and its variance is about
E ∫ |Z − Z_true|² dt. So E R² is the loss of deep BSDE, which bounds the errors of Y and Z (Han and
Long, arXiv:1811.01165). A policy that is greedy in v loses in proportion to that variance.

The expectation in δ is over every outcome of any jumps, and over one ± pair of Brownian draws.
Their own noise would add to E R², so each path has two sums R′ and R″ with independent draws, and
E R² = E R′R″.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_fbsde._core.random import normal, stream
from torch_fbsde.evaluation.rollout import rollout
from torch_fbsde.models.base import Model
from torch_fbsde.models.events import decided
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.sampling.simulator import Simulator
from torch_fbsde.values.value import Value

_SURE = 2.0  # standard errors of that product if R is zero, which are taken off
_TRIALS = 4  # next states for each state of a path: two ± pairs


def bellman_residual(simulator: Simulator, value: Value, starts: Tensor, seed: int) -> float:
    """√(E R²), in units of cost, over paths from the `starts` (M, n). Infinite if one diverges."""
    return root_mean_square(bellman_errors(simulator, value, starts, seed).sum(1))


def root_mean_square(estimates: Tensor) -> float:
    """√(E R²), from two independent `estimates` (2, M) of R, or 0 if noise may explain it."""
    first, second = estimates
    own_variance = (first - second).square().mean() / 2
    square = float((first * second).mean() - _SURE * own_variance / math.sqrt(len(first)))
    return math.sqrt(max(square, 0.0)) if math.isfinite(square) else math.inf


def bellman_errors(simulator: Simulator, value: Value, starts: Tensor, seed: int) -> Tensor:
    """(2, N, M): two independent estimates of δ along paths from the `starts` (M, n)."""
    model = simulator.model
    generator = stream(seed, "residual", device=model.device)
    rows_at_once = max(1, model.paths_at_once() // (_TRIALS * len(starts)))
    found = []

    def observe(cloud: Cloud, cost: Tensor) -> None:
        assert cloud.drive is not None
        for first in range(0, len(cloud.states), rows_at_once):
            rows = slice(first, first + rows_at_once)
            x = cloud.states[rows]
            noise = normal((2, *x.shape[:-1], model.noise_dim), generator)
            errors = _errors(model, value, cloud.steps[rows, None], x, cloud.drive[rows], noise)
            found.append(errors if cloud.live is None else errors.where(cloud.live[rows], 0.0))

    rollout(simulator, starts, (seed, "residual"), observer=observe)
    return torch.cat(found, 1)


def _errors(
    model: Model, value: Value, steps: Tensor, x: Tensor, u: Tensor, noise: Tensor
) -> Tensor:
    """δ (2, S, M), at `steps` (S, 1) and states (S, M, n), for two draws (2, S, M, p) of noise."""
    t = model.times[steps]
    dt = model.dt[steps]
    kinds = model.spread(t, x, u, dt, False).outcomes

    def over_jumps(diffused: Tensor) -> Tensor:
        total = plain = _cost_to_go(model, value, steps + 1, diffused)
        for chances, moves in kinds:
            landed = [diffused + move - moves[..., 0, :] for move in moves.unbind(-2)[1:]]
            later = [plain, *(_cost_to_go(model, value, steps + 1, each) for each in landed)]
            total = total + model.objective.weighed(torch.stack(later, -1), chances) - plain
        return total

    def expected(draw: Tensor) -> Tensor:
        pair = [model.sample(t, x, u, dt, decided(model, sign * draw, None)) for sign in (1, -1)]
        return model.objective.over(torch.stack([over_jumps(each) for each in pair], -1))

    after = torch.stack([expected(draw) for draw in noise])
    return model.cost(t, x, u, dt) + after - _cost_to_go(model, value, steps, x)


def _cost_to_go(model: Model, value: Value, steps: Tensor, x: Tensor) -> Tensor:
    """(S, M), discounted to the start. Where a path ends, it is what that really pays."""
    t = model.times[steps]
    own = model.ending.policy_step(steps)
    going_on = model.discounted(model.times[0] + t - model.times[own], value.at(own, x))
    if own[-1] == model.steps:
        going_on = torch.cat([going_on[:-1], model.terminal(x[-1:])])
    return model.or_stopped(t, x, going_on)
