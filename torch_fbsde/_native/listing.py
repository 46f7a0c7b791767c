"""Write a lowered tape as three functions, one for each `Level`, on one vector of lanes."""

from __future__ import annotations

from array import array
from typing import NamedTuple

from torch_fbsde._native.graph import Level, owners
from torch_fbsde._native.ir import Module
from torch_fbsde._native.lower import Lowering
from torch_fbsde._native.memory import Area, Memory, Place
from torch_fbsde._native.record import UnsupportedError
from torch_fbsde._native.schedule import schedule
from torch_fbsde._native.section import Section


class Listing(NamedTuple):
    """What the driver has to know of those functions."""

    width: int  # the lanes of a vector: the processor's doubles, or its floats if `is_single`
    is_single: bool  # whether it has a float32 network, whose rounding differs from PyTorch's
    cells: list[int]  # how many each area needs
    arguments: list[Place]  # One that is never read has no cells.
    outputs: list[Place]  # the results that are not carried
    literals: array[int]
    work: int  # about how many operations a lane makes in a step


def write(lowering: Lowering, carried: int, compact: bool, doubles: int) -> tuple[Listing, Module]:
    """For a processor whose vectors hold so many `doubles`.

    The first `carried` results are the next step's first arguments. If `compact`, a result that is
    the same in all lanes is stored once.
    """
    graph, module, is_single = lowering.graph, Module(), lowering.has_single_products
    memory = Memory(graph, lowering.tape.captured, doubles * (1 + is_single))
    checks, results = owners(lowering.checks), list(map(owners, lowering.results))
    order = schedule(graph, [*checks, *(number for result in results for number in result)])
    sections = [
        Section(module, graph, memory, level, [k for k in order if graph.levels[k] == level])
        for level in Level
    ]

    needed = set(order)
    for k, number in enumerate(lowering.arguments):
        area = Area.OWN if graph.levels[number] == Level.LANE else Area.COMMON
        count = graph.sizes[number] * (k < carried or number in needed)
        memory.places[number] = memory.reserve(Area.BEFORE if k < carried else area, count)
    targets = []
    for k, (result, nodes) in enumerate(zip(lowering.results, results, strict=True)):
        varies = not compact or any(graph.levels[number] == Level.LANE for number in nodes)
        area = Area.AFTER if k < carried else Area.OWN if varies else Area.COMMON
        if k < carried and result.size != graph.sizes[lowering.arguments[k]]:
            raise UnsupportedError("its carry changes in size")
        targets.append(memory.reserve(area, result.size))
        sections[Level.STEP if area == Area.COMMON else Level.LANE].deliver(result, targets[-1])

    for section in sections:
        section.write(set(checks))
    listing = Listing(
        memory.width,
        is_single,
        memory.cells,
        [memory.places[number] for number in lowering.arguments],
        targets[carried:],
        memory.literals,
        sections[Level.LANE].work,
    )
    return listing, module
