"""The solve of a control problem."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.group import Group
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.random import sobol
from torch_fbsde._core.status import Status
from torch_fbsde._core.warn import warn
from torch_fbsde.api.run import Run
from torch_fbsde.api.solution import Solution
from torch_fbsde.bases.assemble import describe
from torch_fbsde.evaluation.audit import describes_truly, distrust, plans_truly, simulates_truly
from torch_fbsde.evaluation.plans import unsolvable
from torch_fbsde.evaluation.rollout import is_random
from torch_fbsde.evaluation.shortfall import covers_domain, falls_short, noise_matters
from torch_fbsde.methods.actor_critic.stage import ITERATIONS, Refine
from torch_fbsde.methods.auto import is_wide, local_chain, local_context, wide_chain
from torch_fbsde.methods.candidate import Candidate, Result, Scored
from torch_fbsde.methods.conclusion import conclude
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.options import Options
from torch_fbsde.methods.stage import Progress
from torch_fbsde.methods.value_iteration.stage import Wide
from torch_fbsde.models.base import Model
from torch_fbsde.models.choose import model_of
from torch_fbsde.planning.passes import Pass
from torch_fbsde.policies.base import Law
from torch_fbsde.policies.controller import Controller
from torch_fbsde.problems.calls import call, times_like
from torch_fbsde.problems.contract import trial_control
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.regression.learning import is_learnable
from torch_fbsde.values.value import Value

# What a check on fresh paths can find in a local controller, and learning may mend:
_LEARNABLE = (Status.DIVERGED, Status.VALUE_MISMATCH, Status.CONSTRAINT_VIOLATED)
_NOT_LEARNED = (
    "The noise costs more than the best plan predicts, so learning may find a better controller. "
    "It takes about a hundred million steps, and does not start by itself for a black box. Pass "
    "method='learned' to start it, or method='local' to do without."
)


class ControlRun(Run):
    def __init__(self, problem: ControlProblem, options: Options, group: Group) -> None:
        super().__init__(options, group)
        self.problem = problem
        self.passes: list[Pass] = []  # that led to the first plan, if they were watched
        model = model_of(problem, options.device)
        # The constructor has tried the functions, but they may have been edited since.
        u = model.rest if model.limits is None else trial_control(model.limits)
        first = model.x0.new_zeros(1, dtype=torch.long)
        model.require_deterministic(first, model.x0.expand(1, 2, -1), u)
        self.begin(model)
        self._solution: tuple[object, Solution] | None = None  # and the record that it follows

    def begin(self, model: Model) -> None:
        """Start afresh on this model of the problem."""
        self.model, self.context = model, Context(model, self.options, self.group)
        self._is_wide = is_wide(self.context)
        self._local = self.context if self._is_wide else local_context(self.context)
        self.chain = (
            wide_chain(self.context) if self._is_wide else local_chain(self._local, self.options)
        )

    def watch_passes(self) -> None:
        """Have the first step fill `passes`."""
        self.context.pass_logs = self._local.pass_logs = []

    def expect(self, method: str) -> None:
        if method == Refine.name and not isinstance(self.chain.methods[-1], Refine):
            self._learn(None)
        elif method == Wide.name and not self._is_wide:  # It was the default for any domain.
            self._is_wide, self._local, self.chain = True, self.context, wide_chain(self.context)

    def restore(self, stored: dict[str, Any]) -> None:
        super().restore(stored)
        if self.model.is_black_box:
            self.model.transition.calls = int(self.chain.history[-1].get("simulator_calls", 0))

    @property
    def best(self) -> Scored:
        return self.chain.result().best

    @solver_mode()
    def step(self) -> dict[str, float]:
        """If the compiled loops prove wrong at the end, the solve begins again without them."""
        record, logs = self.chain.step(), self._local.pass_logs
        if logs and len(self.chain.history) == 1 and (plan := self.chain.result().plan):
            self.passes = logs[0].towards(plan)
        if (calls := self.model.transition.calls) is not None:
            record["simulator_calls"] = calls
        if not self.chain.done and self.chain.progress == Progress.MOVING:
            return record
        if self.group.agree(self._compiled_truly()):
            self._consider_learning()
            return record
        distrust(self.model)
        self.begin(self.model)
        return self.step()

    def _consider_learning(self) -> None:
        """When the local method has ended, let the learned one follow if there is need."""
        chain, options, agree = self.chain, self.options, self.group.agree
        if self._is_wide or options.method == "local" or isinstance(chain.method, Refine):
            return
        if chain.progress == Progress.MOVING and (options.iterations or chain.is_late):
            return
        result = chain.result()
        if result.plan and unsolvable(self.model, self.context.scales, result.plan):
            return
        optional = options.method == "auto" and self.model.domain is None
        if optional and (
            self.model.is_frugal or not (result.plan and is_random(result.best.simulator))
        ):
            return
        is_flawed = False
        if not agree(options.method == "learned" or self._falls_short(result)):
            if not options.early_stopping or not agree(self._concluded().status in _LEARNABLE):
                return
            is_flawed = bool(agree(self._concluded().status != Status.VALUE_MISMATCH))
        self._solution = None
        if chain.is_late and chain.state:
            chain.state.progress = Progress.MOVING
        else:
            self._learn((result, chain.progress, is_flawed))

    def _falls_short(self, local: Result) -> bool:
        best, seed = local.best, self.options.seed
        if self.model.domain is not None:
            return not covers_domain(best.simulator, best.value, seed)
        return local.ideal is not None and noise_matters(
            best.simulator, self.context.scales, best.costs, local.ideal, seed
        )

    def _learn(self, start: tuple[Result, Progress, bool] | None) -> None:
        limit = self.options.iterations or self.chain.limit + ITERATIONS
        self.chain.extend(Refine(self.context, self._local), limit, start)

    def _compiled_truly(self) -> bool:
        model, best = self.model, self.best
        if not model.compiles():
            return True
        plan = self.chain.result().plan
        if plan and not plans_truly(self._local.planner.layout, plan.states, plan.controls):
            return False
        if best.simulator.is_native:
            return simulates_truly(best.simulator, self.options.seed)
        if not isinstance(best, Candidate) or best.form == "linear":
            return True
        steps = torch.arange(0, model.steps, 1 + model.steps // 1000, device=model.device)
        return describes_truly(*best.backup.both_ways(steps, best.states[steps, :8]))

    def _snapshot(self) -> tuple[Law, Value]:
        best = self.best
        law, value = best.law, best.value
        if not self.chain.done or is_learnable(value.basis):  # Later steps would overwrite them.
            with solver_mode():
                law, value = copy.deepcopy((law, value), {id(p): p for p in law.users_code()})
            value.requires_grad_(False)
        return law, value

    def draft(self) -> Controller:
        return Controller(self._snapshot()[0])

    def solution(self) -> Solution:
        result, solution = self.chain.result(), self._concluded()
        if result.caveat:
            warn(result.caveat)
        held_back = self.model.is_frugal and self.options.method == "auto" and solution.converged
        if (
            held_back
            and result.ideal
            and falls_short(self.context.scales, result.best.costs, result.ideal)
        ):
            warn(_NOT_LEARNED)
        return solution

    def _concluded(self) -> Solution:
        history = self.chain.history
        if self._solution is None or self._solution[0] is not history[-1]:
            with solver_mode():
                outcome = conclude(self.context, self.chain, *self._snapshot())
                made = Solution(self.problem, self.model, outcome, self.options.seed, list(history))
            made.methods = self.chain.ran
            self._solution = history[-1], made
        return self._solution[1]

    def settings(self) -> dict[str, Any]:
        options = self.options
        method: Any = next(each for each in self.chain.methods if hasattr(each, "basis"))
        own = self._local is self.context  # Otherwise the options are those of the learning.
        return {
            "seed": options.seed,
            "method": options.method,
            "basis": describe(method.basis) if own else options.basis and describe(options.basis),
            "regressor": repr(options.regressor),
            "paths": method.paths if own else options.paths,
            "tolerance": method.tolerance if own else options.tolerance,
            "target": options.target,
            "warmup": options.warmup,
            "exploration": options.exploration,
        }

    def _probes(self) -> tuple[Tensor, Tensor, Tensor]:
        """Steps (64, 1), and states (64, 8, n) and controls (8, m) of several magnitudes."""
        model = self.model
        points = sobol(8, model.state_dim + model.control_dim).to(model.x0)
        sizes = model.x0.new_tensor([1, 0.1, 1e-2, 1e-4]).repeat(2).unsqueeze(1)
        x, u = (sizes * points).split([model.state_dim, model.control_dim], -1)
        steps = torch.linspace(0, model.steps - 1, 64, device=model.device).long().unsqueeze(1)
        return steps, (model.x0 + x * (1 + model.x0.abs())).expand(64, -1, -1), u

    def fingerprint(self) -> Tensor:
        model, (steps, x, u) = self.model, self._probes()
        t, dt = model.times[steps], model.dt[steps]
        u = u if model.limits is None else model.clip(trial_control(model.limits) + u)
        parts = [model.step(t, x, u, dt) - x, model.noise_factor(t, x, dt, u), model.times]
        parts += [
            model.cost(t, x, u, dt),
            model.terminal(x[0]),
            model.objective.control_weight(t, x),
        ]
        parts += [model.constraints(t, x, u), model.constraints(t[-1], x[0], u, final=True)]
        parts += [x.new_tensor([[each.risk, each.equal] for each in model.constraints.each])]
        parts += [model.start.sample(4).to(x), x.new_tensor(model.periodic)]
        parts += [box for box in (model.limits, model.domain) if box is not None]
        return torch.cat([part.flatten() for part in parts]).nan_to_num().cpu()

    def guess_fingerprint(self) -> Tensor:
        control = self.context.control
        if control is None:
            return super().guess_fingerprint()
        if callable(control):
            steps, x, _ = self._probes()
            control = call(control, x, times_like(self.model.times[steps], x), x)
        return control.flatten().nan_to_num().cpu()
