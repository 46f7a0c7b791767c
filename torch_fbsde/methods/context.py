"""What all the methods of one control solve share."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
from typing import Any

import torch
from torch import Tensor, nn

import torch_fbsde.methods.blanks as blanks
from torch_fbsde._core.clock import Clock
from torch_fbsde._core.group import Group
from torch_fbsde.backward.recursion import Report
from torch_fbsde.bases.assemble import describe, is_custom, uses_terminal
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.evaluation.fresh_paths import run_fresh
from torch_fbsde.evaluation.objective import DOMAIN_WEIGHT, Score, gain, is_better, objective
from torch_fbsde.evaluation.rollout import live_along, rollout
from torch_fbsde.methods.candidate import Candidate, Result, Scored
from torch_fbsde.methods.options import Options
from torch_fbsde.methods.stage import Iteration
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.base import Model, points_within
from torch_fbsde.models.scales import Scales, measure
from torch_fbsde.models.structure import (
    has_additive_noise,
    is_linear_quadratic,
    is_linear_quadratic_along,
    is_parabolic,
    require_minimum,
)
from torch_fbsde.planning.interior import Planner
from torch_fbsde.planning.passes import PassLog
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.program import Program
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.sampling.guess import checked_control, guess_simulator
from torch_fbsde.sampling.simulator import Simulator, paired_starts
from torch_fbsde.values.local import corrected_value, default_basis, local_value
from torch_fbsde.values.region import Region
from torch_fbsde.values.value import FittedValue

MORE_SCORING_PATHS = 2048  # where tail events decide
QUANTILES = (5, 50, 95)  # in percent: those of the cost that an iteration's record has
_TIE = 1e-3  # Two methods whose costs differ by less than this part are as good as each other.
_KEPT_PATHS = 64  # of the scoring paths, for figures and for gathering samples
_SPACING, _WIDEST = 30, 0.1  # of a policy's stencil: times the planner's, and in control scales


class Shared:
    """What is found out once, for all the stages of a solve."""

    def __init__(self, model: Model, scales: Scales, clock: Clock) -> None:
        self._model, self._scales, self._clock = model, scales, clock
        self.plans: list[Plan] | None = None  # if the search for what is free found them
        self.pass_logs: list[PassLog] | None = None  # Set to a list, it takes the first search's.
        self.guides: list[Any] | None = None  # the plans of a problem that stops or never ends

    @property
    def scales(self) -> Scales:
        """A search for plans may revise them."""
        return self.planner.program.scales if "planner" in vars(self) else self._scales

    @functools.cached_property
    def planner(self) -> Planner:
        return Planner(Program(self._model, self._scales, self._clock.is_late))

    @functools.cached_property
    def is_parabolic(self) -> bool:
        return is_parabolic(self._model, self._scales)

    @functools.cached_property
    def has_additive_noise(self) -> bool:
        return has_additive_noise(self._model, self._scales)

    @functools.cached_property
    def is_gaussian(self) -> bool:
        """Whether the problem is linear and quadratic with additive noise, but for any limits."""
        model = self._model
        is_free = model.fuel is None and not model.constraints.size
        return is_free and is_linear_quadratic(model, self._scales) and self.has_additive_noise

    @property
    def is_regulator(self) -> bool:
        """Whether Riccati's recursion solves the problem."""
        return self._model.limits is None and self.is_gaussian


