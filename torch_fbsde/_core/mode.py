"""The state of PyTorch in which the solver works."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch
from torch.overrides import has_torch_function

from torch_fbsde._core.limits import refusing_oversize

_AUTOCAST_DEVICES = ("cpu", "cuda", "xpu")
_ANY_TENSOR = (torch.empty(0, device="cpu"),)


def cpu_by_default() -> contextlib.AbstractContextManager[object]:
    """New tensors are on the CPU, whatever the caller's default device is."""
    # A default device is a function mode, which slows every call. So none is entered in vain.
    return torch.device("cpu") if has_torch_function(_ANY_TENSOR) else contextlib.nullcontext()


@contextlib.contextmanager
def solver_mode() -> Iterator[None]:
    """No autograd, no autocast and the CPU as the default device, whatever the caller has set.

    All of these belong to the calling thread alone. Running out of memory is a `ValueError`.
    """
    with contextlib.ExitStack() as stack, torch.inference_mode(False), torch.no_grad():
        stack.enter_context(refusing_oversize())
        stack.enter_context(cpu_by_default())
        for kind in filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield
