"""The state of PyTorch in which the solver works."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TypeVar

import torch
from torch.overrides import has_torch_function

Optimiser = TypeVar("Optimiser", bound=torch.optim.Optimizer)
_AUTOCAST_DEVICES = ("cpu", "cuda", "xpu")
_ANY_TENSOR = (torch.empty(0, device="cpu"),)


def cpu_by_default() -> contextlib.AbstractContextManager[object]:
    """New tensors are on the CPU, whatever the caller's default device is."""
    # A default device is a function mode, which slows every call. So none is entered in vain.
    return torch.device("cpu") if has_torch_function(_ANY_TENSOR) else contextlib.nullcontext()


@contextlib.contextmanager
def solver_mode() -> Iterator[None]:
    """No autograd, no autocast and the CPU as the default device, whatever the caller has set.

    All of these belong to the calling thread alone.
    """
    # Once glibc has freed one large block, it reuses memory for smaller tensors and no longer maps
    # fresh pages for each, which costs more than the arithmetic on them. The block is never
    # touched.
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")
    with contextlib.ExitStack() as stack, torch.inference_mode(False), torch.no_grad():
        stack.enter_context(cpu_by_default())
        for kind in filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def on_own_device(optimiser: Optimiser) -> Optimiser:
    """Keep an optimiser from asking at each step whether a GPU is capturing a graph.

    That question initialises CUDA, even for parameters on the CPU. The solver captures no graphs.
    """
    for kind in ("cuda", "accelerator"):  # The name depends on PyTorch's version.
        setattr(optimiser, f"_{kind}_graph_capture_health_check", lambda: None)
    return optimiser
