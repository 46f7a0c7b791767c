"""One time step of a `Dynamics`."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import identity, matvec, wrap_angles
from torch_fbsde.problems.calls import call, takes_control, times_like
from torch_fbsde.problems.dynamics import Dynamics, has_control_matrix

_CONTROL_PROBE = 2.0**-7  # Half the width of differences in u: a power of two adds no rounding.


class ControlTerms(NamedTuple):
    """What a control u does in one step: x' = coast + slope u, at the price ½ uᵀ weight u.

    This is the assumption of affine dynamics and a quadratic control cost. It is made by
    `AffineModel`, the greedy laws and their backups, and by nothing else.
    """

    coast: Tensor  # (..., n)
    slope: Tensor  # (..., n, m)
    weight: Tensor  # (..., m, m)


class Transition(nn.Module):
    """`x` is (..., n), `u` is (..., m), and `t` and `dt` broadcast against `x[..., 0]`."""

    def __init__(self, dynamics: Dynamics, periodic: tuple[int, ...]) -> None:
        super().__init__()
        self.dynamics, self.periodic = dynamics, periodic
        self.noise_reads_control = takes_control(dynamics.diffusion)

    def noise_factor(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """Σ √dt (..., n, p), which takes standard normal noise to a step's."""
        given = [u.expand(*x.shape[:-1], -1)] if self.noise_reads_control else []
        diffusion = call(self.dynamics.diffusion, x, times_like(t, x), x, *given)
        return dt.sqrt()[..., None, None] * diffusion

    def affine(self, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        """The coast and the slope of `ControlTerms`."""
        raise NotImplementedError

    def advance(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, terms: ControlTerms | None = None
    ) -> Tensor:
        """The mean next state (..., n). Pass `terms` if they are already known."""
        raise NotImplementedError


class EulerTransition(Transition):
    """x' = x + dt (f + G u), which is exactly affine."""

    def affine(self, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        t = times_like(t, x)
        coast = x + dt[..., None] * call(self.dynamics.drift, x, t, x)
        return coast, dt[..., None, None] * call(self.dynamics.control_matrix, x, t, x)

    def advance(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, terms: ControlTerms | None = None
    ) -> Tensor:
        coast, slope = terms[:2] if terms else self.affine(t, x, dt)
        return coast + matvec(slope, u)


class OwnTransition(Transition):
    """A `step` with any dependence on u. Its affine form is a linearisation at u = 0."""

    def affine(self, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        size = self.dynamics.control_dim
        nudges = (_CONTROL_PROBE * identity(size, x)).unbind()
        changes = [self.advance(t, x, u, dt) - self.advance(t, x, -u, dt) for u in nudges]
        coast = self.advance(t, x, x.new_zeros(size), dt)
        return coast, torch.stack(changes, -1) / (2 * _CONTROL_PROBE)

    def advance(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, terms: ControlTerms | None = None
    ) -> Tensor:
        u = u.expand(*x.shape[:-1], -1)
        following = call(self.dynamics.step, x, times_like(t, x), x, u, times_like(dt, x))
        # A step may wrap its angles; paths have to stay continuous.
        return x + wrap_angles(following - x, self.periodic) if self.periodic else following


def transition_of(dynamics: Dynamics, periodic: tuple[int, ...]) -> Transition:
    return (EulerTransition if has_control_matrix(dynamics) else OwnTransition)(dynamics, periodic)
