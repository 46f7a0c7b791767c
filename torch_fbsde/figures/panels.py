"""Grids of panels, and the figures that every kind of solve has."""

from __future__ import annotations

import io
import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

MAX_PANELS = 12
_TICKS = 121
THIN = 0.4  # the width of the line of one path among many
_WIDTH, _HEIGHT = 4.2, 3.0  # of a panel, in inches


class _Picture(Figure):
    """A notebook shows it even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png")
        return content.getvalue()


def grid_of_panels(count: int, title: str = "", managed: bool = False) -> tuple[Figure, list[Axes]]:
    """A `managed` figure is pyplot's if the user has imported that, so that `show` shows it."""
    across = count if count <= 3 else min(math.ceil(math.sqrt(count)), 4)
    rows = math.ceil(count / across)
    pyplot = sys.modules.get("matplotlib.pyplot") if managed else None
    make = pyplot.figure if pyplot else _Picture
    figure = make(figsize=(_WIDTH * across, _HEIGHT * rows), layout="constrained")
    figure.suptitle(title, fontsize="medium", wrap=True)
    return figure, [figure.add_subplot(rows, across, k + 1) for k in range(count)]


def keep_limits(axes: Axes) -> None:
    """What is drawn from now on does not widen the axes."""
    axes.axis(axes.axis())


def plain(text: str) -> str:
    """A user's text, which matplotlib must not read as TeX."""
    return text.replace("$", r"\$")


def finite(values: Tensor) -> Tensor:
    """On the CPU, with NaN for what an axis cannot hold."""
    return values.where(values.abs() < 1e30, math.nan).cpu()


def columns(history: list[dict[str, float]], names: str) -> np.ma.MaskedArray:
    """(K, I): each record's entries of the K `names`, masked where missing or not finite."""
    table = [[record.get(name, math.nan) for record in history] for name in names.split()]
    return np.ma.masked_invalid(table)


def successive(
    times: Tensor,
    paths: Sequence[Tensor],
    names: Sequence[str],
    goal: Tensor | None = None,
    title: str = "Mean path of each iteration, from light grey to the last in red",
) -> Figure:
    """A panel for each state of the `paths` (T, n), which darken until the last, in red.

    A dot marks each entry of `goal` (n,) that is not NaN.
    """
    figure, panels = grid_of_panels(min(len(names), MAX_PANELS), title)
    times = times.cpu()
    greys = np.linspace(0.8, 0.3, len(paths)).astype(str)
    for k, axes in enumerate(panels):
        for path, grey in zip(paths, greys, strict=True):
            (line,) = axes.plot(times, finite(path[:, k]), color=grey, linewidth=1)
        if paths:
            line.set(color="tab:red", linewidth=2)
        if goal is not None:
            axes.plot(times[-1], float(goal[k]), "ko")
        axes.set(xlabel="time", ylabel=plain(names[k]))
    return figure


def course(
    axes: Axes,
    numbers: Any,
    values: Any,
    errors: Any = None,
    xlabel: str = "iteration",
    **settings: Any,
) -> None:
    """The `values` at the `numbers` of iterations or passes, on axes with these `settings`."""
    axes.errorbar(numbers, values, errors, fmt=".-", color="tab:red", ecolor="grey")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel=xlabel, **settings)


def span(samples: Tensor) -> Tensor:
    """(_TICKS,), evenly spaced from the least to the greatest of the `samples`."""
    low, high = map(float, samples.aminmax())
    return torch.linspace(low, high + (high == low), _TICKS).to(samples)


def plane(centre: Tensor, shown: list[int], samples: Tensor) -> Tensor:
    """A grid of states through `centre` (n,), whose `shown` entries span the `samples` (M, n)."""
    ticks = [span(samples[:, k]) for k in shown]
    grid = torch.stack(torch.meshgrid(*ticks, indexing="ij"), -1)
    states = centre.repeat(*grid.shape[:-1], 1)
    states[..., shown] = grid
    return states


def colour_map(axes: Axes, grid: Tensor, values: Tensor, dots: Tensor, **style: Any) -> Any:
    """The `values` (A, B) on a `grid` (A, B, 2), under some `dots` (P, 2). Returns the mesh."""
    mesh = axes.pcolormesh(*grid.cpu().numpy().T, values.cpu().numpy().T, **style)
    keep_limits(axes)
    axes.plot(*dots.T.cpu(), "k.", markersize=1)
    return mesh
