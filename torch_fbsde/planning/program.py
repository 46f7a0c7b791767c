"""One problem as the planner sees it: numbers near one, and nothing else of the problem."""

from __future__ import annotations

import copy
import functools
import math

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import identity, outer
from torch_fbsde._native import Loop, SharedRecording
from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import Scales
from torch_fbsde.models.structure import FAR, constraint_units, is_priced_by_noise, probes
from torch_fbsde.planning.derivatives import derivatives_of
from torch_fbsde.planning.patterns import EXACT_WIDTH, Pattern, along, around
from torch_fbsde.problems.costs import QuadraticCost

_HARD = 1e30  # The price of violating a limit, which no plan ever pays.
_ELASTIC = 1e3  # The first price of violating a constraint. It rises if a plan chooses to pay.
_WIDEST = 1e-2  # The largest width of finite differences, for functions in float32.
_ACROSS_KINKS = 0.1  # a width over which contacts average out


def suits_gauss_newton(model: Model) -> bool:
    """Whether the cost's own curvature is known, and enough to give a step."""
    definite = model.objective.control_weight.is_definite
    return model.is_quadratic and definite and not model.constraints.size


class Program:
    """Minimise a smooth cost plus the price of K *rows*, subject to the dynamics.

    With z = (x, u) in `unit`s, a row is a function g(z) at each grid time that costs the most of
    y g for y in an interval. That is a limit or a constraint for [0, high], an equality for
    [−high, high], and fuel for [−w dt, w dt]. The rows come in that order: limits, fuel, and the
    problem's constraints.

    Attributes:
        box: (2, m), the limits, which may be infinite.
        free: (2, m), what the margins leave of the box.
        applies: (N + 1, K), whether each row is asked for.
        prices: (N + 1, 2, K), the two ends of each interval, the lower with its sign changed.
        margins: (N + 1, K), added to each row. Where a row does not apply, they keep it idle.
        priced_by_noise: Whether a control has no other price than the noise that it makes.
        weighs_noise: Whether plans pay for their noise: then, and where no regression follows.
        curvatures: (N, n, n), those of the value after each step, if the program `weighs_noise`.
        pace: (N + 1,), the share of the cost that each grid time stands for.
        derivatives: The provider of the dynamics' derivatives.
    """

    def __init__(self, model: Model, scales: Scales) -> None:
        self.model, self.scales, like = model, scales, model.x0
        self.unit = torch.cat([scales.state, scales.control])
        limits = like.new_tensor([[-math.inf], [math.inf]]).expand(2, model.control_dim)
        self.box = (limits if model.limits is None else model.limits) / scales.control
        self.free = self.box
        self._sides = self.box.isfinite().nonzero().tolist()
        self._fuelled = [] if model.fuel is None else model.fuel.nonzero().flatten().tolist()
        self.limit_rows = slice(0, len(self._sides))
        self.fuel_rows = slice(len(self._sides), len(self._sides) + len(self._fuelled))
        self.size = self.fuel_rows.stop + model.constraints.size
        self.constraint_rows = slice(self.fuel_rows.stop, self.size)
        self.constrained = model.constraints.size > 0
        self.priced_by_noise = not suits_gauss_newton(model) and is_priced_by_noise(model, scales)
        self.weighs_noise = self.priced_by_noise or (self.constrained and model.control_makes_noise)
        self.curvatures = like.new_zeros(model.steps, *[model.state_dim * self.weighs_noise] * 2)
        self.limit_units = (FAR * (self.box - model.rest / scales.control).abs()).clamp(min=1)
        ranges = (self.box[1] - self.box[0]) / self.limit_units
        self.limit_ranges = ranges[self.box.isfinite()]  # of the control of each limit's row
        self.constraint_units = constraint_units(model, scales)
        self.dim, self._cost_unit = len(self.unit), like.new_tensor(scales.cost)
        self.derivatives = derivatives_of(model)
        self._describe_rows()
        self.stop_compiling()
        self.width = self._width()

    def stop_compiling(self) -> None:
        """Call the user's functions at every pass from now on, if the model says so."""
        model, scales = self.model, self.scales
        tables = [self.box, self.unit, self.limit_units, self.constraint_units, self._cost_unit]
        tables += [scales.state, scales.control]
        rows = repr((self._sides, self._fuelled, self.weighs_noise))
        self._loop, self._last = (
            Loop(part, model.compiles(), SharedRecording(model.recordings, (name, rows), tables))
            for name, part in (("stage", self._stage), ("final", self._final))
        )
        self._stepless = Loop(functools.partial(self._stage, stepping=False), False)

    def scaled(self, states: Tensor, controls: Tensor) -> Tensor:
        """z (N + 1, ..., d) for `states` (N + 1, ..., n) and `controls` (N, ..., m)."""
        return torch.cat([states, torch.cat([controls, controls[-1:]])], -1) / self.unit

    def tightened(self, margins: Tensor) -> Program:
        """The same program, whose rows must keep these `margins` (N + 1, K)."""
        other, kept = copy.copy(self), margins[:, self.limit_rows].amax(0)
        other.margins, other.free = self.margins + margins, self.free.clone()
        for row, (side, k) in enumerate(self._sides):
            other.free[side, k] += (1 - 2 * side) * self.limit_units[side, k] * kept[row]
        return other

    def widened(self, width: float = _ACROSS_KINKS) -> Program:
        """The same program with differences so wide that they average over kinks."""
        other = copy.copy(self)
        other.width, other.derivatives = max(width, self.width), derivatives_of(self.model)
        return other

    def inside(self, u: Tensor, part: float) -> Tensor:
        """Scaled controls (..., m), kept from each limit by this `part` of their scale."""
        room = part * (self.free[1] - self.free[0]).clamp(max=2) / 2
        return u.clamp(self.free[0] + room, self.free[1] - room)

    def _describe_rows(self) -> None:
        model, constraints, like = self.model, self.model.constraints, self.unit
        dt = torch.cat([model.dt, model.dt[-1:]])
        self.pace = model.discounted(model.times, dt) / dt.sum()
        self.applies = like.new_ones(model.steps + 1, self.size, dtype=torch.bool)
        self.applies[-1] = False
        self.prices = like.new_zeros(model.steps + 1, 2, self.size)
        self.prices[:, 1] = _HARD
        if model.fuel is not None:
            fuel = (model.fuel * self.scales.control)[self._fuelled] / self.scales.cost
            self.prices[..., self.fuel_rows] = (dt.sum() * outer(self.pace, fuel)).unsqueeze(1)
        if constraints.size:
            own, two_sided = self.constraint_rows, constraints.per_entry(lambda c: c.equal, like)
            self.applies[:, own] = constraints.applies(model.steps, like)
            self.applies[0, own] &= constraints.per_entry(lambda c: c.reads_control, like) > 0
            self.prices[:, 0, own], self.prices[:, 1, own] = _ELASTIC * two_sided, _ELASTIC
        self.margins = -(~self.applies & (self.prices[:, 0] == 0)).to(like)

    def _width(self) -> float:
        """That of differences which suits the functions' rounding."""
        n, (t, x, u, dt) = self.model.state_dim, probes(self.model, self.scales)
        z = (torch.cat([x[0], u[0]], -1) / self.unit)[::4]
        line = around(torch.arange(-2, 3).to(z)[:, None].expand(-1, self.dim) / 2, EXACT_WIDTH)
        tables = [t[::4], dt[::4], self.curvatures[:1]][: 2 + self.weighs_noise]
        values = z.new_empty(len(z), 1 + n + self.size, line.shape[1])
        self._loop.map([*tables, z, torch.zeros_like(z)], [line], [values.mT])
        values = values[:, : 1 + n, 1:]
        noise = values.diff(4).abs().nan_to_num(0, 0, 0).median(0).values[:, 0] / 8
        rounding = float(noise[1:].max().maximum(noise[0]))
        return min(max((rounding * self.model.steps) ** 0.25 / 10, EXACT_WIDTH), _WIDEST)

    def _point(self, z: Tensor, dz: Tensor, pattern: Tensor) -> tuple[Tensor, Tensor]:
        """The state (..., n) and the control (..., m), in the problem's own units."""
        fraction, inset, offset = pattern.split([1, 1, self.dim], -1)
        sizes = [self.model.state_dim, self.model.control_dim]
        x, u = (z + fraction * dz).split(sizes, -1)
        if self._sides:
            u = u.clamp(self.box[0] + inset, self.box[1] - inset)
        return ((torch.cat([x, u], -1) + offset) * self.unit).split(sizes, -1)

    def _stage(self, t: Tensor, dt: Tensor, *point: Tensor, stepping: bool = True) -> tuple[Tensor]:
        """The cost, the next state and the rows, side by side (..., 1 + n + K)."""
        model, scales, (x, u) = self.model, self.scales, self._point(*point[-3:])
        cost, scaled = model.smooth_cost(t, x, u, dt) / self._cost_unit, u / scales.control
        if self.weighs_noise:
            factor = model.noise_factor(t, x, dt, u) / scales.state.unsqueeze(-1)
            cost = cost + 0.5 * ((point[0] @ factor) * factor).sum((-2, -1))
        parts = [cost.unsqueeze(-1), (model.step(t, x, u, dt) if stepping else x) / scales.state]
        if self._sides:
            excess = torch.stack([self.box[0] - scaled, scaled - self.box[1]], -2)
            excess = excess / self.limit_units
            parts += [excess[..., side, k : k + 1] for side, k in self._sides]
        parts += [scaled[..., k : k + 1] for k in self._fuelled]
        if model.constraints.size:
            parts.append(model.constraints(t, x, u) / self.constraint_units)
        return (torch.cat(parts, -1),)

    def _final(self, t: Tensor, *point: Tensor) -> tuple[Tensor]:
        """The same columns at the final time."""
        model, (x, u) = self.model, self._point(*point)
        idle = x.new_zeros(*x.shape[:-1], model.state_dim + self.fuel_rows.stop)
        parts = [(model.terminal(x) / self._cost_unit).unsqueeze(-1), idle]
        if model.constraints.size:
            parts.append(model.constraints(t, x, u, final=True) / self.constraint_units)
        return (torch.cat(parts, -1),)

    def evaluate(self, z: Tensor, dz: Tensor, pattern: Pattern, stepping: bool = True) -> Tensor:
        """The values (N + 1, L, 1 + n + K, P) around plans (N + 1, L, d).

        Without `stepping`, each state stands in for the next one.
        """
        model, (count, lanes, _) = self.model, z.shape
        tables = [model.times, model.dt, self.curvatures][: 2 + self.weighs_noise]
        if lanes > 1:
            tables = [table.repeat_interleave(lanes, 0) for table in tables]
        values = z.new_empty(count, lanes, 1 + model.state_dim + self.size, pattern.shape[1])
        flat = z.flatten(0, 1)
        rows = (tables[0], flat, flat if dz is z else dz.flatten(0, 1), values.flatten(0, 1).mT)
        parts = (each.split_with_sizes([model.steps * lanes, lanes]) for each in rows)
        (t, z, dz, into), (*final, into_final) = zip(*parts, strict=True)
        loop = self._loop if stepping else self._stepless
        loop.map([t, *tables[1:], z, dz], [pattern], [into])
        self._last.map(final, [pattern], [into_final])
        return values

    def both_ways(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The values (N + 1, 1 + n + K) along a plan (N + 1, d), compiled and from PyTorch."""
        eager, z, pattern = copy.copy(self), z.unsqueeze(1), along(z.new_zeros(1), self.dim)
        vars(eager).update(_loop=Loop(self._stage, False), _last=Loop(self._final, False))
        ours, theirs = (each.evaluate(z, z, pattern)[:, 0, :, 0] for each in (self, eager))
        return ours, theirs

    @functools.cached_property
    def base(self) -> Tensor:
        """(N + 1, d, d): the Hessian of a cost that weighs all deviations alike."""
        return self.pace[:, None, None] * identity(self.dim, self.pace)

    @functools.cached_property
    def cost_hessian(self) -> Tensor:
        """(N + 1, d, d), if the cost is quadratic."""
        model, cost, n = self.model, self.model.objective, self.model.state_dim
        assert isinstance(cost, QuadraticCost)
        running = torch.block_diag(cost.state_weight, cost.control_weight.constant)
        if cost.cross_weight is not None:
            running[:n, n:], running[n:, :n] = cost.cross_weight, cost.cross_weight.T
        hessian = model.discounted(model.times[:-1], model.dt)[:, None, None] * running
        final = torch.block_diag(cost.terminal_weight, 0 * identity(model.control_dim, running))
        hessian = torch.cat([hessian, model.discounted(model.times[-1], final)[None]])
        return hessian * outer(self.unit, self.unit) / self.scales.cost
