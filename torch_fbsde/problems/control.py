"""The stochastic optimal control problem."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import matvec, quadratic_form, wrap_angles
from torch_fbsde._core.arguments import as_box, as_periodic, warn_if_ambiguous
from torch_fbsde._core.copies import working_copy
from torch_fbsde._core.grid import time_grid
from torch_fbsde._core.random import sobol
from torch_fbsde.models.transition import Transition
from torch_fbsde.problems.calls import call, probe_batch
from torch_fbsde.problems.contract import require_deterministic, warn_of_wrapped_angles
from torch_fbsde.problems.costs import Cost
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.problems.start import Start


class ControlProblem:
    """Minimise the expected `cost` of `dynamics` over a time grid.

    Args:
        dynamics: The system.
        cost: What to minimise.
        x0: The start state (n,), or a `torch.distributions.Distribution` of such states.
        horizon: The final time. The grid starts at zero.
        dt: The time step.
        times: Any increasing grid (N + 1,), in place of `horizon` and `dt`.
        control_limits: (lower, upper), each a number or one per control. A side may be infinite.
            `dict(lower=..., upper=...)` means the same, here and for `domain`.
        periodic: The coordinates in which dynamics and cost have period 2π.
        domain: (lower, upper), the box of states in which the controller must work. Without it
            the controller works near the paths from `x0`.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        cost: Cost,
        x0: Any,
        horizon: float | None = None,
        dt: float | None = None,
        *,
        times: Any = None,
        control_limits: Any = None,
        periodic: Sequence[int] | None = None,
        domain: Any = None,
    ) -> None:
        if not isinstance(dynamics, Dynamics):
            raise ValueError(f"dynamics is {dynamics!r}. Pass an instance of a Dynamics subclass.")
        if not isinstance(cost, Cost):
            raise ValueError(f"cost is {cost!r}. Pass a Cost or a QuadraticCost.")
        n, m = dynamics.state_dim, dynamics.control_dim
        self.dynamics, self.cost = dynamics, cost
        self._start = Start(x0, n)
        self.times = time_grid(horizon, dt, times)
        self.periodic = as_periodic(periodic, n)
        self.control_limits = (
            None if control_limits is None else as_box("control_limits", control_limits, m, True)
        )
        if self.control_limits is not None:
            warn_if_ambiguous("control_limits", control_limits, self.control_limits)
        self.domain = None if domain is None else as_box("domain", domain, n)
        if self.domain is not None:
            outside = (self.x0 < self.domain[0]) | (self.x0 > self.domain[1])
            if any(k not in self.periodic for k in outside.nonzero().flatten().tolist()):
                raise ValueError(
                    f"x0 is {self.x0.tolist()}, outside domain. Widen domain to hold it."
                )
            warn_if_ambiguous("domain", domain, self.domain, self.x0)
        with torch.inference_mode(False), torch.no_grad():
            model = Model(self)
            require_deterministic(model)
            warn_of_wrapped_angles(model)

    @property
    def x0(self) -> Tensor:
        """The start state (n,), or the mean of the start distribution."""
        return self._start.mean

    def replace(self, **changes: Any) -> ControlProblem:
        """A copy with some arguments changed, such as `problem.replace(x0=[1, 0])`."""
        arguments: dict[str, Any] = {
            "dynamics": self.dynamics,
            "cost": self.cost,
            "x0": self._start.distribution or self.x0,
            "control_limits": _named_sides(self.control_limits),
            "periodic": self.periodic,
            "domain": _named_sides(self.domain),
        }
        if "times" not in changes and changes.keys() & {"horizon", "dt"}:
            arguments |= {"horizon": float(self.times[-1]), "dt": float(self.times.diff().max())}
        else:
            arguments["times"] = self.times
        return ControlProblem(**(arguments | changes))


def _named_sides(box: Any) -> Any:
    return {"lower": box[0], "upper": box[1]} if isinstance(box, Tensor) else box


