"""`Auto`, and all the rules by which it chooses methods."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch_fbsde.methods.entries as entries
from torch_fbsde._core.status import Status
from torch_fbsde.bases.custom import is_quadratic
from torch_fbsde.bases.spline import Spline
from torch_fbsde.evaluation.fresh_paths import is_random
from torch_fbsde.evaluation.shortfall import covers_domain, exceeds_prediction, has_costly_tail
from torch_fbsde.methods.actor_critic.options import ActorCritic
from torch_fbsde.methods.built_in import BuiltIn
from torch_fbsde.methods.candidate import Result
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.girsanov.method import Girsanov
from torch_fbsde.methods.outer_loop import Ending, Entry, OuterLoop, Reason
from torch_fbsde.methods.trajectory.options import TrajectoryOptimisation
from torch_fbsde.methods.value_iteration.options import ValueIteration
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.family import Family
from torch_fbsde.models.scales import cost_unit
from torch_fbsde.problems.simulation import Simulation

Check = Callable[[Ending], Status]
"""What the final check would say of a result."""

# What the final check can find in a local policy, and learning may mend:
_FLAWS = (Status.DIVERGED, Status.CONSTRAINT_VIOLATED)  # With these it loses at any cost.
_MENDABLE = (*_FLAWS, Status.VALUE_MISMATCH, Status.RESTING_CONTROL_BETTER)


@dataclass(frozen=True, kw_only=True, repr=False)
class Auto(BuiltIn):
    """The default. It chooses methods from the problem, and from how the earlier ones did.

    A domain of few states gets `ValueIteration`, as does a problem of few states that stops or
    never ends, for which a domain is found. Any other problem gets `TrajectoryOptimisation`,
    then `Girsanov` if a regression can gain, and then `ActorCritic` if the noise or the starts call
    for it. `solution.choices` says which rule chose each.

    Args:
        learn: True always ends with `ActorCritic`, and False never does. Either one plans first,
            also where a domain would get `ValueIteration`.
        grid_states: The most states of a domain that gets value iteration. With more, a basis over
            the domain has to be coarse, and the actor-critic does better.
        light_noise: If the noise adds less than this part to the cost of a problem that is not
            affine in the control, no regression follows the plan.
        shortfall: The actor-critic follows if the cost exceeds by this part what linear feedback
            around the best plan predicts.
        episode_shortfall: The same for a problem that stops, never ends, draws parameters or has a
            sensor.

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

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.learn, bool | None):
            raise ValueError(f"learn is {self.learn!r}. Pass True, False or None.")


