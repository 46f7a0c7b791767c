"""Choose what is `Free`: together with the plan, and then by trial under the noise."""

from __future__ import annotations

import dataclasses
import functools
import math
import sys
from collections.abc import Callable, Mapping
from typing import NamedTuple

from torch.nn.functional import pad

from torch_fbsde.evaluation.candidate import Comparison, Score
from torch_fbsde.evaluation.fresh_paths import run_fresh
from torch_fbsde.methods.auto import Auto
from torch_fbsde.methods.succession import run_alone
from torch_fbsde.methods.trajectory.method import TrajectoryOptimisation
from torch_fbsde.models.choose import model_of
from torch_fbsde.models.designed import Designed
from torch_fbsde.models.scales import Scales, cost_unit
from torch_fbsde.models.structure import has_one_plan
from torch_fbsde.parts.task import MORE_SCORING_PATHS, Task
from torch_fbsde.planning.interior import Planner
from torch_fbsde.planning.nearby import replan
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.program import Program
from torch_fbsde.planning.search import find_plans
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.parameters import HORIZON, Free
from torch_fbsde.sampling.simulator import Simulator, nominal_path, paired_starts

_FIRST_STEP, _RESOLUTION = 0.04, 0.01  # of the search by trial, as offsets of a `Free`
# An offset's unit may be far from the scale on which the cost changes, as for a temperature in
# kelvin. So the search goes on, to within the finest offset, until the cost is flat.
_FLAT, _FINEST = 0.01, 1e-7  # of the cost, and as an offset
_FURTHEST = 1e9  # the largest offset of a number without a bound
_SWEEPS = 6  # the most over several numbers
_ROUGH = 2  # iterations of a family's solve, which give it eight operating points
_GOLDEN = (3 - math.sqrt(5)) / 2
_LITTLE_NOISE = 1e-4  # Noise that adds less than this part to the cost moves nothing.
_AT_BOUND = 1e-3  # A number this near to a bound, relatively, has ended there.


class Chosen(NamedTuple):
    values: dict[str, float]  # by the names of `free_numbers`
    scales: Scales | None = None
    plan: Callable[[Task], list[Plan] | None] = lambda task: None  # for a solve at them
    is_cut_short: bool = False  # whether the time limit ended the search


def free_numbers(problem: ControlProblem) -> dict[str, Free]:
    """Its design variables, and then its horizon."""
    horizon = {HORIZON: problem.free_horizon} if problem.free_horizon else {}
    return problem.parameter_table.free | horizon


def fixed_at(problem: ControlProblem, values: Mapping[str, float]) -> ControlProblem:
    """With these numbers for all that is free."""
    designs = {name: value for name, value in values.items() if name != HORIZON}
    horizon = {"horizon": values[HORIZON]} if HORIZON in values else {}
    return problem.replace(parameters={**problem.parameters, **designs}, **horizon)


def choose_design(problem: ControlProblem, task: Task, method: TrajectoryOptimisation) -> Chosen:
    """`task` is that of the problem at its guesses."""
    free = free_numbers(problem)
    model = task.model
    guess = task.guess_simulator()
    chosen = unchanged = Chosen({name: each.guess for name, each in free.items()})
    score = Score(math.inf, False)
    is_planned = has_one_plan(model.nominal)
    if is_planned:
        program, plan = _planned(free, task.nominal, method)
        if plan and (plan.is_solvable or not model.is_random):
            chosen = _of_plan(free, program, plan)
            score = Score(plan.cost, plan.is_solvable)
    if model.is_random or not is_planned:
        chosen, score = _by_trial(problem, task, chosen, score.value)
    if guess and (theirs := _score(task, guess)).is_feasible and theirs.beats(score):
        return unchanged
    return chosen


def _planned(
    free: dict[str, Free], task: Task, method: TrajectoryOptimisation
) -> tuple[Program, Plan | None]:
    designed = Designed(task.model, free)
    guess = task.guess_simulator()
    given = None
    program = Program(designed, designed.scales_from(task.scales), task.clock.is_late)
    if guess:
        states, controls, cost = nominal_path(guess)
        states, controls = (pad(part[:, 0], (0, len(free))) for part in (states, controls))
        given = Plan.through(program, states, controls, float(cost))
    effort = method.tuning.search._replace(certifies=True)
    plans = find_plans(Planner(program), task.seed, given, effort=effort)
    return program, next(iter(plans), None)


def _of_plan(free: dict[str, Free], program: Program, plan: Plan) -> Chosen:
    kept = slice(-len(free))
    offsets = plan.controls[0, -len(free) :].tolist()
    values = {k: each.at(k, x) for (k, each), x in zip(free.items(), offsets, strict=True)}
    goal, state, control, *costs = program.scales

    def for_context(task: Task) -> list[Plan] | None:
        """The least horizon leaves a single plan, which no search would find again."""
        if task.model.nominal is not task.model:
            return None
        model = task.model
        own = task.planner.program
        present = model.parameters.nominal() | {HORIZON: model.times[-1]}
        fixed = _without_design(plan, program, own)
        if all(float(present[name]) == value for name, value in values.items()):
            return [fixed if model.is_one_path else fixed._replace(optimality=None)]
        found = replan(own, fixed)
        return [found] if found and found.converged and found.is_feasible else None

    scales = Scales._make([goal[:, kept], state[kept], control[kept], *costs])
    return Chosen(values, scales, for_context)


