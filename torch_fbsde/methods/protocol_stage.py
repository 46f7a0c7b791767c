"""The stage that runs a `Method` through its `init`, `step` and `policy`."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_tensor
from torch_fbsde._core.copies import working_copy
from torch_fbsde._core.random import derive_seed
from torch_fbsde.evaluation.objective import Score, gain, is_better
from torch_fbsde.methods.base import LinearFeedback, Method, Step
from torch_fbsde.methods.built_in import BuiltIn
from torch_fbsde.methods.candidate import Candidate, Result, Scored
from torch_fbsde.methods.chance_constraints import meets_constraints
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.from_plan import value_around
from torch_fbsde.methods.stage import History, Iteration, Progress, Stage, State
from torch_fbsde.methods.unfinished import unchanged
from torch_fbsde.models.scales import cost_unit
from torch_fbsde.parts.greedy import Greedy, greedy_policy, task_for
from torch_fbsde.parts.task import Task
from torch_fbsde.parts.value import ValueFunction
from torch_fbsde.planning.plan import Plan
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.controller import Controller
from torch_fbsde.policies.given import GivenPolicy
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.sampling.guess import checked_control

_TIE = 1e-3  # of the cost: a first fit that loses less than this replaces the policy before it
_MOST_DOUBT = 0.02  # of the cost: sampling error excuses no larger loss
# Figures that any method may report under their own names:
_KNOWN_FIGURES = ("residual", "held_out_residual", "condition", "gradient_norm")


@dataclass(kw_only=True)
class ProtocolState(State):
    own: dict[str, Any] | None = None  # the method's latest, from its first step on
    best: dict[str, Any] | None = None  # that whose policy is the best so far
    origin: Candidate | None = None  # an earlier result, which stands until there is a `best`
    fitted: bool = False  # whether a regression gave the origin
    plan: Plan | None = None  # that it grew from; see `Result` for the rest
    promise: float = math.inf
    ideal: tuple[float, float] | None = None
    failure: str = ""


class ProtocolStage(Stage[ProtocolState]):
    """A built-in method goes on from `initial_control` too, and has to match what it began with."""

    def __init__(self, context: Context, method: Method, problem: ControlProblem) -> None:
        for name in ("init", "step", "policy"):
            if getattr(type(method), name) is getattr(Method, name):
                raise ValueError(f"{type(method).__name__} has no {name} method. Define it.")
        self.context = context
        self.method = method
        self._problem = problem
        self._name = type(method).__name__
        self._best: tuple[Scored, Score] | None = None  # for the state's `best`
        self._start: FeedbackPolicy | None = None
        self.learning: ValueFunction | None = None  # that of the latest step

    @functools.cached_property
    def task(self) -> Task:
        context = self.context
        return Task(self._problem, context.model, context.scales, context.group)

    @contextlib.contextmanager
    def _at_work(self) -> Iterator[None]:
        with self.task.active(), torch.enable_grad():
            yield

    def init(self, start: Result | None) -> ProtocolState:
        vars(self).pop("task", None)  # An earlier stage may have revised the scales.
        self._start = start and start.best.policy
        self._best = None
        if not (start and isinstance(self.method, BuiltIn)):
            return ProtocolState()
        origin = self.context.adopted(start)
        inherited = {name: getattr(start, name) for name in ("fitted", "plan", "promise", "ideal")}
        return ProtocolState(origin=origin, **inherited) if origin else ProtocolState()

    def restore(self, stored: dict[str, Any], start: Result | None) -> ProtocolState:
        context = self.context
        rebuilt: dict[str, Any] = {
            "progress": Progress(stored["progress"]),
            "origin": stored["origin"] and context.restored(stored["origin"], stored["fitted"]),
            "plan": Plan.restore(stored["plan"], context.model.x0),
        }
        state = ProtocolState(**(copy.deepcopy(stored) | rebuilt))
        self._start = start and start.best.policy
        self._best = None if state.best is None else self._scored(state.best)
        return state

    def result(self, state: ProtocolState) -> Result:
        best = self._standing(state)
        has_value = isinstance(best, Candidate)
        return Result(
            best,
            state.plan,
            state.promise,
            state.fitted if self._best is None else has_value,
            state.failure,
            predicts=has_value,
            ideal=state.ideal,
        )

    def _standing(self, state: ProtocolState) -> Scored:
        if self._best is None and state.origin is None:  # The time ran out before a first step.
            state.origin = self.context.resting()
        return self._best[0] if self._best else cast(Scored, state.origin)

    def step(self, state: ProtocolState, history: History) -> Iteration:
        iteration = self.context.clock.in_time(lambda: self._iterate(state, len(history)))
        return iteration or unchanged(self.context, self._standing(state))

    def _iterate(self, state: ProtocolState, number: int) -> Iteration:
        context = self.context
        seed = derive_seed(context.options.seed, "own", number)
        with self._at_work():
            own = self._first_state(state) if state.own is None else copy.deepcopy(state.own)
            step = self.method.step(self._problem, own, seed)
        if not isinstance(step, Step):
            raise ValueError(
                f"{self._name}.step returned {type(step).__name__}. Return "
                "fb.methods.Step(state, converged, figures)."
            )
        own = self._storable(step.state)
        self.learning = step.value
        is_unchanged = step.step_size == 0 and (self._best or state.origin)
        trial = None if is_unchanged else self._scored(own)
        is_taken = trial is not None and self._replaces(state, trial, step)
        if is_taken:
            self._best = trial
            state.best = own
            state.origin = None
        state.own = own
        state.failure = step.failure
        state.progress = _progress(step, state.plan)

        best = self._standing(state)
        size = (1.0 if step.step_size is None else step.step_size) if is_taken else 0.0
        iteration = context.iteration(best.costs, best.states, best.predicted, size, None)
        figures = {
            name if name in _KNOWN_FIGURES else f"method/{name}": float(value)
            for name, value in (step.figures or {}).items()
        }
        return iteration._replace(record=iteration.record | figures)

    def _first_state(self, state: ProtocolState) -> dict[str, Any]:
        context = self.context
        policy = state.origin.policy if state.origin else self._start
        with torch.no_grad():
            if policy is None and context.control is not None and isinstance(self.method, BuiltIn):
                policy = self._given(context.control, context.local_candidate(form="linear"))
            elif not isinstance(self.method, BuiltIn):
                policy = copy.deepcopy(policy)
        self.task.start = policy if isinstance(self.method, BuiltIn) else None
        controller = None if policy is None else Controller(policy, None)
        return self._storable(self.method.init(self._problem, controller))

    def _replaces(self, state: ProtocolState, trial: tuple[Scored, Score], step: Step) -> bool:
        if self._best is not None:
            return step.step_size is not None or is_better(trial[1], self._best[1])
        origin = state.origin
        if origin is None:
            return True
        context = self.context
        if len(origin.costs) != len(trial[0].costs):
            context.score(origin, context.starts())
        error = gain(trial[0].costs, origin.costs, context.model.aversion).error
        unit = cost_unit(origin.cost, context.scales)
        doubt = min(2 * error, _MOST_DOUBT * unit) if math.isfinite(error) else 0.0
        margin = _TIE * unit + doubt
        return is_better(Score(trial[1].value), Score(origin.cost), -margin)

    def _storable(self, value: Any, where: str = "state") -> Any:
        """A copy without any autograd graph, which a checkpoint can hold."""
        if isinstance(value, dict):
            return {key: self._storable(item, f"{where}[{key!r}]") for key, item in value.items()}
        if where != "state":
            if isinstance(value, Tensor):
                return value.detach().clone()
            if isinstance(value, list | tuple):
                return [self._storable(item, f"{where}[{k}]") for k, item in enumerate(value)]
            if value is None or type(value) in (bool, int, float, str):
                return value
        raise ValueError(
            f"{self._name}'s {where} is of type {type(value).__name__}, which a checkpoint "
            "cannot hold. A state is a dictionary of tensors, numbers, strings, and lists and "
            "dictionaries of them. Keep a module or an optimiser as its state_dict()."
        )

    def _scored(self, own: dict[str, Any]) -> tuple[Scored, Score]:
        context = self.context
        with self.task.active():
            given = self.method.policy(self._problem, copy.deepcopy(own))
            scored: Scored
            if isinstance(given, Greedy):
                scored = self._greedy(given)
                cost = context.score(scored, context.starts())
            else:
                blank = context.local_candidate(form="linear")
                scored = Scored(context.model, blank.value, self._without_value(given, blank))
                cost = context.score(scored, context.starts())
                value_around(context.planner, scored.simulator, blank, cost)
        met = not context.model.constraints.size or meets_constraints(context, scored)
        return scored, Score(cost, met)

    def _greedy(self, given: Greedy) -> Candidate:
        """On a copy of its value, which the method may go on changing."""
        value = working_copy(given.value, torch.float64, self.context.model.device)
        policy = greedy_policy(task_for(self._problem, value, self._name), value)
        candidate = Candidate(self.context.model, policy.value, policy)
        candidate.given_basis = getattr(self.method, "basis", None)
        return candidate

    def _without_value(self, given: Any, blank: Candidate) -> FeedbackPolicy:
        if isinstance(given, LinearFeedback):
            _fill(blank.policy, given)
            return blank.policy
        return self._given(
            checked_control(self.context.model, given, f"{self._name}.policy"), blank
        )

    def _given(self, control: Any, blank: Candidate) -> GivenPolicy:
        model = self.context.model
        parts = (blank.value, model.transition, model.objective.control_weight, model.limits)
        return GivenPolicy(*parts, control=control)


def _progress(step: Step, plan: Plan | None) -> Progress:
    """A policy around a settled `plan` is at an optimum, whatever becomes of a method after it."""
    if step.converged:
        return Progress.AT_REST
    if not (step.failure or step.stalled):
        return Progress.MOVING
    if plan and plan.settled:
        return Progress.AT_REST
    return Progress.FAILED if step.failure and not plan else Progress.STALLED


def _fill(policy: FeedbackPolicy, given: LinearFeedback) -> None:
    assert isinstance(policy, LinearPolicy)
    for name, value in vars(given).items():
        table, part = getattr(policy, name), as_tensor(f"LinearFeedback's {name}", value)
        if part.shape not in ((), table.shape, table.shape[1:]):
            raise ValueError(
                f"LinearFeedback's {name} has shape {tuple(part.shape)}. Pass shape "
                f"{tuple(table.shape[1:])}, or {tuple(table.shape)} with a row per step."
            )
        table.copy_(part)
