"""`Auto`. Its `choose` has the order of the methods, and the functions below have the reasons."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

from torch import nn

from torch_fbsde._core.status import Progress, Status
from torch_fbsde.bases.base import is_quadratic
from torch_fbsde.bases.mlp import MLP
from torch_fbsde.bases.spline import Spline
from torch_fbsde.evaluation.fresh_paths import is_random
from torch_fbsde.evaluation.residual import bellman_residual
from torch_fbsde.evaluation.shortfall import covers_domain, exceeds_prediction, has_costly_tail
from torch_fbsde.methods.actor_critic.method import ActorCritic
from torch_fbsde.methods.base import Method
from torch_fbsde.methods.built_in import SOLVE_OPTIONS, BuiltIn, OwnFit
from torch_fbsde.methods.conclusion import Outcome, conclude
from torch_fbsde.methods.girsanov.features import is_noise_light
from torch_fbsde.methods.girsanov.method import Girsanov, settings_of
from torch_fbsde.methods.result import Result, stays
from torch_fbsde.methods.succession import Succession, Turn, Turns
from torch_fbsde.methods.trajectory.feedback import (
    has_active_constraint,
    is_as_predicted,
)
from torch_fbsde.methods.trajectory.method import TrajectoryOptimisation
from torch_fbsde.methods.value_iteration.method import ValueIteration
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.scales import cost_unit
from torch_fbsde.models.structure import has_additive_noise, has_one_plan, is_linear_quadratic_along
from torch_fbsde.parts.greedy import LoadedValue
from torch_fbsde.parts.slopes import MOST_REGRESSED_STATES
from torch_fbsde.parts.task import Task, task_of
from torch_fbsde.policies.learned import LearnedPolicy
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.simulation import Simulation
from torch_fbsde.regression.base import Regressor
from torch_fbsde.values.value import FittedValue

_GRID, _PLAN, _REGRESSION, _LEARNING, _FEATURES = range(5)  # the positions of its members

# What the final check can find in a local policy, and learning may mend:
_FLAWS = (Status.DIVERGED, Status.CONSTRAINT_VIOLATED)  # With these it loses at any cost.
_MENDABLE = (*_FLAWS, Status.VALUE_MISMATCH, Status.RESTING_CONTROL_BETTER, Status.INFEASIBLE_PLAN)


@dataclass(frozen=True, kw_only=True, repr=False)
class Auto(Succession, BuiltIn):
    """The default. It chooses methods from the problem, and from how the earlier ones did.

    A domain of few states gets `ValueIteration`, as does a problem of few states that stops or
    never ends, for which a domain is found. Any other problem gets `TrajectoryOptimisation`,
    and then `Girsanov` if a regression can gain. If fresh paths show that the noise matters, a
    method follows that learns: `ValueIteration` for few states, `Girsanov` on an `MLP` if there is
    a control for each state, and otherwise `ActorCritic`. `solution.choices` has the reasons.

    Args:
        learn: True always ends with `ActorCritic`, and False keeps to a local policy. Either
            one plans first, also where a domain would get `ValueIteration`.
        grid_states: The most states of a domain that gets value iteration. With more, a basis over
            the domain has to be coarse, and the actor-critic does better.
        light_noise: If the noise adds less than this part to the cost of a problem that is not
            affine in the control, no regression follows the plan.
        shortfall: The actor-critic follows if the cost exceeds by this part what linear feedback
            around the best plan predicts.
        episode_shortfall: The same for a problem that stops, never ends, draws parameters or has a
            sensor.
        residual_loss: Learning follows if the Bellman residual suggests that the policy loses more
            than this part of the cost.
        noise_share: If the noise makes more than this part of the cost, one fit of features along
            paths that explore shows whether the policy has passed over other routes.
        heavy_noise: Where a constraint binds there is no residual. For few states, value iteration
            then follows if the deviation of the paths' costs exceeds this part of the cost. At 0.12
            it gains under 2% beside a wall.
        basis: For the method that it chooses, as are the next three. By default that of the solve.
        regressor: See `basis`.
        paths: See `basis`.
        tolerance: See `basis`.

    Raises:
        ValueError: If an option is out of range.

    Examples:
        >>> solution = fb.solve(fb.systems.pendulum(), method=fb.methods.Auto())
        >>> [choice.method for choice in solution.choices]
        [TrajectoryOptimisation(), Girsanov()]
    """

    _MAY_BE_ZERO = ("grid_states", "light_noise")

    learn: bool | None = None
    grid_states: int = 2
    light_noise: float = 2e-3
    shortfall: float = 0.1
    episode_shortfall: float = 0.02
    residual_loss: float = 0.02
    noise_share: float = 0.25
    heavy_noise: float = 0.15
    basis: nn.Module | None = None
    regressor: Regressor | None = None
    paths: int | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.learn, bool | None):
            raise ValueError(f"learn is {self.learn!r}. Pass True, False or None.")

    def choose(self, task: Task, state: Turns) -> Turn | None:
        if not state.taken:
            reason = _for_a_grid(self, task)
            if reason:
                return Turn(_GRID, reason, state.start)
            reason = "A plan without noise is the quickest way to a first policy."
            return Turn(_PLAN, reason, state.start)

        last = state.taken[-1].member
        result = self.latest(state)
        if last == _LEARNING or state.taken[0].member == _GRID or not result.is_solvable:
            return None
        if last == _PLAN:
            reason = _for_a_regression(self, task, result)
            if task.agree(bool(reason) and not _is_regressed(task, state.start, result)):
                return Turn(_REGRESSION, reason, result)
        if self.learn is False:
            return None
        reason, is_flawed = _for_learning(self, task, result, state)
        if not task.agree(bool(reason)):
            return None
        if state.start and isinstance(state.start.best.policy, LearnedPolicy):
            return Turn(_LEARNING, reason, state.start)
        learner = _LEARNING if last in (_GRID, _FEATURES) else _learner(self, task)
        return Turn(learner, reason, replace(result, is_feasible=not is_flawed))

    def members(self, task: Task) -> Sequence[Method]:
        """If it is expected to run, `ActorCritic` gets `basis` and `paths` and not `Girsanov`."""
        options = {name: getattr(self, name) for name in SOLVE_OPTIONS}
        expects_learning = self.learn or (self.learn is None and task.model.domain is not None)
        girsanov = _GIRSANOV if expects_learning else _GIRSANOV.given(options)
        grid = _VALUE_ITERATION.given(options)
        return grid, _PLANNER, girsanov, _ACTOR_CRITIC.given(options), _ON_FEATURES

    def settings(self, problem: ControlProblem) -> dict[str, Any]:
        """Check the methods that are likely to run. See `Method`."""
        task = task_of(problem)
        members = self.members(task)
        if _for_a_grid(self, task):
            return members[_GRID].settings(problem)
        members[_PLAN].settings(problem)
        return members[_REGRESSION].settings(problem) if has_one_plan(task.model) else {}

    def wants_a_domain(self, task: Task) -> bool:
        model = task.model
        is_open = task.guess is None and self.learn is None
        is_small = model.state_dim <= self.grid_states and not model.is_black_box
        return is_open and is_small and not _has_closed_form(self, task)

    def holds_back(self, task: Task, result: Result) -> bool:
        """Whether it would have learned after this result, if the dynamics were no black box."""
        return not task.model.budget.allows_fitting and self.falls_short(task, result)

    def falls_short(self, task: Task, result: Result) -> bool:
        """Whether the noise costs more than it would if the problem were linear around its plan."""
        forecast = result.forecast
        if forecast is None or result.is_surely_exact():
            return False
        if has_one_plan(task.model):
            return exceeds_prediction(task.scales, result.best.estimate, forecast, self.shortfall)
        cost = result.best.cost  # No regression has improved on the plan's feedback.
        return not cost - forecast.planned <= self.episode_shortfall * cost_unit(cost, task.scales)


_VALUE_ITERATION = ValueIteration()
_PLANNER = TrajectoryOptimisation()
_GIRSANOV = Girsanov()
_ACTOR_CRITIC = ActorCritic()
_ON_FEATURES = Girsanov(basis=MLP())


def _has_closed_form(auto: Auto, task: Task) -> bool:
    """Whether Riccati's recursion gives a policy without a clock, which holds over any domain."""
    return (
        not has_one_plan(task.model) and not OwnFit.of(auto).words and task.structure.is_regulator
    )


