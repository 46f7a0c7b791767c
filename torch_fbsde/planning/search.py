"""Search for plans from several anchor paths."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._core.limits import fits_memory
from torch_fbsde._core.random import normal, stream
from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import Scales, cost_unit
from torch_fbsde.planning.shooting import Anchors, Shooting, planner_numbers

_ARRIVALS = (0.1, 0.4, 0.7)  # when the first anchor lines reach the goal, as parts of the horizon
_DETOURS = 12  # six arrival times, each swinging both ways
_SWING = 0.25  # of the detours, in state scales
_MAX_PASSES = 120  # Plans that settle mostly do so within 30.
_SETTLED = 1e-3  # the relative change of cost that a finished plan may have left
_SAME = 0.005  # Plans whose costs are this near are taken for one.
_NEARLY_SETTLED, _HOPE = 0.03, 10  # Such a lane is dropped if that many times its rest cannot win.
_CONTENDERS = 3  # plans that are handed on, since noise may change their order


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
    amplitudes = _SWING * like * torch.cat([amplitudes, -amplitudes], 1)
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
                    plan.settled and plan.cost - best < _SAME * cost_unit(best, scales)
                    for plan in plans
                )
                > 1
            )
            if not settled and confirmed and not known and cost > best:
                continue  # Two lines agree, and this one trails them.
            if (
                settled
                or number == passes - 1
                or (left < _NEARLY_SETTLED * cost_unit(cost, scales) and cost - _HOPE * left > best)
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
    return len(_ARRIVALS) + 1 if model.is_quadratic else _DETOURS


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
        or not shooting.model.is_quadratic
    ) and fits_memory(planner_numbers(shooting.model, _DETOURS)):
        plans = settle(shooting, scales, _detours(shooting, scales, seed), plans)
    return _distinct(plans, scales)[:_CONTENDERS]


def _distinct(plans: list[Plan], scales: Scales) -> list[Plan]:
    kept: list[Plan] = []
    for plan in plans:
        if all(plan.cost - other.cost > _SAME * cost_unit(other.cost, scales) for other in kept):
            kept.append(plan)
    return kept


def plan_within(shooting: Shooting, scales: Scales, anchors: Anchors, part: float) -> Plan | None:
    """The best plan from `anchors` or the first lines that uses only this `part` of the limits."""
    with shooting.narrowed(part):
        fresh = Anchors.through(anchors.states, anchors.controls)
        plans = settle(shooting, scales, _joined(fresh, _first_lines(shooting, scales)), [])
    return plans[0] if plans else None
