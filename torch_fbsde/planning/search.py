"""Search for plans, with more effort only where there is a sign that it is needed."""

from __future__ import annotations

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torch_fbsde._core.limits import fits_memory
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.base import Model
from torch_fbsde.planning.guesses import FIRST_LANES, detours, first_guesses, idling
from torch_fbsde.planning.interior import FIRST_BARRIER, Iterate, Planner, planner_numbers
from torch_fbsde.planning.linearisation import kinked_share
from torch_fbsde.planning.lq_approximation import LQApproximation
from torch_fbsde.planning.multi_start import SAME, Effort, MultiStart
from torch_fbsde.planning.passes import PassLog
from torch_fbsde.planning.plan import VIOLATION, Plan
from torch_fbsde.planning.program import Program
from torch_fbsde.planning.routes import other_routes
from torch_fbsde.planning.shooting import Shooting
from torch_fbsde.planning.stack import Stack

# The fraction of the cost that may be left to gain: after a search, and after a polish.
_ROUGH, _FINE = Effort().tolerance, 1e-6
_CLOSED, _POLISH_PASSES = 1e-8, 25  # in state scales: the defects of a polished plan
# The first barrier parameter from a nearly optimal plan, relative to its cost.
_WARM_BARRIER = 0.01
_PENALTY_SCALES = (1e2, 1e4)  # The price of a violation is raised by these factors in turn.
_NO_BETTER = 0.9  # A problem counts as infeasible if the violation keeps this fraction of its size.
_PRICINGS, _PRICED = 12, 0.02  # rounds of pricing the noise, and the change at which they end
_REPRICE = 0.7  # The relaxation factor of the noise's price. At a price of zero a plan runs away.
_SAMPLED_GUESSES, _NOTHING = 4, 1e-6  # sampled guesses, and a cost in scales that is not worth them
_ROUGH_GOING = 0.2  # No detours are tried if more than this fraction of the steps have kinks.


def planner_of(program: Program) -> Planner:
    return Planner(Stack([program]))


def search_numbers(model: Model) -> int:
    """About the most numbers that a search is sure to hold."""
    return planner_numbers(model, FIRST_LANES + 1)


def find_plans(
    planner: Planner,
    seed: int,
    guess: Tensor | None = None,
    log: PassLog | None = None,
    effort: Effort | None = None,
) -> list[list[Plan]]:
    """For each problem of the stack, its best few distinct plans, best first.

    A `guess` (N + 1, 1, d) joins the first problem's own. A `log` is for a single problem.
    """
    programs, search = planner.stack.programs, MultiStart(planner, log, effort)
    for program in programs:
        if program.priced_by_noise:
            _price_first_noise(program)
    guesses = {k: first_guesses(program) for k, program in enumerate(programs)}
    if guess is not None:
        guesses[0] = torch.cat([guesses[0], guess], 1)
    _run(search, guesses, False)
    sampled: dict[int, tuple[Plan, float]] = {}
    if fits_memory(planner_numbers(planner.layout.model, search.effort.detours + 1)):
        more = {}
        for k, program in enumerate(programs):
            in_doubt = _is_in_doubt(search, k)
            if program.derivatives.may_mislead and (best := _sample(search, k, seed)):
                sampled[k] = best, kinked_share(program, program.scaled(*best[:2]).unsqueeze(1))
            if in_doubt and not (k in sampled and sampled[k][1] > _ROUGH_GOING):
                idle = [] if search.settled(k) else [idling(program)]
                more[k] = torch.cat([detours(program, seed, search.effort.detours), *idle], 1)
        _run(search, more, True)
        for k, program in enumerate(programs):
            is_plain = program.model.is_quadratic and not program.constrained
            if search.settled(k) and not (is_plain or program.derivatives.may_mislead):
                best = Plan.of(program, search.ranking(k)[0], True)
                routes = other_routes(LQApproximation(planner_of(program), best))
                _run(search, {k: routes}, True, _WARM_BARRIER * best.unit)
    found = [
        _plans(planner, search.ranking(k)[: search.effort.contenders]) for k in range(len(programs))
    ]
    for k, (best, kinked) in sampled.items():
        if _beats(
            best, search, k
        ):  # Without kinks, a plan that Newton steps cannot settle is poor.
            found[k] = [best] if kinked else [*found[k], best._replace(settled=False)]
    return [
        [_repriced(program, plans[0])] if plans and program.priced_by_noise else plans
        for program, plans in zip(programs, found, strict=True)
    ]


def _beats(plan: Plan, search: MultiStart, owner: int) -> bool:
    bars = (lane.cost - SAME * lane.unit for lane in search.settled(owner))
    scale = search.planner.stack.programs[owner].scales.cost
    return plan.is_feasible and plan.cost < next(bars, math.inf) * scale


