"""One time step with jumps, around any step without them.

Its mean and its noise factor have the first two moments of the whole step. Those are all that a
plan, a Riccati recursion or a Kalman filter reads. A value of any other shape is weighed over the
outcomes of its `spread`.
"""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from torch_fbsde.models.transition import ControlTerms, OwnTransition, Rate, Spread, Transition
from torch_fbsde.problems.jumps import JumpProcess, Outcomes

_MOST_JOINT = 100  # outcomes of all kinds together. With more, each kind is weighed on its own.


def _jointly(first: Outcomes, second: Outcomes) -> Outcomes:
    chances = first.chances.unsqueeze(-1) * second.chances.unsqueeze(-2)
    moves = first.moves.unsqueeze(-2) + second.moves.unsqueeze(-3)
    return Outcomes(chances.flatten(-2), moves.flatten(-3, -2))


def _mean(outcomes: Outcomes) -> Tensor:
    return (outcomes.chances.unsqueeze(-1) * outcomes.moves).sum(-2)


class JumpTransition(OwnTransition):
    """The last channels of its noise are those of the `process`."""

    process: JumpProcess

    def __init__(self, inner: Transition, process: JumpProcess) -> None:
        super().__init__(inner.dynamics, inner.periodic)
        self.inner = inner
        self.process = process
        self.quaternions = inner.quaternions
        self.integrator = inner.integrator
        self.substeps = inner.substeps
        self.rounding = inner.rounding
        self.discount = inner.discount

    @property
    def calls(self) -> int | None:
        return self.inner.calls

    @calls.setter
    def calls(self, count: int | None) -> None:
        self.inner.calls = count

    def mean_rate(self, rate: Rate, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        return self.inner.mean_rate(rate, t, x, u, dt)

    def rate_of_noise(self, rate: Rate, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        return self.inner.rate_of_noise(rate, t, x, u, dt)

    def held(self, u: Tensor, dt: Tensor) -> Tensor:
        return self.inner.held(u, dt)

    def priced_at_start(self) -> Transition:
        other = self.inner.priced_at_start()  # One that is made anew has the jumps already.
        return other if other.process else JumpTransition(other, self.process)

    def _shift(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """(..., n): what the jumps add in the mean."""
        first, *others = map(_mean, self.process.outcomes(t, x, u, dt))
        return sum(others, first)

    def advance(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, terms: ControlTerms | None = None
    ) -> Tensor:
        return self.inner.advance(t, x, u, dt) + self._shift(t, x, u, dt)

    def integrate(
        self, rate: Rate, t: Tensor, x: Tensor, u: Tensor, dt: Tensor
    ) -> tuple[Tensor, Tensor]:
        following, mean_rate = self.inner.integrate(rate, t, x, u, dt)
        return following + self._shift(t, x, u, dt), mean_rate

    def spread(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, is_diffusive: bool) -> Spread:
        kinds = self._centred(t, x, u, dt)
        if math.prod(each.chances.shape[-1] for each in kinds) <= _MOST_JOINT:
            kinds = [functools.reduce(_jointly, kinds)]
        return Spread(self.inner.spread(t, x, u, dt, is_diffusive).factor, kinds)

    def _centred(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> list[Outcomes]:
        found = self.process.outcomes(t, x, u, dt)
        return [each._replace(moves=each.moves - _mean(each).unsqueeze(-2)) for each in found]

    def noise_factor(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """It has a column for each outcome, beside the Brownian ones."""
        columns = [self.inner.noise_factor(t, x, u, dt).expand(*x.shape, -1)]
        for chances, moves in self._centred(t, x, u, dt):
            is_possible = chances > 0  # A root has no derivative at zero.
            roots = torch.where(is_possible, torch.where(is_possible, chances, 1.0).sqrt(), 0.0)
            columns.append((roots.unsqueeze(-1) * moves).mT)
        return torch.cat(columns, -1)

    def sample(
        self,
        t: Tensor,
        x: Tensor,
        u: Tensor,
        dt: Tensor,
        noise: Tensor,
        terms: ControlTerms | None = None,
    ) -> Tensor:
        process = self.process
        brownian, own = noise.split([noise.shape[-1] - 2 * process.size, 2 * process.size], -1)
        added = process.added(t, x, u, process.chances(t, x, dt), own)
        return self.inner.sample(t, x, u, dt, brownian) + added
