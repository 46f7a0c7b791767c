"""A recorded function with the numbers that it reads, and its binding to a loop's tensors."""

from __future__ import annotations

import ctypes
import functools
import itertools
import math
from array import array
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._native import driver
from torch_fbsde._native.driver import Move, Table
from torch_fbsde._native.ir import Routine
from torch_fbsde._native.jit import Compiled, Library, address_of
from torch_fbsde._native.listing import Area, Listing
from torch_fbsde._native.routines import exported

_PARALLEL_WORK = 1_000_000  # operations × lanes × steps that pay for waking threads
_BLOCK = 128  # lanes at most, which share each step's common work while their cells stay cached

Form = tuple[torch.Size, tuple[int, ...], torch.dtype, bool]
"""A tensor's shape, strides and dtype, and whether it is on the CPU."""


def forms_of(tensors: Sequence[Tensor]) -> tuple[Form, ...]:
    return tuple([(each.shape, each.stride(), each.dtype, each.is_cpu) for each in tensors])


def lanes_of(forms: Sequence[Form], carried: int, shared: int) -> int:
    """For those of the carry, the shared tensors and the rest."""
    return forms[0][0][0] if carried else forms[shared][0][1]


class Layout(NamedTuple):
    """The words of a `Table` and its moves, without the addresses of tensors and tables."""

    words: array[int]
    order: list[int]  # the tensor of each move
    uneven: list[int]  # the tensors that have to be copied first, since no one stride fits
    across: bool  # whether a vector holds several steps of one lane, since there are few lanes


