"""Try a controller on fresh noise."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde.evaluation.comparison import Score
from torch_fbsde.evaluation.rollout import stop_times
from torch_fbsde.evaluation.tail import rollout_with_tail
from torch_fbsde.evaluation.violations import Tally, Violation
from torch_fbsde.models.base import Model
from torch_fbsde.models.objective import Objective
from torch_fbsde.models.scales import Scales, has_escaped
from torch_fbsde.models.structure import constraint_units
from torch_fbsde.problems.calls import show
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.sampling.simulator import Simulator
from torch_fbsde.values.coverage import extent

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
    failure: str  # what happened to the first path that diverged
    violations: tuple[Violation, ...]
    stop_times: Tensor  # (M,)
    objective: Objective
    unsummed_tail: float  # ±∞ if the tail of an infinite horizon has no sum, and otherwise 0
    ends: Tensor  # (M, n)
    extents: Tensor  # (N + 1, 3, n): see `extent`

    @property
    def cost(self) -> float:
        return self.objective.estimate(self.costs).mean

    @property
    def error(self) -> float:
        """The standard error of `cost`."""
        return self.objective.estimate(self.costs).error

    @property
    def score(self) -> Score:
        cost = self.cost
        return Score(cost, math.isfinite(cost) and all(each.met for each in self.violations))


def is_random(simulator: Simulator) -> bool:
    """Whether two paths can differ. They cannot if the one without noise never meets any."""
    model, factor = simulator.model, simulator.model.noise_factor
    if model.start.distribution is not None or factor(model.times[0], model.x0, model.dt[0]).any():
        return True
    return any(
        factor(model.times[cloud.span, None], cloud.states, model.dt[cloud.span, None], cloud.drive)
        .nan_to_num(0, 0, 0)
        .any()
        for cloud, _, _ in simulator.runs(model.x0[None], noise_scale=0.0)
    )


def run_fresh(
    simulator: Simulator,
    scales: Scales,
    starts: Tensor,
    key: tuple[object, ...],
    may_escape: bool = True,
) -> FreshPaths:
    """Paths from `starts` (M, n) on the noise that `key` names.

    If they `may_escape`, one that ends very far away by the `scales` has diverged.
    """
    model = simulator.model
    tally = Tally(model, constraint_units(model, scales)) if model.constraints.size else None
    extents = [extent(starts[None, :, : model.plant_dim])]
    failure = ""

    def observe(cloud: Cloud, cost: Tensor) -> None:
        nonlocal failure
        assert cloud.following is not None
        extents.append(extent(cloud.following[..., : model.plant_dim]))
        if tally:
            tally.add(cloud)
        if not failure and not (cost + cloud.following[-1].sum(-1)).isfinite().all():
            failure = _first_failure(model, scales, cloud, cost)

    bounds = scales if may_escape else None
    paths = rollout_with_tail(
        simulator, starts, key, bounds, kept=slice(_KEPT_PATHS), observer=observe
    )
    unsummed_tail = 0.0
    if not failure and not paths.costs.isfinite().all():
        worst = int((~paths.costs.isfinite()).int().argmax())
        x = paths.ends[worst]
        if not has_escaped(model, scales, x):
            failure = model.blame(model.steps, x, x)
            if model.ending.is_endless and not failure and paths.costs[worst].isinf():
                unsummed_tail = float(paths.costs[worst])
        failure = failure or f"One ends at the state {show(x)}."
    steps = torch.arange(0, model.steps, -(-model.steps // _KEPT_STEPS), device=model.device)
    return FreshPaths(
        starts=starts,
        costs=paths.costs,
        terminal_costs=paths.terminal_costs,
        visits=Visits(steps, paths.states[steps], paths.controls[steps]),
        failure=failure,
        violations=tally.violations() if tally else (),
        stop_times=stop_times(model, paths),
        objective=model.objective,
        unsummed_tail=unsummed_tail,
        ends=paths.ends,
        extents=torch.cat(extents),
    )


def _first_failure(model: Model, scales: Scales, cloud: Cloud, cost: Tensor) -> str:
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
