"""Follow an optimum as its program changes a little."""

from __future__ import annotations

from torch_fbsde.planning.interior import Planner, require_planner_memory
from torch_fbsde.planning.multi_start import Effort, MultiStart
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.program import Program

_ROUGH = Effort().tolerance
# The first barrier parameter from a nearly optimal plan, relative to its cost.
WARM_BARRIER = 0.01


def replan(program: Program, plan: Plan, tolerance: float = _ROUGH) -> Plan | None:
    """The optimum near `plan`, in a program that differs a little from its own."""
    require_planner_memory(program.model, 1)
    search = MultiStart(Planner(program))
    z = program.scaled(plan.states, plan.controls).unsqueeze(1)
    start = search.planner.begin(z, tolerance, WARM_BARRIER * plan.unit)
    search.run(start._replace(costates=plan.costates.unsqueeze(1)))
    ranking = search.ranking()
    return Plan.of(program, ranking[0], ranking[0].lanes[0].is_converged) if ranking else None
