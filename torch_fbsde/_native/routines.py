"""What kernels call. Each routine is compiled once per vector width, and serves any sizes.

An array of *cells* has one vector per entry, with a lane for each path. Matrices are row-major.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch

from torch_fbsde._native.ir import BIT, F64, INT, POINTER, Array, Module, Register

_LIBRARIES = ("libtorch_cpu.so", "libtorch_cpu.dylib", "torch_cpu.dll")


class Processor(NamedTuple):
    """In LLVM's words."""

    triple: str
    name: str
    features: str

    @property
    def width(self) -> int:
        """How many doubles its widest vector holds."""
        features = self.features.split(",")
        return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


@functools.cache
def host() -> Processor:
    from llvmlite import binding

    features = binding.get_host_cpu_features().flatten()
    return Processor(binding.get_process_triple(), binding.get_host_cpu_name(), features)


@functools.cache
def exported(name: str) -> int:
    """The address of a C function in PyTorch's library, or 0 if this build has none so named."""
    files = (Path(torch.__file__).with_name("lib") / each for each in _LIBRARIES)
    found = (getattr(ctypes.CDLL(str(file)), name, None) for file in files if file.exists())
    return ctypes.cast(next(found, None) or 0, ctypes.c_void_p).value or 0


_SWEEPS = 40
_ATTEMPTS = 1000


