"""Receding-horizon control."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.arguments import as_count, as_number, as_vector
from torch_fbsde._core.limits import require_memory
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._native import Watch
from torch_fbsde.models.choose import model_of
from torch_fbsde.models.scales import cost_unit, measure
from torch_fbsde.planning.search import find_plans, most_lanes
from torch_fbsde.planning.shooting import Anchors, Shooting, planner_numbers
from torch_fbsde.problems.control import ControlProblem

_SETTLED = 0.01


class Replanner:
    """`replanner(t, x)` plans one horizon ahead of `t` from the state `x` (n,), and returns u (m,).

    The first call searches like `solve`'s warm-up. Later calls shift the last plan to `t` and
    improve it. Plans are noise-free; replanning is the feedback.

    Args:
        problem: Its grid sets the horizon and the step. Time-varying parts see the true time.
        passes: The most improvements per call after the first. A settled plan takes one.
        seed: For the first search.
    """

    def __init__(self, problem: ControlProblem, passes: int = 3, seed: int = 0) -> None:
        self.problem = problem
        self.passes, self.seed = as_count("passes", passes), as_count("seed", seed, 0)
        with solver_mode():
            self._model = model_of(problem)
            require_memory(
                planner_numbers(self._model, most_lanes(self._model)),
                f"Planning {self._model.steps:,} steps",
                "Raise dt, or shorten the horizon.",
            )
            self._offsets = self._model.times - self._model.times[0]
            self._scales = measure(self._model)
            self._shooting = Shooting(self._model, self._scales)
        self._plan: Anchors | None = None
        self._watch: Watch | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_watch": None}  # A copy records its loops afresh.

    def _follow_changes(self) -> None:
        """Stop compiling the user's functions as soon as a recording of them may be stale."""
        model = self._model
        if model.eager_because:
            return
        self._watch = self._watch or Watch(model.transition, model.objective)
        if self._watch.changed():
            model.eager_because = self._watch.blind or "something that its functions read changed"
            self._shooting.stop_compiling()

    def reset(self) -> None:
        """Forget the last plan. A call with an earlier time than the last does so too."""
        self._plan = None

    def __call__(self, t: Tensor | float, x: Any) -> Tensor:
        model, now = self._model, as_number("t", t)
        with solver_mode():
            self._follow_changes()
            state, before = as_vector("x", x, model.state_dim, "state"), model.times.clone()
            model.times.copy_(now + self._offsets)
            model.objective.move_final_time(model.times[-1])
            plan, self._plan = self._plan, None
            if plan is not None and now >= float(before[0]):
                plan = self._improved(self._shifted(plan, before, state))
            else:
                plan = None
            self._plan = plan = plan or self._search(state)
            u = model.clip(plan.controls[0, 0]).clone()
        return u.to(x) if isinstance(x, Tensor) and x.is_floating_point() else u

    def _shifted(self, plan: Anchors, before: Tensor, state: Tensor) -> Anchors:
        model = self._model
        rows = torch.searchsorted(before, model.times - 0.5 * model.dt.min())
        steps = rows[:-1].clamp(max=model.steps - 1)
        states = plan.states[rows.clamp(max=model.steps)]
        states[0] += wrap_angles(state - states[0], model.periodic)
        # A moving plan never settles, so a stiff penalty would only slow its changes.
        return Anchors(
            states,
            plan.controls[steps],
            plan.multipliers[steps],
            plan.penalty.clamp(max=10),
            plan.prices[steps],
        )

    def _improved(self, plan: Anchors) -> Anchors | None:
        for _ in range(self.passes):
            plan, progress = self._shooting.improve(plan)
            if float(progress.remaining) <= _SETTLED * cost_unit(
                float(progress.cost), self._scales
            ):
                break
        return plan if progress.remaining.isfinite().all() else None

    def _search(self, state: Tensor) -> Anchors:
        self._model.x0.copy_(state)
        plans = find_plans(self._shooting, measure(self._model), self.seed)
        if not plans:
            raise RuntimeError(
                f"No finite plan was found from the state {state.tolist()}. Try a shorter "
                "horizon or a smaller dt."
            )
        return plans[0].anchors
