"""Where a kernel keeps its data: in *cells*, each of which is a vector of lanes, and in tables."""

from __future__ import annotations

import enum
from array import array
from collections.abc import Sequence
from typing import NamedTuple

from torch_fbsde._native.graph import LITERALS, NUMBERS, SIZES, Graph


class Area(enum.IntEnum):
    """In the order of a section's arguments. After them comes a list of the tables' addresses."""

    COMMON = 0  # what all lanes share
    SCRATCH = 1
    OWN = 2  # one vector's arguments and outputs
    BEFORE = 3  # its carry
    AFTER = 4


class Place(NamedTuple):
    area: Area
    cell: int
    size: int  # in cells


class Memory:
    """The plan of it.

    Attributes:
        tables: The slot of each: the literals, the numbers, the captured tensors' lengths, and
            those tensors.
        places: That of each node which is in cells.
        cells: How many of each area are taken.
    """

    def __init__(self, graph: Graph, captured: Sequence[int], width: int) -> None:
        self.width, self.literals = width, array("q", b"".join(graph.literals))
        self.tables = [LITERALS, NUMBERS, SIZES, *captured]
        self.places: dict[int, Place] = {}
        self.cells = [0] * len(Area)

    def reserve(self, area: Area, count: int) -> Place:
        self.cells[area] += count
        return Place(area, self.cells[area] - count, count)
