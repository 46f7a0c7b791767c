"""How much sampling a general FBSDE gets, and when its estimates are enough."""

from __future__ import annotations

import math
import statistics
from typing import NamedTuple

from torch_fbsde._core.status import History
from torch_fbsde.methods.options import Options
from torch_fbsde.problems.equation import Equation

# Pairs of the most dimensions and the default paths, which cost more in many.
_PATHS = ((1, 2**15), (20, 2**14), (math.inf, 2**12))
_FEW_PATHS = 2048, 32  # The fewest paths in all, and per state.
_TOLERANCE = 1e-3, 2e-4  # The default relative error of the value: if `paths` is given, and if not.
_ENOUGH = 8  # estimates that agree. More would only shrink an error that is reported anyway.
# If `paths` is not given: the time steps of all estimates, and the most estimates.
_ENOUGH_STEPS = 800, 24
_ENOUGH_FITS = 3  # So many fits must give estimates that agree.
HURRIED_PATHS = 512  # of a pass that the solve cannot do without, once its time is up
_SOBOL_LIMITS = 10, 1024  # noise channels, and those × steps, up to which it beats ± pairs


class Pool(NamedTuple):
    """The mean of the latest estimates that agree with one another."""

    estimate: float
    error: float
    size: int
    is_enough: bool


class PathBudget:
    """A user who sets `paths` has set the effort. Otherwise more is spent where that is cheap.

    Attributes:
        few_paths: For passes that need no precision.
        enough_fits: Once the estimates of so many agree, a further fit would be no better.
    """

    def __init__(self, equation: Equation, options: Options) -> None:
        is_own, n, channels = options.paths is None, equation.state_dim, equation.noise_dim
        self.paths = options.paths or next(count for dim, count in _PATHS if n <= dim)
        self.few_paths = min(self.paths, max(_FEW_PATHS[0], _FEW_PATHS[1] * n))
        self.tolerance = options.tolerance or _TOLERANCE[is_own]
        affordable = min(_ENOUGH_STEPS[0] // equation.steps, _ENOUGH_STEPS[1])
        self._enough = max(_ENOUGH, affordable * is_own)
        self.enough_fits = _ENOUGH_FITS if is_own else math.inf
        is_small = channels <= _SOBOL_LIMITS[0] and channels * equation.steps <= _SOBOL_LIMITS[1]
        suited = "sobol" if is_own and is_small else "antithetic"
        self.sampling = suited if options.sampling == "auto" else options.sampling

    def pool(self, records: History) -> Pool:
        latest = records[-1]
        value, stderr = latest["estimate"], latest["estimate_stderr"]
        if self.sampling == "sobol":  # One standard error from a few runs is too rough to judge by.
            stderr = max(stderr, statistics.median_low(r["estimate_stderr"] for r in records[-3:]))
        slack, pool = self.tolerance * abs(value), [latest]
        for record in reversed(records[:-1]):
            noisier = record["estimate_stderr"] > 2 * stderr + slack
            unsettled = max(record.get("change", 0), latest.get("change", 0)) > 1
            if noisier or unsettled or abs(record["estimate"] - value) > slack + 4 * stderr:
                break
            pool.append(record)
        values = [record["estimate"] for record in pool]
        variance = statistics.fmean(record["estimate_stderr"] ** 2 for record in pool)
        variance = max(variance, statistics.variance(values)) if len(pool) > 1 else variance
        error = math.sqrt(variance / len(pool))
        is_enough = len(pool) >= self._enough or (len(pool) >= 2 and error <= slack + 1e-14)
        return Pool(statistics.fmean(values), error, len(pool), is_enough)
