"""`ValueFunction`, and `Greedy`, which is the policy that follows from one."""

from __future__ import annotations

import os
from typing import Any, cast

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.differences import gradient_of
from torch_fbsde._core.arguments import as_count
from torch_fbsde._core.files import local_path
from torch_fbsde._core.grid import step_at
from torch_fbsde._core.mode import solver_mode
from torch_fbsde.bases.base import Basis
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.parts.task import Task, require_regression, task_of
from torch_fbsde.policies.lookahead import ClosedForm, LookaheadPolicy, Search
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.values.local import CorrectedValue, blank_value
from torch_fbsde.values.stored import save_value
from torch_fbsde.values.value import FittedValue, Value, query


class ValueFunction(nn.Module):
    """The cost-to-go v(t, x) = φ(z) · α(t), as a module. A new one is zero.

    z is the state, standardised on the paths to which the value is fitted, and φ is the basis.
    `backward_pass` sets the coefficients α. The value is linear between grid times. Unless it
    `is_stepwise`, it has a further term, which is a constant for each time or the quadratic of
    `start_from`. If the problem draws parameters, x is the state followed by all its parameters.

    Args:
        problem: It gives the time grid and the size of the state.
        basis: One of ours, or any module from (..., d) to (..., K). It is copied, so train
            `value.basis`. By default `Chebyshev(2)`.
        seed: Of the basis's first weights.

    Raises:
        ValueError: If the basis does not give finite features of that shape, or if the problem
            never ends, or has a sensor or hidden parameters.

    Examples:
        >>> value = fb.ValueFunction(fb.systems.pendulum(dt=0.1), fb.MLP())
        >>> value(0.0, torch.zeros(5, 2)).shape, value.coefficients.shape
        (torch.Size([5]), torch.Size([21, 65]))
    """

    fitted: Value
    controls: Tensor | None  # (N + 1, m): of the sampled paths, for the step into each grid time

    def __init__(
        self, problem: ControlProblem, basis: nn.Module | None = None, seed: int = 0
    ) -> None:
        basis = Chebyshev(2) if basis is None else basis
        with solver_mode():
            model = task_of(problem).model
            require_regression(problem, "ValueFunction")
            fitted = blank_value(model, basis, as_count("seed", seed, 0))
        self._hold(fitted, model.discount, False, model.rest.repeat(model.steps + 1, 1))

    def _hold(
        self, fitted: Value, discount: float, is_timeless: bool, controls: Tensor | None = None
    ) -> None:
        super().__init__()
        self.fitted = fitted
        self._discount = discount
        self._is_timeless = is_timeless
        self.register_buffer("controls", controls)
        table = dict(fitted.named_buffers(recurse=False)).get("coefficients")
        if table is not None and not table.requires_grad:
            del fitted.coefficients
            fitted.coefficients = nn.Parameter(table, requires_grad=False)

    @property
    def basis(self) -> Basis:
        """The features, whose parameters are what a basis learns."""
        return self.fitted.basis

    @property
    def coefficients(self) -> Tensor:
        """α: (N + 1, K), with a row for each grid time.

        It is a parameter that needs no gradient, until you call `requires_grad_()`.
        """
        return cast(Tensor, self.fitted.coefficients)

    @property
    def is_stepwise(self) -> bool:
        """Whether `backward_pass` fits each step on its own, as the paper does.

        It does for a `Chebyshev` basis, and for any without parameters that holds all quadratics.
        """
        return not isinstance(self.fitted, CorrectedValue)

    @property
    def times(self) -> Tensor:
        """The time grid (N + 1,)."""
        return self.fitted.times

    def forward(self, t: Tensor | float, x: Any) -> Tensor:
        """Give the cost-to-go, discounted to the time `t`.

        Args:
            t: The time: a number, or (...).
            x: States (..., n).

        Returns:
            Values (...), in the dtype of `x`.
        """
        t, states, dtype = query(t, x, self.times, self.fitted.state_dim)
        t = t.clamp(self.times[0], self.times[0 if self._is_timeless else -1])
        return (self.fitted(t, states) * (self._discount * (t - self.times[0])).exp()).to(dtype)

    def gradient(self, t: Tensor | float, x: Any, **options: Any) -> Tensor:
        """Give ∇v, which is the costate. It has gradients in turn, wherever the value has.

        Args:
            t: The time: a number, or (...).
            x: States (..., n).
            **options: Any further arguments of the call.

        Returns:
            (..., n), in the dtype of `x`.
        """
        t, states, dtype = query(t, x, self.times, self._size_of_state())
        is_trained = any(each.requires_grad for each in self.parameters())
        keep_graph = torch.is_grad_enabled() and (is_trained or states.requires_grad)
        with torch.inference_mode(False), torch.enable_grad():
            states = states.clone() if states.requires_grad else states.clone().requires_grad_()
            return gradient_of(self(t.clone(), states, **options), states, keep_graph).to(dtype)

    def _size_of_state(self) -> int:
        return self.fitted.state_dim

    def start_from(self, quadratic: ValueFunction) -> None:
        """Put a fitted quadratic under the features, which then learn what it leaves.

        Args:
            quadratic: A value on `Chebyshev(2)`, for the same problem.

        Raises:
            ValueError: If that is no quadratic, or this value `is_stepwise`.
        """
        own = self.fitted
        theirs = quadratic.fitted
        if not (
            isinstance(own, CorrectedValue)
            and type(theirs) is FittedValue
            and theirs.basis.is_quadratic
        ):
            raise ValueError(
                "start_from puts a quadratic under a basis such as MLP(). Call it on such "
                "a value, and pass one on Chebyshev(2)."
            )
        with solver_mode():
            own.quadratic.load_state_dict(theirs.state_dict())
            steps = torch.arange(len(own.times), device=own.times.device)
            own.curvature.copy_(theirs.jet(steps, theirs.frames.centre).hessian)
            if self.controls is not None and quadratic.controls is not None:
                self.controls.copy_(quadratic.controls)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, atomically. `load` reads it.

        Args:
            path: Of the file.
        """
        with solver_mode():
            save_value(self.fitted, self._discount, self._is_timeless, local_path("path", path))


class LoadedValue(ValueFunction):
    """One that was fitted before, and so needs no problem."""

    def __init__(self, fitted: Value, discount: float, is_timeless: bool) -> None:
        self._hold(fitted, discount, is_timeless)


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
    """The task of the `problem` on the device of the `value`, if both suit the part `name`."""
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
    is_exact &= model.objective.is_mean or not (model.control_makes_noise or model.triggers)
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
