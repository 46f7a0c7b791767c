"""Gain scheduling, for a problem with drawn parameters or a sensor.

    plan for the nominal parameters
    repeat: double the operating points, until those between them need no plan of their own
    repeat: back all the plans off from any constraints, until the true paths keep their risks

Each of those is one iteration. With a sensor, the policy takes the filter's estimate for the state.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from torch_fbsde._core.status import Progress, Verdict
from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.evaluation.rollout import Rollout, rollout
from torch_fbsde.evaluation.violations import figures_of
from torch_fbsde.methods.blanks import Points, scheduled
from torch_fbsde.methods.chance_constraints import BackOffs, measure_risks
from torch_fbsde.methods.checkpoint import copy_of, storable
from torch_fbsde.methods.from_plan import raise_value
from torch_fbsde.methods.result import Forecast, Result
from torch_fbsde.methods.trajectory.feedback import Tuning
from torch_fbsde.methods.trajectory.points import Point, PointMaker
from torch_fbsde.models.family import Family
from torch_fbsde.models.scales import cost_unit
from torch_fbsde.models.sensed import Filtered
from torch_fbsde.parts.task import HURRIED_SCORING, MORE_SCORING_PATHS, Task
from torch_fbsde.problems.parameters import side_by_side
from torch_fbsde.sampling.simulator import Simulator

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
    is_settled: bool  # whether the first plan is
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
        promise=math.inf if model.hides or model.ending.is_episodic else state.lowest,
        predicts=has_closed_form and not model.hides,
        is_exact=has_closed_form and state.regret <= tuning.regret,
        hopeless=state.hopeless,
        progress=Progress.AT_REST if state.is_settled else Progress.STALLED,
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
        draws = model.parameters.sample(model.told, count, task.seed, "points")
        hidden = plant.x0[model.plant_dim + model.told.size :]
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
            is_settled=point.is_settled,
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
            made.append(point if point and point.is_settled else self._maker.at(start, path))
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
