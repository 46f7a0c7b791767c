"""The stochastic optimal control problem."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.arguments import (
    as_box,
    as_count,
    as_number,
    as_periodic,
    as_tensor,
    warn_if_ambiguous,
)
from torch_fbsde._core.copies import working_copy
from torch_fbsde._core.grid import time_grid
from torch_fbsde._core.limits import require_memory
from torch_fbsde._core.mode import solver_mode
from torch_fbsde.problems.calls import ElsewhereError, counted, of_box, of_grid, of_start, summary
from torch_fbsde.problems.constraints import Constraint, as_constraints
from torch_fbsde.problems.contract import (
    Functions,
    check_behaviour,
    checked_functions,
    endless_grid,
    is_infinite,
    require_timeless,
    with_a_trial_control,
)
from torch_fbsde.problems.costs import Cost, Target
from torch_fbsde.problems.dynamics import Dynamics, has_own_step, is_discrete
from torch_fbsde.problems.feeding import SharedParameters, feed
from torch_fbsde.problems.jumps import Jumps, as_jumps, with_jumps
from torch_fbsde.problems.parameters import Free, Hidden, Parameters, as_horizon, refuse_unknown
from torch_fbsde.problems.sensor import Sensor
from torch_fbsde.problems.simulation import Simulation
from torch_fbsde.problems.start import Start
from torch_fbsde.problems.stopping import Field, Stopping

_INTEGRATORS = ("euler", "rk4", "implicit")
MOST_SUBSTEPS = 64  # Compiled loops and exported graphs hold each of them.
_MOST_DISCOUNT = 200  # times the horizon. Squares of smaller factors underflow.


class ControlProblem:
    """Minimise the expected `cost` of `dynamics` over a time grid.

    Args:
        dynamics: The system.
        cost: What to minimise.
        x0: The start state (n,), or a `torch.distributions.Distribution` of such states.
        horizon: The final time, or `Free(guess, lower, upper)` to have it optimised. The grid
            starts at zero. With `math.inf`, which needs a `discount` or a `stop`, the policy does
            not depend on time, and `times` is the grid on which it is simulated.
        dt: The time step. A MuJoCo model has its own, and control limits too.
        times: Any increasing grid (N + 1,), in place of `horizon` and `dt`.
        steps: The number of equal steps, in place of `dt`. A free horizon needs it.
        integrator: By default a solve takes the cheapest steps on which its result holds for the
            continuous plant, and a simulation takes accurate ones. Or "euler", "rk4" for order four
            without noise and weak order two under it, or "implicit", which has order two and is
            stable for a stiff system.
        substeps: How many steps "rk4" or "implicit" takes within each `dt`, under one control.
        control_limits: (lower, upper), each a number or one per control. A side may be infinite.
            `dict(lower=..., upper=...)` means the same, here and for `domain`.
        periodic: The coordinates in which dynamics and cost have period 2π.
        domain: (lower, upper), the box of states in which the controller must work. Without it
            the controller works near the paths from `x0`.
        discount: The rate ρ. Costs at the time t after the start count e^(−ρ t) times.
        constraints: `Constraint`, `StateLimits` and `TerminalConstraint` objects.
        stop: A function of (t, x) to (...). A path ends at the first grid time at which it is at
            most 0.
        stop_cost: A function of (t, x) to (...), which a path pays where it stops. By default it
            pays the terminal cost, as one that reaches the horizon does.
        risk_aversion: θ ≥ 0. The objective is log E exp(θ J) / θ of a path's cost J, and not E J.
        parameters: By name: numbers, a distribution that is drawn from once per path, a `Hidden`
            one, or a `Free` design variable. A function gets those for which it has a keyword-only
            argument, or all if it has `**kwargs`, with the leading dimensions of `x`. The
            controller is told all but the hidden ones, and numbers are its defaults.
        sensor: A `Sensor`, whose readings the controller gets in place of the state.
        jumps: A `Jumps` or a list of them: shocks beside the Brownian noise.

    Raises:
        ValueError: If a function has the wrong signature or shape, is not finite at the start, or
            is random, or if an argument is out of range. The message names the fix.

    Examples:
        >>> cost = fb.QuadraticCost(state=[10, 1], control=1, terminal=[100, 10])
        >>> problem = fb.ControlProblem(fb.systems.Pendulum(), cost, [3.14, 0], 2.0, dt=0.02)
        >>> len(problem.times)
        101
    """

    @solver_mode()
    def __init__(
        self,
        dynamics: Dynamics,
        cost: Cost,
        x0: Any,
        horizon: float | Free | None = None,
        dt: float | None = None,
        *,
        times: Any = None,
        control_limits: Any = None,
        periodic: Sequence[int] | None = None,
        domain: Any = None,
        discount: float = 0.0,
        constraints: Sequence[Constraint] | None = None,
        steps: int | None = None,
        integrator: str | None = None,
        substeps: int = 1,
        stop: Field | None = None,
        stop_cost: Field | None = None,
        risk_aversion: float = 0.0,
        parameters: Mapping[str, Any] | None = None,
        sensor: Sensor | None = None,
        jumps: Jumps | Sequence[Jumps] | None = None,
    ) -> None:
        if not isinstance(dynamics, Dynamics):
            raise ValueError(f"dynamics is {dynamics!r}. Pass an instance of a Dynamics subclass.")
        if not isinstance(cost, Cost):
            raise ValueError(f"cost is {cost!r}. Pass a Cost or a QuadraticCost.")
        n = dynamics.state_dim
        m = dynamics.control_dim
        # The functions are tried on a few dozen states, each of which may have its own matrices.
        require_memory(
            8 * (n + m) ** 2 + 100 * n * m,
            f"Checking {n:,} states and {m:,} controls",
            "Use fewer.",
        )
        self._is_tried = False  # whether the constructor could run the functions
        self.free_horizon: Free | None = None  # With one, `times` is the grid of its guess.
        self.dynamics = dynamics
        self.cost = cost
        self.start = Start(x0, n)
        self.integrator = _as_integrator(integrator, dynamics)
        self.substeps = as_count("substeps", 1 if substeps is None else substeps, 1, MOST_SUBSTEPS)
        if self.substeps > 1 and self.integrator in (None, "euler"):
            raise ValueError("substeps needs integrator='rk4' or 'implicit'. Pass one of those.")
        self.stop = stop
        self.stop_cost = stop_cost
        self.is_endless = is_infinite(horizon)
        self.discount = as_number("discount", discount or 0.0, 0)
        self.risk_aversion = as_number("risk_aversion", risk_aversion or 0.0, 0)
        self.parameter_table = Parameters(parameters)
        self.parameters = dict(parameters or {})
        if not isinstance(sensor, Sensor | None):
            raise ValueError(f"sensor is {sensor!r}. Pass Sensor(read, noise).")
        self.sensor = sensor
        self.jumps = as_jumps(jumps)
        self._refuse_clashes(horizon, domain)
        if isinstance(horizon, Free):
            _refuse_fixed_steps(dynamics, cost, dt, times, steps)
            self.free_horizon = as_horizon(horizon)
        if isinstance(dynamics, Simulation) and dt is None and times is None and steps is None:
            dt = dynamics.dt
        if self.is_endless:
            self.times = endless_grid(dt, times, steps, self.discount, stop is not None)
        else:
            last = horizon.guess if isinstance(horizon, Free) else horizon
            self.times = time_grid(last, dt, times, steps)
        self.periodic = as_periodic(periodic, n)
        self.control_limits = (
            None if control_limits is None else as_box("control_limits", control_limits, m, True)
        )
        if self.control_limits is not None:
            warn_if_ambiguous("control_limits", control_limits, self.control_limits)
        if isinstance(dynamics, Simulation):
            dynamics.require_steps(self.times.diff())
            dynamics.require_start(self.x0)
            self.control_limits = dynamics.limits_within(self.control_limits)
        self.domain = None if domain is None else as_box("domain", domain, n)
        if self.domain is not None:
            outside = (self.x0 < self.domain[0]) | (self.x0 > self.domain[1])
            if any(k not in self.periodic for k in outside.nonzero().flatten().tolist()):
                raise ValueError(
                    f"x0 is {self.x0.tolist()}, outside domain. Widen domain to hold it."
                )
            warn_if_ambiguous("domain", domain, self.domain, self.x0)
        if self.discount * float(self.times[-1] - self.times[0]) > _MOST_DISCOUNT:
            raise ValueError(
                f"With discount={self.discount:g}, nothing after t = "
                f"{_MOST_DISCOUNT / self.discount:.3g} counts. Shorten the horizon to that or less."
            )
        self.constraints = as_constraints(constraints)
        try:
            self.checked_functions("cpu")
        except ElsewhereError:  # Only a solve knows its device.
            return
        self._is_tried = True

    def _refuse_clashes(self, horizon: Any, domain: Any) -> None:
        if domain is not None and self.is_family:
            raise ValueError(
                "domain does not combine with a sensor, or with parameters that are drawn. Pass a "
                "distribution as x0 in its place."
            )
        if self.stop is not None and isinstance(horizon, Free):
            raise ValueError(
                "stop and a free horizon both choose when a path ends. Pass a number as horizon, "
                "which is then the latest time, or leave stop out."
            )
        if self.is_endless and self.discount and self.risk_aversion:
            raise ValueError(
                "Under a discount, risk_aversion fades with time, so the best policy has a clock "
                "even over an infinite horizon. Pass a finite horizon, or leave one of them out."
            )

    def __repr__(self) -> str:
        dynamics = self.dynamics
        names = (c.name or type(c).__name__ for c in self.constraints)
        rows: dict[str, object] = {
            "dynamics": f"{type(dynamics).__name__}, with {counted(dynamics.state_dim, 'state')} "
            f"and {counted(dynamics.control_dim, 'control')}",
            "cost": type(self.cost).__name__,
            "x0": of_start(self.x0, self.start),
            "times": of_grid(self.times),
            "horizon": "infinite" if self.is_endless else self.free_horizon,
            "stop": self.stop and getattr(self.stop, "__name__", type(self.stop).__name__),
            "risk_aversion": self.risk_aversion,
            "parameters": ", ".join(
                name + " (hidden)" * isinstance(each, Hidden)
                for name, each in self.parameters.items()
            ),
            "sensor": self.sensor and type(self.sensor).__name__,
            "jumps": self.jumps and counted(len(self.jumps), "kind"),
            "integrator": self.integrator,
            "substeps": self.substeps > 1 and self.substeps,
            "control_limits": of_box(self.control_limits),
            "domain": of_box(self.domain),
            "periodic": list(self.periodic),
            "discount": self.discount,
            "constraints": ", ".join(names),
        }
        return summary("ControlProblem", rows)

    def checked_functions(
        self, device: torch.device | str, values: SharedParameters | None = None
    ) -> Functions:
        """Frozen float64 copies of its functions, which read their parameters from `values`."""
        x0 = self.x0.to(device)
        times = self.times.to(device)
        limits = None if self.control_limits is None else self.control_limits.to(device)
        values = values or SharedParameters(self.parameter_table.nominal())
        ending = Stopping.of(self.stop, self.stop_cost, "stop_cost")

        def check(u: Tensor) -> Functions:
            parts = [self.dynamics, self.cost, ending, self.sensor, *self.jumps, *self.constraints]
            dynamics, cost, stopping, sensor, *others = _fed_copies(parts, values, x0.device)
            dynamics = with_jumps(dynamics, others[: len(self.jumps)])
            constraints = others[len(self.jumps) :]
            found = checked_functions(dynamics, cost, constraints, x0, u, times, self.periodic)
            return found._replace(stopping=stopping, sensor=sensor)

        functions = with_a_trial_control(check, x0.new_zeros(self.dynamics.control_dim), limits)
        if functions.stopping:
            functions.stopping.check(times[0], x0)
        if functions.sensor:
            functions.sensor.fit_to_problem(times[0], x0, self.periodic)
            functions.sensor.find_cuts(times[0], x0)
        if not self._is_tried:
            check_behaviour(functions, x0, times, limits, self.periodic)
            if self.is_endless:
                require_timeless(functions, x0, times)
        return functions

    @property
    def x0(self) -> Tensor:
        """The start state (n,), or the mean of the start distribution."""
        return self.start.mean

    @property
    def is_family(self) -> bool:
        """Whether paths differ in their parameters, or in what the controller knows of them."""
        return self.sensor is not None or bool(self.parameter_table.drawn)

    @property
    def extras(self) -> list[str]:
        """In words, what it has beyond an expected cost on fixed Euler steps from one start."""
        present = {
            "control_limits": self.control_limits is not None,
            "constraints": self.constraints,
            "a discount": self.discount,
            "a stop": self.stop,
            "risk_aversion": self.risk_aversion,
            "a domain": self.domain is not None,
            "a sensor": self.sensor,
            "jumps": self.jumps,
            "a free horizon": self.free_horizon,
            "another integrator": self.integrator not in (None, "euler"),
            "a step of its own": has_own_step(self.dynamics),
            "a distribution of starts": self.start.distribution is not None,
            "drawn or free parameters": self.parameter_table.drawn or self.parameter_table.free,
        }
        return [name for name, each in present.items() if each]

    @property
    def has_open_steps(self) -> bool:
        """Whether it is left to the library how its continuous dynamics are stepped."""
        return self.integrator is None and not is_discrete(self.dynamics)

    def at(self, **values: Any) -> ControlProblem:
        """A copy in which some parameters are numbers, such as `problem.at(goal=[1, 0])`.

        Args:
            **values: By name. The other parameters stay as they are.

        Returns:
            The new problem.

        Raises:
            ValueError: If there is no parameter of that name, or it has another shape.
        """
        refuse_unknown(values, self.parameters)
        for name, value in values.items():
            shape = tuple(self.parameter_table[name].nominal.shape)
            given = tuple(as_tensor(name, value).shape)
            if given != shape:
                raise ValueError(f"{name} has shape {given}. Pass shape {shape}.")
        return self.replace(parameters={**self.parameters, **values})

    def replace(self, **changes: Any) -> ControlProblem:
        """A copy with some arguments changed, such as `problem.replace(x0=[1, 0])`.

        Args:
            **changes: Arguments of the constructor.

        Returns:
            The new problem.

        Raises:
            ValueError: As the constructor does.
        """
        arguments: dict[str, Any] = {
            "dynamics": self.dynamics,
            "cost": self.cost,
            "x0": self.start.distribution or self.x0,
            "control_limits": _named_sides(self.control_limits),
            "periodic": self.periodic,
            "domain": _named_sides(self.domain),
            "discount": self.discount,
            "constraints": self.constraints,
            "integrator": self.integrator,
            "substeps": 1 if "integrator" in changes else self.substeps,
            "stop": self.stop,
            "stop_cost": self.stop_cost if changes.get("stop", self.stop) else None,
            "risk_aversion": self.risk_aversion,
            "parameters": self.parameters,
            "sensor": self.sensor,
            "jumps": self.jumps,
        }
        arguments |= self._grid_beside(changes) | changes
        if self.times[0] and "times" not in arguments:
            arguments |= _grid_from(float(self.times[0]), arguments)
        return ControlProblem(**arguments)

    def _grid_beside(self, changes: dict[str, Any]) -> dict[str, Any]:
        """What of the grid stays. With a free horizon, that is the number of steps."""
        if "times" in changes:
            return {}
        if self.is_endless and not changes.keys() & {"steps"}:
            return {"horizon": math.inf, "dt": float(self.times[1])}
        if not (self.free_horizon or changes.keys() & {"horizon", "dt", "steps"}):
            return {"times": self.times}
        grid: dict[str, Any] = {"horizon": self.free_horizon or float(self.times[-1])}
        if changes.get("dt") is not None or changes.get("steps") is not None:
            return grid
        if self.free_horizon or isinstance(changes.get("horizon"), Free):
            return grid | {"steps": len(self.times) - 1}
        return grid | {"dt": float(self.times.diff().max())}

    def require_plain_ending(self, what: str) -> None:
        self.require_fixed_horizon(what)
        if self.is_endless or self.stop is not None:
            raise ValueError(
                f"{what} needs a finite horizon and no stop. Pass "
                "problem.replace(horizon=..., stop=None), or use fb.solve as it is."
            )

    def require_fixed_horizon(self, what: str) -> None:
        if self.free_horizon:
            raise ValueError(
                f"{what} needs a fixed horizon. Pass solution.problem, which has the one that a "
                "solve chose, or problem.replace(horizon=...)."
            )
        for name in self.parameter_table.free:
            raise ValueError(
                f"{what} needs a number for the Free parameter {name}. Pass solution.problem, "
                f"which has the one that a solve chose, or problem.at({name}=...)."
            )


def _grid_from(first: float, arguments: dict[str, Any]) -> dict[str, Any]:
    """The grid of these `arguments` as `times` that begin at `first`. `horizon` is the last."""
    horizon = arguments["horizon"]
    if isinstance(horizon, Free) or is_infinite(horizon):
        raise ValueError(
            f"This problem's grid begins at t = {first:g}, and a free or infinite horizon begins "
            "at 0. Make a new ControlProblem, whose functions count time from its start."
        )
    length = as_number("horizon", horizon, first, strict=True) - first
    times = first + time_grid(length, arguments.get("dt"), None, arguments.get("steps"))
    return {"times": times, "horizon": None, "dt": None, "steps": None}


def _fed_copies(parts: list[Any], values: SharedParameters, device: torch.device) -> list[Any]:
    copies = [None if each is None else working_copy(each, torch.float64, device) for each in parts]
    if values.shapes:
        taken = set[str]().union(*(feed(each, values) for each in copies if each is not None))
        for name in (name for name in values.shapes if name not in taken):
            raise ValueError(
                f"No function takes the parameter {name}. Give one a keyword-only argument of that "
                f"name, as in (t, x, *, {name}), or leave it out of parameters."
            )
    return copies


def _as_integrator(name: Any, dynamics: Dynamics) -> str | None:
    if name is None:
        return None
    name = name.strip().lower() if isinstance(name, str) else name
    if name not in _INTEGRATORS:
        raise ValueError(f"integrator is {name!r}. Pass None or one of {_INTEGRATORS}.")
    if name != "euler" and has_own_step(dynamics):
        raise ValueError(
            f"integrator is {name!r}, but {type(dynamics).__name__} has a step of its own. Leave "
            "integrator out, or define drift in place of step."
        )
    return name


def _refuse_fixed_steps(dynamics: Dynamics, cost: Cost, dt: Any, times: Any, steps: Any) -> None:
    """All that a free horizon cannot stretch."""
    if dt is not None or times is not None or steps is None:
        raise ValueError(
            "A free horizon has a number of equal steps, whose length follows from it. Pass "
            "steps=, and neither dt nor times."
        )
    if isinstance(dynamics, Simulation):
        raise ValueError("A simulator's steps have a fixed length. Pass a number as horizon.")
    targets = (part.values for part in cost.modules() if isinstance(part, Target))
    if any(
        len(values) >= steps > max(dynamics.state_dim, dynamics.control_dim) or values.dim() > 1
        for values in map(torch.atleast_1d, targets)
    ):
        raise ValueError(
            "A target with a row per grid time needs a fixed horizon. Pass a function of time."
        )


def _named_sides(box: Any) -> Any:
    return {"lower": box[0], "upper": box[1]} if isinstance(box, Tensor) else box
