"""The solve of a control problem."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._core.group import ALONE, Group
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.status import (
    SUCCESS,
    AccuracyWarning,
    Iteration,
    ProblemWarning,
    Progress,
    Status,
    Verdict,
    warn,
)
from torch_fbsde.api.design import at_bound, choose_design, fixed_at, free_numbers
from torch_fbsde.api.holding import PastTheHorizon, coverage_of, own_hold
from torch_fbsde.api.run import Run
from torch_fbsde.api.solution import Solution, controller_of, fixed_controller
from torch_fbsde.bases.assemble import describe, uses_terminal
from torch_fbsde.evaluation.audit import distrust, plans_truly, simulates_truly
from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.evaluation.finer import StepCheck, check_steps
from torch_fbsde.evaluation.set_points import find_governor, has_set_points
from torch_fbsde.methods.auto import Auto
from torch_fbsde.methods.base import Method
from torch_fbsde.methods.built_in import (
    SOLVE_OPTIONS,
    BuiltIn,
    Options,
    OwnFit,
    description,
    is_own,
)
from torch_fbsde.methods.checkpoint import frozen, thawed
from torch_fbsde.methods.conclusion import Outcome, conclude
from torch_fbsde.methods.girsanov.method import Girsanov
from torch_fbsde.methods.result import Result
from torch_fbsde.methods.succession import Chain, Choice, Turn, members_of
from torch_fbsde.methods.trajectory.method import TrajectoryOptimisation
from torch_fbsde.methods.value_iteration.reach import with_a_domain
from torch_fbsde.migrations.checkpoints import turns_from
from torch_fbsde.models.base import Model
from torch_fbsde.models.choose import fingerprint, fixed_probes, model_of
from torch_fbsde.models.scales import Scales
from torch_fbsde.models.schemes import EULER, StepScheme, first_scheme, on_scheme
from torch_fbsde.models.structure import has_one_plan, require_minimum
from torch_fbsde.parts.greedy import ValueFunction
from torch_fbsde.parts.task import Findings, Task
from torch_fbsde.planning.multi_start import Pass
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.controller import Controller
from torch_fbsde.problems.calls import call, times_like
from torch_fbsde.problems.control import MOST_SUBSTEPS, ControlProblem
from torch_fbsde.problems.dynamics import is_discrete
from torch_fbsde.problems.parameters import HORIZON
from torch_fbsde.regression.learning import is_learnable
from torch_fbsde.sampling.simulator import Simulator, checked_control
from torch_fbsde.values.value import FittedValue, Value

_NOT_LEARNED = (
    "The noise costs more than the best plan predicts, so learning may find a better controller. "
    "It takes tens of millions of steps, and does not start by itself for a black box. Pass "
    "method=Auto(learn=True) to start it, or Auto(learn=False) to do without."
)

_UNSAFE_CHANGE = (
    "If a told parameter changes by much at t = {:.3g} or earlier, the controller may break a "
    "constraint. Change it later or in smaller steps, or use a Replanner."
)

_MOST_REFINEMENTS = 3  # Each is a new solve, and a cost that still changes then is not smooth.

_STILL_CHOOSING = Verdict(
    Status.TIME_LIMIT, "The search for what is free had not ended. Raise time_limit=."
)


class ControlRun(Run):
    """It steps a `Chain` of the user's method, and has the result checked.

    Attributes:
        task: That of the `problem`, in which the steps and what was `Free` are fixed as the solve
            has chosen them.
        turns: The state of the `chain`.
        passes: Those that led to the first plan, if they were watched.
    """

    def __init__(self, problem: ControlProblem, options: Options, group: Group = ALONE) -> None:
        super().__init__(replace(options, method=options.method or Auto()), group)
        self._posed = problem
        self._chooses_steps = problem.has_open_steps
        self._refinements = 0
        self.passes: list[Pass] = []
        model = self._model_on(EULER) if self._chooses_steps else model_of(problem, options.device)
        # The constructor has tried the functions, but they may have been edited since.
        first = model.x0.new_zeros(1, dtype=torch.long)
        model.require_deterministic(first, model.x0.expand(1, 2, -1), model.trial)
        self._free = free_numbers(problem)
        self._nominal = model.nominal  # as it was posed
        self._learning: ValueFunction | None = None
        self.chain = self._chain()
        if self._chooses_steps:
            scheme = first_scheme(self._nominal.modes_at_start(), model.dt)
            model = model if scheme == EULER else self._model_on(scheme)
        self._pose(model)
        self._first_settings = self._settings  # A checkpoint's are compared with a new run's.

    def _model_on(self, scheme: StepScheme) -> Model:
        return model_of(on_scheme(self._posed, scheme), self.options.device)

    def _pose(self, model: Model) -> None:
        """Begin on these steps, with all else as the user has left it open."""
        self.problem = model.problem
        self._chosen: dict[str, float] = {}
        self._unchosen: Verdict | None = None  # if the time limit ended the search for those
        if model.domain is None and model.nominal is model and not has_one_plan(model):
            task = self._task_on(model)
            if any(isinstance(m, BuiltIn) and m.wants_a_domain(task) for m in self.chain.methods):
                self.problem = with_a_domain(task)
                model = model_of(self.problem, self.options.device)
        self._begin(model)

    def _chain(self) -> Chain:
        """Each built-in method gets those of the solve's options that it leaves open."""
        options = self.options
        members = members_of(options.method)
        read = {name for m in members if isinstance(m, BuiltIn) for name in m.options_read}
        unread = tuple(name for name in SOLVE_OPTIONS if name not in read)
        options.refuse(unread, " and ".join(type(member).__name__ for member in members))
        given = {name: getattr(options, name) for name in SOLVE_OPTIONS}
        given["regressor"] = options.regressor if is_own(options.regressor) else None
        return Chain(*(m.given(given) if isinstance(m, BuiltIn) else m for m in members))

    @property
    def bases(self) -> list[nn.Module]:
        """All those that the user has given."""
        found = (getattr(method, "basis", None) for method in self.chain.methods)
        return [basis for basis in found if isinstance(basis, nn.Module)]

    def _task_on(self, model: Model, scales: Scales | None = None) -> Task:
        options = self.options
        guess = options.initial_control
        if guess is not None and model.nominal is not model:
            raise ValueError(
                "initial_control does not combine with a sensor, or with parameters that are "
                "drawn. Leave it out, and compare with it by fb.evaluate."
            )
        task = Task(
            model.problem,
            model,
            Findings(model, scales if model.nominal is model else None, self.clock),
            self.clock,
            options.seed,
            self.group,
            None if guess is None else checked_control(model, guess),
            options.iterations,
            options.early_stopping,
            has_time_to_itself=not isinstance(options.method, Chain),
        )
        require_minimum(model.nominal, task.nominal.scales)
        return task

    def _begin(self, model: Model, scales: Scales | None = None) -> None:
        """Start afresh on this model of the problem. Bad options are refused before any work."""
        self.model = model
        self.task = task = self._task_on(model, scales)
        self._measured = None if scales else task.scales
        self._solution: tuple[object, Solution] | None = None
        if any(map(uses_terminal, self.bases)):
            raise ValueError("basis has Terminal features, which are for an FBSDE. Leave them out.")
        reason = self.chain.objection(task.problem)
        if reason:
            raise ValueError(
                f"{reason} Change the problem, or pass another method, such as Auto()."
            )
        with task.active():
            self._settings = self.chain.settings(task.problem)
            self.turns = self.chain.init(task.problem, None)

    def watch_passes(self) -> None:
        """Have the first search for a plan fill `passes`."""
        if not self.passes:
            self.task.findings.pass_logs = []

    def _fix(self, chosen: dict[str, float], scales: Scales | None) -> None:
        self.problem = fixed_at(self.problem, chosen)
        self._chosen = chosen
        logs = self.task.findings.pass_logs
        self._begin(model_of(self.problem, self.options.device), scales)
        self.task.findings.pass_logs = logs

    def state_dict(self) -> dict[str, Any]:
        """With what planning has settled beside the plan: the steps, scales, and what was free."""
        scales = self.task.scales
        steps = [*self.model.scheme, self._refinements, self.began_at]
        return super().state_dict() | {
            "turns": frozen(self.turns, self.bases),
            "scales": None if scales is self._measured else list(scales[:4]),
            "steps": steps if self._chooses_steps else None,
            "horizon": self._chosen.get(HORIZON),
            "design": {name: value for name, value in self._chosen.items() if name != HORIZON},
        }

    @solver_mode()
    def restore(self, stored: dict[str, Any]) -> None:
        if self._posed.has_open_steps:
            steps = stored["steps"] or [*EULER, 0, 0]
            integrator, substeps, self._refinements, self.began_at = steps
            self._chooses_steps = stored["steps"] is not None
            if self.model.scheme != (integrator, substeps):
                self._pose(self._model_on(StepScheme(integrator, substeps)))
        scales = None
        if stored["scales"]:
            *tensors, cost = stored["scales"]
            moved = [each.to(self.model.device) for each in tensors]
            scales = Scales._make([*moved, cost, self.task.scales.baseline])
        horizon = {HORIZON: stored["horizon"]} if stored["horizon"] else {}
        chosen = stored["design"] | horizon
        if chosen:
            self._fix(chosen, scales)
        elif scales:
            self._begin(self.model, scales)
        super().restore(stored)
        with self.task.active():
            if "turns" in stored:
                self.turns = thawed(stored["turns"], self.task, self.bases)
                self.chain.restore_functions(self.task, self.turns)
            else:
                self.turns = turns_from(stored, self.task, self.chain, self.bases)
        if self.model.transition.calls is not None:
            self.model.transition.calls = int(self.history[-1].get("simulator_calls", 0))

    @property
    def result(self) -> Result:
        """The best so far."""
        with self.task.active():
            return self.chain.policy(self.task.problem, self.turns)

    @property
    def best(self) -> Candidate:
        return self.result.best

    @property
    def learning(self) -> FittedValue | None:
        """The value whose features learn, if there is one. It need not be that of the `best`."""
        value = self.best.value if self._learning is None else self._learning.fitted
        return value if isinstance(value, FittedValue) and is_learnable(value.basis) else None

    def _is_over(self) -> bool:
        return self.chain.is_over(self.task, self.turns)

    def _iterate(self) -> Iteration:
        """As a method ends, the solve begins again if its loops or its steps prove wrong."""
        if free_numbers(self.problem):
            self._choose_design()
        task = self.task
        with task.active():
            step = self.chain.step(task.problem, self.turns, task.seed)
        self._learning = step.value
        result = self.chain.latest(self.turns)
        logs = task.findings.pass_logs
        if logs and not self.passes and result.plan:
            self.passes = logs[0].towards(result.plan)
        if self._is_ending() and (self._leaves_loops(result) or self._refines_steps()):
            return self._iterate()
        record, mean_path = result.best.iteration()
        record |= step.figures or {}
        if self.model.transition.calls is not None:
            record["simulator_calls"] = self.model.transition.calls
        return Iteration(record, mean_path)

    def _leaves_loops(self, result: Result) -> bool:
        """Begin again eagerly, if the compiled loops have gone wrong."""
        if self.task.agree(self._compiled_truly(result)):
            return False
        steps = torch.arange(self.model.steps, device=self.model.device)
        self.model.require_deterministic(steps, result.best.states[:-1], self.model.trial)
        distrust(self.model)
        self._begin(self.model)
        del self.history[self.began_at :]
        del self.mean_paths[self.began_at :]
        return True

    def _refines_steps(self) -> bool:
        """Begin again on finer steps, if the best policy does not hold on those."""
        if not self._chooses_steps or self._refinements == _MOST_REFINEMENTS:
            return False
        turn = self.chain.leaves(self.task, self.turns)[-1][1]
        is_cut_short = self.iterations_left == 1 and turn.progress == Progress.MOVING
        upcoming = self.chain.upcoming(self.task, self.turns)
        # A regression on the default basis is so quick that the trial can wait for its result.
        is_quick_next = isinstance(upcoming, Girsanov) and upcoming.basis is None
        if is_cut_short or is_quick_next or self.clock.is_late():
            return False
        finer, fault, _ = self._step_check(self.best.simulator)
        if not self.task.agree(bool(fault)) or finer.substeps > MOST_SUBSTEPS:
            return False
        if self.chain.objection(on_scheme(self._posed, finer)):
            return False
        is_watched = self.task.findings.pass_logs is not None
        model = self._model_on(finer)
        model.transition.calls = self.model.transition.calls
        self._pose(model)
        self._refinements += 1
        self.began_at = len(self.history)
        self.passes = []
        if is_watched:
            self.watch_passes()
        return True

    def _step_check(self, simulator: Simulator) -> StepCheck:
        task = self.task
        return task.findings.once(
            "steps",
            simulator,
            lambda: check_steps(simulator, task.scales, task.seed, self._chooses_steps),
        )

    def _is_ending(self) -> bool:
        """Whether the iteration under way is the last of its method."""
        method, turn = self.chain.leaves(self.task, self.turns)[-1]
        is_last = self.iterations_left == 1 or self.clock.is_late()
        return is_last or turn.has_stopped(self.task, method)

    def _choose_design(self) -> None:
        planners = (m for m in self.chain.methods if isinstance(m, TrajectoryOptimisation))
        chosen = choose_design(self.problem, self.task, next(planners, TrajectoryOptimisation()))
        self._unchosen = _STILL_CHOOSING if chosen.is_cut_short else None
        self._fix(chosen.values, chosen.scales)
        self.task.findings.plans = chosen.plan(self.task)

    def _compiled_truly(self, result: Result) -> bool:
        plan = result.plan
        simulator = result.best.simulator
        if not self.model.compiles():
            return True
        if plan and not plans_truly(self.task.planner.program, plan.states, plan.controls):
            return False
        return not simulator.is_native or simulates_truly(simulator, self.task.seed)

    def _snapshot(self, policy: FeedbackPolicy, value: Value) -> tuple[FeedbackPolicy, Value]:
        """Copies for the user, on no more of the grid than the policy needs."""
        policy, value = copy.deepcopy((policy, value), policy.shared_parts())
        if self.model.policy_steps < self.model.steps:
            policy.truncate(self.model.policy_steps)
        return policy, value.requires_grad_(False)

    @solver_mode()
    def draft(self) -> Controller:
        best = self.best
        policy = self._snapshot(best.policy, best.value)[0]
        hold = own_hold(self.model)  # No other has been tried.
        if not self.problem.is_family:  # Its slopes would take a plan at every iteration.
            return fixed_controller(policy, self.model, hold)
        return controller_of(policy, self.model, hold)

    def _outcome(self) -> Outcome:
        task = self.task
        result = self.result
        has_stopped = self.chain.has_stopped(task, self.turns)
        unfinished = self._unfinished(result.progress if has_stopped else Progress.MOVING)
        leaves = self.chain.leaves(task, self.turns)
        results = [self.turns.start, *(turn.result for _, turn in leaves[:-1])]
        earlier = [each for each in results if each]
        asked = [fit for fit in map(OwnFit.of, self.chain.methods) if fit.words]
        with task.active():
            outcome = conclude(task, result, earlier, unfinished or self._unchosen, bool(asked))
        if outcome.verdict == SUCCESS:
            outcome = outcome._replace(verdict=_unused(asked, leaves, outcome.result) or SUCCESS)
        if outcome.verdict == SUCCESS and self._chooses_steps:
            check = self._step_check(outcome.simulator)
            if check.fault:
                outcome = outcome._replace(verdict=Verdict(Status.STEP_TOO_LARGE, check.advice))
        policy, value = self._snapshot(outcome.policy, outcome.value)
        return outcome._replace(policy=policy, value=value)

    @solver_mode()
    def solution(self) -> Solution:
        key = len(self.history), self.turns
        if self._solution is None or self._solution[0] != key:
            outcome, unsafe = self._with_a_governor(self._outcome())
            self._solution = key, self._solution_of(outcome)
            self._advise(self._solution[1], outcome, unsafe)
        return self._solution[1]

    def _with_a_governor(self, outcome: Outcome) -> tuple[Outcome, str]:
        """If changes of told parameters need one, with what to say of those that stay unsafe."""
        task = self.task
        if outcome.verdict != SUCCESS or not has_set_points(self.model):
            return outcome, ""
        found, when = find_governor(outcome.simulator, outcome.policy, task.scales, task.seed)
        return outcome._replace(governor=found), "" if when is None else _UNSAFE_CHANGE.format(when)

    def _advise(self, solution: Solution, outcome: Outcome, unsafe: str) -> None:
        bound = at_bound(self._free, self._chosen)
        grid = ""
        # Coarse steps may also be why a solve failed.
        is_moot = solution.status in (Status.UNBOUNDED, Status.INFINITE_OBJECTIVE)
        is_moot |= solution.horizon == math.inf and solution.status == Status.DIVERGED
        is_moot |= solution.status == Status.STEP_TOO_LARGE
        is_moot |= is_discrete(self.problem.dynamics)
        is_moot |= self.model.is_black_box and not self._chooses_steps  # Its calls are dear.
        if not (is_moot or self.is_late):
            grid = self._step_check(outcome.simulator).advice
        solution.advice = " ".join(filter(None, (bound, unsafe, grid)))
        for text, category in (
            (bound, ProblemWarning),
            (unsafe, AccuracyWarning),
            (grid, AccuracyWarning),
        ):
            if text:
                warn(text, category)
        if outcome.result.caveat:
            warn(outcome.result.caveat)
        is_default = self.options.method == Auto()
        if is_default and solution.converged and Auto().holds_back(self.task, outcome.result):
            warn(_NOT_LEARNED)

    def _choices(self) -> tuple[Choice, ...]:
        leaves = self.chain.leaves(self.task, self.turns)
        return tuple(Choice(method, turn.rule) for method, turn in leaves)

    def _solution_of(self, outcome: Outcome) -> Solution:
        return Solution(
            self.problem,
            self.model,
            outcome,
            coverage_of(self.task, outcome),
            PastTheHorizon(self.task, outcome),
            self.task.seed,
            list(self.history),
            self._choices(),
            tuple(name for name in self._free if name != HORIZON),
        )

    def settings(self) -> dict[str, Any]:
        options = self.options
        chosen = {name: getattr(options, name) for name in ("basis", "paths", "tolerance")}
        chosen |= {k: each for k, each in self._first_settings.items() if chosen[k] is None}
        described = ", ".join(map(description, members_of(options.method)))
        return chosen | {
            "seed": options.seed,
            "method": f"Chain({described})" if isinstance(options.method, Chain) else described,
            "basis": chosen["basis"] and describe(chosen["basis"]),
            "regressor": repr(options.regressor),
        }

    def fingerprint(self) -> Tensor:
        return fingerprint(self._nominal, self._free.values())

    def guess_fingerprint(self) -> Tensor:
        control = self.task.guess
        if control is None:
            return super().guess_fingerprint()
        if callable(control):
            steps, x, _ = fixed_probes(self._nominal)
            control = call(control, x, times_like(self._nominal.times[steps], x), x)
        return control.flatten().nan_to_num().cpu()


def _unused(
    asked: list[OwnFit], leaves: list[tuple[Method, Turn]], chosen: Result
) -> Verdict | None:
    """Each of the `asked` needs an accepted fit, and the result must be no bare plan."""
    accepted = [OwnFit.of(method) for method, turn in leaves if turn.has_moved]
    unused = [fit for fit in asked if not any(fit.is_within(other) for other in accepted)]
    if not unused and chosen.predicts and not chosen.fitted:
        unused = asked
    if not unused:
        return None
    words = unused[0].words
    return Verdict(
        Status.FIT_FAILED,
        f"No fit with your {words} gave as good a controller as the one without it, which is the "
        "result. A regression near paths needs features that include a quadratic, as "
        "Concat(Chebyshev(2), ...) does, and cannot hold a constraint that binds. Give the problem "
        f"a domain, try more paths=, or leave the {words} out.",
    )
