"""One time step of a `Dynamics`: Euler's, Runge and Kutta's, its own, or an engine's.

The control is held through the step. Without noise, the classical Runge–Kutta step gives state and
cost to order four. Its noise has weak order two, by the explicit scheme of Kloeden and Platen
(1992, section 15.1), taken about the midpoint.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fbsde._algebra import differences
from torch_fbsde._algebra.linalg import matvec, outer, wrap_angles
from torch_fbsde.problems.calls import call, takes_control, times_like
from torch_fbsde.problems.dynamics import Dynamics, has_control_matrix, velocity
from torch_fbsde.problems.simulation import Simulation

_CONTROL_PROBE = 2.0**-7  # Half the width of differences in u: a power of two adds no rounding.


Rate = Callable[[Tensor, Tensor, Tensor], Tensor]
"""A running cost (...) of the time, the state and the control."""


class ControlTerms(NamedTuple):
    """What a control u does in one step: x' = uncontrolled + slope u, at the price ½ uᵀ weight u.

    This is the assumption of affine dynamics and a quadratic control cost. It is made by
    `AffineModel`, the greedy policies and their backups, and by nothing else.
    """

    uncontrolled: Tensor  # (..., n)
    slope: Tensor  # (..., n, m)
    weight: Tensor  # (..., m, m)


class Transition(nn.Module):
    """`x` is (..., n), `u` is (..., m), and `t` and `dt` broadcast against `x[..., 0]`."""

    calls: int | None = None  # how many states have been stepped, once that is set to a number
    quaternions: tuple[int, ...] = ()  # the coordinates at which they begin
    # The rate matters only to a cost that is integrated.
    integrator = "euler"
    discount = 0.0

    def __init__(self, dynamics: Dynamics, periodic: tuple[int, ...]) -> None:
        super().__init__()
        self.dynamics = dynamics
        self.periodic = periodic
        self.noise_reads_control = takes_control(dynamics.diffusion)

    def count(self, x: Tensor, each: int = 1) -> None:
        """Note that `each` steps were made from the states (..., n)."""
        if self.calls is not None:
            self.calls += each * x.numel() // x.shape[-1]

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """Σ (..., n, p), or (n, p) if it is constant."""
        given = [u.expand(*x.shape[:-1], -1)] if self.noise_reads_control else []
        return call(self.dynamics.diffusion, x, times_like(t, x), x, *given)

    def noise_factor(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """Σ √dt (..., n, p), which takes standard normal noise to a step's."""
        return dt.sqrt()[..., None, None] * self.diffusion(t, x, u)

    def mean_rate(self, rate: Rate, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """The mean (...) of a running cost over the step without noise, discounted to its start."""
        return rate(t, x, u)

    def integrate(
        self, rate: Rate, t: Tensor, x: Tensor, u: Tensor, dt: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`advance` and `mean_rate` at once."""
        return self.advance(t, x, u, dt), rate(t, x, u)

    def held(self, u: Tensor, dt: Tensor) -> Tensor:
        """The mean of the controls (..., m) over the step, discounted to its start."""
        return u

    def affine(self, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        """The uncontrolled and the slope of `ControlTerms`."""
        raise NotImplementedError

    def advance(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, terms: ControlTerms | None = None
    ) -> Tensor:
        """The mean next state (..., n). Pass `terms` if they are already known."""
        raise NotImplementedError

    def sample(
        self,
        t: Tensor,
        x: Tensor,
        u: Tensor,
        dt: Tensor,
        noise: Tensor,
        terms: ControlTerms | None = None,
    ) -> Tensor:
        """The next state (..., n) for standard normal `noise` (..., p)."""
        return self.advance(t, x, u, dt, terms) + matvec(self.noise_factor(t, x, u, dt), noise)

    def open_loop(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """Noise-free paths (B, S + 1, n) from `x` (B, n) under `u` (B, S, m). `t`, `dt`: (S,)."""
        path = [x]
        for time, control, duration in zip(t, u.unbind(1), dt, strict=True):
            path.append(self.advance(time, path[-1], control, duration))
        return torch.stack(path, 1)


class EulerTransition(Transition):
    """x' = x + dt (f + G u), which is exactly affine."""

    def affine(self, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        self.count(x)
        t = times_like(t, x)
        uncontrolled = x + dt[..., None] * call(self.dynamics.drift, x, t, x)
        return uncontrolled, dt[..., None, None] * call(self.dynamics.control_matrix, x, t, x)

    def advance(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, terms: ControlTerms | None = None
    ) -> Tensor:
        uncontrolled, slope = terms[:2] if terms else self.affine(t, x, dt)
        return uncontrolled + matvec(slope, u)


class OwnTransition(Transition):
    """A `step` with any dependence on u. Its affine form is a linearisation at u = 0."""

    def affine(self, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        zero = x.new_zeros(self.dynamics.control_dim)

        def steps(controls: Tensor) -> Tensor:
            return torch.stack([self.advance(t, x, u, dt) for u in controls.unbind()], -2)

        slope = differences.jacobian(steps, zero, zero + _CONTROL_PROBE)
        return self.advance(t, x, zero, dt), slope

    def advance(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, terms: ControlTerms | None = None
    ) -> Tensor:
        u = u.expand(*x.shape[:-1], -1)
        following = call(self.dynamics.step, x, times_like(t, x), x, u, times_like(dt, x))
        return self._arrive(x, following)

    def _arrive(self, x: Tensor, following: Tensor) -> Tensor:
        """A step may wrap its angles; paths have to stay continuous."""
        self.count(following)
        return x + wrap_angles(following - x, self.periodic) if self.periodic else following


class SimulatedTransition(OwnTransition):
    """The noise passes through the engine, so a noisy step keeps all that the engine keeps."""

    dynamics: Simulation

    def __init__(self, dynamics: Simulation, periodic: tuple[int, ...]) -> None:
        super().__init__(dynamics, periodic)
        self.quaternions = dynamics.quaternions
        kind = type(dynamics)
        # The engine's shortcuts would pass by what a subclass defines.
        self._has_plain_step = kind.step is Simulation.step
        self._has_plain_noise = kind.diffusion is Simulation.diffusion

    def noise_factor(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        if self._has_plain_noise and self.dynamics.noise.any():
            self.count(x, 1 + self.dynamics.control_dim)
        return super().noise_factor(t, x, u, dt)

    def sample(
        self,
        t: Tensor,
        x: Tensor,
        u: Tensor,
        dt: Tensor,
        noise: Tensor,
        terms: ControlTerms | None = None,
    ) -> Tensor:
        if not (self._has_plain_step and self._has_plain_noise):
            return super().sample(t, x, u, dt, noise)
        return self._arrive(x, self.dynamics.noisy_step(times_like(t, x), x, u, noise))

    def open_loop(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        if not self._has_plain_step or self.dynamics.parameter_names:
            return super().open_loop(t, x, u, dt)
        self.count(u)
        return torch.cat([x.unsqueeze(1), self.dynamics.open_loop(x, u)], 1)


_NODES = (0.0, 0.5, 0.5, 1.0)
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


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
        """What the noise adds to the `mean_rate` in the mean, as it builds up through the step."""
        here, plus, minus = (
            rate(t[..., None], states, u.unsqueeze(-2))
            for states in (x.unsqueeze(-2), *_around(x, self._euler_factor(t, x, u, dt)))
        )
        return (plus + minus - 2 * here).sum(-1) / 4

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


def transition_of(
    dynamics: Dynamics, periodic: tuple[int, ...], integrator: str = "euler", discount: float = 0.0
) -> Transition:
    if isinstance(dynamics, Simulation):
        return SimulatedTransition(dynamics, periodic)
    if integrator == "rk4":
        return RungeKuttaTransition(dynamics, periodic, discount)
    return (EulerTransition if has_control_matrix(dynamics) else OwnTransition)(dynamics, periodic)
