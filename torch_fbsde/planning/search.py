"""The guided warm-up: plans from several anchor paths, as quadratic value functions."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import matvec
from torch_fbsde._core.limits import fits_memory
from torch_fbsde._core.random import normal, stream
from torch_fbsde.bases.base import Jet, outer
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.methods.candidate import Candidate
from torch_fbsde.models.scales import Scales
from torch_fbsde.planning.shooting import Anchors, Shooting, planner_numbers
from torch_fbsde.problems.control import Model
from torch_fbsde.problems.costs import QuadraticCost

_ARRIVALS = (0.1, 0.4, 0.7)  # when the first anchor lines reach the goal, as parts of the horizon
_DETOURS = 12
_MAX_PASSES = 120
_SETTLED = 1e-3  # the relative change of cost that a finished plan may have left
_CONTENDERS = 3
_RESERVES = (0.85, 0.7, 0.55, 0.4)  # the parts of the control range within which to plan


class Plan(NamedTuple):
    anchors: Anchors  # one lane
    cost: float
    settled: bool


def _lines(shooting: Shooting, scales: Scales, arrivals: Tensor) -> tuple[Tensor, Tensor]:
    """Lines (N + 1, L, n) that reach the goal at `arrivals` (L,), and their progress."""
    times = shooting.model.times
    progress = ((times - times[0]) / (times[-1] - times[0]))[:, None, None] / arrivals[:, None]
    progress = progress.clamp(max=1)
    return torch.lerp(shooting.model.x0, scales.goal.unsqueeze(1), progress), progress


def _at_rest(shooting: Shooting, states: Tensor) -> Anchors:
    model = shooting.model
    return Anchors.through(
        states, model.clip(states.new_zeros(model.steps, states.shape[1], model.control_dim))
    )


def _first_lines(shooting: Shooting, scales: Scales) -> Anchors:
    return _at_rest(shooting, _lines(shooting, scales, scales.state.new_tensor(_ARRIVALS))[0])


def _joined(first: Anchors, second: Anchors) -> Anchors:
    return Anchors(*(torch.cat(pair, 1) for pair in zip(first, second, strict=True)))


def _detours(shooting: Shooting, scales: Scales, seed: int) -> Anchors:
    """Anchors that swing to and fro on their way, in ± pairs, to find other kinds of plan."""
    like = scales.state
    arrivals = torch.linspace(0.2, 0.9, _DETOURS // 2).to(like).repeat(2)
    lines, progress = _lines(shooting, scales, arrivals)
    amplitudes = normal((3, _DETOURS // 2, len(like)), stream(seed, "detours")).to(like)
    amplitudes = 0.25 * like * torch.cat([amplitudes, -amplitudes], 1)
    swings = sum(
        amplitude * (k * math.pi * progress).sin() for k, amplitude in enumerate(amplitudes, 1)
    )
    return _at_rest(shooting, lines + swings)


def settle(
    shooting: Shooting,
    scales: Scales,
    anchors: Anchors,
    known: list[Plan],
    passes: int = _MAX_PASSES,
) -> list[Plan]:
    """Improve all lanes. A lane stops when it settles, fails, or cannot beat a settled plan."""
    plans = list(known)
    for number in range(passes):
        anchors, progress = shooting.improve(anchors)
        costs, remaining = progress.cost.tolist(), progress.remaining.tolist()
        alive = []
        for lane in sorted(range(len(costs)), key=lambda lane: remaining[lane]):
            cost, left = costs[lane], remaining[lane]
            if not math.isfinite(cost + left):
                continue
            settled = left <= _SETTLED * cost_unit(cost, scales)
            best = min((plan.cost for plan in plans if plan.settled), default=math.inf)
            confirmed = (
                sum(
                    plan.settled and plan.cost - best < 0.005 * cost_unit(best, scales)
                    for plan in plans
                )
                > 1
            )
            if not settled and confirmed and not known and cost > best:
                continue  # Two lines agree, and this one trails them.
            if (
                settled
                or number == passes - 1
                or (left < 0.03 * cost_unit(cost, scales) and cost - 10 * left > best)
            ):
                plans.append(Plan(anchors.select([lane]), cost + (0 if settled else left), settled))
            else:
                alive.append(lane)
        if not alive:
            break
        if len(alive) < len(costs):
            anchors = anchors.select(alive)
    return sorted(plans, key=lambda plan: plan.cost)


def most_lanes(model: Model) -> int:
    """How many plans the search is sure to hold at once."""
    return len(_ARRIVALS) + 1 if type(model.cost) is QuadraticCost else _DETOURS


def cost_unit(cost: float, scales: Scales) -> float:
    """What changes of `cost` are measured against. It ignores a large constant in the cost."""
    return max(min(abs(cost), scales.cost), 1e-4 * scales.cost)


def find_plans(
    shooting: Shooting, scales: Scales, seed: int, guess: Anchors | None = None
) -> list[Plan]:
    """The best few distinct plans, best first.

    Detours are tried only on a sign of several local optima: the lines disagree or do not settle,
    or the cost is not quadratic.
    """
    lines = _first_lines(shooting, scales)
    plans = settle(shooting, scales, lines if guess is None else _joined(lines, guess), [])
    if (
        len(plans) < 2
        or len(_distinct(plans, scales)) > 1
        or not plans[0].settled
        or not shooting._quadratic
    ) and fits_memory(planner_numbers(shooting.model, _DETOURS)):
        plans = settle(shooting, scales, _detours(shooting, scales, seed), plans)
    return _distinct(plans, scales)[:_CONTENDERS]


def _distinct(plans: list[Plan], scales: Scales) -> list[Plan]:
    kept: list[Plan] = []
    for plan in plans:
        if all(plan.cost - other.cost > 0.005 * cost_unit(other.cost, scales) for other in kept):
            kept.append(plan)
    return kept


def write_plan(shooting: Shooting, scales: Scales, anchors: Anchors, candidate: Candidate) -> None:
    """Fill a quadratic `candidate` with the cost-to-go around one plan, noise included.

    Its controller is greedy for that value. A tracking one applies the plan's own controls,
    with LQR feedback that is free to use what they leave of the limits.
    """
    model, value, gains = shooting.model, candidate.value, candidate.controller._gains
    with shooting.narrowed(math.inf if candidate.tracking else 1.0):
        stages, direction = shooting.linearise(anchors)
    x, u, t = anchors.states[:, 0], anchors.controls[:, 0], model.times[:-1]
    hessians, gradients = direction.hessians[:, 0], direction.gradients[:, 0] * scales.state
    spread = model.transition.spread(t, x[:-1], model.dt)
    noise = 0.5 * ((hessians[1:] @ spread) * spread).sum((-2, -1))
    costs = torch.cat(
        [model.step_cost(t, x[:-1], u, model.dt) + noise, model.cost.terminal(x[-1:])]
    )
    jet = Jet(
        costs.flip(0).cumsum(0).flip(0), gradients, hessians * outer(scales.state, scales.state)
    )
    assert isinstance(value.basis, Chebyshev)
    value.frames.centre[:], value.frames.whitening[:] = x, (1 / scales.state).diag()
    value.coefficients[:] = policy = value.basis._collapse(jet)
    if gains is not None:  # The least gradient for which the plan's control is the greedy one.
        gains[1:] = stages.B[:, 0]
        gain = stages.B[:, 0] / scales.state.unsqueeze(-1)
        least = -matvec(torch.linalg.pinv(gain.mT.nan_to_num(0, 0, 0)), stages.r[:, 0])
        policy = value.basis._collapse(jet._replace(gradient=torch.cat([gradients[:1], least])))
    candidate.controller._value.coefficients[:] = policy


def warm_up(
    shooting: Shooting,
    scales: Scales,
    plans: list[Plan],
    blank: Callable[[bool], Candidate],
    score: Callable[[Candidate], float],
) -> tuple[Candidate, Plan] | None:
    """The plan whose controller does best under the noise. `blank(tracking)` makes a candidate.

    If a cost is well above its prediction, the plan is tracked instead. A plan that rides its
    limits has nothing left with which to correct the noise, so ones with a reserve are tried too.
    """
    best: tuple[Candidate, Plan] | None = None
    lowest = math.inf

    def attempt(plan: Plan, tracking: bool) -> bool:
        """Whether the cost is as predicted."""
        nonlocal best, lowest
        candidate = blank(tracking)
        write_plan(shooting, scales, plan.anchors, candidate)
        cost, expected = score(candidate), candidate.predicted
        if cost < lowest:
            best, lowest = (candidate, plan), cost
        return cost - expected <= 0.05 * cost_unit(expected, scales)

    for plan in plans:
        if plan.cost >= lowest:  # Noise rarely makes a plan cheaper.
            continue
        if attempt(plan, False) or attempt(plan, True) or not plan.anchors.multipliers.any():
            continue
        anchors = plan.anchors
        for factor in _RESERVES if plan is plans[0] else ():
            with shooting.narrowed(factor):
                starts = _joined(
                    Anchors.through(anchors.states, anchors.controls),
                    _first_lines(shooting, scales),
                )
                found = settle(shooting, scales, starts, [])
            if not found or found[0].cost >= lowest or attempt(found[0], True):
                break
            anchors = found[0].anchors
    return best
