"""What a controller does under the noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_fbsde.figures.panels import MAX_PANELS, finite, grid_of_panels, plain
from torch_fbsde.models.base import Model
from torch_fbsde.models.sensed import Filtered

_SAMPLES = 4  # paths that are drawn within a band
_TIMES = 1000
_OWN_BAND = 0.15  # of the paths: so many that go another way round get a band of their own
_MOST_OTHERS = 6  # panels of controls, and of constraints
_LIMIT: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}


def shown_steps(model: Model) -> Tensor:
    """(S + 1,): the grid times that a figure has room for, with the first and the last two."""
    count = min(model.steps, _TIMES)
    steps = torch.linspace(0, model.steps - 1, count, device=model.device).round().long()
    return torch.cat([steps, steps[-1:] + 1])


def noisy_paths(
    model: Model, x: Tensor, u: Tensor, risks: Sequence[float | None], managed: bool = False
) -> Figure:
    """For states (S + 1, M, n) and controls (S, M, m) at the `shown_steps`.

    `risks` has the measured one of each constraint. See `grid_of_panels` for `managed`.
    """
    times, names = model.times[shown_steps(model)], model.transition.dynamics.state_names
    counts = (min(len(names), MAX_PANELS), min(model.control_dim, _MOST_OTHERS))
    constraints = min(len(model.constraints.each), _MOST_OTHERS)
    hidden = min(model.hidden.size, _MOST_OTHERS) if isinstance(model, Filtered) else 0
    count = sum(counts) + constraints + hidden + bool(model.stopping)
    figure, panels = grid_of_panels(count, managed)
    ways = _ways_round(x[-1], model.periodic)
    if model.stopping:  # A path is drawn up to where it stops.
        live = model.has_stopped(times.unsqueeze(-1), x).cumsum(0) == 0
        _draw_stops(panels[-1], times, live)
        x, u = (
            part.where(shown.unsqueeze(-1), math.nan) for part, shown in ((x, live), (u, live[:-1]))
        )
    for k, axes in enumerate(panels[: counts[0]]):
        bands(axes, times, [x[:, way, k] for way in ways], "tab:red", names[k])
    for k, axes in enumerate(panels[counts[0] : sum(counts)]):
        bands(axes, times[:-1], [u[:, way, k] for way in ways], "tab:blue", f"control u[{k}]")
        for limit in () if model.limits is None else model.limits[:, k].tolist():
            if math.isfinite(limit):
                axes.axhline(limit, **_LIMIT)
    draw_constraints(panels[sum(counts) :][:constraints], model, x, u, risks)
    if isinstance(model, Filtered):
        own = panels[sum(counts) + constraints :][:hidden]
        _draw_estimates(
            dict(enumerate(panels[: counts[0]])) | dict(enumerate(own, len(names))), model, times, x
        )
    paths = f"Median and 5% to 95% of {x.shape[1]} noisy paths" if x.shape[1] > 1 else "The path"
    paths += ", split by the way round" * (len(ways) > 1)
    has_lines = model.limits is not None or constraints
    figure.suptitle(paths + ", with limits dashed" * bool(has_lines), fontsize="medium")
    return figure


def _draw_estimates(panels: dict[int, Axes], model: Filtered, times: Tensor, x: Tensor) -> None:
    """The first path's truth and its estimate, in the panel of each number that is estimated."""
    truth, (errors, deviations) = finite(model.truth(x[:, 0])), map(finite, model.errors(x[:, 0]))
    times, names = times.cpu(), dict(enumerate(model.hidden.labels(), model.plant_dim))
    for k, axes in panels.items():
        estimate, width = truth[:, k] + errors[:, k], 2 * deviations[:, k]
        axes.plot(times, truth[:, k], color="black", linewidth=1, label="one path")
        axes.plot(times, estimate, color="tab:green", linewidth=1, label="its estimate ± 2 σ")
        band = estimate - width, estimate + width
        axes.fill_between(times, *band, color="tab:green", alpha=0.2, linewidth=0)
        if k in names:
            axes.set(xlabel="time", ylabel=plain(names[k]))
    panels[0].legend(fontsize="small")


