"""A recorded function with the numbers that it reads, and its binding to a loop's memory."""

from __future__ import annotations

import functools
from array import array
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._native.assembly import Listing
from torch_fbsde._native.layout import forms_of, layout_of
from torch_fbsde._native.machine import OUT_OF_MEMORY, machine
from torch_fbsde._native.tiers import tier_of


class Output(NamedTuple):
    shape: torch.Size  # of one lane
    dtype: torch.dtype
    by_lane: bool
    planar: bool  # whether its lanes are adjacent in memory

    def allocate(self, rows: int, lanes: int) -> Tensor:
        empty = functools.partial(torch.empty, dtype=self.dtype, device="cpu")
        if self.planar:
            return empty((rows, *self.shape, lanes)).movedim(-1, 1)
        if self.by_lane:
            return empty((rows, lanes, *self.shape))
        return empty((rows, 1, *self.shape)).expand(rows, lanes, *self.shape)


def storage_dtype(tensor: Tensor) -> torch.dtype:
    return torch.float64 if tensor.is_floating_point() else torch.int64


def _as_stored(tensor: Tensor) -> Tensor:
    if tensor.dtype is torch.float64 and tensor.is_contiguous():
        return tensor
    return tensor.to(storage_dtype(tensor)).contiguous()


class Kernel:
    """A listing, with the floats and the tensors that its function read."""

    def __init__(
        self,
        listing: Listing,
        outputs: list[Output],
        numbers: Sequence[float],
        captured: list[Tensor],
    ) -> None:
        self.listing, self.outputs, self.captured = listing, outputs, captured
        self.numbers = array("d", numbers)
        self._stored = [_as_stored(tensor) for tensor in captured]
        self._sizes = array("q", [tensor.numel() for tensor in captured])
        addresses = [
            part.buffer_info()[0] for part in (listing.literals, self.numbers, self._sizes)
        ]
        addresses += [tensor.data_ptr() for tensor in self._stored]
        self.sources = array("q", [0, 0, 0, 1]) * len(addresses)
        self.sources[::4] = array("q", addresses)

    def reading(self, captured: list[Tensor]) -> Kernel:
        """The same function of other tensors."""
        return Kernel(self.listing, self.outputs, self.numbers, captured)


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
        while (layout := layout_of(kernel.listing, forms_of(self._tensors), *sizes)).uneven:
            for k in layout.uneven:
                self._tensors[k] = _evened(self._tensors[k], k >= len(carry) + len(shared))
        self._table = table = layout.head + kernel.sources + layout.sources
        table[-len(layout.sources) :: 4] = array("q", [each.data_ptr() for each in self._tensors])
        self.address, self._run = table.buffer_info()[0], machine().run
        self._tier, self._vectors = tier_of(kernel.listing, *layout.kind), layout.vectors

    def expect(self, steps: int) -> None:
        """Before so many steps are run: switch to translated code if that pays by now."""
        self._table[1] = self._tier.sections(steps * self._vectors)

    def __call__(self, first: int, last: int) -> None:
        self.expect(abs(last - first) + 1)
        if faults := self._run(self.address, first, last):
            _raise_for(faults)


def _evened(tensor: Tensor, has_lanes: bool) -> Tensor:
    """A copy with adjacent entries. What all lanes share stays shared."""
    is_shared = has_lanes and not tensor.stride(1)
    return (tensor[:, :1] if is_shared else tensor).contiguous().expand(tensor.shape)


def relay(
    targets: Bound, projections: Tensor, fitted: Tensor, store: Bound
) -> Callable[[int, int], None]:
    """A function that runs the rows `(first, last)` of a regression, from the last back.

    At each, the output (M,) of `targets` goes through that row of `projections` (S, K, M) into
    `fitted` (K,), and then `store` runs. `projections` may repeat one row.
    """
    (output,), run = targets.outputs, machine().relay
    if not projections[0].is_contiguous():
        projections = projections.contiguous()
    words = [projections.data_ptr(), projections.stride(0), *projections.shape[1:]]
    table = array("q", [*words, output.data_ptr(), fitted.data_ptr()])

    def rows(first: int, last: int, held: object = (projections, fitted)) -> None:
        targets.expect(last - first + 1)
        store.expect(last - first + 1)
        if faults := run(targets.address, table.buffer_info()[0], store.address, first, last):
            _raise_for(faults)

    return rows


def _raise_for(faults: int) -> None:
    if faults & OUT_OF_MEMORY:
        raise MemoryError("there is no memory left for a native loop")
    raise IndexError("index out of range: a function reads past the end of a table")
