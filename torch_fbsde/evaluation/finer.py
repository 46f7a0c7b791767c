"""Whether a controller does on the continuous plant what it does on the steps of its solve.

It runs on a finer scheme, under the same noise. The grid stays, and with it the times at which the
controller acts, a sensor reads and a path may stop.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra import differences
from torch_fbsde.evaluation.fresh_paths import ROUNDING
from torch_fbsde.evaluation.riskiest import riskiest_starts, tally_of
from torch_fbsde.evaluation.rollout import Rollout, rollout
from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import Scales, has_escaped
from torch_fbsde.models.schemes import (
    StepScheme,
    accurate_scheme,
    finer_scheme,
    modes_of,
)
from torch_fbsde.models.structure import constraint_units
from torch_fbsde.problems.feeding import per_path
from torch_fbsde.sampling.simulator import Rollouts, Simulator, paired_starts

_FEW_PATHS = 32
_MORE_PATHS = 1024  # if the few leave it open
_KEPT_NUMBERS = 1_000_000  # of their states
_FAR_COST = 0.04  # of the cost,
_SMALL_COST = 1e-3  # which counts as at least this part of its scale
_SURE = 3.0  # standard errors
_MODE_POINTS = 64  # along the paths, at which the modes are found,
_MODE_WORK = 4e6  # or fewer, so that their number × n³ stays below this
_STABLE = {"euler": 2.0, "rk4": 2.785}  # the largest rate of decay × step that each damps
_SLACK = 10  # Without noise, a constraint holds to within so many times `ROUNDING`.
_INSTANTS = 1600  # About so many times between those of the grid are looked at,
_SPLITS = (2, 16)  # with so many to each step.
_DEEP = 0.05  # A violation is deep beyond this part of the most that one state scale can add.


class StepCheck(NamedTuple):
    """What the finer steps have shown. A text is empty if there is nothing to say."""

    finer: StepScheme
    fault: str  # what the finer scheme would mend
    advice: str  # for a user, with the remedy


def check_steps(simulator: Simulator, scales: Scales, seed: int, is_strict: bool) -> StepCheck:
    """If it `is_strict`, each constraint must keep its risk, which takes many paths."""
    model = simulator.model
    count = _FEW_PATHS if model.is_random else 1
    own = _paths(simulator, scales, count, seed)
    accurate = accurate_scheme(_modes_along(model, scales, own), float(model.dt.max()), model.steps)
    scheme = finer_scheme(model.scheme, accurate)
    fine = simulator.on(model.on_scheme(scheme))
    finer = _paths(fine, scales, count, seed)

    change = _change_of_cost(model, scales, own, finer)
    if change.is_in_doubt:
        count = min(_MORE_PATHS, model.budget.cost_paths)
        more_own = _paths(simulator, scales, count, seed)
        more_finer = _paths(fine, scales, count, seed)
        change = _change_of_cost(model, scales, more_own, more_finer)
    fault = change.fault
    is_stiff = accurate.substeps > model.scheme.substeps
    is_stiff |= accurate.integrator == "implicit" and model.scheme.integrator != "implicit"
    if not fault and is_stiff and not own.costs.isfinite().all():
        fault = "paths diverge, where the plant has modes that are too fast for its own steps"
    if not fault and is_strict and model.constraints.size:
        fault = _of_risks(simulator, fine, scales, seed)
    if model.transition.calls is not None:
        model.transition.calls += fine.model.transition.calls or 0

    between = []
    if model.constraints.size and not (model.ending.stopping or model.sensor):
        between = _between_grid_times(model, scales, own, finer)
    return StepCheck(scheme, fault, _instability(model.nominal) or _advice(fault, between, scheme))


def _paths(simulator: Simulator, scales: Scales, count: int, seed: int) -> Rollout:
    model = simulator.model
    starts = paired_starts(model, count, seed, "finer")
    kept = min(_FEW_PATHS, 1 + _KEPT_NUMBERS // (model.steps * model.state_dim))
    return rollout(simulator, starts, (seed, "finer"), scales, kept=slice(kept))


def _modes_along(model: Model, scales: Scales, paths: Rollout) -> Tensor:
    """(P, n): at states spread over the `paths`, where these have not run away."""
    states = paths.states[:-1]
    is_sound = states.isfinite().all(-1) & paths.controls.isfinite().all(-1)
    step, path = (is_sound & ~has_escaped(model, scales, states)).nonzero().T
    if not len(step):
        return model.nominal.modes_at_start()
    count = min(_MODE_POINTS, math.ceil(_MODE_WORK / model.plant_dim**3))
    chosen = torch.linspace(0, len(step) - 1, count).long()
    step = step[chosen]
    path = path[chosen]
    z = states[step, path]
    x = z[:, : model.plant_dim]
    with per_path(model.parameters_in(z)):
        return modes_of(model.transition.dynamics, model.times[step], x, paths.controls[step, path])


class _CostChange(NamedTuple):
    fault: str  # how the cost is far off, or ""
    is_in_doubt: bool = False  # whether more paths might say otherwise


def _change_of_cost(model: Model, scales: Scales, own: Rollout, finer: Rollout) -> _CostChange:
    before = model.objective.estimate(own.costs).mean
    after = model.objective.estimate(finer.costs).mean
    text = f"the controller costs {after:.4g} in place of {before:.4g}"
    if math.isinf(before):
        return _CostChange("" if math.isinf(after) else text)
    if math.isinf(after):
        return _CostChange("paths diverge under the controller")
    size = max(scales.size_of_paths(own.costs, own.terminal_costs), _SMALL_COST * scales.cost)
    allowed = _FAR_COST * size
    change = abs(after - before)
    doubt = _SURE * model.objective.gain(finer.costs, own.costs).error if len(own.costs) > 1 else 0
    return _CostChange(text if change > max(allowed, doubt) else "", abs(change - allowed) < doubt)


def _of_risks(own: Simulator, fine: Simulator, scales: Scales, seed: int) -> str:
    """Which constraint holds only on the solve's own steps, or ""."""
    model = own.model
    key = seed, "finer"
    starts = paired_starts(model, model.budget.cost_paths if model.is_random else 1, *key)
    slack = 1 if model.is_random else _SLACK
    riskiest = riskiest_starts(fine, scales, starts, *key)
    for each in [*riskiest.values()] or [starts]:
        after = tally_of(fine, scales, each, *key, slack=slack).violations()
        if all(violation.met for violation in after):
            continue
        before = tally_of(own, scales, each, *key, slack=slack).violations()
        for old, new in zip(before, after, strict=True):
            if old.met and not new.met:
                return f"the controller does not keep {new.name}"
    return ""


