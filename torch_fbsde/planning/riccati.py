"""The exact solution of a linear-quadratic problem with offsets, for many lanes at once."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import matvec, solve_definite
from torch_fbsde._native import Loop


class Stages(NamedTuple):
    """x' = A x + B u + gap, at the cost ½ xᵀQx + qᵀx + ½ uᵀRu + rᵀu. All are (N, L, ...)."""

    A: Tensor
    B: Tensor
    gap: Tensor
    Q: Tensor
    q: Tensor
    R: Tensor
    r: Tensor


class Direction(NamedTuple):
    """The optimal δx (N + 1, L, n) and δu (N, L, m), and the values ½ δxᵀP δx + pᵀδx."""

    states: Tensor
    controls: Tensor
    hessians: Tensor  # P (N + 1, L, n, n)
    gradients: Tensor  # p (N + 1, L, n)
    costates: Tensor  # p + P δx (N, L, n), after each step


def _backward(P: Tensor, p: Tensor, *stage: Tensor) -> tuple[Tensor, ...]:
    A, B, gap, Q, q, R, r = stage
    # The last column carries the linear terms through the same products as the quadratic ones.
    carried = torch.cat([P @ A, (p + matvec(P, gap)).unsqueeze(-1)], -1)
    coupling = B.mT @ carried + torch.cat([torch.zeros_like(B.mT), r.unsqueeze(-1)], -1)
    law = -solve_definite(R + B.mT @ (P @ B), coupling)
    updated = A.mT @ carried + coupling[..., :-1].mT @ law
    earlier = Q + 0.5 * (updated[..., :-1] + updated[..., :-1].mT), q + updated[..., -1]
    return *earlier, *earlier, law


def _forward(
    x: Tensor, A: Tensor, B: Tensor, gap: Tensor, law: Tensor, P: Tensor, p: Tensor
) -> tuple[Tensor, ...]:
    u = matvec(law[..., :-1], x) + law[..., -1]
    following = matvec(A, x) + matvec(B, u) + gap
    return following, following, u, p + matvec(P, following)


_LOOPS = {native: (Loop(_backward, native), Loop(_forward, native)) for native in (False, True)}


def solve_stages(
    stages: Stages, final_hessian: Tensor, final_gradient: Tensor, native: bool
) -> Direction:
    """From δx = 0, with the terminal cost's Hessian (L, n, n) and gradient (L, n)."""
    backward, forward = _LOOPS[native]
    _, _, hessians, gradients, laws = backward.scan(
        (final_hessian, final_gradient), (), stages, reverse=True
    )
    hessians = torch.cat([hessians, final_hessian.unsqueeze(0)])
    gradients = torch.cat([gradients, final_gradient.unsqueeze(0)])
    start = torch.zeros_like(final_gradient)
    _, states, controls, costates = forward.scan(
        (start,), (), (*stages[:3], laws, hessians[1:], gradients[1:])
    )
    return Direction(
        torch.cat([start.unsqueeze(0), states]), controls, hessians, gradients, costates
    )
