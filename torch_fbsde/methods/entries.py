"""How each built-in method enters the outer loop."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

from torch_fbsde.methods.actor_critic.options import ActorCritic
from torch_fbsde.methods.actor_critic.stage import ActorCriticStage
from torch_fbsde.methods.candidate import Result
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.girsanov.method import Girsanov, require_room
from torch_fbsde.methods.outer_loop import Ending, Entry, Reason
from torch_fbsde.methods.protocol_stage import ProtocolStage
from torch_fbsde.methods.schedule.context import FamilyContext
from torch_fbsde.methods.schedule.stage import ScheduleStage
from torch_fbsde.methods.trajectory.back_off import BackOffStage
from torch_fbsde.methods.trajectory.episodes import EpisodeStage
from torch_fbsde.methods.trajectory.options import TrajectoryOptimisation
from torch_fbsde.methods.trajectory.stage import TrajectoryStage
from torch_fbsde.methods.value_iteration.options import ValueIteration
from torch_fbsde.methods.value_iteration.stage import ValueIterationStage

Rule = Callable[[Ending], Reason | None]

# The most iterations by default. A swing-up from a zero control takes about 10 of Girsanov's.
# Splines take 2 or 3 of value iteration, learned features about 10, and the actor-critic 20 to 50.
_GIRSANOV, _VALUE_ITERATION, _ACTOR_CRITIC = 60, 30, 150


def always(text: str) -> Callable[[object], Reason]:
    return lambda ending: Reason(text)


def trajectory(method: TrajectoryOptimisation, context: Context, rule: Rule) -> Entry:
    if isinstance(family := context, FamilyContext):
        limit = method.operating_points.bit_length() + method.back_off_rounds + 1
        return Entry(method, lambda: ScheduleStage(family, method), rule, None, limit)
    kind = EpisodeStage if context.model.is_episodic else TrajectoryStage
    return Entry(method, lambda: kind(context, method), rule, 1, 1)


def back_off(method: TrajectoryOptimisation, context: Context) -> Entry:
    """It follows the trajectory's entry, perhaps after others."""

    def rule(ending: Ending | None) -> Reason | None:
        plan = ending and ending.result.plan
        if not (context.model.constraints.size and plan and plan.is_solvable):
            return None
        return Reason("The problem has constraints, which must hold under the noise.")

    limit = method.back_off_rounds + 1
    return Entry(method, lambda: BackOffStage(context, method), rule, None, limit)


def girsanov(method: Girsanov, context: Context, rule: Rule) -> Entry:
    """The method gets those of its options that the solve was given."""
    problem = context.model.problem
    options = context.options
    given = {name: getattr(options, name) for name in ("basis", "regressor", "paths", "tolerance")}

    def make() -> ProtocolStage:
        completed = dataclasses.replace(method, **given)
        stage = ProtocolStage(context, completed, problem)
        with stage.task.active():
            require_room(completed, problem)
        return stage

    return Entry(method, make, rule, method.iterations, _GIRSANOV, options)


def value_iteration(
    method: ValueIteration, context: Context, rule: Rule, plan: Callable[[], Result] | None
) -> Entry:
    """`plan` gives a first result that meets the constraints near its own paths."""

    def make() -> ValueIterationStage:
        limit = context.options.iterations or _VALUE_ITERATION
        return ValueIterationStage(context, method, limit, plan)

    limit = method.iterations
    return Entry(method, make, rule, limit, _VALUE_ITERATION, context.options)


def actor_critic(method: ActorCritic, context: Context, before: Context, rule: Rule) -> Entry:
    """`before` is the context of the stages that it follows."""

    def make() -> ActorCriticStage:
        return ActorCriticStage(context, method, before)

    return Entry(method, make, rule, method.iterations, _ACTOR_CRITIC, context.options)
