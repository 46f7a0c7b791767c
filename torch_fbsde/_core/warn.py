"""Warnings, which point at the user's line that led to them."""

from __future__ import annotations

import inspect
import warnings

_CALLERS = ("torch_fbsde", "contextlib", "functools", "lightning", "hydra")


class ConvergenceWarning(UserWarning):
    """A solve ended without converging. The solution holds the best result that it found."""


class ProblemWarning(UserWarning):
    """Something about a problem may not be what its author meant, or limits its solution."""


class AccuracyWarning(UserWarning):
    """A solution is right on its own grid, but far off in continuous time."""


def warn(message: str, category: type[Warning] = ProblemWarning) -> None:
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_back and str(frame.f_globals.get("__name__")).startswith(_CALLERS):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