def _joined(parts: Sequence[Register]) -> Register:
    """One vector of all their lanes."""
    if len(parts) == 1:
        return parts[0]
    low = _joined(parts[: len(parts) // 2])
    high = _joined(parts[len(parts) // 2 :])
    return low.shuffle(range(2 * low.width), high)


def elementary(module: Module, name: str, function: str, count: int, width: int, own: int) -> None:
    """A function of the C library on `count` vectors, for a processor whose `own` width it is.

    PyTorch's library has SLEEF's vector forms. Where it does not export them, each lane has a call.
    """
    code = module.function(name, *[(F64, width)] * count)
    candidates = (f"Sleef_{function}d{own}_{accuracy}" for accuracy in ("u35", "u10"))
    vectorised = next(filter(exported, candidates), None)
    if vectorised:
        pieces = [range(first, first + own) for first in range(0, width, own)]
        parts = ([each.shuffle(piece) for each in code.arguments] for piece in pieces)
        code.finish(_joined([code.call(vectorised, (F64, own), *part) for part in parts]))
    else:
        lanes = ([each.lane(k) for each in code.arguments] for k in range(width))
        code.finish(code.vector([code.call(function, (F64, 0), *lane) for lane in lanes]))


def read_rows(rows: list[Array], entries: Register, by_entry: Register, cells: Array) -> None:
    """Fill the first `entries` cells. Lane k reads `rows[k]`, with the stride `by_entry`."""
    code = entries.code
    width = cells.width
    paired = by_entry.equals(1).select(entries & -2, 0)
    with code.each(0, paired, 2) as entry:
        pairs = _joined([row.at(entry).of(row.kind, 2).read(0) for row in rows])
        for k in range(2):
            cells.at(entry).write(k, pairs.shuffle(range(k, 2 * width, 2)))
    with code.each(paired, entries) as entry:
        offset = entry * by_entry
        cells.write(entry, code.vector([row.read(offset) for row in rows]))


def write_rows(rows: list[Array], entries: Register, by_entry: Register, cells: Array) -> None:
    """The other way."""
    with entries.code.each(0, entries) as entry:
        offset = entry * by_entry
        vector = cells.read(entry)
        for k, row in enumerate(rows):
            row.write(offset, vector.lane(k))


def gather(module: Module, name: str, kind: str, width: int) -> None:
    """For each of `count` cells of indices, that row of `entries` numbers from a table.

    An index out of range reads the nearest row.
    """
    code = module.function(name, POINTER, POINTER, INT, POINTER, INT, INT)
    out, table, rows, indices, count, entries = code.arguments
    last = rows - 1
    cells = Array(out, kind, width)

    def found(k: Register, stride: Register | int) -> list[Array]:
        own = Array(indices, INT, width).at(k).of(INT)
        picked = (own.read(lane).intrinsic("smax", 0) for lane in range(width))
        return [Array(table, kind).at(row.intrinsic("smin", last) * stride) for row in picked]

    with code.when(entries.equals(1)), code.each(0, count) as k:
        cells.write(k, code.vector([row.read(0) for row in found(k, 1)]))
    with code.when(entries.differs(1)), code.each(0, count) as k:
        read_rows(found(k, entries), entries, code.number(1), cells.at(k * entries))
    code.finish()


def product(
    module: Module, name: str, kind: str, width: int, plain: bool, high: int, wide: int
) -> None:
    """out[i, j] = Σ left[k, i] right[k, j], in blocks of `high` × `wide` sums that fill registers.

    Each matrix comes with its two strides. A `plain` left one holds numbers, not cells. A block at
    an edge repeats its last row or column.
    """
    code = module.function(name, *(POINTER, INT, INT) * 3, INT, INT, INT)
    out, out_row, out_column, left, left_term, left_row, *rest = code.arguments
    right, right_term, right_column, rows, columns, terms = rest
    with code.each(0, columns, wide) as j, code.each(0, rows, high) as i:
        own_rows = [(i + k).intrinsic("smin", rows - 1) for k in range(high)]
        own_columns = [(j + k).intrinsic("smin", columns - 1) for k in range(wide)]
        lefts = [Array(left, kind, 0 if plain else width).at(r * left_row) for r in own_rows]
        rights = [Array(right, kind, width).at(c * right_column) for c in own_columns]
        sums = [code.constant(0, kind, width)] * (high * wide)
        with code.each(0, terms, 1, sums) as term:
            factors = [each.read(term * right_term) for each in rights]
            offset = term * left_term
            for r, each in enumerate(lefts):
                a = each.vector(offset, width)
                for c, b in enumerate(factors):
                    sums[r * wide + c] = a.intrinsic("fmuladd", b, sums[r * wide + c])
        places = (r * out_row + c * out_column for r in own_rows for c in own_columns)
        for place, total in zip(places, sums, strict=True):
            Array(out, kind, width).write(place, total)
    code.finish()


def _rotate(
    n: Register, stride: Register | int, a: Array, b: Array, cosine: Register, sine: Register
) -> None:
    with n.code.each(0, n * stride, stride) as k:
        first = a.read(k)
        second = b.read(k)
        a.write(k, cosine * first - sine * second)
        b.write(k, sine * first + cosine * second)


def negative_part(module: Module, name: str, width: int) -> None:
    """`linalg._negative_part`, by cyclic Jacobi rotations. Finished lanes turn by no angle."""
    code = module.function(name, POINTER, POINTER, INT)
    *pointers, n = code.arguments
    out, given = (Array(pointer, F64, width) for pointer in pointers)
    a = out.at(n * n)
    vectors = out.at(2 * n * n)
    zero = code.constant(0, F64, width)
    norm = [zero]
    with code.each(0, n, 1, norm) as i, code.each(0, n, 1, norm) as j:
        entry = given.read((i > j).select(i * n + j, j * n + i))
        norm[0] += entry * entry
        a.write(i * n + j, entry)
        vectors.write(i * n + j, i.equals(j).select(zero + 1, zero))
        out.write(i * n + j, zero)
    sweeps = [code.number(0)]
    with code.repeat(sweeps) as go_on:
        moved = [code.constant(False, BIT)]
        with code.each(0, n, 1, moved) as p, code.each(p + 1, n, 1, moved) as q:
            off = a.read(p * n + q)
            turns = off * off > 1e-32 * norm[0]
            moved[0] |= turns.any()
            with code.when(turns.any()):
                ratio = (a.read(q * n + q) - a.read(p * n + p)) / (2 * off)
                size = ratio.intrinsic("fabs") + (1 + ratio * ratio).intrinsic("sqrt")
                tangent = turns.select((1 / size).intrinsic("copysign", ratio), 0)
                cosine = 1 / (1 + tangent * tangent).intrinsic("sqrt")
                angle = cosine, tangent * cosine
                _rotate(n, n, a.at(p), a.at(q), *angle)
                _rotate(n, 1, a.at(p * n), a.at(q * n), *angle)
                _rotate(n, n, vectors.at(p), vectors.at(q), *angle)
        sweeps[0] += 1
        go_on(moved[0] & (sweeps[0] < _SWEEPS))
    with code.each(0, n) as k:
        value = a.read(k * n + k)
        value = (value < 0).select(value, 0)
        with code.each(0, n) as i, code.each(0, n) as j:
            term = vectors.read(i * n + k) * value * vectors.read(j * n + k)
            out.write(i * n + j, out.read(i * n + j) + term)
    code.finish()


def _solve(m: Register, a: Array, u: Array) -> None:
    """Overwrite `u` with a⁻¹ u, by Gauss–Jordan elimination."""
    code = m.code
    with code.each(0, m) as k, code.each(0, m) as i, code.when(i.differs(k)):
        factor = a.read(i * m + k) / a.read(k * m + k)
        with code.each(k + 1, m) as j:
            a.write(i * m + j, a.read(i * m + j) - factor * a.read(k * m + j))
        u.write(i, u.read(i) - factor * u.read(k))
    with code.each(0, m) as i:
        u.write(i, u.read(i) / a.read(i * m + i))


def box_minimum(module: Module, name: str, width: int) -> None:
    """`linalg._box_minimum`, of M, s, lower and upper in a row."""
    code = module.function(name, POINTER, POINTER, INT)
    *pointers, m = code.arguments
    u, matrix = (Array(pointer, F64, width) for pointer in pointers)
    slope, lower, upper = (matrix.at(m * (m + k)) for k in range(3))
    a = u.at(3 * m)
    none = code.constant(False, BIT, width)
    low, high = (u.at(k * m).of(BIT, width) for k in (1, 2))  # whether each is held at that bound
    each_control = functools.partial(code.each, 0, m, 1)
    with each_control() as i:
        low.write(i, none)
        high.write(i, none)
    attempts = [code.number(0)]
    with code.repeat(attempts) as go_on:
        with each_control() as i:
            held = low.read(i) | high.read(i)
            with each_control() as j:
                a.write(i * m + j, held.select(0, matrix.read(i * m + j)))
            a.write(i * m + i, held.select(1, matrix.read(i * m + i)))
            free = high.read(i).select(upper.read(i), -slope.read(i))
            u.write(i, low.read(i).select(lower.read(i), free))
        _solve(m, a, u)
        wrong = [none]
        with each_control(wrong) as i:
            push = [slope.read(i)]
            with each_control(push) as j:
                push[0] += matrix.read(i * m + j) * u.read(j)
            is_low = low.read(i)
            is_high = high.read(i)
            loose = ~(is_low | is_high)
            may_change = ~(attempts[0] > m).select(wrong[0], none)
            below = (is_low & (push[0] < 0)) | (loose & (u.read(i) < lower.read(i)))
            above = (is_high & (push[0] > 0)) | (loose & (u.read(i) > upper.read(i)))
            low.write(i, is_low ^ (below & may_change))
            high.write(i, is_high ^ (above & may_change))
            wrong[0] |= below | above
        attempts[0] += 1
        go_on(wrong[0].any() & (attempts[0] < _ATTEMPTS))
    with each_control() as i:
        best = u.read(i)
        least = lower.read(i)
        most = upper.read(i)
        u.write(i, (best < least).select(least, (best > most).select(most, best)))
    code.finish()


TWINS = {"negative_part": negative_part, "box_minimum": box_minimum}
"""Of functions in `_algebra`. Each takes its result, its operands in a row, and their size n."""


def cells_of_twin(size: int) -> int:
    """The cells that a twin's result may take, with its scratch space behind it."""
    return 3 * size * (size + 1)
