"""`solution.value`."""

from __future__ import annotations

import functools
import os
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fbsde._core.conditions import Unbatched
from torch_fbsde._core.grid import step_at
from torch_fbsde._core.mode import cpu_by_default, solver_mode
from torch_fbsde.evaluation.rollout import whole_paths
from torch_fbsde.models.base import Model
from torch_fbsde.models.family import Family
from torch_fbsde.parts.greedy import ValueFunction
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.interface import Interface, interface_of
from torch_fbsde.problems.parameters import side_by_side
from torch_fbsde.sampling.simulator import paired_starts, policy_simulator
from torch_fbsde.values.coverage import Coverage
from torch_fbsde.values.value import Value, query

_AVERAGED = 1024  # paths, over whose hidden parameters and errors a value is averaged


class Solved(NamedTuple):
    """What a value needs of its solve. None of it is part of the module."""

    model: Model
    policy: FeedbackPolicy
    coverage: Coverage
    seed: int
    failure: str  # why the cost is infinite, if it is


class SolutionValue(ValueFunction):
    """It knows where it can be trusted, where paths stop, and what its controller is told."""

    def __init__(self, fitted: Value, solved: Solved) -> None:
        self._hold(fitted, solved.model.discount, solved.model.ending.is_endless)
        self._solved = solved

    def _size_of_state(self) -> int:
        return self._solved.model.plant_dim

    def save(self, path: str | os.PathLike[str]) -> None:
        if isinstance(self._solved.model, Family):
            raise ValueError(
                "The value of a problem with drawn parameters or a sensor is an average over "
                "paths, which needs the problem's code. Keep its state_dict() instead."
            )
        super().save(path)

    @functools.cached_property
    def _unknowns(self) -> Tensor:
        """(N + 1, M, ·): what a controller is not told, along some of its paths."""
        model = self._solved.model.shortened(self._solved.model.policy_steps)
        with solver_mode():
            starts = paired_starts(
                model, _AVERAGED if model.hides else 1, self._solved.seed, "value"
            )
            states = whole_paths(
                policy_simulator(model, self._solved.policy), starts, ("value",)
            ).states
        return states[..., model.plant_dim + model.parameters.told.size :].nan_to_num(0, 0, 0)

    def forward(
        self, t: Tensor | float, x: Any, *, extrapolate: bool = False, **parameters: Any
    ) -> Tensor:
        """The fitted cost-to-go, discounted to the time `t`.

        It is averaged over hidden parameters, and over a filter's errors at that time.

        Args:
            t: The time: a number, or (...).
            x: States (..., n).
            extrapolate: Give the fit's value even where `controller.covers` is false.
            **parameters: Those that the controller is told, if any are drawn.

        Returns:
            Values (...).

        Raises:
            ValueError: If no path of the solve came near or `cost` is infinite, unless it may
                `extrapolate`.
        """
        model = self._solved.model
        t, x, dtype = query(t, x, model.times, model.plant_dim)
        with cpu_by_default():
            interface = interface_of(model)
            told = interface.joined(parameters, x)
            if not extrapolate:
                check = functools.partial(self._require_covered, interface)
                Unbatched.apply(check, t.detach().expand(x.shape[:-1]), x.detach(), told.detach())
        t = at = t.clamp(model.times[0], model.times[0 if self._is_timeless else -1])
        is_family = isinstance(model, Family)
        if is_family:
            unknowns = self._unknowns[step_at(model.times, t)]
            at = t.unsqueeze(-1)
            x = side_by_side(x.unsqueeze(-2), told.unsqueeze(-2), unknowns)
        value = model.or_stopped(at, x, self.fitted(at, x))
        if is_family:
            value = model.objective.over(value)
        return (value / model.discounted(t, torch.ones_like(t))).to(dtype)

    def _require_covered(self, interface: Interface, t: Tensor, x: Tensor, told: Tensor) -> None:
        model = self._solved.model
        if self._solved.failure:
            raise ValueError(
                "The controller's cost is infinite, so the fitted value means nothing. "
                f"{self._solved.failure} To see it all the same, pass extrapolate=True."
            )
        if not interface.covers(told).all():
            raise ValueError(
                "A parameter is outside the range that was solved for, so the value may be far "
                "off. Solve with a distribution that covers it, or pass extrapolate=True."
            )
        # Where a path stops, its value is what it pays.
        is_exact = model.has_stopped(t, x) if not isinstance(model, Family) else False
        self._solved.coverage.require(t, x, is_exact)
