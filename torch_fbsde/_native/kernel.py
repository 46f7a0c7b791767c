"""A recorded function with the numbers that it reads, and its binding to a loop's memory."""

from __future__ import annotations

import ctypes
import functools
import itertools
from array import array
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._native import driver
from torch_fbsde._native.ir import Routine
from torch_fbsde._native.jit import Compiled, Library, address_of
from torch_fbsde._native.layout import forms_of, layout_of
from torch_fbsde._native.listing import Listing

_CPU = torch.device("cpu")
_TABLES = driver.Table._fields.index("tables")
_MOVES, _MOVE = len(driver.Table._fields), len(driver.Move._fields)


@functools.cache
def _entry(routine: Routine, arguments: int) -> Callable[..., int]:
    return ctypes.CFUNCTYPE(*[ctypes.c_int64] * (1 + arguments))(address_of(routine))


class Code:
    """A listing that has been compiled."""

    def __init__(self, listing: Listing, module: Compiled) -> None:
        self.listing, self._library = listing, Library(module)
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
        self._kernel, self._tensors = kernel, [*self.carry, *shared, *per_lane, *self.outputs]
        sizes = len(carry), len(shared), rows, torch.get_num_threads()
        while (layout := kernel.code.layout(forms_of(self._tensors), *sizes)).uneven:
            for k in layout.uneven:
                self._tensors[k] = _evened(self._tensors[k], k >= len(carry) + len(shared))
        self._table = table = layout.words[:]
        table[_TABLES] = kernel.tables.buffer_info()[0]
        table[_MOVES::_MOVE] = array("q", [self._tensors[k].data_ptr() for k in layout.order])
        self._address = table.buffer_info()[0]
        self._run, self._lanes, self._across = kernel.code.run, lanes, layout.across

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
