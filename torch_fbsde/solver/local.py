"""The iteration for a controller that works near its own paths."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from torch_fbsde._group import Group
from torch_fbsde._limits import require_memory
from torch_fbsde._linalg import wrap_angles
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.policy.frames import Frames
from torch_fbsde.policy.value import ValueFunction
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.regression.learning import Lesson, is_learnable
from torch_fbsde.solver.backward import Report, backward_pass
from torch_fbsde.solver.candidate import Candidate
from torch_fbsde.solver.control import ControlIteration
from torch_fbsde.solver.designs import CloudDesign, PatternDesign
from torch_fbsde.solver.guess import guess_simulator, plan_of
from torch_fbsde.solver.options import Options
from torch_fbsde.solver.paths import Cloud, Noise, Paths, chunks, stored_numbers
from torch_fbsde.solver.rollout import compiles, mean_and_error, paired_starts
from torch_fbsde.solver.shooting import Anchors, Shooting
from torch_fbsde.solver.targets import require_noise_in_controls
from torch_fbsde.solver.warmup import cost_unit, find_plans, settle, warm_up

_SCORING_PATHS = 128
_START_SPREAD = 0.03  # in state scales
_JITTER = 0.1  # of the start spread
_TEMPERATURE = 0.003  # Exploration costs about this part of the cost scale per degree of freedom.
_AFTER_WARMUP = 0.3  # Near an optimum, a tight cloud biases the one-step target least.
_NEAR_PASSES = 8
_STEP_SIZES = (1.0, 0.5, 0.25, 0.1, 0.03)
_REACHES = (30.0, 1.0, 0.3, 0.1, 0.03)  # of the clouds, in state scales, after each stall


class LocalIteration(ControlIteration):
    """Sample under the best controller, regress backward, and keep the result if it is better.

    With the warm-up on, iteration 0 is the warm-up.
    """

    default_iterations = 60
    default_tolerance = 1e-3

    def __init__(self, problem: ControlProblem, options: Options, group: Group) -> None:
        super().__init__(problem, options, group)
        model = self.model
        self.near: Anchors | None = None  # a similar problem's plan, to try before searching
        self.basis = Chebyshev(2) if options.basis is None else options.basis
        self.trial = self._candidate(self.basis)
        self.plan: Anchors | None = None
        size = self.trial.value.basis.size
        per_feature = 80 if self.target == "published" else 3
        # Left to itself, a quadratic needs paths only for each cloud's mean and covariance.
        self._patterned = (
            options.paths is None
            and self.target == "one_step"
            and self.trial.value.basis._is_quadratic
        )
        self.paths = options.paths or max(
            32, 4 * (model.state_dim if self._patterned else per_feature * size)
        )
        if self.paths < 2 * group.size:
            raise ValueError(
                f"paths is {self.paths}. Pass at least two for each of the {group.size} processes."
            )
        own = self.paths // group.size
        require_memory(
            stored_numbers(model.steps, own * (model.state_dim + model.control_dim))
            + 8 * own * size
            + 8 * size**2,
            f"Sampling {self.paths:,} paths of {model.steps:,} steps with {size:,} features",
            "Lower paths, use a smaller basis, or raise dt.",
        )
        self.starts = paired_starts(model, _SCORING_PATHS, options.seed, "score")
        self._guess = guess_simulator(model, options.initial_control)
        if self.target == "published":
            spread = Noise(8, Group(), model.device).draw("probe", 1, model.state_dim)[0]
            require_noise_in_controls(model, model.x0 + 0.3 * spread * self.scales.state)
        self._designs: dict[Candidate, CloudDesign] = {}
        self._lesson: Lesson | None = None
        self._step_index, self._failures, self._regressed = 0, 0, False

    def _candidate(self, basis: nn.Module, tracking: bool = False) -> Candidate:
        model = self.model
        # Only a quadratic can be trusted far from its samples.
        reach = None if getattr(basis, "_is_quadratic", False) else 1.5
        frames = Frames(model.steps + 1, model.state_dim, False, model.periodic, reach)
        return Candidate(
            model,
            ValueFunction(model.times, frames, basis, self.options.seed),
            self.target,
            True,
            tracking,
        )

    def _step(self) -> dict[str, float]:
        step_size, report = 0.0, None
        if not self.history and self.options.warmup:
            self._warm_up()
        else:
            if not self.history:
                self._start_idle()
            step_size, report = self._improve()
        if not math.isfinite(self.best.cost) and len(self.history) + 1 >= self.limit:
            self._give_up()
        return self._record(self.best.costs, self.best.states, step_size, report)

    def _start_idle(self) -> None:
        self.best = self._candidate(Chebyshev(2))
        self._score(self.best)

    def _warm_up(self) -> None:
        shooting, plans = Shooting(self.model, self.scales), []
        if self.near is not None:
            plans = [
                plan
                for plan in settle(shooting, self.scales, self.near, [], _NEAR_PASSES)
                if plan.settled
            ]
        if not plans:
            guess = plan_of(self._guess) if self._guess else None
            plans = find_plans(shooting, self.scales, self.options.seed, guess)
        found = warm_up(
            shooting,
            self.scales,
            plans,
            functools.partial(self._candidate, Chebyshev(2)),
            self._score,
        )
        if found is None:
            self._start_idle()
            return
        self.best, self.plan = found
        if self.best.tracking:
            self.trial = self._candidate(self.basis, tracking=True)

    def _width(self) -> float:
        """How far the clouds are spread, relative to their width in a search from nothing."""
        narrow = self.plan is not None and self.target == "one_step"
        return self.options.exploration * (_AFTER_WARMUP if narrow else 1) * 0.5**self._failures

    def _sample(self) -> tuple[Paths, Tensor]:
        """Paths under the best controller and white control noise, and a jitter (M, n) for them."""
        model, scales, width = self.model, self.scales, self._width()
        noise = Noise(self.paths, self.group, model.device, *self._key("paths"))
        unguided = self.plan is None and not self._regressed
        simulator = self._guess if self._guess and unguided else self.best.simulator
        horizon = model.times[-1] - model.times[0]
        deviation = (
            width * scales.control * (_TEMPERATURE * horizon / (2 * model.dt)).sqrt()[:, None, None]
        )

        def advance(run: range, x: Tensor) -> Cloud:
            exploration = deviation[run.start : run.stop] * noise.draw(
                ("control", run.start), len(run), model.control_dim
            )
            return simulator.advance(
                run, x, noise.draw(run.start, len(run), model.noise_dim), exploration
            )[0]

        spread = _START_SPREAD * scales.state * noise.draw("start", 2, model.state_dim)
        start = paired_starts(model, self.paths, *self._key("start"))[noise.own] + width * spread[0]
        size = self.trial.value.basis.size
        runs = chunks(
            model.steps, max(self.paths, size) * (4 * model.state_dim if self._patterned else size)
        )
        return Paths(advance, start, runs), _JITTER * spread[1]

    def _clouds(self, paths: Paths, jitter: Tensor) -> Iterator[Cloud]:
        """The one-step target holds anywhere, so clouds are thickened and strays pulled in."""
        reach = _REACHES[min(self._failures, len(_REACHES) - 1)] * self.scales.state
        fitted = self.plan is not None or self._regressed
        centres = (
            self.best.value.frames.centre if fitted else self.model.x0.expand_as(self.scales.goal)
        )
        for cloud in paths.backward():
            if self.target == "one_step":
                centre = centres[cloud.span].unsqueeze(1)
                offsets = wrap_angles(cloud.states - centre, self.model.periodic)
                if not (offsets.abs() <= reach).all():
                    offsets = offsets.nan_to_num(0, 0, 0)
                    offsets /= (offsets.abs() / reach).amax(-1, keepdim=True).clamp(min=1)
                cloud = cloud._replace(states=offsets.add_(centre).add_(jitter))
            yield cloud

    def _improve(self) -> tuple[float, Report]:
        """Try ever shorter steps on one set of paths. Returns the step taken, or 0."""
        costs = self.best.costs
        noisy = mean_and_error(costs)[1] > 0.01 * cost_unit(self.best.cost, self.scales)
        if self.group.agree(noisy and self.plan is not None) and len(costs) == _SCORING_PATHS:
            # Rare mishaps make up much of the cost, and a few paths would not show them.
            self.starts = paired_starts(self.model, 16 * len(costs), self.options.seed, "score")
            self._score(self.best)
        best, trial, before = self.best, self.trial, self.group.agree(self.best.cost)
        if trial not in self._designs:
            arguments = (
                trial.value,
                self.options.regressor,
                1e-6 * self.scales.state,
                self.group,
                self.options.seed,
            )
            native = compiles(self.model) and trial.value.basis._is_quadratic
            self._designs[trial] = (
                PatternDesign(*arguments) if self._patterned else CloudDesign(*arguments, native)
            )
        design, slack = self._designs[trial], self._slack(before)
        design.learn(self._lesson)
        paths, jitter = self._sample()
        trial.target.previous = best.controller._value
        for index in range(self._step_index, len(_STEP_SIZES)):
            trial.target.step_size = _STEP_SIZES[index]
            report = backward_pass(
                map(design.place, self._clouds(paths, jitter)),
                design,
                trial.target,
                self.model.steps,
                self.group,
            )
            cost = self._score(trial)
            if math.isfinite(cost) and cost <= before + slack:
                break
        self._lesson = design.lesson(report.samples)
        self.converged = math.isfinite(cost) and abs(before - cost) <= slack and index <= 1
        self._step_index = max(0, index - 1)
        if not self.converged and not before - cost > slack:
            # No step of any length helps. Fit on tighter clouds, and stop when the tightest fail.
            self._failures, self._step_index = self._failures + 1, 0
            if self._failures >= len(_REACHES):
                self.converged = math.isfinite(before) and (
                    math.isfinite(cost) or self.plan is not None
                )
                if not self.converged:
                    self._give_up()
        # The first fit that is as good as the warm-up replaces it, so the basis is the one asked
        # for.
        if not cost < before + (0 if self._regressed else slack):
            return 0.0, report
        self.best, self.trial = (
            trial,
            best if self._alike(best) else self._candidate(self.basis, trial.tracking),
        )
        if is_learnable(trial.value.basis):
            self.trial.value.basis.load_state_dict(trial.value.basis.state_dict())
        self._regressed = True
        return _STEP_SIZES[index], report

    def _alike(self, candidate: Candidate) -> bool:
        return candidate.value.description == self.trial.value.description

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "best": self.best.state_dict(),
            "basis": self.trial.value.basis.state_dict(),
            "plan": self.plan and list(self.plan),
            "lesson": self._lesson and list(self._lesson),
            "counters": [self._step_index, self._failures, self._regressed],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._step_index, self._failures, self._regressed = state["counters"]
        tracking = state["best"]["gains"] is not None
        self.best = self._candidate(self.basis if self._regressed else Chebyshev(2), tracking)
        self.trial = self._candidate(self.basis, tracking)
        self.best.load_state_dict(state["best"])
        self.trial.value.basis.load_state_dict(state["basis"])
        self.starts = paired_starts(self.model, len(self.best.costs), self.options.seed, "score")
        device = self.model.device
        self.plan = state["plan"] and Anchors(*(tensor.to(device) for tensor in state["plan"]))
        self._lesson = state["lesson"] and Lesson(
            *(tensor.to(device) for tensor in state["lesson"])
        )
