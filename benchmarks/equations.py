"""General FBSDEs, beside the deep BSDE method and that of Longstaff and Schwartz."""

from __future__ import annotations

import functools
import math
import statistics

import torch_fbsde as fb
from benchmarks.measure import Timing, one_thread, over_seeds, peak_megabytes, span, table
from benchmarks.peers import deep_bsde, longstaff_schwartz
from benchmarks.tasks import equations as tasks

_REFERENCES = {"two_rates": 2.9585, "hjb100": 4.5902, "allen_cahn100": 0.05278}
_PEER = {
    "hjb100": (2000, 1e-2, 0.5),
    "allen_cahn100": (4000, 5e-4, 0.45),
}  # iterations, lr, first guess


_PEER_BATCH = 500_000  # paths, which fit in memory
_PEER_DEGREE = 4  # Lower ones are biased by more than our error.


def _five_seeds(equation: fb.FBSDE, **options) -> tuple[Timing, list[fb.FBSDESolution]]:
    return over_seeds(functools.partial(fb.solve, equation, progress=False, **options), 5)


def _worst_error(values: list[float], reference: float) -> str:
    return f"{max(abs(value / reference - 1) for value in values):.3%}"


def _values(equation: fb.FBSDE, solutions: list[fb.FBSDESolution]) -> list[float]:
    return [float(solution.value(0.0, equation.x0)) for solution in solutions]


@one_thread()
def equations() -> None:
    """Five seeds of each built-in equation, and three of the peer."""
    row = table(
        "System",
        "Worst error of 5 seeds",
        "Time",
        "MB",
        "Peer's worst of 3",
        "Peer's time",
        "Ratio",
    )
    for name, reference in _REFERENCES.items():
        equation = getattr(fb.systems, name)()
        ours, solutions = _five_seeds(equation)
        compared = ["", "", ""]
        if name in _PEER:
            peer, values = over_seeds(functools.partial(deep_bsde.solve, equation, *_PEER[name]), 3)
            compared = [_worst_error(values, reference), peer, ours.median / peer.median]
        row(
            f"`{name}`",
            _worst_error(_values(equation, solutions), reference),
            ours,
            round(peak_megabytes(f"fb.solve(fb.systems.{name}())")),
            *compared,
        )


def _peer_price(option: longstaff_schwartz.Option, stderr: float, seed: int) -> float:
    """From as many paths as that standard error takes."""
    _, spread = longstaff_schwartz.price(option, 10_000, _PEER_DEGREE, 0)
    paths = 10_000 * (spread / stderr) ** 2
    batches = math.ceil(paths / _PEER_BATCH)
    return statistics.fmean(
        longstaff_schwartz.price(option, round(paths / batches), _PEER_DEGREE, 1 + k)[0]
        for k in range(seed * batches, (seed + 1) * batches)
    )


@one_thread()
def exercise() -> None:
    """Early exercise, beside Longstaff–Schwartz at the same standard error."""
    from threadpoolctl import threadpool_limits

    put = "put", fb.systems.american_put(), longstaff_schwartz.PUT, tasks.put_by_tree()
    calls = [
        (f"max-call on {dim}", fb.systems.max_call(dim), longstaff_schwartz.max_call(dim), value)
        for dim, value in ((2, 13.90), (5, 26.15))
    ]
    row = table(
        "Option", "Tolerance", "Worst error", "Standard error", "Widest interval", "Bracketed",
        "Time", "Peer's worst of 3", "Peer's time", "Ratio",
    )  # fmt: skip
    for name, equation, option, reference in (put, *calls):
        for tolerance in (None, 2e-3):
            ours, solutions = _five_seeds(equation, tolerance=tolerance)
            stderr = statistics.fmean(solution.value_stderr for solution in solutions)
            with threadpool_limits(1):
                peer, prices = over_seeds(functools.partial(_peer_price, option, stderr), 3)
            intervals = [solution.bounds.interval for solution in solutions]
            row(
                name,
                tolerance or "default",
                _worst_error(_values(equation, solutions), reference),
                f"{stderr / reference:.3%}",
                f"{max(high / low - 1 for low, high in intervals):.2%}",
                f"{sum(low < reference < high for low, high in intervals)} of 5",
                ours,
                _worst_error(prices, reference),
                peer,
                ours.median / peer.median,
            )


@one_thread()
def structure() -> None:
    """Coupled, dense, asymmetric and rough equations, on five seeds."""
    changed = tasks.OTHER_RATES
    rates = [fb.systems.two_rates(**arguments) for arguments in changed]
    cases = [
        ("`coupled_sines`", fb.systems.coupled_sines(), 4 * math.exp(-0.1), None),
        *((f"dense quadratic in {dim}", *tasks.dense_quadratic(dim)) for dim in (50, 100)),
        ("two rates on 100 assets", tasks.two_rates_100(), tasks.TWO_RATES_100, None),
        *((f"Heston, `dt` = {dt}", tasks.heston(dt), tasks.HESTON, None) for dt in (0.02, 0.004)),
        *((f"`hjb100` in {d}", fb.systems.hjb100(d), tasks.cole_hopf(d, 1), None) for d in (1, 2)),
        *(
            (
                f"`two_rates`, other {', '.join(names)}",
                each,
                tasks.by_differences(each, 0, 500),
                None,
            )
            for names, each in zip(changed, rates, strict=True)
        ),
    ]
    row = table(
        "Equation", "Reference", "Values", "Worst error", "Worst error of `Z`", "Status", "Time"
    )
    for name, equation, reference, z in cases:
        ours, solutions = _five_seeds(equation)
        values = _values(equation, solutions)
        misses = [] if z is None else [(s.z(0.0, equation.x0) - z).norm() for s in solutions]
        row(
            name,
            f"{reference:.4f}",
            span(values, 4),
            _worst_error(values, reference),
            f"{max(misses) / z.norm():.2%}" if misses else "",
            ", ".join(sorted({str(solution.status) for solution in solutions})),
            ours,
        )
