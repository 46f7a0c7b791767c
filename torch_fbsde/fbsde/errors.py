"""What a standard error does not cover: the time step's bias, and the loss of a stopping rule."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vecdot

from torch_fbsde._core.random import normal, stream
from torch_fbsde.fbsde.estimates import (
    SCHEMES,
    best_blend,
    estimate_of,
    estimator,
    girsanov_shift,
    walk_back,
)
from torch_fbsde.fbsde.forward import INTEGRATORS, Forward, MergedNoise
from torch_fbsde.fbsde.jumping import mean_over_jumps
from torch_fbsde.fbsde.schemes import Drive
from torch_fbsde.fbsde.value import EquationValue, Fitted, Regridded
from torch_fbsde.models.objective import Estimate
from torch_fbsde.problems.equation import Equation
from torch_fbsde.sampling.paths import ForwardPaths, Noise

_RATIOS = 2 ** (1 / 3), 4.0  # by which the bias may fall as the step halves: orders ⅓ to 2
_SURE = 3.0  # standard errors of a change, from which on it shows the order
_GLANCE_PATHS = 512
_MOST_BATCHES = 4


def _coarser(equation: Equation) -> list[Tensor] | None:
    """Three grids, each with every other time of the one before. The first is the equation's.

    There are none if its dates leave too few times to drop.
    """
    times = equation.times
    steps = torch.arange(equation.steps + 1, device=equation.device)
    fixed = equation.dates | (steps == equation.steps)
    since = steps - (steps * fixed).cummax(0).values
    coarse = [times[fixed | (since % stride == 0)] for stride in (2, 4)]
    return [times, *coarse] if 3 * (len(coarse[1]) - 1) <= equation.steps else None


def _finer(equation: Equation) -> list[Tensor]:
    """The same, of which the last is the equation's."""
    times = equation.times
    quarters = times[:-1, None] + equation.dt[:, None] * times.new_tensor([0, 0.25, 0.5, 0.75])
    finest = torch.cat([quarters.flatten(), times[-1:]])
    return [finest, finest[::2], times]


def _ratios(first: Estimate, second: Estimate) -> list[float]:
    """By how much the bias falls as the step halves, by two changes: least, likeliest and most.

    Where the changes are lost in their noise, the bias is too, and its order hardly matters.
    """
    if abs(first.mean) <= _SURE * first.error:
        return [2.0] * 3
    ratio = second.mean / first.mean
    error = math.hypot(second.error, ratio * first.error) / abs(first.mean)
    return [min(max(ratio + k * error, _RATIOS[0]), _RATIOS[1]) for k in (-1, 0, 1)]


