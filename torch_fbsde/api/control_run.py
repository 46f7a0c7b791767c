"""The solve of a control problem."""

from __future__ import annotations

import copy
import dataclasses
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.clock import Clock
from torch_fbsde._core.group import Group
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.status import SUCCESS, Status, Verdict
from torch_fbsde._core.warn import AccuracyWarning, ProblemWarning, warn
from torch_fbsde.api.controllers import controller_of, fixed_controller
from torch_fbsde.api.run import Run
from torch_fbsde.api.solution import Solution
from torch_fbsde.bases.assemble import describe
from torch_fbsde.evaluation.audit import distrust, plans_truly, simulates_truly
from torch_fbsde.evaluation.finer import grid_advice
from torch_fbsde.methods.assembly import Choice, description, entries_of, needs_a_domain
from torch_fbsde.methods.auto import Auto, Rules
from torch_fbsde.methods.candidate import Result, Scored
from torch_fbsde.methods.chain import members_of
from torch_fbsde.methods.conclusion import Outcome, conclude
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.design import at_bound, choose_design, fixed_at, free_numbers
from torch_fbsde.methods.girsanov.method import Girsanov, settings_of
from torch_fbsde.methods.holding import PastTheHorizon
from torch_fbsde.methods.options import Options
from torch_fbsde.methods.outer_loop import Ending, Entry, OuterLoop
from torch_fbsde.methods.protocol_stage import ProtocolStage
from torch_fbsde.methods.schedule.context import context_of
from torch_fbsde.methods.trajectory.options import TrajectoryOptimisation
from torch_fbsde.methods.trust import coverage_of
from torch_fbsde.methods.unused import unused_option
from torch_fbsde.methods.value_iteration.options import ValueIteration
from torch_fbsde.methods.value_iteration.reach import with_a_domain
from torch_fbsde.models.base import Model
from torch_fbsde.models.choose import model_of
from torch_fbsde.models.family import Family
from torch_fbsde.models.fingerprint import fingerprint, fixed_probes
from torch_fbsde.models.scales import Scales
from torch_fbsde.planning.passes import Pass
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.controller import Controller
from torch_fbsde.policies.given import GivenPolicy
from torch_fbsde.policies.hold import Hold
from torch_fbsde.problems.calls import call, times_like
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.free import HORIZON
from torch_fbsde.regression.learning import is_learnable
from torch_fbsde.values.value import FittedValue, Value

_NOT_LEARNED = (
    "The noise costs more than the best plan predicts, so learning may find a better controller. "
    "It takes tens of millions of steps, and does not start by itself for a black box. Pass "
    "method=Auto(learn=True) to start it, or Auto(learn=False) to do without."
)

_STILL_CHOOSING = Verdict(
    Status.TIME_LIMIT, "The search for what is free had not ended. Raise time_limit=."
)


