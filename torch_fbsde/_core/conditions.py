"""Checks of tensors that neither wait for the device at each, nor break under `torch.vmap`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def surely(condition: Tensor) -> bool:
    """Whether it holds, where that can be read without waiting. Use it only to skip idle work."""
    return condition.is_cpu and bool(condition)


class Checks:
    """A condition on the CPU is read at once, and one on a device at the end of the `with` block.

    The first that failed raises its error, in place of any later one that its NaNs may have caused.
    """

    def __init__(self) -> None:
        self._noted: list[tuple[Tensor, Callable[[], Exception]]] = []

    def require(self, condition: Tensor, error: Callable[[], Exception]) -> None:
        if not condition.is_cpu:
            self._noted.append((condition, error))
        elif not condition:
            raise error()

    def __enter__(self) -> Checks:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        noted = self._noted
        self._noted = []
        if error is not None and not isinstance(error, Exception):  # An interrupt goes on.
            return
        held = torch.stack([condition for condition, _ in noted]).tolist() if noted else []
        if False in held:
            raise noted[held.index(False)][1]() from None


class Unbatched(torch.autograd.Function):
    """Calls a check with plain tensors. Under `vmap` it could not otherwise branch on them."""

    @staticmethod
    def forward(check: Callable[..., None], *tensors: Tensor) -> None:
        check(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: None) -> None:
        """There is nothing to differentiate."""

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[int | None, ...], check: Callable[..., None], *tensors: Tensor
    ) -> tuple[None, None]:
        batches = [
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(tensors, in_dims[1:], strict=True)
        ]
        Unbatched.apply(check, *batches)
        return None, None
