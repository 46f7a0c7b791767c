"""The paper's class of problems, in which the greedy control has a closed form."""

from __future__ import annotations

from torch import Tensor

from torch_fbsde.models.base import Model
from torch_fbsde.models.transition import ControlTerms, EulerTransition
from torch_fbsde.problems.calls import call, times_like


class AffineModel(Model):
    """x' = uncontrolled + slope u + Σ √dt ε, at the cost dt (q + ½ uᵀRu).

    A system's own `step` is simulated and planned as it is, and controlled as if it were affine.
    """

    @property
    def is_exact(self) -> bool:
        """Whether `control_terms` describe a step exactly."""
        return isinstance(self.transition, EulerTransition)

    def state_cost(self, t: Tensor, x: Tensor) -> Tensor:
        return call(self.cost_function.running, x, times_like(t, x), x)

    def control_terms(self, t: Tensor, x: Tensor, dt: Tensor) -> ControlTerms:
        """The step and its cost as a greedy policy sees them."""
        weight = dt[..., None, None] * self.cost_function.control_weight(t, x)
        return ControlTerms(*self.transition.affine(t, x, dt), weight)
