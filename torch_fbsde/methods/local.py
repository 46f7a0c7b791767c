"""The iteration for a controller that works near its own paths."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.group import Group
from torch_fbsde._core.limits import fits_memory, require_memory
from torch_fbsde._core.random import sobol
from torch_fbsde._core.status import SUCCESS, Status, Verdict
from torch_fbsde.api.solution import Outcome
from torch_fbsde.backward.backups.control import require_noise_in_controls
from torch_fbsde.backward.designs.cloud import CloudDesign, PatternDesign
from torch_fbsde.backward.recursion import Report, backward_pass
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.checking.examination import Examination, plan_fault
from torch_fbsde.methods.candidate import Candidate
from torch_fbsde.methods.context import ControlIteration, scoring_numbers
from torch_fbsde.methods.options import Options
from torch_fbsde.planning.search import (
    Plan,
    cost_unit,
    find_plans,
    most_lanes,
    settle,
    warm_up,
    write_plan,
)
from torch_fbsde.planning.shooting import Anchors, Shooting, planner_numbers
from torch_fbsde.policy.laws.given import GivenController
from torch_fbsde.problems.calls import call, times_like
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.regression.learning import Lesson, is_learnable
from torch_fbsde.sampling.guess import checked_control, guess_simulator, plan_cost, plan_of
from torch_fbsde.sampling.paths import Cloud, Noise, Paths, chunks, stored_numbers
from torch_fbsde.sampling.simulator import compiles, mean_and_error, paired_starts
from torch_fbsde.values.frames import Frames
from torch_fbsde.values.value import ValueFunction

_SCORING_PATHS = 128
_CANDIDATES = 4  # that the warm-up and the regression hold at once
_START_SPREAD = 0.03  # in state scales
_JITTER = 0.1  # of the start spread
_TEMPERATURE = 0.003  # Exploration costs about this part of the cost scale per degree of freedom.
_AFTER_WARMUP = 0.3  # Near an optimum, a tight cloud biases the one-step target least.
_NEAR_PASSES = 8
_NEAR_MISS = 0.05  # of the cost: a difference that still speaks of the same optimum
_GUESS_LEAD = 0.02  # A guess that gains less than this part of the cost confirms the solver.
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
        n, m, lanes = model.state_dim, model.control_dim, most_lanes(model) * options.warmup
        require_memory(
            max(planner_numbers(model, lanes), scoring_numbers(model, _SCORING_PATHS))
            + _CANDIDATES * model.steps * (2 * n * n + n * m + 4 * n),
            f"Planning and scoring {model.steps:,} steps",
            "Raise dt, or shorten the horizon.",
        )
        control = options.initial_control
        self._control: Any = None if control is None else checked_control(model, control)
        self._begin()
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
        if self.target == "published":
            spread = Noise(8, Group(), model.device).draw("probe", 1, model.state_dim)[0]
            require_noise_in_controls(model, model.x0 + 0.3 * spread * self.scales.state)

    def _begin(self) -> None:
        model = self.model
        self.trial = self._candidate(self.basis)
        self.plan: Anchors | None = None
        self._plan_settled = self._stalled = False
        self.starts = paired_starts(model, _SCORING_PATHS, self.options.seed, "score")
        self._guess = None if self._control is None else guess_simulator(model, self._control)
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
        return self._record(
            self.best.costs, self.best.states, self.best.predicted, step_size, report
        )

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
            if guess is not None and math.isfinite(cost := plan_cost(self.model, guess)):
                # Optimising may have spoilt the guess, so it also competes as it is.
                plans.append(Plan(guess, cost, settled=False))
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
        self.best, (self.plan, _, self._plan_settled) = found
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
        noisy = noisy and fits_memory(scoring_numbers(self.model, 16 * _SCORING_PATHS))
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
        if math.isnan(report.residual) and self.group.size == 1:
            self._diagnose(map(design.place, self._clouds(paths, jitter)))
        self.at_rest = math.isfinite(cost) and abs(before - cost) <= slack and index <= 1
        self._step_index, self._stalled = max(0, index - 1), False
        if not self.at_rest and not before - cost > slack:
            # No step of any length helps. Fit on tighter clouds, and stop when the tightest fail.
            self._failures, self._step_index = self._failures + 1, 0
            if self._failures >= len(_REACHES):
                self.at_rest = math.isfinite(before) and (
                    math.isfinite(cost) or self.plan is not None
                )
                near = self._regressed and cost - before <= _NEAR_MISS * abs(before)
                self._stalled = not near and not self._plan_settled
                if not self.at_rest:
                    self._give_up()
        if not self._replaces(cost, before, slack):
            return 0.0, report
        self.best, self.trial = (
            trial,
            best if self._alike(best) else self._candidate(self.basis, trial.tracking),
        )
        if is_learnable(trial.value.basis):
            self.trial.value.basis.load_state_dict(trial.value.basis.state_dict())
        self._regressed = True
        return _STEP_SIZES[index], report

    def _replaces(self, cost: float, before: float, slack: float) -> bool:
        """Whether the trial, which costs `cost`, takes the place of the best, at `before`.

        The first fit need only be as good as the warm-up, so that the basis is the one asked for.
        A gain within the slack is not worth a much worse prediction.
        """
        margin = 0 if self._regressed else min(slack, self.tolerance * abs(before) + 1e-9 * slack)
        if not cost < before + margin:
            return False
        old, new = (abs(each.predicted - each.cost) for each in (self.best, self.trial))
        spoils = new > old + _NEAR_MISS * abs(cost) + 1e-9 * slack
        return not self.group.agree(spoils and before - cost <= slack)

    def _doubt(self, examination: Examination) -> Verdict | None:
        mismatch = examination.mismatch()
        # The regression can mend a plan's small faults. After large ones it finds a poor optimum.
        mended = self._regressed and examination.bears_out(self.history[0]["value"])
        in_use = mismatch or not mended
        fault = plan_fault(self.model, self.scales, self.plan) if self.plan and in_use else None
        if fault and mismatch:
            return Verdict(fault.status, f"{mismatch.reason.partition('. ')[0]}. {fault.reason}")
        stall = Verdict(
            Status.STALLED,
            "No step of the regression lowers the cost, and no plan has settled, so this may not "
            "be an optimum. Try an initial_control, another seed or a smaller dt.",
        )
        return fault or mismatch or (stall if self._stalled else None)

    def _at_least_the_guess(self, outcome: Outcome, examination: Examination) -> Outcome:
        theirs = self._guess and examination.loses_to(self._guess)
        if not self._guess or not theirs:
            return outcome._replace(trial=examination.trial) if examination.is_final else outcome
        model, ours, (_, value, verdict, *_) = self.model, examination.trial.cost, outcome
        if verdict != SUCCESS or ours - theirs.cost > _GUESS_LEAD * examination.size:
            around = self._candidate(Chebyshev(2), tracking=True)
            write_plan(Shooting(model, self.scales), self.scales, plan_of(self._guess), around)
            value = around.value
            verdict = Verdict(
                Status.INITIAL_CONTROL_BETTER,
                f"initial_control costs {theirs.cost:.4g} and the solver's best controller "
                f"{ours:.4g}, so the result is initial_control itself. "
                + (verdict.reason or "Try another seed, or a domain."),
            )
        parts = (model.transition, model.cost.control_weight, model.limits)
        given = GivenController(value, *parts, self._control)
        return Outcome(given, value, verdict, theirs, passed_over=outcome.controller)

    def guess_fingerprint(self) -> Tensor:
        if self._guess is None:
            return super().guess_fingerprint()
        model, control = self.model, self._control
        if callable(control):
            steps = torch.linspace(0, model.steps - 1, 64, device=model.device).long()
            x = model.x0 + (1 + model.x0.abs()) * sobol(64, model.state_dim).to(model.x0)
            x = torch.stack([x, torch.lerp(model.x0, x, 0.01)], 1)
            control = call(control, x, times_like(model.times[steps, None], x), x)
        return control.flatten().nan_to_num().cpu()

    def _alike(self, candidate: Candidate) -> bool:
        return candidate.value.description == self.trial.value.description

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "best": self.best.state_dict(),
            "basis": self.trial.value.basis.state_dict(),
            "plan": self.plan and list(self.plan),
            "lesson": self._lesson and list(self._lesson),
            "counters": [self._step_index, self._failures, self._regressed],
            "plan_settled": self._plan_settled,
            "stalled": self._stalled,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._step_index, self._failures, self._regressed = state["counters"]
        self._plan_settled, self._stalled = state["plan_settled"], state["stalled"]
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
