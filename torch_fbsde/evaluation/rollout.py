"""Try a controller on fresh noise."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde.evaluation.violations import Tally, Violation
from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import Scales, has_escaped
from torch_fbsde.models.structure import constraint_units
from torch_fbsde.problems.calls import show
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.sampling.simulator import Simulator, mean_and_error

_KEPT_PATHS = 8
_KEPT_STEPS = 64


class Visits(NamedTuple):
    """Some of the states (S, M, n) and controls (S, M, m) of fresh paths, at `steps` (S,)."""

    steps: Tensor
    states: Tensor
    controls: Tensor


class FreshPaths(NamedTuple):
    """What M paths did. Those of a ± pair are adjacent."""

    starts: Tensor  # (M, n)
    costs: Tensor  # (M,): infinite where a path diverged
    terminal_costs: Tensor  # (M,)
    visits: Visits
    mishap: str  # what happened to the first path that diverged
    violations: tuple[Violation, ...]

    @property
    def cost(self) -> float:
        return float(self.costs.mean())

    @property
    def error(self) -> float:
        """The standard error of `cost`."""
        if not math.isfinite(self.cost):
            return math.inf
        return mean_and_error(self.costs)[1] if len(self.costs) > 1 else 0.0

    def select(self, paths: slice) -> FreshPaths:
        return self._replace(
            starts=self.starts[paths],
            costs=self.costs[paths],
            terminal_costs=self.terminal_costs[paths],
        )


def is_random(simulator: Simulator) -> bool:
    """Whether two paths can differ. They cannot if the one without noise never meets any."""
    model, factor = simulator.model, simulator.model.noise_factor
    if model.start.distribution is not None or factor(model.times[0], model.x0, model.dt[0]).any():
        return True
    return any(
        factor(model.times[cloud.span, None], cloud.states, model.dt[cloud.span, None], cloud.drive)
        .nan_to_num(0, 0, 0)
        .any()
        for cloud, _, _ in simulator.runs(model.x0[None], loudness=model.x0.new_zeros(1))
    )


def run_fresh(
    simulator: Simulator,
    scales: Scales,
    starts: Tensor,
    key: tuple[object, ...],
    loudness: Tensor | None = None,
) -> FreshPaths:
    """Paths from `starts` (M, n) on the noise that `key` names, times `loudness` (M,)."""
    model, costs, mishap, kept = simulator.model, starts.new_zeros(len(starts)), "", []
    tally = Tally(model, constraint_units(model, scales)) if model.constraints.size else None
    stride, x = -(-model.steps // _KEPT_STEPS), starts
    for cloud, cost, _ in simulator.runs(starts, *key, loudness=loudness):
        assert cloud.following is not None and cloud.drive is not None
        x, costs = cloud.following[-1], costs + cost
        if tally:
            tally.add(cloud)
        if not mishap and not (cost + x.sum(-1)).isfinite().all():
            mishap = _first_mishap(model, scales, cloud, cost)
        rows = slice(-cloud.first % stride, None, stride)
        visited = (cloud.states[rows, :_KEPT_PATHS], cloud.drive[rows, :_KEPT_PATHS])
        kept.append((cloud.steps[rows], *(part.clone() for part in visited)))
    terminal = model.terminal(x)
    escaped = has_escaped(model, scales, x)
    lost = escaped | ~(costs + terminal).isfinite()
    if not mishap and lost.any():
        path = int(lost.int().argmax())
        mishap = "" if escaped[path] else model.blame(model.steps, x[path], x[path])
        mishap = mishap or f"One ends at the state {show(x[path])}."
    visits = Visits(*map(torch.cat, zip(*kept, strict=True)))
    costs = torch.where(lost, torch.inf, costs + terminal)
    return FreshPaths(starts, costs, terminal, visits, mishap, tally.violations() if tally else ())


def _first_mishap(model: Model, scales: Scales, cloud: Cloud, cost: Tensor) -> str:
    """Where a path of this cloud stopped being finite, and which function is to blame."""
    assert cloud.following is not None and cloud.drive is not None
    path = int((~(cost + cloud.following[-1].sum(-1)).isfinite()).int().argmax())
    x, u = cloud.states[:, path], cloud.drive[:, path]
    costs = model.cost(model.times[cloud.span], x, u, model.dt[cloud.span])
    escaped = has_escaped(model, scales, x)
    row = int((escaped | ~(costs + cloud.following[:, path].sum(-1)).isfinite()).int().argmax())
    step = cloud.first + row
    where = f"t = {float(model.times[step]):g} and the state {show(x[row])}"
    if escaped[row]:
        return f"One has run away by {where}."
    return model.blame(step, x[row], u[row]) or f"The control is not finite at {where}."
