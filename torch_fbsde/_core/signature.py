"""Tell one of a user's own methods, bases or regressors from another, across processes."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import inspect
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor, nn

_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic)
# Attributes that are no settings: a module's machinery, and what may be raised on resuming.
_IGNORED = {*vars(nn.Module()), "iterations"}
_DEEPEST = 12  # levels of nesting, which also ends a cycle of references


def signature(parts: list[Any], kinds: tuple[type, ...]) -> str:
    """A hash of the classes and settings of the user's own objects among the `parts`.

    The attributes of modules, dataclasses and instances of the `kinds` are settings. Any other
    object counts by its class alone, since it may hold a file or a clock. A module's parameters and
    buffers count by their shapes, since they may begin at random and a checkpoint restores them.
    This package's objects count only for what they hold of the user's.
    """

    def words(value: Any, is_own: bool, depth: int) -> Iterator[str]:
        if depth > _DEEPEST:
            return
        if isinstance(value, (nn.Module, *kinds)) or dataclasses.is_dataclass(value):
            is_own = not type(value).__module__.startswith("torch_fbsde.")
            inner = _settings(value)
        else:
            inner = _contents(value)
        if is_own:
            yield _word(value)
        for each in inner:
            yield from words(each, is_own, depth + 1)

    return hashlib.sha256("\n".join(words(parts, False, 0)).encode()).hexdigest()


def _settings(value: Any) -> list[Any]:
    attributes = getattr(value, "__dict__", {})
    found: list[Any] = [each for each in attributes.items() if each[0] not in _IGNORED]
    if not isinstance(value, nn.Module):
        # A list that the constructor does not take is likely to be a log, which grows as it runs.
        taken = inspect.signature(type(value).__init__).parameters
        return [
            (name, item)
            for name, item in found
            if name.lstrip("_") in taken or not isinstance(item, list | dict)
        ]
    tensors = [*value.parameters(recurse=False), *value.buffers(recurse=False)]
    return [*found, *(tuple(tensor.shape) for tensor in tensors), *value.children()]


def _contents(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        code = value.__code__
        return [code.co_code, code.co_consts, code.co_names, value.__defaults__, captured]
    return []


def _word(value: Any) -> str:
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, Tensor | np.ndarray):
        return repr(value.tolist())
    return str(getattr(value, "__name__", type(value).__name__))
