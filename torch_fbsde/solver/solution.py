"""What solving a control problem returns."""

from __future__ import annotations

import copy
import functools
import math
from typing import Any

from torch import Tensor

from torch_fbsde._limits import MAX_PATHS, require_memory
from torch_fbsde.policy.controller import Controller
from torch_fbsde.policy.value import ValueFunction
from torch_fbsde.problems.checks import as_count
from torch_fbsde.problems.control import ControlProblem, Model
from torch_fbsde.solver.guess import guess_simulator
from torch_fbsde.solver.iteration import solver_mode
from torch_fbsde.solver.rollout import (
    Rollouts,
    Simulator,
    controller_simulator,
    mean_and_error,
    paired_starts,
)

_SCORING_PATHS = 10_000


class Solution:
    """The result of `solve` for a `ControlProblem`.

    Attributes:
        converged: Whether the iteration settled. If not, `reason` says why.
        history: One dictionary of figures per iteration.
    """

    def __init__(
        self,
        problem: ControlProblem,
        model: Model,
        controller: Controller,
        value: ValueFunction,
        seed: int,
        converged: bool,
        reason: str,
        history: list[dict[str, float]],
    ) -> None:
        self.problem, self._controller = problem, controller
        self.converged, self.reason, self.history = converged, reason, history
        self._model, self._value, self._seed = model, value, seed

    def __repr__(self) -> str:
        return f"Solution(converged={self.converged}, iterations={len(self.history)})"

    @functools.cached_property
    def controller(self) -> Controller:
        """The best controller found. Changing it changes nothing else in the solution."""
        with solver_mode():
            return copy.deepcopy(self._controller).eval()

    def value(self, t: Tensor | float, x: Any) -> Tensor:
        """The fitted cost-to-go (...) from states (..., n)."""
        return self._value(t, x)

    @functools.cached_property
    def _score(self) -> tuple[float, float]:
        model = self._model
        with solver_mode():
            simulator = controller_simulator(model, self._controller)
            return _score(simulator, _SCORING_PATHS, self._seed)

    @property
    def cost(self) -> float:
        """The controller's mean cost over 10,000 fresh paths, simulated at the first use."""
        return self._score[0]

    @property
    def cost_stderr(self) -> float:
        """The standard error of `cost`."""
        return self._score[1]

    def stationary(self) -> Controller:
        """A controller for a task without end. See `solver.stationary`."""
        from torch_fbsde.solver.stationary import stationary_controller

        return stationary_controller(self)


def _score(simulator: Simulator, paths: int, seed: int) -> tuple[float, float]:
    costs = simulator.costs(paired_starts(simulator.model, paths, seed, "fresh"), seed, "fresh")
    return mean_and_error(costs) if costs.isfinite().all() else (math.inf, math.inf)


def _simulator(problem: ControlProblem, control: Any) -> Simulator:
    own = isinstance(control, Controller)
    simulator = guess_simulator(
        Model(problem, control.times.device if own else "cpu"), control, "controller"
    )
    if simulator is None:
        raise ValueError("controller is None. Pass a function of (t, x), or 0 for no control.")
    return simulator


def evaluate(
    problem: ControlProblem, controller: Any, paths: int = _SCORING_PATHS, seed: int = 0
) -> tuple[float, float]:
    """The mean cost of any `controller(t, x)` or open-loop controls (N, m), and its standard error.

    Controls are clipped to the limits. If any path diverges, both numbers are infinite.
    """
    with solver_mode():
        return _score(_simulator(problem, controller), as_count("paths", paths, 4, MAX_PATHS), seed)


def simulate(problem: ControlProblem, controller: Any, paths: int = 1, seed: int = 0) -> Rollouts:
    """M paths under `controller`: `states` (N + 1, M, n), `controls` (N, M, m), `costs` (M,)."""
    paths = as_count("paths", paths, 1, MAX_PATHS)
    width = problem.dynamics.state_dim + problem.dynamics.control_dim
    require_memory(
        2 * paths * len(problem.times) * width, f"Keeping {paths:,} paths", "Lower paths."
    )
    with solver_mode():
        simulator = _simulator(problem, controller)
        return simulator.rollouts(
            paired_starts(simulator.model, paths, seed, "fresh"), seed, "fresh"
        )
