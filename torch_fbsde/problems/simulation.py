"""Dynamics that a physics engine steps."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_tensor, as_vector
from torch_fbsde.problems.dynamics import Dynamics

_PUSH = 1e-4  # of a control's range: the width of the differences that give Σ
_SAME_STEP = 1e-5  # of dt, which allows for float32
_LINEARISED = ContextVar("linearised", default=False)


@contextlib.contextmanager
def linearised(is_on: bool = True) -> Iterator[None]:
    """Within it, autograd gets an engine's own slopes of its frames, and no curvature."""
    token = _LINEARISED.set(is_on)
    try:
        yield
    finally:
        _LINEARISED.reset(token)


def is_linearised(x: Tensor) -> bool:
    return _LINEARISED.get() and x.requires_grad


class Simulation(Dynamics):
    """It has a time step and control limits of its own, and white noise is added to the controls.

    Args:
        dt: The duration of one step.
        control_range: (2, m). A side may be infinite.
        quaternions: The coordinates of the state at which unit quaternions begin.
        noise: σ, a number or (m,). A step adds σ ε / √dt to the controls, after their limits.
        **sizes: As for `Dynamics`.
    """

    is_black_box = True
    parameter_names: tuple[str, ...] = ()  # those that its engine takes
    control_range: Tensor
    noise: Tensor

    def __init__(
        self,
        dt: float,
        control_range: Tensor,
        quaternions: tuple[int, ...],
        noise: Any,
        **sizes: Any,
    ) -> None:
        super().__init__(**sizes)
        self.dt = dt
        self.quaternions = quaternions
        sigma = as_tensor("noise", noise)
        sigma = sigma.repeat(self.control_dim) if sigma.dim() == 0 else sigma
        if (sigma < 0).any():
            raise ValueError(f"noise is {noise!r}. Pass numbers that are at least 0.")
        self.register_buffer("control_range", control_range)
        self.register_buffer("noise", as_vector("noise", sigma, self.control_dim, "control"))

    def _roll(self, x: Tensor, u: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        """The states (B, S, n) after any controls (B, S, m) from `x` (B, n), or NaN on failure."""
        raise NotImplementedError

    def _advance(self, x: Tensor, u: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        """The `parameters` have the leading dimensions of `x`."""
        batch = x.shape[:-1]
        leading = x.dim() - 1
        if batch != u.shape[:-1]:
            batch = torch.broadcast_shapes(batch, u.shape[:-1])
            x = x.expand(*batch, -1)
            u = u.expand(*batch, -1)
        rows = {
            name: each.expand(batch + each.shape[leading:]).reshape(batch.numel(), -1)
            for name, each in parameters.items()
        }
        ends = self._roll(x.reshape(-1, x.shape[-1]), u.reshape(-1, 1, self.control_dim), rows)
        return ends.reshape(x.shape)

    def _within_range(self, u: Tensor) -> Tensor:
        return u.clamp(*self.control_range.to(u))

    def holding(self, x: Tensor, idle: Tensor) -> Tensor:
        """The controls (..., m) that ask for no change from the states (..., n).

        Those that know of no pose are as in `idle`.
        """
        return idle.expand(*x.shape[:-1], -1)

    def film(
        self, x: Tensor, parameters: Mapping[str, Tensor], camera: str | None, size: tuple[int, int]
    ) -> Any:
        """Pictures (T, height, width, 3) of the states (T, n)."""
        raise NotImplementedError

    def step(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, **parameters: Tensor) -> Tensor:
        """The next state (..., n) before noise, or NaN if the simulation is unstable."""
        self.require_steps(torch.as_tensor(dt))
        return self._advance(x, self._within_range(u), parameters)

    def open_loop(self, x: Tensor, u: Tensor) -> Tensor:
        """The states (B, S, n) after each of the controls (B, S, m), from `x` (B, n).

        This is faster than S steps, and equals them up to the tolerance of the engine.
        """
        return self._roll(x, self._within_range(u), {})

    def noisy_step(
        self, t: Tensor, x: Tensor, u: Tensor, draws: Tensor, **parameters: Tensor
    ) -> Tensor:
        """The same for standard normal `draws` (..., m)."""
        u = self._within_range(u) + self.noise.to(x) / self.dt**0.5 * draws
        return self._advance(x, u, parameters)

    def diffusion(self, t: Tensor, x: Tensor, **parameters: Tensor) -> Tensor:
        """Σ (..., n, m): what the noise does to first order. It takes m + 1 steps of the engine."""
        if not self.noise.any():
            return x.new_zeros(self.state_dim, self.control_dim)
        widths = _PUSH * self.control_range.double().diff(dim=0)[0].nan_to_num(posinf=1)
        pushes = torch.cat([0 * widths[None], widths.diag()]).to(x.device)
        u = self.holding(x.double(), self._within_range(pushes[0])).unsqueeze(-2) + pushes
        each = {name: value.unsqueeze(x.dim() - 1) for name, value in parameters.items()}
        ends = self._advance(x.double().unsqueeze(-2), u, each)
        sizes = (self.noise / (widths * self.dt)).to(ends)
        return ((ends[..., 1:, :] - ends[..., :1, :]).mT * sizes).to(x)

    def require_steps(self, dt: Tensor) -> None:
        """Refuse steps (...) of another length than the engine's."""
        wrong = (dt - self.dt).abs() > _SAME_STEP * self.dt
        if wrong.any():
            raise ValueError(
                f"A step of the simulator lasts {self.dt:g}, not {float(dt[wrong][0]):g}. Leave "
                f"dt out and make the horizon a multiple of {self.dt:g}, or change frame_skip."
            )

    def require_start(self, x0: Tensor) -> None:
        """Refuse a start (n,) without an attitude."""
        for start in self.quaternions:
            if not x0[start : start + 4].any():
                raise ValueError(
                    f"x0[{start}:{start + 4}] is a quaternion, and cannot be zero. Pass "
                    "[1, 0, 0, 0] there for no rotation."
                )

    def limits_within(self, limits: Tensor | None) -> Tensor | None:
        """What a problem's `limits` (2, m) leave of the engine's own."""
        own = self.control_range.to("cpu", torch.float64, copy=True)
        if limits is None:
            return own if own.isfinite().any() else None
        both = limits.clamp(*own)
        if not (both[0] < both[1]).all():
            raise ValueError(
                f"control_limits lie outside the model's, which are {own[0].tolist()} to "
                f"{own[1].tolist()}. Leave them out, or change the model's."
            )
        return both
