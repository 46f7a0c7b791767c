"""Gain scheduling, for a problem with drawn parameters or a sensor.

    plan for the nominal parameters
    repeat: double the operating points, until those between them need no plan of their own
    repeat: back all the plans off from any constraints, until the true paths keep their risks

Each of those is one iteration. With a sensor, the policy takes the filter's estimate for the state.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_fbsde._algebra import differences
from torch_fbsde._algebra.linalg import identity
from torch_fbsde._core.status import Progress, Verdict
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.evaluation.final_check import unsolvable
from torch_fbsde.evaluation.fresh_paths import figures_of
from torch_fbsde.evaluation.rollout import Rollout, rollout
from torch_fbsde.methods.blanks import (
    Points,
    fitted_of,
    is_finite_from,
    linear,
    raise_value,
    scheduled,
    write_averse,
    write_tracker,
)
from torch_fbsde.methods.chance_constraints import BackOffs, measure_risks
from torch_fbsde.methods.checkpoint import copy_of, storable
from torch_fbsde.methods.result import Forecast, Result
from torch_fbsde.methods.trajectory.episodes import STEADY_WIDTH, episode_feedback, regulating
from torch_fbsde.methods.trajectory.feedback import TOO_AVERSE, Tuning, has_active_constraint
from torch_fbsde.models.family import Family, Filtered
from torch_fbsde.models.scales import cost_unit, measure
from torch_fbsde.models.structure import constraint_units
from torch_fbsde.parts.task import HURRIED_SCORING, MORE_SCORING_PATHS, Task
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
from torch_fbsde.sampling.simulator import Simulator

_TIGHT = 1e-6  # of the cost: what a plan may leave to gain, so that its slopes hold
_EVEN = 0.25  # the part of a back-off that holds however little the noise spreads the paths


class Point(NamedTuple):
    tables: Points  # of this one
    is_converged: bool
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
        model = self._task.model
        values = self._base.values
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
        task = self._task
        base = self._base
        n = self._n
        program = Program(base, measure(base), task.clock.is_late)
        given = guess and Plan.through(program, guess[0][:, :n], guess[1], 0.0)
        effort = self._tuning.search
        plans = find_plans(Planner(program), task.seed, given, effort=effort)
        if not plans:
            return Point(self._held(Points.resting(self._plant), start), False)
        states = side_by_side(plans[0].states, start[n:])
        controls = plans[0].controls
        point = self.around(states, controls, None, plans[0].is_solvable and not plans[0].sampled)
        hopeless = unsolvable(base, program.scales, plans[0]) or point.hopeless
        return point._replace(is_converged=plans[0].converged, hopeless=hopeless)

    def _held(self, tables: Points, start: Tensor) -> Points:
        """With the parameters of `start`, whatever rounding a plan has given them."""
        return tables._replace(states=side_by_side(tables.states[..., : self._n], start[self._n :]))

    def around(
        self, states: Tensor, controls: Tensor, margins: BackOffs | None = None, moves: bool = True
    ) -> Point:
        """Near a path (N + 1, d), (N, m), or at the path itself unless it `moves`."""
        planner = self._task.planner
        program = self._task.planner.program
        plan = Plan.through(program, states, controls, 0.0)
        plan = (moves and replan(program, plan, _TIGHT)) or plan
        if margins is not None:
            plan = replan(self._tightened(plan, margins), plan, _TIGHT) or plan
        approximation = LQApproximation(planner, plan)
        blank = self._blank(self._plant.steps)
        is_averse = self._plant.objective.aversion and not has_active_constraint(self._task, plan)
        is_gaussian = is_averse and self._task.nominal.structure.is_gaussian
        if is_averse and write_averse(approximation, blank):
            is_hopeless = is_gaussian and not is_finite_from(self._base.start, blank)
            tables = self._tables(blank, states[0])
            return Point(tables, plan.converged, TOO_AVERSE if is_hopeless else None)
        exact = approximation.values(plan.stiffness)
        feedback = approximation.under(exact) if self._is_linear else approximation.feedback()
        write_tracker(approximation, feedback, blank)
        tables = self._tables(blank, states[0])
        scales = program.scales
        # The feedback holds the state to where the best plan for these parameters would be.
        best = exact.gains[:, 0, :, :-1]
        own = feedback.values.gains[:, 0, :, : self._n]
        moved = self._sensitivities(approximation, best)
        slopes = (best @ moved - own @ moved[:, : self._n]) * scales.control.unsqueeze(-1)
        tables.gains[..., self._n :] = (slopes / scales.state[self._n :]).nan_to_num(0, 0, 0)
        return Point(tables, plan.converged, TOO_AVERSE if is_gaussian else None)

    def _sensitivities(self, approximation: LQApproximation, gains: Tensor) -> Tensor:
        """(N, d, d − n): how the states move with the parameters under the `gains` (N, m, d)."""
        slopes = approximation.slopes[:, 0]
        width = gains.shape[-1]
        closed = slopes[..., :width] + slopes[..., width:] @ gains
        return transported(identity(width, gains), closed, True)[..., self._n :]

    def _tightened(self, plan: Plan, margins: BackOffs) -> Program:
        program = self._task.planner.program
        own = self._task.planner.program.constraint_rows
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
        policy = candidate.policy
        n = self._n
        units = self._task.planner.program.scales.state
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


_POOL = 4096  # draws of the parameters, among which new points are chosen
_FIRST_POINTS = 8  # Their number doubles from this.
_NUMBERS = 10_000_000  # the most in all their tables
_FEW_POINTS = 16  # the most where plans do not compile, or paths stop or never end
_WASTE = 0.25  # of the spread of the paths' worst: a margin that is not worth replanning all points


@storable
@dataclass
class ScheduleState:
    points: Points
    back_offs: BackOffs
    is_fine: bool  # whether it has all the points that it will get
    is_converged: bool  # whether the first plan is
    regret: float  # the most that one of the latest points gained, relatively
    lowest: float  # what a policy that knew everything would cost, at the most
    hopeless: Verdict | None
    best: Candidate | None = None  # that of the `points`, once an iteration has finished
    is_done: bool = False


def schedule(
    task: Task, tuning: Tuning, before: ScheduleState | None
) -> tuple[ScheduleState, Result, dict[str, float]]:
    """One iteration: its state, its result and its figures. The first plan is never abandoned."""
    scheduler = _Scheduler(task, tuning)
    before = before or scheduler.begin()
    state = copy_of(before, "")
    figures = task.clock.in_time(lambda: scheduler.iterate(state))
    state = before if figures is None else state
    model = task.model
    has_closed_form = _has_closed_form(task)
    result = Result(
        state.best or task.scored(scheduled(task, state.points), task.starts(HURRIED_SCORING)),
        forecast=Forecast(state.lowest, state.lowest),
        # No plan can promise what a policy costs that knows less, or whose paths end apart.
        predicted_cost=math.inf if model.hides or model.ending.is_episodic else state.lowest,
        predicts=has_closed_form and not model.hides,
        is_exact=has_closed_form and state.regret <= tuning.regret,
        hopeless=state.hopeless,
        progress=Progress.AT_REST if state.is_converged else Progress.STALLED,
    )
    return state, result, figures or {}


def _has_closed_form(task: Task) -> bool:
    """Whether each member is a linear-quadratic regulator, or that behind Kalman's filter."""

    def find() -> bool:
        model = task.model
        is_hidden = bool(model.parameters.hidden)
        if model.hides and model.objective.aversion:
            return False
        if not (task if is_hidden else task.nominal).structure.is_regulator:
            return False
        return model.sensor_is_linear(task.scales) if isinstance(model, Filtered) else not is_hidden

    return task.findings.once("closed form", None, find)


