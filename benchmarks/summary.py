"""The picture at the top of the page of benchmarks, drawn from that page's own tables."""

from __future__ import annotations

import re
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.page import ROOT, cell

_NUMBER = re.compile(r"\d[\d.]*(?:e[+-]\d+)?")


class Place(NamedTuple):
    """Of a figure in the page."""

    part: str
    row: str  # how it begins
    column: str


def _over_ours(part: str, row: str, peer: str) -> tuple[Place, Place]:
    return Place(part, row, "Cost"), Place(part, row, peer)


_COSTS = {
    "cart-pole, light noise / IPOPT + LQR": _over_ours("headline", "`cartpole`", "Peer's cost"),
    "pendulum, heavy noise / IPOPT + LQR": _over_ours(
        "headline", "`pendulum_noisy`", "Peer's cost"
    ),
    "the same with weak torque / IPOPT + LQR": _over_ours(
        "headline", "`pendulum_limited`", "Peer's cost"
    ),
    "cart-pole, heavy noise / our own replanner": _over_ours("noisy", "`cart_free`", "Replanning"),
    "quadrotor in gusts / our own replanner": _over_ours(
        "noisy", "`quadrotor_gusts`", "Replanning"
    ),
    "cart-pole in a storm / PPO's best seed": _over_ours("noisy", "`cart_storm`", "PPO, by seed"),
}
_TIMES = {
    "pendulum, heavy noise / IPOPT + LQR": Place("headline", "`pendulum_noisy`", "Ratio"),
    "pendulum, light noise / Fatrop, once built": Place("fatrop", "`pendulum`", "Ratio"),
    "pendulum, light noise / IPOPT + LQR": Place("headline", "`pendulum`", "Ratio"),
    "21 problems without noise / IPOPT": Place(
        "borrowed", "without noise", "Median time / IPOPT's"
    ),
    "rough max-call / Longstaff–Schwartz": Place("exercise", "max-call on 2 | 0.002", "Ratio"),
    "replanning the half-cheetah / MPPI": Place("half_cheetah", "`Replanner`", "Time / MPPI's"),
    "replanning the pendulum / Fatrop": Place("replans", "`pendulum` | 50", "Ratio"),
    "replanning the cart-pole / Fatrop": Place("replans", "`cartpole` | 50", "Ratio"),
    "HJB in 100 dimensions / deep BSDE": Place("equations", "`hjb100`", "Ratio"),
    "American put / Longstaff–Schwartz": Place("exercise", "put | default", "Ratio"),
    "Pendulum-v1, with a model / SAC": Place(
        "returns", "`Pendulum-v1` | `gym_pendulum`", "Ratio to SAC"
    ),
}


def ratios(page: str) -> tuple[dict[str, float], dict[str, float]]:
    """Of the costs, as our worst seed's over the peer's best, and of the times."""

    def figures(place: Place) -> list[float]:
        return [float(each) for each in _NUMBER.findall(cell(page, *place))]

    costs = {label: figures(ours)[-1] / figures(peer)[0] for label, (ours, peer) in _COSTS.items()}
    return costs, {label: figures(place)[0] for label, place in _TIMES.items()}


def _bars(axes: Axes, title: str, figures: dict[str, float]) -> None:
    colours = ["C3" if ratio > 1.01 else "C0" for ratio in figures.values()]
    bars = axes.barh(
        list(figures), [ratio - 1 for ratio in figures.values()], left=1, color=colours
    )
    axes.bar_label(bars, [f"{float(f'{ratio:.2g}'):g}" for ratio in figures.values()], padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(title=title, xscale="log", xlim=(0.002, 600))
    axes.invert_yaxis()


def summary() -> None:
    """Draws outputs/summary.png from the tables in the docs."""
    costs, times = ratios((ROOT / "docs/benchmarks.md").read_text("utf-8"))
    figure = Figure((8, 6.4), layout="constrained")
    upper, lower = figure.subplots(2, height_ratios=[len(costs), len(times)])
    _bars(upper, "Our cost over the peer's (lower is better)", costs)
    _bars(lower, "Our time over the peer's (lower is better)", times)
    (ROOT / "outputs").mkdir(exist_ok=True)
    figure.savefig(ROOT / "outputs/summary.png", dpi=110)
