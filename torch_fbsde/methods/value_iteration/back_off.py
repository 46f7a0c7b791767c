"""Constraints over a domain: a penalty whose margins follow the measured risks."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from torch_fbsde._algebra.linalg import to_go
from torch_fbsde.evaluation.violations import figures_of
from torch_fbsde.methods.candidate import Candidate
from torch_fbsde.methods.chance_constraints import measure_risks
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.value_iteration.domain import PENALTY_WIDTH
from torch_fbsde.models.scales import cost_unit
from torch_fbsde.values.log_value import LogValueFunction

_CLOSE = (
    0.1  # of the spread of the paths' worst, and half a width: a margin may be this much too wide
)
_MOST_CHANGE = 40.0  # widths per step
_PREFERRED = 0.1  # of the cost: what keeping the constraints over a domain may add at the start


class Ruling(NamedTuple):
    gain: float  # of the trial over the best, if keeping the constraints comes first
    holds: bool  # whether the trial keeps them
    is_tight: bool  # and no margin is wider than that needs
    figures: dict[str, float]


def holds(context: Context, candidate: Candidate) -> bool:
    return all(each.met for each in measure_risks(context, candidate, None).violations)


def rule_on(
    context: Context, trial: Candidate, best: Candidate, best_holds: bool, margins: Tensor
) -> Ruling:
    """Judge a scored `trial`, and move the `margins` (K,) of the next one in place."""
    measured, constraints = measure_risks(context, trial, None), context.model.constraints
    if isinstance(trial.value, LogValueFunction):  # The value is to be that of the cost alone.
        trial.value.base -= to_go(measured.penalties)
    margins += measured.misses / PENALTY_WIDTH
    kept, tight = all(each.met for each in measured.violations), True
    for k, span in enumerate(constraints.spans):
        if not constraints.each[k].equal:
            need, room = measured.needs[k], _CLOSE * measured.spreads[k] + PENALTY_WIDTH / 2
            kept &= need <= _CLOSE / 2 * measured.spreads[k]
            tight &= need >= -room or not margins[span].any()
            change = max(-_MOST_CHANGE, min((need + room / 3) / PENALTY_WIDTH, _MOST_CHANGE))
            margins[span] = (margins[span] + change).clamp(min=0)
    old, new = (float(each.costs[: len(each.costs) // 2].mean()) for each in (best, trial))
    gain = (old - new) / cost_unit(new, context.scales) + _PREFERRED * (not best.value.is_wide)
    if not best_holds and math.isfinite(new) and (kept or best.value.is_wide):
        gain = math.inf
    elif not kept:
        gain = -math.inf
    agree = context.group.agree
    return Ruling(
        agree(gain), bool(agree(kept)), bool(agree(tight)), figures_of(measured.violations)
    )
