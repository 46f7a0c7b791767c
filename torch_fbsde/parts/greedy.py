"""`Greedy`."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._core.grid import step_at
from torch_fbsde._core.mode import solver_mode
from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.parts.task import Task, require_regression, task_of
from torch_fbsde.parts.value import ValueFunction
from torch_fbsde.policies.lookahead import ClosedForm, LookaheadPolicy
from torch_fbsde.policies.search import Search
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.values.value import FittedValue, query

_SPACING = 0.02  # of a stencil of controls, in their scales. It suits functions in float32 too.


class Greedy(nn.Module):
    """The policy u(t, x) = argmin_u [Δt ℓ + E v(t + Δt, x′)], within the limits.

    For dX = (f + G u) dt + Σ dW and the control cost ½ uᵀRu, that tends to −R⁻¹Gᵀ∇v as the step
    shrinks. The policy holds the value itself, so it follows every change to that, and passes
    gradients to it.

    Args:
        problem: It gives the dynamics and the cost, which are copied.
        value: On that problem's grid.

    Raises:
        ValueError: If the value is of another grid or state, or is a critic's.

    Examples:
        >>> problem = fb.systems.pendulum(dt=0.1)
        >>> policy = fb.Greedy(problem, fb.ValueFunction(problem))
        >>> policy(0.0, torch.ones(5, 2)).shape
        torch.Size([5, 1])
    """

    def __init__(self, problem: ControlProblem, value: ValueFunction) -> None:
        super().__init__()
        with solver_mode():
            task = task_for(problem, value, "Greedy")
            self.rule = greedy_policy(task, value)
        self.problem = problem
        self.value = value
        if value.times.dtype != torch.float64:
            self.to(value.times.dtype)

    def forward(self, t: Tensor | float, x: Any) -> Tensor:
        """Give the controls. That of each grid step holds until the next.

        Args:
            t: The time: a number, or (...).
            x: States (..., n).

        Returns:
            Controls (..., m), in the dtype of `x`.
        """
        rule = self.rule
        t, states, dtype = query(t, x, rule.times, rule.value.state_dim)
        _follow(rule, self.value)
        return rule(step_at(rule.times, t).clamp(max=rule.last_step), states).to(dtype)


def task_for(problem: ControlProblem, value: ValueFunction, name: str) -> Task:
    """That of the `problem` on the device of the `value`, if the two suit the part of this name."""
    if not isinstance(value, ValueFunction):
        raise ValueError(f"value is {type(value).__name__}. Pass an fb.ValueFunction.")
    task = task_of(problem, value.times.device)
    require_regression(problem, name)
    if not isinstance(value.fitted, FittedValue):
        raise ValueError(f"{name} cannot take a critic's value. Pass a new fb.ValueFunction.")
    model = task.model
    has_the_grid = value.times.shape == model.times.shape
    has_the_grid = has_the_grid and torch.allclose(value.times.to(model.times), model.times)
    if not has_the_grid or value.fitted.state_dim != model.state_dim:
        raise ValueError(
            "The value is for another problem, with another time grid or size of state. Make one "
            "with fb.ValueFunction(problem, basis)."
        )
    return task


def lookahead_policy(task: Task, value: FittedValue) -> LookaheadPolicy:
    """In closed form if the model is affine in its control, and otherwise by a search."""
    model = task.model
    if isinstance(model, AffineModel):
        return LookaheadPolicy.on(model, value, minimiser=ClosedForm())
    is_exact = value.basis.is_quadratic and task.structure.is_parabolic
    is_exact &= not (model.objective.aversion and model.control_makes_noise)
    search = Search.near_paths(model, task.scales.control, None if is_exact else _SPACING)
    return LookaheadPolicy.on(model, value, minimiser=search)


def greedy_policy(task: Task, value: ValueFunction) -> LookaheadPolicy:
    assert isinstance(value.fitted, FittedValue)
    policy = lookahead_policy(task, value.fitted)
    _follow(policy, value)
    return policy


def greedy_candidate(task: Task, value: ValueFunction) -> Candidate:
    """It holds the `value` itself, which must then stay as it is."""
    policy = greedy_policy(task, value)
    return Candidate(task.model, policy.value, policy)


def _follow(policy: LookaheadPolicy, value: ValueFunction) -> None:
    """A search of several rounds begins at the controls of the paths that were sampled."""
    search = policy.minimiser
    if isinstance(search, Search) and len(search.fractions) and value.controls is not None:
        search.starts = value.controls
