"""Let vector environments fork their workers.

The threads of GNU OpenMP, on which PyTorch runs, do not survive a fork. A child that hands them
work waits for ever, as soon as it builds a problem. So the idle threads end before a fork, and
parent and child each start new ones when they need to. No setting changes.
"""

from __future__ import annotations

import ctypes
import os

from torch_fbsde._native.host import exported

_SOFT_PAUSE = 1  # OpenMP's omp_pause_soft, which keeps all settings


def prepare_for_forks() -> None:
    """This cannot wait for `make_env`, which Stable-Baselines3 first calls after it has forked."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_end_idle_threads)


def _end_idle_threads() -> None:
    # The runtimes of LLVM and Intel, which have the second function, see to forks themselves.
    address = exported("omp_pause_resource_all")
    if address and not exported("__kmpc_fork_call"):
        ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)(address)(_SOFT_PAUSE)
