"""Whether a controller does in continuous time what it does on its own grid."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_fbsde._algebra import differences
from torch_fbsde._native import Loop
from torch_fbsde.evaluation.fresh_paths import ROUNDING
from torch_fbsde.models.base import Model
from torch_fbsde.models.objective import mean_and_error
from torch_fbsde.models.scales import Scales
from torch_fbsde.models.structure import constraint_units
from torch_fbsde.problems.calls import times_like
from torch_fbsde.problems.dynamics import has_own_step, velocity
from torch_fbsde.sampling.paths import Noise
from torch_fbsde.sampling.simulator import Rollouts, Simulator, paired_starts

_STEPS = {True: 1600, False: 400}  # About so many finer steps are made, if compiled and if not,
_SPLITS = (2, 16)  # with so many to each step of the grid.
_STABLE = {"euler": 2.0, "rk4": 2.785}  # the largest rate of decay × step that each damps
_WIDTH = 1e-4  # of differences, in state scales
_PATHS, _NUMBERS = 32, 4_000_000  # under noise, and the most of their states that are held
_FAR_COST = 0.05  # of the cost,
_SMALL_COST = 1e-3  # which counts as at least this part of its scale
_DEEP = 0.05  # A violation is deep beyond this part of the most that one state scale can add.


def grid_advice(simulator: Simulator, scales: Scales, seed: int) -> str:
    """What is far off when each step is split, with its control held, and the remedy. Or ""."""
    model = simulator.model
    if has_own_step(model.transition.dynamics) or model.is_black_box:
        return ""
    instability = _instability(model.nominal, scales)
    if instability or model.ending.stopping or model.sensor:  # Those two belong to the grid.
        return instability
    is_fast = simulator.is_native or not model.suits_loops()
    split = min(max(_STEPS[is_fast] // model.steps, _SPLITS[0]), _SPLITS[1])
    fine = model.refined(split)
    count = _PATHS if model.is_random else 1
    if count * fine.steps * model.state_dim > _NUMBERS:
        return ""
    starts = paired_starts(model, count, seed, "finer")
    noise = Noise(count, model.device, seed, "finer").draw(0, fine.steps, model.noise_dim)
    finer = _held(simulator, fine, starts, noise)
    shared = noise.unflatten(0, (-1, split)).sum(1) / math.sqrt(split)
    own = simulator.under(starts, shared)
    ends = model.final_cost(own.states[-1], own.controls[-1])

    size = max(scales.size_of_paths(own.costs, ends), _SMALL_COST * scales.cost)
    faults = [_of_cost(own.costs, finer.costs, size * (split - 1) / split)]
    faults += _of_constraints(model, fine, scales, own, finer) if model.constraints.size else []
    if not any(faults):
        return ""
    is_euler = model.transition.integrator == "euler"
    remedy = "Pass integrator='rk4', or use" if is_euler else "Pass more substeps, or use"
    return (
        f"The time steps are too coarse for the continuous system. On steps {split} times finer, "
        f"{', and '.join(filter(None, faults))}. {remedy} a smaller dt or more steps. If the "
        "system is meant to be discrete, define its step."
    )


def _instability(model: Model, scales: Scales) -> str:
    """If explicit steps make a mode grow that decays at the start, what to say of that."""
    transition = model.transition
    if transition.integrator not in _STABLE:
        return ""
    t = model.times[0]

    def drift(x: Tensor) -> Tensor:
        u = model.rest.expand(*x.shape[:-1], -1)
        return velocity(transition.dynamics, times_like(t, x), x, u)

    jacobian = differences.jacobian(drift, model.x0, _WIDTH * scales.state[: model.state_dim])
    rate = -float(torch.linalg.eigvals(jacobian.nan_to_num(0, 0, 0)).real.min())
    longest = _STABLE[transition.integrator] * transition.substeps
    if rate * float(model.dt.max()) <= longest:
        return ""
    return (
        f"The {transition.integrator} steps are unstable for this system, whose fastest mode "
        f"decays at the rate {rate:.3g}. Pass integrator='implicit', or a dt below "
        f"{longest / rate:.2g}."
    )


def _held(simulator: Simulator, fine: Model, starts: Tensor, noise: Tensor) -> Rollouts:
    """The paths of the `fine` model, under controls that are chosen at the simulator's times."""
    model = simulator.model
    split = fine.steps // simulator.model.steps

    def decide(index: Tensor, t: Tensor, dt: Tensor, x: Tensor) -> tuple[Tensor]:
        return (model.clip(simulator.rule(index, t, x, dt)[0]),)

    def step(x: Tensor, cost: Tensor, *given: Tensor) -> tuple[Tensor, ...]:
        t, dt, u, draws = given
        following = fine.sample(t, x, u, dt, draws)
        cost = cost + fine.cost(t, x, u, dt)
        return following, cost, following, cost, u

    states = starts.repeat(fine.steps + 1, 1, 1)
    held = model.rest.repeat(len(starts), 1).expand(fine.steps, -1, -1)
    grid = torch.arange(model.steps, device=model.device), model.times[:-1], model.dt
    choose, _ = Loop(decide, simulator.is_native).stepwise(
        (), grid, [states[:-1:split]], [held[::split]]
    )
    advance, (_, costs, controls) = Loop(step, fine.compiles()).stepwise(
        (starts, starts.new_zeros(len(starts))),
        (fine.times[:-1], fine.dt),
        (held, noise.contiguous()),
        [states[1:]],
    )
    for k in range(model.steps):
        choose(k, k)
        advance(k * split, (k + 1) * split - 1)
    return Rollouts(states, controls, costs[-1] + model.final_cost(states[-1], controls[-1]))


