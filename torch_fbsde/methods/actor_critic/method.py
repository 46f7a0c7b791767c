"""`ActorCritic`.

clone the first policy, and any other manoeuvre that its plans show (demonstrations.py)
repeat:
    make some rounds of learning (learner.py), at first for each of those clones
    score the policy on held-out noise, and keep it if it is the best
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor, nn

from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.status import Progress
from torch_fbsde.evaluation.candidate import CLEAR_LEAD, Comparison
from torch_fbsde.evaluation.fresh_paths import figures_of
from torch_fbsde.methods.actor_critic.demonstrations import demonstrations
from torch_fbsde.methods.actor_critic.held_out import FLAW, HeldOut, as_score, has_flaw
from torch_fbsde.methods.actor_critic.learner import Hyperparameters
from torch_fbsde.methods.actor_critic.normalisation import (
    Normalisation,
    normalisation,
    training_model,
)
from torch_fbsde.methods.actor_critic.training import (
    Epoch,
    Schedule,
    Training,
    require_room_to_learn,
)
from torch_fbsde.methods.base import Step
from torch_fbsde.methods.blanks import resting
from torch_fbsde.methods.built_in import BuiltIn
from torch_fbsde.methods.checkpoint import TRANSIENT, storable
from torch_fbsde.methods.result import Result, local_caveat, result_of
from torch_fbsde.parts.task import Task, task_of
from torch_fbsde.policies.controller import Controller
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.regression.base import Regressor

_TOLERANCE = 0.02  # of the cost: a smaller gain at the full learning rate is jitter
_STRAYED = 0.1  # of the median cost: a larger rise has learning begin again, once,
_RETRY_RATE = 0.4  # at this part of the learning rates
_RIVAL_ROUNDS = 32  # Several clones are trained for at most so many rounds,
_RIVAL_TIME = 0.25  # or this part of a time limit.


@storable
@dataclass
class ActorCriticState:
    """Scores are those of `Validation`."""

    start: Result | None
    result: Result | None = None  # It is the start's until a learned policy is better.
    first_score: float = math.inf  # of the start
    lowest: float | None = None  # of the scores of the learned policies that were kept
    learners: list[dict[str, Any]] = field(default_factory=list)  # their states, the leader first
    prices: dict[str, Tensor] | None = None  # the state of the constraints' penalties
    schedule: Schedule = field(default_factory=Schedule)
    clones: list[dict[str, Any]] = field(default_factory=list)  # the first learners, for one retry
    typical_cost: float = math.inf  # the median of the start's held-out paths
    training: Training | None = field(default=None, metadata=TRANSIENT)


@dataclass(frozen=True, kw_only=True, repr=False)
class ActorCritic(BuiltIn):
    """A network policy (the actor), improved beside a value on learnable features (the critic).

    The critic regresses TD(λ) targets along sampled paths. The actor descends pathwise gradients of
    the cost-to-go, which fade into the critic's. It starts by cloning the policy before it in a
    `Chain`, and alone from a zero control. An option that is None is that of the solve, or is
    chosen from the problem.

    Args:
        paths: Sampled in each iteration, in rounds of 128. By default 4,096.
        basis: The critic's features. By default a network like the actor's.
        regressor: Refits the critic's coefficients once per iteration.
        tolerance: The relative gain below which the learning rates begin to decay. By default 0.02.
        iterations: The most to run. By default 150.
        width: Of the two hidden layers of each network.
        batch_size: States in each step of the optimiser, SOAP.
        actor_rate: Its learning rate for the actor.
        critic_rate: The same for the critic.
        td_horizon: TD(λ) has λ = exp(−dt / (td_horizon × T)), for the horizon T.
        costate_horizon: The same for the pathwise gradient.
        cloning_steps: Those in which the actor first imitates its start.

    Raises:
        ValueError: If an option is out of range.

    Examples:
        >>> planned, learned = fb.methods.TrajectoryOptimisation(), fb.methods.ActorCritic(width=32)
        >>> fb.methods.Chain(planned, learned)
        Chain(TrajectoryOptimisation(), ActorCritic(width=32))
    """

    _MAY_BE_ZERO = ("cloning_steps",)
    _ITERATIONS = 150  # Most solves take 20 to 50.

    paths: int | None = None
    basis: nn.Module | None = None
    regressor: Regressor | None = None
    tolerance: float | None = None
    iterations: int | None = None
    width: int = 64
    batch_size: int = 1024
    actor_rate: float = 1.2e-2
    critic_rate: float = 1.2e-2
    td_horizon: float = 0.15
    costate_horizon: float = 0.5
    cloning_steps: int = 250

    @property
    def hyperparameters(self) -> Hyperparameters:
        return Hyperparameters(*(getattr(self, name) for name in Hyperparameters._fields))

    def settings(self, problem: ControlProblem) -> dict[str, Any]:
        """Refuse a job that would not fit in memory. See `Method`."""
        require_room_to_learn(task_of(problem), self.hyperparameters, self.paths)
        return {}

    @solver_mode()
    def init(self, problem: ControlProblem, start: Controller | None) -> ActorCriticState:
        """Make the state before the first iteration. See `Method`."""
        self.settings(problem)
        return ActorCriticState(result_of(task_of(problem), start))

    @solver_mode()
    def step(self, problem: ControlProblem, state: ActorCriticState, seed: int) -> Step:
        """Run one iteration. See `Method`."""
        task = task_of(problem)
        training = state.training = (
            self._loaded(task, state) if state.learners else self._cloned(task, state)
        )
        epochs = [training.epoch(state.learners[0], state.schedule)]
        for rival in state.learners[1:]:
            if training.time_used < 1:
                epochs.append(training.epoch(rival, state.schedule))
        leader, *others = sorted(epochs, key=lambda epoch: epoch.validation.score)
        has_rivals = leader.schedule.rounds < _RIVAL_ROUNDS and task.clock.used() < _RIVAL_TIME
        state.learners = [leader.learner, *(each.learner for each in others if has_rivals)]
        state.schedule = leader.schedule
        state.schedule.note(leader.validation.score, self.tolerance or _TOLERANCE)

        validation = leader.validation
        trial = validation.scored
        training.learner.load_state_dict(leader.learner)
        figures = {"residual": leader.report.residual, "condition": leader.report.condition}
        figures |= {"trial_cost": trial.cost, "pace": leader.rate_factor}
        figures["trial_value"] = float(trial.value.at(0, trial.starts).mean())
        if training.prices and validation.risks:
            found = training.learner.normalisation
            size = (trial.costs.median() - found.floor[0]).clamp(found.height, found.size)
            training.prices.follow_risks(validation.risks, float(size))
            state.prices = training.prices.state_dict()
            figures |= figures_of(validation.risks.violations)
        is_taken = _keep_if_best(state, training, leader)

        if state.schedule.is_over and state.clones and _has_strayed(task, state):
            state.learners = state.clones
            state.clones = []
            state.schedule = Schedule(caution=_RETRY_RATE)

        if state.schedule.is_over and state.lowest is None:
            _confirm_start(state, validation.score)

        # If nothing that it learned is better, it ends as its start did.
        ending = state.start.progress if state.start and state.lowest is None else Progress.AT_REST
        is_over = state.schedule.is_over
        failure = state.start.failure if state.start and ending == Progress.FAILED else ""
        return Step(
            state,
            is_over and ending in (Progress.AT_REST, Progress.MOVING),
            figures,
            float(is_taken),
            stalled=is_over and ending == Progress.STALLED,
            failure=failure if is_over else "",
        )

    def policy(self, problem: ControlProblem, state: ActorCriticState) -> Result | None:
        """Give the best policy so far. See `Method`."""
        return state.result

    def _training(self, task: Task, found: Normalisation) -> Training:
        return Training(task, self.hyperparameters, found, self.basis, self.regressor, self.paths)

    def _loaded(self, task: Task, state: ActorCriticState) -> Training:
        found = Normalisation(*state.learners[0]["normalisation"])
        training = state.training or self._training(task, found)
        if training.prices and state.prices:
            training.prices.load_state_dict(state.prices)
        return training

    def _cloned(self, task: Task, state: ActorCriticState) -> Training:
        """Give the state its first learners, and score its start."""
        start = state.start or Result(task.scored(resting(task)))
        shown = demonstrations(replace(task.inner(), guess=task.guess), start)
        good, scale = min(shown, key=lambda demonstration: float(demonstration[0].costs.mean()))
        model = training_model(task.model)
        starts = HeldOut(task).starts
        found = normalisation(model, task.scales, good, scale, starts, state.start is None)
        training = self._training(task, found)
        validation = training.validate(start.best)
        if training.prices and validation.risks:
            training.prices.fit_to(validation.risks.spreads, float(found.size))

        blank = training.learner.saved()
        for paths, _ in shown:
            if not state.learners or task.clock.used() < _RIVAL_TIME / 2:
                training.learner.load_state_dict(blank)
                training.clone(paths)
                state.learners.insert(0, training.learner.saved())
        if state.start:
            if not model.constraints.size:  # Keeping those may well make every path dearer.
                state.clones = list(state.learners)
                state.typical_cost = float(validation.scored.costs.nan_to_num(math.inf).median())
            is_flawed = not start.is_feasible and not has_flaw(validation.score)
            state.first_score = validation.score + (FLAW if is_flawed else 0.0)
        caveat = local_caveat(task, validation.scored) or start.caveat
        state.result = replace(start, best=validation.scored, caveat=caveat)
        return training


def _confirm_start(state: ActorCriticState, score: float) -> None:
    """A start that learning only matches is as good as can be, whatever its plan has promised."""
    if state.result and abs(score - state.first_score) <= CLEAR_LEAD:
        state.result = replace(state.result, predicted_cost=math.inf)


def _has_strayed(task: Task, state: ActorCriticState) -> bool:
    """Whether most paths cost more than before learning.

    A few early disasters can drive a policy from a good manoeuvre to a slower one, which it then
    perfects. At lower rates it is more likely to stay.
    """
    assert state.result is not None
    rise = float(state.result.best.costs.median()) - state.typical_cost
    return rise > _STRAYED * task.scales.size_of(state.typical_cost)


def _keep_if_best(state: ActorCriticState, training: Training, epoch: Epoch) -> bool:
    """Returns whether it is.

    It must beat the start beyond doubt. Among learned policies, the later gets the benefit of the
    doubt, because the lowest of many scores is also the luckiest.
    """
    before = state.result
    validation = epoch.validation
    assert before is not None
    found = training.learner.normalisation
    error = training.held_out.standard_error(validation.scored, before.best, found)
    score = as_score(validation.score)
    first = as_score(state.first_score)
    if state.lowest is None:
        is_best = Comparison(score, first, 1.0, error).is_gain(0.0)
    else:
        against_lowest = Comparison(score, as_score(state.lowest), 1.0, error / 2)
        is_best = against_lowest.is_no_loss(0.0) and score.beats(first)
    if is_best:
        replaced = before.best.states if state.lowest is None else before.before
        state.result = Result(training.kept(epoch), fitted=True, before=replaced)
        state.lowest = (
            validation.score if state.lowest is None else min(state.lowest, validation.score)
        )
    return is_best
