"""A plan that is optimal to rounding, and its feedback and value as functions of the problem."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_fbsde._algebra.differences import Jet, gradient_of
from torch_fbsde._algebra.linalg import diagonal_matrix, identity, matvec, outer, to_go
from torch_fbsde.models.base import Model
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.program import Program
from torch_fbsde.planning.riccati import (
    Quadratics,
    Stages,
    covariances,
    solve_backward,
    solve_forward,
)

_PASSES = 20
_EXACT, _NEAR = 1e-9, 1e-4  # in scales: a last step, and one that rounding may keep from shrinking
_STIFF = 1e9  # The cost, in its own size, of breaking an active constraint by its own scale.
_FAR = 3.0  # in scales: a step that shows that this is not near an optimum


class ExactExpansion(NamedTuple):
    """Along z (N + 1, d), whose last control is idle, at the costates λ and the multipliers y."""

    costs: Tensor  # (N + 1,)
    defect: Tensor  # (N, n)
    entries: Tensor  # (N + 1, K): of the constraints
    gradient: Tensor  # (N + 1, d): of the cost + λ · step + y · constraints
    slopes: Tensor  # (N, n, d): of the step
    normals: Tensor  # (N + 1, K, d): of the constraints
    hessian: Tensor  # (N + 1, d, d): of the same sum

    def residual(self, costates: Tensor) -> Tensor:
        """(N + 1, d): the gradient of the Lagrangian."""
        return self.gradient - pad(costates, (0, self.gradient.shape[1] - costates.shape[1], 1, 0))

    def stiffened(self, stiffness: Tensor) -> Tensor:
        """The Hessian, if the constraints are springs of this `stiffness` (N + 1, K)."""
        return self.hessian + (self.normals.mT * stiffness.unsqueeze(-2)) @ self.normals


def evaluate(model: Model, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The costs (N + 1,), the next states (N, n) and the constraints (N + 1, K) along z."""
    x, u = z.split([model.state_dim, model.control_dim], -1)
    at = model.times[:-1], x[:-1], u[:-1], model.dt
    last = model.constraints(model.times[-1], x[-1:], u[-1:], final=True)
    entries = torch.cat([model.constraints(*at[:3]), last])
    return torch.cat([model.cost(*at), model.terminal(x[-1:])]), model.step(*at), entries


def _expand(
    model: Model, z: Tensor, costates: Tensor, multipliers: Tensor, order: int, keep_graph: bool
) -> ExactExpansion:
    """By autograd, in a `z` that requires gradients. At `order` 1 there are no matrices."""

    def rows(columns: Tensor) -> Tensor:
        if order == 1 or not columns.requires_grad or not columns.numel():
            return z.new_zeros(len(z), columns.shape[1], z.shape[1])
        options: Any = {"retain_graph": True, "create_graph": keep_graph, "materialize_grads": True}
        slopes = [torch.autograd.grad(c.sum(), z, **options)[0] for c in columns.unbind(-1)]
        return torch.stack(slopes, -2)

    with torch.enable_grad():
        costs, following, entries = evaluate(model, z)
        priced = pad((costates * following).sum(-1), (0, 1)) + (multipliers * entries).sum(-1)
        gradient = gradient_of(costs + priced, z)
        defect = following - z[1:, : model.state_dim]
        matrices = rows(following)[:-1], rows(entries), rows(gradient)
        expansion = ExactExpansion(costs, defect, entries, gradient, *matrices)
    return expansion if keep_graph else ExactExpansion(*(part.detach() for part in expansion))


