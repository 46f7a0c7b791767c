"""The actor-critic: a policy with parameters of its own, improved under the noise."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fbsde._core.limits import require_memory
from torch_fbsde._core.random import stream
from torch_fbsde.backward.recursion import Report
from torch_fbsde.evaluation.objective import is_better, objective, predicted_by
from torch_fbsde.evaluation.violations import figures_of
from torch_fbsde.methods.actor_critic.demonstrations import demonstrations
from torch_fbsde.methods.actor_critic.held_out import (
    FLAW,
    HeldOut,
    Marks,
    as_score,
    calibrate,
    has_flaw,
)
from torch_fbsde.methods.actor_critic.learner import Learner
from torch_fbsde.methods.actor_critic.normalisation import (
    FIRST_PATHS,
    Normalisation,
    angles_of,
    normalisation,
    training_model,
)
from torch_fbsde.methods.actor_critic.options import ActorCritic
from torch_fbsde.methods.actor_critic.penalties import Penalties
from torch_fbsde.methods.actor_critic.schedule import Schedule
from torch_fbsde.methods.candidate import LearnedCandidate, Result, Scored, local_caveat
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.stage import History, Iteration, Progress, Stage, State
from torch_fbsde.methods.unfinished import is_scored, unchanged
from torch_fbsde.models.base import points_within
from torch_fbsde.models.structure import constraint_units
from torch_fbsde.planning.plan import Plan
from torch_fbsde.sampling.simulator import Rollouts

_TOLERANCE = 0.02  # of the cost: a smaller gain at full pace is jitter
_ROUNDS, _ROUND_PATHS = 32, 128  # in an iteration, and in each round
_FIRST_ROUNDS = 4  # Rounds in which only the critic is fitted.
_FIRST_TRUST = 2.0  # see `Critic.regress`
_REGRESSED = 8192  # The regressor fits the critic's coefficients on so many states of a round.
# Several starts are trained for at most 32 rounds, or a quarter of a time limit.
_RIVALRY = (32, 0.25)
_WEIGHT_COPIES = 20  # about so many float64 numbers for each weight of a hidden layer
_INHERITED = ("plan", "promise", "fitted", "undefined", "caveat")  # from a `Result` by an `Origin`


@dataclass(kw_only=True)
class Origin:
    """What the method started from. It stands until a learned policy is better."""

    plan: Plan | None
    promise: float
    fitted: bool
    undefined: str
    caveat: str
    progress: Progress
    states: Tensor  # (N + 1, M, n): some of its paths
    score: float = math.inf


@dataclass(kw_only=True)
class ActorCriticState(State):
    best: Scored
    origin: Origin
    learner: Learner | None = None  # The first step makes it.
    prices: Penalties | None = None
    lowest: float = math.inf  # of the scores of the learned policies
    schedule: Schedule = field(default_factory=Schedule)
    rivals: list[dict[str, Any]] = field(default_factory=list)  # states of the learner


class _Attempt(NamedTuple):
    """What one iteration made of the learner."""

    marks: Marks
    paths: tuple[Tensor, Tensor]  # see `Scored.note`
    report: Report
    pace: float
    schedule: Schedule
    learner: dict[str, Any]


class ActorCriticStage(Stage[ActorCriticState]):
    """Each step makes some rounds of learning, and then scores the policy on held-out noise.

    If there are several manoeuvres to start from, the first steps do so for each.

    Args:
        context: Its options apply to the learning.
        local: That of the methods before.
    """

    def __init__(self, context: Context, method: ActorCritic, local: Context) -> None:
        self._method = method
        self.context, self._local, model, options = context, local, context.model, context.options
        self._model = model = training_model(model)
        self.tolerance = options.tolerance or _TOLERANCE
        paths = options.paths or _ROUNDS * _ROUND_PATHS
        self._rounds = min(max(paths // _ROUND_PATHS, 1), _ROUNDS)
        self._paths, self._held_out = paths // self._rounds, HeldOut(context)
        self._start: Result | None = None
        self._marking_time = 0.0  # as a part of the time limit
        per_state = 12 * model.state_dim + 8 * model.control_dim + model.noise_dim
        require_memory(
            model.steps * (self._paths * (per_state + method.width) + FIRST_PATHS * per_state // 2),
            f"Learning from {self._paths:,} paths of {model.steps:,} steps at a time",
            "Lower paths, raise dt, or pass method=Auto(learn=False).",
            model.device,
        )
        # Both networks have a copy for each rival, and each weight has two moments and a gradient.
        require_memory(
            method.width * (_WEIGHT_COPIES * method.width + 8 * method.batch_size),
            f"Training networks of width {method.width:,} on batches of {method.batch_size:,}",
            "Lower width or batch_size.",
            model.device,
        )

    def _equip(self, found: Normalisation) -> tuple[Learner, Penalties | None]:
        context, model, scales = self.context, self._model, self.context.scales
        prices = (
            Penalties(model, constraint_units(model, scales)) if model.constraints.size else None
        )
        widths = context.planner.program.width * torch.cat([found.spread, found.reach])
        learner = Learner(
            self._method,
            model,
            found,
            angles_of(training_model(context.nominal.model), context.nominal.scales),
            context.options.basis,
            prices.penalty if prices else None,
            widths,
            context.options.seed,
        )
        size = learner.value.basis.size
        require_memory(
            3 * size * (_REGRESSED + 2 * size),
            f"Fitting {size:,} features",
            "Use a smaller basis.",
            model.device,
        )
        self._trial = Scored(context.model, learner.value, learner.policy)
        return learner, prices

    def init(self, start: Result | None) -> ActorCriticState:
        """A start that checkpoints cannot hold is only cloned. Any learned policy replaces it."""
        self._start = start
        adopted = self._local.adopted(start)
        result = start if start and adopted else Result(self._local.resting())
        best = adopted or result.best
        origin = Origin(
            **{name: getattr(result, name) for name in _INHERITED},
            progress=result.progress,
            states=best.states,
        )
        return ActorCriticState(best=best, origin=origin)

    def _prepare(self, state: ActorCriticState) -> Learner:
        """Give the state a learner that imitates the start. Until then it stays as it is."""
        context, start, first = self.context, self._start, state.best
        is_adopted = is_scored(first)
        if not is_adopted:
            first = self._local.resting()
            self._local.score(first, self._local.starts())
        shown = demonstrations(self._local, start or Result(first))
        good, scale = min(shown, key=lambda demonstration: float(demonstration[0].costs.mean()))
        starts = self._held_out.starts
        found = normalisation(self._model, context.scales, good, scale, starts, start is None)
        marks = self._mark(first, found)
        learner, prices = self._equip(found)
        if prices and marks.risks:
            prices.fit_to(marks.risks.spreads, float(found.size))
        blank, clones = learner.saved(), list[dict[str, Any]]()
        for paths, _ in shown:
            if not clones or context.clock.used() < _RIVALRY[1] / 2:
                learner.load_state_dict(blank)
                self._clone(learner, paths)
                clones.append(learner.saved())
        if start and is_adopted:
            state.origin.score = marks.score
            if start.is_flawed and not has_flaw(marks.score):
                state.origin.score += FLAW
        state.origin.states = first.states
        state.best = first
        state.learner = learner
        state.prices = prices
        state.rivals = clones[:-1]
        return learner

    def _mark(self, candidate: Scored, found: Normalisation) -> Marks:
        """Score it on the held-out noise, and note how much of a time limit that takes."""
        before = self.context.clock.used()
        marks = self._held_out.mark(candidate, found)
        self._marking_time = self.context.clock.used() - before
        return marks

    def _clone(self, learner: Learner, paths: Rollouts) -> None:
        """Imitate the `paths`, and fit a first value."""
        options = self.context.options
        learner.imitate(paths, options.seed, "imitate")
        for k in range(learner.effort * _FIRST_ROUNDS):
            key = options.seed, "first", k
            samples, *_ = learner.update(*self._places(*key), None, *key)
            if options.basis is not None:  # Descent is slow on features that it did not shape.
                drawn = samples.draw(_REGRESSED, stream(*key, "pool", device=options.device))
                learner.fit.regress(drawn, options.regressor, options.seed, _FIRST_TRUST)

    def restore(self, stored: dict[str, Any], start: Result | None) -> ActorCriticState:
        like = self.context.model.x0
        rebuilt = {
            "plan": Plan.restore(stored["origin"]["plan"], like),
            "progress": Progress(stored["origin"]["progress"]),
        }
        origin = Origin(**(stored["origin"] | rebuilt))
        if stored["learner"] is None:  # The time ran out before there was one.
            first = self._local.restored(stored["best"], origin.fitted)
            inherited = {name: getattr(origin, name) for name in _INHERITED}
            adopted = Result(first, **inherited, progress=origin.progress)
            return self.init(adopted if is_scored(first) else start)
        found = Normalisation(*(tensor.to(like) for tensor in stored["learner"]["normalisation"]))
        learner, prices = self._equip(found)
        learner.load_state_dict(stored["learner"])
        if prices:
            prices.load_state_dict(stored["prices"])
        best: Scored
        if "network" in stored["best"]:
            best = LearnedCandidate(self.context.model, *learner.snapshot())
            best.load_state_dict(stored["best"])
        else:
            best = self._local.restored(stored["best"], origin.fitted)
        return ActorCriticState(
            progress=Progress(stored["progress"]),
            best=best,
            origin=origin,
            learner=learner,
            prices=prices,
            lowest=stored["lowest"],
            schedule=Schedule(**stored["schedule"]),
            rivals=stored["rivals"],
        )

    def result(self, state: ActorCriticState) -> Result:
        best, origin, near = state.best, state.origin, self._held_out.near
        if isinstance(best, LearnedCandidate):
            return Result(best, fitted=True, before=origin.states)
        result = Result(best, **{name: getattr(origin, name) for name in _INHERITED})
        if self.context.model.domain is None or state.learner is None:
            return result
        starts = self._held_out.starts[near:]
        caveat = local_caveat(best, self.context.scales, starts, best.costs[near:])
        return result._replace(caveat=caveat)

    def _places(self, *key: object) -> tuple[Tensor, Tensor | None]:
        """The starts of a round, and the places that some of its paths jump to on the way."""
        model, paths = self.context.model, self._paths
        starts = model.x0.expand(paths, -1)
        if model.start.distribution is not None:
            starts = model.start.sample(paths, *key).to(model.device)
        if model.domain is None or paths < 4:
            return starts, None
        anywhere = points_within(model.domain, paths // 4 * 3, *key)
        own = paths - paths // 4 * 2
        return torch.cat([starts[:own], anywhere[paths // 4 :]]), anywhere[: paths // 4]

    def _attempt(self, state: ActorCriticState, learner: Learner) -> _Attempt:
        context, options = self.context, self.context.options
        schedule = copy.copy(state.schedule)
        for k in range(self._rounds):
            used = context.clock.used() + self._marking_time  # What is not marked is lost.
            if used >= 1 and k:
                break
            pace, key = schedule.next_rate_factor(used), (options.seed, "round", schedule.rounds)
            samples, ends, is_unbroken = learner.update(*self._places(*key), pace, *key)
            if state.prices:
                state.prices.follow_means(ends, is_unbroken)
        drawn = samples.draw(_REGRESSED, stream(*key, "pool", device=options.device))
        report = learner.fit.regress(drawn, options.regressor, options.seed)
        marks = self._mark(self._trial, learner.normalisation)
        paths = self._trial.costs, self._trial.states
        return _Attempt(marks, paths, report, pace, schedule, learner.saved())

    def _train_rivals(self, state: ActorCriticState, learner: Learner) -> _Attempt:
        """Train the learner and each of its rivals. It goes on as the best of them."""
        attempts = [self._attempt(state, learner)]
        for rival in state.rivals:
            if self.context.clock.used() + self._marking_time >= 1:
                break
            learner.load_state_dict(rival)
            attempts.append(self._attempt(state, learner))
        leader, *others = sorted(attempts, key=lambda attempt: attempt.marks.score)
        learner.load_state_dict(leader.learner)
        self._trial.note(*leader.paths)
        goes_on = leader.schedule.rounds < _RIVALRY[0] and self.context.clock.used() < _RIVALRY[1]
        state.schedule, state.rivals = leader.schedule, [a.learner for a in others if goes_on]
        return leader

    def step(self, state: ActorCriticState, history: History) -> Iteration:
        iteration = self.context.clock.in_time(lambda: self._iterate(state))
        return iteration or unchanged(self.context, state.best, self._held_out.near)

    def _iterate(self, state: ActorCriticState) -> Iteration:
        context = self.context
        learner = state.learner or self._prepare(state)
        marks, _, report, pace, *_ = self._train_rivals(state, learner)
        if state.prices and marks.risks:
            size = self._trial.costs.median() - learner.normalisation.floor[0]
            size = size.clamp(learner.normalisation.height, learner.normalisation.size)
            state.prices.follow_risks(marks.risks.needs, marks.risks.spreads, float(size))
        taken = self._select(state, learner, marks)
        state.progress = self._progress(state, marks)
        best, near = state.best, self._held_out.near
        states = best.states[:, : best.states.shape[1] // (1 + (context.model.domain is not None))]
        value = predicted_by(best.value.at(0, self._held_out.starts[:near]), context.model.aversion)
        iteration = context.iteration(best.costs[:near], states, value, float(taken), report)
        own = {
            "trial_cost": objective(self._trial.costs[:near], context.model.aversion).mean,
            "pace": pace,
        }
        own["trial_value"] = float(learner.value.at(0, self._held_out.starts[:near]).mean())
        own |= figures_of(marks.risks.violations) if marks.risks else {}
        return iteration._replace(record=iteration.record | own)

    def _select(self, state: ActorCriticState, learner: Learner, marks: Marks) -> bool:
        """Keep the trial if it is the best. Returns whether it is.

        It must beat the origin beyond doubt. Among learned policies, the later gets the benefit of
        the doubt, because the lowest of many scores is also the luckiest.
        """
        trial, lowest = self._trial, state.lowest
        error = self._held_out.standard_error(trial, state.best, learner.normalisation)
        score, origin = as_score(marks.score), as_score(state.origin.score)
        if isinstance(state.best, LearnedCandidate):
            taken = is_better(score, as_score(lowest), -error) and is_better(score, origin)
        else:
            taken = is_better(score, origin, 2 * error)
        if taken:
            state.lowest = min(lowest, marks.score)
            state.best = LearnedCandidate(trial.model, *learner.snapshot())
            state.best.note(trial.costs, trial.states)
            calibrate(state.best.value, marks, trial.model.aversion)
        return taken

    def _progress(self, state: ActorCriticState, marks: Marks) -> Progress:
        schedule, origin = state.schedule, state.origin
        schedule.note(marks.score, self.tolerance)
        if not schedule.is_over:
            return Progress.MOVING
        stands = isinstance(state.best, LearnedCandidate) or origin.progress == Progress.MOVING
        return Progress.AT_REST if stands else origin.progress
