"""The method of a differentiable solve."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.status import Progress
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.methods.base import Method, Step
from torch_fbsde.methods.blanks import fitted_of, linear
from torch_fbsde.methods.result import Result
from torch_fbsde.methods.trajectory.feedback import PlanFeedback
from torch_fbsde.methods.trajectory.method import TrajectoryOptimisation
from torch_fbsde.parts.task import task_of
from torch_fbsde.planning.nearby import replan
from torch_fbsde.planning.optimum import Optimum, Tables
from torch_fbsde.planning.plan import Plan
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.controller import Controller
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.values.value import FittedValue

_TIGHT = 1e-7  # of the cost: a plan that shows which limits hold


class ExactFeedback(PlanFeedback):
    """The best plan, solved to rounding, with its own linear feedback.

    No sample enters the result, so it is a smooth function of the problem. If no plan can be
    solved so, `optimum` stays None and the planner's policy is the result.
    """

    optimum: Optimum | None = None

    def try_plan(self, plan: Plan, is_first: bool) -> None:
        if not is_first:
            return
        model = self.task.model
        program = self.task.planner.program
        self.optimum = Optimum.near(program, plan)
        if self.optimum is None and plan.converged:
            closer = replan(program, plan, _TIGHT)
            self.optimum = closer and Optimum.near(program, closer)
        if self.optimum is None:
            super().try_plan(plan, is_first)
            return
        blank = linear(model)
        value = fitted_of(blank)
        fill(blank.policy, value, *buffers(value, self.optimum.tables(model, keep_graph=False)))
        x, u = self.optimum.z.detach().tensor_split([model.state_dim], -1)
        # A simulator may share a recording, which reads the tensors that the policy had at first.
        candidate = Candidate(model, value, blank.policy)
        self.try_candidate(candidate, plan._replace(states=x, controls=u[:-1]))


class ExactPlan(Method):
    """One iteration of that. It is never resumed, so it keeps its `optimum` for the gradients."""

    watches_clock = True
    optimum: Optimum | None = None

    def __init__(self, planner: TrajectoryOptimisation) -> None:
        self.planner = planner

    def settings(self, problem: ControlProblem) -> dict[str, Any]:
        return self.planner.settings(problem)

    def init(self, problem: ControlProblem, start: Controller | None) -> dict[str, Result]:
        return {}

    @solver_mode()
    def step(self, problem: ControlProblem, state: dict[str, Result], seed: int) -> Step:
        feedback = ExactFeedback(task_of(problem), self.planner.tuning)
        result = feedback.best()
        self.optimum = feedback.optimum
        is_converged = self.optimum is not None or result.progress == Progress.AT_REST
        return Step({"result": result}, is_converged, stalled=not is_converged, is_last=True)

    def policy(self, problem: ControlProblem, state: dict[str, Result]) -> Result:
        return state["result"]


def buffers(value: FittedValue, tables: Tables) -> tuple[Tensor, ...]:
    """What `fill` takes."""
    assert isinstance(value.basis, Chebyshev)
    return *tables[:3], value.basis.collapse(tables.value)


def fill(policy: FeedbackPolicy, value: FittedValue, states: Tensor, *others: Tensor) -> None:
    """Give a linear policy and its quadratic value these tensors, with any graph that they have."""
    assert isinstance(policy, LinearPolicy)
    policy.controls, policy.gains, value.coefficients = (tensor.contiguous() for tensor in others)
    value.frames.centre = states.contiguous()
    policy.states = value.frames.centre[:-1].clone()
    value.frames.whitening[:] = torch.eye(policy.states.shape[1]).to(states)
