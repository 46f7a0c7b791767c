"""What the local and the wide iteration for control problems share."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._core.group import Group
from torch_fbsde._core.random import sobol
from torch_fbsde._core.status import SUCCESS, Status, Verdict
from torch_fbsde._core.warn import warn
from torch_fbsde.api.solution import Outcome, Solution
from torch_fbsde.backward.recursion import Report
from torch_fbsde.bases.assemble import describe, uses_terminal
from torch_fbsde.checking.audit import describes_truly, distrust, simulates_truly
from torch_fbsde.checking.examination import FAR_FROM_AFFINE, Examination
from torch_fbsde.methods.candidate import Candidate
from torch_fbsde.methods.chain import Iteration, solver_mode
from torch_fbsde.methods.options import Options
from torch_fbsde.models.scales import has_escaped, measure
from torch_fbsde.planning.search import cost_unit
from torch_fbsde.policy.controller import Controller
from torch_fbsde.problems.contract import blame
from torch_fbsde.problems.control import ControlProblem, Model
from torch_fbsde.regression.learning import is_learnable
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.sampling.simulator import compiles
from torch_fbsde.values.value import ValueFunction

_KEPT_PATHS = 64


def scoring_numbers(model: Model, paths: int) -> int:
    """The most numbers that scoring holds: its paths twice over, and a few of them for longer."""
    n, m = model.state_dim, model.control_dim
    return model.steps * (2 * paths * (n + m) + 3 * _KEPT_PATHS * n)


class ControlIteration(Iteration):
    """Scores every candidate on the same noise, and keeps the best."""

    basis: nn.Module
    paths: int
    best: Candidate
    starts: Tensor  # (M, n): where the scoring paths begin
    default_tolerance: float
    _undefined = ""  # which function was not finite on the samples of a fit

    def __init__(self, problem: ControlProblem, options: Options, group: Group) -> None:
        super().__init__(options, group)
        if options.basis is not None and uses_terminal(options.basis):
            raise ValueError("basis has Terminal features, which are for an FBSDE. Leave them out.")
        self.problem, self.model = problem, Model(problem, options.device)
        self.scales = measure(self.model)
        self._solution: tuple[int, Solution] | None = None  # after that many iterations
        self.target = options.target
        self.tolerance = options.tolerance or self.default_tolerance

    def _begin(self) -> None:
        """Set up the state before the first iteration."""
        raise NotImplementedError

    def step(self) -> dict[str, float]:
        record = super().step()
        with solver_mode():
            if not (self.done or self.at_rest) or self.group.agree(self._compiled_truly()):
                return record
            distrust(self.model)
            self.history, self.mean_paths, self.at_rest, self.failure = [], [], False, None
            self._solution = None
            self._begin()
        return super().step()

    def _compiled_truly(self) -> bool:
        model, best = self.model, self.best
        if not compiles(model):
            return True
        if best.simulator.is_native:
            return simulates_truly(best.simulator, self.options.seed)
        steps = torch.arange(0, model.steps, 1 + model.steps // 1000, device=model.device)
        return describes_truly(*best.target.both_ways(steps, best.states[steps, :8]))

    def _score(self, candidate: Candidate) -> float:
        states, _, costs = candidate.simulator.rollouts(self.starts, self.options.seed, "score")
        escaped = has_escaped(self.model, self.scales, states[-1])
        kept = states[:, :: max(1, len(costs) // _KEPT_PATHS) | 1].clone()
        candidate.note(torch.where(escaped, torch.inf, costs), kept)
        return self.group.agree(candidate.cost)

    def _slack(self, cost: float) -> float:
        """A change of `cost` that is too small to matter."""
        return self.tolerance * cost_unit(cost, self.scales)

    def _give_up(self) -> None:
        if math.isfinite(self.best.cost):
            self.failure = self._fit_failure()
            return
        self.failure = Verdict(
            Status.DIVERGED,
            "The paths diverge under every controller that was tried. Check that the controls "
            "can hold the system within their limits, and try a smaller dt or a shorter horizon.",
        )

    def _fit_failure(self) -> Verdict:
        return Verdict(
            Status.FIT_FAILED,
            "The regression diverges, so the best controller so far could not be improved. "
            f"{self._undefined}Try more paths=, less exploration=, a smaller dt or another basis=.",
        )

    def _diagnose(self, clouds: Iterable[Cloud]) -> None:
        """After a fit that is NaN, look among its samples for a state that is to blame."""
        model, rest = self.model, self.model.clip(self.model.x0.new_zeros(self.model.control_dim))
        for cloud in clouds:
            x = cloud.states
            if cloud.first == model.steps:
                total = model.cost.terminal(x)
            else:
                at = (model.times[cloud.span, None], x, rest, model.dt[cloud.span, None])
                total = model.step_cost(*at) + model.noisy_step(
                    *at, x.new_ones(model.noise_dim)
                ).sum(-1)
            faulty = ~total.isfinite() & ~has_escaped(model, self.scales, x)
            if faulty.any():
                row, lane = faulty.nonzero()[-1].tolist()
                cause = blame(model, cloud.first + row, x[row, lane], rest)
                self._undefined = cause and f"{cause} Define it around the paths too. "
                return

    def _record(
        self, costs: Tensor, states: Tensor, value: float, step_size: float, report: Report | None
    ) -> dict[str, float]:
        """For the best controller, whose paths from the start have these costs and states."""
        self.mean_paths.append(states.mean(1).cpu())
        record = {
            "cost": float(costs.mean().nan_to_num(math.inf, math.inf, math.inf)),
            "cost_std": float(costs.std().nan_to_num(math.inf, math.inf, math.inf)),
            "value": value,
            "step_size": step_size,
        }
        return record | (
            {"residual": report.residual, "condition": report.condition} if report else {}
        )

    def _snapshot(self) -> tuple[Controller, ValueFunction]:
        controller, value = self.best.controller, self.best.value
        if not self.done or is_learnable(value.basis):  # Later steps would overwrite them.
            shared = {id(part): part for part in (controller._transition, controller._weight)}
            with solver_mode():
                controller, value = copy.deepcopy((controller, value), shared)
            value.requires_grad_(False)
        return controller, value

    def draft(self) -> Controller:
        return self._snapshot()[0]

    def solution(self) -> Solution:
        if self._solution is None or self._solution[0] != len(self.history):
            with solver_mode():
                self._solution = len(self.history), self._examine()
        return self._solution[1]

    def _examine(self) -> Solution:
        controller, value = self._snapshot()
        examination = Examination(self.best.simulator, value, self.scales, self.options.seed)
        trial = examination.trial if examination.is_final else None
        outcome = Outcome(controller, value, self._judge(examination), trial)
        outcome = self._at_least_the_guess(outcome, examination)
        return Solution(self.problem, self.model, outcome, self.options.seed, list(self.history))

    def _judge(self, examination: Examination) -> Verdict:
        """The first of the conditions for success that does not hold."""
        curvature = examination.curvature()
        if curvature > FAR_FROM_AFFINE:
            warn(
                "dynamics.step is far from affine in u along the solution: its slope differs by "
                f"{curvature:.0%} from that at u = 0, which the controller assumes. The result may "
                "be far from optimal. Measure the controls from their usual values, or make them "
                "states and control their rates."
            )
        fits = [record["residual"] for record in self.history if "residual" in record]
        unfitted = self._fit_failure() if fits and all(map(math.isnan, fits)) else None
        return (
            examination.divergence()
            or unfitted
            or self.unrest
            or self._doubt(examination)
            or examination.forgone(curvature)
            or SUCCESS
        )

    def _doubt(self, examination: Examination) -> Verdict | None:
        """What speaks against a finite result at which the method has come to rest."""
        return examination.mismatch()

    def _at_least_the_guess(self, outcome: Outcome, examination: Examination) -> Outcome:
        return outcome

    def settings(self) -> dict[str, Any]:
        options = self.options
        return {
            "seed": options.seed,
            "basis": describe(self.basis),
            "regressor": repr(options.regressor),
            "paths": self.paths,
            "tolerance": self.tolerance,
            "target": self.target,
            "warmup": options.warmup,
            "exploration": options.exploration,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._solution = None

    def fingerprint(self) -> Tensor:
        model = self.model
        points = sobol(8, model.state_dim + model.control_dim + model.noise_dim).to(model.x0)
        x, u, noise = points.split([model.state_dim, model.control_dim, model.noise_dim], -1)
        steps = torch.linspace(0, model.steps - 1, 64, device=model.device).long().unsqueeze(1)
        t, dt = model.times[steps], model.dt[steps]
        x, u = (model.x0 + x * self.scales.state).expand(64, -1, -1), u * self.scales.control
        parts = [
            model.noisy_step(t, x, u, dt, noise),
            model.step_cost(t, x, u, dt),
            model.cost.terminal(x[0]),
        ]
        parts += [model.times, model.start.sample(4).to(x), x.new_tensor(model.periodic)]
        parts += [box for box in (model.limits, model.domain) if box is not None]
        return torch.cat([part.flatten() for part in parts]).nan_to_num().cpu()
