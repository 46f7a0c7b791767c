"""How far a plan that is made again at every step keeps from its constraints.

    c_i(x, u) + β σ_i ≤ 0,        β = Φ⁻¹(1 − risk / N)

σ_i is the deviation of c after i steps of linear feedback, with that of the estimate of the state.
Each new plan may come as near as the last, so each of the N steps of a horizon has its own chance
to break the constraint, and gets an even share of the risk.
"""

from __future__ import annotations

from statistics import NormalDist

import torch
from torch import Tensor

from torch_fbsde.planning.interior import Planner
from torch_fbsde.planning.lq_approximation import LQApproximation
from torch_fbsde.planning.plan import Plan
from torch_fbsde.problems.constraints import Constraint


def margins_for(planner: Planner, plan: Plan, covariance: Tensor | None) -> Tensor:
    """(N + 1, K), for the program's rows. `covariance` (n, n) is that of an estimated start."""
    program = planner.program
    model = program.model
    rows = program.constraint_rows

    def beta_of(constraint: Constraint) -> float:
        share = constraint.risk / (1 if constraint.is_terminal else model.steps)
        return 0.0 if constraint.equal else max(0.0, -NormalDist().inv_cdf(share))

    beta = model.constraints.per_entry(beta_of, plan.states)
    approximation = LQApproximation(planner, plan)
    approximation.noise[0] = 0  # The problem's own start is long past.
    spreads = approximation.feedback(beta * plan.multipliers[:, rows].abs()).spreads
    if covariance is not None:
        unit = program.scales.state
        spreads = spreads.hypot(approximation.deviations(covariance / unit.outer(unit)))
    margins = torch.zeros_like(spreads)
    margins[:, rows] = beta * spreads[:, rows]
    return (margins * program.applies).nan_to_num(0, 0, 0)
