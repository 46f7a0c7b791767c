"""A first sample that finds the way, with no planner and no derivatives of the dynamics.

The iteration is local, so its first sample decides which manoeuvre it ends at. After Hawkins,
Pakniyat, Theodorou and Tsiotras (arXiv:2210.10534), further first samples branch:

    step many paths under smooth random controls, without noise
    at each of some times, drop the dearer half of them and double the others
    take the ancestors of the cheapest path at the end

Each of those begins a line. All lines iterate without noise, under which weak early feedback would
make a good manoeuvre look bad. The dearer ones drop out, and the noise decides among the last.
"""

from __future__ import annotations

import dataclasses
import math

import torch
from torch import Tensor

from torch_fbsde._core.clock import look_at_clock
from torch_fbsde._core.random import normal, stream
from torch_fbsde.methods.base import Step
from torch_fbsde.methods.girsanov.polynomial import (
    LineOfIterations,
    Settings,
    improve,
    quick,
    scored,
)
from torch_fbsde.parts.simulate import simulate, whole_states
from torch_fbsde.parts.task import Task, task_of
from torch_fbsde.problems.control import ControlProblem

ROUNDS = 6  # By then the lines of a cart-pole have come to rest.
_FINALISTS = 2  # lines that are never dropped. Half of the others are after every second round.
_TREE_PATHS = 512
_TREE_NUMBERS = 20_000_000  # the most controls that all the trees hold
_BRANCHINGS = 30
# The trees share out this range of deviations of the controls, in their scales.
_SIZES = (0.1, 2.5)
_SMOOTHNESS = 0.03  # their correlation time, as a part of the horizon
# A path is judged by its cost so far, its present rate for a part of the horizon, and a share of
# its terminal cost that grows with time. The trees take these parts in turn, since no one of them
# suits every plant.
_LOOKAHEADS = (0.3, 1.0)
_FIRST_DAMPING = 10.0  # A random path is far from an optimum, so the first steps keep near it.


def may_gain(problem: ControlProblem) -> bool:
    """A linear-quadratic problem has one optimum, and a black box cannot afford the paths."""
    task = task_of(problem)
    return task.model.budget.allows_fitting and not task.structure.is_linear_quadratic


def branching_controls(task: Task, trees: int, seed: int) -> Tensor:
    """(trees, N, m): those of the cheapest path of each tree."""
    model = task.model
    count = min(_TREE_PATHS, max(2, _TREE_NUMBERS // (trees * model.steps * model.control_dim)))
    generator = stream(seed, "branching", device=model.device)
    shape = (trees, count, model.control_dim)
    horizon = model.dt.sum()
    kept = (-model.dt / (_SMOOTHNESS * horizon)).exp()
    period = max(1, model.steps // _BRANCHINGS)
    tree = torch.arange(trees, device=model.device).unsqueeze(1)
    better_half = torch.arange(count, device=model.device) // 2

    least, most = _SIZES
    sizes = least * (most / least) ** ((tree.to(horizon) + 0.5) / trees)
    deviations = sizes.unsqueeze(-1) * task.scales.control
    lookaheads = horizon * horizon.new_tensor(_LOOKAHEADS)[tree % len(_LOOKAHEADS)]

    x = model.x0.expand(trees, count, -1)
    signal = normal(shape, generator)
    paid = x.new_zeros(trees, count)
    controls = []
    parents = {}
    for step in range(model.steps):
        look_at_clock()
        t = model.times[step]
        if step and step % period == 0:
            outlook = paid + lookaheads * model.discounted(t, model.state_cost(t, x))
            outlook = outlook + ((t - model.times[0]) / horizon) ** 2 * model.terminal(x)
            parents[step] = _ranked(outlook)[:, better_half]
            x, signal, paid = (each[tree, parents[step]] for each in (x, signal, paid))
        signal = kept[step] * signal + (1 - kept[step] ** 2).sqrt() * normal(shape, generator)
        u = model.clip(model.rest + deviations * signal)
        paid = paid + model.cost(t, x, u, model.dt[step])
        x = model.step(t, x, u, model.dt[step])
        controls.append(u)

    best = _ranked(paid + model.terminal(x))[:, :1]
    ancestors = []
    for step in reversed(range(model.steps)):
        ancestors.append(controls[step][tree, best])
        best = parents[step][tree, best] if step in parents else best
    return torch.cat(ancestors[::-1], 1)


def _ranked(costs: Tensor) -> Tensor:
    """The indices (trees, M) of each tree's paths, cheapest first and NaN last."""
    return costs.nan_to_num(math.inf, math.inf, math.inf).argsort(dim=1, stable=True)


def first_lines(
    problem: ControlProblem, plain: LineOfIterations, trees: int, seed: int
) -> list[LineOfIterations]:
    """The `plain` one, which began under no control, and one for each branching sample."""
    lines = [dataclasses.replace(plain, best=None, costs=None)]
    try:
        found = branching_controls(task_of(problem), trees, seed)
    except Exception:  # The user's functions may refuse states to which only random controls lead.
        return lines
    for controls in found:
        path = simulate(problem, controls, noise_scale=0)
        if path.costs.isfinite().all():
            sample = [whole_states(task_of(problem).model, path), path.controls]
            lines.append(LineOfIterations(costs=path.costs, sample=sample, damping=_FIRST_DAMPING))
    return lines


def round_of(
    problem: ControlProblem, lines: list[LineOfIterations], settings: Settings, left: int, seed: int
) -> tuple[list[LineOfIterations], Step]:
    """One iteration of each line, with so many `left`. Returns those that go on, best first."""
    quiet = dataclasses.replace(quick(problem, settings), is_noisy=False)
    steps = [improve(problem, line, quiet, seed) for line in lines]
    steps.sort(key=lambda each: _cost(problem, each[0]))
    count = max(_FINALISTS, len(lines) // 2) if left % 2 else len(lines)
    return [line for line, _ in steps[:count]], Step(None, figures=steps[0][1].figures)


def winner(
    problem: ControlProblem,
    lines: list[LineOfIterations],
    plain: LineOfIterations,
    settings: Settings,
) -> LineOfIterations:
    """The best under the noise, of the `lines` and the `plain` one from before the search."""
    finalists = [plain]
    for line in lines:
        best = scored(problem, line.value(problem, settings), settings)
        finalists.append(dataclasses.replace(line, best=best, costs=best.costs))
    return dataclasses.replace(
        min(finalists, key=lambda line: _cost(problem, line)), idle=0, tightness=0
    )


def _cost(problem: ControlProblem, line: LineOfIterations) -> float:
    """The cost of its policy. A first sample that nothing was fitted to has none."""
    if line.costs is None or line.sample:
        return math.inf
    return task_of(problem).objective_of(line.costs)
