"""Translate the machine's code into the processor's own, on x86-64 with AVX2.

The operations and their order stay as they are, so no bit of a result changes. What is saved is
the dispatch, and the trip through memory of each value that a vector register can hold.
"""

from __future__ import annotations

import ctypes
import itertools
import mmap
from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from torch_fbsde._native import x86
from torch_fbsde._native.assembly import Code, Instruction, Schedule
from torch_fbsde._native.machine import Opcode, machine
from torch_fbsde._native.recipes import CONSTANTS, Recipe, recipe
from torch_fbsde._native.x86 import Memory, Operand, integer, vector

_VECTORS = 4  # of a wide tile, as `TRANSLATED` in machine.c. Their chains of results overlap.
_MOST_WIDE = 1200  # operations. Longer code overlaps with itself, and would outgrow the caches.

_SOURCES, _SHARED, _VARYING, _FRAME, _STRAY = _SAVED = (x86.R13, x86.RBX, x86.RBP, x86.R14, x86.R15)
_ARGUMENTS = (x86.RDI, x86.RSI, x86.RDX, x86.RCX, x86.R8)
_POINTERS = (x86.R8, x86.R9, x86.R10, x86.R11)  # to the entries of a vector's four lanes
_HELD, _T, _U, _LOADED = 13, 13, 14, 15  # vector registers: how many hold values, and three more
_STEPS = 32 * len(CONSTANTS)  # Where the fields of a `Frame` are, in bytes.
_LANES, _COUNT = _STEPS + 32 * _VECTORS, _STEPS + 64 * _VECTORS
_ELEMENTWISE, _ROUTINE = _COUNT + 8, _COUNT + 16
_NAMED: dict[str, Operand] = {name: Memory(_FRAME, 32 * k) for k, name in enumerate(CONSTANTS)}
_NAMED |= {"t": _T, "u": _U}
_NEVER = [2**62]  # the next use of a value that has none
_MOVES = (Opcode.LOAD, Opcode.GATHER, Opcode.STORE)

Strides = tuple[bool, bool, bool]
"""Of one source: whether it differs between steps, between lanes, and has its entries adjacent."""


def widths_of(code: Code, wide: bool) -> tuple[int, ...]:
    """The numbers of vectors for which its lane section is written, if tiles can be `wide`."""
    return (1, _VECTORS) if wide and code.work <= _MOST_WIDE else (1,)


class Translation:
    """Executable code. `address` is that of machine.c's `Sections`, or 0 if the system refuses."""

    def __init__(
        self, code: Code, strides: Sequence[Strides], flat: bool, widths: Sequence[int]
    ) -> None:
        constant, step, lane = code.schedules
        writers = [_Writer(each, strides, flat, 0) for each in (constant, step)]
        writers += [_Writer(lane, strides, flat, vectors) for vectors in widths]
        parts = [writer.function() for writer in writers]
        self._tables = [writer.tables for writer in writers]
        self._memory = mmap.mmap(-1, sum(map(len, parts)), mmap.MAP_PRIVATE)
        self._memory.write(b"".join(parts))
        start = ctypes.addressof(ctypes.c_char.from_buffer(self._memory))
        self._sections = array("q", [*itertools.accumulate(map(len, parts[:-1]), initial=start), 0])
        is_sealed = machine().seal(start, len(self._memory))
        self.address = self._sections.buffer_info()[0] if is_sealed else 0