def _for_a_grid(auto: Auto, task: Task) -> str:
    model = task.model
    if auto.learn is not None or model.domain is None or _has_closed_form(auto, task):
        return ""
    if model.state_dim <= auto.grid_states:
        return "The domain has few enough states for a fine grid."
    if auto.basis is not None and (isinstance(auto.basis, Spline) or is_quadratic(auto.basis)):
        return "The problem has a domain, and the basis suits value iteration."
    return ""


def _for_a_regression(auto: Auto, task: Task, result: Result) -> str:
    model = task.model
    plan = result.plan
    girsanov = cast(Girsanov, auto.members(task)[_REGRESSION])
    has_own_fit = bool(OwnFit.of(girsanov).words)
    is_asked_for = has_own_fit or girsanov.basis is not None or girsanov.paths is not None
    if not has_one_plan(model):
        return ""
    if plan is None:
        return "No plan was found."
    if has_active_constraint(task, plan) or (result.is_surely_exact() and not is_asked_for):
        return ""  # A regression knows no constraints, and cannot improve on a closed form.
    if (
        model.state_dim > MOST_REGRESSED_STATES
        and not is_asked_for
        and _has_quadratic_value(task, result)
    ):
        return ""  # The plan's value is exact, and a pass in so many states is dear.
    if not (task.early_stopping or model.constraints.size):
        return "early_stopping is off."
    if not is_asked_for and plan.converged and plan.optimality:
        return ""
    if not (is_asked_for or model.budget.allows_fitting):
        is_linear = isinstance(result.best.policy, LinearPolicy)
        suffices = is_linear and plan.converged and is_as_predicted(task, result.best)
        if suffices or isinstance(model.transition.dynamics, Simulation):
            return ""
    # An affine problem's plan is left rough, and its regression costs little.
    is_rough = isinstance(model, AffineModel) or task.planner.program.priced_by_noise
    excess = abs(result.best.cost - plan.cost) / cost_unit(plan.cost, task.scales)
    is_negligible = plan.converged and not is_rough and excess < auto.light_noise
    if is_negligible and girsanov.basis is None and not has_own_fit:
        return ""
    return "No constraint binds, so a regression may improve on the plan's feedback."


