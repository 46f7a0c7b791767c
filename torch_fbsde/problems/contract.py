"""Look for what is wrong with a problem's functions, and put it in words."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_fbsde._core.random import sobol
from torch_fbsde._core.warn import warn
from torch_fbsde.problems.calls import call, draws_random_numbers, show, times_like

if TYPE_CHECKING:
    from torch_fbsde.problems.control import Model


def _functions(
    model: Model, t: Tensor, x: Tensor, u: Tensor, dt: Tensor
) -> dict[str, Callable[[], Tensor]]:
    """Each function of one step by its name, ready to run on the states `x` (M, n)."""
    dynamics, cost, t = model.transition.dynamics, model.cost, times_like(t, x)
    if model.transition.has_own_step:
        motion = {"dynamics.step": lambda: call(dynamics.step, x, t, x, u, times_like(dt, x))}
    else:
        motion = {
            "dynamics.drift": lambda: call(dynamics.drift, x, t, x),
            "dynamics.control_matrix": lambda: call(dynamics.control_matrix, x, t, x),
        }
    return motion | {
        "dynamics.diffusion": lambda: call(dynamics.diffusion, x, t, x),
        "The running cost": lambda: cost.running(t, x),
        "The control weight": lambda: cost.control_weight(t, x),
    }


def _near_start(model: Model) -> tuple[Tensor, Tensor]:
    """States (16, n) and controls (16, m) that are not zero, so that no term of a step vanishes."""
    points = sobol(16, model.state_dim + model.control_dim).to(model.x0)
    x, u = points.split([model.state_dim, model.control_dim], -1)
    return model.x0 + 1e-3 * x.abs() * torch.where(model.x0 == 0, 1.0, model.x0), model.clip(
        0.1 * u
    )


def require_deterministic(model: Model) -> None:
    """The solver takes differences of the functions, and noise in them would swamp those."""
    x, u = _near_start(model)
    functions = _functions(model, model.times[0], x, u, model.dt[0])
    functions["The terminal cost"] = lambda: model.cost.terminal(x)
    if not draws_random_numbers(lambda: torch.cat([f().flatten() for f in functions.values()])):
        return
    name = next((n for n, f in functions.items() if draws_random_numbers(f)), "A function")
    raise ValueError(
        f"{name} draws random numbers, or gives different results for the same arguments. Make it "
        "deterministic, and return the size of the noise from dynamics.diffusion: the solver "
        "draws the noise itself."
    )


def warn_of_wrapped_angles(model: Model) -> None:
    """A step wraps a coordinate if its result follows that coordinate, but not by whole turns."""
    if not model.transition.has_own_step:
        return
    x, u = (points[0] for points in _near_start(model))
    nudge, turn = 1e-3, 2 * math.pi
    shifts = x.new_tensor([[0], [turn], [-turn]]) + x.new_tensor([0, nudge])
    states = x + shifts[..., None, None] * torch.eye(len(x)).to(x)  # (3, 2, n, n)
    t, dt = model.times[0], model.dt[0]
    try:
        moved = model.transition.advance(t, states, u, dt).diagonal(dim1=-2, dim2=-1)
    except Exception:  # A simulator may refuse states that far from the start.
        return
    follows = (torch.remainder(moved[:, 1] - moved[:, 0] + 1, turn) - 1 - nudge).abs() < 0.9 * nudge
    returns = (moved[1:, 0] - moved[0, 0]).abs() < 0.1
    wraps = follows[0] & (follows[1:] & returns).any(0)
    if listed := [k for k in wraps.nonzero().flatten().tolist() if k not in model.periodic]:
        periodic = sorted({*model.periodic, *listed})
        warn(
            f"dynamics.step wraps the angle in coordinate {', '.join(map(str, listed))}, and the "
            f"solver would take each wrap for a jump. Pass periodic={periodic}, "
            "or leave the angle unwrapped."
        )


def blame(model: Model, step: int, x: Tensor, u: Tensor) -> str:
    """Which function is not finite at the state `x` (n,) under `u` (m,), or "" if all are."""
    t, states = model.times[step], x.unsqueeze(0)
    if step == model.steps:
        functions = {"The terminal cost": lambda: model.cost.terminal(states)}
    else:
        control = model.clip(u.nan_to_num(0, 0, 0)).unsqueeze(0)
        functions = _functions(model, t, states, control, model.dt[step])
    for name, function in functions.items():
        if not (result := function()).isfinite().all():
            what = "NaN" if result.isnan().any() else "infinity"
            return f"{name} returned {what} at t = {float(t):g} and the state {show(x)}."
    return ""
