"""A log of the planner's passes, for those who watch a solve."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde.planning.interior import Iterate
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.program import Program

_TIMES = 150  # About the most time steps that are logged of a path.


class Pass(NamedTuple):
    """A plan under way, in the problem's own units."""

    cost: float  # corrected to first order for the defects
    defect: float  # the largest in the dynamics, in state scales
    times: Tensor  # (T,)
    states: Tensor  # (T, n)


class PassLog:
    """The passes of one problem, by the guess that they began from."""

    def __init__(self, program: Program) -> None:
        model, self._scales = program.model, program.scales
        count = min(model.steps, _TIMES) + 1
        self._steps = torch.linspace(0, model.steps, count, device=model.device).round().long()
        self._times = model.times[self._steps]
        self._trails: dict[tuple[int, int], list[tuple[float, float, Tensor, int]]] = {}

    def add(self, run: int, before: Tensor, iterate: Iterate) -> None:
        """After a pass from the plans `before` (N + 1, L, d), in the race's `run`-th run."""
        kept = before.index_select(0, self._steps)
        for k, lane in enumerate(iterate.lanes):
            self._trails.setdefault((run, lane.guess), []).append((lane.cost, lane.defect, kept, k))

    def towards(self, plan: Plan) -> list[Pass]:
        """Those of the guess that came nearest to `plan`."""
        unit, goal = self._scales.state, plan.states[self._steps]
        trails = (
            [
                Pass(cost * self._scales.cost, defect, self._times, z[:, k, : len(unit)] * unit)
                for cost, defect, z, k in trail
            ]
            for trail in self._trails.values()
        )

        def distance(trail: list[Pass]) -> float:
            return float(((trail[-1].states - goal) / unit).norm().nan_to_num(torch.inf))

        return min(trails, key=distance, default=[])