class _Writer:
    """One section as a function. With no `vectors`, all four lanes of its one vector are alike.

    A value is a node and one of the tile's vectors. It is in a register from when it is made until
    it is evicted, and then at the place in memory that the machine has for it.
    """

    def __init__(
        self, schedule: Schedule, strides: Sequence[Strides], flat: bool, vectors: int
    ) -> None:
        self._schedule, self._strides, self._flat = schedule, strides, flat
        self._is_uniform, self._vectors = not vectors, range(max(1, vectors))
        self._code: list[bytes] = []
        self._held: dict[tuple[int, int], int] = {}
        self._free = list(range(_HELD))
        self._uses: dict[int, list[int]] = defaultdict(list)  # of each node, the next one last
        self.tables: list[array[int]] = []  # which the code points to

    def function(self) -> bytes:
        code = self._code
        groups = [list(run) for _, run in itertools.groupby(self._schedule.instructions, _group)]
        for position in reversed(range(len(groups))):
            for node in {node for each in groups[position] for node in each.reads}:
                self._uses[node].append(position)
        code += [x86.BRANCH_TARGET, *map(x86.push, _SAVED), x86.literal(_STRAY, 0)]
        code += [integer("mov", *pair) for pair in zip(_SAVED[:4], _ARGUMENTS, strict=False)]
        for group in groups:
            self._translate(group)
            for node in {node for each in group for node in each.reads}:
                self._uses[node].pop()
            for each in group:
                self._retire([*each.reads, *each.writes])
        code += [integer("mov", x86.RAX, _STRAY), *map(x86.pop, reversed(_SAVED))]
        return b"".join([*code, x86.CLEAR_UPPER_HALVES, x86.RETURN])

    def _translate(self, group: list[Instruction]) -> None:
        opcode, writes, reads, _ = first = group[0]
        if opcode in _MOVES:
            for j in self._vectors:
                self._move(group, j)
        elif lines := recipe(opcode, len(reads)):
            for j in self._vectors:
                self._follow(lines, self._take(writes[0], j), [self._at(k, j) for k in reads])
        elif opcode == Opcode.CHECK:
            place = self._in_memory(reads[0])
            offsets = range(place.offset, place.offset + 32 * len(self._vectors), 8)
            self._code += [integer("or", _STRAY, Memory(place.base, k)) for k in offsets]
        elif opcode != Opcode.SPREAD:  # Whatever reads its result reads the shared value itself.
            self._call(first)

    def _home(self, node: int, j: int = 0) -> Memory:
        register = self._schedule.registers[node]
        if self._is_uniform or node in self._schedule.shared:
            return Memory(_SHARED, 32 * register)
        return Memory(_VARYING, 32 * (register * len(self._vectors) + j))

    def _at(self, node: int, j: int) -> Operand:
        register = self._held.get((node, j))
        return self._home(max(node, ~node), j) if register is None else register

    def _in_register(self, operand: Operand, spare: int = _LOADED) -> int:
        if isinstance(operand, int):
            return operand
        self._code.append(vector("load", spare, 0, operand))
        return spare

    def _in_memory(self, node: int) -> Memory:
        """Where all the vectors of `node` are, once they have been put there."""
        for j in self._vectors:
            if node < 0:
                shared = self._in_register(self._at(node, j))
                self._code.append(vector("store", shared, 0, self._home(node, j)))
            elif (node, j) in self._held:
                self._evict((node, j))
        return self._home(node)

    def _evict(self, value: tuple[int, int]) -> None:
        self._free.append(register := self._held.pop(value))
        self._code.append(vector("store", register, 0, self._home(*value)))

    def _take(self, node: int, j: int, keep: int | None = None) -> int:
        """A register for a new value. The one that is needed last makes room, but not `keep`."""
        if not self._free:
            uses, held = self._uses, self._held.items()
            self._evict(max([(uses[v[0]][-1:] or _NEVER, v) for v, own in held if own != keep])[1])
        self._held[node, j] = register = self._free.pop()
        return register

    def _retire(self, nodes: list[int]) -> None:
        for value in itertools.product([k for k in nodes if not self._uses[k]], self._vectors):
            if value in self._held:
                if value[0] in self._schedule.pinned:
                    self._evict(value)
                else:
                    self._free.append(self._held.pop(value))

    def _follow(self, lines: Recipe, out: int, operands: list[Operand]) -> None:
        known: dict[Any, Any] = {**_NAMED, "out": out, **dict(enumerate(operands))}
        for name, *words in lines:
            result, first, *rest = map(known.__getitem__, words)
            if not rest:
                first, rest = 0, [first]
            elif name in ("+", "*") and isinstance(rest[0], int):
                first, rest = rest[0], [first]
            self._code.append(vector(name, result, self._in_register(first), *rest))

    def _call(self, instruction: Instruction) -> None:
        """To the machine's own function, which may overwrite any vector register."""
        (opcode, writes, reads, fixed), code = instruction, self._code
        places = [*map(self._home, writes), *map(self._in_memory, reads)]
        for value in list(self._held):
            self._evict(value)
        if opcode >= Opcode.ELEMENTWISE:
            code += [integer("lea", *pair) for pair in zip(_ARGUMENTS, places, strict=False)]
            code.append(integer("mov", x86.RAX, Memory(_FRAME, _ELEMENTWISE)))
            target = Memory(x86.RAX, 8 * (opcode - Opcode.ELEMENTWISE))
        else:
            registers = map(self._schedule.registers.__getitem__, [*reads, *writes])
            self.tables.append(table := array("i", [*fixed, len(reads), len(writes), *registers]))
            code += [x86.literal(x86.RDI, opcode), x86.literal(x86.RSI, table.buffer_info()[0])]
            code.append(integer("mov", x86.RDX, places[0].base))
            code.append(integer("mov", x86.RCX, Memory(_FRAME, _COUNT)))
            target = Memory(_FRAME, _ROUTINE)
        code += [x86.literal(x86.R8, len(self._vectors)), x86.CLEAR_UPPER_HALVES, x86.call(target)]

    def _move(self, group: list[Instruction], j: int) -> None:
        """Loads, gathers or stores of one source."""
        opcode, _, reads, (source, _) = group[0]
        (_, _, is_packed), code = self._strides[source], self._code
        pointers = self._point(source, j, reads[0] if opcode == Opcode.GATHER else None)
        for run in _pairs(group, is_packed and len(pointers) > 1):
            entry = run[0].fixed[1]
            if is_packed:
                places = [Memory(pointer, 8 * entry) for pointer in pointers]
            else:
                code.append(x86.times(x86.RCX, Memory(_SOURCES, 32 * source + 24), entry))
                places = [Memory(pointer, 0, x86.RCX) for pointer in pointers]
            if opcode == Opcode.STORE:
                self._store([self._at(each.reads[0], j) for each in run], places)
            else:
                first = self._take(run[0].writes[0], j)
                self._load([first, *(self._take(k.writes[0], j, first) for k in run[1:])], places)

    def _point(self, source: int, j: int, index: int | None) -> Sequence[int]:
        """Registers with the address of each lane's entries, or one if the lanes share them."""
        by_step, by_lane, _ = self._strides[source]
        address, step_stride, lane_stride = (Memory(_SOURCES, 32 * source + k) for k in (0, 8, 16))
        code, terms = self._code, list[tuple[Memory, Memory | None]]()
        code.append(integer("mov", x86.RAX, address))
        if index is not None:
            self._in_memory(index)
            terms.append((self._home(index, j), None))
        elif by_step and self._flat and not self._is_uniform:
            terms.append((Memory(_FRAME, _STEPS + 32 * j), step_stride))
        elif by_step:
            code += _advanced(x86.RAX, x86.RAX, Memory(_FRAME, _STEPS), step_stride)
        if index is None and by_lane and not self._is_uniform:
            terms.append((Memory(_FRAME, _LANES + 32 * j), lane_stride))
        pointers = _POINTERS[: 1 if self._is_uniform else 4]
        for lane, pointer in enumerate(pointers):
            for start, (counts, stride) in zip((x86.RAX, pointer), terms, strict=False):
                count = Memory(counts.base, counts.offset + 8 * lane)
                code += _advanced(pointer, start, count, stride)
        return pointers if terms else [x86.RAX]

    def _load(self, out: list[int], places: list[Memory]) -> None:
        """One entry, or two adjacent ones."""
        code = self._code
        if len(places) == 1:
            code.append(vector("broadcast", out[0], 0, places[0]))
        elif len(out) == 1:
            for half, low, high in ((out[0], *places[:2]), (_T, *places[2:])):
                code += [vector("load_low", half, 0, low), vector("load_high", half, half, high)]
            code.append(vector("insert", out[0], out[0], _T))
        else:
            for both, low, high in ((_T, *places[::2]), (_U, *places[1::2])):
                code += [vector("load2", both, 0, low), vector("insert", both, both, high)]
            code += [vector("evens", out[0], _T, _U), vector("odds", out[1], _T, _U)]

    def _store(self, values: list[Operand], places: list[Memory]) -> None:
        code, first = self._code, self._in_register(values[0])
        if len(places) == 1:
            code.append(vector("store_low", first, 0, places[0]))
        elif len(values) == 1:
            code.append(vector("extract", first, 0, _T))
            for half, low, high in ((first, *places[:2]), (_T, *places[2:])):
                code += [vector("store_low", half, 0, low), vector("store_high", half, 0, high)]
        else:
            code += [vector("evens", _T, first, values[1]), vector("odds", _U, first, values[1])]
            for both, low, high in ((_T, *places[::2]), (_U, *places[1::2])):
                code += [vector("store2", both, 0, low), vector("extract", both, 0, high)]


def _advanced(out: int, start: int, count: Memory, stride: Memory | None) -> list[bytes]:
    """`out` = the address `start`, moved on by `count` × `stride` numbers."""
    scaled = [] if stride is None else [integer("imul", x86.RDX, stride)]
    return [integer("mov", x86.RDX, count), *scaled, integer("lea", out, Memory(start, 0, x86.RDX))]


def _group(instruction: Instruction) -> object:
    """Neighbours for which this is equal share their addresses."""
    opcode, _, reads, fixed = instruction
    if opcode not in _MOVES:
        return id(instruction)
    return opcode, fixed[0], *reads[: opcode == Opcode.GATHER]


def _pairs(moves: list[Instruction], pairing: bool) -> Iterator[list[Instruction]]:
    """Singly, or with `pairing` two at a time where their entries are adjacent."""
    k = 0
    while k < len(moves):
        run = moves[k : k + 2]
        run = run if pairing and run[-1].fixed[1] == run[0].fixed[1] + 1 else run[:1]
        k += len(run)
        yield run
