"""What a plan shows to be wrong, with itself or with its problem."""

from __future__ import annotations

import math

import torch

from torch_fbsde._core.status import Status, Verdict
from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import Scales
from torch_fbsde.models.structure import constraint_units
from torch_fbsde.planning.plan import Plan
from torch_fbsde.problems.calls import show

_SLACK = 0.1  # The most that a usable plan's defects add up to, in state scales.

UNCONFIRMED = Verdict(
    Status.STALLED,
    "The plan was found by sampling, and no other restart ended at its cost, so there may be a "
    "better one. More time may help: pass time_limit, in seconds.",
)


def unsolvable(model: Model, scales: Scales, plan: Plan) -> Verdict | None:
    """Whether the cost has no lower bound, or the constraints cannot be met."""
    x, u, constraints = plan.states, plan.controls, model.constraints
    if plan.cost == -math.inf:
        return Verdict(
            Status.UNBOUNDED,
            f"The problem has no minimum: its cost keeps falling, as on a path to {show(x[-1])}. "
            "Give the controls a weight or limits, and check the signs in the cost.",
        )
    if plan.is_feasible:
        return None
    values = constraints.along(model.times, x, u)
    values = torch.where(
        constraints.per_entry(lambda each: each.equal, x) > 0, values.abs(), values
    )
    step, entry = divmod(int((values / constraint_units(model, scales)).argmax()), constraints.size)
    pairs = zip(constraints.each, constraints.spans, strict=True)
    name = next(each.name for each, span in pairs if entry < span.stop)
    where = f"at t = {float(model.times[step]):g}, by {float(values[step, entry]):.4g}"
    if plan.is_least_violation:
        return Verdict(
            Status.INFEASIBLE,
            f"No plan was found that meets {name}. The best breaks it most {where}, and none near "
            "it does better. Relax it, widen the limits or lengthen the horizon, or pass an "
            "initial_control that meets it.",
        )
    return Verdict(
        Status.NO_SOLUTION_FOUND,
        f"No solution was found, though there may be one. The best plan breaks {name} {where}. Try "
        "another seed or an initial_control, or relax the constraint.",
    )


def uncertified(plan: Plan) -> Verdict | None:
    """For a problem without noise: whether the plan is not shown to be optimal."""
    if plan.settled and (plan.optimality or plan.sampled):
        return None
    if plan.sampled:
        return UNCONFIRMED
    found = plan.optimality and ", ".join(
        f"{k} {v:.1e}" for k, v in plan.optimality._asdict().items()
    )
    return Verdict(
        Status.STALLED,
        f"No plan has settled at the conditions of optimality{f' ({found})' * bool(found)}, so "
        "this may not be an optimum. Try an initial_control, another seed or smoother functions.",
    )


def plan_fault(model: Model, scales: Scales, plan: Plan) -> Verdict | None:
    """Whether a plan breaks the dynamics by enough to matter."""
    x, u = plan.states, plan.controls
    defects = (model.step(model.times[:-1], x[:-1], u, model.dt) - x[1:]).abs().sum(0)
    if (defects / scales.state).max() <= _SLACK:
        return None
    k = int((defects / scales.state).argmax())
    return Verdict(
        Status.INFEASIBLE_PLAN,
        f"The plan behind the controller breaks the dynamics: its jumps in x[{k}] add up to "
        f"{defects[k]:.4g}. Pass an initial_control that does the task, or try another seed, wider "
        "limits or a milder terminal cost.",
    )
