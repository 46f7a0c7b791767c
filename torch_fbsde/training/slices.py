"""Figures on a slice of the states: the value, the policy and the learned features."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde.api.control_run import ControlRun
from torch_fbsde.figures.panels import colour_map, finite, grid_of_panels, plane
from torch_fbsde.values.value import FittedValue

_FEATURES = 6  # that are drawn
_MARGIN = 2.0  # A slice around some states reaches so many times as far from their median.


class _Slice(NamedTuple):
    """A grid over one or two coordinates of the state."""

    states: Tensor  # (A, n) or (A, B, n)
    shown: list[int]  # those coordinates
    visited: Tensor  # (P, n): states of the controller's paths

    def draw(
        self, axes: Axes, field: Tensor, title: str, names: Sequence[str], colours: str
    ) -> None:
        """A `field` (A,) or (A, B) on it, under dots for the visited states."""
        x = self.states[..., self.shown]
        dots = self.visited[:, self.shown]
        field = finite(field)
        axes.set(xlabel=names[self.shown[0]], title=title)
        if len(self.shown) == 1:
            axes.plot(x[:, 0].cpu(), field, color="tab:red")
            axes.plot(dots[:, 0].cpu(), field.min().expand(len(dots)), "k.")
        else:
            axes.figure.colorbar(colour_map(axes, x, field, dots, cmap=colours))
            axes.set(ylabel=names[self.shown[1]])


def _visited(run: ControlRun) -> Tensor:
    """(N + 1, M, n): some of the best controller's paths."""
    paths = run.best.visited
    return paths[:, : max(1, paths.shape[1] // 4)].nan_to_num(0, 0, 0)


def _most_moved(run: ControlRun, states: Tensor, units: Tensor) -> list[int]:
    """The two coordinates in which the `states` (P, n) vary most, in these `units` (n,)."""
    spread = (states.std(0) / units)[: run.model.plant_dim]
    return sorted(spread.argsort(descending=True)[:2].tolist())


def _of_domain(run: ControlRun) -> _Slice:
    """The coordinates that are not shown are at the goal."""
    model = run.model
    assert model.domain is not None
    low, high = model.domain
    middle = (low + high) / 2
    visited = (middle + wrap_angles(_visited(run) - middle, model.periodic)).flatten(0, 1)
    shown = _most_moved(run, visited, high - low)
    return _Slice(plane(run.task.scales.goal[-1], shown, model.domain), shown, visited)


def _through(run: ControlRun, states: Tensor, margin: float) -> _Slice:
    """The coordinates that are not shown are at the median of the `states` (P, n)."""
    centre = states.median(0).values
    shown = _most_moved(run, _visited(run).flatten(0, 1), run.task.scales.state)
    return _Slice(plane(centre, shown, centre + margin * (states - centre)), shown, states)


def over_the_domain(run: ControlRun, names: Sequence[str]) -> Figure:
    """The value and the policy at the first time."""
    return _value_and_policy(run, _of_domain(run), 0, "the start", names)


def around_the_paths(run: ControlRun, names: Sequence[str]) -> Figure:
    """The value and the policy a quarter of the way, by when the noise has spread the paths."""
    step = run.model.steps // 4
    where = _through(run, run.best.states[step].nan_to_num(0, 0, 0), _MARGIN)
    return _value_and_policy(run, where, step, f"t = {float(run.model.times[step]):.3g}", names)


def _value_and_policy(
    run: ControlRun, where: _Slice, step: int, when: str, names: Sequence[str]
) -> Figure:
    x = where.states
    value = run.best.value.at(step, x)
    control = run.best.policy(torch.tensor(step, device=x.device), x)[..., 0]
    figure, (left, right) = grid_of_panels(2, "Dots are visited states")
    where.draw(left, value, f"value at {when}", names, "viridis_r")
    where.draw(right, control, f"control u[0] at {when}", names, "coolwarm")
    return figure


def learned_features(run: ControlRun, value: FittedValue, names: Sequence[str]) -> Figure:
    """Those that add most to the `value` along the paths."""
    if run.model.domain is not None:
        where = _of_domain(run)
    else:
        where = _through(run, _visited(run).flatten(0, 1), 1.0)
    spreads = value.features(0, where.visited).std(0)
    shares = spreads * value.coefficients.square().mean(0).sqrt()
    chosen = shares.argsort(descending=True)[:_FEATURES].tolist()
    features = value.features(0, where.states)
    title = "The features that add most to the value. Dots are visited states"
    figure, panels = grid_of_panels(len(chosen), title)
    for axes, k in zip(panels, chosen, strict=True):
        where.draw(axes, features[..., k], f"feature {k}", names, "PuOr")
    return figure
