"""A value function that is fitted on a logarithmic scale."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.jets import Jet
from torch_fbsde._algebra.linalg import outer, rows_of
from torch_fbsde.values.frames import Frames
from torch_fbsde.values.value import FittedValue

_LARGEST_EXPONENT = 200.0


class LogValueFunction(FittedValue):
    """v_i(x) = base_i + exp(φ(z(x)) · α_i).

    Over a domain, the value has cliffs many times higher than the valleys in which the controller
    lives. A plain fit rings beside them, and the minimisation chases its troughs. On this scale
    errors are relative, and the fit cannot sink below `base`.
    """

    KIND = "LogValueFunction"
    base: Tensor  # (N + 1,)

    def __init__(self, times: Tensor, frames: Frames, basis: nn.Module, seed: int = 0) -> None:
        super().__init__(times, frames, basis, seed)
        self.register_buffer("base", torch.full_like(times, -1.0))

    def at(self, step: Tensor | int, x: Tensor) -> Tensor:
        return rows_of(self.base, step) + super().at(step, x).clamp(max=_LARGEST_EXPONENT).exp()

    def jet(self, step: Tensor | int, x: Tensor) -> Jet:
        exponent, gradient, hessian = super().jet(step, x)
        height = exponent.clamp(max=_LARGEST_EXPONENT).exp()
        hessian = height[..., None, None] * (hessian + outer(gradient, gradient))
        return Jet(rows_of(self.base, step) + height, height.unsqueeze(-1) * gradient, hessian)