class _Newton:
    """The optimality conditions around one expansion, in which only the `free` (N + 1, d) move.

    The active constraints are springs of a great `stiffness` (N + 1, K), which keeps the Riccati
    recursion. Repeated steps leave none of their give.
    """

    def __init__(
        self, expansion: ExactExpansion, free: Tensor, stiffness: Tensor, native: bool
    ) -> None:
        self._free = free
        self._native = native
        self.stiffness = stiffness
        self._slopes = expansion.slopes * free[:-1].unsqueeze(1)
        self._normals = expansion.normals * free.unsqueeze(1)
        hessian = expansion.stiffened(stiffness)
        self._hessian = hessian * outer(free, free) + diagonal_matrix(1 - free)

    def solve(
        self, residual: Tensor, defect: Tensor, entries: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Quadratics]:
        """The changes of z, λ and y that cancel those three of an `ExactExpansion`."""
        gradient = residual * self._free + matvec(self._normals.mT, self.stiffness * entries)
        parts = self._slopes, defect, self._hessian, gradient
        stages = Stages(*(part.unsqueeze(1).contiguous() for part in parts))
        values = solve_backward(stages, self._native)
        moves, changes = (each[:, 0] for each in solve_forward(stages, values, self._native))
        return moves, changes, self.stiffness * (entries + matvec(self._normals, moves)), values


