"""From a recording to the tables, the scratch space and the statements of one C function."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._native.record import Number, Slot, Tape
from torch_fbsde.storage.c99.statements import (
    Block,
    CArray,
    Operation,
    Writer,
    counters,
    literal,
    loops,
)

_SHAPED = ("new_", "empty_", "zeros_", "ones_", "full_")  # These read only a tensor's form.


class CFunction:
    """The tape's arguments are the C arrays named in `inputs`, and its results go to `outputs`.

    After those it has a boolean result (1,) for each of the `statuses`. The function returns the
    first status that holds, before it writes any output.

    Attributes:
        tables: Their definitions, by name.
        scratch: How many numbers it keeps on the stack, in the array r of reals and n of integers.
        statements: Its body.
    """

    def __init__(
        self,
        tape: Tape,
        inputs: list[str],
        outputs: list[str],
        statuses: list[str],
        dtype: torch.dtype,
    ) -> None:
        self._tape = tape
        self._dtype = dtype
        self._blocks = dict[int, Block]()
        self.tables = dict[str, str]()
        self.scratch = {"r": 0, "n": 0}
        for slot, name in enumerate(inputs):
            self._array(slot).block.name = name
        results = [self._array(slot) for slot in tape.results]
        operations = self._needed(results)
        self._place(operations, results)
        writer = Writer(dtype, self._table)
        self.statements = [writer.statement(each) for each in operations]
        for status, holds in zip(statuses, results[len(outputs) :], strict=True):
            self.statements.append(f"if ({holds.at(['0'])}) {{ return @{status}; }}")
        for name, result in zip(outputs, results, strict=False):
            (k,) = counters(result.shape[1:])
            self.statements.append(loops(result.shape[1:], f"{name}[{k}] = {result.at(['0', k])};"))

    def _array(self, slot: int) -> CArray:
        tensor = self._tape.tensors[slot]
        shape, dtype, strides = self._tape.layouts[slot]
        memory = tensor.untyped_storage()
        key = memory.data_ptr() or -slot - 1
        if key not in self._blocks:
            self._blocks[key] = Block(torch.empty(0, dtype=dtype).set_(memory))
        return CArray(self._blocks[key], int(tensor.storage_offset()), tuple(shape), strides)

    def _resolved(self, value: Any) -> Any:
        if isinstance(value, Slot):
            return self._array(value.slot)
        if isinstance(value, Number):
            return self._tape.numbers[value.number]
        return list(map(self._resolved, value)) if isinstance(value, tuple | list) else value

    def _operations(self) -> Iterator[tuple[Operation, bool]]:
        """The operations that are no views, and whether each writes in place."""
        for op, arguments, keywords, result, _ in self._tape.calls:
            schema = op._schema  # noqa: SLF001
            given = {each.name: each.default_value for each in schema.arguments}
            given |= dict(zip(given, arguments, strict=False)) | keywords
            operation = Operation(
                op,
                {name: self._resolved(value) for name, value in given.items()},
                self._resolved(result if isinstance(result, list) else [result]),
            )
            first = operation.results[0] if operation.results else None
            if first is None or 0 in first.shape or torch.Tag.inplace_view in op.tags:
                continue
            if schema.is_mutable or first.block not in _reads(operation):
                yield operation, schema.is_mutable

    def _needed(self, results: list[CArray]) -> list[Operation]:
        """The operations that lead to the results, and whose own are not known beforehand."""
        every = list(self._operations())
        varying = {block for block in self._blocks.values() if block.name}
        varying |= {each.results[0].block for each, in_place in every if in_place}
        for each, _ in every:
            if not varying.isdisjoint(_reads(each)):
                varying.update(result.block for result in each.results)
        needed = []
        wanted = {result.block for result in results}
        for each, _ in reversed(every):
            if any(result.block in wanted and result.block in varying for result in each.results):
                needed.append(each)
                wanted.update(_reads(each))
        return needed[::-1]

    def _place(self, operations: list[Operation], results: list[CArray]) -> None:
        """A block takes the first gap in the scratch space, and leaves it after its last use."""
        uses = [[*_reads(each), *(a.block for a in each.results)] for each in operations]
        uses.append([result.block for result in results])
        last = {block: k for k, blocks in enumerate(uses) for block in blocks}
        live = list[Block]()
        for k, each in enumerate(operations):
            live = [block for block in live if last[block] >= k]
            for block in (result.block for result in each.results if not result.block.name):
                block.name = "r" if block.is_real else "n"
                size = len(block.values)
                for other in sorted(live, key=lambda other: other.origin):
                    if other.name == block.name and other.origin < block.origin + size:
                        block.origin = other.origin + len(other.values)
                self.scratch[block.name] = max(self.scratch[block.name], block.origin + size)
                live.append(block)
        for block in (block for block in last if not block.name):
            block.name = self._table(block.values)

    def _table(self, values: Tensor) -> str:
        is_real = values.is_floating_point()
        name = f"@table{len(self.tables)}"
        entries = ", ".join(literal(each, is_real, self._dtype) for each in values.tolist() or [0])
        lines = textwrap.fill(entries, 100, initial_indent="    ", subsequent_indent="    ")
        kind = "real" if is_real else "long"
        self.tables[name] = f"static const {kind} {name}[] = {{\n{lines}\n}};"
        return name


def _reads(operation: Operation) -> list[Block]:
    if operation.op.overloadpacket.__name__.startswith(_SHAPED):
        return []
    values = (v if isinstance(v, list) else [v] for v in operation.given.values())
    return [each.block for part in values for each in part if isinstance(each, CArray)]
