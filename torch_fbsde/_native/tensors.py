"""Operations on whole tensors of references: unrolled where there is little to do, or loops."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable

import numpy as np

from torch_fbsde._native.graph import (
    ONE,
    SHIFT,
    ZERO,
    Formula,
    Gather,
    Graph,
    Nest,
    Pack,
    Product,
    References,
    Source,
    Twin,
    View,
    owners,
)
from torch_fbsde._native.ir import F64
from torch_fbsde._native.operations import ADD, MULTIPLY, SUBTRACT, Operation
from torch_fbsde._native.routines import cells_of_twin

# The most operations, and terms of a matrix product, that are unrolled. Below these, a
# loop takes as long to compile, and longer to run.
MOST_OPERATIONS = 32
MOST_TERMS = 96


def entries(first: int, shape: Iterable[int]) -> References:
    """All of a node, in order."""
    shape = tuple(shape)
    return np.arange(first, first + math.prod(shape), dtype=np.int64).reshape(shape)


def _listed(references: Iterable[int], shape: Iterable[int]) -> References:
    return np.fromiter(references, np.int64).reshape(tuple(shape))


def _distinct(references: References) -> References:
    """With a length of one on each axis along which they only repeat."""
    for axis, size in enumerate(references.shape):
        if size > 1 and ((first := references.take([0], axis)) == references).all():
            references = first
    return references


def _packed(graph: Graph, references: References) -> int:
    kind = graph.kind_of(int(references.flat[0]))
    return graph.enter(Pack(references.tobytes(), kind), references.size)


def _view(graph: Graph, references: References) -> View:
    """Of the entries where they are, or else of a copy."""
    view = View.of(references)
    if view:
        return view
    own = _distinct(references)
    copy = np.broadcast_to(entries(_packed(graph, own), own.shape), references.shape)
    return View(int(copy.flat[0]), tuple(stride // copy.itemsize for stride in copy.strides))


def _is_table(graph: Graph, view: View) -> bool:
    """Whether it is memory that the function read from outside."""
    number = view.first >> SHIFT
    return isinstance(graph.nodes[number], Source) and not graph.levels[number]


def _in_cells(graph: Graph, view: View) -> bool:
    """Whether it is in the kernel's own memory, with a number for each lane."""
    return graph.sizes[view.first >> SHIFT] > 1 and not _is_table(graph, view)


def _row(graph: Graph, references: References) -> int:
    """The first of adjacent cells that hold these entries."""
    view = View.of(references.ravel())
    is_there = view and view.strides == (1,) and _in_cells(graph, view)
    return int(references.flat[0]) if is_there else _packed(graph, references)


def _unfolded(graph: Graph, operation: Operation, operands: list[References]) -> References:
    """Where `Graph.scalar` would make a node."""
    trivial = np.zeros(operands[0].shape, bool)
    if operation is MULTIPLY:
        trivial = (operands[0] == ONE) | (operands[1] == ONE)
    if graph.zeros_vanish and operation in (ADD, SUBTRACT, MULTIPLY):
        trivial |= (operands[1] == ZERO) | ((operands[0] == ZERO) & (operation is not SUBTRACT))
    return ~trivial


def elementwise(graph: Graph, operation: Operation, kind: str, *operands: References) -> References:
    """The results are of this `kind`. The operands broadcast."""
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    is_large = math.prod(shape) > MOST_OPERATIONS
    grids = list(np.broadcast_arrays(*(map(_distinct, operands) if is_large else operands)))
    if is_large and _unfolded(graph, operation, grids).sum() > MOST_OPERATIONS:
        formula = Formula(operation, tuple(_view(graph, grid.squeeze()) for grid in grids))
        nest = Nest(formula, grids[0].squeeze().shape, False, kind)
        results = entries(graph.enter(nest, grids[0].size), grids[0].shape)
    else:
        rows = zip(*(grid.ravel().tolist() for grid in grids), strict=True)
        results = _listed((graph.scalar(operation, kind, *row) for row in rows), grids[0].shape)
    return results if results.shape == shape else np.broadcast_to(results, shape).copy()


