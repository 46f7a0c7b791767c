"""What plans pay for their noise, where a control has no other price."""

from __future__ import annotations

from torch_fbsde.planning.guesses import idling
from torch_fbsde.planning.interior import Planner
from torch_fbsde.planning.lq_approximation import LQApproximation
from torch_fbsde.planning.nearby import replan
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.program import Program

_PRICINGS, _PRICED = 12, 0.02  # rounds of pricing the noise, and the change at which they end
_REPRICE = 0.7  # The relaxation factor of the noise's price. At a price of zero a plan runs away.


def price_first_noise(program: Program) -> None:
    """At a price that errs on the high side: that of the idle path, if every deviation costs."""
    z, n = idling(program)[:, 0] * program.unit, program.model.state_dim
    idle = Plan.through(program, z[:, :n], z[:-1, n:], 0.0)
    values = LQApproximation(Planner(program), idle).values(idle.stiffness, 1.0, convex=True)
    program.curvatures.copy_(values.later_hessians[:, 0])


def repriced(program: Program, plan: Plan) -> Plan:
    """The plan that is best at the price of noise which its own value sets."""
    for _ in range(_PRICINGS if plan.settled else 0):
        before = program.curvatures.clone()
        values = LQApproximation(Planner(program), plan).values(plan.stiffness)
        program.curvatures.lerp_(values.later_hessians[:, 0], _REPRICE)
        found = replan(program, plan)
        if found is None or not found.settled or not found.is_feasible:
            program.curvatures.copy_(before)
            break
        plan = found
        if (program.curvatures - before).norm() <= _PRICED * before.norm():
            break
    return plan
