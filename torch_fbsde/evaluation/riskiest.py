"""A constraint's risk has to hold for each value of a told parameter, and not only in their mean.

So it is measured at the riskiest value, which a search finds:

    run paths with drawn values, and keep the values of those that come nearest to the constraint
    add the corners of the range that are nearest to them
    run a few paths at each of those, and take the one whose upper tail is highest
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_fbsde.evaluation.fresh_paths import Tally
from torch_fbsde.evaluation.rollout import rollout
from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import Scales
from torch_fbsde.models.structure import constraint_units
from torch_fbsde.sampling.simulator import Simulator

_DRAWS = 2048
_KEPT = 12  # values, beside as many corners
_TRIALS = 128  # paths at each of them
_TAIL = 2.5  # deviations above the mean, where a Gaussian's last 0.6% begin


def tally_of(
    simulator: Simulator, scales: Scales, starts: Tensor, *key: object, slack: float = 1.0
) -> Tally:
    """What paths from the `starts` (M, n) do to the constraints. `slack` multiplies `ROUNDING`."""
    model = simulator.model
    tally = Tally(model, slack * constraint_units(model, scales))
    rollout(simulator, starts, key, observer=lambda cloud, cost: tally.add(cloud))
    return tally


def told_columns(model: Model) -> slice:
    """Where its states have the told parameters."""
    return slice(model.plant_dim, model.plant_dim + model.parameters.told.size)


def riskiest_starts(
    simulator: Simulator, scales: Scales, starts: Tensor, *key: object
) -> dict[int, Tensor]:
    """The `starts` (M, n) with the riskiest told values, by the index of each inequality.

    It is empty if those values are the same on all paths.
    """
    model = simulator.model
    told = model.parameters.told
    columns = told_columns(model)
    values = starts[:_DRAWS, columns]
    if not (model.constraints.size and model.columns and values.diff(dim=0).any()):
        return {}
    lower, upper = model.parameters.bounds(told).to(starts)

    def with_values(some: Tensor, chosen: Tensor) -> Tensor:
        some = some.clone()
        some[..., columns] = chosen
        return some

    excess = tally_of(simulator, scales, starts[:_DRAWS], *key, "draws").excess
    found = {}
    for k, constraint in enumerate(model.constraints.each):
        if constraint.equal:
            continue
        kept = values[excess[:, k].argsort(descending=True)[:_KEPT]]
        corners = torch.where(kept - lower < upper - kept, lower, upper)
        tried = torch.cat([kept, corners.where(corners.isfinite(), kept)]).unique(dim=0)
        trials = with_values(starts[:_TRIALS].repeat(len(tried), 1, 1), tried.unsqueeze(1))
        tally = tally_of(simulator, scales, trials.flatten(0, 1), *key, "trials")
        worst = tally.excess[:, k].view(len(tried), -1)
        tails = (worst.mean(1) + _TAIL * worst.std(1)).nan_to_num(math.inf)
        found[k] = with_values(starts, tried[tails.argmax()])
    return found
