"""The first-order backup of a general FBSDE."""

from __future__ import annotations

from torch import Tensor
from torch.linalg import vecdot

from torch_fbsde.backward.backups.scheme import Drive, Scheme, SchemePoint


class Explicit(Scheme):
    """The published first-order scheme: regress Y + dt (h − ZᵀK), from the fit one step later."""

    def _targets(self, step: int, x: Tensor, drive: Drive) -> Tensor:
        return self.latest.y + drive.dt * drive.shifted(self.latest)

    def _step_back(self, now: SchemePoint, drive: Drive) -> Tensor:
        totals = self.totals + drive.dt * drive.shifted(self.latest)
        totals[1] -= vecdot(now.z, drive.increment)
        return totals
