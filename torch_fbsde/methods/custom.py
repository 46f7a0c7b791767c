"""The stage that runs a user's own `Method`."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_tensor
from torch_fbsde._core.random import derive_seed
from torch_fbsde.evaluation.objective import Score, is_better
from torch_fbsde.methods.base import LinearFeedback, Method, Step
from torch_fbsde.methods.candidate import Result, Scored
from torch_fbsde.methods.chance_constraints import meets_constraints
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.from_plan import value_around
from torch_fbsde.methods.stage import History, Iteration, Progress, Stage, State
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.controller import Controller
from torch_fbsde.policies.given import GivenPolicy
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.sampling.guess import checked_control


@dataclass(kw_only=True)
class CustomState(State):
    own: dict[str, Any]  # the method's latest
    best: dict[str, Any] | None = None  # that whose policy is the best so far


class CustomStage(Stage[CustomState]):
    def __init__(self, context: Context, method: Method, problem: ControlProblem) -> None:
        for name in ("init", "step", "policy"):
            if getattr(type(method), name) is getattr(Method, name):
                raise ValueError(f"{type(method).__name__} has no {name} method. Define it.")
        self.context, self._method, self._problem = context, method, problem
        self._name = type(method).__name__
        self._best: tuple[Scored, Score] | None = None  # for the state's `best`

    def init(self, start: Result | None) -> CustomState:
        policy = start and copy.deepcopy(start.best.policy)
        controller = policy and Controller(policy, None)
        with torch.enable_grad():
            return CustomState(own=self._storable(self._method.init(self._problem, controller)))

    def restore(self, stored: dict[str, Any], start: Result | None) -> CustomState:
        own, best = copy.deepcopy((stored["own"], stored["best"]))
        self._best = self._scored(best)
        return CustomState(progress=Progress(stored["progress"]), own=own, best=best)

    def result(self, state: CustomState) -> Result:
        assert self._best is not None
        return Result(self._best[0], promise=math.inf, predicts=False)

    def step(self, state: CustomState, history: History) -> Iteration:
        context, seed = self.context, derive_seed(self.context.options.seed, "own", len(history))
        with torch.enable_grad():
            step = self._method.step(self._problem, copy.deepcopy(state.own), seed)
        if not isinstance(step, Step):
            raise ValueError(
                f"{self._name}.step returned {type(step).__name__}. Return "
                "fb.methods.Step(state, converged, figures)."
            )
        state.own = self._storable(step.state)
        state.progress = Progress.AT_REST if step.converged else Progress.MOVING
        trial = self._scored(state.own)
        if taken := self._best is None or is_better(trial[1], self._best[1]):
            self._best, state.best = trial, state.own
        assert self._best is not None
        best = self._best[0]
        iteration = context.iteration(best.costs, best.states, best.predicted, float(taken), None)
        figures = {f"method/{name}": float(value) for name, value in (step.figures or {}).items()}
        return iteration._replace(record=iteration.record | figures)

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
        context, model = self.context, self.context.model
        blank = context.local_candidate(form="linear")
        given = self._method.policy(self._problem, copy.deepcopy(own))
        policy: FeedbackPolicy = blank.policy
        if isinstance(given, LinearFeedback):
            _fill(blank.policy, given)
        else:
            control = checked_control(model, given, f"{self._name}.policy")
            parts = (blank.value, model.transition, model.objective.control_weight, model.limits)
            policy = GivenPolicy(*parts, control=control)
        scored = Scored(model, blank.value, policy)
        cost = context.score(scored, context.starts())
        value_around(context.planner, scored.simulator, blank, cost)
        met = not model.constraints.size or meets_constraints(context, scored)
        return scored, Score(cost, met)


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
