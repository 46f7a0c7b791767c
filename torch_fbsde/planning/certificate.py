"""How nearly a plan meets the conditions of optimality."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch

from torch_fbsde.planning.interior import Iterate, Planner
from torch_fbsde.planning.program import Program
from torch_fbsde.planning.riccati import Stages, solve_backward, solve_forward

_SHIFTS = [10.0**k for k in range(-8, 14)]  # that are tried in turn to make the Hessian convex


class Optimality(NamedTuple):
    """The residuals of the Karush–Kuhn–Tucker conditions at a plan, in its problem's scales.

    Examples:
        >>> solution = fb.solve(fb.systems.pendulum(noise=0, dt=0.1))
        >>> max(solution.optimality) < 1e-6
        True
    """

    stationarity: float
    """The Lagrangian's gradient, as the share of the cost that a Newton step would gain."""
    feasibility: float
    """The most by which a step breaks the dynamics or a constraint, in that one's own scale."""
    complementarity: float
    """The multipliers times their constraints' slacks, added up, as a share of the cost."""

    def within(self, tolerances: Optimality) -> bool:
        """Whether no residual is above its tolerance.

        Args:
            tolerances: One for each.

        Returns:
            False if any is above, or is NaN.
        """
        return all(own <= most for own, most in zip(self, tolerances, strict=True))


UNKNOWN = Optimality(math.inf, math.inf, math.inf)


def tolerances_of(program: Program) -> Optimality:
    """Differences, and the kinks that call for them, allow no finer ones."""
    if program.derivatives.is_exact:
        return Optimality(1e-4, 1e-6, 1e-4)
    return Optimality(2e-3, 1e-3 if program.derivatives.may_mislead else 1e-5, 2e-3)


def residuals(planner: Planner, iterate: Iterate) -> Optimality:
    """For an iterate of one lane. Nothing of the search enters but its point and multipliers."""
    (lane,) = iterate.lanes
    rows = iterate.rows
    n = planner.program.model.state_dim
    program = planner.program
    z = iterate.z
    y = rows.multipliers
    (values, slopes, _), hessian = planner.expand(z, (iterate.costates, y))
    defect = values[:-1, :, 1 : 1 + n] - z[1:, :, :n]
    normals = slopes[:, :, 1 + n :]
    g = (values[:, :, 1 + n :] + rows.margins) * program.applies.unsqueeze(1)

    is_two_sided = rows.prices[:, :, 0] > 0
    fuel = program.fuel_rows
    broken = torch.where(is_two_sided, g.abs(), g)
    gaps = (y * g).abs() * ~is_two_sided
    broken[..., fuel] = 0
    gaps[..., fuel] = (rows.prices[:, :, 1] * g.abs() - y * g)[..., fuel]
    feasibility = torch.cat([defect.abs().flatten(), broken.flatten()]).max()

    gradient = slopes[:, :, 0] + (y.unsqueeze(-1) * normals).sum(-2)
    stiffness = rows.stiffness(z.new_tensor([lane.unit]))
    hessian = hessian + (normals.mT * stiffness.unsqueeze(-2)) @ normals
    for shift in _SHIFTS:
        shifted = hessian + shift * lane.unit * program.base.unsqueeze(1)
        stages = Stages(slopes[:-1, :, 1 : 1 + n], torch.zeros_like(defect), shifted, gradient)
        solved = solve_backward(stages, planner.native)
        if solved.is_convex:
            # A large shift would hide the gradient, so its effect on the gain is undone.
            gain = (gradient * solve_forward(stages, solved, planner.native)[0]).sum().abs() / 2
            figures = (max(1, shift) * gain / lane.unit, feasibility, gaps.sum() / lane.unit)
            return Optimality(*(float(each.nan_to_num(math.inf, math.inf)) for each in figures))
    return UNKNOWN
