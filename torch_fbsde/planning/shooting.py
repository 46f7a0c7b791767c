"""Plans by sampling, which needs no derivatives and so copes with contacts.

The cross-entropy method improves a plan in few rounds, and annealing searches widely in many. As in
iCEM (Pinneri et al., arXiv 2008.06389), the noise is correlated in time, the best samples are
kept from round to round, and the result is the best sample and not a mean.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._core.random import normal, stream
from torch_fbsde.models.scales import cost_unit
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.program import Program

SAMPLES, ROUNDS = 26, 3  # in each round, and of one improvement
KEPT = 3  # samples that go on to the next round
_ELITE = 6  # One in so many shapes the next round.
_SPREAD = 0.5  # The deviation of the first samples, in control scales.
_FINE = 0.25  # This fraction of the samples is drawn with this fraction of the deviation.
# The range of the noise's correlation time, as fractions of the horizon.
_SMOOTHNESS = (1 / 40, 1 / 3)
_SCOUT_SMOOTHNESS, _ANNEALED_SMOOTHNESS = (1 / 40, 1.0), (1 / 50, 1 / 6)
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
        self.program, self.model, self.samples = program, program.model, samples
        self._seed, self._draws, self._room = seed, 0, room

    def run(self, controls: Tensor) -> SampledPlans:
        """The paths under the `controls` (K, N, m)."""
        u, unit = self.model.clip(controls), self.program.scales.control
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
        model, program, constraints = self.model, self.program, self.model.constraints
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
        generator, steps = stream(self._seed, "shooting", self._draws), self.model.steps
        noise = normal((steps, count, self.model.control_dim), generator)
        spans = steps * between(*lasting, count)[torch.randperm(count, generator=generator)]
        kept = (-1 / spans).exp().unsqueeze(-1)
        noise[1:] *= (1 - kept**2).sqrt()
        for k in range(1, steps):
            noise[k].addcmul_(kept, noise[k - 1])
        return noise.transpose(0, 1).to(self.model.x0)

    def _bursts(self, count: int, lasting: tuple[float, float]) -> Tensor:
        """Such noise in the units of the controls. Every other sample's is confined to a while."""
        noise, generator = self._noise(count, lasting), stream(self._seed, "bursts", self._draws)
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
            excess, best = found.costs - found.costs.min(), found.best(1)
            weights = (-excess / (_TEMPERATURE * excess.median())).nan_to_num(0).softmax(0)
            centre = torch.tensordot(weights, found.controls, 1)
        return best

    def apart(self, found: SampledPlans, count: int) -> SampledPlans:
        ends, rows = found.states[:, -1] / self.program.scales.state, [0]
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
        spread, kept = _SPREAD * self.program.scales.control, None
        count = max(2, self.samples // _ELITE)
        weights = (math.log(count + 0.5) - torch.arange(1, count + 1).log()).to(given)
        for _ in range(rounds):
            drawn = max(self.samples - len(given), self.samples // 2)
            noise = spread * self._noise(drawn)
            noise[: round(_FINE * drawn)] *= _FINE
            around = centres[torch.arange(drawn, device=given.device) % len(centres)] + noise
            elite = self.run(torch.cat([given, around])).plus(kept).best(count)
            given = centres = torch.tensordot(weights / weights.sum(), elite.controls, 1)[None]
            spread, kept = 0.1 * spread + 0.9 * elite.controls.std(0), elite.pick(slice(KEPT))
        return elite

    def plan(self, found: SampledPlans) -> Plan:
        """Of the first sample."""
        cost, scales = float(found.costs[0]), self.program.scales
        plan = Plan.through(self.program, found.states[0], found.controls[0], cost)
        unit, violation = cost_unit(cost, scales) / scales.cost, float(found.violations[0])
        return plan._replace(unit=unit, violation=violation, sampled=True)


def between(lowest: float, highest: float, count: int) -> Tensor:
    """(count,) numbers in even ratios."""
    return torch.linspace(math.log(lowest), math.log(highest), count, dtype=torch.float64).exp()
