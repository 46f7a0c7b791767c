"""Methods that run other methods in turn. `Chain` and `Auto` differ only in which they choose."""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import torch

from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.random import derive_seed
from torch_fbsde._core.status import Progress, warn
from torch_fbsde.evaluation.candidate import Comparison
from torch_fbsde.methods.base import Method, Step
from torch_fbsde.methods.blanks import resting
from torch_fbsde.methods.checkpoint import copy_of, storable
from torch_fbsde.methods.result import Handover, Result, as_result, compare, result_of, stays
from torch_fbsde.parts.task import HURRIED_SCORING, Task, task_of
from torch_fbsde.policies.controller import Controller
from torch_fbsde.policies.valued import GivenPolicy
from torch_fbsde.problems.control import ControlProblem

# Figures that a method may report under their own names. Any other is logged as method/NAME.
_STANDARD_FIGURES = re.compile(
    r"(held_out_)?residual|condition|gradient_norm|trial_(cost|value)|pace|points"
    r"|(risk|violation)_\d+"
)


class Choice(NamedTuple):
    """A method that ran in a solve, and why."""

    method: Method
    rule: str


@storable
@dataclass(eq=False)
class Turn:
    """One method at work.

    Attributes:
        member: Which of its succession's `members` that is.
        rule: Why it was chosen.
        start: The result that it begins from.
        state: The method's own. It is None until an iteration has finished.
        result: Its best so far.
        best_state: The state which gave that, if the solver keeps the best for the method.
        iterations: How many have finished.
        has_moved: Whether any of them took a step.
        is_last: Whether its latest `Step` said that it cannot go on.
    """

    member: int
    rule: str
    start: Result | None
    state: Any = None
    result: Result | None = None
    best_state: Any = None
    iterations: int = 0
    has_moved: bool = False
    is_last: bool = False

    @property
    def progress(self) -> Progress:
        return self.result.progress if self.result else Progress.MOVING

    def is_spent(self, task: Task, method: Method) -> bool:
        """Whether it can take no further step, even without `early_stopping`."""
        is_used_up = self.iterations >= method.most_iterations(task.iterations)
        return is_used_up or self.is_last or self.progress == Progress.FAILED

    def has_stopped(self, task: Task, method: Method) -> bool:
        return self.progress != Progress.MOVING or self.is_spent(task, method)


@storable
@dataclass(eq=False)
class Turns:
    """The state of a `Succession`."""

    start: Result | None
    taken: list[Turn] = field(default_factory=list)  # The last is the present one.
    upcoming: Turn | None = None
    seed: int | None = None  # that of its first step, from which all later ones follow


