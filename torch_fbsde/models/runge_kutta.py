"""The classical Runge–Kutta step of a control problem, and its noise to weak order two.

The control is held through the step. Without noise, state and cost have order four. The noise
follows the explicit scheme of Kloeden and Platen (1992, section 15.1), taken about the midpoint.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import matvec, outer
from torch_fbsde.models.transition import ControlTerms, OwnTransition, Rate, Transition
from torch_fbsde.problems.calls import times_like
from torch_fbsde.problems.dynamics import Dynamics, velocity

_NODES, _WEIGHTS = (0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class RungeKuttaTransition(OwnTransition):
    integrator = "rk4"

    def __init__(self, dynamics: Dynamics, periodic: tuple[int, ...], discount: float) -> None:
        super().__init__(dynamics, periodic)
        self.discount = discount

    def _velocity(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        self.count(x)
        return velocity(self.dynamics, times_like(t, x), x, u.expand(*x.shape[:-1], -1))

    def _stages(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> tuple[list[Tensor], Tensor]:
        """The states at the four nodes, and the next one."""
        states, slope, step = [x], self._velocity(t, x, u), dt[..., None]
        total = _WEIGHTS[0] * slope
        for node, weight in zip(_NODES[1:], _WEIGHTS[1:], strict=True):
            states.append(x + node * step * slope)
            slope = self._velocity(t + node * dt, states[-1], u)
            total = total + weight * slope
        return states, x + step * total

    def advance(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, terms: ControlTerms | None = None
    ) -> Tensor:
        return self._stages(t, x, u, dt)[1]

    def integrate(
        self, rate: Rate, t: Tensor, x: Tensor, u: Tensor, dt: Tensor
    ) -> tuple[Tensor, Tensor]:
        states, following = self._stages(t, x, u, dt)
        parts = zip(self._weights(dt), _NODES, states, strict=True)
        first, *rest = (weight * rate(t + node * dt, state, u) for weight, node, state in parts)
        return following, sum(rest, first)

    def mean_rate(self, rate: Rate, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        return self.integrate(rate, t, x, u, dt)[1]

    def _weights(self, dt: Tensor) -> Sequence[Any]:
        if not self.discount:
            return _WEIGHTS
        return [w * (-self.discount * c * dt).exp() for w, c in zip(_WEIGHTS, _NODES, strict=True)]

    def held(self, u: Tensor, dt: Tensor) -> Tensor:
        return u * torch.as_tensor(sum(self._weights(dt))).unsqueeze(-1) if self.discount else u

    def rate_of_noise(self, rate: Rate, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """What the noise adds to the `mean_rate` in the mean, as it builds up through the step."""
        here, plus, minus = (
            rate(t[..., None], states, u.unsqueeze(-2))
            for states in (x.unsqueeze(-2), *_around(x, self._euler_factor(t, x, u, dt)))
        )
        return (plus + minus - 2 * here).sum(-1) / 4

    def _euler_factor(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        return Transition.noise_factor(self, t, x, u, dt)

    def noise_factor(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """That of the midpoint, carried on by the drift for the second half of the step."""
        t, middle = t + dt / 2, x + dt[..., None] / 2 * self._velocity(t, x, u)
        factor = self._euler_factor(t, middle, u, dt)
        plus, minus = (
            self._velocity(t[..., None], states, u.unsqueeze(-2))
            for states in _around(middle, factor)
        )
        return factor + dt[..., None, None] / 4 * (plus - minus).mT

    def sample(
        self,
        t: Tensor,
        x: Tensor,
        u: Tensor,
        dt: Tensor,
        noise: Tensor,
        terms: ControlTerms | None = None,
    ) -> Tensor:
        (_, middle, *_), mean = self._stages(t, x, u, dt)
        kick = self._kick(t + dt / 2, middle, u, dt, noise)
        moved, unmoved = (self._velocity(t + dt, each, u) for each in (mean + kick, mean))
        # Without noise the step is exactly the mean's, even where the drift is not finite there.
        carried = torch.where((kick != 0).any(-1, True), moved - unmoved, 0.0)
        return mean + kick + dt[..., None] / 2 * carried

    def _kick(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        """(..., n): one step of dX = Σ dW from `x`."""
        factor = dt.sqrt()[..., None, None] * (diffusion := self.diffusion(t, x, u))
        if diffusion.dim() == 2:  # It is the same at every state.
            return matvec(factor, noise)
        plus, minus = (
            self._euler_factor(t[..., None], states, u.unsqueeze(-2), dt[..., None])
            for states in _around(x, factor)
        )  # (..., p, n, p)
        bend = (plus + minus - 2 * factor.unsqueeze(-3)).sum(-3) / 4
        # Lévy's areas are needed only to their second moments, which these products have.
        even, size = (noise.square() - 1) / math.sqrt(2), noise.shape[-1]
        ones = noise.new_ones(size, size)
        integrals = outer(noise, noise) - ones.tril().triu()
        integrals = integrals + outer(even, even) * (ones.tril() - ones.triu())
        iterated = ((plus - minus) * integrals.unsqueeze(-2)).sum((-3, -1)) / 4
        return matvec(factor + bend, noise) + iterated


def _around(x: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
    """The states (..., p, n) one deviation of each noise channel either side of `x` (..., n)."""
    return x.unsqueeze(-2) + factor.mT, x.unsqueeze(-2) - factor.mT
