"""`Girsanov`, which puts the parts of `torch_fbsde.parts` together.

the first iteration     fit a quadratic along paths under no control, as the paper does
the search              a few iterations without noise, from several first samples (search.py)
then, for a polynomial  iterate from the best of those until the cost stays (polynomial.py)
or for other features   learn them, on top of that quadratic if it holds (features.py)
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

from torch import nn

from torch_fbsde._core.arguments import as_count
from torch_fbsde._core.limits import require_memory
from torch_fbsde.bases.custom import is_quadratic
from torch_fbsde.methods.base import Step
from torch_fbsde.methods.built_in import BuiltIn
from torch_fbsde.methods.girsanov import features, polynomial, search
from torch_fbsde.methods.girsanov.features import Learning
from torch_fbsde.methods.girsanov.polynomial import Lane, Settings
from torch_fbsde.parts.backward import TARGETS
from torch_fbsde.parts.greedy import Greedy
from torch_fbsde.parts.polynomials import PATHS_PER_FEATURE, require_published
from torch_fbsde.parts.simulate import START_SPREAD
from torch_fbsde.parts.task import objection_to_regression, task_of
from torch_fbsde.parts.value import ValueFunction
from torch_fbsde.policies.controller import Controller
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.regression.base import Regressor
from torch_fbsde.regression.learning import RATE
from torch_fbsde.regression.least_squares import LeastSquares
from torch_fbsde.sampling.paths import stored_numbers
from torch_fbsde.values.local import default_basis

_FEATURE_TOLERANCE = 5e-3  # of the cost. Features gain less than this for dozens of iterations.
_PUBLISHED_PATHS = 320  # for each feature, since the published target is noisy
_FEATURE_PATHS = 64  # for each state. With fewer, a network learns its samples by heart.
_FEATURE_PATH_RANGE = (256, 2048)
_MOST_UNSEEN = 30  # iterations of a quadratic, before other features begin to learn
_UNUSED_BASIS = (
    "No fit on your basis gave as good a controller as a quadratic. Try more features, more "
    "paths=, or leave the basis out."
)


@dataclass(frozen=True, kw_only=True, repr=False)
class Girsanov(BuiltIn):
    """The iteration of Exarchos and Theodorou, from no guess.

    It samples paths under the present policy, regresses the value function backward along them,
    and takes the policy that is greedy in that value. It is made of `ValueFunction`, `Greedy` and
    `backward_pass`. The result works near its own paths. It ignores a domain, and cannot hold
    constraints. An option that is None is that of the solve, or is chosen from the problem.

    Args:
        paths: How many are sampled in each iteration. By default that depends on the basis.
        basis: The features of the value function. By default a quadratic.
        regressor: By default `LeastSquares`.
        target: What a polynomial is fitted to. "one_step" is a step of the Bellman equation.
            "published" is the paper's backward equation along the paths, which needs G = ΣΓ.
        exploration: Scales the spread of the starts and the noise on the sampling control.
        tolerance: The relative change of the cost at which it is at rest. By default 0.001 for a
            polynomial, and 0.005 for other features.
        iterations: The most to run. By default 60.
        start_spread: The deviation of the sampled starts, in state scales. Paths from one point
            would make the early regressions singular.
        first_samples: How many branching samples under random controls are tried, beside that
            under no control. More find a hard manoeuvre more surely. There are none after an
            earlier method or an `initial_control`.
        learning_steps: The steps of descent on a learnable basis, in each iteration. By default
            they make two passes over the samples.
        learning_rate: Their rate, which falls once the cost does not.

    Raises:
        ValueError: If an option is out of range.

    Examples:
        >>> solution = fb.solve(fb.systems.pendulum(dt=0.02), method=fb.methods.Girsanov())
        >>> solution.history[0]["cost"] > 2 * solution.cost
        True
    """

    _MAY_BE_ZERO = ("exploration", "first_samples")

    paths: int | None = None
    basis: nn.Module | None = None
    regressor: Regressor | None = None
    target: str = "one_step"
    exploration: float = 1.0
    tolerance: float | None = None
    iterations: int | None = None
    start_spread: float = START_SPREAD
    first_samples: int = 8
    learning_steps: int | None = None
    learning_rate: float = RATE

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.learning_steps is not None:
            as_count("learning_steps", self.learning_steps)
        if self.target not in TARGETS:
            raise ValueError(f"target is {self.target!r}. Pass 'one_step' or 'published'.")

    def objection(self, problem: ControlProblem) -> str:
        """Say why it does not take a problem. See `Method`."""
        reason = objection_to_regression(problem)
        if problem.constraints and not reason:
            reason = "cannot hold constraints, since its regression knows nothing of them."
        return reason and f"Girsanov {reason}"

    def init(self, problem: ControlProblem, start: Controller | None) -> dict[str, Any]:
        """Make the state before the first iteration. See `Method`."""
        settings = settings_of(self, problem)
        lane = Lane() if start is None else polynomial.lane_under(problem, start, settings)
        searches = start is None and self.first_samples and search.may_gain(problem)
        return {
            "lanes": [vars(lane)],
            "rounds": search.ROUNDS + 1 if searches else 0,  # that are left, the first included
            "plain": None,  # the lane after the first iteration, while the search lasts
            "learning": None,
            "seed": None,  # of a basis's first weights
        }

    def step(self, problem: ControlProblem, state: dict[str, Any], seed: int) -> Step:
        """Run one iteration. See `Method`."""
        if state["seed"] is None:
            state = state | {"seed": seed}
        settings = settings_of(self, problem, state["seed"])
        if settings.is_stepwise:
            step = self._polynomial_step(problem, state, settings, seed)
            lane = Lane(**step.state["lanes"][0])
            stands_in = lane.is_quick and lane.weights is not None
            return self._honest(step, stands_in and not is_quadratic(settings.basis))

        if state["learning"] is None:
            quadratic = polynomial.quick(problem, settings)
            for number in range(_MOST_UNSEEN):
                step = self._polynomial_step(problem, state, quadratic, seed + number)
                state = step.state
                if step.converged or step.stalled or step.failure:
                    break
            learning = features.begin(problem, Lane(**state["lanes"][0]), settings, seed)
        else:
            learning = Learning(**state["learning"])
        step = features.step(problem, learning, Lane(**state["lanes"][0]), settings, seed)
        step = self._honest(step, stands_in=step.state["best"] is None)
        return dataclasses.replace(step, state=state | {"learning": step.state})

    def _honest(self, step: Step, stands_in: bool) -> Step:
        """It has not converged while a quadratic `stands_in` for the user's basis."""
        if self.basis is None or not stands_in or not (step.converged or step.stalled):
            return step
        return dataclasses.replace(step, converged=False, stalled=False, failure=_UNUSED_BASIS)

    def _polynomial_step(
        self, problem: ControlProblem, state: dict[str, Any], settings: Settings, seed: int
    ) -> Step:
        lanes = [Lane(**each) for each in state["lanes"]]
        rounds = state["rounds"]
        if rounds and not is_quadratic(settings.basis):  # The search compares quadratics.
            settings = polynomial.quick(problem, settings)
        if 0 < rounds <= search.ROUNDS:
            if rounds == search.ROUNDS:
                state = state | {"plain": vars(lanes[0])}
                lanes = search.first_lanes(problem, lanes[0], self.first_samples, seed)
            lanes, step = search.round_of(problem, lanes, settings, rounds, seed)
            if rounds == 1:
                lanes = [search.winner(problem, lanes, Lane(**state["plain"]), settings)]
        else:
            lane, step = polynomial.improve(problem, lanes[0], settings, seed)
            lanes = [lane]
        if rounds:
            step = Step({}, figures=step.figures, step_size=step.step_size)
        following = {"lanes": [vars(lane) for lane in lanes], "rounds": max(rounds - 1, 0)}
        return dataclasses.replace(step, state=state | following)

    def policy(self, problem: ControlProblem, state: dict[str, Any]) -> Greedy:
        """Give the best policy so far. See `Method`."""
        settings = settings_of(self, problem, state["seed"] or 0)
        if state["learning"] and state["learning"]["best"]:
            return Greedy(problem, features.value_of(problem, settings, state["learning"]["best"]))
        return Greedy(problem, Lane(**state["lanes"][0]).value(problem, settings))


