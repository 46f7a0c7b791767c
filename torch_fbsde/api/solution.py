"""What solving a control problem returns."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_count
from torch_fbsde._core.copies import duplicate
from torch_fbsde._core.limits import MAX_PATHS
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.status import Status, Verdict
from torch_fbsde._core.warn import ConvergenceWarning, warn
from torch_fbsde.api.stationary import linearised, stationary_policy
from torch_fbsde.evaluation.audit import checked
from torch_fbsde.evaluation.fresh_paths import is_random
from torch_fbsde.evaluation.objective import objective
from torch_fbsde.evaluation.rollout import rollout, whole_paths
from torch_fbsde.evaluation.violations import describe
from torch_fbsde.methods.assembly import Choice
from torch_fbsde.methods.conclusion import Outcome
from torch_fbsde.models.base import Model
from torch_fbsde.models.choose import model_of
from torch_fbsde.planning.certificate import Optimality
from torch_fbsde.policies.controller import Controller
from torch_fbsde.policies.given import GivenPolicy
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.sampling.guess import checked_control, guess_simulator
from torch_fbsde.sampling.simulator import (
    COST_PATHS,
    Rollouts,
    Simulator,
    paired_starts,
    policy_simulator,
    require_room,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Solution:
    """The result of `solve` for a `ControlProblem`.

    Attributes:
        status: Why the solve ended.
        converged: Whether the method came to rest, any plan obeys the dynamics, and on
            fresh paths the constraints hold and the cost is finite and near the predicted value.
        reason: If it did not converge, what failed and what to try.
        optimality: Without noise, the residuals of the plan's conditions of optimality. It is None
            under noise, and if no method planned.
        advice: What does not change the status but should be known, or "": that the steps are too
            coarse for the continuous system, or that a free horizon ended at its bound.
        problem: The one that was solved. A free horizon is fixed in it at the one that was chosen.
        kind: That of the controller: "local", "tracking", "learned", "linear", "wide" or
            "initial_control".
        violations: How each of the problem's constraints fares on the paths of `cost`.
        choices: For each method that ran, in order: the `method`, and the `rule` that chose it.
        methods: Their short names. "warm_up" is `TrajectoryOptimisation` and "tightening" its
            back-off, "local" is `Girsanov`, "wide" `ValueIteration` and "learned" `ActorCritic`.
        history: One dictionary of figures per iteration.
        simulator_calls: How many steps a black box made, the final check included. Otherwise None.

    Examples:
        >>> solution = fb.solve(fb.systems.pendulum(dt=0.1))
        >>> solution.converged, solution.kind, round(solution.cost)
        (True, 'local', 63)
    """

    methods: tuple[str, ...] = ()
    choices: tuple[Choice, ...] = ()
    optimality: Optimality | None = None
    advice = ""

    def __init__(
        self,
        problem: ControlProblem,
        model: Model,
        outcome: Outcome,
        seed: int,
        history: list[dict[str, float]],
    ) -> None:
        self.problem, self.history, self.kind = problem, history, outcome.policy.kind
        self._model, self._seed = model, seed
        self._policy, self._value = outcome.policy, outcome.value
        self._passed_over, self.simulator_calls = outcome.passed_over, model.transition.calls
        (self.status, self.reason), self.optimality = outcome.verdict, outcome.optimality
        self.converged = self.status == Status.CONVERGED
        self._score = outcome.paths and (outcome.paths.cost, outcome.paths.error)
        self.violations = outcome.paths.violations if outcome.paths else ()
        self._as_solved: tuple[Simulator, Tensor] | None = None
        if self._score is None:
            self._defer_scoring(outcome.ends)

    def _defer_scoring(self, ends: Tensor) -> None:
        """Keep the problem as it is now, in compiled form. Failing that, score it now."""
        model, simulator = self._model, policy_simulator(self._model, self._policy)
        distinct = 1 if model.start.distribution is None else COST_PATHS
        starts = paired_starts(model, distinct, self._seed, "fresh").expand(COST_PATHS, -1)
        if frozen := simulator.frozen(ends):
            self._as_solved = frozen, starts
            return
        self._score = _score(simulator, starts.contiguous(), self._seed)
        if self.converged and not math.isfinite(self._score[0]):
            (self.status, self.reason), self.converged = _RARE_DIVERGENCE, False

    def _scored(self) -> tuple[float, float]:
        if self._score is None:
            assert self._as_solved is not None
            simulator, starts = self._as_solved
            with solver_mode():
                self._score = _score(simulator, starts.contiguous(), self._seed)
            if self.converged and not math.isfinite(self._score[0]):
                warn(f"{_LATE_FINDING} {_RARE_DIVERGENCE.reason}", ConvergenceWarning)
        return self._score

    def __getstate__(self) -> dict[str, Any]:
        self._scored()  # Compiled code cannot be pickled.
        return vars(self) | {"_as_solved": None}

    def __repr__(self) -> str:
        cost = f"{self.cost:.5g} ± {self.cost_stderr:.2g}"
        parts = [
            f"status='{self.status}'",
            f"kind='{self.kind}'",
            f"iterations={len(self.history)}",
        ]
        notes = [f"\n  {describe(each)}" for each in self.violations]
        notes += [f"\n  {text}" for text in (self.reason, self.advice) if text]
        return f"Solution({', '.join(parts)}, cost={cost})" + "".join(notes)

    def plot(self, paths: int | None = None, seed: int = 0) -> Figure:
        """A matplotlib figure of the states, the controls with their limits, and the constraints.

        Args:
            paths: How many noisy paths to simulate. By default 200, or 16 for a black box.
            seed: Of their noise.

        Returns:
            The figure.
        """
        from torch_fbsde.figures.paths import noisy_paths, shown_steps

        model = self._model.afresh()
        count = as_count("paths", model.budget.shown_paths if paths is None else paths)
        require_room(model, count, model.steps)
        with solver_mode():
            simulator, steps = (
                checked(policy_simulator(model, self._policy), seed),
                shown_steps(model),
            )
            starts = paired_starts(model, count if is_random(simulator) else 1, seed, "plot")
            x, u, _ = whole_paths(simulator, starts, (seed, "plot"))
            risks = [each.risk for each in self.violations]
            return noisy_paths(model, x[steps], u[steps[:-1]], risks, managed=True)

    @property
    def horizon(self) -> float:
        """The final time."""
        return float(self._model.times[-1])

    @functools.cached_property
    def controller(self) -> Controller:
        """The best controller found. Changing it changes nothing else in the solution."""
        with solver_mode():
            with torch.enable_grad():  # The tables of a differentiable solve keep their graph.
                own = self._policy.buffers(recurse=False)
                graded = {id(table): table.clone() for table in own if table.requires_grad}
            return Controller(duplicate(self._policy, graded))

    def value(self, t: Tensor | float, x: Any) -> Tensor:
        """The fitted cost-to-go, discounted to the time `t`.

        Args:
            t: The time: a number, or (...).
            x: States (..., n).

        Returns:
            Values (...).
        """
        value, model = self._value(t, x), self._model
        if not model.discount:
            return value
        t = torch.as_tensor(t, dtype=torch.float64, device=model.device)
        t = t.clamp(model.times[0], model.times[-1])
        return value / model.discounted(t, torch.ones_like(t)).to(value)

    @property
    def cost(self) -> float:
        """The controller's mean cost in the problem as it was solved.

        It is taken over 10,000 fresh paths, which may be simulated at the first use, or over one
        path if nothing is random. A black box gets 256. If one of them diverges only then, the
        cost is infinite and there is a `ConvergenceWarning`. The status stays as it is.
        """
        return self._scored()[0]

    @property
    def cost_stderr(self) -> float:
        """The standard error of `cost`."""
        return self._scored()[1]

    def stationary(self) -> Controller:
        """A controller for a task without end, whose last policy does not mind the horizon.

        Returns:
            The controller.

        Raises:
            ValueError: If the policy is local, and has constraints or a basis that is not
                quadratic.
            RuntimeError: If no policy is found that holds the goal.
        """
        with solver_mode():
            if isinstance(self._policy, GivenPolicy) and self._policy.function is not None:
                return Controller(duplicate(self._policy))
            policy = duplicate(self._passed_over or self._policy)
            return Controller(
                stationary_policy(policy, self.problem, self._model.afresh(), self._seed)
            )

    def standalone(self) -> Controller:
        """The controller as u = ū + K (x − x̄) around its noise-free path, within the limits.

        It never calls the dynamics, so it saves, loads and exports without them.

        Returns:
            A controller of the kind "linear".

        Raises:
            ValueError: If this controller is for a domain.
            RuntimeError: If its noise-free path diverges.
        """
        if self.kind == "wide":
            raise ValueError(
                "A linear policy holds only near one path, and this controller is for a domain. "
                "Solve without domain for a standalone one."
            )
        with solver_mode():
            linear = linearised(self._policy, self._model.afresh())
        if not linear.gains.isfinite().all():
            raise RuntimeError(f"The controller's noise-free path diverges. {self.reason}")
        return Controller(linear)


_LATE_FINDING = "The cost is infinite, although the solve passed its check on fewer paths."
_RARE_DIVERGENCE = Verdict(
    Status.DIVERGED,
    f"A few of {COST_PATHS:,} fresh paths diverge under the controller. Try a smaller dt, or a "
    "domain.",
)


def _score(simulator: Simulator, starts: Tensor, seed: int) -> tuple[float, float]:
    mean, error = objective(rollout(simulator, starts, (seed, "fresh")).costs)
    return mean, error


def _simulator(problem: ControlProblem, control: Any, seed: int) -> Simulator:
    if control is None:
        raise ValueError("controller is None. Pass a function of (t, x), or 0 for no control.")
    if problem.free_horizon and isinstance(control, Controller):
        problem = problem.replace(horizon=float(control.times[-1]))
    problem.require_fixed_horizon("A policy that is no Controller")
    model = model_of(problem, control.times.device if isinstance(control, Controller) else "cpu")
    simulator = guess_simulator(model, checked_control(model, control, "controller"))
    return simulator if callable(control) else checked(simulator, seed)


def evaluate(
    problem: ControlProblem, controller: Any, paths: int = COST_PATHS, seed: int = 0
) -> tuple[float, float]:
    """Score any policy on fresh noise. Its controls are clipped to the limits.

    Args:
        problem: It gives the dynamics, the cost and the start.
        controller: A function of (t, x), or open-loop controls (N, m).
        paths: How many to simulate.
        seed: Of the noise.

    Returns:
        The mean cost and its standard error. If any path diverges, both are infinite.

    Raises:
        ValueError: If the controls have the wrong shape, or the paths would not fit in memory.

    Examples:
        >>> problem = fb.systems.pendulum(dt=0.1)
        >>> cost, error = fb.evaluate(problem, lambda t, x: -x[..., 1:], paths=100)
    """
    paths = as_count("paths", paths, 4, MAX_PATHS)
    with solver_mode():
        simulator = _simulator(problem, controller, seed)
        require_room(simulator.model, paths)
        return _score(simulator, paired_starts(simulator.model, paths, seed, "fresh"), seed)


def simulate(problem: ControlProblem, controller: Any, paths: int = 1, seed: int = 0) -> Rollouts:
    """Sample paths under any policy. Its controls are clipped to the limits.

    Args:
        problem: It gives the dynamics, the cost and the start.
        controller: A function of (t, x), or open-loop controls (N, m).
        paths: How many, M.
        seed: Of the noise.

    Returns:
        `states` (N + 1, M, n), `controls` (N, M, m) and total `costs` (M,).

    Raises:
        ValueError: If the controls have the wrong shape, or the paths would not fit in memory.

    Examples:
        >>> fb.simulate(fb.systems.pendulum(dt=0.1), 0, paths=3).states.shape
        torch.Size([21, 3, 2])
    """
    paths = as_count("paths", paths, 1, MAX_PATHS)
    with solver_mode():
        simulator = _simulator(problem, controller, seed)
        require_room(simulator.model, paths, simulator.model.steps)
        starts = paired_starts(simulator.model, paths, seed, "fresh")
        return whole_paths(simulator, starts, (seed, "fresh"))
