"""What shares a range of work among threads."""

from __future__ import annotations

import ctypes
import itertools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

from torch_fbsde._native.host import exported

_Work = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)


@ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3, _Work, ctypes.c_void_p)
def _on_python_threads(begin: int, end: int, grain: int, work: Any, context: int) -> None:
    count = torch.get_num_threads()
    ends = [begin + (end - begin) * k // count for k in range(count + 1)]
    with ThreadPoolExecutor(count) as pool:
        list(pool.map(work, ends, ends[1:], itertools.repeat(context)))


def parallel_for() -> int:
    """The address of PyTorch's own, or before torch 2.10 of one that is slower to start."""
    return (
        exported("torch_parallel_for")
        or ctypes.cast(_on_python_threads, ctypes.c_void_p).value
        or 0
    )
