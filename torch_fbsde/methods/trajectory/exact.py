"""The method of a differentiable solve."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.methods.trajectory.stage import TrajectoryStage, TrajectoryState
from torch_fbsde.planning.nearby import replan
from torch_fbsde.planning.optimum import Optimum, Tables
from torch_fbsde.planning.plan import Plan
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.sampling.simulator import policy_simulator
from torch_fbsde.values.value import FittedValue

_TIGHT = 1e-7  # of the cost: a plan that shows which limits hold


class Exact(TrajectoryStage):
    """One step: the best plan, solved to rounding, with its own linear feedback.

    No sample enters the result, so it is a smooth function of the problem. If no plan can be
    solved so, `optimum` stays None and the planner's controller is the result.
    """

    optimum: Optimum | None = None

    def _attempt(self, state: TrajectoryState, plan: Plan, is_first: bool) -> None:
        if not is_first:
            return
        context, program = self.context, self.context.planner.program
        self.optimum = Optimum.near(program, plan)
        if self.optimum is None and plan.settled and (closer := replan(program, plan, _TIGHT)):
            self.optimum = Optimum.near(program, closer)
        if self.optimum is None:
            super()._attempt(state, plan, is_first)
            return
        candidate, z = context.local_candidate(form="linear"), self.optimum.z.detach()
        tables = self.optimum.tables(context.model, keep_graph=False)
        fill(candidate.policy, candidate.value, *buffers(candidate.value, tables))
        # A simulator may share a recording, which reads the tensors that the policy had at first.
        candidate.simulator = policy_simulator(context.model, candidate.policy)
        n = context.model.state_dim
        self._keep(state, plan._replace(states=z[:, :n], controls=z[:-1, n:]), candidate)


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