class ControlRun(Run):
    def __init__(self, problem: ControlProblem, options: Options, group: Group) -> None:
        options = dataclasses.replace(options, method=options.method or Auto())
        super().__init__(options, group)
        self.problem, model = problem, model_of(problem, options.device)
        self.passes: list[Pass] = []  # that led to the first plan, if they were watched
        # The constructor has tried the functions, but they may have been edited since.
        first = model.x0.new_zeros(1, dtype=torch.long)
        model.require_deterministic(first, model.x0.expand(1, 2, -1), model.trial)
        self._free = free_numbers(problem)
        self._nominal = model.base if isinstance(model, Family) else model  # as it was posed
        self._chosen: dict[str, float] = {}
        self._unchosen: Verdict | None = None  # if the time limit ended the search for those
        self._clock = Clock(options.time_limit, group)
        if model.is_episodic and not problem.is_family:
            context = Context(model, options, group, None, self._clock)
            if needs_a_domain(options.method, context):
                self.problem = with_a_domain(problem, context)
                model = model_of(self.problem, options.device)
        self.begin(model)

    def begin(self, model: Model, scales: Scales | None = None) -> None:
        """Start afresh on this model of the problem."""
        self.model, self.context = (
            model,
            context_of(model, self.options, self.group, scales, self._clock),
        )
        self._measured = None if scales else self.context.scales
        parts = (self.options, self.context.clock, self.context.keeps, self.group.agree)
        self.loop = OuterLoop(self._entries(), *parts)
        self._outcome: tuple[object, Outcome] | None = None  # the latest, and what it is of
        self._solution: tuple[Outcome, Solution] | None = None

    def _entries(self) -> list[Entry]:
        def check(ending: Ending) -> Status:
            return self._concluded(ending, None).verdict.status

        return entries_of(self.options.method, self.problem, self.context, check)

    def watch_passes(self) -> None:
        """Have the first search for a plan fill `passes`."""
        if not self.passes:
            self.context.shared.pass_logs = []

    def _fix(self, chosen: dict[str, float], scales: Scales | None) -> None:
        self.problem, self._chosen = fixed_at(self.problem, chosen), chosen
        is_watched = self.context.shared.pass_logs
        self.begin(model_of(self.problem, self.options.device), scales=scales)
        self.context.shared.pass_logs = is_watched

    def state_dict(self) -> dict[str, Any]:
        """With what planning has settled beside the plan: revised scales, and what was free."""
        scales = self.context.scales
        return super().state_dict() | {
            "scales": None if scales is self._measured else list(scales[:4]),
            "horizon": self._chosen.get(HORIZON),
            "design": {name: value for name, value in self._chosen.items() if name != HORIZON},
        }

    @solver_mode()
    def restore(self, stored: dict[str, Any]) -> None:
        scales = None
        if stored["scales"]:
            *tensors, cost = stored["scales"]
            moved = [each.to(self.model.device) for each in tensors]
            scales = Scales._make([*moved, cost, self.context.scales.baseline])
        horizon = {HORIZON: stored["horizon"]} if stored["horizon"] else {}
        if chosen := stored["design"] | horizon:
            self._fix(chosen, scales)
        elif scales:
            self.begin(self.model, scales=scales)
        super().restore(stored)
        self._outcome = None
        if self.model.is_black_box:
            self.model.transition.calls = int(self.loop.history[-1].get("simulator_calls", 0))

    @property
    def best(self) -> Scored:
        return self.loop.best().result.best

    @property
    def learning(self) -> FittedValue | None:
        """The value whose features learn, if there is one. It need not be that of the `best`."""
        stage: Any = self.loop.entry.stage
        is_given = isinstance(stage, ProtocolStage) and stage.learning is not None
        value = stage.learning.fitted if is_given else self.best.value
        return value if isinstance(value, FittedValue) and is_learnable(value.basis) else None

    @solver_mode()
    def step(self) -> dict[str, float]:
        """If the compiled loops prove wrong as a stage ends, the solve begins again eagerly."""
        if free_numbers(self.problem):
            members = members_of(self.options.method)
            planners = (each for each in members if isinstance(each, TrajectoryOptimisation))
            chosen = choose_design(
                self.problem, self.context, next(planners, TrajectoryOptimisation())
            )
            self._unchosen = _STILL_CHOOSING if chosen.is_cut_short else None
            self._fix(chosen.values, chosen.scales)
            self.context.shared.plans = chosen.plan(self.context)
        record, logs = self.loop.step(), self.context.shared.pass_logs
        if logs and not self.passes and (plan := self.loop.latest().result.plan):
            self.passes = logs[0].towards(plan)
        if (calls := self.model.transition.calls) is not None:
            record["simulator_calls"] = calls
        if not (self.loop.has_stopped or self.loop.done):
            return record
        if self.group.agree(self._compiled_truly(self.loop.latest().result)):
            return record
        distrust(self.model)
        self.begin(self.model)
        return self.step()

    def _compiled_truly(self, result: Result) -> bool:
        model, best, plan = self.model, result.best, result.plan
        if not model.compiles():
            return True
        if plan and not plans_truly(self.context.planner.program, plan.states, plan.controls):
            return False
        return not best.simulator.is_native or simulates_truly(best.simulator, self.options.seed)

    @solver_mode()
    def _snapshot(self, policy: FeedbackPolicy, value: Value) -> tuple[FeedbackPolicy, Value]:
        """Copies, since later steps overwrite a candidate."""
        shared = {id(part): part for part in policy.users_code()}
        if isinstance(policy, GivenPolicy):  # It has its own copy of whatever can be copied.
            shared[id(policy.function)] = policy.function
        policy, value = copy.deepcopy((policy, value), shared)
        if self.model.is_endless:
            policy.truncate(1)
        return policy, value.requires_grad_(False)

    @solver_mode()
    def draft(self) -> Controller:
        policy = self._snapshot(self.best.policy, self.best.value)[0]
        hold = Hold(0) if self.model.is_endless else None  # No other has been tried.
        if not self.problem.is_family:  # Its slopes would take a plan at every iteration.
            return fixed_controller(policy, self.model, hold)
        return controller_of(policy, self.model, hold)

    @solver_mode()
    def _concluded(self, ending: Ending, unfinished: Verdict | None) -> Outcome:
        key = len(self.loop.history), ending.result.best, unfinished
        if self._outcome is None or self._outcome[0] != key:
            outcome = conclude(self.context, ending, self.loop.earlier_stages(), unfinished)
            policy, value = self._snapshot(outcome.policy, outcome.value)
            outcome = outcome._replace(policy=policy, value=value)
            if outcome.verdict == SUCCESS:
                unused = unused_option(self.loop, self.options, outcome.ending)
                outcome = outcome._replace(verdict=unused or SUCCESS)
            self._outcome = key, outcome
        return self._outcome[1]

    @solver_mode()
    def solution(self) -> Solution:
        outcome = self._concluded(self.loop.best(), self.loop.unfinished() or self._unchosen)
        ending = outcome.ending
        if self._solution is None or self._solution[0] is not outcome:
            self._solution = outcome, self._solution_of(outcome)
            self._advise(self._solution[1], outcome)
        if ending.result.caveat:
            warn(ending.result.caveat)
        is_held_back = self.options.method == Auto() and self._solution[1].converged
        is_held_back &= not self.model.budget.allows_fitting
        if is_held_back and Rules(Auto(), self.context).falls_short(ending.result):
            warn(_NOT_LEARNED)
        return self._solution[1]

    def _advise(self, solution: Solution, outcome: Outcome) -> None:
        bound, grid = at_bound(self._free, self._chosen), ""
        # Coarse steps may also be why a solve failed.
        is_moot = solution.status in (Status.UNBOUNDED, Status.INFINITE_OBJECTIVE)
        is_moot |= self.model.is_endless and solution.status == Status.DIVERGED
        if not (is_moot or self.loop.is_late):
            grid = grid_advice(outcome.simulator, self.context.scales, self.options.seed)
        solution.advice = " ".join(filter(None, (bound, grid)))
        for text, category in ((bound, ProblemWarning), (grid, AccuracyWarning)):
            if text:
                warn(text, category)

    def _solution_of(self, outcome: Outcome) -> Solution:
        ran = [(self.loop.entries[position], rule) for position, rule in self.loop.ran]
        return Solution(
            self.problem,
            self.model,
            outcome,
            coverage_of(self.context, outcome),
            PastTheHorizon(self.context, outcome),
            self.options.seed,
            list(self.loop.history),
            tuple(Choice(entry.method, rule) for entry, rule in ran if not entry.is_continuation),
            tuple(name for name in self._free if name != HORIZON),
        )

    def settings(self) -> dict[str, Any]:
        options = self.options
        chosen = {"basis": options.basis, "paths": options.paths, "tolerance": options.tolerance}
        for entry in self.loop.entries:  # The first regression that reads them fills them in.
            stage: Any = (
                entry.stage if isinstance(entry.method, Girsanov | ValueIteration) else None
            )
            if stage and stage.context is self.context:
                if isinstance(stage, ProtocolStage) and isinstance(stage.method, Girsanov):
                    with stage.task.active():
                        stage = settings_of(stage.method, stage.task.problem)
                chosen = {name: getattr(stage, name) for name in chosen}
                break
        basis: Any = chosen["basis"]
        return chosen | {
            "seed": options.seed,
            "method": description(options.method),
            "basis": basis and describe(basis),
            "regressor": repr(options.regressor),
        }

    def fingerprint(self) -> Tensor:
        return fingerprint(self._nominal, self._free.values())

    def guess_fingerprint(self) -> Tensor:
        control = self.context.control
        if control is None:
            return super().guess_fingerprint()
        if callable(control):
            steps, x, _ = fixed_probes(self._nominal)
            control = call(control, x, times_like(self._nominal.times[steps], x), x)
        return control.flatten().nan_to_num().cpu()
