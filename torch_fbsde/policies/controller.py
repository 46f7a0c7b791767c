"""The feedback controller, which compiles itself if it is called again and again."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import torch_fbsde.migrations.state_dicts as state_dicts
from torch_fbsde._core.files import local_path
from torch_fbsde._core.grid import require_resolution, step_at
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._native import is_tracing
from torch_fbsde.policies.actors import Actor, FilteringActor
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.exported import ControllerGraph, export_controller
from torch_fbsde.policies.hold import Hold, held, is_past, past_the_horizon
from torch_fbsde.policies.interface import Interface, decided
from torch_fbsde.policies.quick import QuickCall
from torch_fbsde.policies.saved import Parts, save_controller
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.problems.parameters import refuse_unknown
from torch_fbsde.values.coverage import Coverage
from torch_fbsde.values.value import query


class Controller(nn.Module):
    """`controller(t, x)` maps states (..., n) to controls (..., m), within the limits.

    The policy of each grid step holds until the next, and that of the first also before the grid.
    Past the horizon it holds the system at the equilibrium that it has reached. If it has reached
    none, it refuses the call. Controllers come from `solve` and `load`. One that was solved with a
    sensor has a memory, and is called through `start`.

    Examples:
        >>> controller = fb.solve(fb.systems.pendulum(dt=0.1)).controller
        >>> controller(0.0, torch.zeros(5, 2)).shape
        torch.Size([5, 1])
    """

    def __init__(
        self,
        policy: FeedbackPolicy,
        hold: Hold | None,
        interface: Interface | None = None,
        coverage: Coverage | None = None,
    ) -> None:
        super().__init__()
        self._quick = QuickCall()
        self.interface = interface
        self.hold = hold
        self.coverage = coverage
        self.policy = policy
        self._state_dim = policy.dynamics.state_dim
        self.training = False  # Not by eval(), which would reach a module shared with the user.

    @functools.cached_property
    def acting(self) -> FeedbackPolicy:
        """The policy, with any hold as its last step."""
        return held(self.policy, self.hold)

    @property
    def has_end(self) -> bool:
        """Whether it refuses calls past its horizon."""
        return self.hold is None

    @property
    def times(self) -> Tensor:
        """The time grid (N + 1,)."""
        return self.policy.times

    @property
    def limits(self) -> Tensor | None:
        """The lower and upper limits (2, m) of the controls, if there are any."""
        return self.policy.limits

    @limits.setter
    def limits(self, limits: Tensor | None) -> None:
        self.policy.limits = limits

    @property
    def dynamics(self) -> Dynamics:
        """The controller's own copy of the dynamics. A linear controller has only their sizes."""
        return self.policy.dynamics

    @property
    def kind(self) -> str:
        """Its policy's class name, such as "LinearPolicy". docs/how-to/methods.md lists them."""
        return type(self.policy).__name__

    @property
    def region(self) -> str:
        """Where its policy was fitted: near its own "paths", or all over a "domain"."""
        return self.policy.region.name.lower()

    @property
    def memory_size(self) -> int:
        """How many numbers it remembers of each episode. That is 0 without a sensor."""
        return self.interface.memory_size if self.interface else 0

    def start(self, **parameters: Any) -> Any:
        """Begin one batch of episodes.

        Args:
            **parameters: Those that hold unless a call gives others.

        Returns:
            `act(t, readings, **parameters)`, to be called once at each grid time in turn. It takes
            the sensor's readings (..., k), of which NaN ones are missing, or else the states. With
            a sensor, `act.estimate` and `act.deviation` are the filter's, for the states and then
            any hidden parameters.

        Raises:
            ValueError: If there is no parameter of that name.
        """
        interface = self.interface
        refuse_unknown(parameters, *(interface.nominal, interface.hidden) if interface else [()])
        if interface and interface.filter:
            return FilteringActor(self, self._quick, parameters)
        return Actor(self, parameters)

    def forward(self, t: Tensor | float, x: Any, **parameters: Any) -> Tensor:
        """Give the controls.

        Args:
            t: The time: a number, or (...).
            x: States (..., n).
            **parameters: Those that it is told: one value of each, or one per state.

        Returns:
            Controls (..., m), in the dtype of `x`.

        Raises:
            ValueError: If `x` has the wrong size, or is not finite, if a parameter is missing or
                unknown, if the controller has a sensor, or if it `has_end` and `t` is past that.
        """
        if self.memory_size:
            raise ValueError(
                "This controller filters a sensor's readings, so it needs a memory. Call act = "
                "controller.start() for each batch of episodes, and then act(t, readings)."
            )
        u = self._quick(self, t, x, parameters)
        if u is not None:
            return u
        t, states, dtype = query(t, x, self.times, self._state_dim)
        if not is_tracing() and not (states.isfinite().all() and not t.isnan().any()):
            raise ValueError("t or x contains NaN or infinity, so there is no control to give.")
        step = step_at(self.times, t).clamp(max=self.acting.last_step)
        if self.has_end and is_tracing():  # A trace cannot raise.
            states = states.where(~is_past(self.times, t).unsqueeze(-1), torch.nan)
        elif self.has_end and is_past(self.times, t).any():
            raise past_the_horizon(self.times)
        if self.interface is None:
            refuse_unknown(parameters, ())
        told = self.interface.values(parameters, states) if self.interface else states[..., :0]
        return decided(self.acting, self.interface, step, states, told).to(dtype)

    def covers(self, t: Tensor | float, x: Any, **parameters: Any) -> Tensor:
        """Say where it can be trusted: near where the paths of its solve went, or in its domain.

        Args:
            t: The time: a number, or (...).
            x: States (..., n). With a sensor they are the true states, or their estimates.
            **parameters: Those that it is told. They must be in the range that was solved for.

        Returns:
            Booleans (...).

        Raises:
            ValueError: If the controller has no record of its paths.
        """
        if self.coverage is None:
            raise ValueError(
                "This controller has no record of where its paths went. Solve the problem again, "
                "and let the solve finish."
            )
        t, states, _ = query(t, x, self.times, self._state_dim)
        is_covered = self.coverage(t, states)
        if self.hold and self.hold.coverage:
            is_held = self.hold.coverage(t, states)
            is_covered = torch.where(is_past(self.times, t), is_held, is_covered)
        if self.interface is None:
            refuse_unknown(parameters, ())
            return is_covered
        return is_covered & self.interface.covers(self.interface.joined(parameters, states))

    @solver_mode()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, atomically. `load` reads it.

        Args:
            path: Of the file.

        Raises:
            ValueError: If the file would act differently at some grid time.
            OSError: If it cannot be written. An earlier file is then unharmed.
        """
        parts = Parts(self.policy, self.hold, self.interface, self.coverage)
        save_controller(parts, local_path("path", path))

    @solver_mode()
    def export(self, path: str | os.PathLike[str], dtype: torch.dtype | None = None) -> None:
        """Write a `.pt2` (torch.export), `.onnx` or `.c` file that runs without this package.

        A graph maps `t` (batch,) and `x` (batch, n) to `u` (batch, m). Each told parameter is a
        further input (batch, ...) of its name. With a sensor, `readings` takes the place of `x`,
        the last input is `memory` (batch, `memory_size`), and the second output is `next_memory`.
        An episode begins with a memory of zeros. If it `has_end`, later controls are NaN.

        `law.c` comes with `law.h`, which declares `int law(real t, const real *x, real *u)`. Any
        `parameters`, side by side, and then any `memory` come before `u`. It returns `law_OK`, or
        else another status and changes nothing.

        Args:
            path: Its ending chooses the format.
            dtype: `torch.float64` or `torch.float32`. By default the controller's own.

        Raises:
            ValueError: If the ending is none of those, the controller cannot be written in that
                format, or what would be written acts differently at some grid time.
        """
        own = torch.float32 if self.times.dtype == torch.float32 else torch.float64
        dtype = own if dtype is None else dtype
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype is {dtype!r}. Pass torch.float64 or torch.float32.")
        require_resolution(self.times, dtype)
        export_controller(
            ControllerGraph(self.policy, self.hold, self.interface), local_path("path", path), dtype
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Controller:
        """All of `to`, `float` and the like come here."""
        require_resolution(self.times, fn(self.times[:0]).dtype)
        self._quick = QuickCall()
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        state_dicts.rename_keys(state_dict, prefix, state_dicts.CONTROLLER)
        super()._load_from_state_dict(state_dict, prefix, *arguments)
