"""The backward pass for learnable features: TD(λ) targets, and coefficients linear between knots.

One step's targets lie almost in the span of the last fit, and hundreds of regressions in a row
feed on their own errors. So the targets come from many steps of each path.

The errors δ_i of `bellman.py`, and their slopes, add up along the path:

    e_i = δ_i + λ e_{i+1},        p_i = ∇δ_i + λ A_iᵀ p_{i+1}.

A_i is the Jacobian of a step, with the policy's mean feedback. The targets are v + e and ∇v + p.
With λ = 1 a pass would evaluate the policy over the whole horizon, and the greedy step from a poor
policy would overshoot.

One regression serves a whole interval between knots. From the last interval back to the first:

    minimise over Δα_j   Σ |Δv − e|² + |d · (∇Δv − p)|² + ridge |Δα_j|²,
    where Δv_i(x) = φ(x) · [(1 − s_i) Δα_j + s_i Δα_{j+1}] + a constant for each step,

and s_i runs from 0 to 1 over the interval. Each sample has a random direction d, as long as its
cloud is wide, so that a slope is one row and not n.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import identity, matvec, positive_part
from torch_fbsde._core.clock import look_at_clock
from torch_fbsde._core.random import normal, stream
from torch_fbsde.models.scales import has_escaped
from torch_fbsde.parts.bellman import (
    WIDTH,
    BellmanErrors,
    Errors,
    Slopes,
    mean_slopes,
    terminal_errors,
)
from torch_fbsde.parts.task import Task
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.regression.base import Regressor
from torch_fbsde.values.local import CorrectedValue


def carried_back(errors: Errors, later: Slopes, steps: int, kept: float) -> Slopes:
    """e (M,) and p (M, n) from the `later` ones, over so many `steps` with the same `errors`.

    `kept` is λ.
    """
    values, gradients = later
    for _ in range(steps):
        values = errors.bellman.values + kept * values.where(errors.goes_on, 0.0)
        gradients = errors.bellman.gradients + kept * matvec(errors.jacobians, gradients)
    return Slopes(values, gradients)


_INTERVALS = 20  # between knots
_CROWDING = 1.5  # Knots crowd towards the end by this power, since the value changes fastest there.
_MEMORY = 0.07  # of the horizon: the time in which a path's errors fade into the fit
_RIDGE = 0.01  # of a feature's mean square
_HELD_OUT = 8  # One path in so many is not fitted.
_VISITS = 3  # The most steps of an interval that are sampled. Neighbours tell little more.


class Targets(NamedTuple):
    """What the features should explain at P states: the targets, less the value's quadratic."""

    steps: Tensor  # (P,)
    states: Tensor  # (P, n)
    values: Tensor  # (P,)
    gradients: Tensor  # (P, n)
    spreads: Tensor  # (P, n): the deviations of the cloud of each, which weigh its gradient
    sizes: Tensor  # (P,): |spread × gradient|² of the whole target, the quadratic's part included

    def pick(self, rows: Tensor) -> Targets:
        return Targets(*(table[rows] for table in self))

    def like(self, tensor: Tensor) -> Targets:
        """On its device, and in its dtype."""
        return Targets(self.steps.to(tensor.device), *(table.to(tensor) for table in self[1:]))


def knots_of(steps: int) -> list[int]:
    """The rising grid indices, from 0 to `steps`, at which the coefficients are free."""
    shares = [1 - (1 - j / _INTERVALS) ** _CROWDING for j in range(_INTERVALS + 1)]
    return sorted({round(steps * share) for share in shares})


