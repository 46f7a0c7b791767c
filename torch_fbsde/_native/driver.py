"""Run a listing's functions over lanes and steps, on PyTorch's threads.

Lanes go through all steps in blocks. Within a step, a block's vectors are moved into cells,
computed, and moved out. A vector that is not full repeats its last lane, so no lane's result
depends on its neighbours.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from torch_fbsde._native.ir import F64, INT, POINTER, Array, Function, Module, Register
from torch_fbsde._native.routines import read_rows, write_rows

STRAYED, OUT_OF_MEMORY = 1, 2  # the bits of what a run returns
_ALIGNMENT = 64


class Table(NamedTuple):
    """The first words of what describes a loop. Its `Move`s follow. Sizes count cells."""

    constant: Any  # the addresses of the listing's functions,
    step: Any
    lane: Any
    parallel_for: Any  # of what shares a range among threads, or 0,
    tables: Any  # and of the list of the tables
    block: Any  # vectors
    common: Any
    scratch: Any
    own: Any
    carry: Any
    carried: Any  # Where each kind of move ends.
    step_inputs: Any
    step_outputs: Any
    lane_inputs: Any
    lane_outputs: Any


class Move(NamedTuple):
    """Between a tensor of 8-byte numbers and cells."""

    address: Any
    by_step: Any
    by_lane: Any
    by_entry: Any
    entries: Any
    cell: Any


class _Job(NamedTuple):
    table: Any
    first: Any  # steps, inclusive, in either direction
    last: Any
    start: Any  # lanes
    stop: Any
    faults: Any


def _words(pointer: Register, count: int) -> list[Register]:
    return [Array(pointer, INT).read(k) for k in range(count)]


def _pointer(word: Register) -> Register:
    return word.convert("inttoptr", POINTER)


def _mover(module: Module, name: str, width: int, transfer: Callable[..., None]) -> Function:
    """Makes the moves from `low` to `high`, for the lanes from `start` to `stop` of one step."""
    code = module.function(name, POINTER, INT, INT, INT, INT, INT, POINTER, INT)
    table, low, high, step, start, stop, area, by_vector = code.arguments
    moves = Array(table, INT).at(len(Table._fields))
    last = stop - 1
    with code.each(low, high) as k:
        move = Move(*_words(moves.at(k * len(Move._fields)).pointer, len(Move._fields)))
        row = Array(_pointer(move.address), F64).at(step * move.by_step)
        cursor = [Array(area, F64, width).at(move.cell).pointer]
        with code.each(start, stop, width, cursor) as lane:
            cells = Array(cursor[0], F64, width)
            lanes = ((lane + k).intrinsic("smin", last) for k in range(width))
            rows = [row.at(each * move.by_lane) for each in lanes]
            transfer(rows, move.entries, move.by_entry, cells)
            cursor[0] = cells.at(by_vector).pointer
    code.finish()
    return code


def _worker(module: Module, width: int) -> Function:
    """Runs the blocks from `begin` to `end` of a job."""
    read = _mover(module, "read", width, read_rows)
    write = _mover(module, "write", width, write_rows)
    code = module.function("work", INT, INT, POINTER)
    begin, end, shared = code.arguments
    job = _Job(*_words(shared, len(_Job._fields)))
    table = Table(*_words(address := _pointer(job.table), len(Table._fields)))
    sizes = [table.common, table.scratch, table.own * table.block, *[table.carry * table.block] * 2]
    memory = code.call("malloc", (POINTER, 0), sum(sizes[1:], sizes[0]) * (8 * width) + _ALIGNMENT)
    place = memory.convert("ptrtoint", INT)
    faults = Array(shared, INT).at(len(_Job._fields) - 1)

    def report(fault: Register) -> None:
        with code.when(fault.differs(0)):
            code.value(f"atomicrmw or {faults.pointer}, {fault} monotonic", INT)

    def cells(pointer: Register, offset: Register) -> Register:
        return Array(pointer, F64, width).at(offset).pointer

    report(place.equals(0).select(code.number(OUT_OF_MEMORY), 0))
    with code.when(place.differs(0)):
        areas = [_pointer((place + _ALIGNMENT) & -_ALIGNMENT)]
        for size in sizes[:-1]:
            areas.append(cells(areas[-1], size))
        common, scratch, own, *carries = areas

        def section(function: Register, *areas: Register) -> None:
            given = (common, scratch, *(areas or [own] * 3), _pointer(table.tables))
            report(code.call(_pointer(function), (INT, 0), *given))

        section(table.constant)
        direction = (job.first <= job.last).select(code.number(1), -1)
        with code.each(begin, end) as block:
            start = job.start + block * table.block * width
            stop = (start + table.block * width).intrinsic("smin", job.stop)
            first_lanes = (start, (start + width).intrinsic("smin", stop), common, 0)
            code.run(read.name, address, 0, table.carried, 0, start, stop, carries[0], table.carry)
            with code.each(0, (job.last - job.first) * direction + 1, 1, carries) as count:
                step = job.first + count * direction
                code.run(read.name, address, table.carried, table.step_inputs, step, *first_lanes)
                section(table.step)
                code.run(
                    write.name, address, table.step_inputs, table.step_outputs, step, *first_lanes
                )
                lanes = (step, start, stop, own, table.own)
                code.run(read.name, address, table.step_outputs, table.lane_inputs, *lanes)
                with code.each(0, (stop - start - 1) / width + 1) as k:
                    carried = (cells(each, k * table.carry) for each in carries)
                    section(table.lane, cells(own, k * table.own), *carried)
                code.run(write.name, address, table.lane_inputs, table.lane_outputs, *lanes)
                carries.reverse()
            code.run(write.name, address, 0, table.carried, 0, start, stop, carries[0], table.carry)
        code.run("free", memory)
    code.finish()
    return code


def _share(parallel_for: Register, count: Register, worker: Function, context: Register) -> None:
    """Have the `worker` cover the range up to `count`."""
    code = count.code
    with code.when(parallel_for.equals(0)):
        code.run(worker.name, 0, count, context)
    with code.when(parallel_for.differs(0)):
        code.run(_pointer(parallel_for), 0, count, 1, code.address(worker), context)


def run(module: Module, name: str, width: int) -> None:
    """(table, first, last, start, stop), which are those of a `_Job`. It returns the faults."""
    worker = _worker(module, width)
    code = module.function(name, *[INT] * 5)
    job = _Job._make([*code.arguments, code.number(0)])
    table = Table(*_words(_pointer(job.table), len(Table._fields)))
    context = code.on_stack(list(job))
    blocks = (job.stop - job.start - 1) / (table.block * width) + 1
    _share(table.parallel_for, blocks, worker, context.pointer)
    code.finish(context.read(len(job) - 1))
