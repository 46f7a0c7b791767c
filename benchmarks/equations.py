"""General FBSDEs, beside the deep BSDE method."""

from __future__ import annotations

import functools

import torch_fbsde as fb
from benchmarks.measure import Timing, in_turn, one_thread, peak_megabytes, table
from benchmarks.peers import deep_bsde

_REFERENCES = {"two_rates": 2.9585, "hjb100": 4.5902, "allen_cahn100": 0.05278}
_PEER = {
    "hjb100": (2000, 1e-2, 0.5),
    "allen_cahn100": (4000, 5e-4, 0.45),
}  # iterations, lr, first guess


@one_thread()
def equations() -> None:
    """Five seeds of each built-in equation, and one of the peer."""
    row = table(
        "System", "Worst error of 5 seeds", "Time", "MB", "Peer's error", "Peer's time", "Ratio"
    )
    for name, reference in _REFERENCES.items():
        equation = getattr(fb.systems, name)()
        runs = in_turn(
            *(
                functools.partial(fb.solve, equation, seed=seed, progress=False)
                for seed in range(5)
            ),
            warm=False,
        )
        worst = max(abs(float(run.result.value(0.0, equation.x0)) / reference - 1) for run in runs)
        ours, compared = Timing([run.median for run in runs], None), ["", "", ""]
        if name in _PEER:
            (peer,) = in_turn(
                functools.partial(deep_bsde.solve, equation, *_PEER[name]), warm=False
            )
            compared = [
                f"{abs(peer.result / reference - 1):.3%}",
                str(peer),
                f"{ours.median / peer.median:.3f}",
            ]
        row(
            f"`{name}`",
            f"{worst:.3%}",
            ours,
            round(peak_megabytes(f"fb.solve(fb.systems.{name}())")),
            *compared,
        )
