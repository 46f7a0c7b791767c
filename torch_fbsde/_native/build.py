"""Compile C source once, and keep the result in the user's cache folder."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from torch_fbsde._core.files import write_atomically
from torch_fbsde._native.record import UnsupportedError

_FLAGS = ["-O1", "-fno-math-errno", "-fno-trapping-math", "-pipe", "-fPIC"]
_FLAGS += ["-ffp-contract=off", "-fwrapv"]  # Round and overflow as PyTorch does.
# Tried in order: GCC with glibc, then any C compiler.
_TUNINGS: tuple[list[str], ...] = (
    ["-march=native", "-fopenmp", "-DVECTOR_MATH"],
    [],
)
_durations: list[float] = []


def compile_seconds() -> float:
    """The time that this process has spent in the C compiler."""
    return sum(_durations)


def is_switched_off() -> bool:
    return os.environ.get("TORCH_FBSDE_NATIVE") == "0"


def compiler() -> str | None:
    """The C compiler's path, or None if there is none or native loops are switched off."""
    if is_switched_off() or ctypes.sizeof(ctypes.c_long) != 8:
        return None
    return _which(os.environ.get("CC", "cc"), os.environ.get("PATH"))


@functools.cache
def _which(name: str, path: str | None) -> str | None:
    return shutil.which(name, path=path)


@functools.cache
def _processor() -> str:
    """Identifies the instruction set, since the nodes of a cluster may share one home folder."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    except OSError:
        return platform.processor()


def _cache_folder() -> Path:
    chosen = os.environ.get("TORCH_FBSDE_CACHE")
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(chosen) if chosen else Path(base, "torch_fbsde")


def _run_together(commands: list[list[str]]) -> str:
    """What the first command that fails has to say, or ""."""

    def run(command: list[str]) -> str:
        done = subprocess.run([str(compiler()), *command], capture_output=True, timeout=60)
        return f"{done.stderr.decode(errors='replace')[:500]}." if done.returncode else ""

    with ThreadPoolExecutor(len(commands)) as pool:
        return next(filter(None, list(pool.map(run, commands))), "")


def _compile(sources: Sequence[str], library: Path) -> None:
    started, files = time.perf_counter(), [library.with_name(f"{k}.c") for k in range(len(sources))]
    for file, source in zip(files, sources, strict=True):
        file.write_text(source, encoding="utf-8")
    objects = [str(file.with_suffix(".o")) for file in files]
    try:
        for tuning in _TUNINGS:
            flags, pairs = [*_FLAGS, *tuning], zip(files, objects, strict=True)
            fault = _run_together([[*flags, "-c", str(file), "-o", made] for file, made in pairs])
            link = [*flags, "-shared", *objects, "-o", str(library), "-lm"]
            if not (fault := fault or _run_together([link])):
                return
        raise UnsupportedError(fault)
    finally:
        _durations.append(time.perf_counter() - started)


def build(sources: Sequence[str]) -> ctypes.CDLL:
    """The library of these sources, which are compiled side by side."""
    identity = repr((sources, _FLAGS, _TUNINGS, compiler(), _processor()))
    cached = _cache_folder() / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.so"
    try:
        content = cached.read_bytes()
        # Loading a cut-off library would crash the process, so each file ends with its hash.
        if hashlib.sha256(content[:-32]).digest() == content[-32:]:
            return ctypes.CDLL(str(cached))
    except OSError:
        pass
    try:
        with tempfile.TemporaryDirectory() as scratch:
            library = Path(scratch, cached.name)
            _compile(sources, library)
            content = library.read_bytes()
            try:
                write_atomically(cached, content + hashlib.sha256(content).digest())
                return ctypes.CDLL(str(cached))
            except OSError:  # Without a usable cache, each process compiles for itself.
                return ctypes.CDLL(str(library))
    except (OSError, subprocess.SubprocessError) as error:
        raise UnsupportedError(str(error)) from error
