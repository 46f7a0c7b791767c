"""Figures of the solve of a general FBSDE."""

from __future__ import annotations

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_fbsde._core.limits import fits_memory
from torch_fbsde.api.equation_run import EquationRun
from torch_fbsde.api.equation_solution import FBSDESolution
from torch_fbsde.figures.panels import grid_of_panels, progress, trajectories, whole_ticks
from torch_fbsde.figures.paths import equation_paths
from torch_fbsde.problems.equation import Equation, UndefinedError

_PATHS, _SHOWN_PATHS, _TICKS = 256, 12, 161
_MOST_DATES = 100
_STOP = "#f4b6b0"


def draw_equation(run: EquationRun) -> dict[str, Figure]:
    equation, history = run.equation, run.loop.history
    names = [f"x[{k}]" for k in range(min(4, equation.state_dim))]
    value, (axes,) = grid_of_panels(1)
    progress(axes, history, "value", "value_stderr", "value at the start ± 3 standard errors")
    figures = {
        "value": value,
        "trajectories": trajectories(equation.times, run.loop.mean_paths, names, None),
    }
    if equation.is_coupled:
        figures["coupling"] = _coupling(history)
    if not run.has_result or not fits_memory(equation.sample_numbers(_PATHS), equation.device):
        return figures
    solution = run.draft()
    try:
        sampled = solution.sample(_PATHS)
    except UndefinedError:  # A coupled fit has diverged.
        return figures
    figures["paths"] = equation_paths(*sampled)
    if equation.has_obstacle:
        draw = _boundary if equation.state_dim == 1 else _regions
        figures["exercise"] = draw(solution, equation, sampled.x)
    return figures


def _coupling(history: list[dict[str, float]]) -> Figure:
    figure, (changes, steps) = grid_of_panels(2)
    rows = [record for record in history if "change" in record]
    for axes, name in ((changes, "change"), (steps, "step_size")):
        axes.plot([r["iteration"] for r in rows], [r[name] for r in rows], "o-", color="tab:red")
        whole_ticks(axes)
    changes.axhline(1, color="0.5", linestyle="--")
    changes.set(xlabel="iteration", ylabel="change of the fit (settled below 1)", yscale="log")
    steps.set(xlabel="iteration", ylabel="step size", ylim=(0, 1.05))
    return figure


def _span(samples: Tensor) -> Tensor:
    """(_TICKS,) across all but the rarest of the `samples`."""
    low, high = samples.flatten().quantile(samples.new_tensor([0.002, 0.998])).tolist()
    return torch.linspace(low, high + (high == low), _TICKS).to(samples)


def _dates(equation: Equation, most: int) -> Tensor:
    """Some steps (K,) at which there is a choice, or the last if there is none."""
    steps = equation.dates[:-1].nonzero()[:, 0]
    if not len(steps):
        return steps.new_tensor([equation.steps])
    count = min(most, len(steps))
    return steps[(2 * torch.arange(count, device=steps.device) + 1) * len(steps) // (2 * count)]


def _boundary(solution: FBSDESolution, equation: Equation, x: Tensor) -> Figure:
    """For paths (N + 1, M, 1): where to stop over time, and the value above the obstacle."""
    figure, (region, profile) = grid_of_panels(2)
    times, ticks, steps = equation.times, _span(x[-1]), _dates(equation, _MOST_DATES)
    for step in steps.tolist():
        seen = ticks[(ticks >= x[step].min()) & (ticks <= x[step].max())]
        stops = seen[solution.should_stop(times[step], seen.unsqueeze(-1), extrapolate=True)].cpu()
        region.plot(times[step].cpu().expand_as(stops), stops, "s", color=_STOP, markersize=3)
    shown = x[:, :_SHOWN_PATHS]
    ends = solution.should_stop(times.unsqueeze(-1), shown, extrapolate=True).int().argmax(0)
    for path, end in zip(shown[..., 0].T.cpu(), ends.tolist(), strict=True):
        line = {"color": "0.4", "linewidth": 0.6, "marker": "o", "markersize": 3, "markevery": [-1]}
        region.plot(times[: end + 1].cpu(), path[: end + 1], **line)  # type: ignore[arg-type]
    region.set(xlabel="time", ylabel="x[0]", title="Where to stop (red), and paths")
    middle = int(steps[len(steps) // 2])
    t, states = times[middle], _span(x[middle]).unsqueeze(-1)
    values = solution.value(t, states, extrapolate=True)
    profile.plot(states.cpu(), values.cpu(), color="tab:red", label="value")
    profile.plot(states.cpu(), equation.obstacle(t, states).cpu(), "k--", label="obstacle")
    profile.set(xlabel="x[0]", title=f"t = {float(t):.3g}")
    profile.legend()
    return figure


def _regions(solution: FBSDESolution, equation: Equation, x: Tensor) -> Figure:
    """For paths (N + 1, M, n): where to stop in the first two states, at a few dates."""
    steps = _dates(equation, 2).tolist()
    figure, panels = grid_of_panels(len(steps))
    for axes, step in zip(panels, steps, strict=True):
        ticks = [_span(x[step, :, k])[::2] for k in range(2)]
        states = x[step].median(0).values.repeat(*map(len, ticks), 1)
        states[..., :2] = torch.stack(torch.meshgrid(*ticks, indexing="ij"), -1)
        t = equation.times[step]
        stops = solution.should_stop(t, states, extrapolate=True).T.int().cpu()
        axes.contourf(*(axis.cpu() for axis in ticks), stops, [0.5, 1.5], colors=_STOP)
        axes.plot(*x[step, :, :2].T.cpu(), ".", color="0.4", markersize=2)
        axes.axis(tuple(float(axis[end]) for axis in ticks for end in (0, -1)))  # type: ignore[arg-type]
        axes.set(xlabel="x[0]", ylabel="x[1]", title=f"t = {float(t):.3g}")
    others = ", with the others at their medians" * (equation.state_dim > 2)
    figure.suptitle(f"Where to stop (red), and sampled states{others}", fontsize="medium")
    return figure