class Succession(Method):
    """It steps one member until that stops, and then the one that `choose` names."""

    watches_clock = True  # Its members do, or are abandoned one by one.

    def members(self, task: Task) -> Sequence[Method]:
        """All the methods that it may run."""
        raise NotImplementedError

    def choose(self, task: Task, state: Turns) -> Turn | None:
        """The next turn after those that were taken, or None."""
        raise NotImplementedError

    def best(self, task: Task, state: Turns) -> Result:
        """By default the latest, since each member keeps its start until it has a better one."""
        return self.latest(state)

    def latest(self, state: Turns) -> Result:
        result = state.taken[-1].result if state.taken else state.start
        assert result is not None
        return result

    def most_iterations(self, asked: int | None) -> float:
        return math.inf

    @solver_mode()
    def init(self, problem: ControlProblem, start: Controller | None) -> Turns:
        """Make the state before the first iteration. See `Method`."""
        task = task_of(problem)
        state = Turns(result_of(task, start))
        state.upcoming = self.choose(task, state)
        return state

    @solver_mode()
    def step(self, problem: ControlProblem, state: Turns, seed: int) -> Step:
        """Run one iteration of one member. See `Method`."""
        task = task_of(problem)
        state.seed = seed if state.seed is None else state.seed
        if state.upcoming:
            state.taken.append(state.upcoming)
            state.upcoming = None
        turn = state.taken[-1]
        with task.active():
            step = advance(task, self.members(task)[turn.member], turn, state.seed)
            if self.has_stopped(task, state):
                state.upcoming = self.choose(task, state)
        if self.waits(task, state):
            step = replace(step, converged=False, stalled=False, failure="", is_last=False)
        return replace(step, state=state)

    @solver_mode()
    def policy(self, problem: ControlProblem, state: Turns) -> Result:
        """Give the best result so far. See `Method`."""
        return self.best(task_of(problem), state)

    def restore_functions(self, task: Task, state: Turns) -> None:
        """A checkpoint holds no code, so a policy that is a function is asked for again."""
        for method, turn in self.leaves(task, state):
            policy = turn.result and turn.result.best.policy
            if (
                isinstance(policy, GivenPolicy)
                and turn.best_state is not None
                and policy.table is None
            ):
                policy.adopt(method.policy(task.problem, turn.best_state))

    def leaves(self, task: Task, state: Turns) -> list[tuple[Method, Turn]]:
        """All turns so far, with those of nested `Chain`s and `Auto`s flattened."""
        found = []
        members = self.members(task)
        for turn in state.taken:
            method = members[turn.member]
            is_nested = isinstance(method, Succession)
            found += (
                cast(Succession, method).leaves(task, turn.state) if is_nested else [(method, turn)]
            )
        return found

    def waits(self, task: Task, state: Turns) -> bool:
        """Whether a further method has been chosen, by itself or by its present member."""
        return self.upcoming(task, state) is not None

    def upcoming(self, task: Task, state: Turns) -> Method | None:
        """That method."""
        if state.upcoming:
            return self.members(task)[state.upcoming.member]
        turn = state.taken[-1]
        method = self.members(task)[turn.member]
        return method.upcoming(task, turn.state) if isinstance(method, Succession) else None

    def has_stopped(self, task: Task, state: Turns) -> bool:
        """Whether the present method has, and no other has been chosen."""
        if self.waits(task, state):
            return False
        method, turn = self.leaves(task, state)[-1]
        return turn.has_stopped(task, method)

    def is_over(self, task: Task, state: Turns) -> bool:
        if not self.has_stopped(task, state):
            return False
        method, turn = self.leaves(task, state)[-1]
        return task.early_stopping or turn.is_spent(task, method)


def advance(task: Task, method: Method, turn: Turn, seed: int) -> Step:
    """Run one iteration of the `turn`. One that the time limit cuts short changes nothing."""
    start = turn.start
    if isinstance(method, Succession):
        turn.state = turn.state or method.init(task.problem, _handed(turn))
        step = method.step(task.problem, turn.state, seed)
        turn.result = method.best(task, turn.state)
        return step

    def iterate() -> Step:
        return _iterate(task, method, turn, derive_seed(seed, "own", turn.iterations))

    finished = iterate() if method.watches_clock else task.clock.in_time(iterate)
    if finished is not None:
        return finished
    if turn.result is None:
        first = start or Result(task.scored(resting(task), task.starts(HURRIED_SCORING)))
        turn.result = replace(first, progress=Progress.MOVING)
    return Step(turn.state, figures={"step_size": 0.0})


def _handed(turn: Turn) -> Handover | None:
    return None if turn.start is None else Handover(turn.start)


def _iterate(task: Task, method: Method, turn: Turn, seed: int) -> Step:
    name = type(method).__name__
    with torch.enable_grad():
        state = turn.state
        if state is None:
            state = method.init(task.problem, _handed(turn))
        step = method.step(task.problem, copy_of(state, name), seed)
    if not isinstance(step, Step):
        raise ValueError(
            f"{name}.step returned {type(step).__name__}. Return "
            "fb.methods.Step(state, converged, figures)."
        )
    state = copy_of(step.state, name)
    best = turn.result if turn.state is not None else None
    step_size = step.step_size or 0.0
    policy = method.policy(task.problem, state)
    if isinstance(policy, Result):  # The method keeps its own best.
        best = policy
    elif best is None or step.step_size != 0:
        try:
            trial = as_result(task, policy, f"{name}.policy")
        except ValueError as error:
            if best is None:
                raise
            turn.result = replace(best, progress=Progress.FAILED, failure=f"{name} failed: {error}")
            return Step(turn.state, figures={"step_size": 0.0}, failure=turn.result.failure)
        trial.best.basis = getattr(method, "basis", None) if trial.fitted else None
        if best is None or step.step_size or _is_lower(compare(task, trial, best)):
            best = trial
            turn.best_state = state
            step_size = 1.0 if step.step_size is None else step.step_size

    kinds = list(Progress)
    progress = kinds[int(task.agree(kinds.index(_progress(step))))]
    turn.result = replace(best, method=name, progress=progress, failure=step.failure)
    turn.state = state
    turn.iterations += 1
    turn.has_moved |= step_size > 0
    turn.is_last = step.is_last
    figures = {"step_size": step_size}
    for key, figure in (step.figures or {}).items():
        figures[key if _STANDARD_FIGURES.fullmatch(key) else f"method/{key}"] = float(figure)
    return replace(step, figures=figures)


