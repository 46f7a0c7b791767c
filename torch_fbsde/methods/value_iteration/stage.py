"""The method for a controller that works all over a domain."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.group import Group
from torch_fbsde._core.limits import require_memory
from torch_fbsde._core.random import normal, stream
from torch_fbsde.backward.backups.logarithmic import Logarithmic
from torch_fbsde.backward.designs.grid import GridDesign
from torch_fbsde.backward.designs.shared import SharedDesign
from torch_fbsde.backward.recursion import Backup, Report, regress_backward
from torch_fbsde.bases.base import Basis
from torch_fbsde.bases.spline import Spline
from torch_fbsde.evaluation.objective import (
    DOMAIN_WEIGHT,
    Score,
    is_better,
    objective,
    predicted_by,
)
from torch_fbsde.evaluation.rollout import live_along
from torch_fbsde.methods.candidate import Candidate, Result, local_caveat
from torch_fbsde.methods.chance_constraints import meets_constraints
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.stage import History, Iteration, Progress, Stage, State
from torch_fbsde.methods.unfinished import is_scored, unchanged
from torch_fbsde.methods.value_iteration.back_off import follow_risks
from torch_fbsde.methods.value_iteration.domain import Domain
from torch_fbsde.methods.value_iteration.options import ValueIteration
from torch_fbsde.methods.value_iteration.patience import Patience
from torch_fbsde.models.base import points_within
from torch_fbsde.models.scales import LEAST_COST, cost_unit
from torch_fbsde.parts.backward import divergence
from torch_fbsde.planning.plan import Plan
from torch_fbsde.regression.learning import TrainingSet, is_learnable, learn_features
from torch_fbsde.regression.least_squares import LeastSquares
from torch_fbsde.sampling.paths import Cloud, Noise, chunks
from torch_fbsde.values.log_value import LogValueFunction
from torch_fbsde.values.region import Region

_TOLERANCE = 5e-3  # of the cost. Scores under heavy noise are no surer than this.
_SCORING_PATHS = 512  # from the start, and as many from all over the domain
# It stops after so many iterations without a gain. Random fits get more tries.
_IDLE_STEPS = {"grid": 1, "frozen": 2, "learned": 4}
_GRID_DENSITY = (1.5, 1.25)  # samples per spline along each axis: in up to two states, and beyond
_SAMPLES_PER_FEATURE, _SAMPLES_PER_STATE = 8, 1024  # of a dense basis; the larger count holds
_BLUR = 0.04  # of the box, around visited states, so that the fit knows their neighbours too
_KNOT_SAMPLES = 20_000  # visited states, from which knots are placed
_HEADROOM = 0.03  # of the cost scale; see `Logarithmic`
_TRAINING_TIMES = 8  # Features learn from rollouts over this part of the horizon,
_TRAINING_STEPS = 500  # in this many steps per iteration.
_PREFERRED = (
    0.1  # of the cost: what meeting the constraints all over the domain may add at the start
)
_FIXED = 2e-3  # of the mean value: how near its fixed point an infinite horizon's is taken
_DIVERGED = 1e300  # stands for a path's infinite cost, so that differences stay finite
_MARGIN_STEPS = 10  # the most in which a penalty's margins are sought


@dataclass(kw_only=True)
class ValueIterationState(State):
    best: Candidate  # It may still be the local one that the method started from.
    features: Basis  # of the next trial
    margins: Tensor  # (K,): of its penalty for constraints
    patience: Patience = field(default_factory=Patience)
    undefined: str = ""
    holds: bool = True  # whether `best` keeps the constraints
    plan: Plan | None = None  # only one that shows the problem to have no solution


class ValueIterationStage(Stage[ValueIterationState]):
    """Each step adapts features and samples to the best controller, and then regresses."""

    def __init__(
        self,
        context: Context,
        method: ValueIteration,
        limit: int,
        plan: Callable[[], Result] | None,
    ) -> None:
        """After `limit` iterations, a method that has fitted nothing has failed.

        `plan` gives a result to start from, if no earlier method hands on one that can serve.
        """
        self._plan, self._local = plan, context.with_defaults()
        self.context, self._limit, model, options = context, limit, context.model, context.options
        if options.initial_control is not None:
            raise ValueError(
                "With a domain, samples cover it and follow no control, so initial_control does "
                "not apply. Leave it out, or remove domain."
            )
        self._domain, scoring = (
            Domain(context, method.margin),
            context.scoring_numbers(2 * _SCORING_PATHS),
        )
        self.basis, self.tolerance = self._domain.basis, options.tolerance or _TOLERANCE
        what = f"Scoring controllers over {model.steps:,} steps"
        require_memory(scoring, what, "Raise dt, or shorten the horizon.", model.device)
        self._trial = self._domain.candidate()
        built, n = self._trial.value.basis, model.state_dim
        self._on_grid = isinstance(built, Spline) and isinstance(options.regressor, LeastSquares)
        self.paths = options.paths or (
            round(built.size * _GRID_DENSITY[n > 2] ** n)
            if self._on_grid
            else max(_SAMPLES_PER_STATE * min(n, 4), _SAMPLES_PER_FEATURE * built.size)
        )
        per_sample = 8 * n * (1 + model.control_dim + model.noise_dim)
        per_sample += 6 * 4**n if self._on_grid else 12 * built.size
        tables = built.size * (
            4 * self._domain.fitted.steps + (0 if self._on_grid else 8 * built.size)
        )
        require_memory(
            self.paths * per_sample + tables + scoring,
            f"Fitting {built.size:,} features to {self.paths:,} samples at {model.steps:,} steps",
            "Lower paths, use a smaller basis, or raise dt.",
            model.device,
        )
        assert model.domain is not None
        anywhere = points_within(model.domain, _SCORING_PATHS // 2, options.seed, "score")
        self._starts = torch.cat([context.starts(_SCORING_PATHS), anywhere.repeat_interleave(2, 0)])

    def init(self, start: Result | None) -> ValueIterationState:
        best = self._local.adopted(start)
        if best is None and self._plan:
            best = (start := self._plan()).best
        best = best or self._domain.candidate()
        margins = self._starts.new_zeros(self.context.model.constraints.size)
        state = ValueIterationState(best=best, features=self._trial.value.basis, margins=margins)
        if start and start.plan and not start.plan.is_solvable:
            state.plan = start.plan
        return state

    def restore(self, stored: dict[str, Any], start: Result | None) -> ValueIterationState:
        is_local = len(stored["best"]["value"]["frames.centre"]) > 1
        form, like = Candidate.form_of(stored["best"]), self.context.model.x0
        if is_local:
            is_rich = stored["best"]["value"]["coefficients"].shape[1] > math.comb(len(like) + 2, 2)
            basis = self._local.local_basis() if is_rich else None
        best = self.context.local_candidate(basis, form) if is_local else self._domain.candidate()
        best.load_state_dict(stored["best"])
        self._trial.value.basis.load_state_dict(stored["features"])
        return ValueIterationState(
            progress=Progress(stored["progress"]),
            best=best,
            features=self._trial.value.basis,
            patience=Patience(**stored["patience"]),
            undefined=stored["undefined"],
            margins=stored["margins"].to(like),
            holds=stored["holds"],
            plan=Plan.restore(stored["plan"], like),
        )

    def result(self, state: ValueIterationState) -> Result:
        best, caveat = state.best, ""
        if best.value.region is Region.PATHS and len(best.costs) == len(self._starts):
            far = slice(_SCORING_PATHS, None)
            caveat = local_caveat(best, self.context.scales, self._starts[far], best.costs[far])
        return Result(
            best, state.plan, 0.0, best.value.region is Region.DOMAIN, state.undefined, caveat
        )

    def step(self, state: ValueIterationState, history: History) -> Iteration:
        fits = [record for record in history if "residual" in record]
        if iteration := self.context.clock.in_time(lambda: self._iterate(state, fits)):
            return iteration
        if not is_scored(state.best):  # A blank one may try dozens of controls, only to rest.
            state.best = self._local.resting()
        return unchanged(self.context, state.best, _SCORING_PATHS)

    def _iterate(self, state: ValueIterationState, history: History) -> Iteration:
        """`history` has the iterations that were finished."""
        context, trial, figures = self.context, self._trial, dict[str, float]()
        if not history:
            context.score(state.best, self._starts)
            state.holds = not len(state.margins) or meets_constraints(context, state.best)
        if state.plan:
            state.progress, best = Progress.FAILED, state.best
            return context.iteration(best.costs, best.states, best.predicted, 0.0, None)
        if trial.penalty is not None:
            trial.penalty.margins.copy_(state.margins)
        design = self._design(state.best, (context.options.seed, len(history)))
        report = self._fit(design, state.best)
        if math.isnan(report.residual):
            state.undefined = divergence(context.model, context.scales, self._clouds(design.states))
        context.score(trial, self._starts)
        improvement = self._improvement(state.best, trial)
        kind = "grid" if self._on_grid else "learned" if is_learnable(state.features) else "frozen"
        judged = improvement if history else math.inf  # The first step only sets a mark.
        risks = None if trial.penalty is None else follow_risks(context, trial, state.margins)
        state.progress = state.patience.judge(judged, self.tolerance, _IDLE_STEPS[kind])
        taken = is_better(Score(-improvement), Score(0.0))
        if risks is not None:
            taken, figures = self._suits_constraints(state, risks.are_met), risks.figures
            state.holds = risks.are_met if taken else state.holds
            found = risks.are_met and risks.are_tight and bool(history)
            over = found or len(history) + 1 >= _MARGIN_STEPS
            state.progress = Progress.AT_REST if over else Progress.MOVING
        if taken:
            self._trial = (
                state.best if state.best.value.region is Region.DOMAIN else self._domain.candidate()
            )
            state.best, state.features = trial, self._trial.value.basis
            state.features.load_state_dict(trial.value.basis.state_dict())
        best, costs = state.best, state.best.costs[:_SCORING_PATHS]
        if state.progress == Progress.AT_REST or len(history) + 1 >= self._limit:
            fitted = best.value.coefficients.any() or improvement > -self.tolerance
            if not fitted or not costs.isfinite().all():
                state.progress = Progress.FAILED
        states = best.states[:, : best.states.shape[1] // 2]
        value = predicted_by(best.value.at(0, states[0]), context.model.aversion)
        iteration = context.iteration(costs, states, value, float(taken), report)
        return iteration._replace(record=iteration.record | figures)

    def first_trial(self) -> Candidate:
        """One fit from nothing, which is not scored."""
        self._fit(self._design(self._trial, (self.context.options.seed, 0)), self._trial)
        return self._trial

    def _fit(self, design: GridDesign | SharedDesign, best: Candidate) -> Report:
        """One backward pass. Over an infinite horizon, each goes on from the one before."""
        context, trial, window = self.context, self._trial, self._domain.fitted.steps
        is_warm = best.value.region is Region.DOMAIN and best.value.coefficients.any()
        trial.backup.continuation = best.value if context.model.is_endless and is_warm else None
        # What is left to change is about the latest change over this.
        rate = -math.expm1(-context.model.discount * float(self._domain.fitted.times[-1]))
        before = torch.zeros_like(design.states[:, 0])
        for _ in range(math.ceil(context.model.steps / window)):
            clouds = self._clouds(design.states)
            report = regress_backward(clouds, design, self._backup(), window, Group())
            if not context.model.is_endless:
                break
            values, trial.backup.continuation = trial.value.at(0, design.states), trial.value
            above = values - context.scales.baseline.sum()
            change, size = torch.stack([values - before, above]).abs().mean(1)
            if (
                not change > _FIXED * max(rate, window / context.model.steps) * size
                or context.clock.is_late()
            ):
                break
            before = values
        return report

    def _clouds(self, states: Tensor) -> Iterator[Cloud]:
        """The same samples (M, n) at every step, last first."""
        model = self._domain.fitted
        runs = chunks(model.steps, self.paths * model.state_dim**2)
        if model.is_black_box:  # A call for many steps would be long, and cannot be abandoned.
            runs = [range(step, step + 1) for step in range(model.steps)]
        for run in reversed([*runs, range(model.steps, model.steps + 1)]):
            yield Cloud(run.start, states.expand(len(run), -1, -1))

    def _backup(self) -> Backup:
        context, trial = self.context, self._trial
        if not isinstance(trial.value, LogValueFunction):
            return trial.backup
        return Logarithmic(trial.backup, trial.value, _HEADROOM * context.scales.cost)

    def _improvement(self, best: Candidate, trial: Candidate) -> float:
        """How much better the trial is than the best: from the start, and from anywhere."""
        scales = self.context.scales
        old, new = _objectives(best), _objectives(trial)
        near = (old[0] - new[0]) / cost_unit(min(old[0], new[0]), scales)
        size = max(scales.size_of(old[1]), scales.size_of(new[1]), LEAST_COST * scales.cost)
        far = (old[1] - new[1]) / size
        return near + DOMAIN_WEIGHT * far

    def _suits_constraints(self, state: ValueIterationState, are_met: bool) -> bool:
        """Whether the trial is better than the best, from the start and by the constraints."""
        old, new = _objectives(state.best)[0], _objectives(self._trial)[0]
        is_local = state.best.value.region is Region.PATHS
        if are_met or state.holds:
            margin = -_PREFERRED * is_local * cost_unit(new, self.context.scales)
        else:  # Of two that fail, the later has the better back-offs, unless the other has a plan.
            margin = math.inf if is_local else -math.inf
        finite = bool(self._trial.costs[:_SCORING_PATHS].isfinite().all())
        return finite and is_better(Score(new, are_met), Score(old, state.holds), margin)

    def _design(self, best: Candidate, key: tuple[int, int]) -> GridDesign | SharedDesign:
        """Adapt the trial's features to the best controller, and choose samples for them."""
        context, value, regressor = self.context, self._trial.value, self.context.options.regressor
        if key[1] and isinstance(value.basis, Spline) and value.basis.learn:
            value.basis.gather(value.inputs(0, self._visited(best, _KNOT_SAMPLES, key)))
        if self._on_grid:
            assert isinstance(regressor, LeastSquares)
            return GridDesign(value, regressor, self.paths)
        # Half of the samples lie around visited states, once a controller has been found.
        box, guided = self._domain.box, bool(key[1]) or best.value.region is Region.PATHS
        gathered = self.paths // 2 * guided
        blur = normal((gathered, box.shape[1]), stream(*key, "blur")).to(box)
        near = self._visited(best, gathered, key) + _BLUR * (box[1] - box[0]) * blur
        cover = points_within(box, self.paths - gathered, *key, "cover")
        states = torch.cat([cover, near.clamp(box[0], box[1])])
        if guided and is_learnable(value.basis):
            training_set = self._training_set(best, states, key)
            generator = stream(*key, "training", device=states.device)
            learn_features(value.basis, training_set, generator, _TRAINING_STEPS)
        return SharedDesign(value, regressor, states, context.options.seed)

    def _visited(self, best: Candidate, count: int, key: tuple[int, int]) -> Tensor:
        """(count, n) states from the best controller's paths, mostly those from the start."""
        states, box, generator = best.states, self._domain.box, stream(*key, "visited")
        steps = (torch.rand(count, generator=generator) * len(states)).long()
        lanes = (torch.rand(count, generator=generator) ** 2 * states.shape[1]).long()
        if self.context.model.stopping:  # A path that has stopped visits nothing.
            made = live_along(self.context.model, states).sum(0).clamp(max=len(states) - 1)
            steps = steps.to(made) * (made[lanes] + 1) // len(states)
        offsets = states[steps, lanes].nan_to_num(0) - box.mean(0)
        return (box.mean(0) + wrap_angles(offsets, self.context.model.periodic)).clamp(
            box[0], box[1]
        )

    def _training_set(self, best: Candidate, states: Tensor, key: tuple[int, int]) -> TrainingSet:
        """The best controller's cost-to-go from `states` (M, n) at several times.

        One step's targets lie almost in the span of the present features and teach little, so
        these look many steps ahead. Each is the mean of a ± pair, which cancels most noise.
        """
        model = self._domain.fitted
        ahead = max(1, model.steps // _TRAINING_TIMES)
        noise = Noise(len(states), Group(), model.device, *key, "features")
        columns = [model.terminal(states)]
        for first in range(0, model.steps - ahead + 1, ahead):
            run, draws = range(first, first + ahead), noise.draw(first, ahead, model.noise_dim)
            both = torch.cat([draws, -draws], 1)
            cloud, cost = best.simulator.advance(run, states.repeat(2, 1), both)
            assert cloud.following is not None
            later = best.value.at(run.stop, cloud.following[-1])
            total = cost + (later if cloud.live is None else later.where(cloud.live[-1], 0.0))
            columns.append(total.reshape(2, -1).mean(0))
        targets = torch.stack(columns, -1)
        usable = targets.isfinite().all(-1)
        heights = targets[usable] - targets[usable].amin(0) + _HEADROOM * self.context.scales.cost
        return TrainingSet(self._trial.value.inputs(0, states[usable])[None], heights.log()[None])


def _objectives(candidate: Candidate) -> list[float]:
    """From the start, and from all over the domain."""
    halves = candidate.costs.nan_to_num(_DIVERGED, _DIVERGED, _DIVERGED).chunk(2)
    return [objective(costs, candidate.model.aversion).mean for costs in halves]
