"""Import optional libraries late, and say how to get them."""

from __future__ import annotations

import importlib
from types import ModuleType


def require_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which comes with the '{extra}' extra. In your clone of "
            f'torch-fbsde, run: pip install ".[{extra}]"'
        ) from error
