"""What a controller does under the noise, as figures or as a film."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import pad

from torch_fbsde.evaluation.audit import checked
from torch_fbsde.evaluation.fresh_paths import is_random
from torch_fbsde.evaluation.rollout import whole_paths
from torch_fbsde.figures.panels import MAX_PANELS, THIN, finite, grid_of_panels, keep_limits, plain
from torch_fbsde.models.base import Model
from torch_fbsde.models.events import have_jumped
from torch_fbsde.models.family import Filtered
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.problems.simulation import Simulation
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.sampling.simulator import paired_starts, policy_simulator

_SAMPLES = 4  # paths that are drawn within a band
_SHADE = 0.2  # the opacity of a band
_TIMES = 1000
_OWN_BAND = 0.15  # of the paths: so many that go another way round get a band of their own
_MOST_OTHERS = 6  # panels of controls, and of constraints
_MARKED = ", and × after a jump"
_ALL = (slice(None),)


def shown_steps(model: Model) -> Tensor:
    """(S + 1,): the grid times that a figure has room for, with the first and the last two."""
    count = min(model.steps, _TIMES)
    steps = torch.linspace(0, model.steps - 1, count, device=model.device).round().long()
    return torch.cat([steps, steps[-1:] + 1])


class ShownPaths(NamedTuple):
    states: Tensor  # (S + 1, M, n)
    controls: Tensor  # (S, M, m)
    landed: Tensor | None  # (S, M), if paths may jump: whether each has, on the way to a state


def shown_paths(model: Model, policy: FeedbackPolicy, count: int, seed: int) -> ShownPaths:
    """`count` paths, or one without noise."""
    calls = model.transition.calls
    simulator = checked(policy_simulator(model.afresh(), policy), seed)
    starts = paired_starts(model, count if is_random(simulator) else 1, seed, "plot")
    paths = whole_paths(simulator, starts, (seed, "plot"))
    steps = shown_steps(model)
    landed = None
    if model.triggers:
        runs = simulator.runs(starts, seed, "plot")
        found = [_jumps_in(model, cloud, noise) for cloud, _, noise in runs]
        landed = pad(torch.cat(found).cumsum(0), (0, 0, 1, 0))[steps].diff(dim=0) > 0
    model.transition.calls = calls  # Drawing is no part of the solve.
    return ShownPaths(paths.states[steps], paths.controls[steps[:-1]], landed)


def _jumps_in(model: Model, cloud: Cloud, noise: Tensor) -> Tensor:
    """(S, M): whether each path jumps in each step."""
    assert cloud.drive is not None
    if cloud.live is not None and not cloud.live.any():
        return cloud.live
    at = model.times[cloud.span, None], cloud.states, cloud.drive, model.dt[cloud.span, None]
    return have_jumped(model, *at, noise)


def noisy_paths(
    model: Model, paths: ShownPaths, risks: Sequence[float | None], managed: bool = False
) -> Figure:
    """`risks` has the measured one of each constraint. See `grid_of_panels` for `managed`."""
    x, u, landed = paths
    times = model.times[shown_steps(model)]
    names = model.transition.dynamics.state_names[:MAX_PANELS]
    controls = range(model.control_dim)[:_MOST_OTHERS]
    risks = risks[:_MOST_OTHERS]
    hidden = model.hidden.labels()[:_MOST_OTHERS] if isinstance(model, Filtered) else []
    ways = _ways_round(x[-1], model.periodic)

    title = f"Median and 5% to 95% of {x.shape[1]} noisy paths" if x.shape[1] > 1 else "The path"
    if len(ways) > 1:
        title += ", split by the way round"
    if model.limits is not None or risks:
        title += ", with limits dashed"
    if landed is not None:
        title += _MARKED
    count = len([*names, *controls, *risks, *hidden]) + bool(model.ending.stopping)
    figure, panels = grid_of_panels(count, title, managed)
    unused = iter(panels)

    if model.ending.stopping:  # A path is drawn up to where it stops.
        live = model.has_stopped(times.unsqueeze(-1), x).cumsum(0) == 0
        panels[-1].step(times.cpu(), (~live).double().mean(1).cpu(), "k", where="post")
        panels[-1].set(xlabel="time", ylabel="share of paths that have stopped")
        x = x.where(live[..., None], math.nan)
        u = u.where(live[:-1, :, None], math.nan)
    for k, name in enumerate(names):
        axes = next(unused)
        if isinstance(model, Filtered):
            _draw_estimate(axes, model, times, x[:, 0], k)
        _bands(axes, times, x[..., k], "tab:red", name, ways, landed)
    for k in controls:
        axes = next(unused)
        for limit in () if model.limits is None else model.limits[:, k].tolist():
            if math.isfinite(limit):
                axes.axhline(limit, color="black", linestyle="--")
        _bands(axes, times[:-1], u[..., k], "tab:blue", f"control u[{k}]", ways)
    if risks:
        draw_constraints([next(unused) for _ in risks], model, x, u, risks)
    if isinstance(model, Filtered):
        for k, name in enumerate(hidden, model.plant_dim):
            axes = next(unused)
            _draw_estimate(axes, model, times, x[:, 0], k)
            axes.set(xlabel="time", ylabel=plain(name))
        panels[0].legend(fontsize="small")
    return figure


def _draw_estimate(axes: Axes, model: Filtered, times: Tensor, path: Tensor, k: int) -> None:
    """The truth and the estimate of the filter's k-th number, along a `path` (S + 1, n)."""
    times = times.cpu()
    truth, error, deviation = (finite(a[:, k]) for a in (model.truth(path), *model.errors(path)))
    estimate = truth + error
    width = 2 * deviation
    axes.plot(times, truth, "k", label="one path", zorder=3)
    axes.plot(times, estimate, "g", label="its estimate ± 2 σ", zorder=3)
    axes.fill_between(times, estimate - width, estimate + width, facecolor="g", alpha=_SHADE)