def _sample(search: MultiStart, owner: int, seed: int) -> Plan | None:
    """Add random controls to a black box's guesses. Returns any plan that beats the race."""
    program = search.planner.stack.programs[owner]
    if search.settled(owner) and search.settled(owner)[0].unit < _NOTHING:
        return None
    sampled_guesses = (shooting := Shooting(program, seed)).sample_guesses(_SAMPLED_GUESSES)
    if search.settled(owner):  # Otherwise these would get stuck as well.
        z = program.scaled(
            sampled_guesses.states.transpose(0, 1), sampled_guesses.controls.transpose(0, 1)
        )
        _run(search, {owner: z}, True, _WARM_BARRIER)
        trusted = search.votes(owner) > 1 or not kinked_share(program, z[:, :1])
        if trusted and not _beats(shooting.plan(sampled_guesses), search, owner):
            return None
    plan = shooting.settle(sampled_guesses)
    _run(search, {owner: program.scaled(*plan[:2]).unsqueeze(1)}, True, _WARM_BARRIER * plan.unit)
    return plan if _beats(plan, search, owner) else None


def _price_first_noise(program: Program) -> None:
    """At a price that errs on the high side: that of the idle path, if every deviation costs."""
    z, n = idling(program)[:, 0] * program.unit, program.model.state_dim
    idle = Plan.through(program, z[:, :n], z[:-1, n:], 0.0)
    values = LQApproximation(planner_of(program), idle).values(idle.stiffness, 1.0, convex=True)
    program.curvatures.copy_(values.later_hessians[:, 0])


def _repriced(program: Program, plan: Plan) -> Plan:
    """The plan that is best at the price of noise which its own value sets."""
    for _ in range(_PRICINGS if plan.settled else 0):
        before = program.curvatures.clone()
        values = LQApproximation(planner_of(program), plan).values(plan.stiffness)
        program.curvatures.lerp_(values.later_hessians[:, 0], _REPRICE)
        found = replan(program, plan)
        if found is None or not found.settled or not found.is_feasible:
            program.curvatures.copy_(before)
            break
        plan = found
        if (program.curvatures - before).norm() <= _PRICED * before.norm():
            break
    return plan


def _run(
    search: MultiStart,
    guesses: Mapping[int, Tensor],
    thorough: bool,
    barrier: float = FIRST_BARRIER,
) -> None:
    if owners := [owner for owner, z in guesses.items() for _ in range(z.shape[1])]:
        z = torch.cat(list(guesses.values()), 1)
        search.run(
            search.planner.begin(owners, z, search.effort.tolerance, barrier), thorough=thorough
        )


def _is_in_doubt(search: MultiStart, owner: int) -> bool:
    """Whether there may be several local optima: guesses led to different ones, or got stuck."""
    if any(each.lanes[0].runs_away for each in search.finished[owner]):
        return False
    lanes = search.settled(owner)
    return search.votes(owner) < 2 or lanes[-1].cost - lanes[0].cost > SAME * lanes[0].unit


def _plans(planner: Planner, ranking: list[Iterate]) -> list[Plan]:
    if not ranking:
        return []
    program = planner.stack.programs[ranking[0].lanes[0].owner]
    others = (each for each in ranking[1:] if not program.constrained)
    rest = [Plan.of(program, each, each.lanes[0].is_settled) for each in others]
    return [finish(planner, ranking[0]), *rest]


def finish(planner: Planner, iterate: Iterate, insist: bool = True) -> Plan:
    """The plan of one lane, polished unless a regression will follow.

    With `insist`, the price of breaking a constraint rises until the plan stops paying it.
    """
    (lane,) = iterate.lanes
    program, settled = planner.stack.programs[lane.owner], lane.is_settled
    model = program.model
    if not program.constrained and (
        isinstance(model, AffineModel) or program.derivatives.may_mislead or model.is_noisy
    ):
        return Plan.of(program, iterate, settled)
    iterate = _polished(planner, iterate) if settled else iterate
    for penalty_scale in _PENALTY_SCALES if insist else ():
        (lane,) = iterate.lanes
        if lane.violation <= VIOLATION:
            break
        search, z = MultiStart(planner), iterate.z
        search.run(planner.begin([lane.owner], z, _ROUGH, penalty_scale=penalty_scale))
        if not search.settled(lane.owner):
            break
        iterate, settled = _polished(planner, search.ranking(lane.owner)[0]), True
        if iterate.lanes[0].violation > _NO_BETTER * lane.violation:
            break
    return Plan.of(program, iterate, settled)


def _polished(planner: Planner, iterate: Iterate) -> Iterate:
    polished = iterate.select([0])
    (lane,) = polished.lanes
    lane.tolerance = _FINE
    for _ in range(_POLISH_PASSES):
        if (lane.is_settled and lane.defect <= _CLOSED) or not lane.fraction:
            break
        polished = planner.improve(polished)
    return polished if lane.remaining <= iterate.lanes[0].remaining else iterate


def replan(program: Program, plan: Plan, tolerance: float = _ROUGH) -> Plan | None:
    """The optimum near `plan`, in a program that differs a little from its own."""
    search, z = (
        MultiStart(planner_of(program)),
        program.scaled(plan.states, plan.controls).unsqueeze(1),
    )
    start = search.planner.begin([0], z, tolerance, _WARM_BARRIER * plan.unit)
    search.run(start._replace(costates=plan.costates.unsqueeze(1)))
    ranking = search.ranking(0)
    return Plan.of(program, ranking[0], ranking[0].lanes[0].is_settled) if ranking else None
