"""The state of PyTorch in which the solver works, and the loan of its threads to an engine."""

from __future__ import annotations

import contextlib
import threading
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


_lent = threading.local()


def engine_threads() -> int:
    """As many as PyTorch has, or had before it lent them."""
    return getattr(_lent, "threads", 0) or torch.get_num_threads()


@contextlib.contextmanager
def lend_threads() -> Iterator[None]:
    """PyTorch keeps one thread. Idle ones spin for a while, on the cores that the engine needs."""
    before = getattr(_lent, "threads", 0), torch.get_num_threads()
    _lent.threads = engine_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        _lent.threads = before[0]
        torch.set_num_threads(before[1])
