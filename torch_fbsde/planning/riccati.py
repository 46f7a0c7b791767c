"""The exact solution of a linear-quadratic problem with offsets, for many lanes at once."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.jets import Jet
from torch_fbsde._algebra.linalg import eliminate, matvec
from torch_fbsde._algebra.tilting import tilted
from torch_fbsde._native import Loop


class Stages(NamedTuple):
    """δx' = slopes δz + defect, at the cost ½ δzᵀ hessian δz + gradientᵀδz, where z = (x, u)."""

    slopes: Tensor  # (N, L, n, d)
    defect: Tensor  # (N, L, n)
    hessian: Tensor  # (N + 1, L, d, d). Of the last, only the part in x is read.
    gradient: Tensor  # (N + 1, L, d)


class Values(NamedTuple):
    """The cost-to-go ½ δxᵀP δx + pᵀδx, and the policy δu = K δx + k that attains it."""

    first_hessian: Tensor  # P (L, n, n) at the start
    first_gradient: Tensor  # p (L, n)
    pivots: Tensor  # (L,): the least that the recursion met, or 1
    later_hessians: Tensor  # (N, L, n, n), after each step
    later_gradients: Tensor  # (N, L, n)
    gains: Tensor  # [K k] (N, L, m, n + 1)

    @property
    def hessians(self) -> Tensor:
        """(N + 1, L, n, n)."""
        return torch.cat([self.first_hessian[None], self.later_hessians])

    @property
    def gradients(self) -> Tensor:
        """(N + 1, L, n)."""
        return torch.cat([self.first_gradient[None], self.later_gradients])

    @property
    def is_convex(self) -> Tensor:
        """(L,): whether the policy is a minimum."""
        return self.pivots > 0


def _backward(P: Tensor, p: Tensor, least: Tensor, *stage: Tensor) -> tuple[Tensor, ...]:
    slopes, defect, hessian, gradient = stage
    n = P.shape[-1]
    # The last column carries the linear terms through the same products as the quadratic ones.
    carried = torch.cat([P @ slopes, (p + matvec(P, defect)).unsqueeze(-1)], -1)
    whole = torch.cat([hessian, gradient.unsqueeze(-1)], -1) + slopes.mT @ carried
    linear = torch.cat([whole[..., :n], whole[..., -1:]], -1)
    solved, pivot = eliminate(whole[..., n:, n:-1], linear[..., n:, :])
    updated = linear[..., :n, :] - linear[..., n:, :n].mT @ solved
    earlier = 0.5 * (updated[..., :n] + updated[..., :n].mT), updated[..., n]
    return *earlier, torch.minimum(least, pivot), P, p, -solved


def _averse(*given: Tensor) -> tuple[Tensor, ...]:
    c, P, p, least, aversion, factor, *stage = given
    (level, slope, bend), room = tilted(Jet(c, p, P), factor, aversion)
    earlier, gradient, least, _, _, policy = _backward(bend, slope, least.minimum(room), *stage)
    slopes, defect, _, own = stage
    pushed = slope + matvec(bend, defect)
    pull = (own + matvec(slopes.mT, pushed))[..., P.shape[-1] :]
    level = level + ((slope + pushed) * defect).sum(-1) / 2 + (pull * policy[..., -1]).sum(-1) / 2
    return level, earlier, gradient, least, P, p, policy, level


def _forward(x: Tensor, *stage: Tensor) -> tuple[Tensor, ...]:
    slopes, defect, policy, P, p = stage
    z = torch.cat([x, matvec(policy[..., :-1], x) + policy[..., -1]], -1)
    following = matvec(slopes, z) + defect
    return following, z, p + matvec(P, following)


def _spread(covariance: Tensor, *stage: Tensor) -> tuple[Tensor, ...]:
    closed, added = stage
    return closed @ covariance @ closed.mT + added, covariance


def _carried(product: Tensor, closed: Tensor) -> tuple[Tensor, ...]:
    return closed @ product, product


_LOOPS = {
    (step, native): Loop(step, native)
    for step in (_backward, _averse, _forward, _spread, _carried)
    for native in (False, True)
}


def solve_backward(stages: Stages, native: bool) -> Values:
    slopes, defect, hessian, gradient = stages
    n, steps = defect.shape[-1], [slopes, defect, hessian[:-1], gradient[:-1]]
    carry = (hessian[-1, :, :n, :n], gradient[-1, :, :n], defect.new_ones(defect.shape[1]))
    return Values(*_LOOPS[_backward, native].scan(carry, (), steps, True))


def solve_averse(
    stages: Stages, factors: Tensor, aversion: float, native: bool
) -> tuple[Values, Tensor]:
    """Jacobson's and Whittle's recursion for log E exp(θ J) / θ, for noise factors (N, L, n, p).

    Also returns the value's constants (N, L). If it is infinite, the values are not convex.
    """
    slopes, defect, hessian, gradient = stages
    n, steps = defect.shape[-1], [factors, slopes, defect, hessian[:-1], gradient[:-1]]
    ones, rates = defect.new_ones(defect.shape[1]), defect.new_full((len(defect),), aversion)
    carry = (0 * ones, hessian[-1, :, :n, :n], gradient[-1, :, :n], ones)
    _, *values, constants = _LOOPS[_averse, native].scan(carry, [rates], steps, True)
    return Values(*values), constants


def solve_forward(stages: Stages, values: Values, native: bool) -> tuple[Tensor, Tensor]:
    """From δx = 0: the optimal δz (N + 1, L, d), and the costates (N, L, n) after each step."""
    steps = (
        stages.slopes,
        stages.defect,
        values.gains,
        values.later_hessians,
        values.later_gradients,
    )
    start = (torch.zeros_like(values.first_gradient),)
    moves = torch.zeros_like(stages.gradient, memory_format=torch.contiguous_format)
    last, _, costates = _LOOPS[_forward, native].scan(start, (), steps, into=[moves[:-1]])
    moves[-1, :, : last.shape[-1]] = last
    return moves, costates


def covariances(first: Tensor, closed: Tensor, added: Tensor, native: bool) -> Tensor:
    """(N + 1, n, n): of δx' = closed δx + noise, where the noise has the covariances `added`."""
    last, earlier = _LOOPS[_spread, native].scan(
        [first[None]], (), [closed[:, None], added[:, None]]
    )
    return torch.cat([earlier[:, 0], last])


def transported(first: Tensor, closed: Tensor, native: bool) -> Tensor:
    """(N, n, c): the changes `first` (n, c) of the start at each step, under δx' = closed δx."""
    return _LOOPS[_carried, native].scan([first[None]], (), [closed[:, None]])[1][:, 0]
