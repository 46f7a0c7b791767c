"""Try a control problem's functions once, before any work, and say what is wrong with them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.copies import working_copy
from torch_fbsde._core.random import sobol
from torch_fbsde._core.warn import warn
from torch_fbsde.problems.calls import (
    call,
    draws_random_numbers,
    probe,
    probe_batch,
    show,
    times_like,
)
from torch_fbsde.problems.costs import Cost
from torch_fbsde.problems.dynamics import Dynamics, has_own_step


class Functions(NamedTuple):
    """Checked float64 copies of a problem's dynamics and cost."""

    dynamics: Dynamics
    cost: Cost
    noise_dim: int

    def step(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """The next state (..., n) before noise, as the user's `step` gives it."""
        u = u.expand(*x.shape[:-1], -1)
        return call(self.dynamics.step, x, times_like(t, x), x, u, times_like(dt, x))

    def by_name(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor
    ) -> dict[str, Callable[[], Tensor]]:
        """Each function of one step, ready to run on the states `x` (..., n)."""
        dynamics, cost, t = self.dynamics, self.cost, times_like(t, x)
        if has_own_step(dynamics):
            motion = {"dynamics.step": lambda: self.step(t, x, u, dt)}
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

    def require_deterministic(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> None:
        """The solver takes differences of the functions, and noise in them would swamp those."""
        named = self.by_name(t, x, u, dt) | {"The terminal cost": lambda: self.cost.terminal(x)}
        if not draws_random_numbers(lambda: torch.cat([f().flatten() for f in named.values()])):
            return
        name = next((n for n, f in named.items() if draws_random_numbers(f)), "A function")
        raise ValueError(
            f"{name} draws random numbers, or gives different results for the same arguments. Make "
            "it deterministic, and return the size of the noise from dynamics.diffusion: the "
            "solver draws the noise itself."
        )

    def blame(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor | None) -> str:
        """Which function is not finite at the state `x` (n,), or "". At the end, `dt` is None."""
        if dt is None:
            functions = {"The terminal cost": lambda: self.cost.terminal(x[None])}
        else:
            functions = self.by_name(t, x[None], u[None], dt)
        for name, function in functions.items():
            if not (result := function()).isfinite().all():
                what = "NaN" if result.isnan().any() else "infinity"
                return f"{name} returned {what} at t = {float(t):g} and the state {show(x)}."
        return ""


def checked_functions(
    dynamics: Dynamics, cost: Cost, x0: Tensor, times: Tensor, periodic: tuple[int, ...]
) -> Functions:
    """Copies on the device of `x0` (n,), whose results there have the right shapes."""
    dynamics = working_copy(dynamics, torch.float64, x0.device)
    cost = working_copy(cost, torch.float64, x0.device)
    n, m = dynamics.state_dim, dynamics.control_dim
    x = probe_batch(x0, m)
    at = {"t": times_like(times[0], x), "x": x}
    if has_own_step(dynamics):
        rest = {"u": x.new_zeros(*x.shape[:-1], m), "dt": times_like(times[1] - times[0], x)}
        probe("dynamics.step", dynamics.step, at | rest, (n,))
    else:
        probe("dynamics.drift", dynamics.drift, at, (n,))
        probe("dynamics.control_matrix", dynamics.control_matrix, at, (n, m), True)
    diffusion = probe("dynamics.diffusion", dynamics.diffusion, at, (n, None), True)
    cost.fit_to_problem(times, x, m, periodic)
    return Functions(dynamics, cost, diffusion.shape[-1])


def check_behaviour(
    functions: Functions,
    x0: Tensor,
    times: Tensor,
    limits: Tensor | None,
    periodic: tuple[int, ...],
) -> None:
    """Refuse random functions and false periods, and warn of a period that is not declared."""
    n, m = len(x0), functions.dynamics.control_dim
    # No coordinate of these is zero, so that no term of a step vanishes.
    offsets, u = sobol(16, n + m).to(x0).split([n, m], -1)
    x = x0 + 1e-3 * offsets.abs() * torch.where(x0 == 0, 1.0, x0)
    u = 0.1 * u if limits is None else (0.1 * u).clamp(limits[0], limits[1])
    t, dt = times[0], times[1] - times[0]
    steps = torch.linspace(0, len(times) - 2, len(x)).long()
    functions.require_deterministic(times[steps], x, u, times.diff()[steps])
    for index in periodic:
        _require_period(functions, t, x0, dt, index, periodic)
    if has_own_step(functions.dynamics):
        _warn_of_wrapped_angles(functions, t, x[0], u[0], dt, periodic)


def _require_period(
    functions: Functions, t: Tensor, x0: Tensor, dt: Tensor, index: int, periodic: tuple[int, ...]
) -> None:
    x = x0.repeat(2, 3, 1)
    x[..., index] += x.new_tensor([[0.0], [2 * math.pi]]) + x.new_tensor([0.3, 1.4, 4.1])
    u = x.new_ones(functions.dynamics.control_dim)
    parts = {
        "dynamics": wrap_angles(functions.step(t, x, u, dt) - x, periodic),
        "running cost": functions.cost.running(t, x),
        "terminal cost": functions.cost.terminal(x),
    }
    for name, (here, turned) in parts.items():
        if (here - turned).abs().max() > 1e-4 * here.abs().max() + 1e-12:
            raise ValueError(
                f"periodic lists coordinate {index}, but adding 2π to it changes the {name}. "
                "Write that with sin and cos of the angle, or remove it from periodic."
            )


def _warn_of_wrapped_angles(
    functions: Functions, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, periodic: tuple[int, ...]
) -> None:
    """A step wraps a coordinate if its result follows that coordinate, but not by whole turns."""
    nudge, turn = 1e-3, 2 * math.pi
    shifts = x.new_tensor([[0], [turn], [-turn]]) + x.new_tensor([0, nudge])
    states = x + shifts[..., None, None] * torch.eye(len(x)).to(x)  # (3, 2, n, n)
    try:
        moved = functions.step(t, states, u, dt).diagonal(dim1=-2, dim2=-1)
    except Exception:  # A simulator may refuse states that far from the start.
        return
    change = torch.remainder(moved[:, 1] - moved[:, 0] + 1, turn) - 1
    follows = (change - nudge).abs() < 0.9 * nudge
    returns = (moved[1:, 0] - moved[0, 0]).abs() < 0.1
    wraps = follows[0] & (follows[1:] & returns).any(0)
    if listed := [k for k in wraps.nonzero().flatten().tolist() if k not in periodic]:
        warn(
            f"dynamics.step wraps the angle in coordinate {', '.join(map(str, listed))}, and the "
            f"solver would take each wrap for a jump. Pass periodic={sorted([*periodic, *listed])}"
            ", or leave the angle unwrapped."
        )
