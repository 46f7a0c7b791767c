"""The largest inputs that are accepted, and the check that a job fits in memory."""

from __future__ import annotations

import os
from pathlib import Path

MAX_PATHS = 100_000_000
MAX_STEPS = 1_000_000
MAX_FEATURES = 20_000
MAX_SPLINE_FEATURES = 2_000_000
MAX_FILE_BYTES = 8 * 2**30
MAX_CONFIG_BYTES = 2**20


def machine_memory() -> float:
    """Bytes of memory that this process may use: the machine's, or its container's if less."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, OSError, ValueError):
        return float("inf")
    try:
        return min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require_memory(numbers: float, what: str, fix: str) -> None:
    """Refuse a job that holds more float64 `numbers` at once than fit."""
    needed, available = 8 * numbers, machine_memory()
    if needed > 0.8 * available:
        raise ValueError(
            f"{what} would need about {needed / 2**30:,.1f} GB of memory, and this machine has "
            f"{available / 2**30:,.1f} GB. {fix}"
        )
