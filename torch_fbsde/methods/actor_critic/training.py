"""Rounds of learning, with the schedule of their rates and the price of any constraints."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fbsde._core.group import ALONE
from torch_fbsde._core.limits import require_memory
from torch_fbsde._core.random import points_within, stream
from torch_fbsde.backward.recursion import Report
from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.methods.actor_critic.critic import Samples
from torch_fbsde.methods.actor_critic.held_out import HeldOut, Validation, calibrate
from torch_fbsde.methods.actor_critic.learner import Hyperparameters, Learner
from torch_fbsde.methods.actor_critic.normalisation import (
    FIRST_PATHS,
    Normalisation,
    angles_of,
    training_model,
)
from torch_fbsde.methods.chance_constraints import (
    Measurement,
    PenaltyRule,
    follow_penalty,
    per_entry,
)
from torch_fbsde.methods.checkpoint import storable
from torch_fbsde.models.base import Model
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.models.structure import constraint_units
from torch_fbsde.parts.task import Task
from torch_fbsde.regression.base import LeastSquares, Regressor
from torch_fbsde.sampling.simulator import Rollouts

_RAMP = 10  # Rounds of warm-up, in which the rate (the factor on the learning rates) rises to 1.
_PATIENCE = 64  # The decay begins after so many rounds without a gain.
_DECAY = (256, 576)  # It lasts for as many rounds as have gone before, within these bounds.
_SLOWEST = 0.01
_HURRY = 0.6  # The rates also decay over this last fraction of a time limit.


@storable
@dataclass
class Schedule:
    """Learning goes at full rate while it gains. Then the rate falls, which removes its jitter.

    It falls fastest at first, since rare failures are learned only at a low rate.
    """

    rounds: int = 0  # so far
    mark: float = math.inf  # the score at the last gain,
    marked: int = 0  # and its round
    decay_from: int | None = None
    caution: float = 1.0  # the factor on the rates throughout

    def _decay_factor(self) -> float:
        if self.decay_from is None:
            return 1.0
        length = min(max(self.decay_from, _DECAY[0]), _DECAY[1])
        return 1 - math.sqrt((self.rounds - self.decay_from) / length)

    def next_rate_factor(self, time_used: float) -> float:
        """Count a round. `time_used` is the part of the budget that has gone."""
        self.rounds += 1
        return self.caution * max(
            min(self.rounds / _RAMP, self._decay_factor(), (1 - time_used) / _HURRY), _SLOWEST
        )

    def note(self, score: float, tolerance: float) -> None:
        """A gain is a fall of the `score` by more than the `tolerance`."""
        if score < self.mark - tolerance:
            self.mark = score
            self.marked = self.rounds
        elif self.decay_from is None and self.rounds - self.marked >= _PATIENCE:
            self.decay_from = self.rounds

    @property
    def is_over(self) -> bool:
        return self._decay_factor() <= 0


_SPREADS = (0.005, 0.25)  # Bounds on the assumed spread of a constraint, in its own scale.
_ONSET = 0.25  # of the spread: the width over which an inequality's price sets in
# The slope of a penalty in costs per width: along the path, and at the final time.
_PRICES = (1.0, 0.1)
_FOLLOWING = 0.5  # The relaxation factor of back-offs, widths and prices, per iteration.
_RULE = PenaltyRule(_FOLLOWING, largest_step=8.0, least=-8.0, room=(0.05, 0.0))
_LARGEST_MISS = 8.0  # in widths: an equality pushes no harder for a larger one
_STIFFNESS = 4.0  # The weight of an equality's mean miss, relative to that of its variance.
_INTEGRAL = 0.01  # The rate per round of the augmented Lagrangian's multiplier.


class Penalties:
    """`units` (K,) are the constraints' scales. Spreads and needs (C,) are in those scales."""

    def __init__(self, model: Model, units: Tensor) -> None:
        self._model = model
        self._units = units
        constraints = model.constraints
        self._equal = constraints.per_entry(lambda each: each.equal, units) > 0
        terminal = constraints.per_entry(lambda each: each.is_terminal, units) > 0
        self._rates = torch.where(terminal, _PRICES[1], _PRICES[0] / model.dt.sum())
        self.penalty = Penalty(constraints, units.clone(), self._rates.clone(), 0 * units)
        self._multipliers = 0 * units  # of the equalities, as costs per unit of their miss

    def fit_to(self, spreads: Sequence[float], size: float, part: float = 1.0) -> None:
        """Move this `part` of the way to what suits paths of these spreads and this cost."""
        spread = per_entry(self._model.constraints, spreads, self._units)
        spread = self._units * spread.clamp(*_SPREADS)
        widths = torch.where(self._equal, spread, _ONSET * spread)
        for table, wanted in (
            (self.penalty.widths, widths),
            (self.penalty.prices, size * self._rates),
        ):
            table *= ((wanted / table) ** part).nan_to_num(1, 1, 1)

    def follow_risks(self, measured: Measurement, size: float) -> None:
        """Move the margins, the widths and the prices towards what suits those paths."""
        follow_penalty(self.penalty, measured, self._units, _RULE)
        self.fit_to(measured.spreads, size, _FOLLOWING)

    def follow_means(self, ends: Tensor, counted: Tensor) -> None:
        """An augmented Lagrangian for the equalities, from the `counted` (M,) of `ends` (M, n)."""
        model = self._model
        penalty = self.penalty
        if any(each.equal for each in model.constraints.each):
            misses = model.constraints(model.times[-1], ends, model.rest, True) / penalty.widths
            mean = misses.where(counted.unsqueeze(-1), 0.0).sum(0) / counted.sum()
            push = _STIFFNESS * mean.nan_to_num(0).clamp(-_LARGEST_MISS, _LARGEST_MISS)
            slopes = penalty.prices / penalty.widths
            self._multipliers += _INTEGRAL * push * slopes * self._equal
            penalty.margins.copy_(
                (self._multipliers / slopes + push).where(self._equal, penalty.margins)
            )

    def state_dict(self) -> dict[str, Tensor]:
        tables = {name: getattr(self.penalty, name) for name in Penalty.TABLES}
        return tables | {"multipliers": self._multipliers}

    def load_state_dict(self, stored: dict[str, Tensor]) -> None:
        for name, table in self.state_dict().items():
            table.copy_(stored[name])


