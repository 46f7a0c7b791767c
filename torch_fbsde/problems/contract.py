"""Try a control problem's functions once, before any work, and say what is wrong with them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.arguments import as_positive
from torch_fbsde._core.grid import time_grid
from torch_fbsde._core.limits import MAX_STEPS
from torch_fbsde._core.random import sobol
from torch_fbsde._core.status import warn
from torch_fbsde.problems.calls import (
    UndefinedError,
    call,
    control_argument,
    draws_random_numbers,
    probe,
    probe_batch,
    show,
    takes_control,
    times_like,
)
from torch_fbsde.problems.constraints import Constraint, Constraints
from torch_fbsde.problems.costs import Cost
from torch_fbsde.problems.dynamics import (
    Dynamics,
    check_jacobians,
    has_control_matrix,
    has_jacobians,
    has_own_step,
)
from torch_fbsde.problems.jumps import process_of
from torch_fbsde.problems.sensor import Sensor, split_missing
from torch_fbsde.problems.simulation import Simulation
from torch_fbsde.problems.stopping import Stopping


class Functions(NamedTuple):
    """Checked float64 copies of a problem's dynamics, cost and constraints."""

    dynamics: Dynamics
    cost: Cost
    constraints: Constraints
    noise_dim: int
    trial: Tensor  # (m,): a control under which all are finite at the start
    stopping: Stopping | None = None
    sensor: Sensor | None = None

    def step(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """The next state (..., n) before noise, as the user's `step` gives it."""
        u = u.expand(*x.shape[:-1], -1)
        return call(self.dynamics.step, x, times_like(t, x), x, u, times_like(dt, x))

    def by_name(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor
    ) -> dict[str, Callable[[], Tensor]]:
        """Each function of one step, ready to run on the states `x` (..., n)."""
        dynamics = self.dynamics
        cost = self.cost
        t = times_like(t, x)
        u = u.expand(*x.shape[:-1], -1)

        def ready(function: Callable[..., Tensor]) -> Callable[[], Tensor]:
            return lambda: call(function, x, t, x, *control_argument(function, u).values())

        if has_own_step(dynamics):
            named = {"dynamics.step": lambda: self.step(t, x, u, dt)}
        else:
            named = {"dynamics.drift": ready(dynamics.drift)}
        if has_control_matrix(dynamics):
            named["dynamics.control_matrix"] = ready(dynamics.control_matrix)
        named |= {
            "dynamics.diffusion": ready(dynamics.diffusion),
            "The control weight": lambda: cost.control_weight(t, x),
            "The running cost": lambda: cost.rate_without_fuel(t, x, u),
        }
        named |= self.stopping.by_name(t, x) if self.stopping else {}
        process = process_of(dynamics)
        if process:
            named["A jump's rate"] = lambda: process.chances(t, x, dt)
            noise = x.new_ones(2 * process.size)
            named["A jump's effect"] = lambda: process.moves(t, x, u, noise)
        sensor = self.sensor
        if sensor:
            named["The sensor's read"] = lambda: sensor.means(t, x)
            named["The sensor's noise"] = lambda: split_missing(sensor.deviations(t, x))[0]
        return named | {str(each.name): ready(each) for each in self.constraints.each}

    def require_deterministic(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> None:
        """The solver takes differences of the functions, and noise in them would swamp those.

        A rate of jumps that is no probability at these states is refused too.
        """
        process = process_of(self.dynamics)
        if process:
            process.require_rates(t, x, dt)
        named = self.by_name(t, x, u, dt) | {"The terminal cost": lambda: self.cost.terminal(x)}
        if not draws_random_numbers(lambda: torch.cat([f().flatten() for f in named.values()])):
            return
        name = next((n for n, f in named.items() if draws_random_numbers(f)), "A function")
        raise ValueError(
            f"{name} draws random numbers, or gives different results for the same arguments. Make "
            "it deterministic, and return the size of the noise from dynamics.diffusion, or pass "
            "jumps=: the solver draws the noise itself."
        )

    def blame(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor | None) -> str:
        """Which function is not finite at the state `x` (n,), or "". At the end, `dt` is None."""
        if dt is None:
            functions = {"The terminal cost": lambda: self.cost.terminal(x[None])}
        else:
            functions = self.by_name(t, x[None], u[None], dt)
        for name, function in functions.items():
            result = function()
            if not result.isfinite().all():
                if name == "dynamics.step" and isinstance(self.dynamics, Simulation):
                    return f"The simulation is unstable at t = {float(t):g} and x = {show(x)}."
                what = "NaN" if result.isnan().any() else "infinity"
                return f"{name} returned {what} at t = {float(t):g} and the state {show(x)}."
        return ""


def _within(limits: Tensor) -> Tensor:
    """A control (m,) near zero and strictly within `limits` (2, m), where log u is finite."""
    room = 1e-3 * (limits[1] - limits[0]).clamp(max=1)
    return torch.zeros_like(room).clamp(limits[0] + room, limits[1] - room)


def with_a_trial_control(
    check: Callable[[Tensor], Functions], zero: Tensor, limits: Tensor | None
) -> Functions:
    """`check` under the control (m,) that is about the nearest to `zero` and in all domains."""
    first = zero if limits is None else _within(limits)
    others = None
    while True:
        try:
            return check(first)
        except UndefinedError as error:
            others = _other_controls(first, limits) if others is None else others[1:]
            if not (len(others) and len(others := others[error.is_finite_under(others)])):
                raise ValueError(*error.args) from None
            first = others[0]


def _other_controls(first: Tensor, limits: Tensor | None) -> Tensor:
    """(P, m): of all signs and sizes, in the order in which they are preferred."""
    powers = torch.cat([torch.arange(-20, 81), torch.arange(-21, -81, -1)]).to(first)
    signs = torch.cat(
        [first.new_tensor([[1], [-1]]).expand(2, len(first)), sobol(14, len(first)).to(first)]
    )
    others = (first + 2 ** (powers[:, None, None] / 2) * signs).flatten(0, 1)
    return (
        others if limits is None else others[((limits[0] < others) & (others < limits[1])).all(1)]
    )


def checked_functions(
    dynamics: Dynamics,
    cost: Cost,
    constraints: Sequence[Constraint],
    x0: Tensor,
    control: Tensor,
    times: Tensor,
    periodic: tuple[int, ...],
) -> Functions:
    """Try a problem's own copies at `x0` (n,) under the `control` (m,), and fit them to it."""
    n = dynamics.state_dim
    m = dynamics.control_dim
    x = probe_batch(x0, m)
    at = {"t": times_like(times[0], x), "x": x}
    u = control.expand(*x.shape[:-1], m).clone()
    if has_own_step(dynamics):
        rest = {"u": u, "dt": times_like(times[1] - times[0], x)}
        probe("dynamics.step", dynamics.step, at | rest, (n,))
    else:
        probe("dynamics.drift", dynamics.drift, at | control_argument(dynamics.drift, u), (n,))
        if takes_control(dynamics.drift):
            _refuse_unused_matrix(dynamics)
        else:
            probe("dynamics.control_matrix", dynamics.control_matrix, at, (n, m), True)
    arguments = at | control_argument(dynamics.diffusion, u)
    diffusion = probe("dynamics.diffusion", dynamics.diffusion, arguments, (n, None), True)
    cost.fit_to_problem(times, x, u, periodic)
    all_of_them = Constraints(constraints, times[0], x, u)
    channels = diffusion.shape[-1]
    process = process_of(dynamics)
    if process:
        process.check(times, x0, control)
        channels += 2 * process.size
    return Functions(dynamics, cost, all_of_them, channels, control)


def _refuse_unused_matrix(dynamics: Dynamics) -> None:
    """One that is only inherited does no harm."""
    own = next(vars(k) for k in type(dynamics).__mro__ if {"drift", "control_matrix"} & {*vars(k)})
    if own.get("control_matrix", Dynamics.control_matrix) is not Dynamics.control_matrix:
        raise ValueError(
            "dynamics.drift takes u, so it is the whole rate and control_matrix would be ignored. "
            "Remove control_matrix, or define drift to take (self, t, x)."
        )


def check_behaviour(
    functions: Functions,
    x0: Tensor,
    times: Tensor,
    limits: Tensor | None,
    periodic: tuple[int, ...],
) -> None:
    """Refuse random functions, false periods and a forbidden start. Warn of a missing period."""
    n = len(x0)
    m = functions.dynamics.control_dim
    # No coordinate of these is zero, so that no term of a step vanishes.
    offsets, u = sobol(16, n + m).to(x0).split([n, m], -1)
    x = x0 + 1e-3 * offsets.abs() * torch.where(x0 == 0, 1.0, x0)
    box = functions.trial + x0.new_tensor([[-0.1], [0.1]])
    box = box if limits is None else box.clamp(limits[0], limits[1])
    u = torch.lerp(box[0], box[1], 0.5 + 0.45 * u)
    t = times[0]
    dt = times[1] - times[0]
    steps = torch.linspace(0, len(times) - 2, len(x)).long()
    functions.require_deterministic(times[steps], x, u, times.diff()[steps])
    for index in periodic:
        _require_period(functions, t, x0, u[0], dt, index, periodic)
    if functions.constraints.size:
        functions.constraints.require_met(t, x0, x, u)
    if has_jacobians(functions.dynamics):
        check_jacobians(functions.dynamics, t, x[0], u[0], dt, periodic)
    if has_own_step(functions.dynamics) and not isinstance(functions.dynamics, Simulation):
        _warn_of_wrapped_angles(functions, t, x[0], u[0], dt, periodic)


def _require_period(
    functions: Functions,
    t: Tensor,
    x0: Tensor,
    u: Tensor,
    dt: Tensor,
    index: int,
    periodic: tuple[int, ...],
) -> None:
    x = x0.repeat(2, 3, 1)
    x[..., index] += x.new_tensor([[0.0], [2 * math.pi]]) + x.new_tensor([0.3, 1.4, 4.1])
    parts = {
        "dynamics": wrap_angles(functions.step(t, x, u, dt) - x, periodic),
        "running cost": functions.cost.rate_without_fuel(t, x, u),
        "terminal cost": functions.cost.terminal(x),
    }
    if functions.stopping:
        parts |= {f"result of {k}": f() for k, f in functions.stopping.by_name(t, x).items()}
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
    nudge = 1e-3
    turn = 2 * math.pi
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
    listed = [k for k in wraps.nonzero().flatten().tolist() if k not in periodic]
    if listed:
        warn(
            f"dynamics.step wraps the angle in coordinate {', '.join(map(str, listed))}, and the "
            f"solver would take each wrap for a jump. Pass periodic={sorted([*periodic, *listed])}"
            ", or leave the angle unwrapped."
        )


_TAIL = 1e-3  # The grid ends where a cost counts this much,
UNDISCOUNTED_STEPS = 2000  # or after so many steps if there is no discount.


def is_infinite(horizon: Any) -> bool:
    if isinstance(horizon, str):  # as YAML reads all spellings but ".inf"
        return horizon.strip().lower().lstrip("+.") in ("inf", "infinity")
    return isinstance(horizon, int | float | Tensor) and bool(horizon == math.inf)


def endless_grid(dt: Any, times: Any, steps: Any, discount: float, stops: bool) -> Tensor:
    if dt is None or times is not None or steps is not None:
        raise ValueError("An infinite horizon needs dt, and takes neither times nor steps.")
    if not (discount or stops):
        raise ValueError(
            "horizon is infinite, so costs would add up without bound. Pass a discount above 0, "
            "a stop, or a finite horizon."
        )
    dt = as_positive("dt", dt)
    count = math.ceil(-math.log(_TAIL) / (discount * dt)) if discount else UNDISCOUNTED_STEPS
    if count > MAX_STEPS:
        raise ValueError(
            f"With discount={discount:g} and dt={dt:g}, costs count for {count:,} steps, and the "
            f"limit is {MAX_STEPS:,}. Raise one of them."
        )
    return time_grid(max(count, 2) * dt, None, None, max(count, 2))


def changing_with_time(functions: Functions, times: Tensor, x: Tensor, dt: Tensor) -> str:
    """The name of a function that differs among the `times` (S,) at the states (M, n), or ""."""
    states = x.expand(len(times), -1, -1)
    named = functions.by_name(times.unsqueeze(-1), states, functions.trial + 0.01, dt)
    for name, function in named.items():
        result = function().nan_to_num(0, 0, 0)
        if result.shape[:2] == states.shape[:2] and not torch.allclose(result, result[:1], 1e-6, 0):
            return name
    return ""


def require_timeless(functions: Functions, x0: Tensor, times: Tensor) -> None:
    """Refuse functions that change with time, and what belongs to an end that never comes."""
    x = x0 + 0.1 * (1 + x0.abs()) * sobol(8, len(x0)).abs().to(x0)
    t = times[-1] * torch.cat([times[:1], 0.9 ** torch.arange(64).to(times)])
    name = changing_with_time(functions, t, x, times[1])
    if name:
        raise ValueError(
            f"{name} changes with time, and an infinite horizon has a policy without a clock. "
            "Pass a finite horizon, or make the time a state."
        )
    stopping = functions.stopping
    if (stopping is None or stopping.payment) and functions.cost.terminal(x).nan_to_num(0).any():
        raise ValueError(
            "The cost has a terminal part, which is never paid over an infinite horizon"
            + (" when stop_cost takes its place" if stopping else "")
            + ". Leave it out, or pass a finite horizon."
        )
    if stopping is None and any(each.is_terminal for each in functions.constraints.each):
        raise ValueError(
            "A TerminalConstraint never applies over an infinite horizon. Leave it out, or pass a "
            "stop or a finite horizon."
        )
