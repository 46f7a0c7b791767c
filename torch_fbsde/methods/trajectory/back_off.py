"""Make a plan's chance constraints hold under the noise.

    repeat:
        plan under  c_i(x, u) + β σ_i ≤ 0,  where σ_i is the deviation of c under the feedback
        measure the risks on simulated paths, and move β to what they need

The feedback also pays for σ at the constraints' multipliers, so it grips harder near a wall. A
policy that is within its risks from the start is kept as it is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torch_fbsde._core.status import Progress
from torch_fbsde.evaluation.candidate import TIE
from torch_fbsde.evaluation.fresh_paths import figures_of
from torch_fbsde.methods.blanks import linear, write_tracker
from torch_fbsde.methods.chance_constraints import GAUSS, BackOffs, measure_risks
from torch_fbsde.methods.checkpoint import storable
from torch_fbsde.methods.result import Forecast, Result
from torch_fbsde.methods.trajectory.feedback import Tuning
from torch_fbsde.parts.task import Task
from torch_fbsde.planning.lq_approximation import LQApproximation
from torch_fbsde.planning.nearby import replan
from torch_fbsde.problems.constraints import Constraints

_FIRST_CHANCES = 8  # The first back-off splits the risk among so many independent times.
_WASTE = 0.04  # in deviations: by how much a back-off may be wider than the paths need
_STRICT_ROUNDS = 6  # After so many rounds, any back-offs that are wide enough will do.
_THINNEST = 1e-4  # in a constraint's scale: the least deviation that is assumed of it
_BLUR = 0.04  # Multipliers are averaged over this fraction of the horizon, each way.


@storable
@dataclass
class BackOffState:
    back_offs: BackOffs  # β
    shadow_prices: Tensor  # (N + 1, K): the constraints' multipliers, averaged over rounds
    curvatures: Tensor  # see `Program`
    is_due: bool  # whether the next round begins with a new plan


def first_back_offs(task: Task, tuning: Tuning, planned: Result) -> BackOffState | None:
    """None if there is nothing to back off from."""
    model = task.model
    plan = planned.plan
    if not (model.constraints.size and plan and plan.is_solvable):
        return None
    margins = []
    for each in model.constraints.each:
        risk = tuning.risk_share * each.risk / (1 if each.is_terminal else _FIRST_CHANCES)
        margins.append(0.0 if each.equal else max(0.0, -GAUSS.inv_cdf(risk)))
    return BackOffState(
        BackOffs(model.x0.new_tensor(margins), model.x0.new_zeros(model.constraints.size)),
        model.x0.new_zeros(model.steps + 1, model.constraints.size),
        task.planner.program.curvatures.clone(),
        planned.best.is_random and LQApproximation(task.planner, plan).has_chance_constraint,
    )


def back_off(
    task: Task, tuning: Tuning, state: BackOffState, before: Result
) -> tuple[Result, dict[str, float]]:
    """One round, which changes the `state`. Returns its result and its figures."""
    back_offs = state.back_offs
    result, deviations = _replanned(task, state, before) if state.is_due else (before, None)
    measured = measure_risks(task, result.best, deviations, tuning.risk_share)
    if deviations is None:
        shares = (each.risk <= tuning.risk_share * each.allowed for each in measured.violations)
        is_done = (measured.are_met and all(shares)) or back_offs.rounds > 0
        is_done = is_done or not result.best.is_random
    else:
        is_strict = back_offs.rounds < _STRICT_ROUNDS
        constraints = task.model.constraints
        # The needs are in deviations, which are the unit of the spread too.
        in_deviations = measured._replace(spreads=[1.0] * len(measured.needs))
        waste = _WASTE if is_strict else math.inf
        is_done = back_offs.follow(constraints, in_deviations, waste, _active(task, result))
        if is_strict and task.planner.program.weighs_noise:  # The plan then also follows its value.
            change = abs(result.predicted_cost - before.predicted_cost)
            is_done &= change <= TIE * task.scales.size_of(before.predicted_cost)
    state.is_due = not is_done and back_offs.rounds < tuning.back_off_rounds
    result = replace(result, is_feasible=measured.are_met, progress=Progress.AT_REST)
    return result, figures_of(measured.violations)


def _active(task: Task, result: Result) -> list[bool]:
    assert result.plan is not None
    first = task.planner.program.constraint_rows.start
    spans = task.model.constraints.spans
    return [result.plan.is_active(slice(first + span.start, first + span.stop)) for span in spans]


def _blurred(constraints: Constraints, multipliers: Tensor) -> Tensor:
    """A plan may touch a wall at single times, but noisy paths come near it around them."""
    is_terminal = constraints.per_entry(lambda each: each.is_terminal, multipliers) > 0
    half = round(_BLUR * len(multipliers))
    blurred = avg_pool1d(multipliers.abs().T[None], 2 * half + 1, 1, half)[0].T
    return torch.where(is_terminal, multipliers.abs(), blurred)


def _replanned(task: Task, state: BackOffState, before: Result) -> tuple[Result, Tensor | None]:
    """Also returns the constraints' deviations σ (N + 1, K), unless no plan was found."""
    planner = task.planner
    program = planner.program
    constraints = task.model.constraints
    rows = program.constraint_rows
    plan = before.plan
    assert plan is not None
    program.curvatures.copy_(state.curvatures)
    state.back_offs.rounds += 1
    multipliers = _blurred(constraints, plan.multipliers[:, rows])
    state.shadow_prices = state.shadow_prices.lerp(multipliers, 1 / state.back_offs.rounds)

    beta = state.back_offs.per_entry(constraints)
    feedback = LQApproximation(planner, plan).feedback(beta * state.shadow_prices)
    if program.weighs_noise:
        program.curvatures.copy_(feedback.values.later_hessians[:, 0])
    margins = torch.zeros_like(plan.multipliers)
    margins[:, rows] = beta * feedback.spreads[:, rows] + state.back_offs.offsets
    found = replan(program.tightened((margins * program.applies).nan_to_num(0, 0, 0)), plan)
    if found is None:
        return before, None

    # Margins that cannot be kept show in the measured risk. The constraints themselves can be.
    plan = found._replace(violation=0.0)
    state.curvatures = program.curvatures.clone()
    approximation = LQApproximation(planner, plan)
    candidate = linear(task.model)
    write_tracker(approximation, approximation.feedback(beta * state.shadow_prices), candidate)
    best = task.scored(candidate)
    # What the margins cost is the price of the constraints, which no policy avoids.
    result = Result(best, plan, Forecast(plan.cost, best.predicted), best.predicted)
    return result, feedback.spreads[:, rows].clamp(min=_THINNEST) * program.constraint_units
