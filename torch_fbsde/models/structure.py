"""Find by trial how a problem depends on its controls."""

from __future__ import annotations

import contextlib
import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._core.random import points_within, sobol
from torch_fbsde.models.base import Model
from torch_fbsde.models.events import decided, landings
from torch_fbsde.models.scales import Scales
from torch_fbsde.models.schemes import EULER
from torch_fbsde.problems.dynamics import has_own_step

_PROBES = 64
_REACH = 3.0  # in control scales, each way from rest
_EXACT = 1e-5  # the part of a change that may be unexplained, which allows for float32
_NEARLY = 0.02  # the same for an integrator's step, which bends a little with the control
_OUTLIERS = 0.15  # The fraction of the probes at which an affine step may still clip a state.
_CHEAP = 1e-2  # of the cost scale: a control that costs less than this is as good as free
# A problem is linear and quadratic only if it is so at all these multiples of the probes' distance
# from the start. A black box may not bear the last two.
_DISTANCES = (1.0, 4.0, 30.0, 1e3, 1e6)
FAR = 1e-3  # A bound is scaled to at most 1 / this, so that a distant one adds no rounding.


class Probes(NamedTuple):
    """Four controls in a row (4, P, m), at each of P times and states (4, P, n)."""

    t: Tensor
    x: Tensor
    u: Tensor
    dt: Tensor


def probes(model: Model, scales: Scales) -> Probes:
    """All over the domain, or along the way to the goal."""
    n = model.state_dim
    m = model.control_dim
    steps = torch.linspace(0, model.steps - 1, _PROBES, device=model.device).long()
    offsets, way, first, last = sobol(_PROBES, n + 1 + 2 * m).to(model.x0).split([n, 1, m, m], -1)
    x = torch.lerp(model.x0, scales.goal[steps], (1 + way) / 2) + 0.5 * offsets * scales.state
    x = x if model.domain is None else points_within(model.domain, _PROBES)
    lower, upper = (model.clip(model.rest + k * scales.control) for k in (-_REACH, _REACH))
    first, last = (torch.lerp(lower, upper, 0.5 + 0.49 * end) for end in (first, last))
    u = torch.lerp(first, last, torch.arange(4).to(x)[:, None, None] / 3)
    return Probes(model.times[steps], x.expand(4, -1, -1), u, model.dt[steps])


def constraint_units(model: Model, scales: Scales) -> Tensor:
    """(K,): how much each entry of the constraints varies on the way to the goal."""
    if not model.constraints.size:
        return model.x0[:0]
    t, x, u, _ = probes(model, scales)
    during = model.constraints(t, x[0], u[0])
    final = model.constraints(t[-1], x[0], u[0], True)
    values = torch.where(model.constraints.applies(1, x)[0], during, final)
    middle = values.nanmedian(0).values
    units = (values - middle).abs().nanquantile(0.75, 0).maximum(FAR * middle.abs())
    return torch.where((units > 0) & units.isfinite(), units, 1.0)


