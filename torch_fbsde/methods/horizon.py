"""Choose a free horizon: together with the plan, and then by trial under the noise."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from torch.nn.functional import pad

from torch_fbsde.evaluation.fresh_paths import run_fresh
from torch_fbsde.evaluation.objective import Score, is_better
from torch_fbsde.methods.auto import local_loop
from torch_fbsde.methods.context import MORE_SCORING_PATHS, Context
from torch_fbsde.methods.trajectory.options import TrajectoryOptimisation
from torch_fbsde.models.choose import model_of
from torch_fbsde.models.scales import Scales, cost_unit
from torch_fbsde.models.stretched import Stretched
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.program import Program
from torch_fbsde.planning.search import find_plans, planner_of, replan
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.free import Free
from torch_fbsde.sampling.guess import nominal_path
from torch_fbsde.sampling.simulator import Simulator, paired_starts

_FIRST_STEP, _RESOLUTION = 0.04, 0.01  # of the search under noise, in the horizon's logarithm
_GOLDEN = (3 - math.sqrt(5)) / 2
_LITTLE_NOISE = 1e-4  # Noise that adds less than this part to the cost does not move the horizon.
_AT_BOUND = 1e-3  # A horizon this near to a bound, relatively, has ended there.


class Chosen(NamedTuple):
    horizon: float
    scales: Scales | None = None
    plan: Callable[[Context], list[Plan] | None] = lambda context: None  # for a solve at it


def choose_horizon(
    problem: ControlProblem, context: Context, method: TrajectoryOptimisation
) -> Chosen:
    """`context` is that of the problem on the grid of its guess."""
    free, model, guess = problem.free_horizon, context.model, context.guess()
    assert free is not None
    stretched = Stretched(model, free)
    program = Program(stretched, stretched.scales_from(context.scales), context.clock.is_late)
    given = None
    if guess:
        states, controls, cost = nominal_path(guess)
        states, controls = (pad(part[:, 0], (0, 1)) for part in (states, controls))
        given = Plan.through(program, states, controls, float(cost))
    effort = method.effort(model)._replace(certifies=True)
    (plans,) = find_plans(planner_of(program), context.options.seed, given, effort=effort)
    chosen, score = Chosen(free.guess), Score(math.inf, False)
    if plans and (plans[0].is_solvable or not model.is_random):
        chosen, score = (
            _of_plan(free, program, plans[0]),
            Score(plans[0].cost, plans[0].is_solvable),
        )
    if model.is_random:
        chosen, score = _under_noise(problem, context, chosen, score.value)
    if guess and (theirs := _score(context, guess)).is_feasible and is_better(theirs, score):
        return Chosen(free.guess)
    return chosen


def _of_plan(free: Free, program: Program, plan: Plan) -> Chosen:
    horizon = min(max(free.guess * math.exp(plan.controls[0, -1]), free.lower), free.upper)
    goal, state, control, cost = program.scales

    def for_context(context: Context) -> list[Plan] | None:
        """The least horizon leaves a single plan, which no search would find again."""
        own, is_same = context.planner.layout, float(context.model.times[-1]) == horizon
        fixed = _without_horizon(plan, program, own)
        if is_same:
            return [fixed if context.model.is_one_path else fixed._replace(optimality=None)]
        found = replan(own, fixed)
        return [found] if found and found.settled and found.is_feasible else None

    return Chosen(horizon, Scales(goal[:, :-1], state[:-1], control[:-1], cost), for_context)


def _without_horizon(plan: Plan, stretched: Program, fixed: Program) -> Plan:
    """The plan in the units of a `fixed` program, whose scales are those of the `stretched` one."""
    sides = [row for row, (_, k) in enumerate(stretched.sides) if k < fixed.model.control_dim]
    rows = [*sides, *range(stretched.limit_rows.stop, stretched.size)]
    ratios, fuel = plan.multipliers.new_ones(len(plan.states), fixed.size), fixed.fuel_rows
    ratios[:, fuel] = fixed.prices[:, 1, fuel] / stretched.prices[:, 1, stretched.fuel_rows]
    ratios[:, fixed.constraint_rows] = fixed.constraint_units / stretched.constraint_units
    return plan._replace(
        states=plan.states[:, :-1].contiguous(),
        controls=plan.controls[:, :-1].contiguous(),
        costates=plan.costates[:, :-1].contiguous(),
        multipliers=plan.multipliers[:, rows] * ratios,
        stiffness=plan.stiffness[:, rows] * ratios**2,
    )


def _score(context: Context, simulator: Simulator) -> Score:
    """On the same noise for every horizon. One that breaks constraints is scored by how much."""
    model, key = context.model, (context.options.seed, "horizon")
    count = min(MORE_SCORING_PATHS, model.budget.cost_paths) if model.is_random else 1
    paths = run_fresh(simulator, context.scales, paired_starts(model, count, *key), key)
    if broken := [each for each in paths.violations if not each.met]:
        return Score(sum(each.risk * each.worst for each in broken), False)
    return Score(paths.cost, math.isfinite(paths.cost))


def _under_noise(
    problem: ControlProblem, context: Context, first: Chosen, nominal: float
) -> tuple[Chosen, Score]:
    """Solve locally at one horizon after another, from the one that is best without noise."""
    free, outer = problem.free_horizon, context.with_defaults()
    assert free is not None

    def horizon_of(offset: float) -> float:
        return min(max(first.horizon * math.exp(offset), free.lower), free.upper)

    @functools.cache
    def score(offset: float) -> Score:
        if offset and context.clock.is_late():
            return Score(math.inf, False)
        model = model_of(problem.replace(horizon=horizon_of(offset)), context.model.device)
        inner = Context(model, outer.options, outer.group, first.scales, context.clock)
        inner.shared.plans = first.plan(inner)
        return _score(inner, local_loop(inner).run().latest().result.best.simulator)

    here, offset = score(0.0), 0.0
    slack = _LITTLE_NOISE * cost_unit(here.value, context.scales)
    if not (here.is_feasible and abs(here.value - nominal) < slack):
        offset = _least(score, *(math.log(b / first.horizon) for b in (free.lower, free.upper)))
    return first._replace(horizon=horizon_of(context.group.agree(offset))), score(offset)


def _least(score: Callable[[float], Score], lower: float, upper: float) -> float:
    """A local minimum between the bounds, by doubling steps from zero and then golden sections."""
    best, ends = 0.0, list[float]()
    for bound in (upper, lower):
        step, behind = math.copysign(_FIRST_STEP, bound), None
        while True:
            ahead = min(max(best + step, lower), upper)
            # While no horizon holds the constraints, a longer one may.
            is_hopeful = bound == upper and not (
                score(best).is_feasible or score(ahead).is_feasible
            )
            if ahead == best or not (is_hopeful or is_better(score(ahead), score(best))):
                break
            behind, best, step = best, ahead, 2 * step
        ends = [ahead, behind] if behind is not None else [*ends, ahead]
        if behind is not None and score(best).is_feasible:
            break
    if not score(best).is_feasible:
        return 0.0
    left, right = min(*ends, best), max(*ends, best)
    while right - left > _RESOLUTION:
        far = left if best - left > right - best else right
        tried = best + _GOLDEN * (far - best)
        if is_better(score(tried), score(best)):
            best, tried = tried, best
        left, right = (tried, right) if tried < best else (left, tried)
    return best


def at_bound(free: Free | None, horizon: float) -> str:
    """What to say of a horizon that has ended at a bound, or ""."""
    for name, move in (("lower", "Lower"), ("upper", "Raise")) if free else ():
        if abs(horizon / getattr(free, name) - 1) < _AT_BOUND:
            return (
                f"The horizon ended at its {name} bound, {horizon:.4g}, and a better one may lie "
                f"beyond. {move} that bound, unless it is meant."
            )
    return ""
