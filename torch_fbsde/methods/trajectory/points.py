"""An operating point: the best plan for one value of the parameters, and how it changes."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_fbsde._algebra import differences
from torch_fbsde._algebra.linalg import identity
from torch_fbsde._core.status import Progress, Verdict
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.evaluation.plans import unsolvable
from torch_fbsde.methods.blanks import Points, linear
from torch_fbsde.methods.chance_constraints import BackOffs
from torch_fbsde.methods.from_plan import fitted_of, is_finite_from, write_averse, write_tracker
from torch_fbsde.methods.trajectory.episodes import STEADY_WIDTH, episode_feedback, regulating
from torch_fbsde.methods.trajectory.feedback import TOO_AVERSE, Tuning, binds
from torch_fbsde.models.scales import measure
from torch_fbsde.models.structure import constraint_units
from torch_fbsde.parts.task import Task
from torch_fbsde.planning.interior import Planner
from torch_fbsde.planning.lq_approximation import LQApproximation
from torch_fbsde.planning.nearby import replan
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.program import Program
from torch_fbsde.planning.riccati import transported
from torch_fbsde.planning.search import find_plans
from torch_fbsde.planning.steady import regulator
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.problems.parameters import side_by_side

_TIGHT = 1e-6  # of the cost: what a plan may leave to gain, so that its slopes hold
_EVEN = 0.25  # the part of a back-off that holds however little the noise spreads the paths


class Point(NamedTuple):
    tables: Points  # of this one
    is_settled: bool
    hopeless: Verdict | None = None
    lowest: float | None = None  # what a plan costs, if the value does not say


class PointMaker:
    """Each point is searched for as a problem of its own, and then expanded in the plant."""

    def __init__(self, task: Task, tuning: Tuning) -> None:
        self._task = task
        self._tuning = tuning
        self._plant = task.planner.program.model
        self._base = task.model.nominal.afresh()
        self._n = task.model.plant_dim
        self._base.native_steps = 0  # So many plans are worth compiling for.
        self._base.eager_because = self._base.eager_because or task.model.eager_because
        self._is_linear = task.nominal.structure.is_regulator

    def at(self, start: Tensor, guess: tuple[Tensor, Tensor] | None) -> Point:
        """For the parameters in the plant's `start` (d,). `guess` is a path, with its controls."""
        model, values = self._task.model, self._base.values
        values.tell(model.columns.split(start[self._n :]))
        try:
            return (
                self._of_episode(start)
                if model.ending.is_episodic
                else self._searched(start, guess)
            )
        finally:
            values.tell(model.parameters.nominal())

    def _searched(self, start: Tensor, guess: tuple[Tensor, Tensor] | None) -> Point:
        task, base, n = self._task, self._base, self._n
        program = Program(base, measure(base), task.clock.is_late)
        given = guess and Plan.through(program, guess[0][:, :n], guess[1], 0.0)
        effort = self._tuning.search
        plans = find_plans(Planner(program), task.seed, given, effort=effort)
        if not plans:
            return Point(self._held(Points.resting(self._plant), start), False)
        states, controls = side_by_side(plans[0].states, start[n:]), plans[0].controls
        point = self.around(states, controls, None, plans[0].is_solvable and not plans[0].sampled)
        hopeless = unsolvable(base, program.scales, plans[0]) or point.hopeless
        return point._replace(is_settled=plans[0].settled, hopeless=hopeless)

    def _held(self, tables: Points, start: Tensor) -> Points:
        """With the parameters of `start`, whatever rounding a plan has given them."""
        return tables._replace(states=side_by_side(tables.states[..., : self._n], start[self._n :]))

    def around(
        self, states: Tensor, controls: Tensor, margins: BackOffs | None = None, moves: bool = True
    ) -> Point:
        """Near a path (N + 1, d), (N, m), or at the path itself unless it `moves`."""
        planner, program = self._task.planner, self._task.planner.program
        plan = Plan.through(program, states, controls, 0.0)
        plan = (moves and replan(program, plan, _TIGHT)) or plan
        if margins is not None:
            plan = replan(self._tightened(plan, margins), plan, _TIGHT) or plan
        approximation, blank = LQApproximation(planner, plan), self._blank(self._plant.steps)
        is_averse = self._plant.objective.aversion and not binds(self._task, plan)
        is_gaussian = is_averse and self._task.nominal.structure.is_gaussian
        if is_averse and write_averse(approximation, blank):
            is_hopeless = is_gaussian and not is_finite_from(self._base.start, blank)
            tables = self._tables(blank, states[0])
            return Point(tables, plan.settled, TOO_AVERSE if is_hopeless else None)
        exact = approximation.values(plan.stiffness)
        feedback = approximation.under(exact) if self._is_linear else approximation.feedback()
        write_tracker(approximation, feedback, blank)
        tables, scales = self._tables(blank, states[0]), program.scales
        # The feedback holds the state to where the best plan for these parameters would be.
        best, own = exact.gains[:, 0, :, :-1], feedback.values.gains[:, 0, :, : self._n]
        moved = self._sensitivities(approximation, best)
        slopes = (best @ moved - own @ moved[:, : self._n]) * scales.control.unsqueeze(-1)
        tables.gains[..., self._n :] = (slopes / scales.state[self._n :]).nan_to_num(0, 0, 0)
        return Point(tables, plan.settled, TOO_AVERSE if is_gaussian else None)

    def _sensitivities(self, approximation: LQApproximation, gains: Tensor) -> Tensor:
        """(N, d, d − n): how the states move with the parameters under the `gains` (N, m, d)."""
        slopes, width = approximation.slopes[:, 0], gains.shape[-1]
        closed = slopes[..., :width] + slopes[..., width:] @ gains
        return transported(identity(width, gains), closed, True)[..., self._n :]

    def _tightened(self, plan: Plan, margins: BackOffs) -> Program:
        program, own = self._task.planner.program, self._task.planner.program.constraint_rows
        spreads = LQApproximation(self._task.planner, plan).feedback().spreads[:, own]
        shape = _EVEN + (1 - _EVEN) * (spreads / spreads.amax(0)).nan_to_num(1, 1, 1)
        added = torch.zeros_like(plan.multipliers)
        back_offs = shape * margins.per_entry(self._plant.constraints) + margins.offsets
        units = constraint_units(self._task.model, self._task.scales)  # in which they are measured
        added[:, own] = back_offs * units / program.constraint_units
        return program.tightened(added * program.applies)

    def _blank(self, steps: int) -> Candidate:
        return linear(self._plant.shortened(steps))

    def _tables(self, filled: Candidate, start: Tensor) -> Points:
        policy = filled.policy
        value = fitted_of(filled)
        assert isinstance(policy, LinearPolicy)
        parts = value.frames.centre, policy.controls, policy.gains, value.coefficients
        return self._held(Points(*(each.nan_to_num(0, 0, 0)[None] for each in parts)), start)

    def steady(self, state: Tensor, control: Tensor) -> Points | None:
        """The regulator around a state (d,) and a control (m,), over an infinite horizon."""
        scales = self._task.planner.program.scales
        width = 1.0 if self._task.structure.is_regulator else STEADY_WIDTH
        found = regulator(self._plant, scales, state, control, 0 * state, width)
        return found and self._tables(regulating(self._plant.shortened(1), found, scales), state)

    def _of_episode(self, start: Tensor) -> Point:
        inner = Task.on(self._base, clock=self._task.clock, seed=self._task.seed)
        result = episode_feedback(inner, self._tuning)
        tables = self._lifted(result.best, start)
        if self._plant.ending.is_endless and not self._plant.ending.stopping:
            tables = self.steady(tables.states[0, 0], tables.controls[0, 0]) or tables
        lowest = result.forecast and result.forecast.planned
        return Point(tables, result.progress == Progress.AT_REST, result.hopeless, lowest)

    def _lifted(self, candidate: Candidate, start: Tensor) -> Points:
        """From a linear one of the base, which does not respond to the parameters."""
        policy, n, units = candidate.policy, self._n, self._task.planner.program.scales.state
        assert isinstance(policy, LinearPolicy)
        rows = self._plant.policy_steps + 1
        states = side_by_side(policy.states[[*range(rows - 1), rows - 2]], start[n:])
        steps = torch.arange(rows, device=start.device).unsqueeze(-1)
        jet = differences.jet(
            lambda z: candidate.value.at(steps, (z * units)[..., :n]),
            states / units,
            0 * units + STEADY_WIDTH,
        )
        basis = self._blank(1).value.basis
        assert isinstance(basis, Chebyshev)
        gains = pad(policy.gains[: rows - 1], (0, len(units) - n))
        parts = states, policy.controls[: rows - 1], gains, basis.collapse(jet).nan_to_num(0, 0, 0)
        return Points(*(each[None] for each in parts))