class Context:
    """A model with its scales, the options, and the scoring of candidates on common noise."""

    def __init__(
        self,
        model: Model,
        options: Options,
        group: Group,
        scales: Scales | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.model, self.group, self.clock = model, group, clock or Clock(options.time_limit, group)
        self.shared = Shared(model, scales or measure(model), self.clock)
        self._adopt(options)
        control = options.initial_control
        self.control: Any = None if control is None else checked_control(model, control)
        require_minimum(model, self.scales)

    def _adopt(self, options: Options) -> None:
        if options.basis is not None and uses_terminal(options.basis):
            raise ValueError("basis has Terminal features, which are for an FBSDE. Leave them out.")
        self.options = options

    @property
    def planner(self) -> Planner:
        return self.shared.planner

    @property
    def scales(self) -> Scales:
        return self.shared.scales

    @property
    def nominal(self) -> Context:
        """That of a family's nominal member, and otherwise this one."""
        return self

    def new_pass_log(self) -> PassLog | None:
        """One for the first search, if that is wanted."""
        if self.shared.pass_logs != []:
            return None
        self.shared.pass_logs.append(log := PassLog(self.planner.program))
        return log

    def binds(self, plan: Plan) -> bool:
        """Whether a constraint shapes the plan."""
        equalities = any(each.equal for each in self.model.constraints.each)
        return equalities or plan.presses(self.planner.program.constraint_rows)

    def is_exact(self, result: Result) -> bool:
        """Whether it is of a closed form, and its paths have met nothing that spoils that."""
        model = self.nominal.model
        states = result.best.states[..., : model.state_dim]
        return result.is_exact and is_linear_quadratic_along(model, states)

    def with_options(self, changes: dict[str, Any]) -> Context:
        """For a method with options of its own. Those that are None stay as they are."""
        inner, given = copy.copy(self), {k: v for k, v in changes.items() if v is not None}
        Context._adopt(inner, dataclasses.replace(self.options, **given))
        return inner

    def with_defaults(self, *kept: str) -> Context:
        """For a solve within this one, which each process makes for itself.

        Of the options, it has the seed, the device and those that are `kept`.
        """
        inner, own = copy.copy(self), {name: getattr(self.options, name) for name in kept}
        inner.options = Options(self.options.seed, device=self.model.device, **own)
        inner.group = Group()
        return inner

    def guess(self) -> Simulator | None:
        """For the user's `initial_control`."""
        return None if self.control is None else guess_simulator(self.model, self.control)

    def local_basis(self) -> nn.Module:
        basis = self.options.basis
        return default_basis(self.model, self.scales) if basis is None else basis

    def local_candidate(self, basis: nn.Module | None = None, form: str = "greedy") -> Candidate:
        """A blank one of that `Candidate.form`, by default on a quadratic."""
        basis = Chebyshev(2) if basis is None else basis
        candidate = self._blank(local_value(self.model, basis, self.options.seed), form)
        candidate.given_basis = basis
        return candidate

    def _blank(self, value: FittedValue, form: str) -> Candidate:
        model = self.model
        if form == "linear":
            return blanks.linear(model, value)
        if isinstance(model, AffineModel):
            return blanks.affine(model, value, form == "tracking")
        exact = value.basis.is_quadratic and self.shared.is_parabolic
        exact &= not (model.aversion and model.control_makes_noise)
        spacing = None if exact else min(_SPACING * self.planner.program.width, _WIDEST)
        return blanks.general(model, value, self.scales.control, spacing)

    def restored(self, stored: dict[str, Any], fitted: bool) -> Candidate:
        """A local candidate from its `state_dict`. A `fitted` one has the local basis."""
        basis = self.local_basis() if fitted and not stored["is_local_quadratic"] else None
        if basis is not None and "curvature" in stored["value"]:
            candidate = self._blank(corrected_value(self.model, basis, self.options.seed), "greedy")
            candidate.given_basis = basis
        else:
            candidate = self.local_candidate(basis, Candidate.form_of(stored))
        candidate.load_state_dict(stored)
        return candidate

    def adopted(self, start: Result | None) -> Candidate | None:
        """A copy of another stage's best candidate, if this context's checkpoints can hold it."""
        best = start and start.best
        if not isinstance(best, Candidate) or best.value.region is Region.DOMAIN:
            return None
        basis = self.local_basis()
        is_alike = best.value.description == describe(basis)
        if is_custom(describe(basis)):  # All those have one description.
            is_alike = best.given_basis is basis
        return (
            self.restored(best.state_dict(), True) if best.is_local_quadratic or is_alike else None
        )

    def resting(self) -> Candidate:
        """A candidate that applies the cheapest control at every step."""
        candidate = self.local_candidate(form="linear")
        assert isinstance(candidate.policy, LinearPolicy)
        candidate.policy.controls[:] = self.model.rest
        return candidate

    def idle(self) -> Candidate:
        """A candidate whose value is zero, and which therefore applies the cheapest control."""
        candidate = self.local_candidate()
        self.score(candidate, self.starts())
        return candidate

    def keeps(self, earlier: Result, later: Result) -> bool:
        """Whether the `earlier` of two methods' results is the better.

        It is judged on fresh noise, by this process alone. A tie goes to the later, unless only
        the earlier has a fitted value.
        """
        model, key = self.model, (self.options.seed, "compare")
        count = min(MORE_SCORING_PATHS, model.budget.cost_paths)
        if self.clock.left() <= 0:
            count = model.budget.scoring_paths
        starts, weights = paired_starts(model, count, *key), [1.0]
        if model.domain is not None:
            anywhere = points_within(model.domain, count // 2, *key).repeat_interleave(2, 0)
            starts, weights = torch.cat([starts, anywhere]), [1.0, DOMAIN_WEIGHT]
        costs, scores = [], []
        for result in (earlier, later):
            near, *far = (
                run_fresh(result.best.simulator, self.scales, part, key)
                for part in starts.split(count)
            )
            parts = zip(weights, (near, *far), strict=True)
            costs.append(torch.stack([weight * paths.costs for weight, paths in parts]).sum(0))
            mean = objective(costs[-1], model.aversion).mean
            scores.append(Score(mean, math.isfinite(mean) and all(v.met for v in near.violations)))
        tie = _TIE * self.scales.size_of(scores[0].value / sum(weights))
        margin = 2 * gain(costs[0], costs[1], model.aversion).error + tie
        margin = margin if math.isfinite(margin) else 0.0
        if earlier.fitted and not later.fitted:
            return not is_better(scores[1], scores[0], margin)
        return is_better(scores[0], scores[1], margin)

    def starts(self, paths: int | None = None) -> Tensor:
        """(paths, n): where scoring paths begin."""
        model = self.model
        if paths is None:
            budget = model.budget
            paths = budget.scoring_paths if model.is_random else budget.noise_free_paths
        return paired_starts(model, paths, self.options.seed, "score")

    def score(self, candidate: Scored, starts: Tensor) -> float:
        """The objective on the common noise. The candidate takes note of its paths."""
        seed, simulator = self.options.seed, candidate.simulator
        kept = slice(0, None, max(1, len(starts) // _KEPT_PATHS) | 1)
        paths = rollout(simulator, starts, (seed, "score"), self.scales, kept=kept)
        candidate.note(paths.costs, paths.states)
        return self.group.agree(candidate.cost)

    def scoring_numbers(self, paths: int) -> int:
        """The most numbers that scoring holds: its paths twice over, and a few for longer."""
        n, m = self.model.state_dim, self.model.control_dim
        return self.model.steps * (2 * paths * (n + m) + 3 * _KEPT_PATHS * n)

    def iteration(
        self, costs: Tensor, states: Tensor, value: float, step_size: float, report: Report | None
    ) -> Iteration:
        """For the best controller, whose paths from the start have these costs (M,) and states."""
        ordered = costs.nan_to_num(math.inf, math.inf, math.inf).sort().values.tolist()
        mean, error = objective(costs, self.model.aversion)
        figures = {"cost": mean, "cost_std": float(costs.std()), "cost_stderr": error}
        record = {name: x if math.isfinite(x) else math.inf for name, x in figures.items()}
        quantiles = [ordered[percent * (len(costs) - 1) // 100] for percent in QUANTILES]
        record |= {
            f"cost_q{percent:02}": x for percent, x in zip(QUANTILES, quantiles, strict=True)
        }
        record |= {"cost_mean": objective(costs).mean} if self.model.aversion else {}
        record |= _stops(self.model, states) if self.model.stopping else {}
        record |= {"value": value, "step_size": step_size}
        record |= {"residual": report.residual, "condition": report.condition} if report else {}
        return Iteration(record, _mean_path(states, self.model.periodic))


def _stops(model: Model, states: Tensor) -> dict[str, float]:
    """The share of the paths (N + 1, M, n) that stop, and the mean time at which all end."""
    live = live_along(model, states)
    ends = model.times[live.sum(0).clamp(max=model.steps)]
    return {"stopped": 1 - float(live[-1].double().mean()), "end_time": float(ends.mean())}


def _mean_path(states: Tensor, periodic: tuple[int, ...]) -> Tensor:
    """(N + 1, n), of those paths (N + 1, M, n) that go the usual way round in each angle."""
    if periodic:
        ends = states[-1, :, list(periodic)]
        alike = (torch.cdist(ends, ends, math.inf) < math.pi).double()
        usual = alike[alike.sum(1).argmax()].bool()
        states = states[:, usual] if usual.any() else states
    return states.mean(1)
