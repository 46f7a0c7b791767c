"""Find what holds a system past the horizon, if its controller has brought it to rest.

The candidates are the controller's own policy, frozen at one of several steps, and then a
linear-quadratic regulator around the equilibrium nearest to where the paths end. Each is tried on
the problem beyond its horizon:

1. Without noise, and after a small push, the paths must settle. They must do so where they were, or
   where it is cheaper to be.
2. Under the noise, they must stay near and keep the constraints' risks.

The hold is the first that passes within the risks, or else the one that exceeds them least.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_fbsde._algebra import differences
from torch_fbsde._algebra.quaternions import offset_from
from torch_fbsde._core.random import sobol
from torch_fbsde._core.status import SUCCESS
from torch_fbsde.evaluation.fresh_paths import run_fresh
from torch_fbsde.evaluation.rollout import rollout, whole_paths
from torch_fbsde.methods.conclusion import Outcome
from torch_fbsde.models.base import Model
from torch_fbsde.models.goal import further, resting_cost
from torch_fbsde.models.scales import Scales
from torch_fbsde.parts.task import Task
from torch_fbsde.planning.steady import equilibrium, stabilising_gains
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.hold import Hold, Stabiliser
from torch_fbsde.problems.contract import changing_with_time
from torch_fbsde.sampling.simulator import Simulator, paired_starts, policy_simulator
from torch_fbsde.values.coverage import Coverage, boxes_around, hull, with_heavy_tails
from torch_fbsde.values.value import Region

# In state scales, beyond the furthest path:
_MARGIN = 0.2  # Without noise paths are a line, and a quadratic around it holds about this far.
_LINEAR_MARGIN = 1e3  # for a problem that has been found linear and quadratic further out still


def coverage_of(task: Task, outcome: Outcome) -> Coverage:
    """Around the fresh paths, and over any domain that was solved for."""
    model = task.model
    is_linear = outcome.verdict == SUCCESS and _is_linear_quadratic(task, outcome)
    boxes = boxes_around(with_heavy_tails(outcome.paths.extents), margin_of(task, is_linear))
    if model.domain is not None and (is_linear or outcome.value.region is Region.DOMAIN):
        boxes = hull(torch.stack([boxes, model.domain.expand_as(boxes)]))
    if model.policy_steps < model.steps:  # A policy without a clock holds wherever any path went.
        boxes = hull(boxes).unsqueeze(0)
    return Coverage(model.times, boxes, model.periodic, model.quaternions)


def margin_of(task: Task, is_linear: bool = False) -> Tensor:
    """(n,): the least distance from the paths at which a result still holds."""
    scale = task.scales.state[: task.model.plant_dim]
    return (_LINEAR_MARGIN if is_linear else _MARGIN) * scale


def _is_linear_quadratic(task: Task, outcome: Outcome) -> bool:
    if not outcome.value.basis.is_quadratic:
        return False
    result = outcome.result
    is_solved = outcome.simulator is result.best.simulator and (result.predicts or result.is_exact)
    return is_solved and task.nominal.structure.is_regulator


# Shares of the horizon, in the order of trial. A late step's paths have arrived, and an early step
# looks far ahead. Over a domain nothing needs to have arrived, so there the earliest comes first.
_FROZEN_AT = (0.7, 0.85, 0.0)
_EFFORTS = (1.0, 0.01)  # a regulator's weights on the controls, in scales. The second is for walls.
_QUIET_PATHS = 16  # or as many as a scarce budget has for a problem without noise
_LEAST_QUIET_STEPS = 100  # in each half of that trial, so that a slow instability shows
# These are in state scales.
_PUSH = 0.002
_STILL = 0.001  # A path has settled if it moves less than this in the trial's second half,
_SLOWING = 0.7  # or less than this share of what it moved in the first.
_NEAR = 0.1  # A path has stayed where it was if it gets no further than this.
_CLEARANCE = 0.05  # A regulator keeps this far from a constraint.
_SETTLED_SHARE = 0.9  # of the quiet paths, which may differ in their starts and parameters
_STAYING_SHARE = 0.98  # of the noisy paths, over two horizons
_HANDOVER = 3.0  # times its risk, for a constraint at which the horizon has left some paths
_RISK_SHARE = 4  # With constraints, one fresh path in so many goes on.


class _Passed(NamedTuple):
    hold: Hold
    excess_risk: float  # over the constraints' own, summed


def own_hold(model: Model) -> Hold | None:
    """A policy without a clock needs no search: its one step holds for ever."""
    return Hold(0) if model.ending.is_endless else None


class PastTheHorizon:
    """What a solve keeps of its fresh paths, from which a hold is found when one is needed."""

    def __init__(self, task: Task, outcome: Outcome) -> None:
        fresh = outcome.paths
        self._region = outcome.value.region
        self.model = task.model
        self.scales = task.scales
        self.seed = task.seed
        self.margin = margin_of(task)
        lower, upper = boxes_around(fresh.extents, self.margin).unbind(1)
        self.spread = (upper - lower).amax(0) / 2  # (n,): how far the noise may take a path

        budget = self.model.budget
        count = budget.scoring_paths
        if self.model.constraints.size:
            count = budget.cost_paths // _RISK_SHARE
        is_live = fresh.costs.isfinite() & fresh.stop_times.isinf()
        self.goes_on = 2 * int(is_live.sum()) > len(is_live)
        self.ends = fresh.ends[is_live][:count].clone()

    def hold_of(self, policy: FeedbackPolicy) -> Hold | None:
        """The best one for the `policy`, or None if there is none."""
        hold = own_hold(self.model)
        if hold or not self.goes_on:
            return hold
        trial = _HoldTrial(self, policy)
        if not trial.is_timeless():
            return None
        shares = _FROZEN_AT if self._region is Region.PATHS else sorted(_FROZEN_AT)
        frozen = (Hold(int(share * self.model.steps)) for share in shares)
        passed = []
        for hold in itertools.chain(frozen, trial.regulators()):
            found = trial.run(hold)
            if found and not found.excess_risk:
                return found.hold
            if found:
                passed.append(found)
        return min(passed, key=lambda each: each.excess_risk).hold if passed else None


class _HoldTrial:
    def __init__(self, past: PastTheHorizon, policy: FeedbackPolicy) -> None:
        self._past = past
        self._policy = policy
        self._scales = past.scales
        self._seed = past.seed
        self._model = model = past.model.afresh()
        self._plant = model.nominal
        self._later = model.later(model.steps)
        self._later.native_steps = 0  # It shares the compiled code of the longer one.
        self._longer = model.later(2 * max(model.steps, _LEAST_QUIET_STEPS))
        count = min(_QUIET_PATHS, model.budget.noise_free_paths)
        starts = paired_starts(model, 2 * count, past.seed, "hold")[::2]
        quiet = rollout(policy_simulator(model, policy), starts, (), noise_scale=0.0)
        self._quiet_ends = quiet.ends

    def is_timeless(self) -> bool:
        """Whether the problem stays the same past its horizon."""
        times = self._longer.times
        states = self._quiet_ends[:2, : self._model.plant_dim]
        with contextlib.suppress(Exception):  # The user's functions may end with the horizon.
            return not changing_with_time(self._plant.functions, times, states, self._later.dt[0])
        return False

    def regulators(self) -> Iterator[Hold]:
        """There are none if the place of rest may depend on parameters, or if there is no such."""
        plant = self._plant
        n = self._model.plant_dim
        scales = self._scales._replace(state=self._scales.state[:n])
        end = self._quiet_ends[0, :n]
        later = plant.later(1)
        try:
            gains_for_ever = further(plant, end)[1].any()
            state, control = equilibrium(later, scales, _cleared(later, scales, end))
        except Exception:  # These try states and controls that no path has met.
            return
        if plant.parameters.told.size or (gains_for_ever and not plant.constraints.size):
            return
        for effort in _EFFORTS:
            gains = stabilising_gains(later, scales, state, control, effort, plant.steps)
            if gains is not None:
                turns = {"periodic": plant.periodic, "quaternions": plant.quaternions}
                yield Hold(plant.steps - 1, Stabiliser(state, control, gains, **turns))

    def run(self, hold: Hold) -> _Passed | None:
        with contextlib.suppress(Exception):  # A function may refuse where a poor hold leads.
            reach = self._settles(hold)
            return None if reach is None else self._under_noise(hold, reach)
        return None

    def _simulator(self, model: Model, hold: Hold) -> Simulator:
        def rule(step: Tensor, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, None]:
            return hold(self._policy, model.seen(x)), None

        return Simulator(model, rule, self._policy.suits_loops())

    def _offsets(self, x: Tensor, origin: Tensor) -> Tensor:
        """(..., n): how far the system's states are from the `origin`'s."""
        model = self._model
        n = self._model.plant_dim
        return offset_from(x[..., :n], origin[..., :n], model.periodic, model.quaternions).abs()

    def _settles(self, hold: Hold) -> Tensor | None:
        """How far the quiet paths get (n,), or None if they fail."""
        model = self._longer
        n = self._model.plant_dim
        ends = self._quiet_ends
        unit = self._scales.state[:n]
        push = _PUSH * unit * sobol(len(ends), n, self._seed, "hold").to(ends)
        simulator = self._simulator(model, hold)
        starts = ends + pad(push, (0, model.state_dim - n))
        paths = whole_paths(simulator, starts, (), noise_scale=0.0)
        states = paths.states

        before, after = (
            (self._offsets(half, half[-1]) / unit).amax((0, 2)) for half in states.chunk(2)
        )
        is_still = after <= (_SLOWING * before).clamp(min=_STILL)
        is_live = paths.steps == model.steps

        reach = self._offsets(states, ends).amax(0)
        is_there = (reach <= _NEAR * unit).all(-1)
        if not any(each.is_terminal for each in model.constraints.each):
            is_there |= resting_cost(model, states).mean(0) < resting_cost(model, ends)
        is_held = is_still & is_live & is_there
        return reach[is_held].amax(0) if is_held.double().mean() >= _SETTLED_SHARE else None

    def _under_noise(self, hold: Hold, reach: Tensor) -> _Passed | None:
        simulator = self._simulator(self._later, hold)
        starts = self._past.ends
        first = run_fresh(simulator, self._scales, starts, (self._seed, "hold", 0))
        second = run_fresh(simulator, self._scales, first.ends, (self._seed, "hold", 1))
        excess_risk = 0.0
        rows = zip(self._model.constraints.each, first.violations, second.violations, strict=True)
        for constraint, early, late in rows:
            if constraint.is_terminal:
                continue
            if not (late.met and (early.met or early.risk <= _HANDOVER * early.allowed)):
                return None
            excess_risk += max(0.0, early.risk + late.risk - 2 * late.allowed)
        stays = (self._offsets(second.ends, starts) <= reach + self._past.spread).all(-1)
        if stays.double().mean() < _STAYING_SHARE or not math.isfinite(first.cost + second.cost):
            return None
        model = self._model
        boxes = boxes_around(torch.cat([first.extents, second.extents]), self._past.margin)
        coverage = Coverage(model.times, hull(boxes)[None], model.periodic, model.quaternions)
        return _Passed(Hold(hold.step, hold.stabiliser, coverage), excess_risk)


def _cleared(model: Model, scales: Scales, x: Tensor) -> Tensor:
    """`x` (n,), moved back from each constraint that is nearer than the clearance."""
    if not model.constraints.size:
        return x

    def values(states: Tensor) -> Tensor:
        return model.constraints(model.times[0], states, model.rest)

    slopes = differences.jacobian(values, x, _PUSH * scales.state) * scales.state  # (K, n)
    lengths = slopes.norm(dim=-1)
    distances = -values(x[None])[0] / lengths
    applies = (lengths > 0) & (model.constraints.per_entry(lambda each: each.is_terminal, x) == 0)
    retreats = (_CLEARANCE - distances).clamp(min=0) / lengths
    return x - scales.state * (retreats.where(applies, 0.0) @ slopes)
