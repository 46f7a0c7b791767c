"""Rounds of learning, from a clone of the first policy to a policy that is scored on held-out noise."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fbsde._core.limits import require_memory
from torch_fbsde._core.random import stream
from torch_fbsde.backward.recursion import Report
from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.methods.actor_critic.critic import Samples
from torch_fbsde.methods.actor_critic.held_out import HeldOut, Marks, calibrate
from torch_fbsde.methods.actor_critic.learner import Hyperparameters, Learner
from torch_fbsde.methods.actor_critic.normalisation import (
    FIRST_PATHS,
    Normalisation,
    angles_of,
    training_model,
)
from torch_fbsde.methods.actor_critic.penalties import Penalties
from torch_fbsde.methods.actor_critic.schedule import Schedule
from torch_fbsde.models.base import points_within
from torch_fbsde.models.structure import constraint_units
from torch_fbsde.parts.task import Task
from torch_fbsde.regression.base import Regressor
from torch_fbsde.regression.least_squares import LeastSquares
from torch_fbsde.sampling.simulator import Rollouts

_ROUNDS = 32  # in an iteration
_ROUND_PATHS = 128
_FIRST_ROUNDS = 4  # in which only the critic is fitted
_FIRST_TRUST = 2.0  # see `Critic.regress`
_REGRESSED = 8192  # The regressor fits the critic's coefficients on so many states of a round.
_WEIGHT_COPIES = 20  # about so many float64 numbers for each weight of a hidden layer


class Attempt(NamedTuple):
    """What one iteration made of the learner."""

    marks: Marks
    report: Report
    pace: float  # the latest factor on the learning rates
    schedule: Schedule
    learner: dict[str, Any]  # its `state_dict`


def rounds_of(paths: int | None) -> tuple[int, int]:
    """How many rounds an iteration has, and how many paths each."""
    paths = paths or _ROUNDS * _ROUND_PATHS
    rounds = min(max(paths // _ROUND_PATHS, 1), _ROUNDS)
    return rounds, paths // rounds


def require_room_to_learn(task: Task, numbers: Hyperparameters, paths: int | None) -> None:
    model = training_model(task.model)
    count = rounds_of(paths)[1]
    per_state = 12 * model.state_dim + 8 * model.control_dim + model.noise_dim
    require_memory(
        model.steps * (count * (per_state + numbers.width) + FIRST_PATHS * per_state // 2),
        f"Learning from {count:,} paths of {model.steps:,} steps at a time",
        "Lower paths, raise dt, or pass method=Auto(learn=False).",
        model.device,
    )
    # Both networks have a copy for each rival, and each weight has two moments and a gradient.
    require_memory(
        numbers.width * (_WEIGHT_COPIES * numbers.width + 8 * numbers.batch_size),
        f"Training networks of width {numbers.width:,} on batches of {numbers.batch_size:,}",
        "Lower width or batch_size.",
        model.device,
    )


class Training:
    """A learner with its compiled loops. All that changes in it is loaded from a method's state."""

    def __init__(
        self,
        task: Task,
        numbers: Hyperparameters,
        found: Normalisation,
        basis: nn.Module | None,
        regressor: Regressor | None,
        paths: int | None,
    ) -> None:
        model = training_model(task.model)
        self._task = task
        self._basis = basis
        self._regressor = regressor or LeastSquares()
        self._rounds, self._paths = rounds_of(paths)
        self._marking_time = 0.0  # as a part of the time limit
        self.held_out = HeldOut(task)
        self.prices = None
        if model.constraints.size:
            self.prices = Penalties(model, constraint_units(model, task.scales))
        self.learner = Learner(
            numbers,
            model,
            found,
            angles_of(training_model(task.nominal.model), task.nominal.scales),
            basis,
            self.prices.penalty if self.prices else None,
            task.planner.program.width * torch.cat([found.spread, found.reach]),
            task.seed,
        )
        size = self.learner.value.basis.size
        require_memory(
            3 * size * (_REGRESSED + 2 * size),
            f"Fitting {size:,} features",
            "Use a smaller basis.",
            model.device,
        )
        self._trial = Candidate(task.model, self.learner.value, self.learner.policy)

    def mark(self, candidate: Candidate) -> Marks:
        """Score it on the held-out noise, and note how much of a time limit that takes."""
        before = self._task.clock.used()
        marks = self.held_out.mark(candidate, self.learner.normalisation)
        self._marking_time = self._task.clock.used() - before
        return marks

    @property
    def time_used(self) -> float:
        """The part of a time limit, with that for scoring. What is not scored is lost."""
        return self._task.clock.used() + self._marking_time

    def clone(self, paths: Rollouts) -> None:
        """Imitate the `paths`, and fit a first value."""
        seed = self._task.seed
        self.learner.imitate(paths, seed, "imitate")
        for k in range(self.learner.effort * _FIRST_ROUNDS):
            key = seed, "first", k
            samples = self.learner.update(*self._places(*key), None, *key).samples
            if self._basis is not None:  # Descent is slow on features that it did not shape.
                self._regress(samples, key, _FIRST_TRUST)

    def attempt(self, stored: dict[str, Any], schedule: Schedule) -> Attempt:
        """One iteration, from the learner's state `stored`."""
        learner = self.learner
        learner.load_state_dict(stored)
        schedule = copy.copy(schedule)
        for k in range(self._rounds):
            used = self.time_used
            if used >= 1 and k:
                break
            pace = schedule.next_rate_factor(used)
            key = self._task.seed, "round", schedule.rounds
            samples, ends, is_unbroken = learner.update(*self._places(*key), pace, *key)
            if self.prices:
                self.prices.follow_means(ends, is_unbroken)
        report = self._regress(samples, key)
        return Attempt(self.mark(self._trial), report, pace, schedule, learner.saved())

    def kept(self, attempt: Attempt) -> Candidate:
        """A copy of its policy, with a value that is matched to the held-out paths."""
        model = self._task.model
        self.learner.load_state_dict(attempt.learner)
        value, policy = self.learner.snapshot()
        calibrate(value, attempt.marks, model.objective)
        scored = attempt.marks.scored
        assert scored.near is not None
        return Candidate(model, value, policy, self._basis).after(scored.near, scored.far)

    def _regress(self, samples: Samples, key: tuple[object, ...], *trust: float) -> Report:
        drawn = samples.draw(_REGRESSED, stream(*key, "pool", device=self._task.model.device))
        return self.learner.fit.regress(drawn, self._regressor, self._task.seed, *trust)

    def _places(self, *key: object) -> tuple[Tensor, Tensor | None]:
        """The starts of a round, and the places that some of its paths jump to on the way."""
        model = self._task.model
        paths = self._paths
        starts = model.x0.expand(paths, -1)
        if model.start.distribution is not None:
            starts = model.start.sample(paths, *key).to(model.device)
        if model.domain is None or paths < 4:
            return starts, None
        anywhere = points_within(model.domain, paths // 4 * 3, *key)
        own = paths - paths // 4 * 2
        return torch.cat([starts[:own], anywhere[paths // 4 :]]), anywhere[: paths // 4]
