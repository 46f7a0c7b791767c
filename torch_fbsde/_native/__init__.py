"""Run small PyTorch functions as native loops, or eagerly where that is not possible.

The solver's recursions make hundreds of steps on tiny tensors, so PyTorch's per-call overhead
is nearly all of their time. Each is written once, in PyTorch. `record` lists its operations,
`lower` turns those in `operations` into a `graph` of scalar ones, and `assembly` writes that as
code for one `machine`, which `build` compiles and caches. `loops` runs it, as a `kernel` bound to
memory in some `layout`. When `tiers` finds that it pays, `translation` turns the code into `x86`
by its `recipes`. `reuse` shares a recording within a solve, and `watch` notices when an older one
is out of date. `dense` runs the one thing that suits the machine badly, a small network.
"""

from torch_fbsde._native.build import compile_seconds
from torch_fbsde._native.dense import DenseTape
from torch_fbsde._native.kernel import relay
from torch_fbsde._native.loops import Loop, Rows, log_eager
from torch_fbsde._native.record import call_exactly, is_tracing, routine
from torch_fbsde._native.reuse import Recordings, SharedRecording
from torch_fbsde._native.watch import Guard

__all__ = [
    "DenseTape",
    "Guard",
    "Loop",
    "Recordings",
    "Rows",
    "SharedRecording",
    "call_exactly",
    "compile_seconds",
    "is_tracing",
    "log_eager",
    "relay",
    "routine",
]
