"""A constraint's risk has to hold when a told parameter changes during an episode.

    try changes between far values, at several times
    while one of them breaks a risk: halve the band of a governor, and try again

The band always holds the paths whose parameters stay, so that these go on as they did. It is wide
while those paths have yet to part, so a change in their first manoeuvre may stay unsafe.
"""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor

from torch_fbsde.evaluation.fresh_paths import Tally, most_broken
from torch_fbsde.evaluation.riskiest import riskiest_starts, told_columns
from torch_fbsde.evaluation.rollout import whole_paths
from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import Scales
from torch_fbsde.models.structure import constraint_units
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.governor import Governor
from torch_fbsde.sampling.paths import Noise
from torch_fbsde.sampling.simulator import Simulator, paired_starts

_DRAWS = 512  # paths that the band must hold
_POINTS = 128  # paths without noise, which give the governor its points
_POOLED = 512  # points of all their times, without a horizon
_REACH = 0.3  # in state scales: a point that is so much further than the nearest counts for nothing
_ROOM = 1.5  # the band's least width, in those that the paths need
_CHANGES = 8  # of drawn values, beside those to the riskiest ones
_PATHS = 256  # for each change
_WHEN = (0.05, 0.15, 0.4)  # as parts of the grid
_WIDTHS = (1 / 4, 1 / 8, 1 / 16, 1 / 32, 1 / 64)  # of the band, as parts of the range
_OPEN = 1e30  # the band on a side to which no change breaks anything
_RUN = 32  # steps that are held at once


def has_set_points(model: Model) -> bool:
    """Whether it has inequalities, and told parameters that are drawn."""
    table = model.parameters
    is_told = any(name not in table.hidden for name in table.drawn)
    return is_told and not all(each.equal for each in model.constraints.each)


def find_governor(
    simulator: Simulator, policy: FeedbackPolicy, scales: Scales, seed: int
) -> tuple[Governor | None, float | None]:
    """The widest that mends the most, if any, and the latest time of a change that stays unsafe."""
    model = simulator.model
    key = seed, "changes"
    starts = paired_starts(model, _DRAWS, *key)
    before, after = _changes(simulator, scales, starts, key)
    unsafe = _unsafe(simulator, scales, starts, before, after, key)
    if not unsafe.any():
        return None, None
    moves = (after - before)[unsafe.any(0)]
    is_closed = torch.stack([(moves < 0).any(0), (moves > 0).any(0)])
    trial = _narrowest(simulator, scales, starts, key)
    least = trial.band.where(is_closed, _OPEN)
    governed = _behind(trial, model, policy)
    best = None
    for width in _WIDTHS:
        trial.band.copy_(least.maximum(width * _REACH * trial.slope))
        left = _unsafe(governed, scales, starts, before, after, key)
        if left.sum() < unsafe.sum():
            best = copy.deepcopy(trial)
            unsafe = left
        if not unsafe.any():
            return best, None
    latest = int(unsafe.any(1).nonzero()[-1])
    return best, float(model.times[math.ceil(_WHEN[latest] * model.steps)])


def _behind(governor: Governor, model: Model, policy: FeedbackPolicy) -> Simulator:
    def rule(step: Tensor, t: Tensor, z: Tensor, dt: Tensor) -> tuple[Tensor, None]:
        row = model.ending.policy_step(step)
        return policy(row, governor(row, model.seen(z))), None

    return Simulator(model, rule, policy.suits_loops())


def _changes(
    simulator: Simulator, scales: Scales, starts: Tensor, key: tuple[object, ...]
) -> tuple[Tensor, Tensor]:
    """The values (C, d) before and after each change. They are far apart, or half as far."""
    columns = told_columns(simulator.model)
    drawn = starts[:, columns]
    riskiest = riskiest_starts(simulator, scales, starts, *key).values()
    after = torch.stack([*(each[0, columns] for each in riskiest), *drawn[::2][:_CHANGES]])
    units = scales.state[columns]
    furthest = drawn[torch.cdist(after / units, drawn / units).argmax(1)]
    halfway = (furthest + after)[: len(riskiest)] / 2
    return torch.cat([furthest, halfway]), torch.cat([after, after[: len(riskiest)]])


def _unsafe(
    simulator: Simulator,
    scales: Scales,
    starts: Tensor,
    before: Tensor,
    after: Tensor,
    key: tuple[object, ...],
) -> Tensor:
    """(T, C): whether each change, at each of the times, breaks the risk of an inequality."""
    model = simulator.model
    columns = told_columns(model)
    count = _PATHS if model.known().is_random or model.hides else 1
    constraints = model.constraints.each
    limits = [math.inf if each.equal else most_broken(each.risk, count) for each in constraints]
    found = []
    for share in _WHEN:
        change = math.ceil(share * model.steps)
        z = starts[:count].repeat(len(before), 1)
        z[:, columns] = before.repeat_interleave(count, 0)
        source = Noise(len(z), model.device, *key)
        tally = Tally(model, constraint_units(model, scales))
        live = None
        firsts = sorted({change, *range(0, model.steps, _RUN), model.steps})
        for run in map(range, firsts, firsts[1:]):
            if run.start == change:
                z[:, columns] = after.repeat_interleave(count, 0)
            noise = source.draw(run.start, len(run), model.noise_dim)
            cloud, _ = simulator.advance(run, z, noise, live=live)
            assert cloud.following is not None
            tally.add(cloud)
            z = cloud.following[-1].clone()
            live = None if cloud.live is None else cloud.live[-1]
        shares = (tally.excess > 0).double().unflatten(0, (-1, count)).mean(1)
        found.append((shares > shares.new_tensor(limits)).any(-1))
    return torch.stack(found)


def _narrowest(
    simulator: Simulator, scales: Scales, starts: Tensor, key: tuple[object, ...]
) -> Governor:
    """A governor with the narrowest band that holds the paths from the `starts`."""
    model = simulator.model
    n = model.plant_dim
    columns = told_columns(model)
    quiet = whole_paths(simulator, starts[: 2 * _POINTS : 2], key, noise_scale=0.0)
    points = model.seen(quiet.states[:-1])[..., : columns.stop]
    if model.ending.is_endless:  # Early times get the most points, since paths then move.
        steps = torch.logspace(0, math.log10(model.steps), _POOLED).long() - 1
        points = points[steps, torch.arange(_POOLED) % _POINTS].unsqueeze(0)
    weights = 1 / scales.state[:n]
    weights[list(model.periodic)] = 0  # A caller may wrap those.
    lower, upper = starts[:, columns].aminmax(dim=0)
    band = lower.new_zeros(len(points), 2, len(lower))
    governor = Governor(points.contiguous(), weights, (upper - lower) / _REACH, band)

    seen = model.seen(whole_paths(simulator, starts, key).states[:-1])
    for step in torch.arange(model.steps, device=model.device):
        row = model.ending.policy_step(step)
        lowest, highest = governor.followed(row, seen[step, :, :n])
        told = seen[step, :, columns]
        needed = torch.stack([lowest - told, told - highest]).amax(1)
        band[row] = band[row].maximum(_ROOM * needed)
    return governor
