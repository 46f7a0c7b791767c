"""Write a lowered tape as three functions, one for each `Level`."""

from __future__ import annotations

import contextlib
import enum
import math
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torch_fbsde._native import routines
from torch_fbsde._native.graph import (
    ENTRY,
    LITERALS,
    NUMBERS,
    SHIFT,
    SIZES,
    Constant,
    Formula,
    Gather,
    Graph,
    Level,
    Nest,
    Pack,
    Product,
    References,
    Scalar,
    Source,
    Twin,
    View,
    owners,
    reads,
    views_in,
)
from torch_fbsde._native.ir import BIT, F32, INT, POINTER, Array, Module, Register, Routine
from torch_fbsde._native.lower import Lowering
from torch_fbsde._native.record import UnsupportedError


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
        self.width = width
        self.literals = array("q", b"".join(graph.literals))
        self.tables = [LITERALS, NUMBERS, SIZES, *captured]
        self.places: dict[int, Place] = {}
        self.cells = [0] * len(Area)

    def reserve(self, area: Area, count: int) -> Place:
        self.cells[area] += count
        return Place(area, self.cells[area] - count, count)


def _depth_first(graph: Graph, results: Sequence[int]) -> list[int]:
    """Each node comes just before its first use, which keeps few values alive."""
    order = []
    seen = set()
    stack = [(-1, iter(results))]
    while stack:
        number, operands = stack[-1]
        for operand in operands:
            if operand not in seen:
                seen.add(operand)
                stack.append((operand, iter(reads(graph.nodes[operand]))))
                break
        else:
            order.append(number)
            stack.pop()
    return order[:-1]


def _through(inner: Nest, view: View, shape: tuple[int, ...]) -> Formula | View | None:
    """The formula of `inner` at the entries that a loop over `shape` sees through this view."""
    positions = view.references(shape) & ENTRY
    moved = {
        own: View.of(own.references(inner.shape).ravel()[positions])
        for own in views_in(inner.formula)
    }
    return None if None in moved.values() else _replaced(inner.formula, moved)


def _replaced(
    formula: Formula | View, changes: Mapping[View, Formula | View | None]
) -> Formula | View:
    if isinstance(formula, View):
        return changes.get(formula) or formula
    return Formula(formula.operation, tuple(_replaced(part, changes) for part in formula.operands))


def schedule(graph: Graph, results: Sequence[int]) -> list[int]:
    """The nodes that those of the `results` need. A loop with a single use moves into that use."""
    nodes = graph.nodes
    order = _depth_first(graph, results)
    uses = Counter([*results, *(k for number in order for k in reads(nodes[number]))])
    for number in order:
        outer = nodes[number]
        if not isinstance(outer, Nest):
            continue
        changes = {}
        for view in views_in(outer.formula):
            inner = nodes[k := view.first >> SHIFT]
            is_own = uses[k] == 1 and graph.levels[k] == graph.levels[number]
            repeats = any(
                n > 1 and not step for n, step in zip(outer.shape, view.strides, strict=True)
            )
            if isinstance(inner, Nest) and is_own and not inner.summed and not repeats:
                changes[view] = _through(inner, view, outer.shape)
        nodes[number] = outer._replace(formula=_replaced(outer.formula, changes))
    return _depth_first(graph, results)


def write_nest(
    nest: Nest, out: Array, arrays: dict[View, Array], fixed: dict[View, Register]
) -> None:
    """Each view of its formula is one of `arrays`, from its first entry on, or a `fixed` value."""
    code = out.pointer.code
    free = nest.shape[: len(nest.shape) - nest.summed]

    def evaluate(cursors: list[Array]) -> Register:
        loads = zip(arrays, (cursor.vector(0, out.width) for cursor in cursors), strict=True)
        return _evaluated(nest.formula, dict([*fixed.items(), *loads]))

    def add_up(cursors: list[Array]) -> Register:
        count = nest.shape[-1]
        strides = [view.strides[-1] for view in arrays]
        total = [code.constant(0, nest.kind, out.width)]
        with code.each(0, count, 1, total) as k:
            total[0] += evaluate(_moved(cursors, k, strides))
        return total[0]

    own = [math.prod(free[k + 1 :]) for k in range(len(free))]
    columns = [own, *(view.strides for view in arrays)]
    cursors = [out, *arrays.values()]
    with contextlib.ExitStack() as loops:
        for size, *strides in zip(free, *columns, strict=False):
            cursors = _moved(cursors, loops.enter_context(code.each(0, size)), strides)
        target, *operands = cursors
        target.write(0, add_up(operands) if nest.summed else evaluate(operands))


