"""One time step of a `Dynamics`, in the form that the solver and the controller use."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import identity, matvec, wrap_angles
from torch_fbsde.problems.calls import call, probe, times_like
from torch_fbsde.problems.dynamics import Dynamics

_CONTROL_PROBE = 2.0**-7


class Transition(nn.Module):
    """x' = coast + gain u + spread ε, with ε standard normal.

    `x` is (..., n), `u` is (..., m), and `t` and `dt` broadcast against `x[..., 0]`.
    """

    def __init__(self, dynamics: Dynamics, periodic: tuple[int, ...]) -> None:
        super().__init__()
        self.dynamics, self.periodic = dynamics, periodic
        self.has_own_step = type(dynamics).step is not Dynamics.step

    def affine(self, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        """coast (..., n) and gain (..., n, m). A system's own step is linearised at u = 0."""
        if self.has_own_step:
            size = self.dynamics.control_dim
            nudges = _CONTROL_PROBE * identity(size, x)
            slopes = [
                self.advance(t, x, u, dt) - self.advance(t, x, -u, dt) for u in nudges.unbind()
            ]
            return self.advance(t, x, x.new_zeros(size), dt), torch.stack(slopes, -1) / (
                2 * _CONTROL_PROBE
            )
        t = times_like(t, x)
        coast = x + dt[..., None] * call(self.dynamics.drift, x, t, x)
        return coast, dt[..., None, None] * call(self.dynamics.control_matrix, x, t, x)

    def advance(
        self,
        t: Tensor,
        x: Tensor,
        u: Tensor,
        dt: Tensor,
        affine: tuple[Tensor, Tensor] | None = None,
    ) -> Tensor:
        """The mean next state (..., n). Pass `affine` if it is already known."""
        if not self.has_own_step:
            coast, gain = affine or self.affine(t, x, dt)
            return coast + matvec(gain, u)
        u = u.expand(*x.shape[:-1], -1)
        following = call(self.dynamics.step, x, times_like(t, x), x, u, times_like(dt, x))
        # A step may wrap its angles; paths have to stay continuous.
        return x + wrap_angles(following - x, self.periodic) if self.periodic else following

    def slopes(self, t: Tensor, x: Tensor, dt: Tensor, below: Tensor, above: Tensor) -> Tensor:
        """∂x'/∂u (..., n, m), by differences between the controls `below` and `above` (..., m)."""
        middle, columns = (below + above) / 2, []
        for unit in identity(below.shape[-1], x).unbind():
            half = unit * (above - middle)
            change = self.advance(t, x, middle + half, dt) - self.advance(t, x, middle - half, dt)
            columns.append(change / (2 * half.sum(-1, keepdim=True)))
        return torch.stack(columns, -1)

    def spread(self, t: Tensor, x: Tensor, dt: Tensor) -> Tensor:
        """Σ √dt: (..., n, p)."""
        return dt.sqrt()[..., None, None] * call(self.dynamics.diffusion, x, times_like(t, x), x)

    def check(self, t: Tensor, x: Tensor, dt: Tensor) -> int:
        """Try the user's methods on states `x` (a, b, n). Returns p."""
        dynamics, at = self.dynamics, {"t": times_like(t, x), "x": x}
        n, m = dynamics.state_dim, dynamics.control_dim
        if self.has_own_step:
            u = x.new_zeros(*x.shape[:-1], m)
            probe("dynamics.step", dynamics.step, at | {"u": u, "dt": times_like(dt, x)}, (n,))
        else:
            probe("dynamics.drift", dynamics.drift, at, (n,))
            probe("dynamics.control_matrix", dynamics.control_matrix, at, (n, m), True)
        return probe("dynamics.diffusion", dynamics.diffusion, at, (n, None), True).shape[-1]
