"""Tensors as strides into C arrays, and the loops over them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

Index = Sequence[str]
"""A C expression for each dimension."""

_LONGEST = 2**31 - 1


@dataclass(eq=False)
class Block:
    """The memory that some tensors share."""

    values: Tensor  # (size,): all of it, as it was after the call
    name: str = ""
    origin: int = 0  # where its first entry is in the array of that name

    @property
    def is_real(self) -> bool:
        return self.values.is_floating_point()


class CArray(NamedTuple):
    block: Block
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def at(self, index: Index) -> str:
        """The entry, under broadcasting."""
        own = zip(index[len(index) - len(self.shape) :], self.shape, self.strides, strict=True)
        moving = [(k, stride) for k, size, stride in own if size > 1 and stride and k != "0"]
        return self.entry(" + ".join(k if step == 1 else f"{step} * {k}" for k, step in moving))

    def entry(self, distance: str) -> str:
        """The one at this distance in memory from its first."""
        first = self.block.origin + self.offset
        terms = [str(first)] * bool(first or not distance) + [distance] * bool(distance)
        return f"{self.block.name}[{' + '.join(terms)}]"

    def positions(self) -> Tensor:
        """Those of its entries in the block."""
        return torch.arange(len(self.block.values)).as_strided(
            self.shape, self.strides, self.offset
        )


def counters(shape: Sequence[int], letter: str = "i") -> list[str]:
    return [f"{letter}{k}" if size > 1 else "0" for k, size in enumerate(shape)]


def loops(shape: Sequence[int], body: str, letter: str = "i") -> str:
    """Over the `counters` of this shape."""
    pairs = zip(counters(shape, letter), shape, strict=True)
    for k, size in reversed([pair for pair in pairs if pair[1] > 1]):
        body = f"for (long {k} = 0; {k} < {size}; {k}++) {{ {body} }}"
    return body


def literal(number: float, is_real: bool, dtype: torch.dtype) -> str:
    """A number that the type cannot hold becomes the nearest that is neither zero nor infinite."""
    if not is_real:
        return str(max(-_LONGEST, min(int(number), _LONGEST)))
    if not math.isfinite(number):
        return "(real)NAN" if math.isnan(number) else "-" * (number < 0) + "(real)INFINITY"
    info = torch.finfo(dtype)
    size = number and min(max(abs(number), info.tiny), info.max)
    number = math.copysign(size, number)
    return repr(number) if dtype == torch.float64 else f"{number:.8e}f"