def _of_cost(own: Tensor, finer: Tensor, size: float) -> str:
    change, error = mean_and_error(finer - own)
    if not own.isfinite().all() or abs(change) <= _FAR_COST * size + (
        3 * error if len(own) > 1 else 0
    ):
        return ""
    if not math.isfinite(change):
        return "paths diverge under the controller"
    return f"the controller costs {float(finer.mean()):.4g} in place of {float(own.mean()):.4g}"


def _entries(model: Model, paths: Rollouts) -> Tensor:
    """(N + 1, M, K), which are minus infinity where they do not apply."""
    x, u, _ = paths
    constraints = model.constraints
    values = constraints.along(model.times[:, None], x, u)
    applies = constraints.applies(model.steps, x).unsqueeze(1)
    return values.where(applies & values.isfinite(), -math.inf)


def _of_constraints(
    model: Model, fine: Model, scales: Scales, own: Rollouts, finer: Rollouts
) -> list[str]:
    before = _entries(model, own)
    after = _entries(fine, finer)
    units = constraint_units(model, scales)
    count = len(own.costs)
    faults = []
    for each, span in zip(model.constraints.each, model.constraints.spans, strict=True):
        changes = (after[-1:] - before[-1:]).mean(1, True).abs() if each.equal else after
        changes = changes[..., span].nan_to_num(0, 0, 0)
        worst, index = (changes / units[span]).flatten().max(0)
        if worst <= ROUNDING:
            continue
        row, path, entry = map(int, torch.unravel_index(index, changes.shape))
        row, value = fine.steps if each.equal else row, float(changes[row, path, entry])
        z = torch.cat([finer.states[row, path], finer.controls[min(row, fine.steps - 1), path]])
        deep = _DEEP * _depth(fine, scales, row, z, span.start + entry)
        shares = [
            float((values[..., span.start + entry] > deep).any(0).double().mean())
            for values in (before, after)
        ]
        allowed = max(shares[0], each.risk) + 3 * math.sqrt(each.risk / count) if count > 1 else 0
        if value > deep if each.equal else shares[1] > allowed:
            when = float(fine.times[row])
            faults.append(f"the controller breaks {each.name} by {value:.3g} at t = {when:.4g}")
    return faults


def _depth(model: Model, scales: Scales, row: int, z: Tensor, entry: int) -> float:
    """The most that an entry is broken within one scale of the state and control `z`, uphill.

    For an obstacle that is its value in the middle, however thin it is.
    """
    unit = torch.cat([scales.state, scales.control])
    sizes = [model.state_dim, model.control_dim]

    def value(points: Tensor) -> Tensor:
        entries = model.constraints(model.times[row], *points.split(sizes, -1), row == model.steps)
        return entries[..., entry]

    slope = (unit * differences.gradient(value, z, 1e-6 * unit)[1]).nan_to_num(0, 0, 0)
    lengths = 0.7 ** torch.arange(40).to(z).unsqueeze(-1)
    uphill = z + lengths * unit * (slope / slope.norm()).nan_to_num(0)
    return float(value(uphill).nan_to_num(0, 0, 0).max())