def _moved(cursors: list[Array], index: Register, strides: Sequence[int]) -> list[Array]:
    pairs = zip(cursors, strides, strict=True)
    return [cursor.at(index * stride) if stride else cursor for cursor, stride in pairs]


def _evaluated(formula: Formula | View, known: dict[Formula | View, Register]) -> Register:
    if formula not in known:
        assert isinstance(formula, Formula)
        known[formula] = formula.operation(*(_evaluated(part, known) for part in formula.operands))
    return known[formula]


_FEW = 8  # entries of one node, which are copied one by one


class Section:
    """The function computes the nodes in `order`, and returns whether an index was out of bounds.

    Attributes:
        work: About how many operations it makes.
    """

    def __init__(
        self, module: Module, graph: Graph, memory: Memory, level: Level, order: list[int]
    ) -> None:
        self._graph = graph
        self._memory = memory
        self._order = order
        self._width = memory.width
        self._area = Area.SCRATCH if level == Level.LANE else Area.COMMON
        self.work = 0
        self._code = module.function(level.name.lower(), *[POINTER] * (len(Area) + 1))
        self._targets = defaultdict[int, list[tuple[Place, References, References]]](list)
        self._computed: dict[int, Register] = {}

    def deliver(self, result: References, place: Place) -> None:
        """Have each entry stored in its cell of `place` as soon as it is known."""
        for number, (positions, references) in _by_node(result.ravel()).items():
            self._targets[number].append((place, positions, references))

    def write(self, checks: set[int]) -> None:
        """The `checks` are true for an index that strays."""
        strayed = self._code.constant(False, BIT, self._width)
        for number in self._order:
            self._compute(number)
            for target in self._targets.pop(number, ()):
                self._copy(*target)
            for entry in range(self._graph.sizes[number] * (number in checks)):
                strayed |= self._read((number << SHIFT) + entry)
        for targets in self._targets.values():  # of earlier levels
            for target in targets:
                self._copy(*target)
        self._code.finish(strayed.any().convert("zext", INT) if checks else self._code.number(0))

    def _allocate(self, number: int) -> Array:
        self._memory.places[number] = self._memory.reserve(self._area, self._graph.sizes[number])
        return self._array(number << SHIFT)

    def _cells(self, place: Place, kind: str, entry: int = 0) -> Array:
        area = Array(self._code.arguments[place.area], INT, self._width)
        if kind == F32:  # Such entries are smaller than cells.
            return area.at(place.cell).of(kind, self._width).at(entry)
        return area.at(place.cell + entry).of(kind, self._width)

    def _table(self, position: int, kind: str) -> Array:
        return Array(Array(self._code.arguments[-1], POINTER).read(position), kind)

    def _array(self, reference: int) -> Array:
        """The memory from this entry on: cells, or plain numbers."""
        node = self._graph.nodes[reference >> SHIFT]
        entry = reference & ENTRY
        place = self._memory.places.get(reference >> SHIFT)
        if place:
            return self._cells(place, node.kind, entry)
        assert isinstance(node, Source)
        return self._table(self._memory.tables.index(node.slot), node.kind).at(entry)

    def _read(self, reference: int) -> Register:
        if reference in self._computed:
            return self._computed[reference]
        node = self._graph.nodes[reference >> SHIFT]
        if isinstance(node, Constant):
            return self._code.constant(node.value, node.kind, self._width)
        return self._array(reference).vector(0, self._width)

    def _compute(self, number: int) -> None:
        node = self._graph.nodes[number]
        code = self._code
        width = self._width
        if isinstance(node, Constant | Source):
            return
        if isinstance(node, Scalar):
            value = self._computed[number << SHIFT] = node.operation(
                *map(self._read, node.operands)
            )
            if self._area == Area.COMMON:  # A later level may read it.
                self._allocate(number).write(0, value)
            self.work += 1
            return
        out = self._allocate(number)
        work = self._graph.sizes[number]
        match node:
            case Pack():
                for copied in _by_node(np.frombuffer(node.references, np.int64)).values():
                    self._copy(self._memory.places[number], *copied)
            case Nest():
                views = dict.fromkeys(views_in(node.formula))
                fixed = {view: self._read(view.first) for view in views if not any(view.strides)}
                arrays = {view: self._array(view.first) for view in views if view not in fixed}
                write_nest(node, out, arrays, fixed)
                work = math.prod(node.shape) * len(views)
            case Product():
                self._product(node, out)
                work = math.prod(node.shape)
            case Gather():
                table, rows, indices = map(self._array, node[:3])
                operands = (table.pointer, rows.read(0), indices.pointer, *node.shape)
                code.run(Routine(routines.gather, (node.kind, width)), out.pointer, *operands)
            case Twin():
                routine = Routine(routines.TWINS[node.name], (width,))
                code.run(routine, out.pointer, self._array(node.first).pointer, node.size)
                work *= 10 * node.size
        self.work += work

    def _copy(self, place: Place, positions: References, references: References) -> None:
        """Entries of one node, to these positions of a place."""
        first = int(references[0])
        kind = self._graph.kind_of(first)
        if len(positions) <= _FEW:
            for position, reference in zip(positions.tolist(), references.tolist(), strict=True):
                self._cells(place, kind, position).write(0, self._read(reference))
            return
        target = self._cells(place, kind)
        position_of = self._indices(positions)
        if (references == first).all():
            value = self._read(first)
            with self._code.each(0, len(positions)) as k:
                target.write(position_of(k), value)
            return
        source = self._array(first & ~ENTRY)
        entry_of = self._indices(references & ENTRY)
        with self._code.each(0, len(positions)) as k:
            target.write(position_of(k), source.vector(entry_of(k), self._width))

    def _indices(self, indices: References) -> Callable[[Register], Register]:
        """From k to `indices[k]`. They join the literals."""
        table = self._table(0, INT).at(len(self._memory.literals))
        self._memory.literals.extend(indices.tolist())
        return table.read

    def _product(self, node: Product, out: Array) -> None:
        code = self._code
        batch, rows, columns, terms = node.shape
        left = self._array(node.left.first)
        right = self._array(node.right.first)
        block = (8, 1) if columns == 1 else (4, 3 if columns % 3 == 0 or columns > 8 else 2)
        routine = Routine(routines.product, (node.kind, self._width, not left.width, *block))
        strides = ((rows * columns, columns, 1), node.left.strides, node.right.strides)
        with code.each(0, batch) as k:
            pairs = zip((out, left, right), strides, strict=True)
            matrices = [(matrix.at(k * first).pointer, *rest) for matrix, (first, *rest) in pairs]
            code.run(routine, *matrices[0], *matrices[1], *matrices[2], rows, columns, terms)


def _by_node(references: References) -> dict[int, tuple[References, References]]:
    """For each node among them: the positions of its references, and those."""
    order = np.argsort(nodes := references >> SHIFT, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(nodes[order])) + 1) if len(order) else []
    return {int(nodes[own[0]]): (own, references[own]) for own in groups}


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
    graph = lowering.graph
    module = Module()
    is_single = lowering.has_single_products
    memory = Memory(graph, lowering.tape.captured, doubles * (1 + is_single))
    checks = owners(lowering.checks)
    results = list(map(owners, lowering.results))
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
