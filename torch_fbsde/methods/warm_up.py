"""The method that turns noise-free plans into a first controller."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from torch_fbsde._algebra.jets import Jet
from torch_fbsde._algebra.linalg import matvec, outer
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.methods.base import History, Iteration, Method, Progress, State
from torch_fbsde.methods.candidate import Candidate, Result
from torch_fbsde.methods.context import Context, iteration_of
from torch_fbsde.models.scales import Scales, cost_unit
from torch_fbsde.planning.search import Plan, find_plans, plan_within, settle
from torch_fbsde.planning.shooting import Anchors, Shooting
from torch_fbsde.policy.laws.tracking import TrackingLaw
from torch_fbsde.sampling.guess import calm_path

_SIMILAR_PASSES = 8  # A similar problem's plan that takes longer to settle is not similar enough.
_AS_PREDICTED = 0.05  # of the cost: a plan that exceeds its prediction by more is tried otherwise
_RESERVES = (0.85, 0.7, 0.55, 0.4)  # the parts of the control range within which to plan in turn


@dataclass(kw_only=True)
class WarmUpState(State):
    best: Candidate | None = None
    plan: Plan | None = None


class WarmUp(Method[WarmUpState]):
    """One step: plan, and keep the plan whose controller does best under the noise.

    If a cost is well above its prediction, the plan is tracked instead. A plan that rides its
    limits has nothing left with which to correct the noise, so ones with a reserve are tried too.
    """

    name = "warm_up"

    def __init__(self, context: Context) -> None:
        self.context = context

    def init(self, start: None) -> WarmUpState:
        return WarmUpState()

    def step(self, state: WarmUpState, history: History) -> Iteration:
        context = self.context
        self._shooting, self._starts = Shooting(context.model, context.scales), context.starts()
        self._lowest, plans = math.inf, self._plans()
        for plan in plans:
            if plan.cost >= self._lowest:  # Noise rarely makes a plan cheaper.
                continue
            done = self._attempt(state, plan, False) or self._attempt(state, plan, True)
            if not done and plan is plans[0] and plan.anchors.multipliers.any():
                self._attempt_reserves(state, plan)
        if state.best is None:
            state.best = context.local_candidate()
            context.score(state.best, self._starts)
        state.progress, best = Progress.AT_REST, state.best
        return iteration_of(best.costs, best.states, best.predicted, 0.0, None)

    def result(self, state: WarmUpState) -> Result:
        assert state.best is not None
        return Result(state.best, state.plan and state.plan._replace(cost=state.best.predicted))

    def _plans(self) -> list[Plan]:
        context, shooting = self.context, self._shooting
        if context.similar_plan is not None:
            plans = settle(shooting, context.scales, context.similar_plan, [], _SIMILAR_PASSES)
            if settled := [plan for plan in plans if plan.settled]:
                return settled
        if (simulator := context.guess()) is None:
            return find_plans(shooting, context.scales, context.options.seed)
        states, controls, cost = calm_path(simulator)
        guess = Anchors.through(states, controls)
        plans = find_plans(shooting, context.scales, context.options.seed, guess)
        # Optimising may have spoilt the guess, so it also competes as it is.
        return plans + [Plan(guess, float(cost), settled=False)] * math.isfinite(cost)

    def _attempt(self, state: WarmUpState, plan: Plan, tracking: bool) -> bool:
        """Score a controller for `plan`. Returns whether its cost is as predicted."""
        context, candidate = self.context, self.context.local_candidate(tracking=tracking)
        write_plan(self._shooting, context.scales, plan.anchors, candidate)
        cost, expected = context.score(candidate, self._starts), candidate.predicted
        if cost < self._lowest:
            state.best, state.plan, self._lowest = candidate, plan, cost
        return cost - expected <= _AS_PREDICTED * cost_unit(expected, context.scales)

    def _attempt_reserves(self, state: WarmUpState, plan: Plan) -> None:
        for part in _RESERVES:
            found = plan_within(self._shooting, self.context.scales, plan.anchors, part)
            if not found or found.cost >= self._lowest or self._attempt(state, found, True):
                return
            plan = found


def write_plan(shooting: Shooting, scales: Scales, anchors: Anchors, candidate: Candidate) -> None:
    """Fill a quadratic `candidate` with the cost-to-go around one plan, noise included.

    Its law is greedy for that value. A tracking one applies the plan's own controls, with LQR
    feedback that is free to use what they leave of the limits.
    """
    model, value, law = shooting.model, candidate.value, candidate.law
    with shooting.narrowed(math.inf if candidate.is_tracking else 1.0):
        stages, direction = shooting.linearise(anchors)
    x, u, t = anchors.states[:, 0], anchors.controls[:, 0], model.times[:-1]
    hessians, gradients = direction.hessians[:, 0], direction.gradients[:, 0] * scales.state
    factor = model.noise_factor(t, x[:-1], model.dt)
    noise = 0.5 * ((hessians[1:] @ factor) * factor).sum((-2, -1))
    costs = torch.cat([model.cost(t, x[:-1], u, model.dt) + noise, model.terminal(x[-1:])])
    to_go = costs.flip(0).cumsum(0).flip(0)
    jet = Jet(to_go, gradients, hessians * outer(scales.state, scales.state))
    assert isinstance(value.basis, Chebyshev)
    value.frames.centre[:], value.frames.whitening[:] = x, (1 / scales.state).diag()
    value.coefficients[:] = acted_on = value.basis.collapse(jet)
    if isinstance(law, TrackingLaw):  # The least gradient for which the plan's control is greedy.
        law.slopes[1:] = stages.B[:, 0]
        slope = stages.B[:, 0] / scales.state.unsqueeze(-1)
        least = -matvec(torch.linalg.pinv(slope.mT.nan_to_num(0, 0, 0)), stages.r[:, 0])
        acted_on = value.basis.collapse(jet._replace(gradient=torch.cat([gradients[:1], least])))
    law.value.coefficients[:] = acted_on
