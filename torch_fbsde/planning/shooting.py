"""Plans by the cross-entropy method, which needs no derivatives and so copes with contacts.

As in iCEM (Pinneri et al., arXiv 2008.06389), the noise is correlated in time, the best samples
are kept from round to round, and the result is the best sample and not a mean.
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
_SAMPLED_GUESSES, _SCOUT_SPREADS = 96, (0.03, 1.5)
_APART = 0.3  # Random rollouts that end nearer than this, in state scales, count as one.
_REST = (0.01, 4, 60)  # Stop when four improvements gain under 1% together, or after 60.
_FINE_PRICE = 100.0  # The penalty, in cost scales, for violating a constraint by its own scale.


class Samples(NamedTuple):
    """K paths from the start."""

    controls: Tensor  # (K, N, m)
    states: Tensor  # (K, N + 1, n)
    costs: Tensor  # (K,), with fines. Infinite if the path diverges.
    violations: Tensor  # (K,): the worst of the constraints, in their own scales

    def pick(self, rows: Tensor | list[int] | slice) -> Samples:
        return Samples(*(part[rows] for part in self))

    def best(self, count: int) -> Samples:
        return self.pick(self.costs.argsort(stable=True)[:count])

    def plus(self, other: Samples | None) -> Samples:
        return Samples(*map(torch.cat, zip(self, other, strict=True))) if other else self


class Shooting:
    """Its paths begin at the model's `x0`, which may change between calls."""

    def __init__(self, program: Program, seed: int, samples: int = SAMPLES) -> None:
        self.program, self.model, self.samples = program, program.model, samples
        self._seed, self._draws = seed, 0

    def run(self, controls: Tensor) -> Samples:
        """The paths under the `controls` (K, N, m)."""
        u = self.model.clip(controls)
        return self.judged(u, self.model.open_loop(u))

    def judged(self, u: Tensor, x: Tensor) -> Samples:
        """Of the controls `u` (K, N, m) and the states `x` (K, N + 1, n)."""
        model = self.model
        costs = model.cost(model.times[:-1], x[:, :-1], u, model.dt).sum(1)
        violations = self._violations(x, u)
        fines = _FINE_PRICE * self.program.scales.cost * violations
        costs = costs + model.terminal(x[:, -1]) + fines + 0 * x[:, -1].sum(-1)
        return Samples(u, x, costs.nan_to_num(math.inf, math.inf, math.inf), violations)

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

    def sample_guesses(self, count: int) -> Samples:
        """Slow controls of all sizes. Of those that end apart, at most `count`, best first."""
        model, scales = self.model, self.program.scales
        sizes = (
            between(*_SCOUT_SPREADS, _SAMPLED_GUESSES).to(model.x0)[:, None, None] * scales.control
        )
        found = self.run(model.rest + sizes * self._noise(_SAMPLED_GUESSES, (0.1, 2.0))).best(
            _SAMPLED_GUESSES
        )
        return self.apart(found, count)

    def apart(self, found: Samples, count: int) -> Samples:
        ends, rows = found.states[:, -1] / self.program.scales.state, [0]
        for k in range(1, int(found.costs.isfinite().sum())):
            if len(rows) == count:
                break
            if (ends[rows] - ends[k]).abs().amax(1).min() > _APART:
                rows.append(k)
        return found.pick(rows)

    def improve(
        self, given: Tensor, centres: Tensor, rounds: int = ROUNDS, width: float = 1.0
    ) -> Samples:
        """The best samples, best first. The first round has `given` (G, N, m) as they are.

        Its other samples lie around each of `centres` (C, N, m) in turn.
        """
        spread, kept = width * _SPREAD * self.program.scales.control, None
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

    def settle(self, found: Samples) -> Plan:
        """Improve on these samples until that gains little. The spread shrinks as it fails."""
        costs, width, scales, settled = [float(found.costs.min())], 1.0, self.program.scales, False
        least, patience, most = _REST
        while len(costs) <= most and not settled and not self.program.is_late():
            best = found.controls[:KEPT]
            found = self.improve(best, best, width=width)
            costs.append(float(found.costs[0]))
            slack = least * max(cost_unit(costs[-1], scales), abs(costs[0] - costs[-1]))
            width = min(1.0, width * (1.5 if costs[-2] - costs[-1] > slack else 0.6))
            settled = len(costs) > patience and not costs[-1 - patience] - costs[-1] > slack
        return self.plan(found)._replace(settled=settled)

    def plan(self, found: Samples) -> Plan:
        """Of the first sample."""
        cost, scales = float(found.costs[0]), self.program.scales
        plan = Plan.through(self.program, found.states[0], found.controls[0], cost)
        unit, violation = cost_unit(cost, scales) / scales.cost, float(found.violations[0])
        return plan._replace(unit=unit, violation=violation, sampled=True)


def between(lowest: float, highest: float, count: int) -> Tensor:
    """(count,) numbers in even ratios."""
    return torch.linspace(math.log(lowest), math.log(highest), count, dtype=torch.float64).exp()
