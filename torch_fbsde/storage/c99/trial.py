"""Compile the C function with the user's compiler, and run it in a process of its own."""

from __future__ import annotations

import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from torch_fbsde.storage.c99.files import TYPES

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
    if (compiler := _compiler(folder)) is None:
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
