"""The state of PyTorch in which the solver works."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def solver_mode() -> Iterator[None]:
    """The same autograd state inside the solver, whatever the caller's is."""
    # Once glibc has freed one large block, it reuses memory for smaller tensors and no longer maps
    # fresh pages for each, which costs more than the arithmetic on them. The block is never
    # touched.
    torch.empty(31 * 2**20, dtype=torch.uint8)
    with torch.inference_mode(False), torch.no_grad():
        yield
