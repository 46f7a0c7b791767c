"""Candidates that suit a problem, before anything is fitted."""

from __future__ import annotations

from torch import Tensor

from torch_fbsde.methods.candidate import Candidate
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.base import Model
from torch_fbsde.policies.for_model import local_policy
from torch_fbsde.policies.greedy import GreedyPolicy
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.policies.tracking import TrackingPolicy
from torch_fbsde.values.value import FittedValue


def linear(model: Model, value: FittedValue) -> Candidate:
    n, m, limits = model.state_dim, model.control_dim, model.limits
    tables = (model.x0.new_zeros(model.steps, *shape) for shape in ((n,), (m,), (m, n)))
    policy = LinearPolicy(model.times.clone(), *tables, limits=limits, periodic=model.periodic)
    policy.system, policy.quaternions = model.transition.dynamics, model.quaternions
    return Candidate(model, value, policy)


def affine(model: AffineModel, value: FittedValue, tracking: bool) -> Candidate:
    parts = (value.twin(), model.transition, model.objective.control_weight, model.limits)
    if not tracking:
        return Candidate(model, value, GreedyPolicy(*parts))
    slopes = model.x0.new_zeros(model.steps + 1, model.state_dim, model.control_dim)
    return Candidate(model, value, TrackingPolicy(*parts, slopes=slopes))


def general(model: Model, value: FittedValue, scale: Tensor, spacing: float | None) -> Candidate:
    return Candidate(model, value, local_policy(model, value.twin(), scale, spacing))
