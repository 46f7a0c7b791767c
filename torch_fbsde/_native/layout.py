"""How the machine finds its way through a loop's tensors. Only their forms matter here."""

from __future__ import annotations

import functools
from array import array
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._native.assembly import Listing
from torch_fbsde._native.translation import Strides

_PARALLEL_WORK = 1_000_000  # operations × lanes × steps that pay for starting threads
_TILE, _BLOCK = 32, 256  # lanes: of one instruction, and that share the work of a step
_NARROW = 8  # lanes, up to which translated code runs one vector at a time

Form = tuple[torch.Size, tuple[int, ...], torch.dtype, bool]
"""A tensor's shape, strides and dtype, and whether it is on the CPU."""


def forms_of(tensors: Sequence[Tensor]) -> tuple[Form, ...]:
    return tuple([(each.shape, each.stride(), each.dtype, each.is_cpu) for each in tensors])


def lanes_of(forms: Sequence[Form], carried: int, shared: int) -> int:
    """For those of the carry, the shared tensors and the rest."""
    return forms[0][0][0] if carried else forms[shared][0][1]


class Layout(NamedTuple):
    """The parts of machine.c's `Table` that hold no address of a tensor."""

    head: array[int]
    sources: array[int]  # those of the arguments and the outputs
    uneven: list[int]  # which of those have to be copied first, since no one stride fits
    kind: tuple[tuple[Strides, ...], bool, bool]  # what `tier_of` asks for
    vectors: float  # of one step


@functools.lru_cache(maxsize=1024)
def layout_of(
    listing: Listing, forms: tuple[Form, ...], carried: int, shared: int, rows: int, threads: int
) -> Layout:
    """For `rows` steps at a call. A tensor with a single row serves every step."""
    lanes = lanes_of(forms, carried, shared)
    flat = not carried and rows > 1 and lanes < _TILE
    code = listing.code(flat)
    threads = threads if code.work * lanes * rows > _PARALLEL_WORK else 1
    width = _TILE if lanes > _TILE else 4
    block = 4 * _BLOCK if flat else min(_BLOCK, -(-lanes // (threads * width)) * width)
    sources: list[tuple[int, int, int | None]] = []
    for k, (shape, strides, _, _) in enumerate(forms):
        leading, by_step = 1 + (k >= carried + shared), strides[0] * (shape[0] > 1)
        by_entry = _even_stride(shape[leading:], strides[leading:])
        if k < carried:
            sources.append((0, strides[0], by_entry))
        else:
            sources.append((by_step, strides[1] if leading == 2 else 0, by_entry))
    kinds = tuple((by_step != 0, by_lane != 0, entry == 1) for by_step, by_lane, entry in sources)
    return Layout(
        array("q", [code.words.buffer_info()[0], 0, lanes, threads, block, flat]),
        array("q", [stride or 0 for source in sources for stride in (0, *source)]),
        [k for k, source in enumerate(sources) if source[-1] is None],
        (kinds, flat, lanes * (rows if flat else 1) > _NARROW),
        lanes / 4 if flat else -(-lanes // 4),
    )


def _even_stride(shape: Sequence[int], strides: Sequence[int]) -> int | None:
    """That from each entry to the next, if there is one."""
    axes = [(size, stride) for size, stride in zip(shape, strides, strict=True) if size > 1]
    if 0 in shape or not axes:
        return 1
    pairs = zip(axes, axes[1:], strict=False)
    return (
        axes[-1][1] if all(outer[1] == size * stride for outer, (size, stride) in pairs) else None
    )
