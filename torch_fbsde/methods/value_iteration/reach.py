"""Find a domain for a problem that has none: the box that its optimal paths keep to."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math

import torch
from torch import Tensor

from torch_fbsde._core.random import normal, points_within, stream
from torch_fbsde.evaluation.rollout import whole_paths
from torch_fbsde.methods.value_iteration.domain import (
    MARGIN,
    Domain,
    spline_within_noise,
    undefined_states,
)
from torch_fbsde.methods.value_iteration.sweep import Sweep
from torch_fbsde.models.base import Model
from torch_fbsde.models.choose import model_of
from torch_fbsde.models.events import landings
from torch_fbsde.parts.task import Task
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.sampling.simulator import paired_starts

_FEATURES, _MOST_PER_AXIS = 1024, 96  # of the coarse splines
_ROUNDS = 8
_PATHS = 256
_PROBES = 512
_ROOM = 0.2  # of the paths' extent, on each side of it
_SETTLED = 0.15  # of the box's width: no side that moves less calls for another round
_SEARCHES = 4  # A box doubles at most so often in search of where paths stop.


def with_a_domain(task: Task) -> ControlProblem:
    """Its problem, with the domain that is found for that."""
    return _over(task.problem, find_domain(task))


def find_domain(task: Task) -> Tensor:
    """(2, n): solve coarsely on a box, fit the box to those paths, and repeat until it stays."""
    problem = task.problem
    model = task.model
    scales = task.scales
    seed = task.seed
    starts = paired_starts(model, _PATHS, seed, "reach")
    inner = torch.stack(torch.cat([starts, model.x0[None]]).aminmax(dim=0))
    sides = inner.new_tensor([[-1], [1]])
    box = _defined(model, _with_stops(model, inner + sides * scales.state), inner)
    for _ in task.clock.rounds(_ROUNDS):
        coarse_paths = functools.partial(_coarse_paths, _over(problem, box), task, starts)
        states = task.clock.in_time(coarse_paths)
        if states is None:
            break
        width = box[1] - box[0]
        # Paths that run away show only the side on which to grow.
        seen = torch.stack(states.nan_to_num(0).clamp(*box + sides * width).aminmax(dim=0))
        extent = (seen[1] - seen[0]).maximum(width / 4)
        wanted = seen.mean(0) + sides * (0.5 + _ROOM) * extent
        wanted = torch.where(sides * (seen - box) > 0, wanted + sides * width / 4, wanted)
        wanted = _keeping_stops(model, box, _defined(model, wanted, inner))
        box, moved = wanted, (wanted - box).abs() / width
        if moved.max() < _SETTLED:
            break
    return box


def _over(problem: ControlProblem, box: Tensor) -> ControlProblem:
    return problem.replace(domain={"lower": box[0].cpu(), "upper": box[1].cpu()})


def _coarse_paths(problem: ControlProblem, outer: Task, starts: Tensor) -> Tensor:
    """(P, n): the states that they visit."""
    model = model_of(problem, outer.model.device)
    seed = outer.seed
    counts = torch.full((model.state_dim,), min(_FEATURES ** (1 / model.state_dim), _MOST_PER_AXIS))
    assert model.domain is not None
    basis = spline_within_noise(model, model.domain, counts.double())
    task = Task.on(model, outer.scales, seed=seed)
    sweep = Sweep(task, Domain(task, model.domain, basis, MARGIN))
    sweep.run(None, 0)
    simulator = sweep.trial.simulator
    paths = whole_paths(simulator, starts, (seed, "reach"))
    states = paths.states.flatten(0, 1)
    if not model.triggers:
        return states
    # A jump from the typical path must land in the box, however rare it is.
    x, u = (each.nanmedian(1, True).values for each in (paths.states[:-1], paths.controls))
    noise = normal((model.steps, 1, model.noise_dim), stream(seed, "landings")).to(x)
    moves = landings(model, model.times[:-1, None], x, u, model.dt[:, None], noise)
    return torch.cat([states, (x.unsqueeze(-2) + moves).flatten(0, -2)])


def _has_stops(model: Model, box: Tensor) -> bool:
    x = points_within(box, _PROBES)
    return bool(
        model.has_stopped(model.times[[0, model.steps // 2, -1], None], x.expand(3, -1, -1)).any()
    )


def _keeping_stops(model: Model, box: Tensor, wanted: Tensor) -> Tensor:
    """`wanted`, but for the sides without which no path could stop, as a finer solve's may."""
    if not _has_stops(model, box) or _has_stops(model, wanted):
        return wanted
    for place in itertools.product(range(2), range(model.state_dim)):
        moved = box.clone()
        moved[place] = wanted[place]
        box = moved if _has_stops(model, moved) else box
    return box


def _with_stops(model: Model, box: Tensor) -> Tensor:
    """The box, grown until paths can stop in it, if that helps."""
    for k in range(_SEARCHES + 1):
        if _has_stops(model, grown := box.mean(0).lerp(box, 2.0**k)):
            return box.mean(0).lerp(grown, 1 + _ROOM)
    return box


def _defined(model: Model, box: Tensor, inner: Tensor) -> Tensor:
    """`box`, with each side drawn towards the `inner` one until all functions are finite on it.

    It holds the inner box, and one turn of each periodic state.
    """
    box = torch.stack([box[0].minimum(inner[0]), box[1].maximum(inner[1])])
    for k in model.periodic:
        box[:, k] = model.x0[k] + box.new_tensor([-math.pi, math.pi])
    whole = inner.clone()
    for k in range(model.state_dim):
        for side in range(2):
            for share in (0.75**j for j in range(40)):
                whole[side, k] = inner[side, k].lerp(box[side, k], share)
                if _is_finite_on(model, whole):
                    break
    return whole


def _is_finite_on(model: Model, box: Tensor) -> bool:
    with contextlib.suppress(Exception):  # A function may refuse states that it never meets.
        return not len(undefined_states(model, box))
    return False
