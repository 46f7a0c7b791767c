"""Problems with jumps, beside their exact optima."""

from __future__ import annotations

import functools
import warnings

import torch_fbsde as fb
from benchmarks.measure import one_thread, over_seeds, table
from benchmarks.tasks import shocks

_SEEDS = 3
_PATHS = 400_000  # on which a controller's cost is measured


@one_thread()
def jumps() -> None:
    """Regimes, a random demand and an American put, on one core."""
    warnings.simplefilter("ignore", fb.AccuracyWarning)  # The inventory is meant to be discrete.
    row = table("Problem", "Exact", "Our error", "Time")
    for name, problem, exact in (
        ("two regimes", shocks.regimes(), shocks.coupled_riccati()[0]),
        ("uniform demand", shocks.uniform_demand(), shocks.LEAST_STOCKING_COST),
        ("American put", shocks.put_with_jumps(), shocks.put_by_grid()),
    ):
        timing, solutions = over_seeds(functools.partial(fb.solve, problem, progress=False), _SEEDS)
        assert all(each.converged for each in solutions)
        if isinstance(problem, fb.FBSDE):
            found = [float(each.value(0.0, problem.x0)) for each in solutions]
        else:
            found = [fb.evaluate(problem, each.controller, _PATHS)[0] for each in solutions]
        errors = sorted(each / exact - 1 for each in found)
        row(name, f"{exact:.4f}", f"{errors[0]:+.2%} to {errors[-1]:+.2%}", timing)
