"""Plans through a black box's kinks: contacts, slack tendons and saturated actuators.

There no gradient certifies a plan. Each restart begins at new random controls, and improves them by
sampling and by Newton steps in turn. A plan has settled once two restarts agree on its cost.
"""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from torch_fbsde._core.clock import unless_late
from torch_fbsde.models.scales import cost_unit
from torch_fbsde.planning.interior import Planner
from torch_fbsde.planning.multi_start import Effort
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.program import Program
from torch_fbsde.planning.shooting import SampledPlans, Shooting, between

_BARRIER = 0.002  # of Newton steps. Samples keep as far from the limits as it asks for.
_SMOOTHING = (0.1, 0.01)  # in scales: the widths of differences that see across a kink
_DAMPING = 0.1  # at which those steps begin
_GAIN, _OF_THE_GAP = 0.01, 0.3  # Less than this part of the cost, or of the gap to the best plan,
_PASSES = 6  # in one turn or so many passes, is a stall.
_PLAIN, _SCOUTS, _SAMPLES = 128, 256, 32  # random guesses: at first, in a restart, and in a round
_LATE_SCOUTS = 16  # which cost about as much as one Newton step
_WIDE, _NARROW = (1.3, 0.15, 32), (0.4, 0.008, 12)  # the first and last spread, and the rounds
_AGREEMENT = 0.03  # of the cost
_ON_PATH = 1e-6  # in scales: a plan with smaller defects is a simulated path


class Restarts:
    """One restart takes at most half of the `effort`'s rollouts.

    Attributes:
        plain: The best of holding still, commanding the goal, and random smooth controls.
    """

    def __init__(self, program: Program, seed: int, effort: Effort) -> None:
        self._program, self._model, self._effort = program, program.model, effort
        self._shooting = Shooting(program, seed, _SAMPLES, _BARRIER / 2)
        self._programs = [program.widened(width) for width in _SMOOTHING]
        given = Shooting(program, seed).run(_plain_controls(program))
        self._centre = given.best(1).controls[0]
        self._first = self._stepwise(given.plus(self._scouts(_PLAIN)).best(1))
        self.plain = self._shooting.plan(self._first)
        self._ends: list[SampledPlans] = []
        self._most = math.inf  # rollouts, at which the present restart is cut short

    @property
    def has_run(self) -> bool:
        return bool(self._ends)

    def _spent(self) -> float:
        return (self._model.transition.calls or 0) / self._model.steps

    def _is_over(self) -> bool:
        return self._spent() >= self._most or self._program.is_late()

    def _scouts(self, count: int) -> SampledPlans:
        """So many random changes to the plain controls, or a few if the time runs out."""
        scouts = functools.partial(self._shooting.scouts, self._centre)
        return unless_late(self._program.is_late, lambda: scouts(count)) or scouts(_LATE_SCOUTS)

    def _stepwise(self, found: SampledPlans) -> SampledPlans:
        """The first, as a controller meets it. An engine's whole rollouts may differ a little."""
        model, u, x = self._model, found.controls[:1], [self._model.x0[None]]
        for t, control, dt in zip(model.times, u.unbind(1), model.dt, strict=False):
            x.append(model.step(t, x[-1], control, dt))
        return self._shooting.judged(u, torch.stack(x, 1))

    def search(self, rival: float, is_certified: bool, guess: Plan | None) -> Plan:
        """The best plan of all restarts. That of Newton steps alone costs `rival`.

        If that one `is_certified`, the search ends with the first restart that does not beat it.
        The first begins at any `guess` that is better than the plain ones.
        """
        last, is_settled = (
            self._spent() + (math.inf if self._effort.is_patient else self._effort.rollouts),
            False,
        )
        if guess:
            self._first = self._first.plus(self._shooting.run(guess.controls[None]))
        while not (self._ends and (is_settled or self._spent() >= last or self._program.is_late())):
            self._most = min(last, self._spent() + self._effort.rollouts / 2)
            scouts = self._scouts(_SCOUTS)
            scouts = scouts.plus(None if self._ends else self._first).best(1)
            scouts = self._stepwise(self._shooting.run(scouts.controls))
            bar = min(rival, *(float(each.costs[0]) for each in self._ends), math.inf)
            self._ends.append(self._descend(scouts, bar))
            costs = sorted([rival, *(float(each.costs[0]) for each in self._ends)])
            unit = cost_unit(costs[0], self._program.scales)
            is_settled = (
                costs[1] - costs[0] <= _AGREEMENT * unit or is_certified and rival == costs[0]
            )
        best = self._shooting.plan(min(self._ends, key=lambda each: float(each.costs[0])))
        return min(best, self.plain, key=lambda plan: plan.cost)._replace(settled=is_settled)

    def _descend(self, found: SampledPlans, bar: float) -> SampledPlans:
        """Anneal and take Newton steps in turn, until a whole turn stalls."""
        costs, spreads = [float(found.costs[0])], between(*_WIDE)
        while not (self._stalls(costs, 1, bar) or self._is_over()):
            found = self._sampled(found, spreads)
            for program in self._programs:
                found = self._newton(program, found, bar)
            costs, spreads = [*costs, float(found.costs[0])], between(*_NARROW)
        return found

    def _stalls(self, costs: list[float], patience: int, bar: float) -> bool:
        gap = costs[-1] - bar if bar < math.inf else 0.0
        slack = max(_GAIN * cost_unit(costs[-1], self._program.scales), _OF_THE_GAP * gap)
        return len(costs) > patience and not costs[-1 - patience] - costs[-1] > slack

    def _sampled(self, found: SampledPlans, spreads: Tensor) -> SampledPlans:
        return found.plus(self._stepwise(self._shooting.anneal(found, spreads))).best(1)

    def _newton(self, program: Program, found: SampledPlans, bar: float) -> SampledPlans:
        """Each step runs through the dynamics under its own feedback, as in iLQR."""
        costs, n = [float(found.costs[0])], self._model.state_dim
        if self._is_over() or costs[0] == math.inf:
            return found
        planner, unit = Planner(program), self._shooting.plan(found).unit
        z = program.scaled(found.states[0], found.controls[0]).unsqueeze(1)
        iterate = planner.begin(z, _GAIN / 10, _BARRIER * min(unit, 1), tracks=True)
        (lane,) = iterate.lanes
        lane.damping = _DAMPING
        while not (self._stalls(costs, _PASSES, bar) or self._is_over()):
            iterate = planner.improve(iterate)
            path = (iterate.z * program.unit).transpose(0, 1)
            tried = self._shooting.judged(path[:, :-1, n:], path[..., :n])
            found = found.plus(tried if lane.defect < _ON_PATH else self._stepwise(tried)).best(1)
            costs.append(float(found.costs[0]))
        return found


def _plain_controls(program: Program) -> Tensor:
    """(K, N, m): hold still, and command the goal at once or by degrees."""
    model, times = program.model, program.model.times
    progress = (times[1:] - times[0]) / (times[-1] - times[0]) * times.new_tensor([[1], [2], [4]])
    progress = torch.cat([0 * progress[:1], 1 + 0 * progress[:1], progress.clamp(max=1)])
    goal = model.holding(program.scales.goal[1:])
    return model.rest.lerp(goal, progress.unsqueeze(-1)).unique(dim=0)
