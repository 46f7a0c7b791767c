"""Receding-horizon control."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.arguments import as_count, as_number, as_vector
from torch_fbsde._core.limits import require_memory
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.warn import ConvergenceWarning, warn
from torch_fbsde._native import Watch
from torch_fbsde.checking.plans import unsolvable
from torch_fbsde.models.choose import model_of
from torch_fbsde.models.scales import measure
from torch_fbsde.models.structure import require_minimum
from torch_fbsde.planning.interior import Iterate
from torch_fbsde.planning.lane import Lane
from torch_fbsde.planning.program import Program
from torch_fbsde.planning.search import find_plans, planner_of, search_numbers
from torch_fbsde.problems.control import ControlProblem

_TOLERANCE = 0.01  # of the cost
_BARRIER = 0.01  # of the cost, at the start of each call: a smaller one would block large changes
_WARM_BARRIER = 0.003  # the same where the last call's multipliers are kept
_ARRIVED = 1e-4  # of the cost scale: a smaller cost is not worth further passes
_HELD = 1e-4  # in natural units: the gaps and breaches of a plan that holds its constraints
_EXTRA_PASSES = 20  # that a call may take until it does


class Replanner:
    """`replanner(t, x)` plans one horizon ahead of `t` from the state `x` (n,), and returns u (m,).

    The first call searches like `solve`'s warm-up. Later calls shift the last plan to `t` and
    improve it. Plans are noise-free; replanning is the feedback.

    Args:
        problem: Its grid sets the horizon and the step. Time-varying parts see the true time.
        passes: The most improvements per call after the first. A settled plan takes one, and
            one that still breaks a constraint up to 20 more.
        seed: For the first search.
    """

    def __init__(self, problem: ControlProblem, passes: int = 3, seed: int = 0) -> None:
        self.problem = problem
        self.passes, self.seed = as_count("passes", passes), as_count("seed", seed, 0)
        with solver_mode():
            self._model = model_of(problem)
            require_memory(
                search_numbers(self._model),
                f"Planning {self._model.steps:,} steps",
                "Raise dt, or shorten the horizon.",
            )
            self._offsets = self._model.times - self._model.times[0]
            require_minimum(self._model, scales := measure(self._model))
            self._planner = planner_of(Program(self._model, scales))
        self._plan: Iterate | None = None
        self._watch: Watch | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_watch": None}  # A copy records its loops afresh.

    def _follow_changes(self) -> None:
        """Stop compiling the user's functions as soon as a recording of them may be stale."""
        model = self._model
        if model.eager_because:
            return
        self._watch = self._watch or Watch(model.transition, model.objective, model.constraints)
        if self._watch.changed():
            model.eager_because = self._watch.blind or "something that its functions read changed"
            self._planner.layout.stop_compiling()

    def reset(self) -> None:
        """Forget the last plan. A call with an earlier time than the last does so too."""
        self._plan = None

    def __call__(self, t: Tensor | float, x: Any) -> Tensor:
        model, now = self._model, as_number("t", t)
        with solver_mode():
            self._follow_changes()
            state, before = as_vector("x", x, model.state_dim, "state"), model.times.clone()
            model.move_to(now + self._offsets)
            plan, self._plan = self._plan, None
            if plan is not None and now >= float(before[0]):
                plan = self._improved(self._shifted(plan, before, state))
            else:
                plan = None
            self._plan = plan = plan or self._search(state)
            u = model.clip((plan.z[0, 0] * self._planner.layout.unit)[model.state_dim :])
        return u.to(x) if isinstance(x, Tensor) and x.is_floating_point() else u

    def _shifted(self, plan: Iterate, before: Tensor, state: Tensor) -> Iterate:
        model, unit, n = self._model, self._planner.layout.scales.state, len(state)
        rows = torch.searchsorted(before, model.times - 0.5 * model.dt.min()).clamp(max=model.steps)
        steps = rows.clamp(max=model.steps - 1)
        z = torch.cat([plan.z[rows, :, :n], plan.z[steps, :, n:]], -1)
        z[0, 0, :n] += wrap_angles(state - z[0, 0, :n] * unit, model.periodic) / unit
        (lane,), costates = plan.lanes, plan.costates[steps[:-1]]
        if self._planner.layout.constrained:  # Their rows differ from one step to the next.
            return self._resumed(z, costates, lane.unit)
        steps[-1], barrier = model.steps, _WARM_BARRIER * lane.unit * bool(lane.barrier)
        parts, duals = plan.rows.parts[steps], plan.rows.duals[steps]
        return Iterate(
            z,
            costates,
            torch.zeros_like(costates),
            plan.rows._replace(parts=parts, duals=duals),
            [Lane(0, barrier, _TOLERANCE, unit=lane.unit, extent=lane.extent)],
        )

    def _resumed(self, z: Tensor, costates: Tensor, unit: float) -> Iterate:
        iterate = self._planner.begin([0], z, _TOLERANCE, _BARRIER * unit)
        iterate.lanes[0].unit = unit
        return iterate._replace(costates=costates)

    def _improved(self, plan: Iterate) -> Iterate | None:
        (lane,), constrained = plan.lanes, self._planner.layout.constrained
        for number in range(1, self.passes + _EXTRA_PASSES * constrained + 1):
            plan = self._planner.improve(plan)
            holds = not constrained or max(lane.gap, lane.breach) <= _HELD
            settled = lane.remaining <= _TOLERANCE * max(lane.unit, _ARRIVED)
            if holds and (settled or number >= self.passes):
                break
        return plan if math.isfinite(lane.cost) and plan.z.isfinite().all() else None

    def _search(self, state: Tensor) -> Iterate:
        model = self._model
        model.x0.copy_(state)
        self._planner = planner_of(program := Program(model, measure(model)))
        (plans,) = find_plans(self._planner, self.seed)
        verdict = plans and unsolvable(model, program.scales, plans[0])
        if not plans or plans[0].cost == -math.inf:
            raise RuntimeError(
                f"No finite plan was found from the state {state.tolist()}. "
                + (verdict.reason if verdict else "Try a shorter horizon or a smaller dt.")
            )
        if verdict:
            warn(verdict.reason, ConvergenceWarning)
        z = program.scaled(*plans[0][:2]).unsqueeze(1)
        return self._resumed(z, plans[0].costates.unsqueeze(1), plans[0].unit)._replace(z=z)
