"""What the planner hands on."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fbsde.planning.certificate import Optimality
from torch_fbsde.planning.interior import Iterate
from torch_fbsde.planning.program import Program

VIOLATION = 1e-5  # in a constraint's own scale: the most by which a plan that holds it may miss
_ACTIVE = 3e-3  # Rows are active if their multipliers add up to this fraction of the cost.


class Plan(NamedTuple):
    """A noise-free path. The three tensors of its optimum are in the units of its `Program`."""

    states: Tensor  # (N + 1, n)
    controls: Tensor  # (N, m)
    costates: Tensor  # (N, n)
    multipliers: Tensor  # (N + 1, K)
    stiffness: Tensor  # (N + 1, K): how fast those grow as the rows are pushed
    cost: float  # minus infinity if the cost falls without bound
    unit: float = 1.0  # the size of its cost, in cost scales
    converged: bool = False
    violation: float = 0.0  # the worst of the constraints, in their own scales
    sampled: bool = False  # whether sampling beat the derivatives, as it does through contacts
    optimality: Optimality | None = None  # if that was asked for. It then decides `converged`.
    is_least_violation: bool = False  # whether a far higher price did not lessen its violation
    is_kinked: bool = False  # whether it is sampled, and slopes change abruptly along it

    @classmethod
    def of(cls, program: Program, iterate: Iterate, converged: bool) -> Plan:
        """From an iterate with one lane."""
        (lane,) = iterate.lanes
        rows = iterate.rows
        n = program.model.state_dim
        z = iterate.z[:, 0] * program.unit
        stiffness = rows.stiffness(z.new_tensor([lane.unit]))
        optimum = (iterate.costates[:, 0], rows.multipliers[:, 0], stiffness[:, 0])
        cost = -math.inf if lane.runs_away else lane.cost * program.scales.cost
        return cls(z[:, :n], z[:-1, n:], *optimum, cost, lane.unit, converged, lane.violation)

    @classmethod
    def through(cls, program: Program, states: Tensor, controls: Tensor, cost: float) -> Plan:
        """A path that is no optimum."""
        none = states.new_zeros(len(states), program.size)
        return cls(states, controls, torch.zeros_like(states[1:]), none, none, cost)

    @classmethod
    def restore(cls, stored: list[Any] | None, like: Tensor) -> Plan | None:
        if not stored:
            return None
        parts: list[Any] = [p.to(like.device) if isinstance(p, Tensor) else p for p in stored]
        plan = cls(*parts)
        return plan._replace(optimality=plan.optimality and Optimality(*plan.optimality))

    @property
    def is_feasible(self) -> bool:
        return self.violation <= VIOLATION

    @property
    def is_solvable(self) -> bool:
        """Whether it meets the constraints, and its cost is bounded below."""
        return self.is_feasible and self.cost != -math.inf

    def is_active(self, rows: slice) -> bool:
        """Whether these rows hold it back."""
        return float(self.multipliers[:, rows].abs().sum()) > _ACTIVE * self.unit