def settings_of(method: Girsanov, problem: ControlProblem, seed: int = 0) -> Settings:
    """Its options, with those that are None chosen from the problem."""
    task = task_of(problem)
    if method.target == "published":
        require_published(task)
    basis = default_basis(task.model, task.scales) if method.basis is None else method.basis
    value = ValueFunction(problem, basis)
    tolerance = polynomial.TOLERANCE
    if not value.is_stepwise:
        least, most = _FEATURE_PATH_RANGE
        paths = min(max(_FEATURE_PATHS * len(problem.x0), least), most)
        tolerance = _FEATURE_TOLERANCE
    elif method.target == "published":
        paths = _PUBLISHED_PATHS * value.basis.size
    elif value.basis.is_quadratic:
        paths = polynomial.few_paths(problem)
    else:
        paths = PATHS_PER_FEATURE * value.basis.size
    return Settings(
        basis=basis,
        is_stepwise=value.is_stepwise,
        regressor=method.regressor or LeastSquares(),
        target=method.target,
        paths=method.paths or paths,
        exploration=method.exploration,
        start_spread=method.start_spread,
        tolerance=method.tolerance or tolerance,
        learning_steps=method.learning_steps,
        learning_rate=method.learning_rate,
        seed=seed,
    )


def require_room(method: Girsanov, problem: ControlProblem) -> None:
    """Refuse bad options, and a job that would not fit in memory, before any work."""
    settings = settings_of(method, problem)
    model = task_of(problem).model
    size = ValueFunction(problem, settings.basis).basis.size
    n = model.state_dim
    scoring = 4 * model.budget.scoring_paths * (n + model.control_dim)
    tables = (method.first_samples + 4) * 3 * n * n
    paths = settings.paths // task_of(problem).group.size
    require_memory(
        model.steps * (scoring + tables)
        + stored_numbers(model.steps, paths * (n + model.control_dim))
        + 8 * size * (paths + size),
        f"Sampling {settings.paths:,} paths of {model.steps:,} steps with {size:,} features",
        "Lower paths, use a smaller basis, or raise dt.",
        model.device,
    )
