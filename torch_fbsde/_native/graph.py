"""A graph of operations, with shared subexpressions and simple constant folding.

Small tensors are unrolled into `Scalar` nodes. An operation on a large one is a single node with
many entries, and becomes a loop. A *reference* is an integer that names a node and one entry.
"""

from __future__ import annotations

import enum
import math
import struct
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_fbsde._native.ir import BIT, F32, F64, INT
from torch_fbsde._native.operations import ADD, MULTIPLY, SUBTRACT, Operation
from torch_fbsde._native.record import UnsupportedError

SHIFT = 32  # A reference is (node << SHIFT) + entry.
ENTRY = (1 << SHIFT) - 1
ZERO, ONE = 0, 1 << SHIFT  # the constants in float64
LITERALS, NUMBERS, SIZES = -1, -2, -3  # what is read besides the tape's tensors
# Past these, compiling takes longer than eager loops, or the cells outgrow the processor's caches.
MAX_NODES = 40_000
MAX_ENTRIES = 2_000_000
_NEUTRAL = {ADD: ZERO, SUBTRACT: ZERO, MULTIPLY: ONE}

References = np.ndarray


class Level(enum.IntEnum):
    """What a value changes with."""

    CONSTANT = 0
    STEP = 1
    LANE = 2


class View(NamedTuple):
    """Evenly spaced entries of one node."""

    first: int
    strides: tuple[int, ...]

    @classmethod
    def of(cls, references: References) -> View | None:
        first = int(references.flat[0])
        corners = (references.take(min(1, size - 1), k) for k, size in enumerate(references.shape))
        view = cls(first, tuple(int(corner.flat[0]) - first for corner in corners))
        is_one = references.min() >> SHIFT == references.max() >> SHIFT
        return view if is_one and (view.references(references.shape) == references).all() else None

    def references(self, shape: Sequence[int]) -> References:
        steps = zip(np.indices(shape, np.int64, sparse=True), self.strides, strict=True)
        return sum((index * stride for index, stride in steps), np.array(self.first, np.int64))


class Formula(NamedTuple):
    operation: Operation
    operands: tuple[Formula | View, ...]


class Constant(NamedTuple):
    value: float
    kind: str


class Source(NamedTuple):
    """An argument, or memory that the function read from outside."""

    slot: int
    kind: str


class Scalar(NamedTuple):
    operation: Operation
    operands: tuple[int, ...]
    kind: str


class Nest(NamedTuple):
    """Loops that apply a formula at each index of a shape, and may add up along its last axis."""

    formula: Formula | View
    shape: tuple[int, ...]
    summed: bool
    kind: str


class Pack(NamedTuple):
    """Copies of any entries, side by side."""

    references: bytes
    kind: str


class Product(NamedTuple):
    """(B, K, R) and (B, K, C) give (B, R, C). `shape` is (B, R, C, K)."""

    left: View
    right: View
    shape: tuple[int, ...]
    kind: str


class Gather(NamedTuple):
    """For each of `count` indices from the reference `first` on, a table's row of some entries."""

    table: int
    rows: int  # a reference to their number
    first: int
    shape: tuple[int, int]  # the count, and the entries of a row
    kind: str


class Twin(NamedTuple):
    """One of `routines.TWINS`, on the entries from the reference `first` on."""

    name: str
    first: int
    size: int
    kind: str


Node = Constant | Source | Scalar | Nest | Pack | Product | Gather | Twin


def views_in(formula: Formula | View) -> Iterator[View]:
    if isinstance(formula, View):
        yield formula
    else:
        for operand in formula.operands:
            yield from views_in(operand)


def owners(references: Any) -> list[int]:
    """Their nodes, each once, in order."""
    nodes = np.asarray(references, np.int64).ravel() >> SHIFT
    return list(dict.fromkeys(nodes[np.diff(nodes, prepend=-1) != 0].tolist()))


def reads(node: Node) -> list[int]:
    """The nodes that this one needs."""
    match node:
        case Scalar():
            return [operand >> SHIFT for operand in node.operands]
        case Nest():
            return [view.first >> SHIFT for view in dict.fromkeys(views_in(node.formula))]
        case Pack():
            return owners(np.frombuffer(node.references, np.int64))
        case Product():
            return [node.left.first >> SHIFT, node.right.first >> SHIFT]
        case Gather():
            return [node.table >> SHIFT, node.rows >> SHIFT, node.first >> SHIFT]
        case Twin():
            return [node.first >> SHIFT]
    return []


class Graph:
    """Nodes by number. Reference 0 is the constant zero, so PyTorch's zero fill means what it says.

    While `zeros_vanish` is set, 0 × a is 0 and a + 0 is a. That makes sparse matrices cheap, but is
    untrue of an infinite a and of −0, so it is for the solver's own algebra alone.

    Attributes:
        constants: The value of each reference that has a known one.
        literals: The entry of each such value's bits, in a table that is read at run time. So
            functions that differ only in those have the same code.
    """

    def __init__(self) -> None:
        self.zeros_vanish = False
        self.nodes: list[Node] = []
        self.levels: list[int] = []
        self.sizes: list[int] = []
        self.constants: dict[int, float] = {}
        self.literals: dict[bytes, int] = {}
        self._known: dict[tuple[type, Node], int] = {}
        self._entries = 0
        self.constant(0.0, F64)
        self.constant(1.0, F64)

    def constant(self, value: float, kind: str) -> int:
        if kind == BIT or (value in (0, 1) and math.copysign(1, value) > 0):
            reference = self.enter(Constant(value, kind), 1, Level.CONSTANT)
        else:
            bits = struct.pack({F64: "d", F32: "f4x", INT: "q"}[kind], value)
            entry = self.literals.setdefault(bits, len(self.literals))
            reference = self.source(LITERALS, kind, 0) + entry * (2 if kind == F32 else 1)
        self.constants[reference] = value
        return reference

    def source(self, slot: int, kind: str, size: int, level: int = Level.CONSTANT) -> int:
        return self.enter(Source(slot, kind), size, level)

    def enter(self, node: Node, size: int, level: int | None = None) -> int:
        """The reference to the first of this node's `size` entries."""
        number = self._known.setdefault((type(node), node), len(self.nodes))
        if number == len(self.nodes):
            self._entries += size
            if number > MAX_NODES or self._entries > MAX_ENTRIES:
                raise UnsupportedError("the function is too large")
            self.nodes.append(node)
            self.sizes.append(size)
            self.levels.append(max(self.levels[k] for k in reads(node)) if level is None else level)
        return number << SHIFT

    def kind_of(self, reference: int) -> str:
        return self.nodes[reference >> SHIFT].kind

    def scalar(self, operation: Operation, kind: str, *operands: int) -> int:
        if kind == F64 and operation in _NEUTRAL and min(operands) <= ONE:
            if operation is MULTIPLY and ZERO in operands and self.zeros_vanish:
                return ZERO
            if operation is not ADD or self.zeros_vanish:
                if operands[1] == _NEUTRAL[operation]:
                    return operands[0]
                if operands[0] == _NEUTRAL[operation] and operation is not SUBTRACT:
                    return operands[1]
        level = max([self.levels[operand >> SHIFT] for operand in operands])
        return self.enter(Scalar(operation, operands, kind), 1, level)