def _ways_round(ends: Tensor, periodic: tuple[int, ...]) -> Sequence[Tensor | slice]:
    """Masks (M,) of the paths whose `ends` (M, n) are the same number of whole turns apart.

    Rare ways count with the most usual one.
    """
    if not periodic:
        return _ALL
    angles = ends[:, list(periodic)].nan_to_num(0, 0, 0)
    turns = ((angles - angles.median(0).values) / math.tau).round()
    _, way, counts = turns.unique(dim=0, return_inverse=True, return_counts=True)
    way = way.where(counts[way] >= _OWN_BAND * len(ends), counts.argmax())
    return [way == each for each in way.unique()]


def _bands(
    axes: Axes,
    times: Tensor,
    paths: Tensor,
    colour: str,
    name: str,
    groups: Sequence[Tensor | slice] = _ALL,
    landed: Tensor | None = None,
) -> None:
    """One for each group of the `paths` (S, M), and a few of them. Runaways do not set the axis."""
    times = times.cpu()
    for members in groups:
        own = finite(paths[:, members])
        low, middle, high = own.nanquantile(own.new_tensor([0.05, 0.5, 0.95]), 1)
        axes.fill_between(times, low, high, facecolor=colour, alpha=_SHADE)
        axes.plot(times, middle, color=colour)
    lanes = torch.arange(0, paths.shape[1], 2)  # The others are their mirror images.
    if landed is not None:  # Paths that jump come first, since they may be few.
        landed = landed.cpu()
        lanes = lanes[(~landed[:, lanes].any(0)).argsort(stable=True)]
        rows, shown = landed[:, lanes[:_SAMPLES]].nonzero().T
        marks = times[rows + 1], finite(paths)[rows + 1, lanes[shown]]
        axes.plot(*marks, "kx", markersize=4, label="jump", zorder=3)
    keep_limits(axes)
    samples = paths[:, lanes[:_SAMPLES]]
    axes.plot(times, finite(samples), color=colour, linewidth=THIN)
    axes.set(xlabel="time", ylabel=plain(name))


def draw_constraints(
    panels: Sequence[Axes], model: Model, x: Tensor, u: Tensor, risks: Sequence[float | None]
) -> None:
    """Each constraint's largest entry, along the paths of `noisy_paths`."""
    times = model.times[shown_steps(model)]
    constraints = model.constraints
    values = constraints.along(times[:, None], x.nan_to_num(0, 0, 0), u.nan_to_num(0, 0, 0))
    for axes, each, span, risk in zip(panels, constraints.each, constraints.spans, risks):  # noqa: B905
        worst = finite((values[..., span].abs() if each.equal else values[..., span]).amax(-1))
        if each.is_terminal:
            axes.plot(worst[-1], ".", color="grey")
        else:
            shown = slice(-1 if each.reads_control else None)
            axes.plot(times.cpu()[shown], worst[shown, :64], color="grey", linewidth=THIN)
        axes.axhline(0, color="black", linestyle="--")
        note = "" if risk is None or each.equal else f": broken on {risk:.2%} of paths"
        axes.set(
            title=plain(f"{each.name}{note}"),
            xlabel="path" if each.is_terminal else "time",
            ylabel="miss" if each.equal else "excess (broken above 0)",
        )


def equation_paths(
    times: Tensor, x: Tensor, y: Tensor, z: Tensor, landed: Tensor | None, managed: bool = False
) -> Figure:
    """The first entries of X (N + 1, M, n), Y (N + 1, M) and Z (N + 1, M, p).

    `landed` is that of `ShownPaths`.
    """
    tables = {f"X[{k}]": x[..., k] for k in range(min(x.shape[-1], 2))}
    tables |= {"Y": y, "Z[0]": z[..., 0]}
    title = f"Median and 5% to 95% of {x.shape[1]} paths" + ("" if landed is None else _MARKED)
    figure, panels = grid_of_panels(len(tables), title, managed)
    for axes, (name, paths) in zip(panels, tables.items(), strict=True):
        _bands(axes, times, paths, "tab:red" if "X" in name else "tab:blue", name, landed=landed)
    return figure


SIZE = (480, 360)
_SHORTEST, _MOST_FRAMES = 0.02, 500  # Browsers show a GIF's frame for at least so many seconds.


class Film(NamedTuple):
    frames: np.ndarray  # (T, height, width, 3)
    seconds: float  # of each

    def gif(self) -> bytes:
        from PIL import Image

        first, *others = map(Image.fromarray, self.frames)
        content = io.BytesIO()
        duration = 1e3 * self.seconds
        first.save(content, "GIF", save_all=True, append_images=others, duration=duration, loop=0)
        return content.getvalue()


def film_of(
    model: Model, path: Tensor, camera: str | None = None, size: tuple[int, int] = SIZE
) -> Film:
    """In real time, along a `path` (N + 1, n)."""
    dynamics = model.transition.dynamics
    if not isinstance(dynamics, Simulation):
        raise ValueError("Only a MuJoCo system can be rendered. For any other, use plot().")
    stride = max(math.ceil(_SHORTEST / dynamics.dt - 1e-6), math.ceil(len(path) / _MOST_FRAMES))
    path = path[::stride]
    nominal = model.parameters.nominal()
    own = {name: each.expand(len(path), *each.shape) for name, each in nominal.items()}
    own |= model.parameters_in(path)
    return Film(dynamics.film(path[:, : model.plant_dim], own, camera, size), stride * dynamics.dt)
