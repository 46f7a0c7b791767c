"""Chance constraints: how far a policy has to back off from each, by measuring its paths."""

from __future__ import annotations

from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde.evaluation.rollout import rollout
from torch_fbsde.evaluation.violations import Tally, Violation
from torch_fbsde.methods.candidate import Scored
from torch_fbsde.methods.context import Context
from torch_fbsde.models.structure import constraint_units
from torch_fbsde.sampling.paths import Cloud

RISK_SHARE = 0.88  # of the allowed risk, which leaves room for the error of measuring it
_EVENTS = 100  # About so many paths must violate a constraint to measure its risk to a tenth.
# The fewest and the most paths. Rarer risks are taken from a Gaussian tail.
_PATHS = (2000, 20_000)
GAUSS = NormalDist()


class Measurement(NamedTuple):
    violations: tuple[Violation, ...]
    needs: list[float]  # for each constraint: how much further to keep away, or less than zero
    spreads: list[float]  # of each path's worst
    misses: Tensor  # (K,): of the equalities in the mean, in their scales, and 0 for the others
    penalties: Tensor  # (N + 1,): the mean of what the candidate's penalty charges at each time


class BackOffRule(NamedTuple):
    """The one update of a constraint's back-off. Each method has its own units and numbers."""

    gain: float  # the part of the measured need that is met at once
    largest_step: float
    least: float = 0.0

    def update(self, back_off: Tensor, need: Tensor | float) -> Tensor:
        """The next back-off, if the paths `need` to keep so much further away."""
        step = (self.gain * need + torch.zeros_like(back_off)).nan_to_num(0)
        return (back_off + step.clamp(-self.largest_step, self.largest_step)).clamp(min=self.least)


def is_random(candidate: Scored) -> bool:
    """Whether its scoring paths from the start differ."""
    return bool(candidate.costs[:16].diff().any() or candidate.states[:, :2].diff(dim=1).any())


def measure_risks(
    context: Context, candidate: Scored, deviations: Tensor | None = None, share: float = RISK_SHARE
) -> Measurement:
    """What it needs to use this `share` of each allowed risk.

    Needs are counted in the `deviations` (N + 1, K), or else in the constraints' scales.
    """
    model, constraints, penalty = context.model, context.model.constraints, candidate.penalty
    least = min(each.risk for each in constraints.each)
    paths = 2 * round(min(max(_EVENTS / least, _PATHS[0]), _PATHS[1]) / 2)
    starts, paid = context.starts(paths if is_random(candidate) else 1), 0 * model.times
    tally = Tally(model, constraint_units(model, context.scales), deviations)

    def observe(cloud: Cloud, cost: Tensor) -> None:
        tally.add(cloud)
        if penalty is not None and cloud.following is not None:
            t, dt = model.times[cloud.span], model.dt[cloud.span]
            rates = penalty(t[:, None], cloud.states, cloud.drive)
            rates = (rates if cloud.live is None else rates.where(cloud.live, 0.0)).mean(1)
            paid[cloud.span] = model.discounted(t, dt) * rates
            paid[-1] = penalty(model.times[-1], cloud.following[-1], model.rest, True).mean()

    rollout(candidate.simulator, starts, (context.options.seed, "risk"), observer=observe)
    needs, spreads = [], []
    for each, excess in zip(constraints.each, tally.excess.clamp(-1e3, 1e3).T, strict=True):
        measurable = max(share * each.risk, _EVENTS / 2 / paths)
        middle, high, highest = excess.quantile(excess.new_tensor([0.5, 0.84, 1 - measurable]))
        spreads.append(float(high - middle))
        further = GAUSS.inv_cdf(measurable) - GAUSS.inv_cdf(share * each.risk)
        needs.append(float(highest) + further * (spreads[-1] if deviations is None else 1))
    equal = constraints.per_entry(lambda each: each.equal, paid) > 0
    misses = torch.where(equal, tally.last.mean(0) / tally.units, 0.0).nan_to_num(0, 0, 0)
    return Measurement(tally.violations(), needs, spreads, misses, paid)


def meets_constraints(context: Context, candidate: Scored) -> bool:
    return all(each.met for each in measure_risks(context, candidate).violations)
