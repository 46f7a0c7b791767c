"""Judge controllers on noise that no learning has seen."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import to_go
from torch_fbsde._core.random import points_within
from torch_fbsde.evaluation.candidate import DOMAIN_WEIGHT, Candidate, Score, Scoring
from torch_fbsde.evaluation.rollout import rollout, stop_times
from torch_fbsde.methods.actor_critic.normalisation import Normalisation
from torch_fbsde.methods.chance_constraints import Measurement, measure_risks
from torch_fbsde.models.objective import Objective
from torch_fbsde.parts.task import Task
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.sampling.simulator import paired_starts
from torch_fbsde.values.learned import LearnedValue

_WORK, _PATHS = 1_000_000, (1024, 4096)  # paths × steps from the start, within these many paths
_KEPT_PATHS = 64  # from the start, for figures, and as many from all over a domain
FLAW = 100.0  # Is added to the score of a policy that loses paths or violates a constraint.
_LOSSES = 30.0  # Is added to the score too, times the fraction of paths that are lost.
_CLOSE = 0.05  # of the spread of the paths' worst: how much nearer a constraint they may come


class Validation(NamedTuple):
    """Lower is better, and a difference of 0.01 in `score` is about 1% of the cost."""

    scored: Candidate
    score: float
    risks: Measurement | None
    to_go: list[tuple[int, Tensor, Tensor]]  # a step, with states (M, n) and the cost-to-go (M,)


class HeldOut:
    """`starts` are `near` ones of the problem's own, and then any from all over its domain."""

    def __init__(self, task: Task) -> None:
        self._task = task
        model = task.model
        seed = task.seed
        self.near = min(max(_WORK // model.steps, _PATHS[0]), _PATHS[1]) // 256 * 256
        self.starts = paired_starts(model, self.near, seed, "held out")
        if model.domain is not None:
            anywhere = points_within(model.domain, self.near // 4, seed, "held out")
            self.starts = torch.cat([self.starts, anywhere.repeat_interleave(2, 0)])

    def validate(self, candidate: Candidate, normalisation: Normalisation) -> Validation:
        """Run it from all the `starts`."""
        task = self._task
        near = self.near
        starts = self.starts
        model = task.model
        key = (task.seed, "held out")
        kept = torch.tensor(
            [*range(_KEPT_PATHS), *range(near, min(near + _KEPT_PATHS, len(starts)))]
        )
        steps = list[int]()
        states = list[Tensor]()
        paid = list[Tensor]()

        def observe(cloud: Cloud, cost: Tensor) -> None:
            steps.append(cloud.first)
            states.append(cloud.states[0].clone())
            paid.append(cost)

        paths = rollout(candidate.simulator, starts, key, task.scales, kept=kept, observer=observe)
        own = Scoring(starts[:near], paths.costs[:near], paths.states[:, :_KEPT_PATHS])
        far = Scoring(starts[near:], paths.costs[near:], paths.states[:, _KEPT_PATHS:])
        candidate = candidate.after(own, far if len(far.costs) else None)
        costs = paths.costs
        whole = paths.costs.isfinite()
        remaining = to_go(torch.stack([*paid, paths.terminal_costs]))[:, :near]
        lost = float((~whole).double().mean())
        ok = whole[:near]
        score = self._level(costs[:near][ok], normalisation)
        score += (FLAW + _LOSSES * lost) * (lost > 0)
        if len(costs) > near:
            score += DOMAIN_WEIGHT * self._level(costs[near:][whole[near:]], normalisation)
        risks = measure_risks(task, candidate) if model.constraints.size else None
        rows = zip([*steps, model.steps], [*states, paths.ends], remaining, strict=True)
        ends = stop_times(model, paths)[:near]
        live = ((k, x[:near], left, ok & (ends > model.times[k])) for k, x, left in rows)
        samples = [(step, x[own], left[own]) for step, x, left, own in live]
        samples = samples[:1] if model.ending.is_endless else samples
        return Validation(candidate, score + self._violation(risks), risks, samples)

    def _level(self, costs: Tensor, normalisation: Normalisation) -> float:
        """The objective of the `costs`, on the scale of a learned value."""
        if not len(costs):
            return FLAW
        cost = self._task.model.objective.estimate(costs).mean
        return math.asinh((cost - float(normalisation.floor[0])) / float(normalisation.height))

    def _violation(self, risks: Measurement | None) -> float:
        if risks is None:
            return 0.0
        rows = zip(self._task.model.constraints.each, risks.needs, risks.spreads, strict=True)
        excess = sum(max(0.0, need - _CLOSE * spread) for c, need, spread in rows if not c.equal)
        if not excess and all(each.met for each in risks.violations):
            return 0.0
        return FLAW + math.log1p(10 * (excess + float(risks.misses.abs().sum())))

    def standard_error(
        self, one: Candidate, other: Candidate, normalisation: Normalisation
    ) -> float:
        """The standard error of the difference of two scores."""
        ours = one.costs
        theirs = other.costs
        size = float(ours.mean().maximum(theirs.mean()) - normalisation.floor[0])
        error = one.model.objective.gain(ours, theirs).error / math.hypot(
            size, float(normalisation.height)
        )
        return error if math.isfinite(error) else 0.0


def has_flaw(score: float) -> bool:
    return score > FLAW / 2


def as_score(score: float) -> Score:
    return Score(score, not has_flaw(score))


def calibrate(value: LearnedValue, validation: Validation, objective: Objective) -> None:
    """At each time, shift the level by what takes the mean value to the paths' mean cost-to-go.

    That takes out the lag of the fit, and the price of any constraints.
    """
    shifts = []
    for step, x, costs in validation.to_go:
        fitted = value.at(step, x)
        mean = costs.mean()
        if len(costs):
            mean = fitted.mean() + objective.over(costs - fitted)
        shift = float(value.level_of(step, mean) - value.level_of(step, fitted.mean()))
        shifts.append(shift if math.isfinite(shift) else 0.0)
    steps = [step for step, _, _ in validation.to_go]
    value.shift += value.shift.new_tensor(np.interp(range(len(value.shift)), steps, shifts))
