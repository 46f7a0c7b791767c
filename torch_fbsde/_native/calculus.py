"""What follows from a graph's operations: its derivatives, and whether it is affine.

A derivative adds nodes to the graph. All that only moves data is already resolved into references,
so only arithmetic needs a rule.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torch_fbsde._native import operations as known
from torch_fbsde._native import tensors
from torch_fbsde._native.exact import slots_in
from torch_fbsde._native.formulas import COMPOSITES, Primitives
from torch_fbsde._native.graph import (
    SHIFT,
    ZERO,
    Formula,
    Graph,
    Nest,
    Node,
    Pack,
    Product,
    References,
    Scalar,
    View,
    owners,
    reads,
    views_in,
)
from torch_fbsde._native.ir import F64
from torch_fbsde._native.operations import (
    ADD,
    COPIES,
    DIVIDE,
    DOUBLE,
    FILLS,
    MULTIPLY,
    PADDED,
    PRODUCTS,
    SUBTRACT,
    VIEWS,
    Operation,
)
from torch_fbsde._native.record import UnsupportedError, record

_NAMED = known.UNARY | known.BINARY | known.ACTIVATIONS | {"where": known.CHOICE}


def _operator(operation: Operation, is_reflected: bool = False) -> Any:
    def method(own: Term, other: Term | float) -> Term:
        return own.apply(operation, *((other, own) if is_reflected else (own, other)))

    return method


class Term:
    """References with arithmetic, in which the rules are written."""

    def __init__(self, graph: Graph, references: References) -> None:
        self.graph = graph
        self.references = references

    def apply(self, operation: Operation, *operands: Term | float) -> Term:
        given = (
            each.references if isinstance(each, Term) else np.array(self.graph.constant(each, F64))
            for each in operands
        )
        return Term(self.graph, tensors.elementwise(self.graph, operation, F64, *given))

    def through(self, name: str, *others: Term | float) -> Term:
        return self.apply(_NAMED[name][DOUBLE], self, *others)

    __add__, __sub__, __mul__, __truediv__ = map(_operator, (ADD, SUBTRACT, MULTIPLY, DIVIDE))
    __radd__ = _operator(ADD, True)
    __rsub__ = _operator(SUBTRACT, True)
    __rmul__ = _operator(MULTIPLY, True)
    __rtruediv__ = _operator(DIVIDE, True)


_FUNCTIONS = Primitives(lambda name, first, *others: first.through(name, *others))
# From the result y and the operands to the partial derivatives. Operands beyond those are constant.
_BY_NAME: dict[str, Callable[..., Sequence[Term | float]]] = {
    "acos": lambda y, a: [-1 * (1 - a * a).through("rsqrt")],
    "add": lambda y, a, b: [1.0, 1.0],
    "asin": lambda y, a: [(1 - a * a).through("rsqrt")],
    "atan": lambda y, a: [1 / (1 + a * a)],
    "atan2": lambda y, a, b: [b / (a * a + b * b), -1 * a / (a * a + b * b)],
    "cos": lambda y, a: [-1 * a.through("sin")],
    "cosh": lambda y, a: [a.through("sinh")],
    "div": lambda y, a, b: [1 / b, -1 * y / b],
    "erf": lambda y, a: [2 / math.sqrt(math.pi) * (-1 * a * a).through("exp")],
    "exp": lambda y, a: [y],
    "expm1": lambda y, a: [1 + y],
    "log": lambda y, a: [1 / a],
    "log1p": lambda y, a: [1 / (1 + a)],
    "mul": lambda y, a, b: [b, a],
    "neg": lambda y, a: [-1.0],
    "pow": lambda y, a, b: [b * a.through("pow", b - 1), y * a.through("log")],
    "rsub": lambda y, a, b: [-1.0, 1.0],
    "sin": lambda y, a: [a.through("cos")],
    "sinh": lambda y, a: [a.through("cosh")],
    "sqrt": lambda y, a: [0.5 / y],
    "sub": lambda y, a, b: [1.0, -1.0],
    "tan": lambda y, a: [1 + y * y],
    "tanh": lambda y, a: [1 - y * y],
    "where": lambda y, c, a, b: [0.0, c.through("where", 1.0, 0.0), c.through("where", 0.0, 1.0)],
    **{name: lambda y, a: [] for name in ("ceil", "floor", "round")},
    **{
        name: functools.partial(composite.slopes, _FUNCTIONS)
        for name, composite in COMPOSITES.items()
        if composite.slopes
    },
}
RULES = {_NAMED[name][DOUBLE]: rule for name, rule in _BY_NAME.items()} | {
    known.POWERS[2][DOUBLE]: lambda y, a: [2 * a],
    known.POWERS[3][DOUBLE]: lambda y, a: [3 * a * a],
    known.POWERS[-2][DOUBLE]: lambda y, a: [-2 * y / a],
    known.square_root: _BY_NAME["sqrt"],
}


class _Table(dict[int, int]):
    """From references to those of their derivatives. One that is missing is zero."""

    def __call__(self, references: References) -> References:
        found = [self.get(each, ZERO) for each in references.ravel().tolist()]
        return np.array(found, np.int64).reshape(references.shape)

    def note(self, references: References, derivatives: References) -> None:
        derivatives = np.broadcast_to(derivatives, references.shape)
        self.update(zip(references.ravel().tolist(), derivatives.ravel().tolist(), strict=True))


def _parts(graph: Graph, number: int) -> tuple[Operation | None, References, list[References]]:
    """Any elementwise operation of a node, its entries, and its operands."""
    node = graph.nodes[number]
    first = number << SHIFT
    match node:
        case Scalar(kind="double"):
            return node.operation, np.array(first), list(map(np.array, node.operands))
        case Nest(formula=Formula(operation, views), kind="double"):
            operands = [view.references(node.shape) for view in views if isinstance(view, View)]
            return operation, tensors.entries(first, node.shape), operands
        case Nest(formula=View() as view, kind="double"):
            return None, tensors.entries(first, node.shape[:-1]), [view.references(node.shape)]
        case Pack():
            copied = np.frombuffer(node.references, np.int64)
            return None, tensors.entries(first, copied.shape), [copied[:, None]]
        case Product(left, right, (batch, rows, columns, terms), "double"):
            factors = (
                left.references((batch, terms, rows)).swapaxes(1, 2),
                right.references((batch, terms, columns)),
            )
            return None, tensors.entries(first, (batch, rows, columns)), list(factors)
    raise UnsupportedError("it has an operation in another dtype, which has no native derivative")


def _partials(
    graph: Graph, operation: Operation, results: References, operands: list[References]
) -> Iterator[tuple[References, Term | float]]:
    if operation not in RULES:
        raise UnsupportedError("it has an operation without a native derivative")
    terms = (Term(graph, each) for each in (results, *operands))
    return zip(operands, RULES[operation](*terms), strict=False)


def _dependent(graph: Graph, point: References) -> list[int]:
    """The nodes that are computed from the `point`, in order."""
    entries = set(point.ravel().tolist())
    sources = set(owners(point))
    reached = dict[int, None]()

    def reads_point(node: Node) -> bool:
        """The other entries of a node that holds some of the point are constants."""
        if isinstance(node, Scalar):
            return not entries.isdisjoint(node.operands)
        if isinstance(node, Nest):
            given = (view.references(node.shape) for view in views_in(node.formula))
            return any(np.isin(each, point).any() for each in given)
        return True

    for number in range(min(sources), len(graph.nodes)):
        node = graph.nodes[number]
        read = set(reads(node))
        if any(k in reached for k in read) or (read & sources and reads_point(node)):
            reached[number] = None
    return [number for number in reached if number not in sources]


def tangents(
    graph: Graph, results: References, point: References, direction: References
) -> References:
    """Forward mode: the derivatives of the `results` as the `point` moves in a `direction`."""
    table = _Table()
    table.note(point, direction)
    for number in _dependent(graph, point):
        operation, own, operands = _parts(graph, number)
        total = Term(graph, np.array(ZERO))
        if operation is not None:
            for operand, partial in _partials(graph, operation, own, operands):
                moved = table(operand)
                if moved.any():
                    total = total + Term(graph, moved) * partial
        elif len(operands) == 1:
            total = Term(graph, tensors.total(graph, F64, table(operands[0])))
        else:
            left, right = operands
            for factors in ((table(left), right), (left, table(right))):
                total = total + Term(graph, tensors.product(graph, F64, *factors))
        table.note(own, total.references)
    return table(results)


def gradient(
    graph: Graph, results: References, point: References, weights: References
) -> References:
    """Reverse mode: the gradient at the `point` of the weighted sum of the `results`."""
    table = _Table()
    numbers = _dependent(graph, point)
    wanted = np.array([*numbers, *owners(point)])

    def add(references: References, terms: Callable[[], References]) -> None:
        """An entry that is read several times gets the sum of its terms."""
        is_wanted = np.isin(references >> SHIFT, wanted)
        if not is_wanted.any():
            return
        given = np.broadcast_to(terms(), references.shape)[is_wanted]
        groups: dict[int, list[int]] = {}
        for reference, term in zip(references[is_wanted].tolist(), given.tolist(), strict=True):
            groups.setdefault(reference, [table.get(reference, ZERO)]).append(term)
        width = max(map(len, groups.values()))
        rows = np.array([row + [ZERO] * (width - len(row)) for row in groups.values()])
        table.note(np.array(list(groups)), tensors.total(graph, F64, rows))

    def pass_back(number: int) -> None:
        operation, own, operands = _parts(graph, number)
        pull = table(own)
        if not pull.any():
            return
        if operation is not None:
            for operand, partial in _partials(graph, operation, own, operands):
                add(operand, lambda factor=partial: (Term(graph, pull) * factor).references)  # type: ignore[misc]
        elif len(operands) == 1:
            add(operands[0], lambda: pull[..., None])
        else:
            left, right = operands
            add(left, lambda: tensors.product(graph, F64, pull, right.swapaxes(1, 2)))
            add(right, lambda: tensors.product(graph, F64, left.swapaxes(1, 2), pull))

    add(results, lambda: weights)
    for number in reversed(numbers):
        pass_back(number)
    return table(point)


_LINEAR = VIEWS | COPIES | PADDED | {"add", "cumsum", "mean", "neg", "rsub", "sub", "sum"}


def is_affine(function: Callable[..., Sequence[Tensor]], t: Tensor, x: Tensor) -> bool:
    """Whether `function(t, x)` is affine in x for all x, and never reads t.

    It is false of any function whose operations do not show that, such as `x * x - x * x`.
    """
    try:
        tape = record(function, [t.clone(), x.clone()], wary=True)
    except Exception:  # It leaves PyTorch, or branches on values.
        return False
    timed = {0}
    varying = {1}  # the slots that depend on t, and on x
    for op, arguments, keywords, result, _ in tape.calls:
        name = op if isinstance(op, str) else op.overloadpacket.__name__
        read = list(slots_in([arguments, list(keywords.values())]))
        if name in FILLS and name != "fill":  # It reads only a tensor's shape.
            continue
        if not timed.isdisjoint(read):
            timed.update(slots_in(result))
        factors = [slot for slot in read if slot in varying]
        if factors:
            varying.update(slots_in(result))
        is_product = name in ("mul", *PRODUCTS) and len(factors) == 1
        is_quotient = name == "div" and factors == read[:1] and not keywords
        is_allowed = name in _LINEAR or is_product or is_quotient
        is_written = name.endswith("_") or "out" in keywords  # A view would carry that elsewhere.
        if factors and not is_allowed or is_written and not (timed | varying).isdisjoint(read):
            return False
    return timed.isdisjoint(tape.results)
