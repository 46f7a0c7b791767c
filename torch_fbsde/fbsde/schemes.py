"""The backups of a general FBSDE, of first and second order, and its stops between grid times."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torch_fbsde._algebra.differences import gradient_of
from torch_fbsde._core.conditions import Checks
from torch_fbsde._core.group import ALONE, Group
from torch_fbsde.backward.recursion import Recursion
from torch_fbsde.fbsde.jumping import Leap, weighed
from torch_fbsde.fbsde.value import EquationValue, Fitted
from torch_fbsde.problems.equation import Equation, Guess, too_stiff
from torch_fbsde.regression.base import Fit
from torch_fbsde.sampling.paths import Cloud

_PROJECTIONS = 2  # Newton steps onto the boundary


class Crossing(NamedTuple):
    survival: Tensor  # (M,): the chance that a path does not stop within the step
    payment: Tensor  # (M,): what it gets if it does


def crossing(equation: Equation, step: Tensor | int, x: Tensor, following: Tensor) -> Crossing:
    """For paths from `x` (M, n) to `following` (M, n).

    Distances from the boundary are counted in the noise across it, which is averaged on the way
    there. For a flat boundary and constant coefficients the chance is then exact.
    """
    t = equation.times[step]
    later = equation.times[step + 1]
    dt = equation.dt[step]
    first = equation.margin(t, x)
    last = equation.margin(later, following)
    is_inside = (first > 0) & (last > 0)
    share = first.clamp(min=0) / (first.abs() + last.abs() + 1e-100)
    when = t + share * dt
    wall = x.lerp(following, share.unsqueeze(-1))
    for _ in range(_PROJECTIONS):
        margin, way, across = _across(equation, when, wall)
        length = margin / (across.square() + 1e-100)
        # A wall that is further than the noise reaches in a step does not matter.
        is_near = (first > 0) & (margin.abs() < 6 * across * dt.sqrt())
        wall = wall - length.where(is_near, 0.0).unsqueeze(-1) * way
    inside = following.where(is_inside.unsqueeze(-1), x)
    sizes = (_across(equation, *at)[2] + across for at in ((t, x), (later, inside)))
    variance = dt * next(sizes) * next(sizes) / 4
    exponent = (first * last).where(is_inside, 0.0) / (variance + 1e-100)
    return Crossing(-(-2 * exponent).expm1(), equation.stop_value(when, wall))


def _across(equation: Equation, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The margin s (M,), the way ΣΣᵀ∇s (M, n) in which noise changes it, and |Σᵀ∇s| (M,)."""
    keeps_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        free = x if x.requires_grad else x.clone().requires_grad_()
        margin = equation.margin(t, free)
        normal = gradient_of(margin, free, keeps_graph).nan_to_num(0, 0, 0)
    diffusion = equation.diffusion(t, x, equation.stop_value(t, x)).nan_to_num(0, 0, 0)
    pulled = equation.pull(diffusion, normal)
    size = (pulled.square().sum(-1) + 1e-200).sqrt()
    return margin if keeps_graph else margin.detach(), equation.push(diffusion, pulled), size


class Survivors(Cloud):
    """A cloud for a fit, in which paths that go on stand in for those that have stopped.

    A fit across the boundary would have to follow the value's kink there.
    """

    whole: Cloud
    chosen: Tensor  # (S, M): which path of the `whole` each is

    @classmethod
    def of(cls, equation: Equation, cloud: Cloud) -> Cloud:
        if equation.stopping is None:
            return cloud
        live = equation.margin(equation.times[cloud.span, None], cloud.states) > 0
        order = (~live).argsort(dim=1, stable=True)
        counts = live.sum(1, keepdim=True)
        own = torch.arange(live.shape[1], device=live.device).expand_as(order)
        chosen = order.gather(1, own % counts.clamp(min=1)).where(counts > 0, own)
        states = cloud.states.gather(1, chosen.unsqueeze(-1).expand_as(cloud.states))
        survivors = cls(cloud.first, states, cloud.following, cloud.drive)
        survivors.whole = cloud
        survivors.chosen = chosen
        return survivors


_WILD = 1e4  # A control variate is distrusted if it multiplies the variance by this much.


class DivergenceError(Exception):
    """The fitted Y or Z has grown beyond all bounds."""


