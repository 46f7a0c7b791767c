"""Steps of higher order than Euler's, and the choice of a problem's step.

    "rk4"        The classical Runge–Kutta step, which gives state and cost to order four. Its noise
                 has weak order two, by the explicit scheme of Kloeden and Platen (1992, section
                 15.1), taken about the midpoint.
    "implicit"   Two steps of a Rosenbrock method, of order two, which damp a decaying mode however
                 fast it is.

With substeps, and for "implicit", the noise is one kick between two halves of the flow. That is
Strang's splitting, which has weak order two as well.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import identity, inverse_of, matvec, outer
from torch_fbsde.models.jumping import JumpTransition
from torch_fbsde.models.transition import (
    ControlTerms,
    EulerTransition,
    OwnTransition,
    Rate,
    SimulatedTransition,
    Transition,
)
from torch_fbsde.problems.calls import times_like
from torch_fbsde.problems.dynamics import Dynamics, has_control_matrix, velocity
from torch_fbsde.problems.jumps import process_of
from torch_fbsde.problems.simulation import Simulation

_NODES = (0.0, 0.5, 0.5, 1.0)
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class RungeKuttaTransition(OwnTransition):
    integrator = "rk4"

    def __init__(self, dynamics: Dynamics, periodic: tuple[int, ...], discount: float) -> None:
        super().__init__(dynamics, periodic)
        self.discount = discount

    def priced_at_start(self) -> Transition:
        return transition_of(self.dynamics, self.periodic)

    def _velocity(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        self.count(x)
        return velocity(self.dynamics, times_like(t, x), x, u.expand(*x.shape[:-1], -1))

    def _stages(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> tuple[list[Tensor], Tensor]:
        """The states at the four nodes, and the next one."""
        states = [x]
        slope = self._velocity(t, x, u)
        step = dt[..., None]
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
        here, plus, minus = (
            rate(t[..., None], states, u.unsqueeze(-2))
            for states in (x.unsqueeze(-2), *_around(x, self._spread(t, x, u, dt)))
        )
        return (plus + minus - 2 * here).sum(-1) / 4

    def _spread(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """(..., n, p): a root of the covariance that builds up through the step."""
        return self._euler_factor(t, x, u, dt)

    def _euler_factor(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        return Transition.noise_factor(self, t, x, u, dt)

    def noise_factor(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """The noise of the midpoint, carried on by the drift for the second half of the step."""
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
        even = (noise.square() - 1) / math.sqrt(2)
        size = noise.shape[-1]
        ones = noise.new_ones(size, size)
        integrals = outer(noise, noise) - ones.tril().triu()
        integrals = integrals + outer(even, even) * (ones.tril() - ones.triu())
        iterated = ((plus - minus) * integrals.unsqueeze(-2)).sum((-3, -1)) / 4
        return matvec(factor + bend, noise) + iterated


def _around(x: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
    """The states (..., p, n) one deviation of each noise channel either side of `x` (..., n)."""
    return x.unsqueeze(-2) + factor.mT, x.unsqueeze(-2) - factor.mT


class SplitTransition(RungeKuttaTransition):
    """An even number of Runge–Kutta steps, with the kick of the noise in their middle."""

    def __init__(
        self, dynamics: Dynamics, periodic: tuple[int, ...], discount: float, substeps: int
    ) -> None:
        super().__init__(dynamics, periodic, discount)
        self.substeps = substeps
        self._half = math.ceil(substeps / 2)  # the pieces on either side of the kick
        self.prices_start = False

    def priced_at_start(self) -> Transition:
        other = copy.copy(self)
        other.prices_start = True
        return other

    def _half_flow(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> list[Tensor]:
        """The states after each piece of one half of a step, which begins at `t`."""
        length = dt / (2 * self._half)
        path = [x]
        for k in range(self._half):
            path.append(self._stages(t + k * length, path[-1], u, length)[1])
        return path[1:]

    def _flow(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> list[Tensor]:
        """The state at the start, and after each piece."""
        first = self._half_flow(t, x, u, dt)
        return [x, *first, *self._half_flow(t + dt / 2, first[-1], u, dt)]

    def _quadrature(self) -> list[tuple[int, float]]:
        """Which states of the `_flow` make up a mean over the step, with their weights."""
        pieces = 2 * self._half
        simpson = [1, *([4, 2] * self._half)[:-1], 1]
        return [(k, weight / (3 * pieces)) for k, weight in enumerate(simpson)]

    def _weights(self, dt: Tensor) -> Sequence[Any]:
        length = dt / (2 * self._half)
        if not self.discount:
            return [weight for _, weight in self._quadrature()]
        return [weight * (-self.discount * k * length).exp() for k, weight in self._quadrature()]

    def advance(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, terms: ControlTerms | None = None
    ) -> Tensor:
        return self._flow(t, x, u, dt)[-1]

    def integrate(
        self, rate: Rate, t: Tensor, x: Tensor, u: Tensor, dt: Tensor
    ) -> tuple[Tensor, Tensor]:
        path = self._flow(t, x, u, dt)
        if self.prices_start:
            return path[-1], rate(t, x, u)
        length = dt / (2 * self._half)
        parts = zip(self._quadrature(), self._weights(dt), strict=True)
        first, *rest = (weight * rate(t + k * length, path[k], u) for (k, _), weight in parts)
        return path[-1], sum(rest, first)

    def mean_rate(self, rate: Rate, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        return rate(t, x, u) if self.prices_start else super().mean_rate(rate, t, x, u, dt)

    def _spread(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        return self.noise_factor(t, x, u, dt)  # A fast state forgets most of its noise.

    def noise_factor(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        middle = self._half_flow(t, x, u, dt)[-1]
        later = t + dt / 2
        plus, minus = (
            self._half_flow(later[..., None], states, u.unsqueeze(-2), dt[..., None])[-1]
            for states in _around(middle, self._euler_factor(later, middle, u, dt))
        )
        return (plus - minus).mT / 2

    def sample(
        self,
        t: Tensor,
        x: Tensor,
        u: Tensor,
        dt: Tensor,
        noise: Tensor,
        terms: ControlTerms | None = None,
    ) -> Tensor:
        middle = self._half_flow(t, x, u, dt)[-1]
        later = t + dt / 2
        return self._half_flow(later, middle + self._kick(later, middle, u, dt, noise), u, dt)[-1]


_GAMMA = 1 - math.sqrt(0.5)  # With this, an infinitely fast mode is gone after one piece.
# The width of the Jacobian's differences is the first × √(x² + the second²), which has no
# kink. The order of the step holds for any matrix, so they need only find the fast modes.
_WIDTH = 2.0**-13, 2.0**-7


class ImplicitTransition(SplitTransition):
    """Each piece of the length h is Wolfbrandt's, as in Shampine and Reichelt's ode23s (1997):

    W = I − γ h ∂f/∂x,      k₁ = W⁻¹ f(x),      k₂ = W⁻¹ (f(x + ½ h k₁) − k₁) + k₁,
    x′ = x + h k₂.

    The pieces of one half of a step share their W.
    """

    integrator = "implicit"
    rounding = 1e3  # Its Jacobian is from differences.

    def __init__(
        self, dynamics: Dynamics, periodic: tuple[int, ...], discount: float, substeps: int
    ) -> None:
        super().__init__(dynamics, periodic, discount, substeps)
        self._half = substeps

    def _damping(self, t: Tensor, x: Tensor, u: Tensor, length: Tensor) -> Tensor:
        """W⁻¹ (..., n, n)."""
        unit = identity(x.shape[-1], x)
        widths = _WIDTH[0] * (x.square() + _WIDTH[1] ** 2).sqrt()
        beside = x.unsqueeze(-2) + unit * widths.unsqueeze(-1)
        changes = self._velocity(t[..., None], beside, u.unsqueeze(-2))
        changes = changes - self._velocity(t, x, u).unsqueeze(-2)
        jacobian = changes.mT / widths.unsqueeze(-2)
        return inverse_of(unit - _GAMMA * length[..., None, None] * jacobian)

    def _half_flow(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> list[Tensor]:
        length = dt / (2 * self._half)
        damping = self._damping(t + length / 2, x, u, length)
        path = []
        for k in range(self._half):
            time = t + (k + 0.5) * length
            first = matvec(damping, self._velocity(time, x, u))
            middle = x + length[..., None] / 2 * first
            second = matvec(damping, self._velocity(time, middle, u) - first) + first
            x = x + length[..., None] * second
            path.append(x)
        return path

    def noise_factor(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """The kick, carried on by the linearised pieces, in which h W⁻¹ ∂f/∂x = (W⁻¹ − I) / γ."""
        length = dt / (2 * self._half)
        middle = self._half_flow(t, x, u, dt)[-1]
        later = t + dt / 2
        damping = self._damping(later + length / 2, middle, u, length)
        factor = self._euler_factor(later, middle, u, dt)
        for _ in range(self._half):
            first = (damping @ factor - factor) / _GAMMA
            moved = factor + first / 2
            factor = factor + (damping @ moved - moved) / _GAMMA - damping @ first + first
        return factor

    def _quadrature(self) -> list[tuple[int, float]]:
        """The midpoint rule, since a fast state leaves its value at the start at once."""
        return [(2 * k + 1, 1 / self._half) for k in range(self._half)]


def transition_of(
    dynamics: Dynamics,
    periodic: tuple[int, ...],
    integrator: str = "euler",
    discount: float = 0.0,
    substeps: int = 1,
) -> Transition:
    inner = _diffusion_of(dynamics, periodic, integrator, discount, substeps)
    process = process_of(dynamics)
    return inner if process is None else JumpTransition(inner, process)


def _diffusion_of(
    dynamics: Dynamics, periodic: tuple[int, ...], integrator: str, discount: float, substeps: int
) -> Transition:
    if isinstance(dynamics, Simulation):
        return SimulatedTransition(dynamics, periodic)
    if integrator == "implicit":
        return ImplicitTransition(dynamics, periodic, discount, substeps)
    if integrator == "rk4" and substeps > 1:
        return SplitTransition(dynamics, periodic, discount, substeps)
    if integrator == "rk4":
        return RungeKuttaTransition(dynamics, periodic, discount)
    return (EulerTransition if has_control_matrix(dynamics) else OwnTransition)(dynamics, periodic)
