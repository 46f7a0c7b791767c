"""The one place that picks a problem's model."""

from __future__ import annotations

import contextlib

import torch

from torch_fbsde._core.limits import require_memory
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.base import Model
from torch_fbsde.models.family import Family
from torch_fbsde.models.filter import filter_numbers
from torch_fbsde.models.scales import Scales, measure
from torch_fbsde.models.sensed import Filtered, Sensed
from torch_fbsde.models.structure import is_nearly_affine
from torch_fbsde.problems.calls import takes_control
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.simulation import Simulation

_COPIES = 6  # of its states and constraints, which a path holds during a step
_KEPT_PATHS = 3 * 64  # whose every state is held: those of a few policies that were scored


def model_of(problem: ControlProblem, device: torch.device | str = "cpu") -> Model:
    """The one on which it is solved."""
    if not problem.is_family:
        model = nominal_model(problem, device)
        _require_room(model)
        return model
    base = Model(problem, device)
    _require_room(base, is_family=True)
    return Filtered(base) if problem.sensor else Family(base)


def _require_room(base: Model, is_family: bool = False) -> None:
    """Refuse a problem whose result could not be checked on its paths."""
    paths = base.budget.cost_paths if is_family or base.is_random else 1
    width = base.state_dim
    numbers = 0
    parts = [f"{width:,} states"]
    if base.sensor:
        estimated = base.state_dim + base.parameters.hidden.size
        width += estimated * (estimated + 3) // 2  # its belief
        numbers += filter_numbers(estimated, base.sensor.size)
        parts.append(f"a filter of {estimated:,} numbers from {base.sensor.size:,} readings")
    if is_family:
        width += base.parameters.told.size + base.parameters.hidden.size
        numbers += _KEPT_PATHS * base.steps * width
    if base.constraints.size:
        parts.append(f"{base.constraints.size:,} constraints")
    require_memory(
        numbers + _COPIES * paths * (width + base.constraints.size),
        f"Simulating {base.steps:,} steps with {' and '.join(parts)}",
        "Use fewer states, parameters, readings or constraints, or raise dt.",
        base.device,
    )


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
    if not model.cost_function.has_plain_effort():
        return Model(problem, device)
    with contextlib.suppress(Exception):  # A simulator may refuse the states that are tried.
        if not model.is_exact and not is_nearly_affine(model, measure(model)):
            return Model(problem, device)
    return model


def scales_of(model: Model) -> Scales:
    return model.measured() if isinstance(model, Family) else measure(model)
