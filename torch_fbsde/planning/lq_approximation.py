"""The linear-quadratic problem around one plan: its feedback, and what noise does under that.

Riccati's recursion on the Hessian H of the plan's Lagrangian gives the gains K. Under those, the
covariance C of the states, the deviation σ of each row and the price of the noise follow from

    C_{i+1} = (A + B K) C_i (A + B K)ᵀ + Σ Σᵀ Δt,    σ² = ∇gᵀ C_z ∇g,    excess = ½ tr(H C_z),

where C_z is the covariance of (δx, K δx). A constraint with the multiplier y costs y β σ if it is
backed off by β deviations. So its row adds y β / σ × ∇g ∇gᵀ to H, and K and σ are iterated.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import identity, positive_part
from torch_fbsde._native import Loop
from torch_fbsde.planning.interior import Planner
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.program import suits_gauss_newton
from torch_fbsde.planning.riccati import (
    Quadratics,
    Stages,
    covariances,
    solve_averse,
    solve_backward,
    solve_forward,
)

_LEAST_WEIGHT = 1e-8  # of the cost, on every state and control, so that each has a feedback
_FIRMNESS = (1.0, 0.03, 1e-3, 3e-5)  # how firmly to hold a plan beyond what the cost asks for:
_TRACKING, _HOLDING = 0.01, 100.0  # at most, in costs, all along it and at its equalities;
_AFFORDABLE = 2e-3  # but only while that adds less than this part of the cost.
_RIGID = 1e8  # in costs: the stiffness of an equality that holds on every path
_UNREACHED = 1e-9  # in a row's scale: a smaller deviation is rounding
_THINNEST = 3e-3  # in a row's scale: the least spread that is assumed of it
_ROUNDS = 4  # Fixed-point iterations between the gains and the spread that they give.
_CONVEX = {native: Loop(lambda H: (positive_part(H),), native) for native in (False, True)}


class Feedback(NamedTuple):
    """In the units of the `Program`."""

    values: Quadratics  # of one lane
    covariances: Tensor  # (N + 1, n, n) of the states
    spreads: Tensor  # (N + 1, K): the deviation of each row
    excess: Tensor  # (N + 1,): what noise adds to the cost of each grid time


class LQApproximation:
    """All is in the units of the planner's `Program`, and for one lane."""

    def __init__(self, planner: Planner, plan: Plan) -> None:
        self.planner = planner
        self.program = planner.program
        self.plan = plan
        program = self.program
        n = planner.program.model.state_dim
        self.z = program.scaled(plan.states, plan.controls).unsqueeze(1)
        optimum = None if suits_gauss_newton(program.model) else (plan.costates, plan.multipliers)
        lanes = optimum and (optimum[0].unsqueeze(1), optimum[1].unsqueeze(1))
        (values, slopes, _), self._hessian = planner.expand(self.z, lanes)
        self.rows = values[:, 0, 1 + n :]
        self._normals = slopes[:, :, 1 + n :]
        self.cost_slopes = slopes[:, 0, 0]
        self.slopes = slopes[:-1, :, 1 : 1 + n].contiguous()
        self._defect = values[:-1, :, 1 : 1 + n] - self.z[1:, :, :n]
        self._gradient = (
            slopes[:, :, 0] + (plan.multipliers[:, None, None] @ self._normals)[:, :, 0]
        )
        self._is_equality = torch.zeros_like(self.rows)
        own = program.constraint_rows
        self._is_equality[:, own] = (program.prices[:, 0, own] > 0) & program.applies[:, own]

    @functools.cached_property
    def _convex_hessian(self) -> Tensor:
        return _CONVEX[self.planner.native].map([], [self._hessian])[0]

    @functools.cached_property
    def _is_certain(self) -> Tensor:
        """(N + 1, K): the equalities that no noise reaches under the plan's own controls.

        Feedback can hold those on every path, and the others only in the mean.
        """
        is_equality = self._is_equality > 0
        if not (is_equality.any() and self.noise.any()):  # One path needs no feedback for them.
            return torch.zeros_like(is_equality)
        n = self.slopes.shape[-2]
        open_loop = self.slopes[:, 0, :, :n].contiguous()
        spread = covariances(0 * self.noise[0], open_loop, self.noise[1:], self.planner.native)
        return is_equality & (self.deviations(spread) <= _UNREACHED)

    def deviations(self, covariance: Tensor) -> Tensor:
        """(N + 1, K): of the rows, if the states have this `covariance` (..., n, n)."""
        normals = self._normals[:, 0, :, : covariance.shape[-1]]
        return ((normals @ covariance) * normals).sum(-1).clamp(min=0).sqrt()

    @property
    def has_chance_constraint(self) -> bool:
        """Whether a constraint shapes the plan that paths can hold only with some risk or error."""
        own = self.program.constraint_rows
        is_uncertain = ~self._is_certain[:, own]
        others = self.plan._replace(multipliers=self.plan.multipliers[:, own] * is_uncertain)
        return bool((self._is_equality[:, own] * is_uncertain).any()) or others.is_active(
            slice(None)
        )

    def _rigid(self, stiffness: Tensor) -> Tensor:
        """The rows' `stiffness` (N + 1, K), with the equalities held that can be on every path."""
        return stiffness.where(~self._is_certain, _RIGID * self.plan.unit)

    def _stages(self, hessian: Tensor, stiffness: Tensor, weight: float) -> Stages:
        hessian = hessian + (_LEAST_WEIGHT + weight) * self.plan.unit * self.program.base[:, None]
        if self.program.size:
            hessian = hessian + (self._normals.mT * stiffness[:, None, None]) @ self._normals
        return Stages(self.slopes, self._defect, hessian, self._gradient)

    def values(self, stiffness: Tensor, weight: float = 0.0, convex: bool = False) -> Quadratics:
        """Where the rows have this `stiffness` (N + 1, K), and all deviations cost `weight` more.

        Negative curvature is removed if it leaves no minimum, or if `convex` asks for that.
        """
        convex = convex and not suits_gauss_newton(self.program.model)
        hessian = self._convex_hessian if convex else self._hessian
        stages = self._stages(hessian, self._rigid(stiffness), weight)
        values = solve_backward(stages, self.planner.native)
        if convex or suits_gauss_newton(self.program.model) or values.is_convex:
            return values
        return self.values(stiffness, weight, True)

    def averse(self) -> tuple[Quadratics, Tensor] | None:
        """The `values` under the model's aversion, and what it adds (N + 1,). None if infinite."""
        aversion = self.program.model.objective.aversion * self.program.scales.cost
        for hessian in (self._hessian, self._convex_hessian):
            stages = self._stages(hessian, self._rigid(self.plan.stiffness), 0.0)
            factors = self._factors[:, None]
            values, added = solve_averse(stages, factors, aversion, self.planner.native)
            if values.is_convex:
                return values, torch.cat([added[:, 0], 0 * added[0]])
        return None

    def response(self, pushes: Tensor) -> Tensor:
        """How the plan moves (N + 1, L, d) under these forces, if only its inequalities yield."""
        own = self.program.constraint_rows
        stiffness = self.plan.stiffness.clone()
        stiffness[:, own] *= self._is_equality[:, own]
        slopes, defect, hessian, _ = (
            part.expand(-1, pushes.shape[1], *part.shape[2:]).contiguous()
            for part in self._stages(self._convex_hessian, stiffness, _TRACKING**2)
        )
        stages = Stages(slopes, 0 * defect, hessian, pushes)
        native = self.planner.native
        return solve_forward(stages, solve_backward(stages, native), native)[0]

    @functools.cached_property
    def _factors(self) -> Tensor:
        """(N, n, p)."""
        model = self.program.model
        unit = self.program.scales.state
        plan = self.plan
        factor = model.noise_factor(model.times[:-1], plan.states[:-1], model.dt, plan.controls)
        return (factor / unit.unsqueeze(-1)).expand(model.steps, -1, -1)

    @functools.cached_property
    def noise(self) -> Tensor:
        """(N + 1, n, n): the covariance of the start, and what each step adds."""
        model = self.program.model
        unit = self.program.scales.state
        factor = self._factors
        first = unit.new_zeros(len(unit), len(unit))
        if model.start.distribution is not None:
            first += (model.start.sample(1024, "spread").to(unit) / unit).T.cov()
        return torch.cat([first[None], factor @ factor.mT])

    def feedback(self, shadow_prices: Tensor | None = None) -> Feedback:
        """Linear feedback, where narrowing a constraint's spread by δ gains `shadow_prices` × δ.

        That makes its row stiff. `shadow_prices` (N + 1, entries) defaults to the multipliers. Fuel
        has a kink, whose curvature the spread smooths. A control at its limit keeps its feedback,
        since it can still correct errors of one sign.
        """
        if shadow_prices is None:
            shadow_prices = self.plan.multipliers[:, self.program.constraint_rows].abs()
        if not self.noise.any():
            return self._feedback(torch.zeros_like(self.rows), shadow_prices, _FIRMNESS[0])
        loose = self._feedback(torch.ones_like(self.rows), shadow_prices, 0.0)
        for _ in range(_ROUNDS if self.program.size else 0):
            loose = self._feedback(loose.spreads, shadow_prices, 0.0)
        if suits_gauss_newton(self.program.model):
            return loose
        allowed = float(loose.excess.sum().nan_to_num(math.inf)) + _AFFORDABLE * self.plan.unit
        firmer = (self._feedback(loose.spreads, shadow_prices, firmness) for firmness in _FIRMNESS)
        return next((each for each in firmer if each.excess.sum() <= allowed), loose)

    def _feedback(self, spreads: Tensor, shadow_prices: Tensor, firmness: float) -> Feedback:
        plan = self.plan
        own = self.program.constraint_rows
        spreads = spreads.clamp(min=_THINNEST)
        stiffness = self._kinks * _density(self.rows / spreads) / spreads
        stiffness[:, self.program.limit_rows] = 0
        if self.program.constrained:
            held = firmness * _HOLDING * plan.unit
            stiffness[:, own] = torch.where(
                self._is_equality[:, own] > 0, held, shadow_prices / spreads[:, own]
            )
        return self.under(self.values(stiffness, firmness * _TRACKING))

    @functools.cached_property
    def _kinks(self) -> Tensor:
        """(N + 1, K): by how much the cost's slope jumps where a limit or fuel's zero is passed."""
        program = self.program
        kinks = torch.zeros_like(self.rows)
        kinks[:, program.limit_rows] = self.plan.multipliers[:, program.limit_rows]
        kinks[:, program.fuel_rows] = 2 * program.prices[:, 1, program.fuel_rows]
        return kinks * program.applies

    def under(self, values: Quadratics) -> Feedback:
        """What the noise does under the gains of these `values`."""
        gains = values.gains[:, 0, :, :-1]
        gains = torch.cat([gains, torch.zeros_like(gains[:1])])
        lift = torch.cat([identity(gains.shape[-1], gains).expand(len(gains), -1, -1), gains], 1)
        closed = self.slopes[:, 0] @ lift[:-1]
        states = covariances(self.noise[0], closed, self.noise[1:], self.planner.native)
        joint = lift @ states @ lift.mT
        normals = self._normals[:, 0]
        spreads = ((normals @ joint) * normals).sum(-1).clamp(min=0).sqrt()
        distance = self.rows.abs() / (spreads + 1e-300)
        beyond = _density(distance) - distance * torch.special.ndtr(-distance)
        excess = 0.5 * (self._hessian[:, 0] * joint).sum((-2, -1))
        return Feedback(values, states, spreads, excess + (self._kinks * spreads * beyond).sum(-1))


def _density(x: Tensor) -> Tensor:
    return (-0.5 * x * x).exp() / math.sqrt(2 * math.pi)
