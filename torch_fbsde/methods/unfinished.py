"""What stands in for an iteration that the time limit cuts short."""

from __future__ import annotations

from torch_fbsde.evaluation.objective import predicted_by
from torch_fbsde.evaluation.rollout import rollout
from torch_fbsde.methods.candidate import Scored
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.stage import Iteration

_PATHS = 4  # two ± pairs, which are the fewest that give a standard error


def is_scored(candidate: Scored) -> bool:
    return candidate.states.shape[1] > 1


def unchanged(context: Context, best: Scored, near: int | None = None) -> Iteration:
    """The record of an iteration that left `best` as it was.

    Only its first `near` scoring paths are from the problem's own start.
    """
    if is_scored(best):
        costs = best.costs[:near]
        states = best.states[:, : best.states.shape[1] // 2]
    else:
        starts = context.starts(_PATHS)
        key = context.options.seed, "score"
        paths = rollout(best.simulator, starts, key, context.scales, kept=slice(None))
        costs = paths.costs
        states = paths.states
    value = predicted_by(best.value.at(0, states[0]), context.model.aversion)
    return context.iteration(costs, states, value, 0.0, None)