def _is_lower(comparison: Comparison) -> bool:
    return comparison.new.beats(comparison.old)


def _progress(step: Step) -> Progress:
    if step.converged:
        return Progress.AT_REST
    if step.stalled:
        return Progress.STALLED
    return Progress.FAILED if step.failure else Progress.MOVING


def run_alone(task: Task, method: Method, iterations: int = sys.maxsize) -> Result:
    """A solve within another, with no final check. It makes at least one iteration."""
    turn = Turn(0, "", None)
    with task.active():
        for _ in task.clock.rounds(iterations):
            advance(task, method, turn, task.seed)
            if isinstance(method, Succession):
                has_stopped = method.has_stopped(task, turn.state)
            else:
                has_stopped = turn.has_stopped(task, method)
            if has_stopped:
                break
    assert turn.result is not None
    return turn.result


class Chain(Succession):
    """Methods in turn, each from the best result so far. The best of all is the result.

    A later result replaces an earlier one unless that is clearly better on common random numbers.
    A method that cannot take the problem is passed over with a `ProblemWarning`. The solve's
    `iterations` and `time_limit` are for the whole chain.

    Args:
        *methods: One or more.

    Raises:
        ValueError: If there is none, or one is no `Method`.

    Examples:
        >>> method = fb.methods.Chain(fb.methods.Girsanov(), fb.methods.Auto())
        >>> fb.solve(fb.systems.pendulum(dt=0.02), method=method).methods
        ('Girsanov', 'TrajectoryOptimisation')
    """

    def __init__(self, *methods: Method) -> None:
        if not methods or not all(isinstance(each, Method) for each in methods):
            raise ValueError(
                f"Chain was given {methods!r}. Pass one or more methods, as in "
                "Chain(Girsanov(), Auto())."
            )
        self.methods: tuple[Method, ...] = tuple(
            part for each in methods for part in members_of(each)
        )

    def __repr__(self) -> str:
        return f"Chain({', '.join(map(repr, self.methods))})"

    def objection(self, problem: ControlProblem) -> str:
        """Say why none of its methods takes a problem. See `Method`."""
        reasons = [method.objection(problem) for method in self.methods]
        return reasons[0] if all(reasons) else ""

    def settings(self, problem: ControlProblem) -> dict[str, Any]:
        """Check each method, and give the settings of the first that has any. See `Method`."""
        found = []
        for method in self.methods:
            reason = method.objection(problem)
            if reason:
                warn(f"{reason} The chain passes over it.")
            else:
                found.append(method.settings(problem))
        return next(filter(None, found), {})

    def members(self, task: Task) -> Sequence[Method]:
        return self.methods

    def choose(self, task: Task, state: Turns) -> Turn | None:
        following = state.taken[-1].member + 1 if state.taken else 0
        for member in range(following, len(self.methods)):
            if not self.methods[member].objection(task.problem):
                start = self.best(task, state, task.agree) if state.taken else state.start
                return Turn(member, "It was asked for.", start)
        return None

    def best(self, task: Task, state: Turns, decide: Callable[[bool], object] = bool) -> Result:
        latest = self.latest(state)
        earlier = state.taken[-1].start if state.taken else None
        return earlier if earlier and decide(stays(task, earlier, latest)) else latest


def members_of(method: Method) -> tuple[Method, ...]:
    return method.methods if isinstance(method, Chain) else (method,)
