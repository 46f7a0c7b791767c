"""An operating point: the best plan for one value of the parameters, and how it changes."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_fbsde._algebra import differences
from torch_fbsde._algebra.linalg import identity
from torch_fbsde._core.group import Group
from torch_fbsde._core.status import Verdict
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.evaluation.plans import unsolvable
from torch_fbsde.methods import blanks
from torch_fbsde.methods.candidate import Candidate
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.from_plan import is_finite_from, write_averse, write_tracker
from torch_fbsde.methods.schedule.context import FamilyContext, Points
from torch_fbsde.methods.stage import Progress
from torch_fbsde.methods.trajectory.episodes import EpisodeStage, write_regulator
from torch_fbsde.methods.trajectory.options import TrajectoryOptimisation
from torch_fbsde.methods.trajectory.stage import TOO_AVERSE
from torch_fbsde.models.scales import measure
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
from torch_fbsde.values.local import local_value

_TIGHT = 1e-6  # of the cost: what a plan may leave to gain, so that its slopes hold
_WIDTH = 1e-3  # in scales: of differences, unless the problem is linear and quadratic
_EVEN = 0.25  # the part of a back-off that holds however little the noise spreads the paths


class Point(NamedTuple):
    tables: Points  # of this one
    is_settled: bool
    hopeless: Verdict | None = None
    lowest: float | None = None  # what a plan costs, if the value does not say


class Margins(NamedTuple):
    """(K,) each, in the constraints' own units."""

    back_offs: Tensor
    offsets: Tensor  # of the equalities


class PointMaker:
    """Each point is searched for as a problem of its own, and then expanded in the plant."""

    def __init__(self, context: FamilyContext, method: TrajectoryOptimisation) -> None:
        self._context, self._method, self._plant = context, method, context.planner.program.model
        self._base, self._n = context.model.base.afresh(), context.model.plant_dim
        self._base.native_steps = 0  # So many plans are worth compiling for.
        self._base.eager_because = self._base.eager_because or context.model.eager_because
        self._is_linear = context.nominal.shared.is_regulator

    def at(self, start: Tensor, guess: tuple[Tensor, Tensor] | None) -> Point:
        """For the parameters in the plant's `start` (d,). `guess` is a path, with its controls."""
        model, values = self._context.model, self._base.values
        values.tell(model.parameters_in(start))
        try:
            return self._of_episode(start) if model.is_episodic else self._searched(start, guess)
        finally:
            values.tell(model.parameters.nominal())

    def _searched(self, start: Tensor, guess: tuple[Tensor, Tensor] | None) -> Point:
        context, base, n = self._context, self._base, self._n
        program = Program(base, measure(base), context.clock.is_late)
        given = guess and Plan.through(program, guess[0][:, :n], guess[1], 0.0)
        effort = self._method.effort(base)._replace(certifies=False)
        plans = find_plans(Planner(program), context.options.seed, given, effort=effort)
        if not plans:
            return Point(self._held(context.local_candidate().points, start), False)
        states, controls = side_by_side(plans[0].states, start[n:]), plans[0].controls
        point = self.around(states, controls, None, plans[0].is_solvable and not plans[0].sampled)
        hopeless = unsolvable(base, program.scales, plans[0]) or point.hopeless
        return point._replace(is_settled=plans[0].settled, hopeless=hopeless)

    def _held(self, tables: Points, start: Tensor) -> Points:
        """With the parameters of `start`, whatever rounding a plan has given them."""
        return tables._replace(states=side_by_side(tables.states[..., : self._n], start[self._n :]))

    def around(
        self, states: Tensor, controls: Tensor, margins: Margins | None = None, moves: bool = True
    ) -> Point:
        """Near a path (N + 1, d), (N, m), or at the path itself unless it `moves`."""
        planner, program = self._context.planner, self._context.planner.program
        plan = Plan.through(program, states, controls, 0.0)
        plan = (moves and replan(program, plan, _TIGHT)) or plan
        if margins is not None:
            plan = replan(self._tightened(plan, margins), plan, _TIGHT) or plan
        approximation, blank = LQApproximation(planner, plan), self._blank(self._plant.steps)
        is_averse = self._plant.aversion and not self._context.binds(plan)
        is_gaussian = is_averse and self._context.nominal.shared.is_gaussian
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

    def _tightened(self, plan: Plan, margins: Margins) -> Program:
        program, own = self._context.planner.program, self._context.planner.program.constraint_rows
        spreads = LQApproximation(self._context.planner, plan).feedback().spreads[:, own]
        shape = _EVEN + (1 - _EVEN) * (spreads / spreads.amax(0)).nan_to_num(1, 1, 1)
        added = torch.zeros_like(plan.multipliers)
        added[:, own] = (shape * margins.back_offs + margins.offsets) / program.constraint_units
        return program.tightened(added * program.applies)

    def _blank(self, steps: int) -> Candidate:
        plant = self._plant.shortened(steps)
        return blanks.linear(plant, local_value(plant, Chebyshev(2), 0))

    def _tables(self, filled: Candidate, start: Tensor) -> Points:
        policy, value = filled.policy, filled.value
        assert isinstance(policy, LinearPolicy)
        parts = value.frames.centre, policy.controls, policy.gains, value.coefficients
        return self._held(Points(*(each.nan_to_num(0, 0, 0)[None] for each in parts)), start)

    def steady(self, state: Tensor, control: Tensor) -> Points | None:
        """The regulator around a state (d,) and a control (m,), over an infinite horizon."""
        shared = self._context.shared
        width = 1.0 if shared.is_regulator else _WIDTH
        if not (found := regulator(self._plant, shared.scales, state, control, 0 * state, width)):
            return None
        write_regulator(found, shared.scales, blank := self._blank(1))
        return self._tables(blank, state)

    def _of_episode(self, start: Tensor) -> Point:
        context, n = self._context, self._n
        inner = Context(self._base, context.nominal.options, Group(), None, context.clock)
        stage = EpisodeStage(inner, self._method)
        stage.step(state := stage.init(None), [])
        result = stage.result(state)
        tables = self._lifted(result.best, start)
        if self._plant.is_endless and not self._plant.stopping:
            steady = side_by_side(result.best.policy.states[0], start[n:])
            tables = self.steady(steady, tables.controls[0, 0]) or tables
        return Point(tables, state.progress == Progress.AT_REST, result.hopeless, state.lowest)

    def _lifted(self, candidate: Candidate, start: Tensor) -> Points:
        """From a linear one of the base, which does not respond to the parameters."""
        policy, n, units = candidate.policy, self._n, self._context.shared.scales.state
        assert isinstance(policy, LinearPolicy)
        rows = 2 if self._plant.is_endless else self._plant.steps + 1
        states = side_by_side(policy.states[[*range(rows - 1), rows - 2]], start[n:])
        steps = torch.arange(rows, device=start.device).unsqueeze(-1)
        jet = differences.jet(
            lambda z: candidate.value.at(steps, (z * units)[..., :n]),
            states / units,
            0 * units + _WIDTH,
        )
        basis = self._blank(1).value.basis
        assert isinstance(basis, Chebyshev)
        gains = pad(policy.gains[: rows - 1], (0, len(units) - n))
        parts = states, policy.controls[: rows - 1], gains, basis.collapse(jet).nan_to_num(0, 0, 0)
        return Points(*(each[None] for each in parts))
