"""The dual estimate of an FBSDE with an obstacle."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import vecdot

from torch_fbsde._core.random import normal, stream
from torch_fbsde.backward.backups.scheme import Drive
from torch_fbsde.backward.fresh import SCHEMES, estimate_of, girsanov_shift
from torch_fbsde.models.objective import Estimate
from torch_fbsde.sampling.forward import Forward
from torch_fbsde.sampling.integrators import INTEGRATORS
from torch_fbsde.sampling.paths import Noise
from torch_fbsde.values.equation import EquationValue

_PATHS = 512
_BRANCHES = 256  # pairs per path, shared among its steps
_FEWEST_BRANCHES = 4  # pairs per step


def dual_estimate(
    value: EquationValue, integrator: str, scheme: str, seed: int
) -> tuple[Estimate, Estimate]:
    """The value of going on from `x0` by the fit's rule, and what foresight adds to that.

    A holder who knows the whole path, and pays any martingale for that, gets at least the true
    value (Rogers; Haugh and Kogan). This martingale's steps are the fitted value less its mean
    over branches from the state before. Errors in that mean only raise the estimate.
    """
    equation = value.equation.under(value)
    shift = None if equation.has_girsanov_drift else girsanov_shift(equation, value)
    noise = Noise(_PATHS, equation.device, seed, "dual")
    paths = Forward(equation, integrator, "antithetic").follow(
        noise, shift, equation.x0.expand(_PATHS, -1)
    )
    pairs = max(_FEWEST_BRANCHES, _BRANCHES // equation.steps)

    def mean_later(step: int, x: Tensor, drive: Drive) -> Tensor:
        """(M,): an unbiased estimate of the next step's mean value."""
        generator = stream(seed, "branches", step, device=x.device)
        draws = normal((pairs, *drive.increment.shape), generator)
        increments = drive.dt.sqrt() * torch.cat([draws, -draws])
        increments += 0 if drive.shift is None else drive.dt * drive.shift
        states = INTEGRATORS[integrator](equation, step, x.expand(2 * pairs, -1, -1), increments)
        return value.at(step + 1, states).mean(0)

    holders = [SCHEMES[scheme](value, True, foresight=sees) for sees in (False, True)]
    holders[1].checks = holders[0].checks
    with holders[0].checks:
        for cloud in paths.backward():
            for row in reversed(range(len(cloud.states))):
                step, x = cloud.first + row, cloud.states[row]
                if cloud.drive is not None:
                    drive = Drive.of(equation, step, cloud.drive[row])
                    surprise = holders[0].latest.y - mean_later(step, x, drive)
                    # The scheme subtracts this part itself.
                    surprise -= vecdot(value.pair(step, x)[1], drive.increment)
                    for holder in holders:
                        holder.totals = holder.totals - surprise
                for holder in holders:
                    holder.absorb(cloud, row)
    by_rule, best = (holder.totals[1] for holder in holders)
    return estimate_of(by_rule), estimate_of(best - by_rule)
