"""The model of a problem whose control acts linearly and costs a quadratic."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._algebra.expansion import convex_model
from torch_fbsde._algebra.jets import Jet
from torch_fbsde._algebra.linalg import matvec, quadratic_form
from torch_fbsde.models.base import Expansion, Model, Widths
from torch_fbsde.models.transition import ControlTerms, EulerTransition
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.costs import QuadraticCost


class AffineModel(Model):
    """x' = coast + slope u + Σ √dt ε, at the cost dt (q + ½ uᵀRu).

    A system's own `step` is simulated as it is, but planned and controlled as if it were affine.
    """

    def __init__(self, problem: ControlProblem, device: torch.device | str = "cpu") -> None:
        super().__init__(problem, device)
        self.is_affine = isinstance(self.transition, EulerTransition)
        self.is_quadratic = (
            type(self.objective) is QuadraticCost
            and self.objective.control_weight.constant is not None
        )

    def step(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, terms: ControlTerms | None = None
    ) -> Tensor:
        return self.transition.advance(t, x, u, dt, terms)

    def cost(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        return dt * (self.state_cost(t, x) + quadratic_form(self.objective.control_weight(t, x), u))

    def control_terms(self, t: Tensor, x: Tensor, dt: Tensor) -> ControlTerms:
        weight = dt[..., None, None] * self.objective.control_weight(t, x)
        return ControlTerms(*self.transition.affine(t, x, dt), weight)

    def expand(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, widths: Widths) -> Expansion:
        dim, cost = self.state_dim, self.objective
        around = (t[..., None], x.unsqueeze(-2) + widths.offsets, u.unsqueeze(-2), dt[..., None])
        centre, plus, minus = self.step(*around).split([1, dim, dim], -2)
        A = (plus - minus).mT / (2 * widths.state)
        _, B, R = self.control_terms(t, x, dt)
        if widths.control is not None:
            B = self.slope_between(t, x, dt, u - widths.control, u + widths.control)
        if self.is_quadratic:
            assert isinstance(cost, QuadraticCost)
            Q = dt[..., None, None] * cost.state_weight
            q = matvec(Q, cost.error(t, x))
        else:
            _, q, Q = convex_model(
                lambda points: self.cost(around[0], points, *around[2:]), x, widths.cost
            )
        return Expansion(centre[..., 0, :], A, B, Q, q, R, matvec(R, u))

    def expand_terminal(self, x: Tensor, widths: Widths) -> Jet:
        cost = self.objective
        if not self.is_quadratic:
            return convex_model(cost.terminal, x, widths.cost)
        assert isinstance(cost, QuadraticCost)
        error, weight = cost.error(self.times[-1], x), cost.terminal_weight
        value, gradient = quadratic_form(weight, error), matvec(weight, error)
        return Jet(value, gradient, weight.expand(len(x), -1, -1))
