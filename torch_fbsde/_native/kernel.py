"""A recorded function with the numbers that it reads, and its binding to a loop's memory."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._native.assembly import Listing
from torch_fbsde._native.machine import OUT_OF_MEMORY, machine
from torch_fbsde._native.tiers import tier_of

_PARALLEL_WORK = 1_000_000  # operations × lanes × steps that pay for starting threads
_TILE, _BLOCK = 32, 256  # lanes: of one instruction, and that share the work of a step
_NARROW = 8  # lanes, up to which translated code runs one vector at a time


class Output(NamedTuple):
    shape: torch.Size  # of one lane
    dtype: torch.dtype
    by_lane: bool
    planar: bool  # whether its lanes are adjacent in memory

    def allocate(self, rows: int, lanes: int) -> Tensor:
        if self.planar:
            return torch.empty((rows, *self.shape, lanes), dtype=self.dtype).movedim(-1, 1)
        if self.by_lane:
            return torch.empty((rows, lanes, *self.shape), dtype=self.dtype)
        stored = torch.empty((rows, 1, *self.shape), dtype=self.dtype)
        return stored.expand(rows, lanes, *self.shape)


def storage_dtype(tensor: Tensor) -> torch.dtype:
    return torch.float64 if tensor.is_floating_point() else torch.int64


def _as_stored(tensor: Tensor) -> Tensor:
    if tensor.dtype is torch.float64 and tensor.is_contiguous():
        return tensor
    return tensor.to(storage_dtype(tensor)).contiguous()


class Kernel:
    """A listing, with the floats and the tensors that its function read.

    Those tensors are `fixed` that the function made itself, or that are part of the listing.
    """

    def __init__(
        self,
        listing: Listing,
        outputs: list[Output],
        numbers: Sequence[float],
        captured: list[Tensor],
        fixed: list[bool],
    ) -> None:
        self.listing, self.outputs, self.captured, self.fixed = listing, outputs, captured, fixed
        self.numbers = array("d", numbers)
        self._stored = [_as_stored(tensor) for tensor in captured]
        self._sizes = array("q", [tensor.numel() for tensor in captured])
        addresses = [
            part.buffer_info()[0] for part in (listing.literals, self.numbers, self._sizes)
        ]
        addresses += [tensor.data_ptr() for tensor in self._stored]
        self.sources = [word for address in addresses for word in (address, 0, 0, 1)]

    def reading(self, captured: list[Tensor]) -> Kernel:
        """The same function of other tensors."""
        return Kernel(self.listing, self.outputs, self.numbers, captured, self.fixed)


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
        """A call runs `rows` steps. An output with a single row is reused by every step."""
        lanes = carry[0].shape[0] if carry else per_lane[0].shape[1]
        self.carry = [tensor.clone(memory_format=torch.contiguous_format) for tensor in carry]
        self.outputs = [
            *into,
            *(each.allocate(rows, lanes) for each in kernel.outputs[len(into) :]),
        ]
        self._kernel, self._inputs = kernel, list[Tensor]()
        flat = not carry and rows > 1 and lanes < _TILE
        code = kernel.listing.code(flat)
        threads = torch.get_num_threads() if code.work * lanes * rows > _PARALLEL_WORK else 1
        width = _TILE if lanes > _TILE else 4
        block = 4 * _BLOCK if flat else min(_BLOCK, -(-lanes // (threads * width)) * width)
        sources = [(tensor.data_ptr(), 0, tensor.stride(0), 1) for tensor in self.carry]
        for tensor in shared:
            tensor, strides, by_entry = self._addressable(tensor, 1)
            sources.append((tensor.data_ptr(), strides[0], 0, by_entry))
        for k, tensor in enumerate((*per_lane, *self.outputs)):
            tensor, strides, by_entry = self._addressable(tensor, 2)
            is_reused = k >= len(per_lane) and tensor.shape[0] == 1
            sources.append(
                (tensor.data_ptr(), 0 if is_reused else strides[0], strides[1], by_entry)
            )
        head = [code.words.buffer_info()[0], 0, lanes, threads, block, flat, *kernel.sources]
        self._table, self._run = array("q", sum(sources, tuple(head))), machine().run
        self.address = self._table.buffer_info()[0]
        kinds = tuple([(step != 0, lane != 0, entry == 1) for _, step, lane, entry in sources])
        self._tier = tier_of(kernel.listing, kinds, flat, lanes * (rows if flat else 1) > _NARROW)
        self._vectors = lanes / 4 if flat else -(-lanes // 4)

    def expect(self, steps: int) -> None:
        """Before so many steps are run: switch to translated code if that pays by now."""
        self._table[1] = self._tier.sections(steps * self._vectors)

    def _addressable(self, tensor: Tensor, leading: int) -> tuple[Tensor, tuple[int, ...], int]:
        """`tensor` or a copy, its strides, and the even stride of its entries after `leading`."""
        strides, by_entry, following = tensor.stride(), 1, None
        sizes = () if tensor.is_contiguous() else tensor.shape[: leading - 1 : -1]
        for size, stride in zip(sizes, strides[::-1], strict=False):
            if size > 1:
                if following is None:
                    by_entry = stride
                elif stride != following:
                    repeats = tensor.shape[1] if leading == 2 and not strides[1] else 0
                    copy = (tensor[:, :1] if repeats else tensor).contiguous()
                    return self._addressable(copy.expand(tensor.shape), leading)
                following = size * stride
        self._inputs.append(tensor)
        return tensor, strides, by_entry

    def __call__(self, first: int, last: int) -> None:
        self.expect(abs(last - first) + 1)
        if faults := self._run(self.address, first, last):
            _raise_for(faults)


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
