"""The second-order backup of a general FBSDE."""

from __future__ import annotations

from torch import Tensor
from torch.linalg import vecdot

from torch_fbsde.backward.backups.scheme import Drive, Scheme, SchemePoint


class Trapezoid(Scheme):
    """Second order: regress the whole rest of each path, summed by the trapezoid rule.

    Fits enter only through the driver, so their errors do not pile up, and the driver is
    linearised in y about the fit, so errors in Y count only to second order. A user's K may lead
    to where Y is far larger than at the start. ZᵀK would then cancel nearly all of it, so that K
    is undone by its likelihood ratio instead.
    """

    def _targets(self, step: int, x: Tensor, drive: Drive) -> Tensor:
        # This step's fit is not yet known, and the next one's stands in. That error is O(dt²),
        # and `absorb` replaces it.
        now = self.latest
        if self.control_variate:
            y, z = self.value.pair(step + 1, x)
            now = now._replace(h=now.h + now.h_y * (y - now.y), y=y)
            return self._step_back(now, drive, z)[1]
        return self._step_back(now, drive)[0]

    def _step_back(self, now: SchemePoint, drive: Drive, hedge: Tensor | None = None) -> Tensor:
        later, half, hedge = self.latest, drive.dt / 2, now.z if hedge is None else hedge
        weighted = drive.shift is not None and self.equation.has_girsanov_drift
        first, last = (point.h if weighted else drive.shifted(point) for point in (now, later))
        # Slopes are capped so that a stiff driver cannot flip a path's sign.
        slope, later_slope = ((half * point.h_y).clamp(-0.5, 0.5) for point in (now, later))
        totals = self.totals + half * last + later_slope * (self.totals - later.y)
        if weighted:
            assert drive.shift is not None
            ratio = (-vecdot(drive.shift, drive.increment + half * drive.shift)).exp()
            totals *= ratio
            totals[1] -= now.y * (ratio - 1) + ratio * vecdot(
                hedge, drive.increment + drive.dt * drive.shift
            )
        else:
            totals[1] -= self._useful(vecdot(hedge, drive.increment), now.y)
        return (totals + half * first - slope * now.y) / (1 - slope)
