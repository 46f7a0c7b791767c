"""A graph of scalar C expressions, with shared subexpressions and simple constant folding."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from torch_fbsde._native.record import UnsupportedError

MAX_NODES = 30_000  # Past this the compiler takes longer than the eager loop.
ZERO, ONE = 0, 1
ADD, SUBTRACT, MULTIPLY = "{0} + {1}", "{0} - {1}", "{0} * {1}"


class Node(NamedTuple):
    """`template` is formatted with the operands' names. An "array" node is a whole statement."""

    template: str
    operands: tuple[int, ...]
    ctype: str
    varies: bool  # between lanes


class Graph:
    """Nodes by number. Node 0 is the constant zero, so PyTorch's zero fill means what it says.

    While `zeros_vanish` is set, 0 × a is 0 and a + 0 is a. That makes sparse matrices cheap, but is
    untrue of an infinite a and of −0, so it is for the solver's own algebra alone.
    """

    def __init__(self) -> None:
        self.zeros_vanish = False
        self.nodes: list[Node] = []
        self.constants: dict[int, float] = {}
        self._known: dict[tuple[str, tuple[int, ...], str], int] = {}
        self.constant(0.0)
        self.constant(1.0)

    def constant(self, value: float) -> int:
        if isinstance(value, int):
            node = self.add(f"(long){int(value) % 2**64}UL", ctype="long")
        elif math.isfinite(value):
            node = self.add(value.hex())
        else:
            node = self.add(
                f"{math.copysign(1, value)} * __builtin_inf()" if value == value else "NAN"
            )
        self.constants[node] = value
        return node

    def add(
        self, template: str, *operands: int, ctype: str = "double", varies: bool = False
    ) -> int:
        if ctype == "double" and (folded := self._fold(template, operands)) is not None:
            return folded
        key = (template, operands, ctype)
        if key not in self._known:
            if len(self.nodes) > MAX_NODES:
                raise UnsupportedError(
                    f"the function has more than {MAX_NODES:,} scalar operations"
                )
            varies = varies or any(self.nodes[operand].varies for operand in operands)
            self._known[key] = len(self.nodes)
            self.nodes.append(Node(template, operands, ctype, varies))
        return self._known[key]

    def _fold(self, template: str, operands: tuple[int, ...]) -> int | None:
        if template == MULTIPLY and ZERO in operands and self.zeros_vanish:
            return ZERO
        if template == ADD and not self.zeros_vanish:
            return None
        neutral = {ADD: ZERO, SUBTRACT: ZERO, MULTIPLY: ONE}.get(template)
        if neutral is None or any(self.nodes[node].ctype != "double" for node in operands):
            return None
        if operands[1] == neutral:
            return operands[0]
        return operands[1] if operands[0] == neutral and template != SUBTRACT else None

    def call(self, helper: str, sizes: Iterable[int], operands: list[int], count: int) -> list[int]:
        """Call a routine of `runtime.h` on packed operands; return its `count` results."""
        packed = ", ".join(f"{{{position}}}" for position in range(len(operands)))
        dimensions = ", ".join(map(str, sizes))
        statement = f"double @[{count}]; {helper}({dimensions}, (double[]){{{{{packed}}}}}, @);"
        array = self.add(statement, *operands, ctype="array")
        return [self.add(f"{{0}}[{position}]", array) for position in range(count)]

    def statements(self, results: Iterable[int]) -> tuple[list[str], list[str]]:
        """The C statements that `results` need: those shared by all lanes, then the rest."""
        needed = set(results)
        for number in reversed(range(len(self.nodes))):
            if number in needed:
                needed.update(self.nodes[number].operands)
        shared: list[str] = []
        varying: list[str] = []
        for number in sorted(needed):
            node = self.nodes[number]
            text = node.template.format(*(f"v{operand}" for operand in node.operands))
            if node.ctype == "array":
                line = text.replace("@", f"v{number}")
            else:
                line = f"const {node.ctype} v{number} = {text};"
            (varying if node.varies else shared).append(line)
        return shared, varying
