"""First guesses z (N + 1, L, d) for the planner. They need not obey the dynamics."""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torch_fbsde._core.random import normal, stream
from torch_fbsde.models.scales import has_escaped
from torch_fbsde.planning.interior import ROOM
from torch_fbsde.planning.program import Program
from torch_fbsde.sampling.guess import guess_simulator, nominal_path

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
    like, pairs = program.scales.state, (count + 1) // 2
    swings = _SWING * normal((3, pairs, len(like)), stream(*key, "detours")).to(like)
    arrivals = torch.linspace(0.2, 0.9, pairs).to(like).repeat(2)
    return _lines(program, arrivals, torch.cat([swings, -swings], 1))


def swung(program: Program, key: tuple[int, ...], count: int, z: Tensor) -> Tensor:
    """A plan (N + 1, 1, d) with such swings added, each as large as its own moves."""
    n, progress = program.model.state_dim, torch.linspace(0, math.pi, len(z)).to(z)
    swings = normal((3, count, n), stream(*key, "swung")).to(z) * z[..., :n].std(0)
    waves = (progress[:, None] * torch.arange(1, 4).to(z)).sin()
    added = 2 * _SWING * torch.einsum("kh,hln->kln", waves, swings)
    return z + torch.nn.functional.pad(added, (0, program.model.control_dim))


def _lines(program: Program, arrivals: Tensor, swings: Iterable[Tensor] = ()) -> Tensor:
    """They reach the goal at `arrivals` (L,). `swings` (H, L, n) are the sizes of harmonics."""
    model, scales, times = program.model, program.scales, program.model.times
    progress = ((times - times[0]) / (times[-1] - times[0]))[:, None, None] / arrivals[:, None]
    progress = progress.clamp(max=1)
    states = torch.lerp(model.x0, scales.goal.unsqueeze(1), progress)
    for k, swing in enumerate(swings, 1):
        states = states + swing * scales.state * (k * math.pi * progress).sin()
    return program.scaled(states, model.holding(states[1:]))


def idling(program: Program) -> Tensor:
    """The path under the cheapest control. Where it diverges, it stays at its last sound state."""
    model, scales = program.model, program.scales
    u = (program.inside(model.rest / scales.control, ROOM) * scales.control).repeat(model.steps, 1)
    states = nominal_path(guess_simulator(model, u)).states
    sound = (~has_escaped(model, scales, states[:, 0])).int().cumprod(0)
    return program.scaled(states[sound.cumsum(0) - 1], u.unsqueeze(1))
