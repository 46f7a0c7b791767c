"""The machine that runs all native loops: its instructions, and its C source."""

from __future__ import annotations

import ctypes
import enum
import functools
from collections.abc import Iterator
from pathlib import Path

from torch_fbsde._native import graph
from torch_fbsde._native import operations as known
from torch_fbsde._native.build import build, compiler
from torch_fbsde._native.operations import ctype_of
from torch_fbsde._native.record import UnsupportedError

OUT_OF_MEMORY = 2  # a bit of what a run returns

# After an operation come its forms whose LEFT or RIGHT operand is shared by all lanes.
Opcode = enum.IntEnum(
    "Opcode",
    """END ADD ADD_LEFT ADD_RIGHT SUBTRACT SUBTRACT_LEFT SUBTRACT_RIGHT MULTIPLY MULTIPLY_LEFT
    MULTIPLY_RIGHT DIVIDE DIVIDE_LEFT DIVIDE_RIGHT MULTIPLY_ADD MULTIPLY_ADD_LEFT DOT DOT_LEFT
    SPREAD LOAD GATHER STORE CHECK BOX_MINIMUM NEGATIVE_PART ELEMENTWISE""",
)
ARITHMETIC = {
    graph.ADD: Opcode.ADD,
    graph.SUBTRACT: Opcode.SUBTRACT,
    graph.MULTIPLY: Opcode.MULTIPLY,
    graph.DIVIDE: Opcode.DIVIDE,
}

Signature = tuple[str, ...]  # an expression, the C type of its result, and those of its operands

_FUNCTION = """
static void op{number}(void *out, const void *a, const void *b, const void *c, long nv) {{
    {pragma}
    for (long l = 0; l < 4 * nv; l++) {{
        const {declarations};
        (({ctype} *)out)[l] = {expression};
    }}
}}"""
_UNVECTORISED = ("(float)", "(double)", "(long)", "fmod", "pow", "erf", "log1p", "expm1", "atan")


def _signatures() -> Iterator[Signature]:
    def of(template: str, result: str, *operands: str) -> Signature:
        return template, result, *(t for k, t in enumerate(operands) if f"{{{k}}}" in template)

    for table in (known.UNARY, known.BINARY, known.POWERS, known.REDUCTIONS, known.COMPARISONS):
        for dtype, template in (form for forms in table.values() for form in forms.items()):
            ctype = ctype_of(dtype)
            yield of(template, "long" if table is known.COMPARISONS else ctype, ctype, ctype)
    for dtype, template in known.CHOICE.items():
        yield template, ctype_of(dtype), "long", ctype_of(dtype), ctype_of(dtype)
    for (source, target), template in known.CASTS.items():
        yield template, ctype_of(target), ctype_of(source)
    for template in (known.FROM_THE_END, known.STRAYS, known.WITHIN):
        yield of(template, "long", "long", "long", "long")


@functools.cache
def elementwise() -> dict[Signature, int]:
    """The opcodes of all operations but the arithmetic of doubles."""
    own = (s for s in _signatures() if s[0] != "{0}" and (s[0] not in ARITHMETIC or "long" in s))
    return {signature: Opcode.ELEMENTWISE + k for k, signature in enumerate(dict.fromkeys(own))}


def _sources() -> list[str]:
    functions = []
    for number, (template, ctype, *operands) in enumerate(elementwise()):
        reads = (f"{t} {x}_ = (({t} *){x})[l]" for t, x in zip(operands, "abc", strict=False))
        scalar = any(word in template for word in _UNVECTORISED)
        functions.append(
            _FUNCTION.format(
                number=number,
                pragma="" if scalar else "#pragma omp simd simdlen(4)",
                declarations="; const ".join(reads),
                ctype=ctype,
                expression=template.format("a_", "b_", "c_"),
            )
        )
    constants = [f"{opcode.name} = {opcode.value}" for opcode in Opcode]
    names = ", ".join(f"op{number}" for number in range(len(functions)))
    header, routines, machine = (
        Path(__file__).with_name(name).read_text()
        for name in ("machine.h", "routines.c", "machine.c")
    )
    table = f"Elementwise *const elementwise[] = {{ {names} }};"
    opcodes = f"enum {{ {', '.join(constants)}, OUT_OF_MEMORY = {OUT_OF_MEMORY} }};"
    parts = [[routines, *functions, table], [opcodes, machine]]
    return ["\n".join([header, *part]) for part in parts]


def machine() -> ctypes.CDLL:
    """The compiled machine. Raises `UnsupportedError` if there is none."""
    library = _built()
    if isinstance(library, str):
        raise UnsupportedError(library)
    return library


@functools.cache
def _built() -> ctypes.CDLL | str:
    try:
        library = build(_sources())
    except UnsupportedError as error:
        return f"{compiler()} failed: {error}"
    library.run.argtypes = [ctypes.c_void_p, ctypes.c_long, ctypes.c_long]
    library.relay.argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_long] * 2
    library.seal.argtypes = [ctypes.c_void_p, ctypes.c_long]
    library.run.restype = library.relay.restype = ctypes.c_long
    return library
