"""Helpers for writing a system of your own. The built-in systems use these and nothing private.

Each `as_` function takes an argument's name and value. It returns the value in one fixed form, or
raises a `ValueError` that names the argument and the fix.
"""

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.arguments import (
    as_count,
    as_number,
    as_periodic,
    as_positive,
    as_tensor,
    as_vector,
)
from torch_fbsde._core.copies import keep_gradients
from torch_fbsde._core.random import normal, stream

__all__ = [
    "as_count",
    "as_number",
    "as_periodic",
    "as_positive",
    "as_tensor",
    "as_vector",
    "keep_gradients",
    "normal",
    "stream",
    "wrap_angles",
]
