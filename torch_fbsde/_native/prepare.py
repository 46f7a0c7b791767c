"""From a function and examples of its arguments to a kernel."""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fbsde._native.assembly import Listing
from torch_fbsde._native.graph import Level
from torch_fbsde._native.kernel import Bound, Kernel, Output, storage_dtype
from torch_fbsde._native.lower import Lowering
from torch_fbsde._native.machine import machine
from torch_fbsde._native.record import UnsupportedError, record

_listings: dict[Any, Listing | str] = {}  # or why there is none


class Arguments(NamedTuple):
    """Those of a `Loop`."""

    carry: Sequence[Tensor]
    shared: Sequence[Tensor]
    per_lane: Sequence[Tensor]


@torch.no_grad()
def prepare(
    function: Callable[..., Sequence[Tensor]], given: Arguments, varies: Sequence[bool], layout: str
) -> Kernel:
    """`varies` says which of `per_lane` differ between lanes. Any exception means no kernel."""
    machine()
    (carry, shared, per_lane), carried = given, len(given.carry)
    example = [t[:1] for t in carry] + [t[0] for t in shared] + [t[0, :1] for t in per_lane]
    varying = [True] * carried + [False] * len(shared) + list(varies)
    levels = [Level.LANE if own else Level.STEP for own in varying]
    tape = record(function, [tensor.clone() for tensor in example], wary=False)
    if not all(tensor.is_cpu for tensor in tape.tensors):
        raise UnsupportedError("it uses a tensor that is not on the CPU")
    key = (tape.signature(), tuple(levels), carried, layout == "compact")

    def kernel_of(listing: Listing) -> Kernel:
        results = [tape.tensors[slot] for slot in tape.results]
        outputs = [
            Output(result.shape[1:], storage_dtype(result), own, layout == "planar")
            for result, own in zip(results, listing.varies, strict=True)
        ]
        captured = [tape.tensors[slot].detach() for slot in tape.captured]
        return Kernel(listing, outputs[carried:], tape.numbers, captured)

    if key not in _listings:
        try:
            record(function, [tensor.clone() for tensor in example], wary=True)
            with _without_collection():
                listing = Listing(Lowering(tape, levels), len(levels), carried, key[-1])
                _verify(function, kernel_of(listing), given)
            _listings[key] = listing
        except Exception as error:
            _listings[key] = str(error)
    if isinstance(known := _listings[key], str):
        raise UnsupportedError(known)
    return kernel_of(known)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """A graph is very many small tuples with no cycles, which the collector would walk in vain."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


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
    slack = 1e-9 * float(sizes.nan_to_num(0, 0, 0).abs().max())
    if not torch.allclose(ours, theirs, rtol=1e-6, atol=slack, equal_nan=True):
        raise UnsupportedError("the native and eager results differ")