def _advice(fault: str, between: list[str], finer: StepScheme) -> str:
    """No integrator mends what is broken `between` the grid times."""
    if not (fault or between):
        return ""
    substeps = f", substeps={finer.substeps}" if finer.substeps > 1 else ""
    remedy = f"Pass integrator={finer.integrator!r}{substeps}, or use" if fault else "Use"
    faults = ", and ".join(filter(None, [fault, *between]))
    return (
        f"The time steps are too coarse for the continuous system. On finer ones, {faults}. "
        f"{remedy} a smaller dt or more steps. If the system is meant to be discrete, define its "
        "step."
    )


def _instability(model: Model) -> str:
    """If explicit steps make a mode grow that decays at the start, what to say of that."""
    integrator, substeps = model.scheme
    if integrator not in _STABLE:
        return ""
    rate = -float(model.modes_at_start().real.min())
    longest = _STABLE[integrator] * substeps
    if rate * float(model.dt.max()) <= longest:
        return ""
    return (
        f"The {integrator} steps are unstable for this system, whose fastest mode decays at the "
        f"rate {rate:.3g}. Leave integrator out, or pass 'implicit' or a dt below "
        f"{longest / rate:.2g}."
    )


def _between_grid_times(model: Model, scales: Scales, own: Rollout, finer: Rollout) -> list[str]:
    """The constraints that are broken deeply, on straight lines between the `finer` states."""
    split = min(max(_INSTANTS // model.steps, _SPLITS[0]), _SPLITS[1])
    shares = torch.arange(split).to(model.dt)[:, None, None] / split
    lines = torch.lerp(finer.states[:-1, None], finer.states[1:, None], shares)
    states = torch.cat([lines.flatten(0, 1), finer.states[-1:]])
    controls = finer.controls.repeat_interleave(split, 0)
    before = Rollouts(own.states, own.controls, own.costs)
    after = Rollouts(states, controls, finer.costs)
    return _of_constraints(model, model.refined(split), scales, before, after)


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
    count = own.states.shape[1]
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
