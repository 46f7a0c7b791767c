"""First guesses z (N + 1, L, d) for the planner. They need not obey the dynamics.

*Pilots* are paths under random controls. At rest, many systems cannot be steered to first order,
and their scales cannot be measured. Along pilots both can be done.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torch_fbsde._core.random import normal, sobol, stream
from torch_fbsde.models.budget import block_size
from torch_fbsde.models.goal import resting_cost
from torch_fbsde.models.scales import FAR_OFF, Scales, has_escaped
from torch_fbsde.planning.derivatives import along, values_along
from torch_fbsde.planning.interior import ROOM, planner_numbers
from torch_fbsde.planning.lq_approximation import LQApproximation
from torch_fbsde.planning.program import Program
from torch_fbsde.planning.shooting import KEPT, SampledPlans, Shooting, between
from torch_fbsde.sampling.simulator import guess_simulator, nominal_path

FIRST_LANES = 3
# When straight-line guesses reach the goal, as fractions of the horizon.
_ARRIVALS = (0.1, 0.4, 0.7)
_LATE_ARRIVALS = (0.5, 1.0)  # The same if the cost names no goal, and it was inferred.
_SWING = 0.25  # The amplitude of the detours, in state scales.


def names_its_goal(program: Program) -> bool:
    return program.model.is_quadratic and not program.constrained


def first_guesses(program: Program, pilots: Tensor | None) -> Tensor:
    """Lines to the goal. Unless the cost names that goal, also a path that obeys the dynamics.

    That is the first of any `pilots` (N + 1, L, d), or else the path of doing nothing.
    """
    if names_its_goal(program):
        return _lines(program, program.unit.new_tensor(_ARRIVALS))
    path = pilots[:, :1] if pilots is not None and pilots.numel() else idling(program)
    return torch.cat([_lines(program, program.unit.new_tensor(_LATE_ARRIVALS)), path], 1)


def detours(program: Program, key: tuple[int, ...], count: int) -> Tensor:
    """Lines that swing to and fro on their way, in ± pairs, to find other kinds of plan."""
    like = program.scales.state
    pairs = (count + 1) // 2
    swings = _SWING * normal((3, pairs, len(like)), stream(*key, "detours")).to(like)
    arrivals = torch.linspace(0.2, 0.9, pairs).to(like).repeat(2)
    return _lines(program, arrivals, torch.cat([swings, -swings], 1))


def swung(program: Program, key: tuple[int, ...], count: int, z: Tensor) -> Tensor:
    """A plan (N + 1, 1, d) with such swings added, each as large as its own moves."""
    n = program.model.state_dim
    progress = torch.linspace(0, math.pi, len(z)).to(z)
    swings = normal((3, count, n), stream(*key, "swung")).to(z) * z[..., :n].std(0)
    waves = (progress[:, None] * torch.arange(1, 4).to(z)).sin()
    added = 2 * _SWING * torch.einsum("kh,hln->kln", waves, swings)
    return z + torch.nn.functional.pad(added, (0, program.model.control_dim))


def _lines(program: Program, arrivals: Tensor, swings: Iterable[Tensor] = ()) -> Tensor:
    """They reach the goal at `arrivals` (L,). `swings` (H, L, n) are the sizes of harmonics."""
    model = program.model
    scales = program.scales
    times = program.model.times
    progress = ((times - times[0]) / (times[-1] - times[0]))[:, None, None] / arrivals[:, None]
    progress = progress.clamp(max=1)
    states = torch.lerp(model.x0, scales.goal.unsqueeze(1), progress)
    for k, swing in enumerate(swings, 1):
        states = states + swing * scales.state * (k * math.pi * progress).sin()
    return program.scaled(states, model.holding(states[1:]))


def idling(program: Program) -> Tensor:
    """The path under the cheapest control. Where it diverges, it stays at its last sound state."""
    model = program.model
    scales = program.scales
    u = (program.inside(model.rest / scales.control, ROOM) * scales.control).repeat(model.steps, 1)
    states = nominal_path(guess_simulator(model, u)).states
    sound = (~has_escaped(model, scales, states[:, 0])).int().cumprod(0)
    return program.scaled(states[sound.cumsum(0) - 1], u.unsqueeze(1))


_PILOTS = 32
_KNOTS = 4
_KEPT = 4
_BRED = 2
_IMPROVEMENTS = 5
_SAMPLES = 48
_SIZES = (0.03, 2.0)  # of the controls, in their scales
_ROOM = 0.05  # in control scales: how far they keep from the limits
_LOOKS = 32  # About how many times of each path are read for its reach.
_ASTRAY = 10.0  # A path is astray once it costs, or misses the end by, so many times the start's.


def fly_pilots(program: Program, seed: int) -> tuple[Tensor, Tensor]:
    """The controls (P, N, m) and states (P, N + 1, n) of broken lines.

    The first rests, and every other one spans the limits where those are finite.
    """
    model = program.model
    lower, upper = program.free
    draws = sobol(_PILOTS, model.control_dim * (1 + _KNOTS), seed, "pilots").to(model.x0)
    level, knots = draws.view(_PILOTS, model.control_dim, -1).split([1, _KNOTS], -1)
    bends = (torch.arange(_PILOTS).to(level) // 2 % 4 / 3)[:, None, None]
    lines = torch.nn.functional.interpolate(
        level.lerp(knots, bends), model.steps, mode="linear", align_corners=True
    ).mT
    sizes = between(*_SIZES, _PILOTS).to(level)
    sizes[0] = 0
    u = model.rest / program.scales.control + sizes[:, None, None] * lines
    spanning = lower.lerp(upper, (1 + lines[1::2]) / 2)
    u[1::2] = spanning.where((upper - lower).isfinite(), u[1::2])
    u = program.inside(u, _ROOM) * program.scales.control
    return u, model.open_loop(u)


def grown_scales(program: Program, states: Tensor) -> Scales | None:
    """Larger ones, if typical pilots (P, N + 1, n) go far beyond the present before they stray."""
    model = program.model
    scales = program.scales
    stride = 1 + program.model.steps // _LOOKS
    x = states[:, ::stride]
    t = model.times[::stride]
    costs = resting_cost(model, x)
    changes = costs - costs[:, :1]
    is_sound = (changes < _ASTRAY * scales.cost) & changes.isfinite() & x.isfinite().all(-1)
    if model.constraints.size:
        during, final = (
            model.constraints(t, x, model.rest, last) / program.constraint_units
            for last in (False, True)
        )
        final = final.abs() * model.constraints.per_entry(lambda each: each.is_terminal, x)
        is_sound &= (during < 1 + during[:, :1].clamp(min=0)).all(-1)
        is_sound &= (final < _ASTRAY * (1 + final[:, :1].amax())).all(-1)
    moves = torch.cat([x - model.x0, changes.unsqueeze(-1)], -1).abs()
    seen = moves.where(is_sound.cumprod(1).bool().unsqueeze(-1), 0.0).amax(1).median(0).values
    old = torch.cat([scales.state, seen.new_tensor([scales.cost])])
    is_off = seen > FAR_OFF * old
    if not is_off.any():
        return None
    new = seen.where(is_off, old)
    return scales._replace(state=new[:-1], cost=float(new[-1]))


def best_pilots(program: Program, controls: Tensor, states: Tensor) -> Tensor:
    """Guesses z (N + 1, L, d): the best few that end apart, of those that stay within bounds."""
    shooting = Shooting(program, 0)
    flown: SampledPlans = shooting.judged(controls, states)
    escaped = has_escaped(program.model, program.scales, states).any(1)
    flown = flown.pick(flown.costs.isfinite() & ~escaped)
    flown = shooting.apart(flown.best(_PILOTS), _KEPT) if len(flown.costs) else flown
    return program.scaled(flown.states.transpose(0, 1), flown.controls.transpose(0, 1))


def bred_pilots(program: Program, seed: int, z: Tensor) -> Tensor:
    """The first few of such guesses, each improved by the cross-entropy method."""
    shooting = Shooting(program, seed, _SAMPLES)
    found = [z[:, :0]]
    controls = (z[:-1] * program.unit)[..., program.model.state_dim :].transpose(0, 1)
    for best in controls[:_BRED, None]:
        for _ in range(_IMPROVEMENTS):
            elite = shooting.improve(best, best)
            best = elite.controls[:KEPT]
        found.append(program.scaled(elite.states[0], elite.controls[0]).unsqueeze(1))
    return torch.cat(found, 1)


_RAYS = 12  # About how many directions a plan is displaced in, with one or more per state.
_POINTS = 24  # along each half of a ray
_HUMP = 0.05  # The cost must fall again by this fraction along a ray to show another valley.
# The penalty, in cost scales, for violating a constraint by its own scale at all times.
_FINE = 10.0
_ROUTES = 4


def other_routes(approximation: LQApproximation) -> Tensor:
    """Guesses z (N + 1, L, d) in other valleys than the plan's. Mostly there are none.

    A ray is the cheapest way to displace one state at one time, if the problem were as it is near
    the plan. It is followed until that would double the cost, since no saving could then pay.
    """
    program = approximation.program
    plan = approximation.plan
    z = approximation.z
    steps = program.model.steps
    n = program.model.state_dim
    count = max(1, _RAYS // n)
    times = (steps * (1 + torch.arange(count, device=z.device)) // (count + 1)).clamp(min=1)
    # Each ray takes a Riccati recursion, so of very many states only some are displaced.
    displaced = torch.arange(0, n, math.ceil(n / _RAYS), device=z.device)
    lanes = torch.arange(count * len(displaced), device=z.device)
    pushes = z.new_zeros(steps + 1, len(lanes), program.dim)
    pushes[times[lanes // len(displaced)], lanes, displaced[lanes % len(displaced)]] = 1
    fractions = torch.linspace(-1, 1, 2 * _POINTS + 1).to(z)
    rays = torch.zeros_like(pushes)
    merits = z.new_empty(len(lanes), len(fractions))
    for block in lanes.split(block_size(planner_numbers(program.model, 1))):
        if program.is_late():
            return z[:, :0]
        rays[:, block] = _rays(approximation, pushes[:, block])
        merits[block] = _merits(approximation, rays[:, block], fractions)
    halves = torch.cat([merits[:, : _POINTS + 1].flip(1), merits[:, _POINTS:]])
    fallen = halves < halves.cummax(1).values - _HUMP * plan.unit
    lowest, point = torch.where(fallen, halves, torch.inf).min(1)
    best = lowest.argsort()[:_ROUTES]
    best = best[lowest[best] < halves[0, 0] + plan.unit]
    lengths = fractions[_POINTS + point[best]] * torch.where(best < len(lanes), -1, 1)
    return z + lengths.unsqueeze(-1) * rays[:, best % len(lanes)]


def _rays(approximation: LQApproximation, pushes: Tensor) -> Tensor:
    """(N + 1, L, d): how the plan yields to these forces, until its cost would double."""
    rays = approximation.response(pushes)
    costs = -0.5 * (pushes * rays).sum((0, 2))
    return (rays * (approximation.plan.unit / costs).sqrt().unsqueeze(-1)).nan_to_num(0, 0, 0)


def _merits(approximation: LQApproximation, rays: Tensor, fractions: Tensor) -> Tensor:
    """(L, A): the cost along the rays, with what it takes to close defects and to hold rows."""
    program = approximation.program
    plan = approximation.plan
    n = approximation.program.model.state_dim
    z = approximation.z.expand_as(rays)
    values = values_along(program, z, rays, along(fractions, program.dim))
    defects = values[:-1, :, 1 : 1 + n] - z[1:, :, :n, None] - rays[1:, :, :n, None] * fractions
    merits = values[:, :, 0].sum(0) + torch.einsum(
        "klia,ki->la", defects.abs_(), plan.costates.abs()
    )
    first = program.fuel_rows.start
    if first < program.size:
        lower, upper = program.prices[..., first:].unbind(1)
        fines = 2 * plan.multipliers[:, first:].abs() + _FINE * program.cost_shares.unsqueeze(-1)
        g = values[:, :, 1 + n + first :]
        for price, excess in ((upper, g), (lower, -g)):
            price = price.minimum(fines) * program.applies[:, first:]
            merits += torch.einsum("klia,ki->la", excess.clamp(min=0), price)
    return merits.nan_to_num(torch.inf, torch.inf, torch.inf)