def _differences(values: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """From `values` (4, P, ...): the sizes (P, k) of those of this order, and of the first."""
    values = values.reshape(4, values.shape[1], -1)
    rounding = 1e-13 * values.abs().amax(0)
    higher, first = (values.diff(k, 0).abs().amax(0) for k in (order, 1))
    return (higher - rounding).clamp(min=0).nan_to_num(0, 0, 0), first.nan_to_num(0, 0, 0)


def is_nearly_affine(model: Model, scales: Scales) -> bool:
    """Whether the mean step is so near to affine in u that a greedy policy suits it."""
    bends, changes = _differences(model.step(*probes(model, scales)), 2)
    usual = bends.sort(0).values[: round((1 - _OUTLIERS) * _PROBES)]
    return bool((usual.mean(0) <= _NEARLY * changes.mean(0)).all())


def is_parabolic(model: Model, scales: Scales) -> bool:
    """Whether step and noise are affine in u, and the smooth cost is quadratic in it.

    That is asked of Euler's step. An integrator's may bend a little with the control.
    """
    if not _has_low_order(model.on_scheme(EULER), probes(model, scales)):
        return False
    return model.scheme == EULER or is_nearly_affine(model, scales)


def is_linear_quadratic(model: Model, scales: Scales) -> bool:
    """A guess at whether, in x and u together, step and noise are affine and the costs quadratic.

    It looks along lines that begin near the start and end ever further away, so that they
    cross any wall or cap.
    """
    t, x, u, dt = probes(model, scales)
    for distance in _DISTANCES[:3] if model.is_black_box else _DISTANCES:
        ends = model.x0 + distance * (x[0] - model.x0)
        controls = model.clip(model.rest + distance * (u - model.rest))
        controls = _between(controls[0], controls[-1])
        if not _is_linear_quadratic_at(
            model, Probes(t, _between(x[0].flip(0), ends), controls, dt)
        ):
            return False
    return True


def is_linear_quadratic_along(model: Model, states: Tensor) -> bool:
    """The same between the `states` (N + 1, M, n) of paths, which may meet what probes miss."""
    count = states.shape[1]
    steps = torch.arange(model.steps, device=model.device).repeat_interleave(count)
    x = _between(states[:-1].flatten(0, 1), states[1:].roll(1, 1).flatten(0, 1))
    u = model.rest.expand(*x.shape[:-1], -1)
    return _is_linear_quadratic_at(model, Probes(model.times[steps], x, u, model.dt[steps]))


def _between(first: Tensor, last: Tensor) -> Tensor:
    """(4, ...): four points in a row."""
    return torch.stack([torch.lerp(first, last, k / 3) for k in range(4)])


def _is_linear_quadratic_at(model: Model, at: Probes) -> bool:
    model = model.on_scheme(EULER)  # The other steps take differences, whose rounding is no bend.
    with contextlib.suppress(Exception):  # A function may refuse states that it never meets.
        terminal = model.terminal(at.x)
        is_defined = (model.step(*at).sum(-1) + model.smooth_cost(*at) + terminal).isfinite().all()
        return bool(is_defined) and _has_low_order(model, at, (terminal, 3))
    return False


def _has_low_order(model: Model, at: Probes, *others: tuple[Tensor, int]) -> bool:
    t, x, u, dt = at
    factor = model.noise_factor(t, x, dt, u).expand(*x.shape, -1)
    factor = factor + factor.abs().amax((0, -1), True)  # A column may hold only rounding.
    return are_polynomials((model.step(*at), 2), (factor, 2), (model.smooth_cost(*at), 3), *others)


def are_polynomials(*parts: tuple[Tensor, int]) -> bool:
    """Whether values (4, P, ...) along lines have no differences of the order beside them."""
    pairs = (_differences(values, order) for values, order in parts)
    return all((higher.sum(0) <= _EXACT * first.sum(0)).all() for higher, first in pairs)


def has_additive_noise(model: Model, scales: Scales) -> bool:
    """Whether Σ depends on neither the state nor the control."""
    t, x, u, dt = probes(model, scales)
    model = model.on_scheme(EULER)
    here, there = (model.noise_factor(t, y, dt, v) for y, v in ((x[0], u[0]), (x[0].flip(0), u[3])))
    return torch.allclose(here, there, atol=0)


def has_regimes(model: Model, scales: Scales) -> bool:
    """Whether some state is moved by jumps, and by nothing else."""
    if not model.triggers:
        return False
    t, x, u, dt = probes(model, scales)
    noise = x.new_ones(model.noise_dim)
    stays = (model.sample(t, x[0], u[0], dt, decided(model, noise, None)) == x[0]).all(0)
    return bool((stays & landings(model, t, x[0], u[0], dt, noise).flatten(0, 1).any(0)).any())


def is_priced_by_noise(model: Model, scales: Scales) -> bool:
    """Whether a control that costs next to nothing makes noise, as a share in a stock does."""
    if not model.control_makes_noise:
        return False
    t, x, u, dt = probes(model, scales)
    for k in range(model.control_dim):
        pushed = u[0].repeat(4, 1, 1)
        pushed[..., k] = u[..., k]
        factor = model.noise_factor(t, x, dt, pushed).expand(*x.shape, -1)
        price = model.steps * _differences(model.cost(t, x, pushed, dt), 1)[0].mean()
        if price < _CHEAP * scales.cost and _differences(factor, 1)[0].any():
            return True
    return False


def require_minimum(model: Model, scales: Scales) -> None:
    """Refuse controls that move the states without bound, at no price in cost or noise."""
    if model.cost_function.has_plain_effort() or model.constraints.size:
        return
    if not has_own_step(model.transition.dynamics) and (
        free := _free_controls(model.priced_at_start(), scales)
    ):
        raise ValueError(
            f"The problem has no minimum: {', '.join(f'u[{k}]' for k in free)} can move the state "
            "at no cost and has no limits, so the best control grows without bound as dt shrinks. "
            "Give it a weight (control=), fuel or control_limits."
        )


def _free_controls(model: Model, scales: Scales) -> list[int]:
    t, x, u, dt = probes(model, scales)
    free = []
    for k in range(model.control_dim):
        if model.limits is not None and model.limits[:, k].isfinite().any():
            continue
        pushed = u[0].repeat(4, 1, 1)
        pushed[..., k] += 10 * scales.control[k] * torch.arange(4).to(u).unsqueeze(-1)
        following = model.step(t, x, pushed, dt)
        bends, changes = _differences(following, 2)
        factor = model.noise_factor(t, x, dt, pushed).expand(*x.shape, -1)
        prices = model.cost(t, x, pushed, dt), factor
        priced = any(_differences(price, 1)[0].any() for price in prices)
        # The edge of a function's domain is a limit too.
        priced |= not all(part.isfinite().all() for part in (following, *prices))
        if changes.any() and not priced and (bends.sum(0) <= _EXACT * changes.sum(0)).all():
            free.append(k)
    return free


class Structure:
    """What probes suggest of a model's form. A guess may choose a method, and never a verdict."""

    def __init__(self, model: Model, scales: Scales) -> None:
        self._model = model
        self._scales = scales

    @functools.cached_property
    def is_parabolic(self) -> bool:
        return is_parabolic(self._model, self._scales)

    @functools.cached_property
    def is_linear_quadratic(self) -> bool:
        return is_linear_quadratic(self._model, self._scales)

    @functools.cached_property
    def is_gaussian(self) -> bool:
        """Whether the problem is linear and quadratic with additive noise, and never stops."""
        model = self._model
        is_free = model.fuel is None and not model.constraints.size and not model.ending.stopping
        is_free &= model.objective.is_mean or not model.triggers  # A mean reads two moments.
        return is_free and self.is_linear_quadratic and has_additive_noise(model, self._scales)

    @functools.cached_property
    def is_linear_under_jumps(self) -> bool:
        """Whether one regression on a quadratic is exact. Paths with long tails may not show it."""
        model = self._model
        is_free = model.limits is None and model.fuel is None and not model.constraints.size
        is_plain = is_free and model.objective.is_mean and has_one_plan(model)
        return bool(model.triggers) and is_plain and self.is_linear_quadratic

    @property
    def is_regulator(self) -> bool:
        """Whether Riccati's recursion solves the problem."""
        return self._model.limits is None and self.is_gaussian


def has_one_plan(model: Model) -> bool:
    """Whether all paths lie around one plan: they share their parameters, and end together."""
    return model.nominal is model and not model.ending.is_episodic
