"""Figures of the solve of a general FBSDE."""

from __future__ import annotations

from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from torch import Tensor

from torch_fbsde._core.limits import fits_memory
from torch_fbsde.api.equation_run import EquationRun
from torch_fbsde.api.equation_solution import FBSDESolution
from torch_fbsde.figures.panels import (
    THIN,
    colour_map,
    columns,
    course,
    grid_of_panels,
    plane,
    span,
    successive,
)
from torch_fbsde.figures.paths import equation_paths
from torch_fbsde.problems.equation import Equation, UndefinedEquationError

_PATHS, _SHOWN_PATHS = 256, 12
_MOST_DATES = 100
_STOP = "#f4b6b0"


def draw_equation(run: EquationRun) -> dict[str, Figure]:
    equation, history = run.equation, run.history
    names = [f"x[{k}]" for k in range(min(4, equation.state_dim))]
    figures = {"trajectories": successive(equation.times, run.mean_paths, names)}
    figures["value"], (axes,) = grid_of_panels(1)
    numbers, value, error = columns(history, "iteration value value_stderr")
    course(axes, numbers, value, 3 * error, ylabel="value ± 3 standard errors")
    if equation.is_coupled:
        figures["coupling"] = _coupling(history)
    if not run.has_result or not fits_memory(equation.sample_numbers(_PATHS), equation.device):
        return figures
    solution = run.draft()
    try:
        sampled = solution.sample(_PATHS)
    except UndefinedEquationError:  # A coupled fit has diverged.
        return figures
    figures["paths"] = equation_paths(*sampled)
    if equation.has_obstacle:
        draw = _boundary if equation.state_dim == 1 else _regions
        figures["exercise"] = draw(solution, equation, sampled.x)
    return figures


def _coupling(history: list[dict[str, float]]) -> Figure:
    figure, (changes, steps) = grid_of_panels(2)
    numbers, change, step_size = columns(history, "iteration change step_size")
    changes.axhline(1, color="black", linestyle="--")
    course(changes, numbers, change, ylabel="change of the fit (settled below 1)", yscale="log")
    course(steps, numbers, step_size, ylabel="step size", ylim=(0, None))
    return figure


def _dates(equation: Equation, most: int) -> list[int]:
    """Some steps at which there is a choice, or the last if there is none."""
    parts = equation.dates[:-1].nonzero()[:, 0].tensor_split(most)
    return [int(part.median()) for part in parts if len(part)] or [equation.steps]


def _boundary(solution: FBSDESolution, equation: Equation, x: Tensor) -> Figure:
    """For paths (N + 1, M, 1): where to stop over time, and the value above the obstacle."""
    figure, (region, profile) = grid_of_panels(2)
    times = equation.times
    ticks = span(x[-1])
    for step in _dates(equation, _MOST_DATES):
        seen = ticks[(ticks >= x[step].min()) & (ticks <= x[step].max())]
        stops = seen[solution.should_stop(times[step], seen[:, None], extrapolate=True)].cpu()
        region.plot(times[step].cpu().expand_as(stops), stops, "s", color=_STOP, markersize=3)
    shown = x[:, :_SHOWN_PATHS]
    ends = solution.should_stop(times[:, None], shown, extrapolate=True).int().argmax(0)
    for path, end in zip(shown[..., 0].T.cpu(), (ends + 1).tolist(), strict=True):
        region.plot(times[:end].cpu(), path[:end], "k.-", linewidth=THIN, markevery=[-1])
    region.set(xlabel="time", ylabel="x[0]", title="Where to stop (red), and paths")

    (middle,) = _dates(equation, 1)
    t = times[middle]
    states = span(x[middle])[:, None]
    values = solution.value(t, states, extrapolate=True)
    profile.plot(states.cpu(), values.cpu(), color="tab:red", label="value")
    profile.plot(states.cpu(), equation.obstacle(t, states).cpu(), "k--", label="obstacle")
    profile.set(xlabel="x[0]", title=f"t = {t:.3g}")
    profile.legend()
    return figure


def _regions(solution: FBSDESolution, equation: Equation, x: Tensor) -> Figure:
    """For paths (N + 1, M, n): where to stop in the first two states, at a few dates."""
    steps = _dates(equation, 2)
    others = ", with the others at their medians" if equation.state_dim > 2 else ""
    figure, panels = grid_of_panels(len(steps), f"Where to stop (red), and sampled states{others}")
    colours = ListedColormap(["white", _STOP])
    for axes, step in zip(panels, steps, strict=True):
        t = equation.times[step]
        states = plane(x[step].median(0).values, [0, 1], x[step])
        stops = solution.should_stop(t, states, extrapolate=True)
        colour_map(axes, states[..., :2], stops, x[step, :, :2], cmap=colours, vmin=0, vmax=1)
        axes.set(xlabel="x[0]", ylabel="x[1]", title=f"t = {t:.3g}")
    return figure
