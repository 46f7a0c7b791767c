"""What plans pay for their noise, where a control has no other price."""

from __future__ import annotations

from torch_fbsde.planning.guesses import idling
from torch_fbsde.planning.interior import Planner
from torch_fbsde.planning.lq_approximation import LQApproximation
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.program import Program


def price_noise(program: Program) -> None:
    """At a price that errs on the high side: that of the idle path, if every deviation costs."""
    z, n = idling(program)[:, 0] * program.unit, program.model.state_dim
    idle = Plan.through(program, z[:, :n], z[:-1, n:], 0.0)
    values = LQApproximation(Planner(program), idle).values(idle.stiffness, 1.0, convex=True)
    program.curvatures.copy_(values.later_hessians[:, 0])