def _draw_stops(axes: Axes, times: Tensor, live: Tensor) -> None:
    axes.step(times.cpu(), 1 - live.double().mean(1).cpu(), where="post", color="0.3")
    axes.set(xlabel="time", ylabel="share of paths that have stopped", ylim=(-0.03, 1.03))


def _ways_round(ends: Tensor, periodic: tuple[int, ...]) -> list[Tensor]:
    """Masks (M,) of the paths whose `ends` (M, n) are the same number of whole turns apart.

    Rare ways count with the most usual one.
    """
    if not periodic:
        return [torch.ones_like(ends[:, 0], dtype=torch.bool)]
    angles = ends[:, list(periodic)].nan_to_num(0, 0, 0)
    turns = ((angles - angles.median(0).values) / math.tau).round()
    _, way, counts = turns.unique(dim=0, return_inverse=True, return_counts=True)
    way = way.where(counts[way] >= _OWN_BAND * len(ends), counts.argmax())
    return [way == each for each in way.unique()]


def bands(axes: Axes, times: Tensor, groups: Sequence[Tensor], colour: str, name: str) -> None:
    """One for each group of paths (S, M), with a few of them. Runaways do not set the axis."""
    times, edges = times.cpu(), []
    for paths in map(finite, groups):
        low, middle, high = paths.nanquantile(paths.new_tensor([0.05, 0.5, 0.95]), 1)
        axes.fill_between(times, low, high, color=colour, alpha=0.2, linewidth=0)
        axes.plot(times, middle, color=colour, linewidth=1.8)
        samples = paths[:, : 2 * _SAMPLES // len(groups) : 2]  # The others are their mirror images.
        axes.plot(times, samples, color=colour, linewidth=0.4, alpha=0.6, scaley=False)
        edges += [low, high]
    axes.ignore_existing_data_limits = True
    axes.update_datalim(torch.stack([times.repeat(len(edges)), torch.cat(edges)], -1).numpy())
    axes.set(xlabel="time", ylabel=plain(name))


def draw_constraints(
    panels: Sequence[Axes], model: Model, x: Tensor, u: Tensor, risks: Sequence[float | None]
) -> None:
    """Each constraint's largest entry, along the paths of `noisy_paths`."""
    if not panels:
        return
    times, constraints = model.times[shown_steps(model)], model.constraints
    x, u = x.nan_to_num(0, 0, 0), u.nan_to_num(0, 0, 0)
    last = constraints(times[-1], x[-1:], model.rest, final=True)
    values = torch.cat([constraints(times[:-1, None], x[:-1], u), last])
    for axes, each, span, risk in zip(panels, constraints.each, constraints.spans, risks):  # noqa: B905
        worst = finite((values[..., span].abs() if each.equal else values[..., span]).amax(-1))
        if each.is_terminal:
            axes.plot(worst[-1], "o", color="0.5", markersize=3)
        else:
            shown = slice(-1 if each.reads_control else None)
            axes.plot(times.cpu()[shown], worst[shown, :64], color="0.5", linewidth=0.4)
        axes.axhline(0, **_LIMIT)
        note = "" if risk is None or each.equal else f": broken on {risk:.2%} of paths"
        axes.set_title(plain(str(each.name)) + note, fontsize="medium")
        axes.set(xlabel="path" if each.is_terminal else "time")
        axes.set_ylabel("miss" if each.equal else "excess (broken above 0)")


def equation_paths(times: Tensor, x: Tensor, y: Tensor, z: Tensor, managed: bool = False) -> Figure:
    """The first entries of X (N + 1, M, n), Y (N + 1, M) and Z (N + 1, M, p)."""
    tables = {f"X[{k}]": x[..., k] for k in range(min(x.shape[-1], 2))}
    tables |= {"Y": y, "Z[0]": z[..., 0]}
    figure, panels = grid_of_panels(len(tables), managed)
    for axes, (name, paths) in zip(panels, tables.items(), strict=True):
        bands(axes, times, [paths], "tab:red" if "X" in name else "tab:blue", name)
    figure.suptitle(f"Median and 5% to 95% of {x.shape[1]} paths", fontsize="medium")
    return figure
