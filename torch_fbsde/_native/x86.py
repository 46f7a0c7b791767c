"""Encode the few x86-64 instructions that translated code is made of. Vectors are AVX2's."""

from __future__ import annotations

import functools
from typing import NamedTuple

RAX, RCX, RDX, RBX, RSP, RBP, RSI, RDI, R8, R9, R10, R11, R12, R13, R14, R15 = range(16)


class Memory(NamedTuple):
    """The address base + offset + 8 index, in bytes."""

    base: int
    offset: int = 0
    scaled: int | None = None  # the register of the index


Operand = int | Memory  # a register of the instruction's kind, or memory


class _Vex(NamedTuple):
    opcode: int
    table: int = 1  # 0F, 0F38 or 0F3A
    is_long: bool = True  # 256 bits, and not 128
    suffix: bytes = b""  # its immediate byte


_PREDICATES = {"==": 0, "<": 17, "<=": 18, "unordered": 3, "!=": 4, ">=": 29, ">": 30}
_VECTOR = {
    "load": _Vex(0x10),  # vmovupd
    "store": _Vex(0x11),
    "load2": _Vex(0x10, is_long=False),
    "store2": _Vex(0x11, is_long=False),
    "load_low": _Vex(0x7E, is_long=False),  # vmovq, whose prefix differs
    "load_high": _Vex(0x16, is_long=False),  # vmovhpd
    "store_low": _Vex(0x13, is_long=False),  # vmovlpd
    "store_high": _Vex(0x17, is_long=False),
    "broadcast": _Vex(0x19, 2),
    "insert": _Vex(0x18, 3, suffix=b"\1"),  # the upper half
    "extract": _Vex(0x19, 3, suffix=b"\1"),
    "evens": _Vex(0x14),  # vunpcklpd
    "odds": _Vex(0x15),
    "sqrt": _Vex(0x51),
    "and": _Vex(0x54),
    "and_not": _Vex(0x55),  # The first operand is inverted.
    "or": _Vex(0x56),
    "xor": _Vex(0x57),
    "+": _Vex(0x58),
    "*": _Vex(0x59),
    "-": _Vex(0x5C),
    "min": _Vex(0x5D),  # These two give the second operand on a tie or a NaN.
    "max": _Vex(0x5F),
    "/": _Vex(0x5E),
    "floor": _Vex(0x09, 3, suffix=b"\x09"),
    "long+": _Vex(0xD4),
    "long-": _Vex(0xFB),
    "long==": _Vex(0x29, 2),
    "long>": _Vex(0x37, 2),
    "halves*": _Vex(0xF4),  # vpmuludq: the products of the low 32 bits
    "swap_halves": _Vex(0x70, suffix=b"\xb1"),  # vpshufd
    "blend": _Vex(0x4B, 3),  # The second operand where the mask is set.
    **{name: _Vex(0xC2, suffix=bytes([code])) for name, code in _PREDICATES.items()},
}
_INTEGER = {"mov": b"\x8b", "lea": b"\x8d", "add": b"\x03", "or": b"\x0b", "imul": b"\x0f\xaf"}
CLEAR_UPPER_HALVES, BRANCH_TARGET, RETURN = b"\xc5\xf8\x77", b"\xf3\x0f\x1e\xfa", b"\xc3"


def _addressing(register: int, operand: Operand) -> tuple[int, bytes]:
    """The bits R, X and B that extend register numbers, and the bytes from ModR/M on."""
    high, field = register >> 3 << 2, (register & 7) << 3
    if isinstance(operand, int):
        return high | operand >> 3, bytes([0xC0 | field | operand & 7])
    base, offset, index = operand
    is_near = -128 <= offset < 128
    field |= 0x40 if is_near else 0x80
    tail = offset.to_bytes(1 if is_near else 4, "little", signed=True)
    if index is None and base & 7 != RSP:
        return high | base >> 3, bytes([field | base & 7]) + tail
    index = RSP if index is None else index  # which stands for none
    both = bytes([field | RSP, 0xC0 | (index & 7) << 3 | base & 7])
    return high | index >> 3 << 1 | base >> 3, both + tail


@functools.lru_cache(maxsize=2**14)
def vector(name: str, register: int, first: int, second: Operand, mask: int | None = None) -> bytes:
    """`register` = `first` ∘ `second`. Without a `first`, pass 0. A store writes to `second`."""
    opcode, table, is_long, suffix = _VECTOR[name]
    extension, addressing = _addressing(register, second)
    last = (~first & 15) << 3 | is_long << 2 | (2 if name == "load_low" else 1)
    if table == 1 and not extension & 3:
        head = [0xC5, (~extension & 4) << 5 | last, opcode]
    else:
        head = [0xC4, (~extension & 7) << 5 | table, last, opcode]
    return bytes(head) + addressing + (suffix if mask is None else bytes([mask << 4]))


def _wide(opcode: bytes, register: int, operand: Operand) -> bytes:
    extension, addressing = _addressing(register, operand)
    return bytes([0x48 | extension]) + opcode + addressing


@functools.lru_cache(maxsize=2**12)
def integer(name: str, register: int, operand: Operand) -> bytes:
    """`register` ∘= `operand`, in 64 bits."""
    return _wide(_INTEGER[name], register, operand)


def times(register: int, operand: Operand, factor: int) -> bytes:
    """`register` = `operand` × `factor`."""
    return _wide(b"\x69", register, operand) + factor.to_bytes(4, "little", signed=True)


def literal(register: int, value: int) -> bytes:
    return bytes([0x48 | register >> 3, 0xB8 | register & 7]) + value.to_bytes(8, "little")


def call(target: Memory) -> bytes:
    return _wide(b"\xff", 2, target)


def push(register: int) -> bytes:
    return bytes([0x40 | register >> 3, 0x50 | register & 7])


def pop(register: int) -> bytes:
    return bytes([0x40 | register >> 3, 0x58 | register & 7])
