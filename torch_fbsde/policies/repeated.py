"""Compile a controller that is called again and again on few states."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.overrides import has_torch_function

from torch_fbsde._core.mode import solver_mode
from torch_fbsde._native import Guard, Loop, is_tracing

_PATIENCE = 32  # eager calls, which take about as long as it does to record and load the code
_FEW = 64  # states
_ROUNDING = 1e-9  # of the largest control


class Repeated:
    """What it keeps is dropped as soon as anything that the controller reads changes."""

    def __init__(self) -> None:
        self._calls = 0
        self._kept: tuple[Loop, Guard, list[Tensor]] | None = None

    def __reduce__(self) -> Any:
        return Repeated, ()

    def __call__(
        self, function: Callable[..., Tensor], parts: list[nn.Module], step: Tensor, *given: Tensor
    ) -> Tensor:
        """`function(step, *given)`, which reads only `parts`. Each of `given` is (..., ·)."""
        if not _is_plain(given):
            return function(step, *given)
        batch, kept = given[0].shape[:-1], self._kept
        if kept is None or (torch.is_grad_enabled() and any(t.requires_grad for t in kept[2])):
            result = function(step, *given)
            self._calls += not result.requires_grad
            if self._calls == _PATIENCE:
                own = [t for part in parts for t in (*part.buffers(), *part.parameters())]
                self._kept = Loop(lambda *rows: (function(*rows),)), Guard(*parts), own
            return result
        rows = [
            step.expand(batch).reshape(1, -1),
            *(t.reshape(1, batch.numel(), -1) for t in given),
        ]

        def compiled() -> Tensor:
            with solver_mode():
                return kept[0].map([], rows)[0].reshape(*batch, -1)

        def agrees() -> bool:
            expected = function(step, *given)
            slack = _ROUNDING * float(expected.nan_to_num(0, 0, 0).abs().max())
            return torch.allclose(compiled(), expected, 0, slack, equal_nan=True)

        if kept[1].objection(agrees):
            self._kept, self._calls = None, _PATIENCE * bool(kept[1].blind)
            return function(step, *given)
        return compiled()


def _is_plain(given: tuple[Tensor, ...]) -> bool:
    """Whether they are a small batch of float64 numbers, which no derivative or trace follows."""
    x = given[0]
    if is_tracing() or torch.jit.is_tracing() or has_torch_function(given):
        return False
    if not (x.is_cpu and x.dtype == torch.float64 and 0 < x.shape[:-1].numel() <= _FEW):
        return False
    is_followed = (t.requires_grad or forward_ad.unpack_dual(t).tangent is not None for t in given)
    return not any(is_followed) and all(t.shape[:-1] == x.shape[:-1] for t in given)
