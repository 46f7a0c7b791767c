"""Judge controllers on noise that no learning has seen."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_fbsde.evaluation.objective import FAR_WEIGHT
from torch_fbsde.evaluation.tail_events import LOUDNESS, premium
from torch_fbsde.methods.actor_critic.normalisation import Survey
from torch_fbsde.methods.candidate import Scored
from torch_fbsde.methods.chance_constraints import Measurement, measure_risks
from torch_fbsde.methods.context import Context
from torch_fbsde.models.base import points_within
from torch_fbsde.models.scales import has_escaped
from torch_fbsde.sampling.simulator import mean_and_error, paired_starts
from torch_fbsde.values.learned import LearnedValue

_WORK, _PATHS = 1_000_000, (1024, 4096)  # paths × steps from the start, within these many paths
_LOUD_PATHS = 256
_KEPT_PATHS = 64  # from the start, for figures, and as many from all over a domain
FLAW = 100.0  # in a score: what it means to lose paths, or to break a constraint
_LOSSES = 30.0  # in a score, times the share of paths that are lost
_CLOSE = 0.05  # of the spread of the paths' worst: how much nearer a constraint they may come


class Marks(NamedTuple):
    """Lower is better, and a difference of 0.01 in `score` is about 1% of the cost."""

    score: float
    lost: float  # the share of paths that diverge
    risks: Measurement | None
    to_go: list[tuple[int, Tensor, Tensor]]  # a step, with states (M, n) and the cost-to-go (M,)


class HeldOut:
    """`starts` are `near` ones of the problem's own, and then any from all over its domain."""

    def __init__(self, context: Context) -> None:
        self._context, model, seed = context, context.model, context.options.seed
        self.near = min(max(_WORK // model.steps, _PATHS[0]), _PATHS[1]) // 256 * 256
        self.starts = paired_starts(model, self.near, seed, "held out")
        if model.domain is not None:
            anywhere = points_within(model.domain, self.near // 4, seed, "held out")
            self.starts = torch.cat([self.starts, anywhere.repeat_interleave(2, 0)])

    def mark(self, candidate: Scored, survey: Survey) -> Marks:
        """The candidate takes note of its paths."""
        context, near, simulator = self._context, self.near, candidate.simulator
        model, seed, x = context.model, context.options.seed, self.starts
        indices = [*range(_KEPT_PATHS), *range(near, min(near + _KEPT_PATHS, len(x)))]
        shown = torch.tensor(indices, device=x.device)
        costs, passed, kept = x.new_zeros(len(x)), [], [x[None, shown]]
        for run in simulator.stretches(x, shown, context.group, seed, "held out"):
            passed.append((run.first, x[:near].clone(), costs[:near]))
            x, costs = run.ends, costs + run.costs
            kept.append(run.shown)
        passed.append((model.steps, x[:near], costs[:near]))
        costs = costs + model.terminal(x)
        whole = costs.isfinite() & ~has_escaped(model, context.scales, x)
        candidate.note(costs.where(whole, math.inf), torch.cat(kept))
        lost, ok = float((~whole).double().mean()), whole[:near]
        score = self._level(costs[:near][ok], survey, candidate)
        score += (FLAW + _LOSSES * lost) * (lost > 0)
        if len(costs) > near:
            score += FAR_WEIGHT * self._level(costs[near:][whole[near:]], survey)
        risks = measure_risks(context, candidate, None) if model.constraints.size else None
        to_go = [(step, y[ok], (costs[:near] - paid)[ok]) for step, y, paid in passed]
        return Marks(context.group.agree(score + self._breach(risks)), lost, risks, to_go)

    def _level(self, costs: Tensor, survey: Survey, wary_of: Scored | None = None) -> float:
        """The mean of the `costs`, with a premium for that candidate's rarer mishaps."""
        if not len(costs):
            return FLAW
        cost, context = float(costs.mean()), self._context
        if wary_of is not None and context.model.is_noisy:
            loudness = costs.new_full((_LOUD_PATHS,), LOUDNESS)
            loud = wary_of.simulator.costs(
                self.starts[:_LOUD_PATHS], context.options.seed, "loud", loudness=loudness
            )
            cost += premium(costs, loud, float(survey.size))
        return math.asinh((cost - float(survey.floor[0])) / float(survey.height))

    def _breach(self, risks: Measurement | None) -> float:
        if risks is None:
            return 0.0
        rows = zip(self._context.model.constraints.each, risks.needs, risks.spreads, strict=True)
        excess = sum(max(0.0, need - _CLOSE * spread) for c, need, spread in rows if not c.equal)
        if not excess and all(each.met for each in risks.violations):
            return 0.0
        return FLAW + math.log1p(10 * (excess + float(risks.misses.abs().sum())))

    def doubt(self, one: Scored, other: Scored, survey: Survey) -> float:
        """The standard error of the difference of two scores."""
        ours, theirs = one.costs[: self.near], other.costs[: self.near]
        size = float(ours.mean().maximum(theirs.mean()) - survey.floor[0])
        error = mean_and_error(ours - theirs)[1] / math.hypot(size, float(survey.height))
        return self._context.group.agree(error if math.isfinite(error) else 0.0)


def has_flaw(score: float) -> bool:
    return score > FLAW / 2


def calibrate(value: LearnedValue, marks: Marks) -> None:
    """Shift the level, so that at each time the value has the mean of the paths' cost-to-go.

    That takes out the lag of the fit, and the price of any constraints.
    """
    shifts = []
    for step, x, costs in marks.to_go:
        levels = value.level_of(step, value.at(step, x))
        wanted = value.level_of(step, costs.mean()).sinh()
        # The mean of sinh(levels + shift) is (a e^shift − b e^−shift) / 2.
        a, b = levels.exp().mean(), (-levels).exp().mean()
        shift = float((wanted / (a * b).sqrt()).asinh() + (b / a).log() / 2)
        shifts.append(shift if math.isfinite(shift) else 0.0)
    steps = [step for step, _, _ in marks.to_go]
    value.shift += value.shift.new_tensor(np.interp(range(len(value.shift)), steps, shifts))
