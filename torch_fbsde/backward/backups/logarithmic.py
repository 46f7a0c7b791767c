"""Another backup, on a logarithmic scale."""

from __future__ import annotations

from torch import Tensor

from torch_fbsde.backward.backups.control import ControlBackup
from torch_fbsde.backward.recursion import Recursion
from torch_fbsde.regression.base import Fit
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.values.log_value import LogValueFunction


class Logarithmic:
    """Regresses log(target − base), where base is `headroom` below the step's lowest target."""

    def __init__(self, inner: ControlBackup, value: LogValueFunction, headroom: float) -> None:
        self.inner = inner
        self.value = value
        self.headroom = headroom

    def over(self, cloud: Cloud, fit: Fit) -> Recursion:
        plain, store = self.inner.over(cloud, fit)

        def targets(row: int) -> Tensor:
            costs = plain(row)
            base = float(costs.min()) - self.headroom
            self.value.base[cloud.first + row] = base
            return (costs - base).log_()

        return Recursion(targets, store)
