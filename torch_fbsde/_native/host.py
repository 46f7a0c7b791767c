"""The processor that code is written for, and what PyTorch's own library lends to that code."""

from __future__ import annotations

import ctypes
import functools
from pathlib import Path
from typing import NamedTuple

import torch

_LIBRARIES = ("libtorch_cpu.so", "libtorch_cpu.dylib", "torch_cpu.dll")


class Processor(NamedTuple):
    """In LLVM's words."""

    triple: str
    name: str
    features: str

    @property
    def width(self) -> int:
        """How many doubles its widest vector holds."""
        features = self.features.split(",")
        return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


@functools.cache
def host() -> Processor:
    from llvmlite import binding

    features = binding.get_host_cpu_features().flatten()
    return Processor(binding.get_process_triple(), binding.get_host_cpu_name(), features)


@functools.cache
def exported(name: str) -> int:
    """The address of a C function in PyTorch's library, or 0 if this build has none so named."""
    files = (Path(torch.__file__).with_name("lib") / each for each in _LIBRARIES)
    found = (getattr(ctypes.CDLL(str(file)), name, None) for file in files if file.exists())
    return ctypes.cast(next(found, None) or 0, ctypes.c_void_p).value or 0
