"""Which model a problem gets, that model with gradients, and how two problems are told apart."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from torch_fbsde._core.copies import Link, attached_copy
from torch_fbsde._core.limits import require_memory
from torch_fbsde._core.random import sobol
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.base import Model
from torch_fbsde.models.family import Family, Filtered, Sensed
from torch_fbsde.models.filter import filter_numbers
from torch_fbsde.models.integrators import transition_of
from torch_fbsde.models.scales import Scales, measure
from torch_fbsde.models.structure import is_nearly_affine
from torch_fbsde.problems.calls import probe_batch, takes_control
from torch_fbsde.problems.constraints import Constraints, as_constraints
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.jumps import as_jumps, with_jumps
from torch_fbsde.problems.parameters import Free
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
    """The model of one member, with no sensor. It is affine if it can be, which is the fastest."""
    dynamics = problem.dynamics
    if problem.discount or takes_control(dynamics.drift) or takes_control(dynamics.diffusion):
        return Model(problem, device)
    if isinstance(dynamics, Simulation) or problem.risk_aversion or problem.jumps:
        return Model(problem, device)
    if problem.has_open_steps or problem.integrator not in (None, "euler"):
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


def fixed_probes(model: Model) -> tuple[Tensor, Tensor, Tensor]:
    """Steps (64, 1), and states (64, 8, n) and controls (8, m) of several magnitudes."""
    points = sobol(8, model.state_dim + model.control_dim).to(model.x0)
    sizes = model.x0.new_tensor([1, 0.1, 1e-2, 1e-4]).repeat(2).unsqueeze(1)
    x, u = (sizes * points).split([model.state_dim, model.control_dim], -1)
    steps = torch.linspace(0, model.steps - 1, 64, device=model.device).long().unsqueeze(1)
    return steps, (model.x0 + x * (1 + model.x0.abs())).expand(64, -1, -1), u


def fingerprint(model: Model, free: Iterable[Free] = ()) -> Tensor:
    """It changes when the problem does, and never with a release."""
    steps, x, u = fixed_probes(model)
    t = model.times[steps]
    dt = model.dt[steps]
    u = model.clip(model.trial + u)
    parts = [model.step(t, x, u, dt) - x, model.noise_factor(t, x, dt, u), model.times]
    parts += [
        model.cost(t, x, u, dt),
        model.terminal(x[0]),
        model.cost_function.control_weight(t, x),
    ]
    parts += [model.constraints(t, x, u), model.constraints(t[-1], x[0], u, final=True)]
    parts += [x.new_tensor([[each.risk, each.equal] for each in model.constraints.each])]
    parts += [model.start.sample(4).to(x), x.new_tensor(model.periodic)]
    parts += [box for box in (model.limits, model.domain) if box is not None]
    parts += [x.new_tensor([each.lower, each.upper]) for each in free]
    if model.sensor:
        parts += [model.sensor.means(t, x), model.sensor.deviations(t, x)]
    table = model.parameters
    parts += [table.sample(table, 4).to(x)]
    parts += [x.new_tensor([name in table.hidden for name in table])]
    parts += [model.margin(t, x), model.stop_cost(t, x)] if model.ending.stopping else []
    parts += [x.new_tensor(model.objective.aversion)] if model.objective.aversion else []
    return torch.cat([part.flatten() for part in parts]).nan_to_num().cpu()


def attached_problem(
    problem: ControlProblem, device: torch.device
) -> tuple[ControlProblem, list[Link]]:
    """A copy whose modules hold float64 twins of the user's tensors, and which twin is whose."""
    twin = copy.copy(problem)
    twin.dynamics, of_dynamics = attached_copy(problem.dynamics, device)
    twin.cost, of_cost = attached_copy(problem.cost, device)
    constraints, of_constraints = attached_copy(nn.ModuleList(problem.constraints), device)
    twin.constraints = as_constraints(list(constraints))
    kinds, of_kinds = attached_copy(nn.ModuleList(problem.jumps), device)
    twin.jumps = as_jumps(list(kinds))
    return twin, of_dynamics + of_cost + of_constraints + of_kinds


def attached_model(frozen: Model, twin: ControlProblem, links: list[Link]) -> Model:
    """The `frozen` model, with the functions of that `twin` of its problem."""
    model = copy.copy(frozen)
    memo = {id(tensor): tensor for _, tensor in links}
    scheme = frozen.scheme.integrator, twin.discount, frozen.scheme.substeps
    model.transition = transition_of(with_jumps(twin.dynamics, twin.jumps), model.periodic, *scheme)
    model.cost_function = copy.deepcopy(twin.cost, memo)
    x = probe_batch(model.x0, model.control_dim)
    u = model.rest.expand(*x.shape[:-1], -1)
    model.cost_function.fit_to_problem(model.times, x, u, model.periodic)
    model.constraints = Constraints(copy.deepcopy(twin.constraints, memo), model.times[0], x, u)
    return model


def require_gradients(model: Model) -> None:
    """Refuse dynamics that autograd cannot follow."""
    if model.is_black_box:
        raise ValueError(
            "differentiable=True cannot differentiate black-box dynamics. Write them in torch "
            "operations, or leave it out."
        )
    if model.transition.process and model.transition.process.has_varying_rates:
        raise ValueError(
            "differentiable=True follows each path's own derivative, which misses how the state "
            "changes the rate of a jump. Pass a number as rate, or leave it out."
        )
