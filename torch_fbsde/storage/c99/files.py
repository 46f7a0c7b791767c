"""The source file and its header."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor

from torch_fbsde._core.files import write_atomically
from torch_fbsde._native.record import UnsupportedError, record
from torch_fbsde.storage.c99.formulas import USED_NAMES
from torch_fbsde.storage.c99.function import Function
from torch_fbsde.storage.c99.statements import HELPERS

_TYPES = {torch.float64: "double", torch.float32: "float"}
_KEYWORDS = """auto bool break case char const continue default do double else enum extern float for
    goto if inline int long main real register restrict return short signed sizeof static struct
    switch typedef union unsigned void volatile while INFINITY NAN""".split()  # noqa: SIM905
_OTHERS_OF_MATH_H = """cbrt fdim fma fmax fmin frexp ilogb ldexp lgamma llrint llround logb lrint
    lround modf nan nearbyint nextafter remainder remquo round scalbn tgamma""".split()  # noqa: SIM905


def name_of(path: Path) -> str:
    """That of the function."""
    name, library = path.stem, {*USED_NAMES, *_OTHERS_OF_MATH_H}
    is_taken = name in _KEYWORDS or name in library or re.sub("[fl]$", "", name) in library
    if is_taken or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise ValueError(
            f"The file's name {name!r} becomes that of the function, and C does not allow it. Use "
            "letters, digits and underscores, as in law.c, and no word of C or of math.h."
        )
    return name


def _harmless(text: str) -> str:
    """Nothing is left that could end a comment, or join two lines."""
    return re.sub(r"[^A-Za-z0-9 _.,'()\[\]-]", "_", text)[:80]


def write_c(
    function: Callable[..., Sequence[Tensor]],
    inputs: dict[str, Tensor],
    labels: dict[str, Sequence[str]],
    path: Path,
    dtype: torch.dtype = torch.float64,
) -> None:
    """`function` takes t (1,) and arrays (1, ·), and gives u and then any next `memory`.

    `labels` say what the entries of each array are. `dtype` is that of the arithmetic.
    """
    name, outer = name_of(path), _TYPES[inputs["t"].dtype]
    outputs = ["u", "memory"][: 1 + ("memory" in inputs)]
    try:
        tape = record(function, [each.clone() for each in inputs.values()], True, whole=True)
        written = Function(tape, ["time", *list(inputs)[1:]], outputs, dtype)
    except UnsupportedError as error:
        raise ValueError(
            f"This controller cannot be written in C: {error}. Nothing was written. Use other "
            "operations in your functions, or export solution.standalone()."
        ) from None
    real = _TYPES[dtype]
    arrays = [f"{'const ' * (k not in outputs)}{outer} *{k}" for k in [*inputs, "u"][1:]]
    signature = f"void {name}({', '.join([f'{outer} t', *arrays])})"
    header = _header(name, signature, labels, written.scratch)
    source = _source(signature, written, list(inputs)[1:])
    source = re.sub(r"\breal\b", real, source).replace("$", "f" * (real == "float"))
    source = f'#include "{name}.h"\n\n#include <math.h>\n\n' + source.replace("@", f"{name}_")
    write_atomically(path, source.encode())
    write_atomically(path.with_suffix(".h"), header.encode())


def _source(signature: str, written: Function, arrays: list[str]) -> str:
    kinds = {"r": "real", "n": "long"}
    lines = ["const real time[] = {(real)t};"]
    lines += [f"{kinds[k]} {k}[{size}];" for k, size in written.scratch.items() if size]
    declared = ["time", *arrays, *(k for k, size in written.scratch.items() if size)]
    lines.append(" ".join(f"(void){each};" for each in declared))
    body = "".join(f"    {line}\n" for line in [*lines, *written.statements])
    helpers = [text for name, text in HELPERS.items() if f"@{name}(" in body]
    tables = [text for name, text in written.tables.items() if f"{name}[" in body]
    return "\n\n".join([*tables, *helpers, f"{signature} {{\n{body}}}\n"])


def _header(
    name: str, signature: str, labels: dict[str, Sequence[str]], scratch: dict[str, int]
) -> str:
    lines = ["/* A controller from torch-fbsde. It keeps no state of its own, and checks no input."]
    lines += [f" * It takes {scratch['r']} reals and {scratch['n']} longs of stack.", " *"]
    for array, own in labels.items():
        named = ((f"{array}[{k}]", _harmless(text)) for k, text in enumerate(own) if text)
        lines += [f" * {entry}: {text}" for entry, text in named if text != entry]
    if "memory" in labels:
        lines.append(
            " * Fill memory with zeros before an episode, and call once at each grid time."
        )
    lines += [" */", f"#ifndef {name}_H_INCLUDED", f"#define {name}_H_INCLUDED", ""]
    lines += [f"#define {name}_{k.upper()}_SIZE {len(own)}" for k, own in labels.items()]
    lines += ["", "#ifdef __cplusplus", 'extern "C"', "#endif", f"{signature};", "", "#endif", ""]
    return "\n".join(lines)
