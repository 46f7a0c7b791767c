"""From a function and examples of its arguments to a kernel."""

from __future__ import annotations

import functools
import hashlib
import pickle
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_fbsde._native import cache, jit
from torch_fbsde._native.graph import Level
from torch_fbsde._native.kernel import Bound, Code, Kernel, Output
from torch_fbsde._native.listing import Area, write
from torch_fbsde._native.lower import Lowering
from torch_fbsde._native.record import UnsupportedError, record
from torch_fbsde._native.routines import host

T = TypeVar("T")
_MISSING: Any = object()


class Recent(dict[Hashable, T]):
    """Of at most `size` entries. Threads may share it, and may then both make one entry."""

    def __init__(self, size: int) -> None:
        self.size = size

    def get_or_make(self, key: Hashable, make: Callable[[], T]) -> T:
        found = self.pop(key, _MISSING)
        value = make() if found is _MISSING else found
        self[key] = value
        for old in list(self)[: -self.size]:
            self.pop(old, None)
        return value


_codes = Recent[Code | str](256)  # or why there is none


class Arguments(NamedTuple):
    """The arguments of a `Loop`."""

    carry: Sequence[Tensor]
    shared: Sequence[Tensor]
    per_lane: Sequence[Tensor]


@torch.no_grad()
def prepare(
    function: Callable[..., Sequence[Tensor]], given: Arguments, varies: Sequence[bool], layout: str
) -> Kernel:
    """`varies` says which of `per_lane` differ between lanes. Any exception means no kernel."""
    carry, shared, per_lane = given
    carried = len(given.carry)
    example = [t[:1] for t in carry] + [t[0] for t in shared] + [t[0, :1] for t in per_lane]
    varying = [True] * carried + [False] * len(shared) + list(varies)
    levels = [Level.LANE if own else Level.STEP for own in varying]
    tape = record(function, [tensor.clone() for tensor in example], wary=False)
    if not all(tensor.is_cpu for tensor in tape.tensors):
        raise UnsupportedError("it uses a tensor that is not on the CPU")
    key = (tape.signature(), tuple(levels), carried, layout == "compact")

    def kernel_of(code: Code) -> Kernel:
        results = (tape.tensors[slot] for slot in tape.results[carried:])
        outputs = [
            Output(result.shape[1:], result.dtype, place.area == Area.OWN, layout == "planar")
            for result, place in zip(results, code.listing.outputs, strict=True)
        ]
        captured = [tape.tensors[slot].detach() for slot in tape.captured]
        return Kernel(code, outputs, tape.numbers, captured)

    def compiled() -> Code | str:
        try:
            stored = cache.fetch(name := jit.key_of(f"{_compiler()} {key}"))
            if stored:
                return Code(*pickle.loads(stored))
            record(function, [tensor.clone() for tensor in example], wary=True)
            listing, module = write(Lowering(tape, levels), carried, key[-1], host().width)
            code = Code(*(parts := (listing, jit.compiled(module))))
            _verify(function, kernel_of(code), given)
        except Exception as error:
            return str(error)
        cache.keep(name, pickle.dumps(parts))
        return code

    known = _codes.get_or_make(key, compiled)
    if isinstance(known, str):
        raise UnsupportedError(known)
    return kernel_of(known)


@functools.cache
def _compiler() -> str:
    """Changes whenever the same recording may get other code."""
    sources = (file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py*")))
    return f"{torch.__version__} {hashlib.sha256(b''.join(sources)).hexdigest()}"


def _verify(function: Callable[..., Sequence[Tensor]], kernel: Kernel, given: Arguments) -> None:
    """Guard against a faulty compiler, on other inputs than the recorded ones."""
    carry, shared = ([t[-1:] for t in part] for part in given[:2])
    per_lane = [t[-1:, -1:] for t in given.per_lane]
    bound = Bound(kernel, carry, shared, per_lane, 1)
    bound(0, 0)
    expected = function(*carry, *(tensor[0] for tensor in (*shared, *per_lane)))
    ours = torch.cat([tensor.flatten() for tensor in bound.carry + bound.outputs])
    theirs = torch.cat([tensor.flatten() for tensor in expected]).to(ours)
    sizes = torch.cat([theirs, *(1e-3 * t.flatten() for t in (*carry, *shared, *per_lane))])
    rounding, floor = (1e-3, 1e-4) if kernel.code.listing.is_single else (1e-6, 1e-9)
    slack = floor * float(sizes.nan_to_num(0, 0, 0).abs().max())
    if not torch.allclose(ours, theirs, rtol=rounding, atol=slack, equal_nan=True):
        raise UnsupportedError("the native and eager results differ")