class Model:
    """A checked float64 copy of a problem on one device: what the solver works on."""

    def __init__(self, problem: ControlProblem, device: torch.device | str = "cpu") -> None:
        def moved(tensor: Tensor | None) -> Tensor | None:
            return None if tensor is None else tensor.to(device, copy=True)

        self.device = torch.device(device)
        self.start, self.periodic = problem._start, problem.periodic
        self.x0, self.times = problem.x0.to(device, copy=True), problem.times.to(device, copy=True)
        self.limits, self.domain = moved(problem.control_limits), moved(problem.domain)
        self.dt = self.times.diff()
        self.kernels: dict[Any, Any] = {}  # recorded loops over this model, for reuse
        self.eager_because = ""  # why the user's functions must not be compiled
        self.steps = len(self.dt)
        self.state_dim, self.control_dim = problem.dynamics.state_dim, problem.dynamics.control_dim
        dynamics = working_copy(problem.dynamics, torch.float64, self.device)
        self.transition = Transition(dynamics, self.periodic)
        self.cost = working_copy(problem.cost, torch.float64, self.device)

        x = probe_batch(self.x0, self.control_dim)
        self.noise_dim = self.transition.check(self.times[0], x, self.dt[0])
        self.cost._attach(self.times, x, self.control_dim, self.periodic)
        for index in self.periodic:
            self._check_period(index)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"kernels": {}}

    @functools.cached_property
    def is_noisy(self) -> bool:
        """Whether Σ is other than zero at any grid time, on a spread of states."""
        box = self.domain
        if box is None:
            box = self.x0 + (1 + self.x0.abs()) * self.x0.new_tensor([[-1.0], [1.0]])
        x = torch.lerp(box[0], box[1], (1 + sobol(64, self.state_dim).to(box)) / 2)
        stride = 1 + self.steps // 1000
        t, dt = self.times[:-1:stride, None], self.dt[::stride, None]
        return bool((self.transition.spread(t, x.expand(len(t), -1, -1), dt) != 0).any())

    def _check_period(self, index: int) -> None:
        x = self.x0.repeat(2, 3, 1)
        x[..., index] += x.new_tensor([[0.0], [2 * math.pi]]) + x.new_tensor([0.3, 1.4, 4.1])
        t, dt, u = self.times[0], self.dt[0], x.new_ones(self.control_dim)
        parts = {
            "dynamics": wrap_angles(self.transition.advance(t, x, u, dt) - x, self.periodic),
            "running cost": self.cost.running(t, x),
            "terminal cost": self.cost.terminal(x),
        }
        for name, (here, turned) in parts.items():
            if (here - turned).abs().max() > 1e-4 * here.abs().max() + 1e-12:
                require_deterministic(self)
                raise ValueError(
                    f"periodic lists coordinate {index}, but adding 2π to it changes the {name}. "
                    "Write that with sin and cos of the angle, or remove it from periodic."
                )

    def clip(self, u: Tensor) -> Tensor:
        """`u` (..., m) within the limits."""
        return u if self.limits is None else u.clamp(self.limits[0], self.limits[1])

    def running_cost(self, t: Tensor, x: Tensor) -> Tensor:
        """q: (...)."""
        return call(self.cost.running, x, t, x)

    def step_cost(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """dt (q + ½ uᵀRu): (...)."""
        return dt * (self.running_cost(t, x) + quadratic_form(self.cost.control_weight(t, x), u))

    def noisy_step(
        self,
        t: Tensor,
        x: Tensor,
        u: Tensor,
        dt: Tensor,
        noise: Tensor,
        affine: tuple[Tensor, Tensor] | None = None,
    ) -> Tensor:
        """The next state (..., n) for standard normal `noise` (..., p)."""
        mean = self.transition.advance(t, x, u, dt, affine)
        return mean + matvec(self.transition.spread(t, x, dt), noise)
