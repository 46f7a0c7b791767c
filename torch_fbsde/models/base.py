"""What a solver may ask of a control problem."""

from __future__ import annotations

import copy
import functools
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import matvec
from torch_fbsde._algebra.quaternions import normalised
from torch_fbsde._core.random import points_within, sobol
from torch_fbsde._native import Loop, log_eager
from torch_fbsde.models.budget import AMPLE, SCARCE, block_size, with_enough_events
from torch_fbsde.models.ending import ending_of
from torch_fbsde.models.integrators import transition_of
from torch_fbsde.models.ladder import cheapest_control
from torch_fbsde.models.objective import objective_of
from torch_fbsde.models.schemes import EULER, StepScheme, followable_scheme, modes_of
from torch_fbsde.models.transition import (
    ControlTerms,
    SimulatedTransition,
    Spread,
    Transition,
)
from torch_fbsde.problems.calls import call
from torch_fbsde.problems.contract import Functions
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.costs import QuadraticCost, terminal_at
from torch_fbsde.problems.dynamics import has_jacobians, is_black_box
from torch_fbsde.problems.feeding import SharedParameters
from torch_fbsde.problems.parameters import Columns
from torch_fbsde.problems.simulation import Simulation

_BLACK_BOX_PATHS = 1024  # in a block. A time limit cannot cut a call of the dynamics short.
_NOISE_PROBES = 64
_OUTCOMES = 10  # about so many of each kind of jump
_STEP_SCRATCH = 100  # numbers that a step needs beside its matrices


