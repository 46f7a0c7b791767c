"""Candidates that suit a problem, for a method to fill in."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.methods.checkpoint import storable
from torch_fbsde.models.base import Model
from torch_fbsde.models.family import Family
from torch_fbsde.parts.greedy import lookahead_policy
from torch_fbsde.parts.task import Task
from torch_fbsde.policies.layouts import linear_on
from torch_fbsde.policies.lookahead import ClosedForm, LookaheadPolicy
from torch_fbsde.values.local import local_value
from torch_fbsde.values.scheduled import ScheduledValue
from torch_fbsde.values.value import FittedValue


@storable
class Points(NamedTuple):
    """The plans of P operating points, with R grid times and the d states of the known plant."""

    states: Tensor  # (P, R, d)
    controls: Tensor  # (P, R − 1, m)
    gains: Tensor  # (P, R − 1, m, d)
    coefficients: Tensor  # (P, R, ·): of the value

    @classmethod
    def joined(cls, parts: list[Points]) -> Points:
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    @classmethod
    def resting(cls, plant: Model) -> Points:
        """One point, which applies the cheapest control."""
        rows = plant.policy_steps + 1
        width = plant.state_dim
        states = plant.x0.repeat(1, rows, 1)
        controls = plant.rest.repeat(1, rows - 1, 1)
        gains = controls.new_zeros(*controls.shape, width)
        return cls(states, controls, gains, states.new_zeros(1, rows, math.comb(width + 2, 2)))


def quadratic(model: Model) -> FittedValue:
    return local_value(model, Chebyshev(2), 0)


def linear(model: Model) -> Candidate:
    """Linear feedback that applies the cheapest control, with a quadratic value of zero."""
    tables = {
        "grid": model.times.clone(),
        "states": model.x0.new_zeros(model.steps, model.state_dim),
        "controls": model.rest.repeat(model.steps, 1),
        "gains": model.x0.new_zeros(model.steps, model.control_dim, model.state_dim),
    }
    return Candidate(model, quadratic(model), linear_on(model, tables))


def greedy(task: Task) -> Candidate:
    value = quadratic(task.model)
    return Candidate(task.model, value, lookahead_policy(task, value))


def tracking(model: Model) -> Candidate:
    """It acts on a value of its own, and takes the control's effect along a plan."""
    value = quadratic(model)
    slopes = model.x0.new_zeros(model.steps + 1, model.state_dim, model.control_dim)
    policy = LookaheadPolicy.on(model, value.twin(), minimiser=ClosedForm(slopes))
    return Candidate(model, value, policy)


def scheduled(task: Task, points: Points) -> Candidate:
    """For a problem with drawn parameters or a sensor."""
    model = task.model
    assert isinstance(model, Family)
    states, controls, gains, coefficients = points
    units = task.scales.state[: states.shape[-1]]
    weights = model.plant.choosing / units
    seen = slice(min(len(units), len(model.seen(model.x0))))
    tables = {
        "grid": model.times[: states.shape[1]].clone(),
        "states": states[:, :-1, seen].flatten(0, 1).contiguous(),
        "controls": controls.flatten(0, 1).clone(),
        "gains": gains[..., seen].flatten(0, 1).contiguous(),
        "points": states[:, 0, seen].clone(),
        "weights": weights[seen].clone(),
    }
    parts = states, coefficients, units, weights, model.periodic, model.state_dim
    return Candidate(model, ScheduledValue(model.times, *parts), linear_on(model, tables))


def resting(task: Task) -> Candidate:
    """Linear feedback that applies the cheapest control, for any kind of problem."""
    if isinstance(task.model, Family):
        return scheduled(task, Points.resting(task.model.plant))
    return linear(task.model)
