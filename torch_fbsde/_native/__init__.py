"""Run small PyTorch functions as native loops, or eagerly where that is not possible.

The solver's recursions make hundreds of steps on tiny tensors, so PyTorch's per-call overhead
is nearly all of their time. Each is written once, in PyTorch. `record` lists its operations,
`lower` turns them into scalar C, `build` compiles and caches that, and `loops` calls it.
"""

from torch_fbsde._native.build import compile_seconds
from torch_fbsde._native.loops import Family, Loop
from torch_fbsde._native.record import is_tracing, routine

__all__ = ["Family", "Loop", "compile_seconds", "is_tracing", "routine"]
