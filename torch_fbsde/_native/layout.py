"""How the driver finds its way through a loop's tensors. Only their forms matter here."""

from __future__ import annotations

import itertools
import math
from array import array
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._native.driver import Move, Table
from torch_fbsde._native.host import exported
from torch_fbsde._native.listing import Listing
from torch_fbsde._native.memory import Area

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
    groups, uneven = [list[tuple[int, Move]]() for _ in range(5)], []
    places = [*listing.arguments, *listing.outputs]
    for k, ((shape, strides, _, _), place) in enumerate(zip(forms, places, strict=True)):
        leading, is_output = 1 + (k >= carried + shared), k >= len(listing.arguments)
        by_step, by_lane = strides[0] * (shape[0] > 1), strides[1] if leading == 2 else 0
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
    """That from each entry to the next, if there is one."""
    axes = [(size, stride) for size, stride in zip(shape, strides, strict=True) if size > 1]
    if 0 in shape or not axes:
        return 1
    pairs = zip(axes, axes[1:], strict=False)
    return (
        axes[-1][1] if all(outer[1] == size * stride for outer, (size, stride) in pairs) else None
    )
