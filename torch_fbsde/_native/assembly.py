"""Write a lowered tape as code for the machine: order its operations, and give them registers."""

from __future__ import annotations

import itertools
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torch_fbsde._native.graph import ADD, DOT, LITERALS, MULTIPLY, NUMBERS, SIZES, Graph, Level
from torch_fbsde._native.lower import Lowering
from torch_fbsde._native.machine import ARITHMETIC, Opcode, elementwise

_HEADER = 4  # the numbers of shared and of varying registers, and where two sections begin
_MOST_SCHEDULED = 150_000  # words. The schedules of longer code are not kept.


class Instruction(NamedTuple):
    opcode: int
    writes: Sequence[int]
    reads: Sequence[int]
    fixed: tuple[int, ...] = ()


class Schedule(NamedTuple):
    """One section before it is encoded. Its values are those of `_Section`."""

    instructions: list[Instruction]
    registers: dict[int, int]  # of each value
    shared: set[int]  # the values that are in the shared registers, if it has others of its own
    pinned: set[int]  # those that a later section reads


class Code(NamedTuple):
    words: array[int]
    work: int  # about how many operations one lane makes in one step
    schedules: list[Schedule]  # by level, or none


class Listing:
    """What is kept of a lowered tape.

    A table has its sources in this order: literals, numbers, the sizes of the captured tensors,
    those tensors, the arguments, and the results that are not carried. The first `carried`
    results overwrite the first arguments.

    Attributes:
        captured_sources: How many sources come before the arguments.
        literals: The bits of the constants.
        varies: Whether each result differs between lanes.
    """

    def __init__(self, lowering: Lowering, arguments: int, carried: int, compact: bool) -> None:
        """If `compact`, a result that is the same in all lanes is stored once."""
        graph, results = lowering.graph, lowering.results
        slots = [LITERALS, NUMBERS, SIZES, *lowering.tape.captured, *range(arguments)]
        self.captured_sources = len(slots) - arguments
        self._sources = {slot: source for source, slot in enumerate(slots)}
        targets = [self._sources[k] for k in range(carried)]
        targets += range(len(slots), len(slots) + len(results) - carried)
        self.literals = array("q", b"".join(graph.literals))
        self.varies = [
            not compact or k < carried or any(graph.levels[node] == Level.LANE for node in nodes)
            for k, nodes in enumerate(results)
        ]
        self._graph, self._checks = graph, list(dict.fromkeys(lowering.checks))
        self._stores = list(zip(targets, results, self.varies, strict=True))
        self._codes: dict[bool, Code] = {}

    def code(self, flat: bool) -> Code:
        """In `flat` code a tile holds several steps, so that what they share is only constants."""
        if flat not in self._codes:
            self._codes[flat] = self._assemble(flat)
        return self._codes[flat]

    def _assemble(self, flat: bool) -> Code:
        graph, by_step = self._graph, Level.LANE if flat else Level.STEP
        levels = [level and max(level, by_step) for level in graph.levels]
        results = [*self._checks, *(node for store in self._stores for node in store[1])]
        needed = _needed(graph, results)
        fused = _fused(graph, needed, results, levels)
        sections = [_Section(graph, self._sources) for _ in Level]
        sections[Level.LANE].shared = {k for k in needed if levels[k] < Level.LANE}
        loads = [k for k in needed if graph.nodes[k].operation[0] == "load"]
        loads.sort(key=lambda k: graph.nodes[k].operation)
        absorbed = set(fused.values())
        for number in (*loads, *(k for k in needed if graph.nodes[k].operands)):
            if number in fused:
                sections[levels[number]].multiply_and_add(number, fused[number])
            elif number not in absorbed:
                sections[levels[number]].compute(number)
        for number in self._checks:
            sections[levels[number]].check(number)
        for target, nodes, varies in self._stores:
            sections[Level.LANE if varies else by_step].store(target, nodes)

        shared, varying = _Registers(), _Registers()
        words, starts, later = array("i", [0] * _HEADER), [], set[int]()
        pinned, schedules = [], []
        for section in reversed(sections):
            pinned.append(later)
            later = later | section.reads()
        for level, section in enumerate(sections):
            starts.append(len(words))
            own = varying if level == Level.LANE else shared
            words.extend(section.words(own, shared, pinned[-1 - level]))
            parts = (section.instructions, own.of, section.shared, pinned[-1 - level])
            schedules.append(Schedule(*parts))
        words[:_HEADER] = array("i", [shared.count, varying.count, *starts[1:]])
        kept = schedules if len(words) <= _MOST_SCHEDULED else []
        return Code(words, (len(words) - starts[-1]) // 3, kept)


def _needed(graph: Graph, results: Iterable[int]) -> list[int]:
    needed = set(results)
    for number in reversed(range(len(graph.nodes))):
        if number in needed:
            needed.update(graph.nodes[number].operands)
    return sorted(needed)


def _fused(
    graph: Graph, needed: list[int], results: list[int], levels: list[int]
) -> dict[int, int]:
    """For each sum that is the only use of a product: that product. It is still rounded."""
    nodes, fused = graph.nodes, {}
    uses = Counter(itertools.chain(results, *(nodes[k].operands for k in needed)))
    for number in (k for k in needed if nodes[k].operation == ADD and nodes[k].ctype == "double"):
        for k in nodes[number].operands:
            if nodes[k].operation == MULTIPLY and uses[k] == 1 and levels[k] == levels[number]:
                fused[number] = k
    return fused


class _Registers:
    def __init__(self) -> None:
        self.of: dict[int, int] = {}
        self.count, self._free = 0, list[int]()

    def take(self, value: int) -> int:
        if not self._free:
            self._free.append(self.count)
            self.count += 1
        self.of[value] = register = self._free.pop()
        return register

    def release(self, values: Iterable[int]) -> None:
        self._free += map(self.of.__getitem__, values)


class _Section:
    """The instructions of one level. Values are nodes, and ~node is a shared one spread to lanes.

    Attributes:
        shared: The nodes that are in the shared registers, if this section has its own.
    """

    def __init__(self, graph: Graph, sources: dict[int, int]) -> None:
        self.shared: set[int] = set()
        self._nodes, self._sources = graph.nodes, sources
        self.instructions: list[Instruction] = []
        self._spread: set[int] = set()

    def _own(self, operands: Sequence[int]) -> Sequence[int]:
        """The same values in this section's registers."""
        if self.shared.isdisjoint(operands):
            return operands
        for node in operands:
            if node in self.shared and node not in self._spread:
                self._spread.add(node)
                self._emit(Opcode.SPREAD, [~node], [node])
        return [~node if node in self.shared else node for node in operands]

    def _emit(self, opcode: int, writes: Sequence[int], reads: Sequence[int], *fixed: int) -> None:
        self.instructions.append(Instruction(opcode, writes, reads, fixed))

    def compute(self, number: int) -> None:
        (operation, operands, ctype), shared = self._nodes[number], self.shared
        if ctype == "double" and operation in ARITHMETIC:
            form = (operands[0] in shared) + 2 * (operands[1] in shared)
            self._emit(ARITHMETIC[operation] + form, [number], operands)
        elif operation == DOT:
            self._dot(number, operands[: len(operands) // 2], operands[len(operands) // 2 :])
        elif isinstance(operation, str):
            signature = (operation, ctype, *(self._nodes[k].ctype for k in operands))
            self._emit(elementwise()[signature], [number], self._own(operands))
        elif operation[0] == "routine":
            _, name, size, count = operation
            results = range(number + 1, number + 1 + count)
            self._emit(Opcode[name.upper()], results, self._own(operands), size)
        elif operation[0] != "result":
            kind, slot, entry = operation
            self._emit(Opcode[kind.upper()], [number], operands, self._sources[slot], entry)

    def multiply_and_add(self, number: int, product: int) -> None:
        (term,) = (node for node in self._nodes[number].operands if node != product)
        left, right = sorted(self._nodes[product].operands, key=lambda k: k not in self.shared)
        opcode = Opcode.MULTIPLY_ADD + (left in self.shared)
        self._emit(opcode, [number], [left, right, *self._own([term])])

    def _dot(self, number: int, left: Sequence[int], right: Sequence[int]) -> None:
        shared = self.shared
        if shared.isdisjoint(left) and shared.issuperset(right):
            left, right = right, left
        elif not (
            shared.isdisjoint(right) and (shared.issuperset(left) or shared.isdisjoint(left))
        ):
            turned = ((b, a) if b in shared else (a, b) for a, b in zip(left, right, strict=True))
            left, right = zip(*turned, strict=True)
        is_shared = shared.issuperset(left)
        pairs = zip(left if is_shared else self._own(left), self._own(right), strict=True)
        self._emit(Opcode.DOT + is_shared, [number], list(itertools.chain.from_iterable(pairs)))

    def check(self, number: int) -> None:
        self._emit(Opcode.CHECK, [], [number])

    def store(self, target: int, nodes: Sequence[int]) -> None:
        for entry, value in enumerate(self._own(nodes)):
            self._emit(Opcode.STORE, [], [value], target, entry)

    def reads(self) -> set[int]:
        return set(itertools.chain.from_iterable(each.reads for each in self.instructions))

    def words(self, own: _Registers, shared: _Registers, pinned: set[int]) -> list[int]:
        """The machine's code. Values that are `pinned` or made earlier keep their registers."""
        last: dict[int, int] = {}
        for position, instruction in enumerate(self.instructions):
            last.update(dict.fromkeys((*instruction.writes, *instruction.reads), position))
        dying: list[list[int]] = [[] for _ in self.instructions]
        for value, position in last.items():
            if value not in pinned and value not in shared.of:
                dying[position].append(value)
        where = own.of = shared.of if own is shared else dict(shared.of)
        words: list[int] = []
        run: tuple[int, ...] = ()
        for (opcode, writes, reads, fixed), dead in zip(self.instructions, dying, strict=True):
            given = list(map(where.__getitem__, reads))
            made = [own.take(value) for value in writes]
            own.release(dead)
            head: tuple[int, ...] = ()
            if Opcode.LOAD <= opcode <= Opcode.STORE:
                head = (fixed[0], given[0] if opcode == Opcode.GATHER else 0)
                body = [fixed[1], *(made or given)]
            elif opcode >= Opcode.ELEMENTWISE:
                body = [*made, *given, 0, 0][:4]
            elif opcode >= Opcode.BOX_MINIMUM:
                body = [*fixed, len(given), len(made), *given, *made]
            elif Opcode.DOT <= opcode <= Opcode.DOT_LEFT:
                body = [*made, len(given) // 2, *given]
            else:
                body = made + given
            key = (opcode, *head, *reads[: opcode == Opcode.GATHER])
            if key != run:
                run, counter = key, len(words) + 1
                words += [opcode, 0, *head]
            words[counter] += 1
            words += body
        return [*words, Opcode.END, 0]
