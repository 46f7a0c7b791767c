"""The source file and its header."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor

from torch_fbsde._native.record import UnsupportedError, record
from torch_fbsde.storage.c99.function import CFunction
from torch_fbsde.storage.c99.names import name_of
from torch_fbsde.storage.c99.statements import HELPERS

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
    name, outer = name_of(path), TYPES[inputs["t"].dtype]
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