def visited_steps(steps: int) -> list[int]:
    """The rising grid indices that are sampled: a few in each interval, and the last."""
    intervals = itertools.pairwise(knots_of(steps))
    inner = {a + (b - a) * k // _VISITS for a, b in intervals for k in range(_VISITS)}
    return [*sorted(inner), steps]


def hats(points: list[int], like: Tensor) -> Tensor:
    """(N + 1, P): the weights that interpolate between grid indices, of which the last is N."""
    columns = [np.interp(range(points[-1] + 1), points, unit) for unit in np.eye(len(points))]
    return like.new_tensor(np.stack(columns, 1))


class _Visit(NamedTuple):
    """One sampled step of M paths."""

    step: int
    spread: Tensor  # (n,): the deviations of its states
    is_sound: Tensor  # (M,): whether the path has not diverged
    states: Tensor  # (M, n)
    errors: Slopes  # e and p
    targets: Slopes  # v + e and ∇v + p


def knot_pass(
    task: Task,
    value: CorrectedValue,
    policy: FeedbackPolicy,
    regressor: Regressor,
    states: dict[int, Tensor],
    seed: int,
) -> tuple[Targets, Targets] | None:
    """Change the `value`, for which the `policy` is greedy.

    Args:
        states: Those (M, n) of the paths at each of the `visited_steps`.

    Returns:
        The targets on the paths that were fitted, and on those that were held out. None if the
        paths have diverged.
    """
    generator = stream(seed, "knots", device=task.model.device)
    visits = _visits(task, value, policy, states, generator)
    count = len(states[0]) - len(states[0]) // _HELD_OUT
    fitted = [_of_paths(visit, slice(count)) for visit in visits]
    held_out = [_of_paths(visit, slice(count, None)) for visit in visits]
    if min(len(visit.states) for visit in fitted) < 2:
        return None
    changes = _regress(value, regressor, fitted, generator)
    value.coefficients += changes

    # The mean error and the mean curvature are linear between the visits.
    between = hats([visit.step for visit in visits], changes)
    shifts = []
    hessians = []
    for visit in fitted:
        explained = value.features(visit.step, visit.states) @ changes[visit.step]
        shifts.append((visit.errors.values - explained).mean())
        hessians.append(mean_slopes(task, visit.states, visit.targets.gradients))
    value.quadratic.coefficients[:, 0] += between @ torch.stack(shifts)
    curvatures = torch.stack(hessians).nan_to_num(0, 0, 0)
    convex = positive_part((curvatures + curvatures.mT) / 2)
    value.curvature.copy_(torch.tensordot(between, convex, 1))
    return _samples(value, fitted), _samples(value, held_out)


def _visits(
    task: Task,
    value: CorrectedValue,
    policy: FeedbackPolicy,
    states: dict[int, Tensor],
    generator: torch.Generator,
) -> list[_Visit]:
    """The errors along the paths, from the last step back to the first."""
    model = task.model
    kept = math.exp(-1 / (_MEMORY * model.steps))
    errors = Slopes(torch.zeros_like(states[0][:, 0]), torch.zeros_like(states[0]))
    mean_error = model.x0.new_zeros(())
    bellman_errors = BellmanErrors(task, value, policy)
    visits: list[_Visit] = []
    for step in reversed(visited_steps(model.steps)):
        look_at_clock()
        is_sound = ~has_escaped(model, task.scales, states[step])
        x = states[step].where(is_sound.unsqueeze(-1), model.x0)
        if step == model.steps:
            found = terminal_errors(task, value, x)
        else:
            noise = normal((len(x), model.noise_dim), generator)
            found = bellman_errors(torch.tensor(step, device=x.device), x, noise)
        length = visits[-1].step - step if visits else 1
        values, gradients = carried_back(found, errors, length, kept)
        is_sound &= (values + gradients.sum(-1)).isfinite()
        errors = Slopes(values.where(is_sound, 0.0), gradients.where(is_sound.unsqueeze(-1), 0.0))
        # The mean error need not fade, since no control depends on it.
        mean_error = mean_error * found.goes_on[is_sound].double().mean()
        repeats = torch.where(found.goes_on, length, 1)
        mean_error = mean_error + (repeats * found.bellman.values)[is_sound].mean()
        values = values - values[is_sound].mean() + mean_error
        targets = Slopes(found.fitted.values + values, found.fitted.gradients + gradients)
        spread = x.std(0).clamp(min=10 * WIDTH * task.scales.state)
        visits.append(_Visit(step, spread, is_sound, x, Slopes(values, gradients), targets))
    return visits[::-1]


def _of_paths(visit: _Visit, paths: slice) -> _Visit:
    """With only those of these paths that have not diverged."""
    rows = torch.arange(len(visit.states), device=visit.states.device)[paths]
    rows = rows[visit.is_sound[paths]]
    errors = Slopes(*(table[rows] for table in visit.errors))
    targets = Slopes(*(table[rows] for table in visit.targets))
    return _Visit(
        visit.step, visit.spread, visit.is_sound[rows], visit.states[rows], errors, targets
    )


def _regress(
    value: CorrectedValue, regressor: Regressor, visits: list[_Visit], generator: torch.Generator
) -> Tensor:
    """Δα (N + 1, K), one interval at a time from the last."""
    knots = knots_of(visits[-1].step)
    changes = value.coefficients.new_zeros(len(knots) + 1, value.basis.size)
    intervals = list(itertools.pairwise([*knots, knots[-1] + 1]))
    for j, (first, end) in reversed(list(enumerate(intervals))):
        look_at_clock()
        features = []
        targets = []
        for visit in visits:
            if first <= visit.step < end:
                share = (visit.step - first) / (end - first)
                rows, errors = _rows(value, visit, generator)
                features.append((1 - share) * rows)
                targets.append(errors - share * rows @ changes[j + 1])
        changes[j] = _ridge_fit(regressor, torch.cat(features), torch.cat(targets))
    return value.in_use(hats(knots, changes) @ changes[:-1])


def _rows(
    value: CorrectedValue, visit: _Visit, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Features (2 M, K) and targets (2 M,): of the values without their mean, and of the slopes."""
    directions = visit.spread * normal(visit.states.shape, generator)
    here = value.features(visit.step, visit.states)
    nearby = value.features(visit.step, visit.states + WIDTH * directions)
    features = torch.cat([here - here.mean(0), (nearby - here) / WIDTH])
    values = visit.errors.values - visit.errors.values.mean()
    slopes = (visit.errors.gradients * directions).sum(-1)
    return features, torch.cat([values, slopes])


def _ridge_fit(regressor: Regressor, features: Tensor, targets: Tensor) -> Tensor:
    """The ridge is a few more rows, so that any regressor has it."""
    size = features.shape[1]
    damping = (_RIDGE * features.square().sum(0).mean()).sqrt() * identity(size, features)
    features = torch.cat([features, damping])
    targets = torch.cat([targets, targets.new_zeros(size)])
    return regressor.prepare(features.unsqueeze(0))(0, targets)


def _samples(value: CorrectedValue, visits: list[_Visit]) -> Targets:
    parts = []
    for visit in visits:
        quadratic = Slopes(*value.quadratic.slope(visit.step, visit.states))
        part = Targets(
            steps=torch.full_like(visit.is_sound, visit.step, dtype=torch.long),
            states=visit.states,
            values=visit.targets.values - quadratic.values,
            gradients=visit.targets.gradients - quadratic.gradients,
            spreads=visit.spread.expand_as(visit.states),
            sizes=(visit.spread * visit.targets.gradients).square().sum(-1),
        )
        parts.append(part)
    return Targets(*map(torch.cat, zip(*parts, strict=True)))
