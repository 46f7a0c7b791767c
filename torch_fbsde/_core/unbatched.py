"""Checks that work under `torch.vmap`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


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
