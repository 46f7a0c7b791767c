"""The method for a controller that works near its own paths."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.group import Group
from torch_fbsde._core.limits import fits_memory, require_memory
from torch_fbsde.backward.backups.published import require_noise_in_controls
from torch_fbsde.backward.designs.cloud import CloudDesign
from torch_fbsde.backward.designs.pattern import PatternDesign
from torch_fbsde.backward.recursion import backward_pass
from torch_fbsde.bases.base import Basis
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.methods.base import History, Iteration, Method, Progress, State, stored_tensors
from torch_fbsde.methods.candidate import Candidate, Result
from torch_fbsde.methods.context import SCORING_PATHS, Context, iteration_of
from torch_fbsde.methods.step_control import Backing, Score, StepControl
from torch_fbsde.models.scales import cost_unit
from torch_fbsde.planning.search import Plan, most_lanes
from torch_fbsde.planning.shooting import Anchors, planner_numbers
from torch_fbsde.regression.learning import TrainingSet, is_learnable
from torch_fbsde.sampling.paths import Cloud, Noise, Paths, chunks, stored_numbers
from torch_fbsde.sampling.simulator import mean_and_error, paired_starts

ITERATIONS = 60  # A swing-up from a zero control takes about 10.
_TOLERANCE = 1e-3  # of the cost, which is near the error of scoring on common noise
_LEAST_PATHS = 32  # for a cloud's mean and covariance
_PATHS_PER_FEATURE = {"one_step": 12, "published": 320}  # The published backup is noisy.
_PATHS_PER_STATE = 4  # where a pattern stands in for the cloud
_START_SPREAD = 0.03  # in state scales. Paths from one point make the early regressions singular.
_JITTER = 0.1  # of the start spread, so that a cloud stays thick where no noise reaches
_TEMPERATURE = 0.003  # Exploration costs about this part of the cost scale per degree of freedom.
_AFTER_WARMUP = 0.3  # Near an optimum, a tight cloud biases the one-step backup least.
_THINNEST = 1e-6  # in state scales: the deviation assumed of a flat cloud, so that it has a frame
_UNSURE = 0.01  # of the cost: with a larger standard error, rare mishaps make up much of it
_MORE_SCORING_PATHS = 2048  # These then show them.
_CANDIDATES = 4  # that the warm-up and the regression hold at once


@dataclass(kw_only=True)
class LocalState(State):
    best: Candidate
    features: Basis  # of the next trial. They go on learning when a trial is rejected.
    plan: Plan | None
    fitted: bool = False
    step_control: StepControl = field(default_factory=StepControl)
    training_set: TrainingSet | None = None
    undefined: str = ""


class Local(Method[LocalState]):
    """Sample under the best controller, regress backward, and keep the result if it is better."""

    name = "local"

    def __init__(self, context: Context) -> None:
        self.context, model, options = context, context.model, context.options
        self.basis = Chebyshev(2) if options.basis is None else options.basis
        self.tolerance = options.tolerance or _TOLERANCE
        n, m, lanes = model.state_dim, model.control_dim, most_lanes(model) * options.warmup
        require_memory(
            max(planner_numbers(model, lanes), context.scoring_numbers(SCORING_PATHS))
            + _CANDIDATES * model.steps * (2 * n * n + n * m + 4 * n),
            f"Planning and scoring {model.steps:,} steps",
            "Raise dt, or shorten the horizon.",
        )
        self._trial, self._guess = context.local_candidate(self.basis), context.guess()
        self._designs: dict[Candidate, CloudDesign] = {}
        self._one_step, built = options.target == "one_step", self._trial.value.basis
        # Left to itself, a quadratic needs paths only for each cloud's mean and covariance.
        self._patterned = options.paths is None and self._one_step and built.is_quadratic
        wanted = _PATHS_PER_FEATURE[options.target] * built.size
        self.paths = options.paths or max(
            _LEAST_PATHS, _PATHS_PER_STATE * n if self._patterned else wanted
        )
        self._check(built.size)

    def _check(self, size: int) -> None:
        model, group = self.context.model, self.context.group
        if self.paths < 2 * group.size:
            raise ValueError(
                f"paths is {self.paths}. Pass at least two for each of the {group.size} processes."
            )
        own = self.paths // group.size
        require_memory(
            stored_numbers(model.steps, own * (model.state_dim + model.control_dim))
            + 8 * size * (own + size),
            f"Sampling {self.paths:,} paths of {model.steps:,} steps with {size:,} features",
            "Lower paths, use a smaller basis, or raise dt.",
        )
        if not self._one_step:
            offsets = Noise(8, Group(), model.device).draw("probe", 1, model.state_dim)[0]
            require_noise_in_controls(model, model.x0 + 0.3 * offsets * self.context.scales.state)

    def init(self, start: Result | None) -> LocalState:
        context = self.context
        if start is None:
            start = Result(context.local_candidate())
            context.score(start.best, context.starts())
        if start.best.is_tracking:
            self._trial = context.local_candidate(self.basis, tracking=True)
        return LocalState(best=start.best, features=self._trial.value.basis, plan=start.plan)

    def restore(self, stored: dict[str, Any]) -> LocalState:
        context, plan, fitted = self.context, stored["plan"], stored["fitted"]
        tracking, like = stored["best"]["gains"] is not None, context.model.x0
        best = context.local_candidate(self.basis if fitted else None, tracking)
        best.load_state_dict(stored["best"])
        self._trial = context.local_candidate(self.basis, tracking)
        self._trial.value.basis.load_state_dict(stored["features"])
        return LocalState(
            progress=Progress(stored["progress"]),
            best=best,
            features=self._trial.value.basis,
            plan=plan and Plan(stored_tensors(plan[0], Anchors, like), *plan[1:]),
            fitted=fitted,
            step_control=StepControl(**stored["step_control"]),
            training_set=stored_tensors(stored["training_set"], TrainingSet, like),
            undefined=stored["undefined"],
        )

    def result(self, state: LocalState) -> Result:
        return Result(state.best, state.plan, state.fitted, state.undefined)

    def step(self, state: LocalState, history: History) -> Iteration:
        context, control, trial = self.context, state.step_control, self._trial
        starts, agree = self._scoring_starts(state), context.group.agree
        before = agree(state.best.cost)
        design, slack = self._design(), self.tolerance * cost_unit(before, context.scales)
        design.learn(state.training_set)
        paths, jitter = self._sample(state, (context.options.seed, len(history)))
        for size in control.sizes():
            trial.backup.blend(state.best.law.value, size)
            clouds = map(design.place, self._clouds(state, paths, jitter))
            report = backward_pass(clouds, design, trial.backup, context.model.steps, context.group)
            after = context.score(trial, starts)
            if control.accepts(before, after, slack):
                break
        state.training_set = design.training_set(report.samples)
        if math.isnan(report.residual) and context.group.size == 1:
            clouds = map(design.place, self._clouds(state, paths, jitter))
            state.undefined = context.undefined_on(clouds) or state.undefined
        backing = Backing(bool(state.plan), bool(state.plan and state.plan.settled), state.fitted)
        state.progress = control.judge(before, after, size, slack, backing)
        old, new = Score(before, state.best.predicted), Score(after, trial.predicted)
        taken = agree(control.replaces(old, new, slack, self.tolerance, state.fitted))
        if taken:
            self._promote_trial(state)
        best = state.best
        return iteration_of(best.costs, best.states, best.predicted, size if taken else 0.0, report)

    def _scoring_starts(self, state: LocalState) -> Tensor:
        """Those of the best controller, which is scored again on more if its cost is unsure."""
        context, best = self.context, state.best
        unsure = mean_and_error(best.costs)[1] > _UNSURE * cost_unit(best.cost, context.scales)
        unsure = unsure and fits_memory(context.scoring_numbers(_MORE_SCORING_PATHS))
        if context.group.agree(unsure and bool(state.plan)) and len(best.costs) == SCORING_PATHS:
            context.score(best, context.starts(_MORE_SCORING_PATHS))
        return context.starts(len(best.costs))

    def _design(self) -> CloudDesign:
        context, trial = self.context, self._trial
        if trial not in self._designs:
            options, floor = context.options, _THINNEST * context.scales.state
            parts = (trial.value, options.regressor, floor, context.group, options.seed)
            native = context.model.compiles() and trial.value.basis.is_quadratic
            self._designs[trial] = (
                PatternDesign(*parts) if self._patterned else CloudDesign(*parts, native)
            )
        return self._designs[trial]

    def _sample(self, state: LocalState, key: tuple[int, int]) -> tuple[Paths, Tensor]:
        """Paths under the best controller and white control noise, and a jitter (M, n) for them."""
        context, model, scales = self.context, self.context.model, self.context.scales
        width = context.options.exploration * (
            _AFTER_WARMUP if state.plan and self._one_step else 1
        )
        width *= 0.5**state.step_control.tightenings
        noise = Noise(self.paths, context.group, model.device, *key, "paths")
        unguided = state.plan is None and not state.fitted
        simulator = self._guess if self._guess and unguided else state.best.simulator
        variance = _TEMPERATURE * (model.times[-1] - model.times[0]) / (2 * model.dt)
        deviation = width * scales.control * variance.sqrt()[:, None, None]

        def advance(run: range, x: Tensor) -> Cloud:
            draws = noise.draw(("control", run.start), len(run), model.control_dim)
            exploration = deviation[run.start : run.stop] * draws
            draws = noise.draw(run.start, len(run), model.noise_dim)
            return simulator.advance(run, x, draws, exploration)[0]

        offsets = _START_SPREAD * scales.state * noise.draw("start", 2, model.state_dim)
        start = paired_starts(model, self.paths, *key, "start")[noise.own] + width * offsets[0]
        size = self._trial.value.basis.size
        per_path = 4 * model.state_dim if self._patterned else size
        runs = chunks(model.steps, max(self.paths, size) * per_path)
        return Paths(advance, start, runs), _JITTER * offsets[1]

    def _clouds(self, state: LocalState, paths: Paths, jitter: Tensor) -> Iterator[Cloud]:
        """The one-step backup holds anywhere, so clouds are thickened and strays pulled in."""
        model, scales = self.context.model, self.context.scales
        radius, guided = state.step_control.radius * scales.state, state.plan or state.fitted
        centres = state.best.value.frames.centre if guided else model.x0.expand_as(scales.goal)
        for cloud in paths.backward():
            if self._one_step:
                centre = centres[cloud.span].unsqueeze(1)
                offsets = wrap_angles(cloud.states - centre, model.periodic)
                if not (offsets.abs() <= radius).all():
                    offsets = offsets.nan_to_num(0, 0, 0)
                    offsets /= (offsets.abs() / radius).amax(-1, keepdim=True).clamp(min=1)
                cloud = cloud._replace(states=offsets.add_(centre).add_(jitter))
            yield cloud

    def _promote_trial(self, state: LocalState) -> None:
        """The trial becomes the best. The old best serves as the next trial if it is alike."""
        state.best, old, state.fitted = self._trial, state.best, True
        alike = old.value.description == state.best.value.description
        self._trial = old if alike else self.context.local_candidate(self.basis, old.is_tracking)
        state.features = self._trial.value.basis
        if is_learnable(state.best.value.basis):
            state.features.load_state_dict(state.best.value.basis.state_dict())