class Rules:
    """Those of `auto` for one solve.

    Args:
        check: Without it, the final check calls for no learning.
    """

    def __init__(self, auto: Auto, context: Context, check: Check | None = None) -> None:
        self._auto, self._context, self._check = auto, context, check

    def entries(self) -> list[Entry]:
        """The stages that may run, in their order."""
        context = self._context
        if reason := self._for_value_iteration():
            rule = entries.always(reason)
            return [entries.value_iteration(ValueIteration(), context, rule, local_solver(context))]
        local = self._local_context()
        planner = TrajectoryOptimisation()
        rule = entries.always("A plan without noise is the quickest way to a first policy.")
        listed = [entries.trajectory(planner, local, rule)]
        if self._has_clouds:
            listed.append(entries.girsanov(Girsanov(), local, self._for_girsanov))
            listed.append(entries.back_off(planner, local))
        if self._auto.learn is not False:
            listed.append(entries.actor_critic(ActorCritic(), context, local, self._for_learning))
        return listed

    @property
    def _has_clouds(self) -> bool:
        """Whether Girsanov's iteration applies: it needs a horizon, and sees the whole state."""
        return not (self._context.model.is_episodic or isinstance(self._context.model, Family))

    def _local_context(self) -> Context:
        """If learning is expected, the options of a regression are for that alone."""
        has_domain = self._context.model.domain is not None
        if self._auto.learn or (self._auto.learn is None and has_domain):
            return self._context.with_defaults("initial_control")
        return self._context

    def prefers_a_grid(self) -> bool:
        """For a problem that stops or never ends: whether it is worth finding a domain."""
        model, options = self._context.model, self._context.options
        is_open = options.initial_control is None and self._auto.learn is None
        is_small = model.state_dim <= self._auto.grid_states and not model.is_black_box
        return is_open and is_small and not self._has_closed_form()

    def _has_closed_form(self) -> bool:
        model, shared = self._context.model, self._context.shared
        if self._context.options.own_fit:
            return False
        return model.is_endless and model.stopping is None and shared.is_regulator

    def _for_value_iteration(self) -> str:
        model, options = self._context.model, self._context.options
        if self._auto.learn is not None or model.domain is None or self._has_closed_form():
            return ""
        if model.state_dim <= self._auto.grid_states:
            return "The domain has few enough states for a fine grid."
        if (basis := options.basis) is not None and (
            isinstance(basis, Spline) or is_quadratic(basis)
        ):
            return "The problem has a domain, and the basis suits value iteration."
        return ""

    def _for_girsanov(self, ending: Ending | None) -> Reason | None:
        context, options = self._context, self._local_context().options
        if ending is None:
            return None
        result, model = ending.result, context.model
        if (plan := result.plan) is None:
            return Reason("No plan was found.")
        if result.hopeless or (context.is_exact(result) and not options.asks_for_regression):
            return None
        if not plan.is_solvable or context.binds(plan):  # A regression knows no constraints.
            return None
        if not (options.early_stopping or model.constraints.size):
            return Reason("early_stopping is off.")
        if plan.optimality and plan.settled and not options.asks_for_regression:
            return None
        if not (model.budget.allows_fitting or options.asks_for_regression):
            is_engine = isinstance(model.transition.dynamics, Simulation)
            suffices = result.best.form == "linear" and plan.settled and result.is_as_predicted
            if is_engine or suffices:
                return None
        excess = abs(result.best.cost - plan.cost) / cost_unit(plan.cost, context.scales)
        # An affine problem's plan is left rough, and its regression costs little.
        is_polished = not (
            isinstance(model, AffineModel) or context.planner.program.priced_by_noise
        )
        is_smooth = plan.settled and options.basis is None
        if is_polished and is_smooth and not options.own_fit and excess < self._auto.light_noise:
            return None
        return Reason("No constraint binds, so a regression may improve on the plan's feedback.")

    def _for_learning(self, ending: Ending | None) -> Reason | None:
        if ending is None:
            return None
        context, result = self._context, ending.result
        model = context.model
        if result.hopeless or (result.plan and not result.plan.is_solvable):
            return None
        if self._auto.learn:
            return Reason("learn=True asks for it.")
        if model.domain is None and not model.budget.allows_fitting:
            return None
        if context.options.own_fit and (model.domain is not None or not self._has_clouds):
            return Reason(f"No other method can use the {context.options.own_fit} here.")
        is_planned_under_noise = result.plan and is_random(result.best.simulator)
        if model.domain is None and self._has_clouds and not is_planned_under_noise:
            return None
        if not context.is_exact(result) and (shortfall := self._shortfall(result)):
            return Reason(shortfall)
        if self._check is None or not context.options.early_stopping:
            return None
        status = self._check(ending)
        if status not in _MENDABLE:
            return None
        return Reason(f"The final check says {status}.", status in _FLAWS)

    def _shortfall(self, result: Result) -> str:
        """What the scoring paths show to be left for learning to gain, or ""."""
        context, best = self._context, result.best
        scales = context.scales
        seed = context.options.seed
        if context.model.domain is not None:
            if covers_domain(best.simulator, best.value, scales, seed):
                return ""
            return "The local policy does not cost what it predicts over the domain."
        if self.falls_short(result):
            if self._has_clouds:
                return "The cost is well above what linear feedback around the plan predicts."
            known = " that knows all" if context.model.hides else ""
            return f"The cost is above that of the best plan{known}."
        if not (self._has_clouds and result.ideal):
            return ""
        if has_costly_tail(best.simulator, scales, best.costs, result.ideal[0], seed):
            return "Rare failures add to the cost."
        return ""

    def falls_short(self, result: Result) -> bool:
        """Whether the noise costs more than it would if the problem were linear around its plan."""
        context, allowed = self._context, self._auto.shortfall
        if result.ideal is None or context.is_exact(result):
            return False
        if not self._has_clouds:  # No regression has improved on the plan's feedback.
            cost, lowest = result.best.cost, result.ideal[0]
            return not cost - lowest <= self._auto.episode_shortfall * cost_unit(
                cost, context.scales
            )
        return exceeds_prediction(context.scales, result.best.estimate, result.ideal, allowed)


def local_loop(context: Context) -> OuterLoop:
    """A solve within another, which learns no network."""
    return OuterLoop(Rules(Auto(learn=False), context).entries(), context.options, context.clock)


def local_solver(context: Context) -> Callable[[], Result] | None:
    """What gives value iteration a first policy that meets the constraints, if there are any."""
    if not context.model.constraints.size or context.model.is_episodic:
        return None
    return lambda: local_loop(context.with_defaults()).run().latest().result
