"""Paths under random controls, which give first guesses and correct the scales.

At rest, many systems cannot be steered to first order, and their scales cannot be measured. Along
these paths both can be done.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._core.random import sobol
from torch_fbsde.models.goal import resting_cost
from torch_fbsde.models.scales import FAR_OFF, Scales, has_escaped
from torch_fbsde.planning.program import Program
from torch_fbsde.planning.shooting import KEPT, SampledPlans, Shooting, between

_PILOTS, _KNOTS, _KEPT = 32, 4, 4
_BRED, _IMPROVEMENTS, _SAMPLES = 2, 5, 48
_SIZES = (0.03, 2.0)  # of the controls, in their scales
_ROOM = 0.05  # in control scales: how far they keep from the limits
_LOOKS = 32  # About how many times of each path are read for its reach.
_ASTRAY = 10.0  # A path is astray once it costs, or misses the end by, so many times the start's.


def fly_pilots(program: Program, seed: int) -> tuple[Tensor, Tensor]:
    """The controls (P, N, m) and states (P, N + 1, n) of broken lines.

    The first rests, and every other one spans the limits where those are finite.
    """
    model, (lower, upper) = program.model, program.free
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
    model, scales, stride = program.model, program.scales, 1 + program.model.steps // _LOOKS
    x, t = states[:, ::stride], model.times[::stride]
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
    if not (is_off := seen > FAR_OFF * old).any():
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
    shooting, found = Shooting(program, seed, _SAMPLES), [z[:, :0]]
    controls = (z[:-1] * program.unit)[..., program.model.state_dim :].transpose(0, 1)
    for best in controls[:_BRED, None]:
        for _ in range(_IMPROVEMENTS):
            elite = shooting.improve(best, best)
            best = elite.controls[:KEPT]
        found.append(program.scaled(elite.states[0], elite.controls[0]).unsqueeze(1))
    return torch.cat(found, 1)
