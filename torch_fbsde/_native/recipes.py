"""The machine's operations as vector instructions that give the same bits.

A line is an instruction of `x86`, its result, and its operands. Those are the operation's own
operands by position, `out`, the temporaries `t` and `u`, and the `CONSTANTS`.
"""

from __future__ import annotations

import functools

from torch_fbsde._native import operations as known
from torch_fbsde._native.machine import ARITHMETIC, Opcode, Signature, elementwise

CONSTANTS = ("zero", "sign", "one", "true", "upper")  # as at the start of machine.c's `Frame`
Recipe = tuple[tuple[str | int, ...], ...]

_D, _L = "double", "long"


def _extreme(name: str, first: int, second: int) -> str:
    """As PyTorch's, which keeps a NaN in either operand."""
    return f"{name} out {first} {second}; unordered t {first} {first}; blend out out {first} t"


def _of_doubles(forms: known.Forms, operands: int) -> Signature:
    return forms[known.DOUBLE], *[_D] * (1 + operands)


_ELEMENTWISE: dict[Signature, str] = {
    _of_doubles(known.UNARY["abs"], 1): "and_not out sign 0",
    _of_doubles(known.UNARY["floor"], 1): "floor out 0",
    _of_doubles(known.UNARY["neg"], 1): "xor out 0 sign",
    _of_doubles(known.UNARY["reciprocal"], 1): "/ out one 0",
    _of_doubles(known.UNARY["relu"], 1): "max out zero 0",
    _of_doubles(known.UNARY["sqrt"], 1): "sqrt out 0",
    _of_doubles(known.POWERS[2], 1): "* out 0 0",
    _of_doubles(known.POWERS[3], 1): "* out 0 0; * out out 0",
    _of_doubles(known.BINARY["rsub"], 2): "- out 1 0",
    _of_doubles(known.BINARY["maximum"], 2): _extreme("max", 0, 1),
    _of_doubles(known.BINARY["minimum"], 2): _extreme("min", 0, 1),
    _of_doubles(known.BINARY["clamp_min"], 2): _extreme("max", 1, 0),
    _of_doubles(known.BINARY["clamp_max"], 2): _extreme("min", 1, 0),
    **{
        (form, _L, _D, _D): f"{form.split()[1]} out 0 1; and out out true"
        for form in (forms[known.DOUBLE] for forms in known.COMPARISONS.values())
    },
    **{
        (known.CHOICE[known.DOUBLE], ctype, _L, ctype, ctype): "long== t 0 zero; blend out 1 2 t"
        for ctype in (_D, _L)
    },
    ("{0} & {1}", _L, _L, _L): "and out 0 1",
    ("{0} | {1}", _L, _L, _L): "or out 0 1",
    ("{0} + {1}", _L, _L, _L): "long+ out 0 1",
    ("{0} - {1}", _L, _L, _L): "long- out 0 1",
    # The two mixed products of the 32-bit halves count only in the upper half of the result.
    ("{0} * {1}", _L, _L, _L): "swap_halves t 0; halves* t t 1; swap_halves u 1; halves* u u 0; "
    "long+ t t u; swap_halves t t; and t t upper; halves* out 0 1; long+ out out t",
    (known.WITHIN, _L, _L, _L): "long> t 0 1; blend out 0 1 t; long> t zero 0; and_not out t out",
}


def _parsed(text: str) -> Recipe:
    lines = (line.split() for line in text.split(";"))
    return tuple(tuple(int(word) if word.isdigit() else word for word in line) for line in lines)


@functools.cache
def recipe(opcode: int, operands: int) -> Recipe | None:
    """None if the operation has to be called."""
    if opcode >= Opcode.ELEMENTWISE:
        text = _ELEMENTWISE.get(list(elementwise())[opcode - Opcode.ELEMENTWISE])
        return _parsed(text) if text else None
    if opcode in (Opcode.DOT, Opcode.DOT_LEFT):
        terms = (f"; * t {k} {k + 1}; + out out t" for k in range(2, operands, 2))
        return _parsed("* out 0 1" + "".join(terms))
    if opcode in (Opcode.MULTIPLY_ADD, Opcode.MULTIPLY_ADD_LEFT):
        return _parsed("* out 0 1; + out out 2")
    for template, first in ARITHMETIC.items():
        if first <= opcode <= first + 2:
            return _parsed(f"{template.split()[1]} out 0 1")
    return None