class StepBias:
    """Compares estimates on several grids, all with the same Brownian motion.

    One fit serves them all, unless the noise is so light that another grid's paths miss its
    clouds. Then `refit` makes one for the equation on that grid.
    """

    def __init__(
        self,
        value: EquationValue,
        refit: Callable[[Equation], EquationValue],
        integrator: str,
        scheme: str,
        seed: int,
    ) -> None:
        self._value = value
        self._refit = refit
        self._integrator = integrator
        self._scheme = scheme
        self._seed = seed
        self._grids = _coarser(value.equation) or _finer(value.equation)
        self._is_finest = self._grids[0] is value.equation.times
        self._refitted: dict[int, EquationValue] = {}  # by the number of grid times

    def _paths(self, fit: Fitted, noise: MergedNoise) -> ForwardPaths:
        equation = fit.equation.under(fit)
        forward = Forward(equation, self._integrator, "antithetic")
        return forward.follow(noise, girsanov_shift(equation, fit), forward.starts(noise))

    def _misses(self, final: Tensor) -> bool:
        """Whether the typical final state (M, n) is outside the fit's cloud."""
        inputs = self._value.inputs(self._value.equation.steps, final)
        return bool(inputs.median(0).values.abs().max() > 1)

    def _samples(self, grids: list[Tensor], count: int, batch: int) -> Tensor:
        """(G − 1, M): how much each path's estimate rises from each of the `grids` to the next."""
        rows = []
        for times in grids:
            noise = MergedNoise(count, grids[0], times, self._seed, "bias", batch)
            fit: Fitted = self._refitted.get(len(times)) or Regridded(self._value, times)
            paths = self._paths(fit, noise)
            if isinstance(fit, Regridded) and self._misses(paths.final):
                fit = self._refitted[len(times)] = self._refit(fit.equation)
                paths = self._paths(fit, noise)
            scheme = estimator(self._scheme, fit, True)
            rows.append(walk_back(scheme, paths).errors + scheme.latest.y)
        return torch.stack([best_blend(rise) for rise in torch.stack(rows).diff(dim=0)])

    def is_surely_below(self, limit: float) -> bool:
        """By a glance at two grids and few paths."""
        grids = self._grids[:2] if self._is_finest else self._grids[1:]
        change = estimate_of(self._samples(grids, _GLANCE_PATHS, -1)[0])
        return abs(change.mean) + 2 * change.error <= limit

    def measure(self, paths: int, precision: float) -> Estimate:
        """The value on the equation's grid less its limit, from batches of so many `paths`.

        Coarser grids can show that a bias is small, but not how fast a larger one will fall.
        """
        bias = self._extrapolated(self._grids, paths, precision)
        if self._is_finest and abs(bias.mean) > precision:
            return self._extrapolated(_finer(self._value.equation), paths, precision)
        return bias

    def _extrapolated(self, grids: list[Tensor], paths: int, precision: float) -> Estimate:
        """The bias, whose error includes that of its order."""
        batches = []
        is_finest = grids[0] is self._value.equation.times
        for batch in range(_MOST_BATCHES):
            batches.append(self._samples(grids, paths // 2 * 2, batch))
            first, second = torch.cat(batches, 1)
            change = estimate_of(first)
            least, ratio, most = _ratios(change, estimate_of(second))
            mean, error = estimate_of(first / (ratio - 1) + (0 if is_finest else first + second))
            error = math.hypot(error, change.mean * (1 / (least - 1) - 1 / (most - 1)) / 2)
            if error <= max(precision, abs(mean) / 5):
                break
        return Estimate(mean, error)


_PATHS = 512
_BRANCHES = 256  # pairs per path, shared among its steps
_FEWEST_BRANCHES = 4  # pairs per step


def dual_estimate(
    value: EquationValue, integrator: str, scheme: str, seed: int
) -> tuple[Estimate, Estimate]:
    """The value of going on from `x0` by the fit's rule, and what foresight adds to that.

    A holder who knows the whole path, and pays any martingale for that, gets at least the true
    value (Rogers; Haugh and Kogan). This martingale's steps are the fitted value less its mean
    over branches from the state before. Errors in that mean only raise the estimate.
    """
    equation = value.equation.under(value)
    shift = None if equation.has_girsanov_drift else girsanov_shift(equation, value)
    noise = Noise(_PATHS, equation.device, seed, "dual")
    forward = Forward(equation, integrator, "antithetic")
    forward.favours_jumps = False
    paths = forward.follow(noise, shift, equation.x0.expand(_PATHS, -1))
    pairs = max(_FEWEST_BRANCHES, _BRANCHES // equation.steps)

    def mean_later(step: int, x: Tensor, drive: Drive) -> Tensor:
        """(M,): an unbiased estimate of the next step's mean value."""
        generator = stream(seed, "branches", step, device=x.device)
        draws = normal((pairs, *drive.increment.shape), generator)
        increments = drive.dt.sqrt() * torch.cat([draws, -draws])
        increments += 0 if drive.shift is None else drive.dt * drive.shift
        x = x.expand(2 * pairs, -1, -1)
        states = INTEGRATORS[integrator](equation, step, x, increments)
        later = functools.partial(value.at, step + 1)
        return mean_over_jumps(equation, step, x, states, later, generator).mean(0)

    holders = [SCHEMES[scheme](value, True, foresight=sees) for sees in (False, True)]
    holders[1].checks = holders[0].checks
    with holders[0].checks:
        for cloud in paths.backward():
            for row in reversed(range(len(cloud.states))):
                step = cloud.first + row
                x = cloud.states[row]
                if cloud.drive is not None:
                    drive = Drive.of(equation, step, cloud.drive[row])
                    for holder in holders if equation.process else ():
                        holder.cross(cloud, row)
                    surprise = holders[0].latest.y - mean_later(step, x, drive)
                    # The scheme subtracts this part itself.
                    surprise -= vecdot(value.pair(step, x)[1], drive.increment)
                    for holder in holders:
                        holder.totals = holder.totals - surprise
                for holder in holders:
                    holder.absorb(cloud, row)
    by_rule, best = (holder.totals[1] for holder in holders)
    return estimate_of(by_rule), estimate_of(best - by_rule)
