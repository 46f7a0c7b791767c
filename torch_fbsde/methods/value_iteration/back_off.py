"""Chance constraints over a domain: a penalty whose back-offs follow the measured risks."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from torch_fbsde._algebra.linalg import to_go
from torch_fbsde.evaluation.violations import figures_of
from torch_fbsde.methods.candidate import Candidate
from torch_fbsde.methods.chance_constraints import BackOffRule, measure_risks
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.value_iteration.domain import PENALTY_WIDTH
from torch_fbsde.values.log_value import LogValueFunction

_RULE = BackOffRule(gain=1.0, largest_step=40.0)  # in widths of the penalty
# A back-off may be too wide by half a width, plus this part of the spread of the paths' worst
# values.
_ROOM = 0.1


class Risks(NamedTuple):
    are_met: bool
    are_tight: bool  # whether no back-off is wider than that needs
    figures: dict[str, float]


def follow_risks(context: Context, trial: Candidate, back_offs: Tensor) -> Risks:
    """Measure a scored `trial`, and move the `back_offs` (K,) of the next one in place."""
    measured, constraints = measure_risks(context, trial), context.model.constraints
    if isinstance(trial.value, LogValueFunction):  # The value is to be that of the cost alone.
        trial.value.base -= to_go(measured.penalties)[: len(trial.value.base)]
    back_offs += measured.misses / PENALTY_WIDTH
    met, tight = all(each.met for each in measured.violations), True
    for k, span in enumerate(constraints.spans):
        if not constraints.each[k].equal:
            need, room = measured.needs[k], _ROOM * measured.spreads[k] + PENALTY_WIDTH / 2
            met &= need <= _ROOM / 2 * measured.spreads[k]
            tight &= need >= -room or not back_offs[span].any()
            back_offs[span] = _RULE.update(back_offs[span], (need + room / 3) / PENALTY_WIDTH)
    return Risks(met, tight, figures_of(measured.violations))