class SchemePoint(NamedTuple):
    """The fit and the driver on each path at one time."""

    y: Tensor  # (M,)
    z: Tensor  # (M, p)
    h: Tensor  # (M,)
    h_y: Tensor  # (M,): ∂h/∂y


class Scheme:
    """Walks back along the paths with `totals` (2, M), each path's own estimates of Y.

    The second has a control variate subtracted, which removes most of its noise and no mean.
    A cloud's `drive` (S, M, ·) is the Brownian increment ΔW, then any Girsanov drift K,
    and then any `Leap`.
    A pass runs within `with scheme.checks`, which raises what went wrong in it.
    """

    totals: Tensor
    latest: SchemePoint  # at the last row that was absorbed

    def __init__(
        self,
        value: Fitted,
        control_variate: bool,
        group: Group = ALONE,
        cautious: bool = False,
        foresight: bool = False,
        lag: Guess | None = None,
    ) -> None:
        """A `cautious` pass caps |Z| at its largest final value: biased, but stable.

        With `foresight` each path stops when that is best for it, and not by the fit's rule.

        With a `lag`, the driver gets the Z of that earlier fit. The pass is then a step of Newton's
        method, which is policy iteration, and cannot feed on its own errors in Z.
        """
        self._lag = lag
        self.group = group
        self._cautious = cautious
        self._foresight = foresight
        self.value = value
        self.equation = value.equation
        self.control_variate = control_variate
        self.checks = Checks()
        self._slopes = list[Tensor]()
        self._crossed = -1  # the step whose jumps and stops have been weighed

    def over(self, cloud: Cloud, fit: Fit) -> Recursion:
        value = self.value
        assert isinstance(value, EquationValue)

        if isinstance(cloud, Survivors):
            every, keep = self.over(cloud.whole, fit)
            return Recursion(lambda row: every(row)[cloud.chosen[row]], keep)

        def targets(row: int) -> Tensor:
            step = cloud.first + row
            x = cloud.states[row]
            if cloud.drive is None:
                return self._finite("terminal", self.equation.terminal(x), step, x)
            self.cross(cloud, row)
            return self._targets(step, x, Drive.of(self.equation, step, cloud.drive[row]))

        def store(row: int, coefficients: Tensor) -> None:
            value.coefficients[cloud.first + row] = coefficients
            if self.equation.has_obstacle:
                value.floor[cloud.first + row] = self._floor(cloud.first + row, cloud.states[row])
            self.absorb(cloud, row)

        return Recursion(targets, store)

    def _finite(self, name: str, result: Tensor, step: int, x: Tensor) -> Tensor:
        return self.equation.require_finite(name, result, step, x, self.checks)

    def _floor(self, step: int, x: Tensor) -> Tensor:
        """The least that going on is worth at any state, by the comparison theorem."""
        equation = self.equation
        t = self.equation.times[step]
        if step == equation.steps:
            floor = self.group.lowest(equation.terminal(x).min())
        else:
            z = x.new_zeros(len(x), equation.noise_dim)
            h = equation.driver(t, x, self._least.expand(len(x)), z).nan_to_num(0)
            floor = self._least + equation.dt[step] * self.group.lowest(h.min())
        self._least: Tensor = floor
        if equation.is_date[step]:
            self._least = floor.maximum(self.group.lowest(equation.obstacle(t, x).min()))
        return floor

    def absorb(self, cloud: Cloud, row: int) -> None:
        """Take one step back, now that the value at this row is fitted."""
        equation = self.equation
        step = cloud.first + row
        x = cloud.states[row]
        self.cross(cloud, row)
        if equation.stopping:  # Beyond the boundary, neither the fit nor a function need be finite.
            x = x.where(equation.margin(equation.times[step], x).unsqueeze(-1) > 0, equation.x0)
        y, z = self.value.pair(step, x)
        if cloud.drive is None:
            self.totals = self._finite("terminal", y, step, x).expand(2, -1)
            self._steepest = z.norm(dim=-1).max()
            self._bound = 1e30 * (1 + y.detach().abs().max())
        else:
            self.checks.require(
                y.abs().max() < self._bound,
                lambda: DivergenceError(f"The fitted value exploded at time step {step}."),
            )
        if self._lag:
            z = self._lag.pair(step, x)[1]
        if self._cautious:
            z = z * (self._steepest / z.norm(dim=-1, keepdim=True)).nan_to_num(1).clamp(max=1)
        point = self._point(step, x, y, z)
        if cloud.drive is not None:
            self.totals = self._step_back(point, Drive.of(equation, step, cloud.drive[row]))
            self._slopes.append(point.h_y[:128].clone())
        # The choice at the start is left to whoever knows the mean of the totals.
        if 0 < step < equation.steps and equation.is_date[step]:
            point = self._stop(step, x, point)
        if equation.stopping and not step:
            t = equation.times[0]
            starts = cloud.states[0]
            self.totals = equation.unless_stopped(t, starts, self.totals)
            point = point._replace(y=equation.unless_stopped(t, starts, point.y))
        self.latest = point

    def cross(self, cloud: Cloud, row: int) -> None:
        """Weigh what follows this row by the jumps and the stops on the way to it."""
        step = cloud.first + row
        if cloud.following is None or step == self._crossed:
            return
        self._crossed = step
        diffused = cloud.following[row]
        if self.equation.process:
            diffused = self._over_jumps(cloud, row)
        if self.equation.stopping is None:
            return
        survival, payment = crossing(self.equation, step, cloud.states[row], diffused)
        paid = ((1 - survival) * payment).where(survival < 1, 0.0)
        paid = self._finite("stop_value", paid, step, cloud.states[row])
        y, z, h, h_y = self.latest
        self.totals = survival * self.totals + paid
        self.latest = SchemePoint(
            survival * y + paid, survival.unsqueeze(-1) * z, survival * h, survival * h_y
        )

    def _over_jumps(self, cloud: Cloud, row: int) -> Tensor:
        """See `jumping.py`. Returns the states (M, n) just before the jumps."""
        assert cloud.drive is not None and cloud.following is not None
        equation = self.equation
        step = cloud.first + row
        t = equation.times[step + 1]
        leap = Leap.of(equation, cloud.drive[row])
        ratio, realised, expected = weighed(
            equation, step, cloud.states[row], leap, functools.partial(self.fitted, step + 1)
        )
        y, z, h, h_y = self.latest
        totals = self.totals
        if equation.stopping:  # A path that jumps beyond the boundary is paid where it lands.
            landed = cloud.following[row]
            totals = equation.unless_stopped(t, landed, totals).nan_to_num(0, 0, 0)
            y = equation.unless_stopped(t, landed, y).nan_to_num(0, 0, 0)
        self.totals = torch.stack([ratio * totals[0], ratio * (totals[1] - realised) + expected])
        y = ratio * (y - realised) + expected
        self.latest = SchemePoint(y, ratio.unsqueeze(-1) * z, ratio * h, h_y)
        return leap.diffused

    def fitted(self, step: int, x: Tensor) -> Tensor:
        """(...): the fit's value, just before any choice at that step."""
        equation = self.equation
        t = equation.times[step]
        with torch.no_grad():
            y = self.value.y(step, x)
            y = y.maximum(equation.obstacle(t, x)) if equation.is_date[step] else y
            return equation.unless_stopped(t, x, y)

    def _useful(self, hedge: Tensor, y: Tensor) -> Tensor:
        """One step's `hedge` (M,) of the totals about `y` (M,), scaled down if it adds noise.

        A wild Z would otherwise make the next targets wilder still.
        """
        totals = self.totals[1]
        terms = [hedge * (totals - y), hedge * hedge, totals * totals, totals]
        shared, own, square, mean = self.group.mean(torch.stack(terms).detach(), 1)
        share = (shared / own).clamp(min=0).where(2 * shared < own, 1.0)
        is_tame = own <= _WILD * (square - mean * mean)  # Otherwise `y` is no guide either.
        return (hedge * share).where(is_tame, 0.0)

    def unbiased(self) -> Tensor | None:
        """After a whole pass: (M,) samples of Y₀ whose mean no error of Z moves, if it has any."""
        return None

    def stiffness(self) -> str:
        """After a whole pass: why the step was too long for the driver, if it was."""
        return too_stiff(torch.stack(self._slopes[::-1]), self.equation.dt)

    def _point(self, step: int, x: Tensor, y: Tensor, z: Tensor) -> SchemePoint:
        h, h_y = self.equation.driver_and_slope(self.equation.times[step], x, y, z)
        return SchemePoint(y, z, self._finite("driver", h, step, x), h_y)

    def _stop(self, step: int, x: Tensor, going_on: SchemePoint) -> SchemePoint:
        """Give the paths that stop here the obstacle. Returns the point just before the choice."""
        equation = self.equation
        reads_z = self.equation.driver_reads_z
        function = functools.partial(equation.obstacle, equation.times[step])
        obstacle = function(x)
        z = equation.pair_of(function, step, x)[1] if reads_z else going_on.z
        self._finite("obstacle", obstacle, step, x)
        alternative = self.totals if self._foresight else going_on.y
        stops = obstacle > self.value.threshold(step, alternative)
        self.totals = obstacle.where(stops, self.totals)
        touches = obstacle > going_on.y
        z = z.where(touches.unsqueeze(-1), going_on.z) if reads_z else z
        return self._point(step, x, obstacle.maximum(going_on.y), z)

    def _targets(self, step: int, x: Tensor, drive: Drive) -> Tensor:
        raise NotImplementedError

    def _step_back(self, now: SchemePoint, drive: Drive) -> Tensor:
        raise NotImplementedError


