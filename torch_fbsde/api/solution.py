"""What solving a control problem returns."""

from __future__ import annotations

import copy
import functools
import math
from typing import Any, NamedTuple

from torch import Tensor

from torch_fbsde._core.arguments import as_count
from torch_fbsde._core.copies import duplicate
from torch_fbsde._core.limits import MAX_PATHS, require_memory
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.status import Status, Verdict
from torch_fbsde._core.warn import ConvergenceWarning, warn
from torch_fbsde._native import Watch
from torch_fbsde.api.stationary import make_stationary
from torch_fbsde.checking.audit import checked
from torch_fbsde.checking.fresh_paths import FreshPaths
from torch_fbsde.models.base import Model
from torch_fbsde.models.choose import model_of
from torch_fbsde.models.scales import measure
from torch_fbsde.policy.controller import Controller
from torch_fbsde.policy.laws.base import Law
from torch_fbsde.policy.laws.given import GivenLaw
from torch_fbsde.policy.laws.greedy import GreedyLaw
from torch_fbsde.policy.laws.linear import LinearLaw
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.sampling.guess import calm_path, checked_control, guess_simulator
from torch_fbsde.sampling.simulator import (
    COST_PATHS,
    Rollouts,
    Simulator,
    law_simulator,
    mean_and_error,
    paired_starts,
)
from torch_fbsde.values.value import ValueFunction

_LINEAR_WIDTH = 1e-3  # in state scales: wide enough for dynamics in float32


class Outcome(NamedTuple):
    """What a solve ends with."""

    law: Law
    value: ValueFunction
    verdict: Verdict
    paths: FreshPaths | None  # those of `Solution.cost`, if they have been simulated
    passed_over: Law | None = None  # the solver's own, if `initial_control` was better


class Solution:
    """The result of `solve` for a `ControlProblem`.

    Attributes:
        status: Why the solve ended.
        converged: Whether the method came to rest, any plan obeys the dynamics and the limits,
            and the cost on fresh paths is finite and near the predicted value.
        reason: If it did not converge, what failed and what to try.
        kind: That of the controller: "local", "tracking", "wide" or "initial_control".
        history: One dictionary of figures per iteration.
    """

    def __init__(
        self,
        problem: ControlProblem,
        model: Model,
        outcome: Outcome,
        seed: int,
        history: list[dict[str, float]],
    ) -> None:
        self.problem, self.history, self.kind = problem, history, outcome.law.kind
        self._model, self._seed = model, seed
        self._law, self._value = outcome.law, outcome.value
        self._passed_over = outcome.passed_over
        self._pronounce(outcome.verdict)
        self._score = outcome.paths and (outcome.paths.cost, outcome.paths.error)
        self._as_solved: tuple[Model, Tensor] | None = None
        if self._score is None:
            self._defer_scoring()

    def _pronounce(self, verdict: Verdict) -> None:
        self.status, self.reason = verdict
        self.converged = self.status == Status.CONVERGED

    def _defer_scoring(self) -> None:
        """Keep the problem as it is now, whatever its functions read. Failing that, score now."""
        model = self._model
        functions = model.transition, model.objective
        frozen = Watch(*functions).frozen(functions)
        if frozen is not None and frozen is not functions:
            model = copy.copy(model)
            model.transition, model.objective = frozen
        self._as_solved = model, paired_starts(model, COST_PATHS, self._seed, "fresh")
        if frozen is None:
            self._scored()

    def _scored(self) -> tuple[float, float]:
        if self._score is None:
            assert self._as_solved is not None
            model, starts = self._as_solved
            with solver_mode():
                simulator = checked(law_simulator(model, self._law), self._seed)
                self._score, self._as_solved = _score(simulator, starts, self._seed), None
            if self.converged and not math.isfinite(self._score[0]):
                self._pronounce(_RARE_DIVERGENCE)
                warn(f"The solve did not converge after all. {self.reason}", ConvergenceWarning)
        return self._score

    def __getstate__(self) -> dict[str, Any]:
        if self._as_solved and self._as_solved[0] is not self._model:
            self._scored()  # Frozen functions cannot be pickled.
        return vars(self)

    def __repr__(self) -> str:
        return (
            f"Solution(status='{self.status}', kind='{self.kind}', iterations={len(self.history)})"
        )

    @functools.cached_property
    def controller(self) -> Controller:
        """The best controller found. Changing it changes nothing else in the solution."""
        with solver_mode():
            return Controller(duplicate(self._law))

    def value(self, t: Tensor | float, x: Any) -> Tensor:
        """The fitted cost-to-go (...) from states (..., n)."""
        return self._value(t, x)

    @property
    def cost(self) -> float:
        """The controller's mean cost in the problem as it was solved.

        It is taken over 10,000 fresh paths, which may be simulated at the first use, or over one
        path if nothing is random.
        """
        return self._scored()[0]

    @property
    def cost_stderr(self) -> float:
        """The standard error of `cost`."""
        return self._scored()[1]

    def stationary(self) -> Controller:
        """A controller for a task without end, whose last law does not mind the horizon."""
        with solver_mode():
            if isinstance(self._law, GivenLaw) and self._law.function is not None:
                return Controller(duplicate(self._law))
            law = duplicate(self._passed_over or self._law)
            assert isinstance(law, GreedyLaw)
            make_stationary(law, self.problem, self._model, self._seed)
        return Controller(law)

    def standalone(self) -> Controller:
        """The controller as u = ū + K (x − x̄) around its noise-free path, within the limits.

        It never calls the dynamics, so it saves, loads and exports without them.
        """
        if self.kind == "wide":
            raise ValueError(
                "A linear law holds only near one path, and this controller is for a domain. "
                "Solve without domain for a standalone one."
            )
        model, law = self._model, self._law
        with solver_mode():
            states = calm_path(law_simulator(model, law)).states[:-1, 0]
            widths = _LINEAR_WIDTH * measure(model).state
            linear = LinearLaw.around(law, states, widths, model.periodic)
        if not linear.gains.isfinite().all():
            raise RuntimeError(f"The controller's noise-free path diverges. {self.reason}")
        return Controller(linear)


