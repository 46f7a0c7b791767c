"""Try a controller on fresh noise: what its paths cost, and what they do to the constraints."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde.evaluation.candidate import Score
from torch_fbsde.evaluation.rollout import rollout_with_tail, stop_times
from torch_fbsde.models.base import Model
from torch_fbsde.models.objective import Objective, mean_and_error
from torch_fbsde.models.scales import Scales, has_escaped
from torch_fbsde.models.structure import constraint_units
from torch_fbsde.problems.calls import show
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.sampling.simulator import Simulator
from torch_fbsde.values.coverage import extent

ROUNDING = 1e-5  # in a constraint's own scale: a smaller excess does not break it
_SURE = 3.0  # A risk is too high if it exceeds the allowed one by so many standard errors.


class Violation(NamedTuple):
    """How one constraint fares on fresh paths."""

    name: str
    risk: float
    """The share of paths that ever break it. For an equality, 1 if it is not met and 0 if it is."""
    allowed: float
    """The risk that was asked for, or 0 where it is hard."""
    worst: float
    """Its largest value, or 0 if that is below zero. For an equality, the largest mean miss."""
    time: float
    """When that value occurs."""
    met: bool
    """Whether it holds, within the error of sampling."""


def describe(violation: Violation) -> str:
    """In one line."""
    risk = f"risk {violation.risk:.2%} of {violation.allowed:.2%}, " if violation.allowed else ""
    verdict = "met" if violation.met else "not met"
    return f"{violation.name}: {verdict}, {risk}worst {violation.worst:.3g}"


def most_broken(risk: float, paths: int) -> float:
    """The largest share of so many `paths` that may break a constraint with this `risk`."""
    allowed = risk * (paths > 1)
    return allowed + _SURE * math.sqrt(allowed * (1 - allowed) / paths)


class Tally:
    """Takes in the clouds of M paths in their order. `units` (K,) are the constraints' scales.

    Attributes:
        excess: (M, C), each path's worst of each constraint, in those scales or in `deviations`.
        last: (M, K), the entries at the final time.
    """

    def __init__(self, model: Model, units: Tensor, deviations: Tensor | None = None) -> None:
        """`deviations` are (N + 1, K)."""
        self.model = model
        self.units = units
        self._deviations = deviations
        self._applies = model.constraints.applies(model.steps, units)
        self._highest = units.new_zeros(model.steps + 1, len(units))
        self.excess = self.last = units.new_full((1, len(model.constraints.each)), -math.inf)

    def add(self, cloud: Cloud) -> None:
        model = self.model
        span = cloud.span
        assert cloud.following is not None and cloud.drive is not None
        values = model.constraints(model.times[span, None], cloud.states, cloud.drive)
        if cloud.live is not None:  # Only the terminal ones apply where a path has stopped.
            values = values.where(cloud.live.unsqueeze(-1), -math.inf)
        self._note(span, values)
        if span.stop == model.steps:
            self.last = model.constraints(model.times[-1], cloud.following[-1], model.rest, True)
            values = self.last
            if cloud.live is not None:
                live = cloud.live[-1] & ~model.has_stopped(model.times[-1], cloud.following[-1])
                values = values.where(live.unsqueeze(-1) | ~self._applies[0], -math.inf)
            self._note(slice(model.steps, None), values.unsqueeze(0))

    def _note(self, span: slice, values: Tensor) -> None:
        """`values` (S, M, K). A path that has diverged breaks everything."""
        values = values.nan_to_num(math.inf, math.inf, -math.inf)
        self._highest[span] = values.amax(1)
        scale = self.units if self._deviations is None else self._deviations[span, None]
        shift = torch.where(self._applies[span, None], ROUNDING * self.units, math.inf)
        worst = ((values - shift) / scale).amax(0)
        each = [worst[:, entries].amax(-1) for entries in self.model.constraints.spans]
        self.excess = torch.maximum(self.excess, torch.stack(each, -1))

    def violations(self) -> tuple[Violation, ...]:
        model = self.model
        paths = len(self.excess)
        found = []
        highest = self._highest.where(self._applies, -math.inf)
        for k, (each, span) in enumerate(
            zip(model.constraints.each, model.constraints.spans, strict=True)
        ):
            if each.equal:
                found.append(self._of_equality(str(each.name), span))
                continue
            worst, step = highest[:, span].amax(-1).max(0)
            risk = float((self.excess[:, k] > 0).double().mean())
            allowed = each.risk * (paths > 1)
            met = risk <= most_broken(each.risk, paths)
            figures = (risk, allowed, max(0.0, float(worst)), float(model.times[step]))
            found.append(Violation(str(each.name), *figures, met))
        return tuple(found)

    def _of_equality(self, name: str, span: slice) -> Violation:
        """Its mean is taken as met within the sampling error, or a small part of its spread."""
        values = self.last[:, span]
        worst = 0.0
        met = True
        for entry, unit in zip(values.T, self.units[span].tolist(), strict=True):
            mean, error = mean_and_error(entry)
            slack = 0.0 if len(entry) == 1 else _SURE * error + 0.05 * float(entry.std())
            met &= abs(mean) <= slack + ROUNDING * unit
            worst = max(worst, abs(mean) if mean == mean else math.inf)
        return Violation(name, float(not met), 0.0, worst, float(self.model.times[-1]), met)


def figures_of(violations: tuple[Violation, ...]) -> dict[str, float]:
    """For an iteration's record."""
    pairs = ((("risk", each.risk), ("violation", each.worst)) for each in violations)
    return {f"{label}_{k}": figure for k, both in enumerate(pairs) for label, figure in both}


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
    model = simulator.model
    factor = simulator.model.noise_factor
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
    x = cloud.states[:, path]
    u = cloud.drive[:, path]
    costs = model.cost(model.times[cloud.span], x, u, model.dt[cloud.span])
    escaped = has_escaped(model, scales, x)
    row = int((escaped | ~(costs + cloud.following[:, path].sum(-1)).isfinite()).int().argmax())
    step = cloud.first + row
    where = f"t = {float(model.times[step]):g} and the state {show(x[row])}"
    if escaped[row]:
        return f"One has run away by {where}."
    return model.blame(step, x[row], u[row]) or f"The control is not finite at {where}."