class Drive(NamedTuple):
    """What moved the paths over one step."""

    dt: Tensor
    increment: Tensor  # ΔW (M, p)
    shift: Tensor | None  # K (M, p)

    @classmethod
    def of(cls, equation: Equation, step: int, packed: Tensor) -> Drive:
        width = packed.shape[-1] - sum(Leap.sizes(equation))
        increment, *shift = packed[..., :width].split(equation.noise_dim, -1)
        return cls(equation.dt[step], increment, shift[0] if shift else None)

    def shifted(self, point: SchemePoint) -> Tensor:
        """h − zᵀK."""
        return point.h if self.shift is None else point.h - vecdot(point.z, self.shift)


class Explicit(Scheme):
    """The published first-order scheme: regress Y + dt (h − ZᵀK), from the fit one step later."""

    def _targets(self, step: int, x: Tensor, drive: Drive) -> Tensor:
        return self.latest.y + drive.dt * drive.shifted(self.latest)

    def _step_back(self, now: SchemePoint, drive: Drive) -> Tensor:
        totals = self.totals + drive.dt * drive.shifted(self.latest)
        totals[1] -= vecdot(now.z, drive.increment)
        return totals


class Trapezoid(Scheme):
    """Second order: regress the whole rest of each path, summed by the trapezoid rule.

    Fits enter only through the driver, so their errors do not pile up, and the driver is
    linearised in y about the fit, so errors in Y count only to second order. A user's K may lead
    to where Y is far larger than at the start. ZᵀK would then cancel nearly all of it, so that K
    is undone by its likelihood ratio instead.
    """

    def _targets(self, step: int, x: Tensor, drive: Drive) -> Tensor:
        # This step's fit is not yet known, and the next one's stands in. That error is O(dt²),
        # and `absorb` replaces it.
        now = self.latest
        if self.control_variate:
            y, z = self.value.pair(step + 1, x)
            now = now._replace(h=now.h + now.h_y * (y - now.y), y=y)
            return self._step_back(now, drive, z)[1]
        return self._step_back(now, drive)[0]

    def _step_back(self, now: SchemePoint, drive: Drive, hedge: Tensor | None = None) -> Tensor:
        later = self.latest
        half = drive.dt / 2
        hedge = now.z if hedge is None else hedge
        weighted = drive.shift is not None and self.equation.has_girsanov_drift
        first, last = (point.h if weighted else drive.shifted(point) for point in (now, later))
        # Slopes are capped so that a stiff driver cannot flip a path's sign.
        slope, later_slope = ((half * point.h_y).clamp(-0.5, 0.5) for point in (now, later))
        totals = self.totals + half * last + later_slope * (self.totals - later.y)
        if weighted:
            assert drive.shift is not None
            ratio = (-vecdot(drive.shift, drive.increment + half * drive.shift)).exp()
            totals *= ratio
            totals[1] -= now.y * (ratio - 1) + ratio * vecdot(
                hedge, drive.increment + drive.dt * drive.shift
            )
        else:
            totals[1] -= self._useful(vecdot(hedge, drive.increment), now.y)
        return (totals + half * first - slope * now.y) / (1 - slope)
