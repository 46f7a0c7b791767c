"""Chance constraints, P(c(x, u) > 0 at some time) ≤ risk, by back-offs that follow measurements.

Simulated paths give the quantile of each constraint's worst value at its allowed risk. That is the
*need*: how much further the policy has to keep away. There are two ways to meet it.

    BackOffs         a plan is made under c + back-off ≤ 0
    follow_penalty   the smooth price of c is moved, for a method that learns a value
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.evaluation.fresh_paths import Tally, Violation
from torch_fbsde.evaluation.riskiest import riskiest_starts, tally_of
from torch_fbsde.evaluation.rollout import rollout
from torch_fbsde.methods.checkpoint import storable
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.models.structure import constraint_units
from torch_fbsde.parts.task import Task
from torch_fbsde.problems.constraints import Constraints
from torch_fbsde.sampling.paths import Cloud

RISK_SHARE = 0.88  # of the allowed risk, which leaves room for the error of measuring it
_EVENTS = 100  # About so many paths must violate a constraint to measure its risk to a tenth.
# The fewest and the most paths. Rarer risks are taken from a Gaussian tail.
_PATHS = (2000, 20_000)
GAUSS = NormalDist()
_NEAR = (
    0.02  # of the spread of the paths' worst: a smaller need is within the error of measuring it
)
_LARGEST_STEP = 1.5  # of a plan's back-off, since its feedback changes with the plan


class Measurement(NamedTuple):
    violations: tuple[Violation, ...]
    needs: list[float]  # for each constraint: how much further to keep away, or less than zero
    spreads: list[float]  # of each path's worst
    misses: Tensor  # (K,): of the equalities in the mean, in their scales, and 0 for the others
    penalties: Tensor  # (N + 1,): the mean of what a penalty charges at each time

    @property
    def are_met(self) -> bool:
        return all(each.met for each in self.violations)


def measure_risks(
    task: Task,
    candidate: Candidate,
    deviations: Tensor | None = None,
    share: float = RISK_SHARE,
    penalty: Penalty | None = None,
) -> Measurement:
    """What it needs to use this `share` of each allowed risk.

    Needs are counted in the `deviations` (N + 1, K), or else in the constraints' scales.
    """
    model = task.model
    constraints = model.constraints
    least = min(each.risk for each in constraints.each)
    paths = 2 * round(min(max(_EVENTS / least, _PATHS[0]), _PATHS[1]) / 2)
    starts = task.starts(paths if candidate.is_random else 1)
    paid = 0 * model.times
    tally = Tally(model, constraint_units(model, task.scales), deviations)

    def observe(cloud: Cloud, cost: Tensor) -> None:
        tally.add(cloud)
        if penalty is not None and cloud.following is not None:
            t = model.times[cloud.span]
            dt = model.dt[cloud.span]
            rates = penalty(t[:, None], cloud.states, cloud.drive)
            rates = (rates if cloud.live is None else rates.where(cloud.live, 0.0)).mean(1)
            paid[cloud.span] = model.discounted(t, dt) * rates
            paid[-1] = penalty(model.times[-1], cloud.following[-1], model.rest, True).mean()

    rollout(candidate.simulator, starts, (task.seed, "risk"), observer=observe)
    violations = list(tally.violations())
    simulator = candidate.simulator
    for k, riskiest in riskiest_starts(simulator, task.scales, starts, task.seed).items():
        there = tally_of(simulator, task.scales, riskiest, task.seed, "risk")
        violations[k] = there.violations()[k]
        tally.excess[:, k] = there.excess[:, k]
    needs = []
    spreads = []
    for each, excess in zip(constraints.each, tally.excess.clamp(-1e3, 1e3).T, strict=True):
        measurable = max(share * each.risk, _EVENTS / 2 / paths)
        middle, high, highest = excess.quantile(excess.new_tensor([0.5, 0.84, 1 - measurable]))
        spreads.append(float(high - middle))
        further = GAUSS.inv_cdf(measurable) - GAUSS.inv_cdf(share * each.risk)
        needs.append(float(highest) + further * (spreads[-1] if deviations is None else 1))
    equal = constraints.per_entry(lambda each: each.equal, paid) > 0
    misses = torch.where(equal, tally.last.mean(0) / tally.units, 0.0).nan_to_num(0, 0, 0)
    return Measurement(tuple(violations), needs, spreads, misses, paid)


def meets_constraints(task: Task, candidate: Candidate) -> bool:
    return not task.model.constraints.size or measure_risks(task, candidate).are_met


@storable
@dataclass
class BackOffs:
    """What a plan keeps from its constraints, in the units in which their needs are measured."""

    margins: Tensor  # (C,): for each inequality
    offsets: Tensor  # (K,): added to the equalities, in their scales
    rounds: int = 0  # of planning with them

    def follow(
        self, constraints: Constraints, measured: Measurement, waste: float, bind: Sequence[bool]
    ) -> bool:
        """Move them to what the paths need. Returns whether they were near enough already.

        Args:
            waste: The part of the spread by which one may be wider than it needs to be.
            bind: For each constraint, whether it shapes the plan.
        """
        self.offsets += measured.misses
        were_near = measured.are_met
        for k, constraint in enumerate(constraints.each):
            need = measured.needs[k]
            spread = measured.spreads[k]
            if constraint.equal or not (need > 0 or bind[k]) or math.isnan(need):
                continue
            is_wasteful = need < -waste * spread and bool(self.margins[k] > 0)
            were_near &= need <= _NEAR * spread and not is_wasteful
            step = min(max(need, -_LARGEST_STEP), _LARGEST_STEP)
            self.margins[k] = (self.margins[k] + step).clamp(min=0)
        return were_near

    def per_entry(self, constraints: Constraints) -> Tensor:
        """(K,): the `margins`."""
        return per_entry(constraints, self.margins.tolist(), self.margins)


def per_entry(constraints: Constraints, figures: Sequence[float], like: Tensor) -> Tensor:
    """(K,), from a figure for each of the C constraints."""
    pairs = zip(figures, constraints.each, strict=True)
    return like.new_tensor([figure for figure, each in pairs for _ in range(each.size)])


class PenaltyRule(NamedTuple):
    """How a method moves its penalty. Distances are in widths of that penalty."""

    gain: float  # the part of the need that is met at once
    largest_step: float
    least: float  # margin
    room: tuple[float, float]  # kept beyond the need: a part of the spread, and a distance


def follow_penalty(
    penalty: Penalty, measured: Measurement, units: Tensor, rule: PenaltyRule
) -> None:
    """Move the margins of the inequalities in place. `units` (K,) are the constraints' scales."""
    constraints = penalty.constraints
    needs = units * per_entry(constraints, measured.needs, units)
    spreads = units * per_entry(constraints, measured.spreads, units)
    wanted = (needs + rule.room[0] * spreads) / penalty.widths + rule.room[1]
    step = (rule.gain * wanted).nan_to_num(0).clamp(-rule.largest_step, rule.largest_step)
    is_equality = constraints.per_entry(lambda each: each.equal, units) > 0
    moved = (penalty.margins + step).clamp(min=rule.least)
    penalty.margins.copy_(penalty.margins.where(is_equality, moved))