def _is_regressed(task: Task, start: Result | None, planned: Result) -> bool:
    """Whether `Girsanov` has come to rest before, at a policy that the plan's does not beat."""
    if start is None or (start.method, start.progress) != ("Girsanov", Progress.AT_REST):
        return False
    return start.fitted and stays(task, start, planned)


def _learner(auto: Auto, task: Task) -> int:
    """Which member learns what the local policy leaves."""
    model = task.model
    has_options = any(getattr(auto, name) is not None for name in SOLVE_OPTIONS)
    has_equality = any(each.equal for each in model.constraints.each)
    if auto.learn or has_options or has_equality or model.domain is not None:
        return _LEARNING
    if not has_one_plan(model):
        return _LEARNING
    if model.state_dim <= auto.grid_states:
        return _GRID
    # Where the controls reach some states only through others, a greedy policy needs an actor.
    is_fully_actuated = isinstance(model, AffineModel) and model.control_dim >= model.state_dim
    is_regressed = model.state_dim <= MOST_REGRESSED_STATES and not model.constraints.size
    return _FEATURES if is_fully_actuated and is_regressed else _LEARNING


def _for_learning(auto: Auto, task: Task, result: Result, state: Turns) -> tuple[str, bool]:
    """The reason, and whether the final check finds that the result diverges or breaks a rule."""
    model = task.model
    own_fit = OwnFit.of(auto).words
    if auto.learn:
        return "learn=True asks for it.", False
    if model.domain is None and not model.budget.allows_fitting:
        return "", False
    if own_fit and (model.domain is not None or not has_one_plan(task.model)):
        return f"No other method can use the {own_fit} here.", False
    has_learned = state.taken[-1].member in (_GRID, _FEATURES)
    is_planned_under_noise = (result.plan or has_learned) and is_random(result.best.simulator)
    if model.domain is None and has_one_plan(task.model) and not is_planned_under_noise:
        return "", False
    is_exact = task.structure.is_linear_under_jumps and _has_quadratic_value(task, result)
    is_open = not (has_learned or is_exact or result.is_surely_exact())
    if is_open and (shortfall := _shortfall(auto, task, result)):
        return shortfall, False
    earlier = [turn.result for turn in state.taken[:-1] if turn.result]
    rivals = [state.start, *earlier] if state.start else earlier
    outcome = conclude(task, result, rivals, None, bool(own_fit))
    status = outcome.verdict.status
    if status in _MENDABLE:
        return f"The final check says {status}.", status in _FLAWS
    is_local = is_open and model.domain is None and has_one_plan(model)
    return _noise_matters(auto, task, outcome) if is_local else "", False


