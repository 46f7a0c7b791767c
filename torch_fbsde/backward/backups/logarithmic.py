"""Another backup, on a logarithmic scale."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_fbsde._core.group import Group
from torch_fbsde.backward.backups.control import ControlBackup
from torch_fbsde.backward.recursion import Recursion
from torch_fbsde.regression.base import Fit
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.values.log_value import LogValueFunction


class Logarithmic:
    """Regresses log(target − base), where base is `headroom` below the step's lowest target.

    No value can exceed the cost of idling for a step plus the highest value after it. Capping
    targets there stops a fit's overshoot from compounding.
    """

    def __init__(
        self, inner: ControlBackup, value: LogValueFunction, headroom: float, group: Group
    ) -> None:
        self.inner, self.value, self.headroom, self.group = inner, value, headroom, group
        self._highest = math.inf
        # Where the fit continues beyond its samples, so may the values after a step.
        self._leeway = 0.0 if value.frames.reach == 1 else 0.25

    def over(self, cloud: Cloud, fit: Fit) -> Recursion:
        plain, store = self.inner.over(cloud, fit)
        model, idle, dearest = self.inner.model, [0.0], -math.inf
        if cloud.first < model.steps:
            at = (model.times[cloud.span, None], cloud.states, model.rest)
            dt = model.dt[cloud.span, None]
            costs = model.cost(*at, dt)
            if self.inner.penalty is not None:
                costs = costs + model.discounted(at[0], dt) * self.inner.penalty(*at)
            idle = (-self.group.lowest(-costs.amax(1))).tolist()
            if model.stopping:
                stops, paid = self.inner.stops(cloud)
                dearest = -float(self.group.lowest(-paid.where(stops, -math.inf).max()))

        def targets(row: int) -> Tensor:
            costs = plain(row).clamp(max=max(self._highest + idle[row], dearest))
            lowest, highest = self.group.lowest(torch.stack([costs.min(), -costs.max()])).tolist()
            self.value.base[cloud.first + row] = base = lowest - self.headroom
            self._highest = -highest + self._leeway * (-highest - lowest)
            return (costs - base).log_()

        return Recursion(targets, store)
