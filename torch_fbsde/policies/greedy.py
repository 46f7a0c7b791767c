"""The policy that minimises one step's cost plus the value after it."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import identity, matvec, minimise_quadratic, rows_of, unexpanded
from torch_fbsde.models.transition import ControlTerms
from torch_fbsde.policies.valued import ValuedPolicy


class GreedyPolicy(ValuedPolicy):
    """u = argmin ½ uᵀ weight u + v(uncontrolled + slope u), with v replaced by its jet at the
    uncontrolled.
    """

    def forward(self, step: Tensor, x: Tensor) -> Tensor:
        return self.decide(step + 1, self.terms(step, x))

    def terms(self, step: Tensor, x: Tensor) -> ControlTerms:
        """All of `forward` that runs the user's functions."""
        t = rows_of(self.times, step)
        dt = rows_of(self.times, step + 1) - t
        weight = dt[..., None, None] * self.weight(t, x)
        return ControlTerms(*self.transition.affine(t, x, dt), weight)

    def decide(self, following: Tensor, terms: ControlTerms) -> Tensor:
        """The control (..., m) for the step into the grid time `following` (...)."""
        uncontrolled, slope, weight = (
            terms.uncontrolled,
            unexpanded(terms.slope),
            unexpanded(terms.weight),
        )
        _, gradient, hessian = self.value.jet(following, uncontrolled)
        curvature = slope.mT @ hessian @ slope
        if not self.value.has_convex_jets:
            curvature = floor_curvature(curvature)
        return minimise_quadratic(weight + curvature, matvec(slope.mT, gradient), self.limits)


def floor_curvature(matrix: Tensor) -> Tensor:
    """(..., m, m) made positive semi-definite by elimination that skips negative pivots.

    A definite matrix is unchanged. Unlike an eigendecomposition, this exports and vectorises.
    """
    if matrix.shape[-1] == 1:
        return matrix.clamp(min=0)
    total = torch.zeros_like(matrix)
    for k in range(matrix.shape[-1]):
        diagonal = (matrix * identity(matrix.shape[-1], matrix)).sum(-1).clamp(min=0)
        pivot = diagonal[..., k : k + 1]
        # In a semi-definite matrix no entry exceeds the geometric mean of its two diagonals.
        bound = (pivot * diagonal + 1e-300).sqrt()
        column = matrix[..., k].clamp(-bound, bound) / torch.where(pivot > 0, pivot, 1.0).sqrt()
        part = column.unsqueeze(-1) * column.unsqueeze(-2)
        total, matrix = total + part, matrix - part
    return total
