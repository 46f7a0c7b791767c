"""Grids of panels, and the figures that every kind of solve has."""

from __future__ import annotations

import io
import math
import sys
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

MAX_PANELS = 12


class _Picture(Figure):
    """A notebook shows it even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png")
        return content.getvalue()


def grid_of_panels(count: int, managed: bool = False) -> tuple[Figure, list[Axes]]:
    """A `managed` figure is pyplot's if the user has imported that, so that `show` shows it."""
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 12 else 4
    rows, (width, height) = math.ceil(count / columns), (4.6, 3.0) if columns < 3 else (3.7, 2.6)
    pyplot = sys.modules.get("matplotlib.pyplot") if managed else None
    make = pyplot.figure if pyplot else _Picture
    figure = make(figsize=(width * columns + 0.6, height * rows + 0.4), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def whole_ticks(axes: Axes) -> None:
    """Tick the x axis at whole numbers, even if it spans only one."""
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def plain(text: str) -> str:
    """A user's text, which matplotlib must not read as TeX."""
    return text.replace("$", r"\$")


def finite(values: Tensor) -> Tensor:
    """On the CPU, with NaN for what an axis cannot hold."""
    return values.where(values.abs() < 1e30, math.nan).cpu()


def trajectories(
    times: Tensor, paths: list[Tensor], names: Sequence[str], goal: Tensor | None
) -> Figure:
    figure, panels = grid_of_panels(min(len(names), MAX_PANELS))
    successive(panels, times, paths, names, goal)
    figure.suptitle(
        "Mean path of each iteration, from light grey to the last in red", fontsize="medium"
    )
    return figure


def successive(
    panels: Sequence[Axes],
    times: Tensor,
    paths: Sequence[Tensor],
    names: Sequence[str],
    goal: Tensor | None,
) -> None:
    """A panel for each state of the `paths` (T, n), which darken until the last, in red.

    A dot marks each entry of `goal` (n,) that is not NaN.
    """
    for k, axes in enumerate(panels):
        for number, path in enumerate(paths, 1):
            is_last, grey = number == len(paths), str(0.8 - 0.5 * number / len(paths))
            colour, width = ("tab:red", 2) if is_last else (grey, 0.9)
            axes.plot(times.cpu(), finite(path[:, k]), color=colour, linewidth=width)
        if goal is not None:
            axes.plot(float(times[-1]), float(goal[k]), "ko")
        axes.set(xlabel="time", ylabel=plain(names[k]))


def progress(
    axes: Axes, history: list[dict[str, float]], mean: str, deviation: str, label: str
) -> None:
    """The records' entry `mean`, with three times their entry `deviation` either way."""
    rows = [record for record in history if math.isfinite(record.get(deviation, math.nan))]
    numbers = [record["iteration"] for record in rows]
    means, errors = [record[mean] for record in rows], [3 * record[deviation] for record in rows]
    axes.errorbar(
        numbers, means, errors, fmt="o-", color="tab:red", ecolor="0.5", capsize=3, label="realised"
    )
    if mean == "cost":
        limits = axes.get_ylim()
        values = [record["value"] for record in rows]
        axes.plot(numbers, values, "kx", zorder=3, label="predicted value")
        axes.set_ylim(limits)
        axes.legend()
    whole_ticks(axes)
    axes.set(xlabel="iteration", ylabel=label)