class _Scheduler:
    def __init__(self, task: Task, tuning: Tuning) -> None:
        model = task.model
        assert isinstance(model, Family)
        self._task = task
        self._tuning = tuning
        self._maker = PointMaker(task, tuning)
        self._plant = plant = model.plant
        count = min(_POOL, model.budget.cost_paths)
        draws = model.parameters.sample(model.scheduled, count, task.seed, "points")
        hidden = plant.x0[model.plant_dim + model.scheduled.size :]
        self._pool = side_by_side(model.nominal.x0, draws.to(hidden), hidden).unique(dim=0)
        self._weights = plant.choosing / task.planner.program.scales.state

    def begin(self) -> ScheduleState:
        plant = self._plant
        point = self._maker.at(plant.x0, None)
        # One plan serves if the problem is linear and quadratic in its parameters too.
        is_enough = len(self._pool) == 1 or self._task.structure.is_regulator
        margins = plant.x0.new_zeros(len(plant.constraints.each))
        return ScheduleState(
            points=point.tables,
            back_offs=BackOffs(margins, plant.x0.new_zeros(plant.constraints.size)),
            is_fine=is_enough or bool(point.hopeless),
            is_converged=point.is_converged,
            regret=0.0 if is_enough else math.inf,
            lowest=math.inf if point.lowest is None else point.lowest,
            hopeless=point.hopeless,
        )

    def iterate(self, state: ScheduleState) -> dict[str, float]:
        task = self._task
        model = task.model
        if state.best and state.is_fine:
            state.back_offs.rounds += 1
            paths = zip(state.points.states, state.points.controls, strict=True)
            points = [self._maker.around(*path, state.back_offs).tables for path in paths]
            state.points = Points.joined(points)
        elif state.best:
            self._refine(state, state.best)
        state.best = self._scored(state)
        state.is_done = state.is_fine
        figures = {"points": float(len(state.points.states))}
        if (
            state.is_fine
            and model.constraints.size
            and not (state.hopeless or model.ending.is_episodic)
        ):
            rounds = state.back_offs.rounds
            most = self._tuning.back_off_rounds
            measured = measure_risks(task, state.best, None, self._tuning.risk_share)
            waste = _WASTE if rounds < most // 2 else math.inf
            bind = [True] * len(measured.needs)
            were_near = state.back_offs.follow(model.constraints, measured, waste, bind)
            state.is_done = were_near or rounds >= most
            figures |= figures_of(measured.violations)
        return figures

    def _scored(self, state: ScheduleState) -> Candidate:
        """Plans know nothing of what is hidden, nor of stops. So their value is raised."""
        task = self._task
        model = task.model
        starts = task.starts(min(MORE_SCORING_PATHS, model.budget.cost_paths))
        best = task.scored(scheduled(task, state.points), starts)
        values = best.value.at(0, starts)
        excess, error = model.objective.gain(values, best.costs)
        if not model.ending.is_episodic:
            state.lowest = float(model.objective.over(values))
            state.lowest += 2 * error if math.isfinite(error) else 0.0
        if model.hides or not _has_closed_form(task):
            raise_value(best, excess)
        return best

    def _without_noise(self, candidate: Candidate, starts: Tensor, kept: slice) -> Rollout:
        """The paths of the plant from `starts` (M, d), all of whose state the policy is given."""
        plant = self._plant

        def rule(step: Tensor, t: Tensor, z: Tensor, dt: Tensor) -> tuple[Tensor, None]:
            return candidate.policy(plant.ending.policy_step(step), z), None

        return rollout(Simulator(plant, rule), starts, (), noise_scale=0.0, kept=kept)

    def _most_points(self, points: Points) -> int:
        most = self._tuning.operating_points
        if self._plant.ending.is_episodic or not self._task.model.compiles():
            most = min(most, _FEW_POINTS)
        return min(most, _NUMBERS // sum(each[0].numel() for each in points), len(self._pool))

    def _refine(self, state: ScheduleState, before: Candidate) -> None:
        """Add points, and see how much the policy gains at them."""
        task = self._task
        count = len(state.points.states)
        most = self._most_points(state.points)
        starts = self._furthest(state.points, min(max(2 * count, _FIRST_POINTS), most) - count)
        if not len(starts):
            state.is_fine = True
            return
        old = self._without_noise(before, starts, slice(None))
        made: list[Point] = []
        for k, start in enumerate(starts):
            path = (old.states[:, k], old.controls[:, k]) if old.costs[k].isfinite() else None
            is_near = path is not None and count + k >= self._tuning.searched_points
            point = self._maker.around(*path) if path and is_near else None
            made.append(point if point and point.is_converged else self._maker.at(start, path))
            if task.clock.is_late():
                break
        state.points = Points.joined([state.points, *(point.tables for point in made)])
        count += len(made)

        new = self._without_noise(scheduled(task, state.points), starts, slice(0)).costs
        unit = cost_unit(float(new.nan_to_num(0, 0, 0).abs().mean()), task.scales)
        state.regret = float((old.costs - new).abs().nan_to_num(math.inf).max()) / unit
        if len(made) < len(starts):  # The time ran out, so the regret of the rest is unknown.
            state.regret = math.inf
        state.is_fine = state.regret <= self._tuning.regret or count >= most
        lowest = [point.lowest for point in made if point.lowest is not None]
        if lowest:
            state.lowest += (sum(lowest) - len(lowest) * state.lowest) / count

    def _furthest(self, points: Points, count: int) -> Tensor:
        """(count, d): starts, each as far as can be from the points before it."""
        pool = self._pool * self._weights
        distances = (pool.unsqueeze(1) - points.states[:, 0] * self._weights).norm(dim=-1).amin(1)
        chosen: list[int] = []
        while len(chosen) < count and distances.any():
            chosen.append(int(distances.argmax()))
            distances = distances.minimum((pool - pool[chosen[-1]]).norm(dim=1))
        return self._pool[chosen]
