"""The largest inputs that are accepted, and the check that a job fits in memory."""

from __future__ import annotations

import contextlib
import functools
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import torch

MAX_PATHS = 100_000_000
MAX_STEPS = 1_000_000
MAX_FEATURES = 20_000
MAX_SPLINE_FEATURES = 2_000_000
MAX_FILE_BYTES = 8 * 2**30
MAX_CONFIG_BYTES = 2**20
_ALWAYS_FIT = 4e6  # numbers. Asking how much memory there is takes longer than filling these.
_EXHAUSTED = re.compile(r"(can't|not) allocate memory|bad_alloc|not enough memory", re.I)
_REQUEST = re.compile(r"tried to allocate (\d+) bytes")


def _read_number(path: str) -> float | None:
    try:
        return float(Path(path).read_bytes())
    except (OSError, ValueError):
        return None


def available_memory(device: torch.device | None = None) -> float:
    """Bytes that this process may use: the least that the machine, a container or ulimit allows.

    On a GPU, that is what is free there, and what PyTorch already holds.
    """
    if device is not None and device.type != "cpu":
        backend = getattr(torch, device.type)
        return float(backend.mem_get_info(device)[0] + backend.memory_reserved(device))
    import psutil

    limits = [float(psutil.virtual_memory().total)]
    if sys.platform != "linux":  # Only there do control groups exist, and do these ulimits hold.
        return limits[0]
    import resource

    limits += filter(None, map(_read_number, _container_limits()))
    for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            # These count what the libraries have mapped, which is gigabytes before any work.
            limits.append(max(0.0, limit - getattr(psutil.Process().memory_info(), field)))
    return min(limits)


@functools.cache
def _container_limits() -> list[str]:
    """The files that limit this process's control groups and their parents, as Slurm's jobs do."""
    files = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"]
    with contextlib.suppress(OSError, ValueError):
        for line in os.fsdecode(Path("/proc/self/cgroup").read_bytes()).splitlines():
            _, kinds, own = line.split(":", 2)
            for folder in (Path(own), *Path(own).parents):
                if not kinds:
                    files.append(f"/sys/fs/cgroup{folder}/memory.max")
                elif "memory" in kinds:
                    files.append(f"/sys/fs/cgroup/memory{folder}/memory.limit_in_bytes")
    return [file for file in {os.path.normpath(file) for file in files} if os.path.exists(file)]


def fits_memory(numbers: float, device: torch.device | None = None) -> bool:
    """Whether this many float64 numbers can be held at once, by default on the CPU."""
    return numbers < _ALWAYS_FIT or 8 * numbers <= 0.8 * available_memory(device)


def require_memory(numbers: float, what: str, fix: str, device: torch.device | None = None) -> None:
    """Refuse a job that holds more float64 `numbers` at once than fit."""
    if not fits_memory(numbers, device):
        place = "" if device is None or device.type == "cpu" else f" on {device}"
        raise ValueError(
            f"{what} would need about {8 * numbers / 2**30:,.1f} GB of memory, and this process "
            f"may use {available_memory(device) / 2**30:,.1f} GB{place}. {fix}"
        )


@contextlib.contextmanager
def refusing_oversize() -> Iterator[None]:
    """Where an estimate has missed, turn the allocator's error into the same kind of refusal."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        is_exhausted = isinstance(error, MemoryError | torch.OutOfMemoryError)
        if not (is_exhausted or _EXHAUSTED.search(str(error))):
            raise
        request = _REQUEST.search(str(error))
        detail = f"It asked for {int(request[1]) / 2**30:,.2f} GB more" if request else error
        raise ValueError(
            f"The job ran out of memory. {str(detail).rstrip('.') or 'An allocation failed'}. "
            "Lower paths, use a smaller basis, raise dt, or use fewer states, controls, readings, "
            "parameters or constraints."
        ) from error