_RARE_DIVERGENCE = Verdict(
    Status.DIVERGED,
    f"A few of {COST_PATHS:,} fresh paths diverge under the controller. Try a smaller dt, or a "
    "domain.",
)


def _score(simulator: Simulator, starts: Tensor, seed: int) -> tuple[float, float]:
    costs = simulator.costs(starts, seed, "fresh")
    return mean_and_error(costs) if costs.isfinite().all() else (math.inf, math.inf)


def _simulator(problem: ControlProblem, control: Any, seed: int) -> Simulator:
    if control is None:
        raise ValueError("controller is None. Pass a function of (t, x), or 0 for no control.")
    model = model_of(problem, control.times.device if isinstance(control, Controller) else "cpu")
    simulator = guess_simulator(model, checked_control(model, control, "controller"))
    return simulator if callable(control) else checked(simulator, seed)


def evaluate(
    problem: ControlProblem, controller: Any, paths: int = COST_PATHS, seed: int = 0
) -> tuple[float, float]:
    """The mean cost of any `controller(t, x)` or open-loop controls (N, m), and its standard error.

    Controls are clipped to the limits. If any path diverges, both numbers are infinite.
    """
    paths = as_count("paths", paths, 4, MAX_PATHS)
    with solver_mode():
        simulator = _simulator(problem, controller, seed)
        return _score(simulator, paired_starts(simulator.model, paths, seed, "fresh"), seed)


def simulate(problem: ControlProblem, controller: Any, paths: int = 1, seed: int = 0) -> Rollouts:
    """M paths under `controller`: `states` (N + 1, M, n), `controls` (N, M, m), `costs` (M,)."""
    paths = as_count("paths", paths, 1, MAX_PATHS)
    width = problem.dynamics.state_dim + problem.dynamics.control_dim
    require_memory(
        2 * paths * len(problem.times) * width, f"Keeping {paths:,} paths", "Lower paths."
    )
    with solver_mode():
        simulator = _simulator(problem, controller, seed)
        return simulator.rollouts(
            paired_starts(simulator.model, paths, seed, "fresh"), seed, "fresh"
        )