def layout_of(
    listing: Listing,
    functions: Sequence[int],
    forms: tuple[Form, ...],
    carried: int,
    shared: int,
    rows: int,
    threads: int,
) -> Layout:
    """For `rows` steps at a call. A tensor with a single row serves every step."""
    lanes = lanes_of(forms, carried, shared)
    across = not carried and lanes < min(rows, 2 * listing.width)
    threads = threads if listing.work * lanes * rows > _PARALLEL_WORK else 1
    blocks = threads * (1 + lanes // (threads * _BLOCK))  # Each thread has as many.
    block = 1 if across or not lanes else math.ceil(lanes / (blocks * listing.width))
    groups = [list[tuple[int, Move]]() for _ in range(5)]
    uneven = []
    places = [*listing.arguments, *listing.outputs]
    for k, ((shape, strides, _, _), place) in enumerate(zip(forms, places, strict=True)):
        leading = 1 + (k >= carried + shared)
        is_output = k >= len(listing.arguments)
        by_step = strides[0] * (shape[0] > 1)
        by_lane = strides[1] if leading == 2 else 0
        by_entry = _even_stride(shape[leading:], strides[leading:])
        uneven += [k] * (by_entry is None)
        steps = (
            (0, strides[0]) if k < carried else (by_lane, by_step) if across else (by_step, by_lane)
        )
        area = 0 if k < carried else (1 if place.area == Area.COMMON else 3) + is_output
        groups[area] += [(k, Move(0, *steps, by_entry or 0, place.size, place.cell))] * bool(
            place.size
        )
    table = Table._make(
        [
            *functions,
            exported("torch_parallel_for") if threads > 1 else 0,
            0,
            block,
            *listing.cells[: Area.AFTER],
            *itertools.accumulate(map(len, groups)),
        ]
    )
    moves = list(itertools.chain(*groups))
    words = array("q", itertools.chain(table, *(move for _, move in moves)))
    return Layout(words, [k for k, _ in moves], uneven, across)


def _even_stride(shape: Sequence[int], strides: Sequence[int]) -> int | None:
    """The stride from each entry to the next, if there is one."""
    axes = [(size, stride) for size, stride in zip(shape, strides, strict=True) if size > 1]
    if 0 in shape or not axes:
        return 1
    pairs = zip(axes, axes[1:], strict=False)
    return (
        axes[-1][1] if all(outer[1] == size * stride for outer, (size, stride) in pairs) else None
    )


_CPU = torch.device("cpu")
_TABLES = driver.Table._fields.index("tables")
_MOVES = len(driver.Table._fields)
_MOVE = len(driver.Move._fields)


@functools.cache
def _entry(routine: Routine, arguments: int) -> Callable[..., int]:
    return ctypes.CFUNCTYPE(*[ctypes.c_int64] * (1 + arguments))(address_of(routine))


class Code:
    """A listing that has been compiled."""

    def __init__(self, listing: Listing, module: Compiled) -> None:
        self.listing = listing
        self._library = Library(module)
        self.run = _entry(Routine(driver.run, (listing.width,)), 5)
        own = functools.partial(layout_of, listing, list(self._library.addresses.values()))
        self.layout = functools.lru_cache(maxsize=32)(own)


class Output(NamedTuple):
    shape: torch.Size  # of one lane
    dtype: torch.dtype
    by_lane: bool
    planar: bool  # whether its lanes are adjacent in memory

    def allocate(self, rows: int, lanes: int) -> Tensor:
        if self.planar:
            return torch.empty(rows, *self.shape, lanes, dtype=self.dtype, device=_CPU).movedim(
                -1, 1
            )
        table = torch.empty(
            rows, lanes if self.by_lane else 1, *self.shape, dtype=self.dtype, device=_CPU
        )
        return table if self.by_lane or lanes == 1 else table.expand(rows, lanes, *self.shape)


class Kernel:
    """Code, with the floats and the tensors that its function read."""

    def __init__(
        self, code: Code, outputs: list[Output], numbers: Sequence[float], captured: list[Tensor]
    ) -> None:
        self.code = code
        self.outputs = outputs
        self.numbers = array("d", numbers)
        self._stored = [tensor.contiguous() for tensor in captured]
        sizes = ((each.shape[0] if each.dim() else 1, each.numel()) for each in captured)
        self._sizes = array("q", itertools.chain.from_iterable(sizes))
        own = (code.listing.literals, self.numbers, self._sizes)
        self.tables = array("q", [each.buffer_info()[0] for each in own])
        self.tables.extend([tensor.data_ptr() for tensor in self._stored])


class Bound:
    """A kernel with its memory. Calling it with `(first, last)` runs those steps, inclusive."""

    def __init__(
        self,
        kernel: Kernel,
        carry: Sequence[Tensor],
        shared: Sequence[Tensor],
        per_lane: Sequence[Tensor],
        rows: int,
        into: Sequence[Tensor] = (),
    ) -> None:
        """A call runs `rows` steps. A tensor with a single row serves every step."""
        lanes = carry[0].shape[0] if carry else per_lane[0].shape[1]
        self.carry = [tensor.clone(memory_format=torch.contiguous_format) for tensor in carry]
        self.outputs = [
            *into,
            *[each.allocate(rows, lanes) for each in kernel.outputs[len(into) :]],
        ]
        self._kernel = kernel
        self._tensors = [*self.carry, *shared, *per_lane, *self.outputs]
        sizes = len(carry), len(shared), rows, torch.get_num_threads()
        while (layout := kernel.code.layout(forms_of(self._tensors), *sizes)).uneven:
            for k in layout.uneven:
                self._tensors[k] = _evened(self._tensors[k], k >= len(carry) + len(shared))
        self._table = table = layout.words[:]
        table[_TABLES] = kernel.tables.buffer_info()[0]
        table[_MOVES::_MOVE] = array("q", [self._tensors[k].data_ptr() for k in layout.order])
        self._address = table.buffer_info()[0]
        self._run = kernel.code.run
        self._lanes = lanes
        self._across = layout.across

    def __call__(self, first: int, last: int) -> None:
        if self._across:
            span = (0, self._lanes - 1, min(first, last), max(first, last) + 1)
        else:
            span = (first, last, 0, self._lanes)
        if self._lanes and (faults := self._run(self._address, *span)):
            _raise_for(faults)


def _evened(tensor: Tensor, has_lanes: bool) -> Tensor:
    """A copy with adjacent entries. What all lanes share stays shared."""
    is_shared = has_lanes and not tensor.stride(1)
    return (tensor[:, :1] if is_shared else tensor).contiguous().expand(tensor.shape)


def _raise_for(faults: int) -> None:
    if faults & driver.OUT_OF_MEMORY:
        raise MemoryError("there is no memory left for a native loop")
    raise IndexError("index out of range: a function reads past the end of a table")
