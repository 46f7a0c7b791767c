"""Which nodes of a graph are computed, in what order, and which loops merge."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence

from torch_fbsde._native.graph import (
    ENTRY,
    SHIFT,
    Formula,
    Graph,
    Nest,
    View,
    reads,
    views_in,
)


def _depth_first(graph: Graph, results: Sequence[int]) -> list[int]:
    """Each node comes just before its first use, which keeps few values alive."""
    order, seen, stack = [], set(), [(-1, iter(results))]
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
    nodes, order = graph.nodes, _depth_first(graph, results)
    uses = Counter([*results, *(k for number in order for k in reads(nodes[number]))])
    for number in order:
        if not isinstance(outer := nodes[number], Nest):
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