class Model:
    """A checked float64 copy of a problem on one device, with any dependence on u.

    In every method `x` is (..., n), `u` is (..., m), and `t` and `dt` broadcast against
    `x[..., 0]`. Where `terms` are already known, passing them saves calls of the user's functions.
    """

    native_steps = 10  # On a shorter grid, eager steps take no longer than recording a loop does.

    def __init__(self, problem: ControlProblem, device: torch.device | str = "cpu") -> None:
        def moved(tensor: Tensor | None) -> Tensor | None:
            return None if tensor is None else tensor.to(device, copy=True)

        self.problem = problem
        self.device = torch.device(device)
        self.start = problem.start
        self.x0 = problem.x0.to(device, copy=True)
        self.limits = moved(problem.control_limits)
        self.domain = moved(problem.domain)
        self.periodic = problem.periodic
        self.discount = problem.discount
        self.objective = objective_of(problem.risk_aversion)

        self.times = problem.times.to(device, copy=True)
        self.dt = self.times.diff()
        self.steps = len(self.dt)
        self.span = self.times[[0, -1]]
        self.first_dt = float(self.dt[0])
        self.has_fixed_length = problem.stop is None and not problem.free_horizon

        self.state_dim = problem.dynamics.state_dim
        self.control_dim = problem.dynamics.control_dim
        self.plant_dim = self.state_dim  # A wrapper may have further states,
        self.columns = Columns()  # among which are these parameters.
        self.hides = False  # whether a policy sees less than the whole state
        self.parameters = problem.parameter_table
        self.values = SharedParameters(self.parameters.nominal())

        functions = problem.checked_functions(device, self.values)
        dynamics = functions.dynamics
        self.cost_function = functions.cost
        self.constraints = functions.constraints
        self.noise_dim = functions.noise_dim
        self.trial = functions.trial
        self.sensor = functions.sensor
        self.ending = ending_of(problem.is_endless, functions.stopping)
        self.fuel = self.cost_function.control_weight.fuel
        self.is_quadratic = (  # whether the smooth part of the cost is
            type(self.cost_function) is QuadraticCost
            and self.cost_function.control_weight.constant is not None
        )

        self.prices_noise = False  # whether the noise within a step adds to its cost
        self.transition = transition_of(dynamics, self.periodic)
        self.quaternions = self.transition.quaternions
        self.rest = self._cheapest_control()  # (m,)
        self.rest = self.holding(self.x0)
        scheme = StepScheme(problem.integrator or "euler", problem.substeps)
        if problem.has_open_steps:
            scheme = followable_scheme(self.modes_at_start(), self.dt)
        self.transition = self._transition_on(scheme)
        self.eager_because = ""  # why the user's functions must not be compiled
        self.is_black_box = is_black_box(dynamics, self.times[0], self.x0, self.trial, self.dt[0])
        if self.is_black_box:
            self.transition.calls = 0
            self.eager_because = "its dynamics are a black box"
        # A solve over a domain needs dense samples, so no cap on simulator calls applies to it.
        self.budget = SCARCE if self.is_black_box and self.domain is None else AMPLE
        self.prices_noise = self.scheme != EULER and self.is_noisy
        process = self.transition.process
        size = process.size if process else 0
        # The channels of the noise that decide whether each kind of jump happens.
        self.triggers = range(self.noise_dim - 2 * size, self.noise_dim - size)
        if self.triggers and self.budget is AMPLE:
            self.native_steps = 0  # A policy that weighs every outcome is dear on any grid.
            self.budget = with_enough_events(
                self.chances(self.times[0], self.x0, self.dt[0]), self.steps
            )

    @property
    def scheme(self) -> StepScheme:
        return StepScheme(self.transition.integrator, self.transition.substeps)

    def modes_at_start(self) -> Tensor:
        """(n,): the eigenvalues of the drift's Jacobian."""
        return modes_of(self.transition.dynamics, self.times[0], self.x0, self.rest)

    def _transition_on(self, scheme: StepScheme) -> Transition:
        dynamics = self.transition.dynamics
        integrator, substeps = scheme
        return transition_of(dynamics, self.periodic, integrator, self.discount, substeps)

    def on_scheme(self, scheme: StepScheme) -> Model:
        """The same with other steps of the plant. A filter keeps its own."""
        if scheme == self.scheme:
            return self
        other = self.afresh()
        other.transition = self._transition_on(scheme)
        other.transition.calls = 0 if self.is_black_box else None
        other.prices_noise = scheme != EULER and self.is_noisy
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_stepping"}

    def afresh(self) -> Model:
        """The same model for a later call, whose loops record the user's functions again."""
        return copy.copy(self)

    @property
    def nominal(self) -> Model:
        """The plant under its nominal parameters, with no sensor."""
        return self

    def known(self) -> Model:
        """What a plan is made on: it knows the whole state, and any parameters."""
        return self

    def priced_at_start(self) -> Model:
        """The same with rougher steps, whose costs are those of the step's start alone."""
        if self.transition.integrator == "euler":
            return self
        other = self.afresh()
        other.transition = self.transition.priced_at_start()
        other.prices_noise = False
        return other

    def on_grid(self, times: Tensor) -> Model:
        """The same on other `times` (N + 1,). A discount starts at the first of them."""
        other = self.afresh()
        other.times = times
        other.dt = times.diff()
        other.steps = len(other.dt)
        other.span = times[[0, -1]]
        return other

    def refined(self, split: int) -> Model:
        """The same on a grid with so many steps to each of its own."""
        parts = torch.arange(split).to(self.dt) / split
        times = self.times[:-1, None] + self.dt[:, None] * parts
        return self.on_grid(torch.cat([times.flatten(), self.times[-1:]]))

    def shortened(self, steps: int) -> Model:
        """The same on no more than the first so many steps of its grid."""
        return self.on_grid(self.times[: steps + 1].clone())

    def later(self, steps: int) -> Model:
        """The same on so many steps past its grid, each like the last."""
        return self.on_grid(self.times[-1] + self.dt[-1] * torch.arange(steps + 1).to(self.times))

    @property
    def policy_steps(self) -> int:
        return self.ending.policy_steps(self.steps)

    @property
    def has_jacobians(self) -> bool:
        """Whether the dynamics give those of `step`."""
        is_own_step = self.transition.integrator == "euler" and not self.transition.process
        return has_jacobians(self.transition.dynamics) and is_own_step

    def move_to(self, times: Tensor) -> None:
        """Shift the grid to `times` (N + 1,), in a way that recorded loops see."""
        self.times.copy_(times)
        self.span.copy_(times[:: self.steps])
        self.cost_function.move_final_time(times[-1])

    def step(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, terms: ControlTerms | None = None
    ) -> Tensor:
        """The mean next state (..., n)."""
        return self.transition.advance(t, x, u, dt, terms)

    def open_loop(self, u: Tensor) -> Tensor:
        """Noise-free paths (B, N + 1, n) from the start, under the controls `u` (B, N, m)."""
        start = self.x0.expand(len(u), -1)
        grid = (self.times[:-1], self.dt)
        if isinstance(self.transition, SimulatedTransition) and self.state_dim == self.plant_dim:
            return self.transition.open_loop(grid[0], start, u, grid[1])
        loop = self._stepping if self.compiles() else Loop(self._open_step, False)
        _, later = loop.scan([start], grid, [u.transpose(0, 1)])
        return torch.cat([start[None], later]).transpose(0, 1)

    @functools.cached_property
    def _stepping(self) -> Loop:
        """A sampling planner runs it hundreds of times, so it keeps its recording."""
        return Loop(self._open_step)

    def _open_step(self, x: Tensor, t: Tensor, dt: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        following = self.step(t, x, u, dt)
        return following, following

    def discounted(self, t: Tensor, cost: Tensor) -> Tensor:
        """What a `cost` (...) at the time `t` counts. All costs and values here count so."""
        return cost * (self.discount * (self.span[0] - t)).exp() if self.discount else cost

    def _priced(self, x: Tensor) -> Tensor:
        """Costs see only unit quaternions, so their derivatives are those on the sphere."""
        return x if self.is_quadratic else normalised(x, self.quaternions)

    def _rate(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.cost_function.rate_without_fuel(t, self._priced(x), u)

    def smooth_cost(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """The cost (...) of one step, without its fuel and its noise."""
        return self.discounted(t, dt) * self.transition.mean_rate(self._rate, t, x, u, dt)

    def move(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        """`step` and `smooth_cost` at once."""
        following, rate = self.transition.integrate(self._rate, t, x, u, dt)
        return following, self.discounted(t, dt) * rate

    def burnt(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """(..., m): what the fuel is paid on, at the price and for the time of the grid's step."""
        return self.transition.held(u, dt)

    def noise_cost(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor | None:
        """What the noise within one step adds to its cost (...), if the integrator sees that."""
        if not self.prices_noise:
            return None
        return self.discounted(t, dt) * self.transition.rate_of_noise(self._rate, t, x, u, dt)

    def cost(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """The expected cost (...) of one step."""
        cost = self.smooth_cost(t, x, u, dt)
        noise = self.noise_cost(t, x, u, dt)
        cost = cost if noise is None else cost + noise
        if self.fuel is None:
            return cost
        return cost + self.discounted(t, dt) * (self.fuel * self.burnt(t, x, u, dt).abs()).sum(-1)

    def state_cost(self, t: Tensor, x: Tensor) -> Tensor:
        """The rate (...) of the cost under the control that is cheapest, before any discount."""
        return self.cost_function.rate_without_fuel(t, self._priced(x), self.rest)

    def terminal_cost(self, x: Tensor, time: Tensor | None) -> Tensor:
        """The user's g (...), at the end of the grid or at another final `time` (...)."""
        if time is None:
            return self.discounted(
                self.span[1], call(self.cost_function.terminal, x, self._priced(x))
            )
        return self.discounted(time, terminal_at(self.cost_function, time, self._priced(x)))

    # `Ending` says what the next four are.

    def terminal(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        return self.ending.terminal(self, x, time)

    def final_cost(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        return self.ending.final_cost(self, x, u)

    def margin(self, t: Tensor, x: Tensor) -> Tensor:
        return self.ending.margin(t, x)

    def stop_cost(self, t: Tensor, x: Tensor) -> Tensor:
        return self.ending.stop_cost(self, t, x)

    def has_stopped(self, t: Tensor, x: Tensor) -> Tensor:
        """(...): whether paths end at these states."""
        return self.margin(t, x) <= 0

    def or_stopped(self, t: Tensor, x: Tensor, going_on: Tensor) -> Tensor:
        """The cost-to-go (...): that of `going_on`, but where paths stop what they pay."""
        if self.ending.stopping is None:
            return going_on
        return torch.where(self.has_stopped(t, x), self.stop_cost(t, x), going_on)

    def noise_factor(self, t: Tensor, x: Tensor, dt: Tensor, u: Tensor | None = None) -> Tensor:
        """A root (..., n, ·) of a step's covariance, such as Σ √dt. `u` defaults to rest."""
        return self.transition.noise_factor(t, x, self.rest if u is None else u, dt)

    def sample(
        self,
        t: Tensor,
        x: Tensor,
        u: Tensor,
        dt: Tensor,
        noise: Tensor,
        terms: ControlTerms | None = None,
    ) -> Tensor:
        """The next state (..., n) for standard normal `noise` (..., p)."""
        return self.transition.sample(t, x, u, dt, noise, terms)

    def pushed(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """About what `sample` gives, and a part of it (..., n) that is odd in the `noise`."""
        if self.triggers:  # Here that part only has a mean of zero.
            following = self.sample(t, x, u, dt, noise)
            return following, following - self.step(t, x, u, dt)
        push = matvec(self.noise_factor(t, x, dt, u), noise)
        return self.step(t, x, u, dt) + push, push

    def spread(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, is_diffusive: bool) -> Spread:
        """See `Transition.spread`."""
        return self.transition.spread(t, x, u, dt, is_diffusive)

    def chances(self, t: Tensor, x: Tensor, dt: Tensor) -> Tensor:
        """(..., J): of each kind of jump in one step, if there are `triggers`."""
        assert self.transition.process is not None
        return self.transition.process.chances(t, x, dt)

    def parameters_in(self, x: Tensor) -> dict[str, Tensor]:
        """By name, those that differ from path to path, at the states (..., ·)."""
        return self.columns.split(x[..., self.plant_dim :])

    def readings(self, x: Tensor) -> Tensor:
        """What a user's controller is given of the states, beside any parameters."""
        return x[..., : self.plant_dim]

    def seen(self, x: Tensor) -> Tensor:
        """What a policy is given of the states. It is linear in them."""
        return x

    def clip(self, u: Tensor) -> Tensor:
        """`u` within the limits."""
        return u if self.limits is None else u.clamp(self.limits[0], self.limits[1])

    def holding(self, x: Tensor) -> Tensor:
        """The resting controls (..., m) at these states. Those of a servo hold their pose."""
        dynamics = self.transition.dynamics
        rest = self.rest.expand(*x.shape[:-1], -1)
        if not isinstance(dynamics, Simulation):
            return rest
        own, others = rest.tensor_split([dynamics.control_dim], -1)
        return self.clip(torch.cat([dynamics.holding(x[..., : self.plant_dim], own), others], -1))

    def _cheapest_control(self) -> Tensor:
        t = self.times[0]
        dt = self.dt[0]
        zero = self.clip(torch.zeros_like(self.trial))

        def cost(u: Tensor) -> Tensor:
            """NaN outside the domain of the dynamics too."""
            x = self.x0.expand(len(u), -1)
            paid = self.cost(t, x, u, dt)
            if not is_narrow:
                return paid
            return paid + 0 * (
                self.step(t, x, u, dt).sum(-1) + self.noise_factor(t, x, dt, u).sum((-2, -1))
            )

        is_narrow = bool((zero != self.trial).any()) and not (
            self.step(t, self.x0, zero, dt).isfinite().all()
            and self.noise_factor(t, self.x0, dt, zero).isfinite().all()
        )
        if self.cost_function.has_plain_effort() and not is_narrow:
            return zero
        return cheapest_control(
            cost, zero if cost(zero[None]).isfinite() else self.trial, self.limits
        )

    @property
    def functions(self) -> Functions:
        dynamics = self.transition.dynamics
        parts = (
            self.cost_function,
            self.constraints,
            self.noise_dim,
            self.trial,
            self.ending.stopping,
        )
        return Functions(dynamics, *parts, self.sensor)

    def require_deterministic(self, steps: Tensor, x: Tensor, u: Tensor) -> None:
        """Refuse functions that are random at these `steps` (S,) and `x` (S, M, n)."""
        self.functions.require_deterministic(self.times[steps, None], x, u, self.dt[steps, None])
        self.transition.count(x, 2)

    def blame(self, step: int, x: Tensor, u: Tensor) -> str:
        """Which function is not finite at the state `x` (n,) under `u` (m,), or "" if all are."""
        dt = self.dt[step] if step < self.steps else None
        return self.functions.blame(self.times[step], x, self.clip(u.nan_to_num(0, 0, 0)), dt)

    def _noise_factors(self, sizes: Tensor | float) -> Tensor:
        """Σ √dt at grid times and states all over a box, under controls of these `sizes`."""
        box = self.domain
        if box is None:
            box = self.x0 + (1 + self.x0.abs()) * self.x0.new_tensor([[-1.0], [1.0]])
        x = points_within(box, _NOISE_PROBES)
        stride = 1 + self.steps // 1000
        t = self.times[:-1:stride, None]
        dt = self.dt[::stride, None]
        u = self.clip(self.rest + sizes * sobol(len(x), self.control_dim).to(x))
        return self.noise_factor(t, x.expand(len(t), -1, -1), dt, u)

    @functools.cached_property
    def is_noisy(self) -> bool:
        """Whether Σ is other than zero anywhere."""
        if self.noise_factor(self.times[0], self.x0, self.dt[0]).any():
            return True
        return self.control_makes_noise or bool((self._noise_factors(1.0) != 0).any())

    @property
    def is_random(self) -> bool:
        return self.is_noisy or self.start.distribution is not None

    @property
    def is_one_path(self) -> bool:
        """Whether a single plan is the whole answer, so that it can be certified."""
        return not self.is_random and self.domain is None and not self.ending.is_episodic

    @functools.cached_property
    def control_makes_noise(self) -> bool:
        """Whether Σ changes with u. A `diffusion` may take u and not use it."""
        if not (self.transition.noise_reads_control or self.transition.process):
            return False
        sizes = torch.logspace(-6, 6, _NOISE_PROBES).to(self.x0).unsqueeze(-1)
        changes = self._noise_factors(sizes) - self._noise_factors(0.0)
        return bool(changes.nan_to_num(0).any())

    def suits_loops(self, passes: int = 1) -> bool:
        """Whether the problem has a size at which compiling pays, for so many `passes`."""
        # A domain has so many samples that it pays on any grid.
        is_short = self.domain is None and passes * self.steps < self.native_steps
        if is_short:
            log_eager("The problem", f"it has {self.steps} steps, fewer than {self.native_steps}")
        return not is_short

    @property
    def step_numbers(self) -> int:
        """About how many numbers one step of one path needs, most of them for its matrices."""
        n = self.plant_dim
        numbers = n * (n + self.control_dim + self.noise_dim) + self.state_dim + _STEP_SCRATCH
        return numbers * (1 + _OUTCOMES * len(self.triggers))

    def paths_at_once(self, controls: int = 1) -> int:
        """How many make a step together, if each tries so many `controls`."""
        size = block_size(controls * self.step_numbers)
        return min(size, _BLACK_BOX_PATHS) if self.is_black_box else size

    def compiles(self, passes: int = 1) -> bool:
        """Whether loops that hold the user's functions are compiled."""
        if self.eager_because:
            log_eager("The problem", self.eager_because)
        return not self.eager_because and self.suits_loops(passes)
