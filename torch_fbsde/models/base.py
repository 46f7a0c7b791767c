"""What a solver may ask of a control problem."""

from __future__ import annotations

import abc
import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.jets import Jet
from torch_fbsde._algebra.linalg import identity, matvec
from torch_fbsde._core.random import sobol
from torch_fbsde._native import log_eager
from torch_fbsde.models.transition import ControlTerms, transition_of
from torch_fbsde.problems.calls import call, times_like
from torch_fbsde.problems.contract import Functions, checked_functions
from torch_fbsde.problems.control import ControlProblem

_NATIVE_STEPS = 40  # On a shorter grid, compiling costs more than it saves.
_NATIVE_STATES = 16  # With more, compiling takes minutes.


class Widths(NamedTuple):
    """The half-widths of the differences by which a step is expanded."""

    state: Tensor  # (n,)
    offsets: Tensor  # (2n + 1, n): zero, and each of those widths forward and back
    cost: Tensor  # (n,): for second differences, which need more room
    control: Tensor | None  # (m,). None takes ∂x'/∂u as the controller does.


class Expansion(NamedTuple):
    """x' = following + A δx + B δu, at the cost ½ δxᵀQ δx + qᵀδx + ½ δuᵀR δu + rᵀδu."""

    following: Tensor
    A: Tensor
    B: Tensor
    Q: Tensor  # never indefinite
    q: Tensor
    R: Tensor
    r: Tensor


class Model(abc.ABC):
    """A checked float64 copy of a problem on one device.

    In every method `x` is (..., n), `u` is (..., m), and `t` and `dt` broadcast against
    `x[..., 0]`. Where `terms` are already known, passing them saves calls of the user's functions.
    """

    is_affine: bool  # whether `control_terms` describe a step exactly
    is_quadratic: bool  # whether the cost is exactly quadratic

    def __init__(self, problem: ControlProblem, device: torch.device | str = "cpu") -> None:
        def moved(tensor: Tensor | None) -> Tensor | None:
            return None if tensor is None else tensor.to(device, copy=True)

        self.device = torch.device(device)
        self.start, self.periodic = problem.start, problem.periodic
        self.x0, self.times = problem.x0.to(device, copy=True), problem.times.to(device, copy=True)
        self.limits, self.domain = moved(problem.control_limits), moved(problem.domain)
        self.dt, self.steps = self.times.diff(), len(self.times) - 1
        self.state_dim, self.control_dim = problem.dynamics.state_dim, problem.dynamics.control_dim
        dynamics, self.objective, self.noise_dim = checked_functions(
            problem.dynamics, problem.cost, self.x0, self.times, self.periodic
        )
        self.transition = transition_of(dynamics, self.periodic)
        self.kernels: dict[Any, Any] = {}  # recorded loops over this model, for reuse
        self.eager_because = ""  # why the user's functions must not be compiled

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"kernels": {}}

    @abc.abstractmethod
    def step(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, terms: ControlTerms | None = None
    ) -> Tensor:
        """The mean next state (..., n)."""

    @abc.abstractmethod
    def cost(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """The cost (...) of one step."""

    @abc.abstractmethod
    def control_terms(self, t: Tensor, x: Tensor, dt: Tensor) -> ControlTerms:
        """The step and its cost as a greedy law sees them."""

    @abc.abstractmethod
    def expand(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, widths: Widths) -> Expansion:
        """The linear-quadratic model of one step."""

    @abc.abstractmethod
    def expand_terminal(self, x: Tensor, widths: Widths) -> Jet:
        """The convex quadratic model of the terminal cost at `x` (L, n)."""

    def state_cost(self, t: Tensor, x: Tensor) -> Tensor:
        """The rate (...) of the cost without any control."""
        return call(self.objective.running, x, t, x)

    def terminal(self, x: Tensor) -> Tensor:
        """The terminal cost (...)."""
        return self.objective.terminal(x)

    def noise_factor(self, t: Tensor, x: Tensor, dt: Tensor) -> Tensor:
        """Σ √dt (..., n, p), which takes standard normal noise to a step's."""
        diffusion = call(self.transition.dynamics.diffusion, x, times_like(t, x), x)
        return dt.sqrt()[..., None, None] * diffusion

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
        return self.step(t, x, u, dt, terms) + matvec(self.noise_factor(t, x, dt), noise)

    def slope_between(
        self, t: Tensor, x: Tensor, dt: Tensor, below: Tensor, above: Tensor
    ) -> Tensor:
        """∂x'/∂u (..., n, m), by differences between the controls `below` and `above` (..., m)."""
        middle, columns = (below + above) / 2, []
        for unit in identity(self.control_dim, x).unbind():
            half = unit * (above - middle)
            change = self.step(t, x, middle + half, dt) - self.step(t, x, middle - half, dt)
            columns.append(change / (2 * half.sum(-1, keepdim=True)))
        return torch.stack(columns, -1)

    def clip(self, u: Tensor) -> Tensor:
        """`u` within the limits."""
        return u if self.limits is None else u.clamp(self.limits[0], self.limits[1])

    @property
    def rest(self) -> Tensor:
        """The control (m,) that is nearest to zero."""
        return self.clip(self.x0.new_zeros(self.control_dim))

    @property
    def functions(self) -> Functions:
        return Functions(self.transition.dynamics, self.objective, self.noise_dim)

    def blame(self, step: int, x: Tensor, u: Tensor) -> str:
        """Which function is not finite at the state `x` (n,) under `u` (m,), or "" if all are."""
        dt = self.dt[step] if step < self.steps else None
        return self.functions.blame(self.times[step], x, self.clip(u.nan_to_num(0, 0, 0)), dt)

    @functools.cached_property
    def is_noisy(self) -> bool:
        """Whether Σ is other than zero at any grid time, on states all over a box."""
        box = self.domain
        if box is None:
            box = self.x0 + (1 + self.x0.abs()) * self.x0.new_tensor([[-1.0], [1.0]])
        x = points_within(box, 64)
        stride = 1 + self.steps // 1000
        t, dt = self.times[:-1:stride, None], self.dt[::stride, None]
        return bool((self.noise_factor(t, x.expand(len(t), -1, -1), dt) != 0).any())

    def suits_loops(self) -> bool:
        """Whether the problem has a size at which compiling pays."""
        if self.steps < _NATIVE_STEPS:
            log_eager("The problem", f"it has {self.steps} steps, fewer than {_NATIVE_STEPS}")
        elif self.state_dim > _NATIVE_STATES:
            log_eager("The problem", f"it has {self.state_dim} states, more than {_NATIVE_STATES}")
        return self.steps >= _NATIVE_STEPS and self.state_dim <= _NATIVE_STATES

    def compiles(self) -> bool:
        """Whether loops that hold the user's functions are compiled."""
        if self.eager_because:
            log_eager("The problem", self.eager_because)
        return not self.eager_because and self.suits_loops()


def points_within(box: Tensor, count: int, *key: object) -> Tensor:
    """(count, n) points that fill a box (2, n) evenly."""
    return torch.lerp(box[0], box[1], (1 + sobol(count, box.shape[1], *key).to(box)) / 2)
