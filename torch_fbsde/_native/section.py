"""Write the nodes of one level as a function, which reads and writes cells."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from torch_fbsde._native import routines
from torch_fbsde._native.graph import (
    ENTRY,
    SHIFT,
    Constant,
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
    views_in,
)
from torch_fbsde._native.ir import BIT, F32, INT, POINTER, Array, Module, Register, Routine
from torch_fbsde._native.memory import Area, Memory, Place
from torch_fbsde._native.nests import write_nest

_FEW = 8  # entries of one node, which are copied one by one


class Section:
    """The function computes the nodes in `order`, and returns whether an index was out of bounds.

    Attributes:
        work: About how many operations it makes.
    """

    def __init__(
        self, module: Module, graph: Graph, memory: Memory, level: Level, order: list[int]
    ) -> None:
        self._graph, self._memory, self._order, self._width = graph, memory, order, memory.width
        self._area, self.work = Area.SCRATCH if level == Level.LANE else Area.COMMON, 0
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
        node, entry = self._graph.nodes[reference >> SHIFT], reference & ENTRY
        if place := self._memory.places.get(reference >> SHIFT):
            return self._cells(place, node.kind, entry)
        assert isinstance(node, Source)
        return self._table(self._memory.tables.index(node.slot), node.kind).at(entry)

    def _read(self, reference: int) -> Register:
        if reference in self._computed:
            return self._computed[reference]
        if isinstance(node := self._graph.nodes[reference >> SHIFT], Constant):
            return self._code.constant(node.value, node.kind, self._width)
        return self._array(reference).vector(0, self._width)

    def _compute(self, number: int) -> None:
        node, code, width = self._graph.nodes[number], self._code, self._width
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
        out, work = self._allocate(number), self._graph.sizes[number]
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
        target, position_of = self._cells(place, kind), self._indices(positions)
        if (references == first).all():
            value = self._read(first)
            with self._code.each(0, len(positions)) as k:
                target.write(position_of(k), value)
            return
        source, entry_of = self._array(first & ~ENTRY), self._indices(references & ENTRY)
        with self._code.each(0, len(positions)) as k:
            target.write(position_of(k), source.vector(entry_of(k), self._width))

    def _indices(self, indices: References) -> Callable[[Register], Register]:
        """From k to `indices[k]`. They join the literals."""
        table = self._table(0, INT).at(len(self._memory.literals))
        self._memory.literals.extend(indices.tolist())
        return table.read

    def _product(self, node: Product, out: Array) -> None:
        code, (batch, rows, columns, terms) = self._code, node.shape
        left, right = self._array(node.left.first), self._array(node.right.first)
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
