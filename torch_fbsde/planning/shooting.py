"""Plans by sampling, which needs no derivatives and so copes with contacts.

The cross-entropy method improves a plan in few rounds, and annealing searches widely in many. As in
iCEM (Pinneri et al., arXiv 2008.06389), the noise is correlated in time, the best samples are
kept from round to round, and the result is the best sample and not a mean.

At a black box's kinks, such as contacts, slack tendons and saturated actuators, no gradient
certifies a plan. So each restart begins at new random controls, and improves them by sampling and
by Newton steps in turn. A plan has converged once two restarts agree on its cost.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._core.clock import unless_late
from torch_fbsde._core.random import normal, stream
from torch_fbsde.models.scales import cost_unit
from torch_fbsde.planning.interior import Planner
from torch_fbsde.planning.multi_start import Effort
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.program import Program

SAMPLES, ROUNDS = 26, 3  # in each round, and of one improvement
KEPT = 3  # samples that go on to the next round
_ELITE = 6  # One in so many shapes the next round.
_SPREAD = 0.5  # The deviation of the first samples, in control scales.
_FINE = 0.25  # This fraction of the samples is drawn with this fraction of the deviation.
# The range of the noise's correlation time, as fractions of the horizon.
_SMOOTHNESS = (1 / 40, 1 / 3)
_SCOUT_SMOOTHNESS = (1 / 40, 1.0)
_ANNEALED_SMOOTHNESS = (1 / 50, 1 / 6)
_SCOUT_SPREADS = (0.1, 3.0)  # in control scales
_SHORTEST_BURST = 0.05  # of the horizon. The longest is ten times that.
_TEMPERATURE = 0.1  # of the median cost above the least
_APART = 0.3  # Random rollouts that end nearer than this, in state scales, count as one.
_FINE_PRICE = 100.0  # The penalty, in cost scales, for violating a constraint by its own scale.


class SampledPlans(NamedTuple):
    """K paths from the start."""

    controls: Tensor  # (K, N, m)
    states: Tensor  # (K, N + 1, n)
    costs: Tensor  # (K,), with fines. Infinite if the path diverges.
    violations: Tensor  # (K,): the worst of the constraints, in their own scales

    def pick(self, rows: Tensor | list[int] | slice) -> SampledPlans:
        return SampledPlans(*(part[rows] for part in self))

    def best(self, count: int) -> SampledPlans:
        return self.pick(self.costs.argsort(stable=True)[:count])

    def plus(self, other: SampledPlans | None) -> SampledPlans:
        return SampledPlans(*map(torch.cat, zip(self, other, strict=True))) if other else self


class Shooting:
    """Its paths begin at the model's `x0`, which may change between calls.

    Their controls keep from the limits by so much `room`, in their scales.
    """

    def __init__(
        self, program: Program, seed: int, samples: int = SAMPLES, room: float = 0
    ) -> None:
        self.program = program
        self.model = program.model
        self.samples = samples
        self._seed = seed
        self._draws = 0
        self._room = room

    def run(self, controls: Tensor) -> SampledPlans:
        """The paths under the `controls` (K, N, m)."""
        u = self.model.clip(controls)
        unit = self.program.scales.control
        u = self.program.inside(u / unit, self._room) * unit if self._room else u
        return self.judged(u, self.model.open_loop(u))

    def judged(self, u: Tensor, x: Tensor) -> SampledPlans:
        """Of the controls `u` (K, N, m) and the states `x` (K, N + 1, n)."""
        model = self.model
        costs = model.cost(model.times[:-1], x[:, :-1], u, model.dt).sum(1)
        violations = self._violations(x, u)
        fines = _FINE_PRICE * self.program.scales.cost * violations
        costs = costs + model.terminal(x[:, -1]) + fines + 0 * x[:, -1].sum(-1)
        return SampledPlans(u, x, costs.nan_to_num(math.inf, math.inf, math.inf), violations)

    def _violations(self, x: Tensor, u: Tensor) -> Tensor:
        model = self.model
        program = self.program
        constraints = self.model.constraints
        if not constraints.size:
            return x.new_zeros(len(x))
        last = constraints(model.times[-1], x[:, -1:], u[:, -1:], final=True)
        values = torch.cat([constraints(model.times[:-1], x[:, :-1], u), last], 1)
        equal = constraints.per_entry(lambda each: each.equal, x) > 0
        values = values.abs().where(equal, values.clamp(min=0)) / program.constraint_units
        return (values * program.applies[:, program.constraint_rows]).amax((1, 2))

    def _noise(self, count: int, lasting: tuple[float, float] = _SMOOTHNESS) -> Tensor:
        """(count, N, m), standard normal. Each sample's lasts for another part of the horizon."""
        self._draws += 1
        generator = stream(self._seed, "shooting", self._draws)
        steps = self.model.steps
        noise = normal((steps, count, self.model.control_dim), generator)
        spans = steps * between(*lasting, count)[torch.randperm(count, generator=generator)]
        kept = (-1 / spans).exp().unsqueeze(-1)
        noise[1:] *= (1 - kept**2).sqrt()
        for k in range(1, steps):
            noise[k].addcmul_(kept, noise[k - 1])
        return noise.transpose(0, 1).to(self.model.x0)

    def _bursts(self, count: int, lasting: tuple[float, float]) -> Tensor:
        """Such noise in the units of the controls. Every other sample's is confined to a while."""
        noise = self._noise(count, lasting)
        generator = stream(self._seed, "bursts", self._draws)
        middle, power = torch.rand(2, count // 2, 1, generator=generator).to(noise)
        ticks = torch.linspace(0, 1, self.model.steps).to(noise)
        distances = (ticks - (1.2 * middle - 0.1)) / (_SHORTEST_BURST * 10**power)
        noise[1::2] *= 1.5 * (-0.5 * distances**2).exp().unsqueeze(-1)
        return noise * self.program.scales.control

    def scouts(self, centre: Tensor, count: int) -> SampledPlans:
        """So many smooth changes of all sizes to the controls `centre` (N, m), best first."""
        sizes = between(*_SCOUT_SPREADS, count).to(centre)[:, None, None]
        return self.run(centre + sizes * self._bursts(count, _SCOUT_SMOOTHNESS)).best(count)

    def anneal(self, best: SampledPlans, spreads: Tensor) -> SampledPlans:
        """The best sample of one round of path-integral updates at each of the `spreads` (R,)."""
        centre = best.controls[0]
        for spread in spreads.tolist():
            if self.program.is_late():
                break
            noise = spread * self._bursts(self.samples, _ANNEALED_SMOOTHNESS)
            noise[0] = 0
            found = self.run(centre + noise).plus(best)
            excess = found.costs - found.costs.min()
            best = found.best(1)
            weights = (-excess / (_TEMPERATURE * excess.median())).nan_to_num(0).softmax(0)
            centre = torch.tensordot(weights, found.controls, 1)
        return best

    def apart(self, found: SampledPlans, count: int) -> SampledPlans:
        ends = found.states[:, -1] / self.program.scales.state
        rows = [0]
        for k in range(1, int(found.costs.isfinite().sum())):
            if len(rows) == count:
                break
            if (ends[rows] - ends[k]).abs().amax(1).min() > _APART:
                rows.append(k)
        return found.pick(rows)

    def improve(self, given: Tensor, centres: Tensor, rounds: int = ROUNDS) -> SampledPlans:
        """The best samples, best first. The first round has `given` (G, N, m) as they are.

        Its other samples lie around each of `centres` (C, N, m) in turn.
        """
        spread = _SPREAD * self.program.scales.control
        kept = None
        count = max(2, self.samples // _ELITE)
        weights = (math.log(count + 0.5) - torch.arange(1, count + 1).log()).to(given)
        for _ in range(rounds):
            drawn = max(self.samples - len(given), self.samples // 2)
            noise = spread * self._noise(drawn)
            noise[: round(_FINE * drawn)] *= _FINE
            around = centres[torch.arange(drawn, device=given.device) % len(centres)] + noise
            elite = self.run(torch.cat([given, around])).plus(kept).best(count)
            given = centres = torch.tensordot(weights / weights.sum(), elite.controls, 1)[None]
            spread = 0.1 * spread + 0.9 * elite.controls.std(0)
            kept = elite.pick(slice(KEPT))
        return elite

    def plan(self, found: SampledPlans) -> Plan:
        """Of the first sample."""
        cost = float(found.costs[0])
        scales = self.program.scales
        plan = Plan.through(self.program, found.states[0], found.controls[0], cost)
        unit = cost_unit(cost, scales) / scales.cost
        violation = float(found.violations[0])
        return plan._replace(unit=unit, violation=violation, sampled=True)


def between(lowest: float, highest: float, count: int) -> Tensor:
    """(count,) numbers in even ratios."""
    return torch.linspace(math.log(lowest), math.log(highest), count, dtype=torch.float64).exp()


_BARRIER = 0.002  # of Newton steps. Samples keep as far from the limits as it asks for.
_SMOOTHING = (0.1, 0.01)  # in scales: the widths of differences that see across a kink
_DAMPING = 0.1  # at which those steps begin
_GAIN, _OF_THE_GAP = 0.01, 0.3  # Less than this part of the cost, or of the gap to the best plan,
_PASSES = 6  # in one turn or so many passes, is a stall.
_PLAIN, _SCOUTS, _SAMPLES = 128, 256, 32  # random guesses: at first, in a restart, and in a round
_LATE_SCOUTS = 16  # which cost about as much as one Newton step
_WIDE, _NARROW = (1.3, 0.15, 32), (0.4, 0.008, 12)  # the first and last spread, and the rounds
_AGREEMENT = 0.03  # of the cost
_FAR_BETTER = 0.15  # the same
_ON_PATH = 1e-6  # in scales: a plan with smaller defects is a simulated path


class Restarts:
    """One restart takes at most half of the `effort`'s rollouts.

    Attributes:
        plain: The best of holding still, commanding the goal, and random smooth controls.
    """

    def __init__(self, program: Program, seed: int, effort: Effort) -> None:
        self._program = program
        self._model = program.model
        self._effort = effort
        self._shooting = Shooting(program, seed, _SAMPLES, _BARRIER / 2)
        self._programs = [*(program.widened(width) for width in _SMOOTHING), program]
        given = Shooting(program, seed).run(_plain_controls(program))
        self._centre = given.best(1).controls[0]
        self._first = self._stepwise(given.plus(self._scouts(_PLAIN)).best(1))
        self.plain = self._shooting.plan(self._first)
        self._ends: list[SampledPlans] = []
        self._unsmoothed_until = 0.0  # rollouts, before which a restart takes only Newton steps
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
        model = self._model
        u = found.controls[:1]
        x = [self._model.x0[None]]
        for t, control, dt in zip(model.times, u.unbind(1), model.dt, strict=False):
            x.append(model.step(t, x[-1], control, dt))
        return self._shooting.judged(u, torch.stack(x, 1))

    def search(self, rival: float, is_certified: bool, guess: Plan | None) -> Plan:
        """The best plan of all restarts. That of Newton steps alone costs `rival`.

        If that one `is_certified`, the search ends with the first restart that does not beat it.
        The first begins at any `guess` that is better than the plain ones.
        """
        last = self._spent() + (math.inf if self._effort.is_patient else self._effort.rollouts)
        is_converged = False
        if guess:
            self._first = self._first.plus(self._shooting.run(guess.controls[None]))
        while not (
            self._ends and (is_converged or self._spent() >= last or self._program.is_late())
        ):
            self._most = min(last, self._spent() + self._effort.rollouts / 2)
            scouts = self._scouts(_SCOUTS)
            scouts = scouts.plus(None if self._ends else self._first).best(1)
            scouts = self._stepwise(self._shooting.run(scouts.controls))
            bar = min(rival, *(float(each.costs[0]) for each in self._ends), math.inf)
            self._ends.append(self._restart(scouts, bar))
            costs = sorted([rival, *(float(each.costs[0]) for each in self._ends)])
            unit = cost_unit(costs[0], self._program.scales)
            is_converged = (
                costs[1] - costs[0] <= _AGREEMENT * unit or is_certified and rival == costs[0]
            )
        best = self._shooting.plan(min(self._ends, key=lambda each: float(each.costs[0])))
        return min(best, self.plain, key=lambda plan: plan.cost)._replace(converged=is_converged)

    def _restart(self, scout: SampledPlans, bar: float) -> SampledPlans:
        """The best plan from one `scout`. The best of all before it costs `bar`."""
        if not self._ends:
            return self._first_restart(scout, bar)
        if self._spent() < self._unsmoothed_until:
            return self._newton(self._program, scout, bar)
        return self._descend(scout, bar)

    def _first_restart(self, scout: SampledPlans, bar: float) -> SampledPlans:
        """It also shows whether Newton steps do far better with no smoothing at all.

        They do for a wheel that rolls. Its slopes are right nearly everywhere, while wide
        differences and samples feel each small jump of its contacts.
        """
        exact = self._newton(self._program, scout, bar)
        smoothed = self._newton(self._programs[0], scout, bar)
        lead = float(smoothed.costs[0] - exact.costs[0])
        unit = cost_unit(float(exact.costs[0]), self._program.scales)
        if lead > _FAR_BETTER * unit and not self._is_over():
            self._unsmoothed_until = self._most  # One scout may mislead, so this does not last.
            return exact
        return self._descend(scout, bar).plus(exact).plus(smoothed).best(1)

    def _descend(self, found: SampledPlans, bar: float) -> SampledPlans:
        """Anneal and take Newton steps in turn, until a whole turn stalls."""
        costs = [float(found.costs[0])]
        spreads = between(*_WIDE)
        while not (self._stalls(costs, 1, bar) or self._is_over()):
            found = self._sampled(found, spreads)
            for program in self._programs:
                found = self._newton(program, found, bar)
            costs = [*costs, float(found.costs[0])]
            spreads = between(*_NARROW)
        return found

    def _stalls(self, costs: list[float], patience: int, bar: float) -> bool:
        gap = costs[-1] - bar if bar < math.inf else 0.0
        slack = max(_GAIN * cost_unit(costs[-1], self._program.scales), _OF_THE_GAP * gap)
        return len(costs) > patience and not costs[-1 - patience] - costs[-1] > slack

    def _sampled(self, found: SampledPlans, spreads: Tensor) -> SampledPlans:
        return found.plus(self._stepwise(self._shooting.anneal(found, spreads))).best(1)

    def _newton(self, program: Program, found: SampledPlans, bar: float) -> SampledPlans:
        """Each step runs through the dynamics under its own feedback, as in iLQR."""
        costs = [float(found.costs[0])]
        n = self._model.state_dim
        if self._is_over() or costs[0] == math.inf:
            return found
        planner = Planner(program)
        unit = self._shooting.plan(found).unit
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
    model = program.model
    times = program.model.times
    progress = (times[1:] - times[0]) / (times[-1] - times[0]) * times.new_tensor([[1], [2], [4]])
    progress = torch.cat([0 * progress[:1], 1 + 0 * progress[:1], progress.clamp(max=1)])
    goal = model.holding(program.scales.goal[1:])
    return model.rest.lerp(goal, progress.unsqueeze(-1)).unique(dim=0)
