"""Plan at more and more operating points, until those between them need no plan of their own."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_fbsde._core.status import Status, Verdict
from torch_fbsde.evaluation.objective import gain, predicted_by
from torch_fbsde.evaluation.rollout import rollout
from torch_fbsde.evaluation.violations import figures_of
from torch_fbsde.methods.candidate import Result
from torch_fbsde.methods.chance_constraints import Measurement, measure_risks
from torch_fbsde.methods.context import MORE_SCORING_PATHS
from torch_fbsde.methods.from_plan import time_left
from torch_fbsde.methods.schedule.context import FamilyContext, Points, Scheduled
from torch_fbsde.methods.schedule.points import Margins, PointMaker
from torch_fbsde.methods.stage import History, Iteration, Progress, Stage, State
from torch_fbsde.methods.trajectory.options import TrajectoryOptimisation
from torch_fbsde.methods.unfinished import is_scored, unchanged
from torch_fbsde.models.scales import cost_unit
from torch_fbsde.models.structure import constraint_units
from torch_fbsde.problems.parameters import side_by_side
from torch_fbsde.sampling.simulator import Simulator

_POOL = 4096  # draws of the parameters, among which new points are chosen
_FIRST_POINTS = 8  # Their number doubles from this.
_NUMBERS = 10_000_000  # the most in all their tables
_DEAR = 16  # the most points where plans do not compile, or paths stop or never end
_WASTEFUL, _ROOM = (
    0.25,
    0.02,
)  # of the spread of the paths' worst: a needless margin, and one to add


@dataclass(kw_only=True)
class ScheduleState(State):
    best: Scheduled | None = None
    margins: Margins
    is_fine: bool = False  # whether it has all the points that it will get
    is_settled: bool = True  # whether the first plan is
    regret: float = math.inf  # the most that one of the latest points gained, relatively
    lowest: float = math.inf  # what a controller that knew everything would cost, at the most
    hopeless: Verdict | None = None
    rounds: int = 0  # of backing off


class ScheduleStage(Stage[ScheduleState]):
    """The first step plans for the nominal parameters, and each later one doubles the points.

    Then all the plans back off from any constraints, until the true paths keep their risks. With a
    sensor, the policy takes the filter's estimate for the state.
    """

    def __init__(self, context: FamilyContext, method: TrajectoryOptimisation) -> None:
        self.context, self._method, self._maker = context, method, PointMaker(context, method)
        model, self._plant = context.model, context.model.plant
        draws = model.parameters.sample(
            model.told, min(_POOL, model.budget.cost_paths), context.options.seed, "points"
        )
        rest = self._plant.x0[model.plant_dim + model.told.size :]
        self._pool = side_by_side(model.base.x0, draws.to(rest), rest).unique(dim=0)
        self._weights = self._plant.choosing / context.shared.scales.state

    def init(self, start: Result | None) -> ScheduleState:
        none = self._pool.new_zeros(2, self._plant.constraints.size)
        return ScheduleState(margins=Margins(*none))

    def restore(self, stored: dict[str, Any], start: Result | None) -> ScheduleState:
        hopeless = stored["hopeless"]
        own: dict[str, Any] = {
            "progress": Progress(stored["progress"]),
            "best": self.context.restored(stored["best"], False),
            "margins": Margins(*(each.to(self._pool) for each in stored["margins"])),
            "hopeless": hopeless and Verdict(Status(hopeless[0]), hopeless[1]),
        }
        return ScheduleState(**(stored | own))

    def result(self, state: ScheduleState) -> Result:
        is_exact = self.context.has_closed_form and state.regret <= self._method.regret
        ideal = state.lowest, state.lowest
        model = self.context.model
        # No plan can promise what a controller costs that knows less, or whose paths end apart.
        promise = math.inf if model.hides or model.is_episodic else state.lowest
        return Result(
            state.best,
            promise=promise,
            predicts=self.context.has_closed_form and not model.hides,
            ideal=ideal,
            is_exact=is_exact,
            hopeless=state.hopeless,
        )

    def step(self, state: ScheduleState, history: History) -> Iteration:
        if state.best is None:
            state.best = Scheduled(self.context, self._begin(state))
        following = copy.copy(state)
        iteration = self.context.clock.in_time(lambda: self._iterate(following))
        if iteration is None:
            return unchanged(self.context, state.best)
        vars(state).update(vars(following))
        return iteration

    def _iterate(self, state: ScheduleState) -> Iteration:
        context, model = self.context, self.context.model
        assert state.best is not None
        points = state.best.points
        if is_scored(state.best):
            points = self._backed_off(state) if state.is_fine else self._refined(state)
        state.best = best = self._scored(state, points)
        is_done, record = state.is_fine, {"points": float(len(points.states))}
        if is_done and model.constraints.size and not (state.hopeless or model.is_episodic):
            measured = measure_risks(context, best, None, self._method.risk_share)
            is_done = self._adjust(state, measured) or state.rounds >= self._method.back_off_rounds
            record |= figures_of(measured.violations)
        if is_done:
            state.progress = Progress.AT_REST if state.is_settled else Progress.STALLED
        value = predicted_by(best.value.at(0, self._starts()), model.aversion)
        iteration = context.iteration(best.costs, best.states, value, 0.0, None)
        return iteration._replace(record=iteration.record | record)

    def _begin(self, state: ScheduleState) -> Points:
        point = self._maker.at(self._plant.x0, None)
        state.is_settled, state.hopeless = point.is_settled, point.hopeless
        state.lowest = math.inf if point.lowest is None else point.lowest
        is_enough = len(self._pool) == 1 or self._is_linear
        state.is_fine, state.regret = (
            is_enough or bool(point.hopeless),
            0 if is_enough else math.inf,
        )
        return point.tables

    @property
    def _is_linear(self) -> bool:
        """Whether the problem is linear and quadratic in its parameters too."""
        return not self._plant.stopping and self.context.shared.is_regulator

    def _starts(self) -> Tensor:
        return self.context.starts(min(MORE_SCORING_PATHS, self._plant.budget.cost_paths))

    def _scored(self, state: ScheduleState, points: Points) -> Scheduled:
        """Plans know nothing of what is hidden, nor of stops. So their value is raised."""
        model, best, starts = self.context.model, Scheduled(self.context, points), self._starts()
        self.context.score(best, starts)
        excess, error = gain(best.value.at(0, starts), best.costs, model.aversion)
        if not model.is_episodic:
            state.lowest = predicted_by(best.value.at(0, starts), model.aversion)
            state.lowest += 2 * error if math.isfinite(error) else 0.0
        if math.isfinite(excess) and (model.hides or not self.context.has_closed_form):
            best.value.shift += excess * time_left(model)
        return best

    def _without_noise(self, candidate: Scheduled, starts: Tensor, keeps: bool = False) -> Any:
        """The paths of the plant from `starts` (M, d), all of whose state the policy is given."""
        policy, plant = candidate.policy, self._plant
        simulator = Simulator(
            plant, lambda step, t, z, dt: (policy(step * (not plant.is_endless), z), None)
        )
        return rollout(simulator, starts, (), noise_scale=0.0, kept=slice(None if keeps else 0))

    def _most_points(self, best: Scheduled) -> int:
        most = self._method.operating_points
        if self._plant.is_episodic or not best.simulator.is_native:
            most = min(most, _DEAR)
        return min(most, _NUMBERS // sum(each[0].numel() for each in best.points), len(self._pool))

    def _refined(self, state: ScheduleState) -> Points:
        context, before = self.context, state.best
        assert before is not None
        count, most = len(before.points.states), self._most_points(before)
        starts = self._chosen(before, min(max(2 * count, _FIRST_POINTS), most) - count)
        if not len(starts):
            state.is_fine = True
            return before.points
        old, made, lowest = self._without_noise(before, starts, True), [before.points], []
        for k, start in enumerate(starts):
            path = old.states[:, k], old.controls[:, k]
            is_near = count + k >= self._method.searched_points and old.costs[k].isfinite()
            point = self._maker.around(*path) if is_near else None
            if point is None or not point.is_settled:
                point = self._maker.at(start, path if old.costs[k].isfinite() else None)
            made.append(point.tables)
            lowest += [] if point.lowest is None else [point.lowest]
            if context.clock.is_late():
                break
        points, count = Points.joined(made), count + len(made) - 1
        new = self._without_noise(Scheduled(context, points), starts).costs
        unit = cost_unit(float(new.nan_to_num(0, 0, 0).abs().mean()), context.scales)
        state.regret = float((old.costs - new).abs().nan_to_num(math.inf).max()) / unit
        if len(made) <= len(starts):  # The time ran out, so the regret of the rest is unknown.
            state.regret = math.inf
        state.is_fine = state.regret <= self._method.regret or count >= most
        if lowest:
            state.lowest += (sum(lowest) - len(lowest) * state.lowest) / count
        return points

    def _chosen(self, candidate: Scheduled, count: int) -> Tensor:
        """(count, d): starts, each as far as can be from the points before it."""
        pool = self._pool * self._weights
        points = candidate.points.states[:, 0] * self._weights
        distances = (pool.unsqueeze(1) - points).norm(dim=-1).amin(1)
        chosen: list[int] = []
        while len(chosen) < count and distances.any():
            chosen.append(int(distances.argmax()))
            distances = distances.minimum((pool - pool[chosen[-1]]).norm(dim=1))
        return self._pool[chosen]

    def _backed_off(self, state: ScheduleState) -> Points:
        assert state.best is not None
        state.rounds += 1
        if self._plant.is_episodic:
            return state.best.points
        paths = zip(*state.best.points[:2], strict=True)
        return Points.joined([self._maker.around(*path, state.margins).tables for path in paths])

    def _adjust(self, state: ScheduleState, measured: Measurement) -> bool:
        """Set the margins to what the paths ask for. Returns whether they were near enough."""
        model, (back_offs, offsets) = self.context.model, state.margins
        units, is_done = constraint_units(model, self.context.scales), True
        offsets, back_offs = offsets + measured.misses * units, back_offs.clone()
        rows = model.constraints.each, model.constraints.spans, measured.needs, measured.spreads
        for each, span, need, spread in zip(*rows, strict=True):
            is_fussy = back_offs[span].any() and state.rounds < self._method.back_off_rounds // 2
            if not each.equal and (need > 0 or (is_fussy and need < -_WASTEFUL * spread)):
                change = min(need + _ROOM * spread, 1.0) * units[span]
                back_offs[span], is_done = (back_offs[span] + change).clamp(min=0), False
        state.margins = Margins(back_offs, offsets)
        return is_done and all(each.met for each in measured.violations)
