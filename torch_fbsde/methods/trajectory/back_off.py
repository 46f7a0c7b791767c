"""The method that makes constraints hold under the noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torch_fbsde.evaluation.violations import figures_of
from torch_fbsde.methods.candidate import Candidate, Result
from torch_fbsde.methods.chance_constraints import (
    GAUSS,
    BackOffRule,
    Measurement,
    is_random,
    measure_risks,
)
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.from_plan import write_tracker
from torch_fbsde.methods.stage import History, Iteration, Progress, Stage, State
from torch_fbsde.methods.trajectory.options import TrajectoryOptimisation
from torch_fbsde.methods.unfinished import unchanged
from torch_fbsde.planning.lq_approximation import LQApproximation
from torch_fbsde.planning.nearby import replan
from torch_fbsde.planning.plan import Plan

_FIRST_CHANCES = 8  # The first back-off splits the risk among so many independent times.
_CLOSE = (-0.04, 0.02)  # How far a back-off may be from the measured need, in standard deviations.
_RULE = BackOffRule(gain=1.0, largest_step=1.5)  # in standard deviations of the constraint
_FUSSY = 6  # After so many rounds, any back-offs that are wide enough will do.
_THINNEST = 1e-4  # in a constraint's scale: the least deviation that is assumed of it
_BLUR = 0.04  # Multipliers are averaged over this fraction of the horizon, each way.
_SETTLED_COST = 1e-3  # the change of cost per round, where the plan also pays for its noise


@dataclass(kw_only=True)
class BackOffState(State):
    best: Candidate
    plan: Plan | None
    back_offs: Tensor  # (C,): the deviations that the next plan keeps from each constraint
    offsets: Tensor  # (K,): what it adds to the equalities, in their scales
    shadow_prices: Tensor  # (N + 1, K): the constraints' multipliers, averaged over rounds
    curvatures: Tensor  # see `Program`
    fitted: bool = False
    due: bool = False  # whether the next step begins with a new plan
    rounds: int = 0
    ideal: tuple[float, float] | None = None


class BackOffStage(Stage[BackOffState]):
    """Each step measures the risks on simulated paths, and plans with the margins that they ask.

    A margin is a number of deviations of that constraint under the plan's own feedback. A
    controller that arrives within its risks is kept as it is.
    """

    def __init__(self, context: Context, method: TrajectoryOptimisation) -> None:
        self.context, self._constraints, self._method = context, context.model.constraints, method

    def init(self, start: Result) -> BackOffState:
        best, plan, like = start.best, start.plan, self.context.model.x0
        chances = [1 if each.is_terminal else _FIRST_CHANCES for each in self._constraints.each]
        back_offs = [
            0.0
            if each.equal
            else max(0.0, -GAUSS.inv_cdf(self._method.risk_share * each.risk / count))
            for each, count in zip(self._constraints.each, chances, strict=True)
        ]
        state = BackOffState(
            best=best,
            plan=plan,
            back_offs=like.new_tensor(back_offs),
            offsets=like.new_zeros(self._constraints.size),
            shadow_prices=like.new_zeros(self.context.model.steps + 1, self._constraints.size),
            curvatures=self.context.planner.program.curvatures.clone(),
            fitted=start.fitted,
            ideal=start.ideal,
        )
        assert plan is not None
        state.due = self.context.binds(plan) and is_random(best)
        return state

    def restore(self, stored: dict[str, Any], start: Result | None) -> BackOffState:
        context, like = self.context, self.context.model.x0
        best = context.restored(stored["best"], stored["fitted"])
        own: dict[str, Any] = {
            "progress": Progress(stored["progress"]),
            "plan": Plan.restore(stored["plan"], like),
        }
        own |= {
            name: stored[name].to(like)
            for name in ("back_offs", "offsets", "shadow_prices", "curvatures")
        }
        return BackOffState(**(stored | own | dict[str, Any](best=best)))

    def result(self, state: BackOffState) -> Result:
        best, plan = state.best, state.plan
        # What the margins cost is the price of the constraints, which no controller avoids.
        ideal = (plan.cost, best.predicted) if plan and state.rounds else state.ideal
        return Result(best, plan, best.predicted, state.fitted, ideal=ideal)

    def step(self, state: BackOffState, history: History) -> Iteration:
        iteration = self.context.clock.in_time(lambda: self._iterate(state))
        return iteration or unchanged(self.context, state.best)

    def _iterate(self, state: BackOffState) -> Iteration:
        context, before = self.context, state.best.predicted
        deviations = self._replan(state) if state.due else None
        best, measured = (
            state.best,
            measure_risks(context, state.best, deviations, self._method.risk_share),
        )
        violations = measured.violations
        if deviations is None:
            within = all(
                each.met and each.risk <= self._method.risk_share * each.allowed
                for each in violations
            )
            done = within or state.rounds > 0 or not is_random(best)
        else:
            done = self._adjust(state, measured) and all(each.met for each in violations)
            moved = abs(best.predicted - before) > _SETTLED_COST * context.scales.size_of(before)
            moved = moved and context.planner.program.weighs_noise
            done = done and not (moved and state.rounds < _FUSSY)
        state.due = not done and state.rounds < self._method.back_off_rounds
        state.progress = Progress.MOVING if state.due else Progress.AT_REST
        step_size = float(deviations is not None)
        iteration = context.iteration(best.costs, best.states, best.predicted, step_size, None)
        return iteration._replace(record=iteration.record | figures_of(violations))

    def _per_entry(self, each: Tensor) -> Tensor:
        sizes = torch.tensor([c.size for c in self._constraints.each], device=each.device)
        return each.repeat_interleave(sizes)

    def _blurred(self, multipliers: Tensor) -> Tensor:
        """A plan may touch a wall at single times, but noisy paths come near it around them."""
        terminal = self._constraints.per_entry(lambda each: each.is_terminal, multipliers) > 0
        half = round(_BLUR * len(multipliers))
        blurred = avg_pool1d(multipliers.abs().T[None], 2 * half + 1, 1, half)[0].T
        return torch.where(terminal, multipliers.abs(), blurred)

    def _replan(self, state: BackOffState) -> Tensor | None:
        """Returns the constraints' deviations (N + 1, K) under the new controller, if any."""
        context, planner, program = self.context, self.context.planner, self.context.planner.program
        assert state.plan is not None
        own, back_offs, plan = program.constraint_rows, self._per_entry(state.back_offs), state.plan
        program.curvatures.copy_(state.curvatures)
        state.rounds += 1
        state.shadow_prices = state.shadow_prices.lerp(
            self._blurred(plan.multipliers[:, own]), 1 / state.rounds
        )
        feedback = LQApproximation(planner, plan).feedback(back_offs * state.shadow_prices)
        if program.weighs_noise:
            program.curvatures.copy_(feedback.values.later_hessians[:, 0])
        margins = torch.zeros_like(plan.multipliers)
        margins[:, own] = back_offs * feedback.spreads[:, own] + state.offsets
        found = replan(program.tightened((margins * program.applies).nan_to_num(0, 0, 0)), plan)
        if found is None:
            return None
        # Margins that cannot be kept show in the measured risk. The constraints themselves can.
        state.plan = found._replace(violation=0.0)
        approximation, state.curvatures = (
            LQApproximation(planner, state.plan),
            program.curvatures.clone(),
        )
        state.best, state.fitted = context.local_candidate(form="linear"), False
        write_tracker(
            approximation, approximation.feedback(back_offs * state.shadow_prices), state.best
        )
        context.score(state.best, context.starts())
        return feedback.spreads[:, own].clamp(min=_THINNEST) * program.constraint_units

    def _adjust(self, state: BackOffState, measured: Measurement) -> bool:
        """Set the margins to what the paths ask for. Returns whether they were near enough."""
        first, done = self.context.planner.program.constraint_rows.start, True
        assert state.plan is not None
        state.offsets += measured.misses
        for k, (need, span) in enumerate(zip(measured.needs, self._constraints.spans, strict=True)):
            if self._constraints.each[k].equal:
                continue
            binds = state.plan.presses(slice(first + span.start, first + span.stop))
            wasteful = (
                need < _CLOSE[0] and binds and state.back_offs[k] > 0 and state.rounds < _FUSSY
            )
            done &= need <= _CLOSE[1] and not wasteful
            if need > 0 or binds:
                state.back_offs[k] = _RULE.update(state.back_offs[k], need)
        return done
