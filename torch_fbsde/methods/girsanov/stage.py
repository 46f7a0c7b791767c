"""The method for a controller that works near its own paths."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.group import Group
from torch_fbsde._core.limits import require_memory
from torch_fbsde.backward.backups.published import require_noise_in_controls
from torch_fbsde.backward.designs.cloud import CloudDesign
from torch_fbsde.backward.designs.pattern import PatternDesign
from torch_fbsde.backward.recursion import backward_pass
from torch_fbsde.bases.assemble import describe
from torch_fbsde.bases.base import Basis
from torch_fbsde.evaluation.objective import gain
from torch_fbsde.evaluation.tail_events import has_tail_events
from torch_fbsde.methods.candidate import Candidate, Result
from torch_fbsde.methods.context import MORE_SCORING_PATHS, Context
from torch_fbsde.methods.girsanov.options import Girsanov
from torch_fbsde.methods.girsanov.step_control import Backing, Fitted, StepControl
from torch_fbsde.methods.stage import History, Iteration, Progress, Stage, State, stored_tensors
from torch_fbsde.methods.unfinished import is_scored, unchanged
from torch_fbsde.models.budget import AMPLE
from torch_fbsde.models.scales import cost_unit
from torch_fbsde.planning.plan import Plan
from torch_fbsde.policies.controller import Controller
from torch_fbsde.policies.minimising import MinimisingPolicy
from torch_fbsde.regression.learning import TrainingSet, is_learnable
from torch_fbsde.sampling.guess import guess_simulator
from torch_fbsde.sampling.paths import Cloud, Noise, Paths, chunks, stored_numbers
from torch_fbsde.sampling.simulator import paired_starts

_TOLERANCE = 1e-3  # of the cost, which is near the error of scoring on common noise
_LEAST_PATHS = 32  # for a cloud's mean and covariance
_PATHS_PER_FEATURE = {"one_step": 12, "published": 320}  # The published backup is noisy.
_PATHS_PER_STATE = 4  # where a pattern stands in for the cloud
_JITTER = 0.1  # of the start spread, so that a cloud stays thick where no noise reaches
_TEMPERATURE = 0.003  # Exploration costs about this part of the cost scale per degree of freedom.
_AFTER_WARMUP = 0.3  # The factor on exploration after a plan. Tight samples bias the backup least.
_THINNEST = 1e-6  # in state scales: the deviation assumed of a flat cloud, so that it has a frame
_UNSURE = (
    0.01  # of the cost: a larger standard error of a gain that is in doubt calls for more paths
)
_CANDIDATES = 4  # So many are in memory at once, for the estimate of memory.


@dataclass(kw_only=True)
class GirsanovState(State):
    best: Candidate
    features: Basis  # of the next trial. They go on learning when a trial is rejected.
    plan: Plan | None
    promise: float = 0.0  # what the plan's controller was to cost
    is_sound: bool = False  # Then a full step that does not help ends the method.
    fitted: bool = False
    step_control: StepControl = field(default_factory=StepControl)
    training_set: TrainingSet | None = None
    undefined: str = ""
    ideal: tuple[float, float] | None = None


class GirsanovStage(Stage[GirsanovState]):
    """Sample under the best controller, regress backward, and keep the result if it is better."""

    def __init__(self, context: Context, method: Girsanov) -> None:
        self._method = method
        self.context, model, options = context, context.model, context.options
        self.basis = context.local_basis()
        self.tolerance = options.tolerance or _TOLERANCE
        n, m = model.state_dim, model.control_dim
        require_memory(
            context.scoring_numbers(model.budget.scoring_paths)
            + _CANDIDATES * model.steps * (2 * n * n + n * m + 4 * n),
            f"Fitting and scoring {model.steps:,} steps",
            "Raise dt, or shorten the horizon.",
            model.device,
        )
        self._trial, self._guess = context.local_candidate(self.basis), context.guess()
        self._designs: dict[Candidate, CloudDesign] = {}
        self._one_step, built = method.target == "one_step", self._trial.value.basis
        # Left to itself, a quadratic needs paths only for each cloud's mean and covariance.
        self._patterned = options.paths is None and self._one_step and built.is_quadratic
        wanted = _PATHS_PER_FEATURE[method.target] * built.size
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
            model.device,
        )
        if not self._one_step:
            offsets = Noise(8, Group(), model.device).draw("probe", 1, model.state_dim)[0]
            require_noise_in_controls(model, model.x0 + 0.3 * offsets * self.context.scales.state)

    def init(self, start: Result | None) -> GirsanovState:
        best = self.context.adopted(start)
        self._sample_first_under(start)
        if start is None or best is None:
            start = Result(best := self.context.local_candidate())
        self._trial = self._blank_like(best, self._trial)
        return GirsanovState(
            best=best,
            fitted=start.fitted,
            features=self._trial.value.basis,
            plan=start.plan,
            promise=start.promise,
            is_sound=start.is_sound,
            ideal=start.ideal,
        )

    def _sample_first_under(self, start: Result | None) -> None:
        """An earlier policy whose value is not adopted guides the sampling until there is a fit."""
        if start is not None and not (isinstance(start.best, Candidate) and start.plan):
            self._guess = guess_simulator(self.context.model, Controller(start.best.policy, None))

    def _blank_like(self, best: Candidate, spare: Candidate) -> Candidate:
        """A trial for `best`: the `spare` one, if that has the form and the basis."""
        form = "tracking" if best.form == "tracking" else "greedy"
        if spare.form != form or spare.value.description != describe(self.basis):
            spare = self.context.local_candidate(self.basis, form)
        spare.target = self._method.target
        return spare

    def restore(self, stored: dict[str, Any], start: Result | None) -> GirsanovState:
        self._sample_first_under(start)
        context, fitted, like = self.context, stored["fitted"], self.context.model.x0
        best = context.restored(stored["best"], fitted)
        self._trial = self._blank_like(best, self._trial)
        self._trial.value.basis.load_state_dict(stored["features"])
        return GirsanovState(
            progress=Progress(stored["progress"]),
            best=best,
            features=self._trial.value.basis,
            plan=Plan.restore(stored["plan"], like),
            promise=stored["promise"],
            is_sound=stored["is_sound"],
            fitted=fitted,
            step_control=StepControl(**stored["step_control"]),
            training_set=stored_tensors(stored["training_set"], TrainingSet, like),
            undefined=stored["undefined"],
            ideal=stored["ideal"],
        )

    def result(self, state: GirsanovState) -> Result:
        parts = (state.best, state.plan, state.promise, state.fitted, state.undefined)
        return Result(*parts, ideal=state.ideal)

    def step(self, state: GirsanovState, history: History) -> Iteration:
        if iteration := self.context.clock.in_time(lambda: self._iterate(state, history)):
            return iteration
        if not is_scored(state.best):
            state.best = self.context.resting()
        return unchanged(self.context, state.best)

    def _iterate(self, state: GirsanovState, history: History) -> Iteration:
        if not is_scored(state.best):
            self.context.score(state.best, self.context.starts())
        context, control, trial = self.context, state.step_control, self._trial
        agree, design, costs = context.group.agree, self._design(), state.best.costs
        if agree(has_tail_events(costs, self._unit(costs.median()))):
            self._score_on_more(state)
        design.learn(state.training_set)
        paths, jitter = self._sample(state, (context.options.seed, len(history)))
        self._guide(state.best)
        for size in control.sizes():
            trial.backup.blend(state.best.acted_on, size)
            clouds = map(design.place, self._clouds(state, paths, jitter))
            report = backward_pass(clouds, design, trial.backup, context.model.steps, context.group)
            before, after, doubt = self._compare(state)
            slack = self.tolerance * self._unit(before)
            is_enough = (state.is_sound and after < math.inf) or context.clock.is_late()
            if control.accepts(before, after, slack + doubt) or is_enough:
                break
        state.training_set = design.training_set(report.samples)
        if math.isnan(report.residual) and context.group.size == 1:
            clouds = map(design.place, self._clouds(state, paths, jitter))
            state.undefined = context.undefined_on(clouds) or state.undefined
        backing = Backing(bool(state.plan), bool(state.plan and state.plan.settled), state.fitted)
        baseline = float(context.scales.baseline.sum())
        old = Fitted(before - baseline, state.best.predicted - baseline)
        new = Fitted(after - baseline, trial.predicted - baseline)
        state.progress = control.judge(old.cost, new.cost, size, slack + doubt, backing)
        if state.is_sound and after < math.inf:
            state.is_sound = False
            state.progress = state.progress if after < before - slack - doubt else Progress.AT_REST
        taken = agree(control.replaces(old, new, slack, self.tolerance, state.fitted, doubt))
        if taken:
            self._promote_trial(state)
        best = state.best
        return context.iteration(
            best.costs, best.states, best.predicted, size if taken else 0.0, report
        )

    def _guide(self, best: Candidate) -> None:
        """A policy that iterates starts from the best one's control on its typical path."""
        policy, model = self._trial.policy, self.context.model
        if isinstance(policy, MinimisingPolicy) and len(policy.fractions):
            steps, x = torch.arange(model.steps, device=model.device), best.states[:-1].nanmedian(1)
            controls = best.policy(steps, x.values)
            policy.starts[1:] = controls.where(controls.isfinite(), model.rest)

    def _unit(self, cost: float | Tensor) -> float:
        return cost_unit(float(cost), self.context.scales)

    def _compare(self, state: GirsanovState) -> tuple[float, float, float]:
        """The costs of the best and the trial, and what sampling leaves open between them."""
        context, best, agree = self.context, state.best, self.context.group.agree
        after = context.score(self._trial, context.starts(len(best.costs)))
        before, (gained, error) = (
            agree(best.cost),
            gain(self._trial.costs, best.costs, context.model.aversion),
        )
        unsure = error > _UNSURE * self._unit(before) and abs(gained) < 3 * error
        unsure = unsure and not state.is_sound
        if agree(unsure) and self._score_on_more(state):
            return self._compare(state)
        doubt = min(error, _UNSURE * self._unit(before)) if math.isfinite(error) else 0.0
        return before, after, agree(2 * doubt)

    def _score_on_more(self, state: GirsanovState) -> bool:
        """Score the best controller on more paths, if that can be done and has not been."""
        context, best = self.context, state.best
        if not (state.plan and len(best.costs) == AMPLE.scoring_paths and context.can_score_more()):
            return False
        context.score(best, context.starts(MORE_SCORING_PATHS))
        return True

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

    def _sample(self, state: GirsanovState, key: tuple[int, int]) -> tuple[Paths, Tensor]:
        """Paths under the best controller and white control noise, and a jitter (M, n) for them."""
        context, model, scales = self.context, self.context.model, self.context.scales
        width = self._method.exploration * (_AFTER_WARMUP if state.plan and self._one_step else 1)
        width *= 0.5**state.step_control.shrinks
        noise = Noise(self.paths, context.group, model.device, *key, "paths")
        unguided = state.plan is None and not state.fitted
        simulator = self._guess if self._guess and unguided else state.best.simulator
        variance = _TEMPERATURE * (model.times[-1] - model.times[0]) / (2 * model.dt)
        deviation = width * scales.control * variance.sqrt()[:, None, None]

        size = self._trial.value.basis.size
        per_path = 4 * model.state_dim if self._patterned else size
        length = len(chunks(model.steps, max(self.paths, size) * per_path)[0])

        def advance(run: range, x: Tensor) -> Cloud:
            parts = [run[k : k + length] for k in range(0, len(run), length)]
            pushes = [noise.draw(("control", p.start), len(p), model.control_dim) for p in parts]
            draws = [noise.draw(p.start, len(p), model.noise_dim) for p in parts]
            exploration = deviation[run.start : run.stop] * torch.cat(pushes)
            return simulator.advance(run, x, torch.cat(draws), exploration)[0]

        offsets = self._method.start_spread * scales.state * noise.draw("start", 2, model.state_dim)
        start = paired_starts(model, self.paths, *key, "start")[noise.own] + width * offsets[0]
        # With fewer paths, a process takes more steps at once. The noise stays that of one process.
        steps, stride = range(model.steps), length * context.group.size
        runs = [steps[k : k + stride] for k in steps[::stride]]
        return Paths(advance, start, runs), _JITTER * offsets[1]

    def _clouds(self, state: GirsanovState, paths: Paths, jitter: Tensor) -> Iterator[Cloud]:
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

    def _promote_trial(self, state: GirsanovState) -> None:
        """The trial becomes the best. The old best serves as the next trial if it is alike."""
        state.best, old, state.fitted = self._trial, state.best, True
        self._trial = self._blank_like(state.best, old)
        state.features = self._trial.value.basis
        if is_learnable(state.best.value.basis):
            state.features.load_state_dict(state.best.value.basis.state_dict())