def _without_design(plan: Plan, designed: Program, fixed: Program) -> Plan:
    """The plan in the units of a `fixed` program, whose scales are those of the `designed` one."""
    n = fixed.model.state_dim
    m = fixed.model.control_dim
    sides = [row for row, (_, k) in enumerate(designed.sides) if k < m]
    rows = [*sides, *range(designed.limit_rows.stop, designed.size)]
    ratios = plan.multipliers.new_ones(len(plan.states), fixed.size)
    fuel = fixed.fuel_rows
    ratios[:, fuel] = fixed.prices[:, 1, fuel] / designed.prices[:, 1, designed.fuel_rows]
    ratios[:, fixed.constraint_rows] = fixed.constraint_units / designed.constraint_units
    return plan._replace(
        states=plan.states[:, :n].contiguous(),
        controls=plan.controls[:, :m].contiguous(),
        costates=plan.costates[:, :n].contiguous(),
        multipliers=plan.multipliers[:, rows] * ratios,
        stiffness=plan.stiffness[:, rows] * ratios**2,
    )


def _score(task: Task, simulator: Simulator) -> Score:
    """On the same noise for every design. One that breaks constraints is scored by how much."""
    model = task.model
    key = (task.seed, "horizon")
    count = min(MORE_SCORING_PATHS, model.budget.cost_paths) if model.is_random else 1
    paths = run_fresh(simulator, task.scales, paired_starts(model, count, *key), key)
    broken = [each for each in paths.violations if not each.met]
    if broken:
        return Score(sum(each.risk * each.worst for each in broken), False)
    return Score(paths.cost, math.isfinite(paths.cost))


def _by_trial(
    problem: ControlProblem, task: Task, first: Chosen, nominal: float
) -> tuple[Chosen, Score]:
    """Solve locally at one value after another, along each free number in turn."""
    free = free_numbers(problem)
    values = first.values

    longest = 0.0  # of the trials, as a part of the time limit
    is_cut_short = False

    @functools.cache
    def score(*tried: float) -> Score:
        nonlocal longest, is_cut_short
        before = task.clock.used()
        found = None
        if before + 2 * longest < 1:  # There is time for this trial, and for the solve after it.
            found = task.clock.in_time(lambda: solved(*tried))
        longest = max(longest, task.clock.used() - before)
        is_cut_short |= found is None
        return found or Score(math.inf, False)

    def solved(*tried: float) -> Score:
        fixed = fixed_at(problem, dict(zip(free, tried, strict=True)))
        is_rough = fixed.is_family and not fixed.constraints
        scales = None if fixed.is_family else first.scales
        inner = Task.on(model_of(fixed, task.model.device), scales, task.clock, seed=task.seed)
        inner.findings.plans = first.plan(inner)
        result = run_alone(inner, Auto(learn=False), _ROUGH if is_rough else sys.maxsize)
        return _score(inner, result.best.simulator)

    def improved(name: str) -> dict[str, float]:
        here = dataclasses.replace(free[name], guess=values[name])
        unit = 1.0 if name == HORIZON else free[name].unit / here.unit

        def at(offset: float) -> dict[str, float]:
            return values | {name: here.at(name, unit * offset)}

        bounds = (min(max(each / unit, -_FURTHEST), _FURTHEST) for each in here.offsets(name))
        offset = _least(lambda x: score(*at(x).values()), task.scales, *bounds)
        return at(offset)

    start = score(*values.values())
    slack = _LITTLE_NOISE * cost_unit(start.value, task.scales)
    for _ in range(0 if start.is_feasible and abs(start.value - nominal) < slack else _SWEEPS):
        before = score(*values.values())
        for name in free:
            values = improved(name)
        change = Comparison(score(*values.values()), before, task.scales.size_of(before.value))
        if len(free) == 1 or not change.is_gain():
            break
    best = score(*values.values())
    return first._replace(values=values, is_cut_short=is_cut_short), best


def _least(score: Callable[[float], Score], scales: Scales, lower: float, upper: float) -> float:
    """A local minimum between the bounds, by doubling steps from zero and then golden sections."""
    best = 0.0
    ends = list[float]()
    for bound in (upper, lower):
        step = math.copysign(_FIRST_STEP, bound)
        behind = None
        while True:
            ahead = min(max(best + step, lower), upper)
            # While no horizon holds the constraints, a longer one may.
            is_hopeful = bound == upper and not (
                score(best).is_feasible or score(ahead).is_feasible
            )
            if ahead == best or not (is_hopeful or score(ahead).beats(score(best))):
                break
            behind = best
            best = ahead
            step = 2 * step
        ends = [ahead, behind] if behind is not None else [*ends, ahead]
        if behind is not None and score(best).is_feasible:
            break
    if not score(best).is_feasible:
        return 0.0
    left = min(*ends, best)
    right = max(*ends, best)
    while right - left > _FINEST:
        sides = [score(end) for end in (left, right) if end != best and score(end).is_feasible]
        rise = max((side.value for side in sides), default=math.inf) - score(best).value
        if right - left <= _RESOLUTION and rise <= _FLAT * cost_unit(score(best).value, scales):
            break
        far = left if best - left > right - best else right
        tried = best + _GOLDEN * (far - best)
        if score(tried).beats(score(best)):
            best, tried = tried, best
        left, right = (tried, right) if tried < best else (left, tried)
    return best


def at_bound(free: Mapping[str, Free], values: Mapping[str, float]) -> str:
    """What to say of a number that has ended at a bound, or ""."""
    for name, each in free.items():
        for side, move in (("lower", "Lower"), ("upper", "Raise")):
            way = abs(each.guess - getattr(each, side))
            size = values[name] if name == HORIZON else min(each.unit, way or each.unit)
            if abs(values[name] - getattr(each, side)) < _AT_BOUND * size:
                return (
                    f"{'The horizon' if name == HORIZON else name} ended at its {side} bound, "
                    f"{values[name]:.4g}, and a better one may lie beyond. {move} that bound, "
                    "unless it is meant."
                )
    return ""
