"""Run any controller on a problem, as a user would call it."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_count
from torch_fbsde._core.limits import MAX_PATHS
from torch_fbsde._core.mode import solver_mode
from torch_fbsde.evaluation.audit import checked
from torch_fbsde.evaluation.objective import objective
from torch_fbsde.evaluation.rollout import Rollout, stop_times
from torch_fbsde.evaluation.tail import rollout_with_tail
from torch_fbsde.models.base import Model
from torch_fbsde.models.choose import as_users_see, model_of
from torch_fbsde.models.family import Family
from torch_fbsde.policies.controller import Controller
from torch_fbsde.problems.calls import call, probe, probe_batch, times_like
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.feeding import taken_by
from torch_fbsde.sampling.guess import checked_control, guess_simulator
from torch_fbsde.sampling.simulator import (
    COST_PATHS,
    Episodes,
    Simulator,
    paired_starts,
    require_room,
)


def _as_chosen(problem: ControlProblem, controller: Controller) -> ControlProblem:
    """With what is `Free` fixed as it was for the controller."""
    if problem.free_horizon:
        problem = problem.replace(horizon=float(controller.times[-1]))
    known = controller.interface.nominal if controller.interface else {}
    chosen = {name: known[name] for name in problem.parameter_table.free if name in known}
    return problem.at(**chosen) if chosen else problem


def _acting(model: Family, control: Any) -> Simulator:
    """It is given the readings or the states, and those of the parameters that it takes."""
    act = control.start() if hasattr(control, "start") else control
    plain = {
        k: v.to(model.x0) for k, v in model.parameters.nominal().items() if k not in model.hidden
    }
    if isinstance(control, Controller):
        names = [name for name in plain if control.interface and name in control.interface.nominal]
    else:
        names = taken_by("controller", act, plain)

    def acted(act: Any, t: Tensor, z: Tensor) -> Tensor:
        y, told = model.readings(z.nan_to_num()), model.told.split(model.told_in(z))
        given = {k: told.get(k, plain[k].expand(z.shape[:-1] + plain[k].shape)) for k in names}
        time = t if isinstance(control, Controller) else times_like(t, y)
        return call(lambda t, y: act(t, y, **given), y, time, y)

    if act is control:
        z = probe_batch(model.x0, model.control_dim)
        at = {"t": model.times[0], "x": model.readings(z)}
        probe("controller", lambda t, x: acted(act, t, z), at, (model.control_dim,), True)

    def rule(step: Tensor, t: Tensor, z: Tensor, dt: Tensor) -> tuple[Tensor, None]:
        return acted(act, t, z).expand(len(z), model.control_dim), None

    simulator = Simulator(model, rule, native=False)
    simulator.remembers = True
    return simulator


def _simulator(
    problem: ControlProblem, control: Any, seed: int, paths: int, keeps: bool
) -> Simulator:
    if control is None:
        raise ValueError("controller is None. Pass a function of (t, x), or 0 for no control.")
    device = torch.device("cpu")
    if isinstance(control, Controller):
        problem, device = _as_chosen(problem, control), control.times.device
    problem.require_fixed_horizon("A policy that is no Controller")
    remembers = control.interface if isinstance(control, Controller) else hasattr(control, "start")
    is_plain = not (problem.parameters or problem.sensor or remembers)
    model = (model_of if is_plain else as_users_see)(problem, device)
    require_room(model, paths, model.steps * keeps)
    if isinstance(model, Family) and (callable(control) or remembers):
        return _acting(model, control)
    simulator = guess_simulator(model, checked_control(model, control, "controller"))
    return simulator if callable(control) else checked(simulator, seed)


def _run(
    problem: ControlProblem, control: Any, paths: int, seed: int, keeps: bool
) -> tuple[Model, Rollout]:
    simulator = _simulator(problem, control, seed, paths, keeps)
    starts = paired_starts(simulator.model, paths, seed, "fresh")
    kept = slice(None if keeps else 0)
    return simulator.model, rollout_with_tail(simulator, starts, (seed, "fresh"), kept=kept)


def evaluate(
    problem: ControlProblem, controller: Any, paths: int = COST_PATHS, seed: int = 0
) -> tuple[float, float]:
    """Score any policy on fresh noise. Its controls are clipped to the limits.

    Args:
        problem: It gives the dynamics, the cost and the start.
        controller: A function of (t, x), or open-loop controls (N, m). It is given a sensor's
            readings in place of x, and the parameters for which it has keyword-only arguments. If
            it has a method `start`, what that returns is called.
        paths: How many to simulate.
        seed: Of the noise.

    Returns:
        The mean cost, or the objective under `risk_aversion`, and its standard error. If any path
        diverges, both are infinite.

    Raises:
        ValueError: If the controls have the wrong shape, or the paths would not fit in memory.

    Examples:
        >>> problem = fb.systems.pendulum(dt=0.1)
        >>> cost, error = fb.evaluate(problem, lambda t, x: -x[..., 1:], paths=100)
    """
    paths = as_count("paths", paths, 4, MAX_PATHS)
    with solver_mode():
        model, run = _run(problem, controller, paths, seed, keeps=False)
        mean, error = objective(run.costs, model.aversion)
        return mean, error


def simulate(problem: ControlProblem, controller: Any, paths: int = 1, seed: int = 0) -> Episodes:
    """Sample paths under any policy. Its controls are clipped to the limits.

    Args:
        problem: It gives the dynamics, the cost and the start.
        controller: A function of (t, x), or open-loop controls (N, m). It is given a sensor's
            readings in place of x, and the parameters for which it has keyword-only arguments. If
            it has a method `start`, what that returns is called.
        paths: How many, M.
        seed: Of the noise.

    Returns:
        `states` (N + 1, M, n), `controls` (N, M, m) and total `costs` (M,). The attribute
        `stop_times` (M,) is infinite for paths that did not stop. The others stay where they did.
        `readings` (N + 1, M, k) are what the controller was given, and `parameters` has each
        path's (M, ...) by name.

    Raises:
        ValueError: If the controls have the wrong shape, or the paths would not fit in memory.

    Examples:
        >>> fb.simulate(fb.systems.pendulum(dt=0.1), 0, paths=3).states.shape
        torch.Size([21, 3, 2])
    """
    paths = as_count("paths", paths, 1, MAX_PATHS)
    with solver_mode():
        model, run = _run(problem, controller, paths, seed, keeps=True)
        z = run.states
        shown = Episodes(z[..., : model.plant_dim], run.controls, run.costs)
        shown.stop_times = stop_times(model, run)
        shown.readings = shown.states
        shown.parameters = {}
        if isinstance(model, Family):
            shown.readings, shown.parameters = model.readings(z), model.parameters_in(z[0])
        return shown
