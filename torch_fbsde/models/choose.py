"""The one place that picks a problem's model."""

from __future__ import annotations

import contextlib

import torch

from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.base import Model
from torch_fbsde.models.family import Family
from torch_fbsde.models.scales import measure
from torch_fbsde.models.sensed import Filtered, Sensed
from torch_fbsde.models.structure import is_nearly_affine, is_rugged
from torch_fbsde.problems.calls import takes_control
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.simulation import Simulation


def model_of(problem: ControlProblem, device: torch.device | str = "cpu") -> Model:
    """The one on which it is solved."""
    if not problem.is_family:
        return nominal_model(problem, device)
    base = Model(problem, device)
    return Filtered(base) if problem.sensor else Family(base)


def as_users_see(problem: ControlProblem, device: torch.device | str = "cpu") -> Family:
    """For a controller that brings any filter of its own."""
    base = Model(problem, device)
    return Sensed(base) if problem.sensor else Family(base)


def nominal_model(problem: ControlProblem, device: torch.device | str = "cpu") -> Model:
    """That of one member, with no sensor. It is affine if it can be, which is the fastest."""
    dynamics = problem.dynamics
    if problem.discount or takes_control(dynamics.drift) or takes_control(dynamics.diffusion):
        return Model(problem, device)
    if isinstance(dynamics, Simulation) or problem.integrator != "euler" or problem.risk_aversion:
        return Model(problem, device)
    if problem.stop is not None:  # The value jumps at a stop, so its policy scans the controls.
        return Model(problem, device)
    if problem.constraints and problem.domain is not None:  # They then become part of the cost.
        return Model(problem, device)
    model = AffineModel(problem, device)
    if not model.objective.has_plain_effort():
        return Model(problem, device)
    with contextlib.suppress(Exception):  # A simulator may refuse the states that are tried.
        if not model.is_exact and not is_nearly_affine(model, measure(model)):
            return Model(problem, device)
        if model.domain is not None and not model.is_quadratic and is_rugged(model, measure(model)):
            return Model(problem, device)  # Its policy scans the controls.
    return model
