"""A user's own module as a basis."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde.bases.base import Basis
from torch_fbsde.problems.calls import probe, probe_batch


class Custom(Basis):
    """A constant and the module's outputs, with derivatives from autograd."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def setup(self, points: Tensor, generator: torch.Generator) -> None:
        self.module.to(points).eval()
        z = probe_batch(points[0])
        self.size = 1 + probe("basis", self.module, {"z": z}, (None,), x=z).shape[-1]

    def forward(self, z: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(z[..., :1]), self.module(z)], -1)


def as_basis(module: Any) -> Basis:
    if not isinstance(module, nn.Module):
        raise ValueError(
            f"basis is {module!r}. Pass an instance such as Chebyshev(order=2), or an nn.Module "
            "that maps (..., d) to (..., K)."
        )
    return module if isinstance(module, Basis) else Custom(module)


def is_quadratic(basis: nn.Module) -> bool:
    return isinstance(basis, Basis) and basis.is_quadratic