def _unrolled_sum(graph: Graph, kind: str, terms: Iterable[int]) -> int:
    """It starts from +0, so it never gives −0."""
    add = functools.partial(graph.scalar, ADD, kind)
    return functools.reduce(add, terms, ZERO if kind == F64 else graph.constant(0, kind))


def total(graph: Graph, kind: str, terms: References) -> References:
    """The sums along the last axis."""
    shape = terms.shape[:-1]
    rows = terms.reshape(-1, terms.shape[-1])
    if (terms != ZERO).sum() <= MOST_OPERATIONS:
        return _listed((_unrolled_sum(graph, kind, row) for row in rows.tolist()), shape)
    nest = Nest(_view(graph, terms), terms.shape, True, kind)
    return entries(graph.enter(nest, len(rows)), shape)


def reduction(graph: Graph, operation: Operation, kind: str, terms: References) -> References:
    """Along the last axis, by halves."""
    while (count := terms.shape[-1]) > 1:
        halves = terms[..., : count // 2], terms[..., count // 2 : count // 2 * 2]
        merged = elementwise(graph, operation, kind, *halves)
        terms = np.concatenate([merged, terms[..., count // 2 * 2 :]], -1)
    return terms[..., 0]


def product(graph: Graph, kind: str, left: References, right: References) -> References:
    """(B, R, K) and (B, K, C) give (B, R, C)."""
    batch, rows, terms = left.shape
    columns = right.shape[-1]
    counted = [(part != ZERO) | (not graph.zeros_vanish) for part in (left, right)]
    if (counted[0].sum(1) * counted[1].sum(2)).sum() <= MOST_TERMS:
        multiply = functools.partial(graph.scalar, MULTIPLY, kind)
        sums = (
            _unrolled_sum(graph, kind, map(multiply, row, column))
            for matrices in zip(left.tolist(), right.swapaxes(1, 2).tolist(), strict=True)
            for row in matrices[0]
            for column in matrices[1]
        )
        return _listed(sums, (batch, rows, columns))
    # Blocks of sums are higher than they are wide, and only the first factor may be a table.
    first = left.swapaxes(1, 2)
    second = right
    levels = [max(graph.levels[k] for k in owners(part)) for part in (first, second)]
    is_turned = columns > rows if levels[0] == levels[1] else levels[0] > levels[1]
    first, second = (second, first) if is_turned else (first, second)
    one = View.of(first)
    if one is None or not _is_table(graph, one):
        one = _factor(graph, first)
    shape = (batch, first.shape[-1], second.shape[-1])
    node = Product(one, _factor(graph, second), (*shape, terms), kind)
    results = entries(graph.enter(node, math.prod(shape)), shape)
    return results.swapaxes(1, 2) if is_turned else results


def _factor(graph: Graph, references: References) -> View:
    """Of a product, in cells."""
    view = View.of(references)
    if view and _in_cells(graph, view):
        return view
    return _view(graph, entries(_packed(graph, references), references.shape))


def gather(graph: Graph, table: int, rows: int, indices: References, width: int) -> References:
    """(..., width) from a `table` of so many `rows`. All but `width` are references."""
    unique, position = np.unique(indices.ravel(), return_inverse=True)
    node = Gather(table, rows, _row(graph, unique), (len(unique), width), graph.kind_of(table))
    found = entries(graph.enter(node, len(unique) * width), node.shape)
    return found[position].reshape(*indices.shape, width)


def twin(graph: Graph, name: str, operands: list[References], shape: tuple[int, ...]) -> References:
    """The result of one of `routines.TWINS`, which has this shape."""
    first = _row(graph, np.concatenate([operand.ravel() for operand in operands]))
    return entries(graph.enter(Twin(name, first, shape[-1], F64), cells_of_twin(shape[-1])), shape)
