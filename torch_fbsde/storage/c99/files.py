"""The C source file and its header, their names, and a trial with the user's compiler."""

from __future__ import annotations

import ctypes
import ctypes.util
import re
import shutil
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor

from torch_fbsde._native.record import UnsupportedError, record
from torch_fbsde.storage.c99.function import CFunction
from torch_fbsde.storage.c99.statements import HELPERS

# Those of C and of C++, and the macros, types and functions for which a library has no symbol.
_WORDS = """alignas alignof alloca and and_eq asm assert at_quick_exit
    atexit auto bitand bitor bool break case catch char class co_await co_return co_yield compl
    complex concept const const_cast consteval constexpr constinit continue decltype default delete
    do double dynamic_cast else enum errno explicit export extern false fd_set float for fpclassify
    friend goto if imaginary inline int iscanonical iseqsig isfinite isgreater isgreaterequal isinf
    isless islessequal islessgreater isnan isnormal issignaling issubnormal isunordered iszero
    jmp_buf linux long main math_errhandling mutable namespace new noexcept noreturn not not_eq
    nullptr offsetof operator or or_eq private protected public real register reinterpret_cast
    requires restrict return short signbit signed sizeof static static_assert static_cast std stderr
    stdin stdout struct switch template this thread_local throw true try typedef typeid typename
    typeof u_char u_int u_long u_short uint ulong union unix unsigned ushort using va_arg va_copy
    va_end va_list va_start virtual void volatile while xor xor_eq BUFSIZ EOF FILE HUGE_VAL I
    INFINITY NAN NULL""".split()  # noqa: SIM905
# On the include path, a header of one of these names would hide the library's own.
_HEADERS = """alloca assert complex ctype endian errno fcntl features fenv float inttypes iso646
    limits locale malloc math memory pthread sched setjmp signal stdarg stdatomic stdbool stddef
    stdint stdio stdlib string strings tgmath threads time uchar unistd wchar
    wctype""".split()  # noqa: SIM905


def _is_in_c_library(name: str) -> bool:
    """A second function of that name would replace the library's in the whole program."""
    names = ["ucrtbase"] if sys.platform == "win32" else map(ctypes.util.find_library, ("c", "m"))
    return any(hasattr(ctypes.CDLL(library), name) for library in names)


def name_of(path: Path) -> str:
    """The name of the function in this file."""
    name = path.stem
    is_identifier = re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name)
    is_reserved = name in _WORDS or name.lower() in _HEADERS or name.endswith("_t")
    if not is_identifier or is_reserved or _is_in_c_library(name):
        raise ValueError(
            f"The file's name {name!r} becomes that of the function, and C does not allow it. Use "
            "letters, digits and underscores, as in law.c, and no word of C, of C++ or of their "
            "standard libraries."
        )
    return name


TYPES = {torch.float64: "double", torch.float32: "float"}


def _harmless(text: str) -> str:
    """Nothing is left that could end a comment, or join two lines."""
    return re.sub(r"[^A-Za-z0-9 _.,'()\[\]-]", "_", text)[:80]


def c_files(
    function: Callable[..., Sequence[Tensor]],
    inputs: dict[str, Tensor],
    labels: dict[str, Sequence[str]],
    failures: dict[str, str],
    path: Path,
    dtype: torch.dtype = torch.float64,
) -> dict[Path, bytes]:
    """The source and its header.

    Args:
        function: It takes the `inputs`. It gives u, then any next `memory`, and then for each of
            the `failures` whether it has happened (1,).
        inputs: Examples of t (1,) and of the arrays (1, ·), by name.
        labels: What the entries of each array are.
        failures: The name and the meaning of each status from 1 on.
        path: Of the source.
        dtype: That of the arithmetic.
    """
    name = name_of(path)
    outer = TYPES[inputs["t"].dtype]
    outputs = ["u", "memory"] if "memory" in inputs else ["u"]
    try:
        tape = record(function, [each.clone() for each in inputs.values()], True, whole=True)
        written = CFunction(tape, ["time", *list(inputs)[1:]], outputs, list(failures), dtype)
    except UnsupportedError as error:
        raise ValueError(
            f"This controller cannot be written in C: {error}. Nothing was written. Use other "
            "operations in your functions, or export solution.standalone()."
        ) from None
    real = TYPES[dtype]
    arrays = [f"{'const ' * (k not in outputs)}{outer} *{k}" for k in [*inputs, "u"][1:]]
    signature = f"int {name}({', '.join([f'{outer} t', *arrays])})"
    header = _header(name, signature, labels, failures, written.scratch)
    source = _source(signature, written, list(inputs)[1:])
    source = re.sub(r"\breal\b", real, source).replace("$", "f" * (real == "float"))
    source = f'#include "{name}.h"\n\n#include <math.h>\n\n' + source.replace("@", f"{name}_")
    return {path: source.encode(), path.with_suffix(".h"): header.encode()}


