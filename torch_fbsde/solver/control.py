"""What the local and the wide iteration for control problems share."""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._group import Group
from torch_fbsde._random import sobol
from torch_fbsde.bases.assemble import describe, uses_terminal
from torch_fbsde.problems.control import ControlProblem, Model
from torch_fbsde.regression.learning import is_learnable
from torch_fbsde.solver.backward import Report
from torch_fbsde.solver.candidate import Candidate
from torch_fbsde.solver.iteration import Iteration, solver_mode
from torch_fbsde.solver.options import Options
from torch_fbsde.solver.scales import measure
from torch_fbsde.solver.solution import Solution
from torch_fbsde.solver.warmup import cost_unit

_ESCAPE = 1e4  # A path this many state scales from the start has diverged.
_KEPT_PATHS = 64


class ControlIteration(Iteration):
    """Scores every candidate on the same noise, and keeps the best."""

    basis: nn.Module
    paths: int
    best: Candidate
    starts: Tensor  # (M, n): where the scoring paths begin
    default_tolerance: float

    def __init__(self, problem: ControlProblem, options: Options, group: Group) -> None:
        super().__init__(options, group)
        if options.basis is not None and uses_terminal(options.basis):
            raise ValueError("basis has Terminal features, which are for an FBSDE. Leave them out.")
        self.problem, self.model = problem, Model(problem, options.device)
        self.scales = measure(self.model)
        self.target = options.target
        self.tolerance = options.tolerance or self.default_tolerance

    def _score(self, candidate: Candidate) -> float:
        states, _, costs = candidate.simulator.rollouts(self.starts, self.options.seed, "score")
        escaped = ~((states[-1] - self.model.x0).abs() < _ESCAPE * self.scales.state).all(-1)
        candidate.costs = torch.where(escaped, torch.inf, costs)
        candidate.states = states[:, :: max(1, len(costs) // _KEPT_PATHS) | 1].clone()
        return self.group.agree(candidate.cost)

    def _slack(self, cost: float) -> float:
        """A change of `cost` that is too small to matter."""
        return self.tolerance * cost_unit(cost, self.scales)

    def _give_up(self) -> None:
        if not math.isfinite(self.best.cost):
            self.failure = (
                "The paths diverge under every controller that was tried. Check that the controls "
                "can hold the system within their limits, and try a smaller dt or a shorter "
                "horizon."
            )
        else:
            self.failure = (
                "The regression diverges, so the best controller so far could not be improved. "
                "Try more paths=, less exploration=, a smaller dt or another basis=."
            )

    def _record(
        self, costs: Tensor, states: Tensor, step_size: float, report: Report | None
    ) -> dict[str, float]:
        """For the best controller, whose paths from the start have these costs and states."""
        self.mean_paths.append(states.mean(1).cpu())
        record = {
            "cost": float(costs.mean().nan_to_num(math.inf, math.inf, math.inf)),
            "cost_std": float(costs.std().nan_to_num(math.inf, math.inf, math.inf)),
            "value": float(self.best.value.at(0, states[0]).mean()),
            "step_size": step_size,
        }
        return record | (
            {"residual": report.residual, "condition": report.condition} if report else {}
        )

    def solution(self) -> Solution:
        controller, value = self.best.controller, self.best.value
        if not self.done or is_learnable(value.basis):  # Later steps would overwrite them.
            with solver_mode():
                controller, value = copy.deepcopy((controller, value))
            value.requires_grad_(False)
        return Solution(
            self.problem,
            self.model,
            controller,
            value,
            self.options.seed,
            self.converged,
            self.reason,
            list(self.history),
        )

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