def _noise_matters(auto: Auto, task: Task, outcome: Outcome) -> str:
    """What fresh paths show to be left for learning to gain, or ""."""
    paths = outcome.paths
    forecast = outcome.result.forecast
    if forecast and has_costly_tail(task.scales, paths.cost, paths.costs, forecast.planned):
        return "Rare failures add to the cost."
    size = task.scales.size_of_paths(paths.costs, paths.terminal_costs)
    deviation = float(paths.costs.std())
    plan = outcome.result.plan
    if outcome.residual is not None:
        residual = outcome.residual * size
    elif plan and not has_active_constraint(task, plan):  # Its value then holds no prices.
        residual = bellman_residual(outcome.simulator, outcome.value, task.starts(), task.seed)
    else:
        if _learner(auto, task) == _GRID and deviation > auto.heavy_noise * size:
            return "The noise is heavy, and a policy near its constraints may gain by reacting."
        return ""
    # The residual's variance over that of the costs is the squared relative error of Z. A greedy
    # policy loses about that share of what the noise costs. For a sum of p squared noises, that
    # cost is √(p / 2) deviations.
    mean_error = paths.cost - outcome.result.best.predicted
    variance = residual * residual - mean_error * mean_error
    deviations = math.sqrt(max(1, task.model.noise_dim / 2))
    is_large = deviations * variance > auto.residual_loss * size * deviation
    is_heavy = forecast and paths.cost - forecast.planned > auto.noise_share * size
    if not (is_large or is_heavy) or _has_quadratic_value(task, outcome.result):
        return ""  # The residual of an exact quadratic is an error of sampling.
    if is_large:
        return f"The value misses its Bellman equation by {residual:.3g} along fresh paths."
    # A policy that commits to one of several routes solves its equation along its own paths.
    if _learner(auto, task) != _LEARNING and not _holds_when_exploring(task, outcome.result):
        return "The noise makes much of the cost, and the value fails on paths that explore."
    return ""


def _holds_when_exploring(task: Task, result: Result) -> bool:
    value = result.best.value
    if type(value) is not FittedValue or not value.basis.is_quadratic:
        return True
    quadratic = LoadedValue(copy.deepcopy(value), task.model.discount, is_timeless=False)
    settings = settings_of(_ON_FEATURES, task.problem)
    return is_noise_light(task.problem, quadratic, settings, task.seed)


def _has_quadratic_value(task: Task, result: Result) -> bool:
    model = task.model
    if model.limits is not None or model.fuel is not None:
        return False
    return task.structure.is_linear_quadratic and is_linear_quadratic_along(
        model, result.best.states
    )


def _shortfall(auto: Auto, task: Task, result: Result) -> str:
    """What the scoring paths show to be left for learning to gain, or ""."""
    best = result.best
    if task.model.domain is not None:
        if covers_domain(best.simulator, best.value, task.scales, task.seed):
            return ""
        return "The local policy does not cost what it predicts over the domain."
    plant = task.nominal
    if (
        plant.model.triggers
        and not has_one_plan(task.model)
        and not has_additive_noise(plant.model, plant.scales)
    ):
        return "The size of the noise or of its jumps varies, and a plan's feedback ignores that."
    if auto.falls_short(task, result):
        if has_one_plan(task.model):
            return "The cost is well above what linear feedback around the plan predicts."
        return "The cost is above that of the best plan with full information."
    return ""