def _source(signature: str, written: CFunction, arrays: list[str]) -> str:
    kinds = {"r": "real", "n": "long"}
    lines = ["const real time[] = {(real)t};"]
    lines += [f"{kinds[k]} {k}[{size}];" for k, size in written.scratch.items() if size]
    declared = ["time", *arrays, *(k for k, size in written.scratch.items() if size)]
    lines.append(" ".join(f"(void){each};" for each in declared))
    body = "".join(f"    {line}\n" for line in [*lines, *written.statements, "return @OK;"])
    helpers = [text for name, text in HELPERS.items() if f"@{name}(" in body]
    tables = [text for name, text in written.tables.items() if f"{name}[" in body]
    return "\n\n".join([*tables, *helpers, f"{signature} {{\n{body}}}\n"])


def _header(
    name: str,
    signature: str,
    labels: dict[str, Sequence[str]],
    failures: dict[str, str],
    scratch: dict[str, int],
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
    lines += ["", f"/* What it returns. Unless that is {name}_OK, it has written to no array. */"]
    statuses = {"OK": "It gave a control.", **failures}
    for number, (status, meaning) in enumerate(statuses.items()):
        lines.append(f"#define {name}_{status} {number} /* {meaning} */")
    lines += ["", "#ifdef __cplusplus", 'extern "C"', "#endif", f"{signature};", "", "#endif", ""]
    return "\n".join(lines)


_COMPILERS = ("cc", "gcc", "clang")
# It reads rows of t, the arrays and u, and writes each back after the call. The further headers
# show whether the function's name clashes with one of their macros.
_CALLER = """
#include <errno.h>
#include <float.h>
#include <limits.h>
#include <math.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include "{name}.h"

int main(int _count, char **_paths) {{
    static {real} _row[{width}];
    FILE *_given = fopen(_paths[1], "rb"), *_found = fopen(_paths[2], "wb");
    while (fread(_row, sizeof _row, 1, _given)) {{
        {name}(_row[0], {arrays});
        fwrite(_row, sizeof _row, 1, _found);
    }}
    return fclose(_found);
}}
"""


def _compiler(folder: Path) -> str | None:
    """One that makes programs which run here."""
    (folder / "empty.c").write_text("#include <math.h>\nint main(void) { return 0; }\n")
    for compiler in filter(None, map(shutil.which, _COMPILERS)):
        try:
            for command in ([compiler, "empty.c", "-o", "empty"], [str(folder / "empty")]):
                subprocess.run(command, cwd=folder, check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            continue
        return compiler
    return None


def _run(command: list[str], folder: Path) -> None:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if "error" in line]
        cause = errors[0] if errors else f"its exit status was {done.returncode}"
        raise ValueError(
            f"The C function failed to compile or to run in a trial: {cause}. Nothing was written. "
            "Give the file another name, or export solution.standalone()."
        )


def compiled(
    files: dict[Path, bytes], sizes: list[int], dtype: torch.dtype, folder: Path
) -> Callable[[Tensor], Tensor] | None:
    """The function in these `files`, or None if there is no compiler.

    Args:
        files: The source and its header.
        sizes: Those of its arrays, in order.
        dtype: Theirs.
        folder: An empty one, which the result needs for as long as it is used.

    Returns:
        A map from rows (B, 1 + Σ sizes) of t and the arrays to the same rows after a call.
    """
    compiler = _compiler(folder)
    if compiler is None:
        return None
    name = next(iter(files)).stem
    for suffix, content in zip((".c", ".h"), files.values(), strict=True):
        (folder / f"{name}{suffix}").write_bytes(content)
    arrays = ", ".join(f"_row + {1 + sum(sizes[:k])}" for k in range(len(sizes)))
    caller = _CALLER.format(name=name, real=TYPES[dtype], width=1 + sum(sizes), arrays=arrays)
    (folder / "_caller.c").write_text(caller)
    options = ["-ffp-contract=off", "-o", "_caller", "-lm"]
    _run([compiler, "_caller.c", f"{name}.c", *options], folder)

    def call(rows: Tensor) -> Tensor:
        (folder / "given").write_bytes(rows.numpy().tobytes())
        _run([str(folder / "_caller"), "given", "found"], folder)
        found = bytearray((folder / "found").read_bytes())
        return torch.frombuffer(found, dtype=dtype).view_as(rows)

    return call
