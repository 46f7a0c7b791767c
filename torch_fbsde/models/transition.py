"""One time step of a `Dynamics`, under a control that is held: Euler's, its own, or an engine's.

`integrators.py` has the steps of higher order.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_fbsde._algebra import differences
from torch_fbsde._algebra.linalg import matvec, wrap_angles
from torch_fbsde.problems.calls import call, takes_control, times_like
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.problems.jumps import JumpProcess, Outcomes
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


class Spread(NamedTuple):
    """How the next state lies around its mean: by `factor` × standard normal noise, plus one
    of each of the `outcomes`.
    """

    factor: Tensor | None  # (..., n, p)
    outcomes: Sequence[Outcomes] = ()

    def padded(self, count: int) -> Spread:
        """With so many more states, which stay as they are."""
        factor = None if self.factor is None else pad(self.factor, (0, 0, 0, count))
        return Spread(factor, [Outcomes(p, pad(moves, (0, count))) for p, moves in self.outcomes])


class Transition(nn.Module):
    """`x` is (..., n), `u` is (..., m), and `t` and `dt` broadcast against `x[..., 0]`."""

    calls: int | None = None  # how many states have been stepped, once that is set to a number
    quaternions: tuple[int, ...] = ()  # the coordinates at which they begin
    # The rate matters only to a cost that is integrated.
    integrator = "euler"
    substeps = 1
    rounding = 1.0  # by how much it magnifies that of the user's functions
    discount = 0.0

    def __init__(self, dynamics: Dynamics, periodic: tuple[int, ...]) -> None:
        super().__init__()
        self.dynamics = dynamics
        self.periodic = periodic
        self.process: JumpProcess | None = None  # Without one, the noise is Gaussian.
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

    def spread(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, is_diffusive: bool) -> Spread:
        """It leaves out the Brownian noise, unless it `is_diffusive`."""
        return Spread(self.noise_factor(t, x, u, dt) if is_diffusive else None)

    def rate_of_noise(self, rate: Rate, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """What the noise adds to the `mean_rate` in the mean, as it builds up through the step."""
        raise NotImplementedError

    def mean_rate(self, rate: Rate, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """The mean (...) of a running cost over the step without noise, discounted to its start."""
        return rate(t, x, u)

    def integrate(
        self, rate: Rate, t: Tensor, x: Tensor, u: Tensor, dt: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`advance` and `mean_rate` at once."""
        return self.advance(t, x, u, dt), rate(t, x, u)

    def priced_at_start(self) -> Transition:
        """The cheapest step that is as stable, and whose `mean_rate` is that at its start."""
        return self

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