_ROUNDS = 32  # in an iteration
_ROUND_PATHS = 128
_FIRST_ROUNDS = 4  # in which only the critic is fitted
_FIRST_TRUST = 2.0  # see `Critic.regress`
_REGRESSED = 8192  # The regressor fits the critic's coefficients on so many states of a round.
_WEIGHT_COPIES = 20  # about so many float64 numbers for each weight of a hidden layer


class Epoch(NamedTuple):
    """What one iteration made of the learner."""

    validation: Validation
    report: Report
    rate_factor: float  # the latest factor on the learning rates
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
        # With fewer paths for each, a round is too short to gain from more processes.
        group = task.group if self._paths >= _ROUND_PATHS * task.group.size else ALONE
        self._paths -= self._paths % group.size
        self._validation_time = 0.0  # as a part of the time limit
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
            group,
        )
        size = self.learner.value.basis.size
        require_memory(
            3 * size * (_REGRESSED + 2 * size),
            f"Fitting {size:,} features",
            "Use a smaller basis.",
            model.device,
        )
        self._trial = Candidate(task.model, self.learner.value, self.learner.policy)

    def validate(self, candidate: Candidate) -> Validation:
        """Score it on the held-out noise, and note how much of a time limit that takes."""
        before = self._task.clock.used()
        validation = self.held_out.validate(candidate, self.learner.normalisation)
        self._validation_time = self._task.clock.used() - before
        return validation

    @property
    def time_used(self) -> float:
        """The part of a time limit, with that for scoring. What is not scored is lost."""
        return self._task.clock.used() + self._validation_time

    def clone(self, paths: Rollouts) -> None:
        """Imitate the `paths`, and fit a first value."""
        seed = self._task.seed
        self.learner.imitate(paths, seed, "imitate")
        for k in range(self.learner.effort * _FIRST_ROUNDS):
            key = seed, "first", k
            samples = self.learner.update(*self._places(*key), None, *key).samples
            if self._basis is not None:  # Descent is slow on features that it did not shape.
                self._regress(samples, key, _FIRST_TRUST)

    def epoch(self, stored: dict[str, Any], schedule: Schedule) -> Epoch:
        """One iteration, from the learner's state `stored`."""
        learner = self.learner
        learner.load_state_dict(stored)
        schedule = copy.copy(schedule)
        for k in range(self._rounds):
            used = self.time_used
            if used >= 1 and k:
                break
            rate_factor = schedule.next_rate_factor(used)
            key = self._task.seed, "round", schedule.rounds
            samples, ends, is_unbroken = learner.update(*self._places(*key), rate_factor, *key)
            if self.prices:
                self.prices.follow_means(ends, is_unbroken)
        report = self._regress(samples, key)
        return Epoch(self.validate(self._trial), report, rate_factor, schedule, learner.saved())

    def kept(self, epoch: Epoch) -> Candidate:
        """A copy of its policy, with a value that is matched to the held-out paths."""
        model = self._task.model
        self.learner.load_state_dict(epoch.learner)
        value, policy = self.learner.snapshot()
        calibrate(value, epoch.validation, model.objective)
        scored = epoch.validation.scored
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
