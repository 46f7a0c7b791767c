"""Find what holds a system past the horizon, if its controller has brought it to rest.

The candidates are the controller's own policy, frozen at one of several steps, and then a
linear-quadratic regulator around the equilibrium nearest to where the paths end. Each is tried on
the problem beyond its horizon:

1. Without noise, and after a small push, the paths must settle. They must do so where they were, or
   where it is cheaper to be.
2. Under the noise, they must stay near and keep the constraints' risks.

The cheapest candidate that passes is the hold.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_fbsde._algebra.quaternions import offset_from
from torch_fbsde._core.random import sobol
from torch_fbsde.evaluation.fresh_paths import FreshPaths, run_fresh
from torch_fbsde.evaluation.rollout import rollout
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.trust import margin_of
from torch_fbsde.models.base import Model
from torch_fbsde.models.family import Family
from torch_fbsde.models.goal import further, resting_cost
from torch_fbsde.planning.steady import equilibrium, stabilising_gains
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.hold import Hold, Stabiliser
from torch_fbsde.problems.endless import changing_with_time
from torch_fbsde.sampling.simulator import Simulator, paired_starts, policy_simulator
from torch_fbsde.values.coverage import Coverage, boxes_around, hull

_FROZEN_AT = (0.0, 0.5, 0.7, 0.85, 0.95)  # shares of the horizon. Later steps have arrived further.
_EFFORTS = (1.0, 0.01)  # a regulator's weights on the controls, in scales. The second is for walls.
_QUIET_PATHS = 16
_LEAST_QUIET_STEPS = 200  # in each half of that trial, so that a slow instability shows
# These three are in state scales.
_PUSH = 0.01
_STILL = 0.005  # A path has settled if it moves less than this in the trial's second half,
_SLOWING = 0.7  # or less than this share of what it moved in the first.
_NEAR = 0.1  # A path has stayed where it was if it gets no further than this.
_SETTLED_SHARE = 0.9  # of the quiet paths, which may differ in their starts and parameters
_STAYING_SHARE = 0.98  # of the noisy paths, over two horizons
_RISK_SHARE = 4  # With constraints, one fresh path in so many goes on.


class _Passed(NamedTuple):
    hold: Hold
    cost: float


class PastTheHorizon:
    """What a solve keeps of its `fresh` paths, from which a hold is found when one is needed."""

    def __init__(self, context: Context, fresh: FreshPaths) -> None:
        self.model = context.model
        self.scales = context.scales
        self.seed = context.options.seed
        self.margin = margin_of(context)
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
        if self.model.is_endless:
            return Hold(0)
        if not self.goes_on:
            return None
        trial = _Trial(self, policy)
        if not trial.is_timeless():
            return None
        frozen = sorted({int(share * self.model.steps) for share in _FROZEN_AT})
        return trial.best(map(Hold, frozen)) or trial.best(trial.regulators())


class _Trial:
    def __init__(self, past: PastTheHorizon, policy: FeedbackPolicy) -> None:
        self._past = past
        self._policy = policy
        self._scales = past.scales
        self._seed = past.seed
        self._model = model = past.model.afresh()
        self._plant = model.base if isinstance(model, Family) else model
        self._later = model.later(model.steps)
        self._longer = model.later(max(model.steps, _LEAST_QUIET_STEPS))
        starts = paired_starts(model, 2 * _QUIET_PATHS, past.seed, "hold")[::2]
        quiet = rollout(policy_simulator(model, policy), starts, (), noise_scale=0.0)
        self._quiet_ends = quiet.ends

    def is_timeless(self) -> bool:
        """Whether the problem stays the same past its horizon."""
        times = torch.cat([self._longer.times, self._longer.times + self._longer.dt.sum()])
        states = self._quiet_ends[:2, : self._model.plant_dim]
        with contextlib.suppress(Exception):  # The user's functions may end with the horizon.
            return not changing_with_time(self._plant.functions, times, states, self._later.dt[0])
        return False

    def regulators(self) -> Iterator[Hold]:
        """There are none if the place of rest may depend on parameters, or if there is no such."""
        plant, n = self._plant, self._model.plant_dim
        scales = self._scales._replace(state=self._scales.state[:n])
        end = self._quiet_ends[0, :n]
        gains_for_ever = further(plant, end)[1].any()
        if plant.parameters.told.size or (gains_for_ever and not plant.constraints.size):
            return
        later = plant.later(1)
        state, control = equilibrium(later, scales, end)
        for effort in _EFFORTS:
            gains = stabilising_gains(later, scales, state, control, effort, plant.steps)
            if gains is not None:
                turns = {"periodic": plant.periodic, "quaternions": plant.quaternions}
                yield Hold(plant.steps - 1, Stabiliser(state, control, gains, **turns))

    def best(self, holds: Iterator[Hold]) -> Hold | None:
        passed = []
        for hold in holds:
            reach = self._settles(hold)
            found = None if reach is None else self._under_noise(hold, reach)
            if found:
                passed.append(found)
        return min(passed, key=lambda found: found.cost).hold if passed else None

    def _simulator(self, model: Model, hold: Hold) -> Simulator:
        def rule(step: Tensor, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, None]:
            return hold(self._policy, model.seen(x)), None

        return Simulator(model, rule, self._policy.suits_loops())

    def _offsets(self, x: Tensor, origin: Tensor) -> Tensor:
        """(..., n): how far the system's states are from the `origin`'s."""
        model, n = self._model, self._model.plant_dim
        return offset_from(x[..., :n], origin[..., :n], model.periodic, model.quaternions).abs()

    def _settles(self, hold: Hold) -> Tensor | None:
        """How far the quiet paths get (n,), or None if they fail."""
        model, n, ends = self._longer, self._model.plant_dim, self._quiet_ends
        unit = self._scales.state[:n]
        push = _PUSH * unit * sobol(len(ends), n, self._seed, "hold").to(ends)
        simulator = self._simulator(model, hold)
        starts = ends + pad(push, (0, model.state_dim - n))
        first = rollout(simulator, starts, (), noise_scale=0.0, kept=slice(None))
        second = rollout(simulator, first.ends, (), noise_scale=0.0, kept=slice(None))

        before = (self._offsets(first.states, first.ends) / unit).amax((0, 2))
        after = (self._offsets(second.states, second.ends) / unit).amax((0, 2))
        is_still = after <= (_SLOWING * before).clamp(min=_STILL)
        is_live = second.steps == model.steps

        states = torch.cat([first.states, second.states])
        reach = self._offsets(states, ends).amax(0)
        is_there = (reach <= _NEAR * unit).all(-1)
        if not any(each.is_terminal for each in model.constraints.each):
            is_there |= resting_cost(model, states).mean(0) < resting_cost(model, ends)
        is_held = is_still & is_live & is_there
        return reach[is_held].amax(0) if is_held.double().mean() >= _SETTLED_SHARE else None

    def _under_noise(self, hold: Hold, reach: Tensor) -> _Passed | None:
        simulator, starts = self._simulator(self._later, hold), self._past.ends
        first = run_fresh(simulator, self._scales, starts, (self._seed, "hold", 0))
        second = run_fresh(simulator, self._scales, first.ends, (self._seed, "hold", 1))
        constraints = self._model.constraints.each
        for paths in (first, second):
            pairs = zip(constraints, paths.violations, strict=True)
            if not all(constraint.is_terminal or violation.met for constraint, violation in pairs):
                return None
        stays = (self._offsets(second.ends, starts) <= reach + self._past.spread).all(-1)
        cost = first.cost + second.cost
        if stays.double().mean() < _STAYING_SHARE or not math.isfinite(cost):
            return None
        model = self._model
        boxes = boxes_around(torch.cat([first.extents, second.extents]), self._past.margin)
        coverage = Coverage(model.times, hull(boxes)[None], model.periodic, model.quaternions)
        return _Passed(Hold(hold.step, hold.stabiliser, coverage), cost)
