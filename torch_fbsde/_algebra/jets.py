"""A function's value with its first two derivatives."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Jet(NamedTuple):
    """A function's value (...), gradient (..., n) and Hessian (..., n, n) or (n, n)."""

    value: Tensor
    gradient: Tensor
    hessian: Tensor


def gradient_of(value: Tensor, z: Tensor, keep_graph: bool = True) -> Tensor:
    """The gradient (..., d) of each sample's `value` (...); zero where it does not depend on z."""
    if not value.requires_grad:
        return torch.zeros_like(z)
    (gradient,) = torch.autograd.grad(
        value.sum(), z, create_graph=keep_graph, materialize_grads=True
    )
    return gradient.contiguous()  # That of a sum is an expanded view, which cannot be written to.