class _Implicit(torch.autograd.Function):
    """No change, with the derivative of Newton's step. Its matrix is symmetric."""

    @staticmethod
    def forward(ctx: Any, newton: _Newton, *conditions: Tensor) -> tuple[Tensor, ...]:
        ctx.newton = newton
        return tuple(map(torch.zeros_like, conditions))

    @staticmethod
    def backward(ctx: Any, *given: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.newton.solve(*given)[:3]


class _Carried(torch.autograd.Function):
    """No change, with the derivative of P = added + closedᵀ P′ closed."""

    @staticmethod
    def forward(ctx: Any, added: Tensor, closed: Tensor, native: bool) -> Tensor:
        ctx.closed = closed
        ctx.native = native
        return torch.zeros_like(added)

    @staticmethod
    def backward(ctx: Any, *given: Tensor) -> tuple[Tensor | None, ...]:
        weights = given[0].contiguous()
        return covariances(weights[0], ctx.closed, weights[1:], ctx.native), None, None


class Tables(NamedTuple):
    """u = controls + gains (x − states) before it is clipped, and the value around `states`."""

    states: Tensor  # (N + 1, n)
    controls: Tensor  # (N, m)
    gains: Tensor  # (N, m, n)
    value: Jet


class Optimum(NamedTuple):
    """A strict local minimum of the noise-free problem."""

    z: Tensor  # (N + 1, d): a leaf that requires gradients
    costates: Tensor  # (N, n)
    multipliers: Tensor  # (N + 1, K)
    free: Tensor  # (N + 1, d): zero for the controls that are at a limit, and otherwise one
    newton: _Newton
    values: Quadratics

    @property
    def active(self) -> Tensor:
        """(N + 1, K): which entries of the constraints bind."""
        return self.newton.stiffness > 0

    @classmethod
    def near(cls, program: Program, plan: Plan) -> Optimum | None:
        """By Newton's method on an active set. None if that does not converge at a minimum."""
        model = program.model
        scales = program.scales
        n = program.model.state_dim
        z = program.scaled(plan.states, plan.controls) * program.unit
        own = program.constraint_rows
        costates = plan.costates * scales.cost / scales.state
        last = torch.inf
        applies = program.applies[:, own]
        is_equality = program.prices[:, 0, own] > 0
        multipliers = applies * plan.multipliers[:, own] * scales.cost / program.constraint_units
        spring = scales.cost * plan.unit / program.constraint_units.square()
        low, high = (
            torch.cat([z.new_tensor([[-1], [1]]).expand(2, n) * torch.inf, program.box], 1)
            * program.unit
        )
        yields = program.unit.square() * model.steps / (scales.cost * plan.unit)
        for _ in range(_PASSES):
            leaf = z.clone().requires_grad_()
            expansion = _expand(model, leaf, costates, multipliers, 2, False)
            residual = expansion.residual(costates)
            wish = z - yields * residual
            forced = torch.where(wish > high, high - z, torch.where(wish < low, low - z, 0.0))
            free = ((wish <= high) & (wish >= low)).to(z)
            free[-1, n:] = forced[-1] = 0
            active = applies & (is_equality | (multipliers + spring * expansion.entries > 0))
            released = multipliers * ~active
            newton = _Newton(expansion, free, _STIFF * spring * active, model.suits_loops())
            moves, changes, raised, values = newton.solve(
                residual
                + matvec(expansion.hessian, forced)
                - matvec(expansion.normals.mT, released),
                expansion.defect + matvec(expansion.slopes, forced[:-1]),
                expansion.entries + matvec(expansion.normals, forced),
            )
            size = float(((moves + forced) / program.unit).abs().max())
            if not (values.is_convex and size < _FAR):
                return None
            costates = costates + changes
            multipliers = multipliers - released + raised
            is_kept = (is_equality | (multipliers >= 0)).all()
            if is_kept and (size < _EXACT or last / 2 < size < _NEAR):
                return cls(leaf, costates, multipliers, free, newton, values)
            z = z + moves + forced
            last = size
        return None

    def tables(self, model: Model, keep_graph: bool) -> Tables:
        """With `keep_graph`, they have gradients in all that the `model`'s functions read.

        The plan moves as the implicit function theorem says. The value's Hessians need no
        derivative of the gains, since those are optimal.
        """
        n = model.state_dim
        z = self.z
        native = model.suits_loops()
        costates = self.costates
        multipliers = self.multipliers
        if keep_graph:
            first = _expand(model, z, costates, multipliers, 1, True)
            conditions = first.residual(costates), first.defect, first.entries
            moves, changes, raised = _Implicit.apply(self.newton, *conditions)
            z = z.detach() + moves
            costates = costates + changes
            multipliers = multipliers + raised
            z = z if z.requires_grad else self.z
        expansion = _expand(model, z, costates, multipliers, 2, keep_graph)
        costs = expansion.costs
        gradient = expansion.gradient
        slopes = expansion.slopes
        hessian = expansion.stiffened(self.newton.stiffness)
        z = z if keep_graph else z.detach()

        def of_step(later: Tensor) -> Tensor:
            """(N, d, d): the Hessian of a step's cost and of the value after it."""
            return hessian[:-1] + slopes.mT @ later[1:] @ slopes

        hessians = self.values.hessians[:, 0]
        gains = self.values.gains[:, 0, :, :-1]
        if keep_graph:
            lift = torch.cat([identity(n, z).expand(len(gains), -1, -1), gains], 1)
            added = torch.cat([lift.mT @ of_step(hessians) @ lift, hessian[-1:, :n, :n]])
            hessians = hessians + _Carried.apply(added, (slopes @ lift).detach(), native)
        controls, gains = _policy(of_step(hessians), gradient[:-1, n:], self.free[:-1, n:])
        factor = model.noise_factor(model.times[:-1], z[:-1, :n], model.dt, z[:-1, n:])
        noise = pad(0.5 * ((hessians[1:] @ factor) * factor).sum((-2, -1)), (0, 1))
        value = Jet(to_go(costs + noise), gradient[:, :n], hessians)
        return Tables(z[:, :n], z[:-1, n:] + controls, gains, value)


def _policy(hessian: Tensor, slope: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """The offsets (N, m) and gains (N, m, n) of the controls, of which the `free` are optimal.

    One at a limit aims as far beyond it as it would go alone, so it lets go where it should.
    """
    m = free.shape[-1]
    cross = hessian[:, -m:, :-m]
    own = hessian[:, -m:, -m:]
    held = 1 - free
    reduced = own * outer(free, free) + diagonal_matrix(held)
    gains = -torch.linalg.solve(reduced, cross * free.unsqueeze(-1))
    stiffness = own.diagonal(dim1=-2, dim2=-1)
    give = held * (stiffness > 0) / stiffness.where(stiffness > 0, 1.0)
    return -give * slope, gains - give.unsqueeze(-1) * (cross + own @ gains)
