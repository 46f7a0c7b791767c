"""Notice that the recording of a user's functions has gone out of date.

A recording holds the values that Python code had at one moment. A policy or a replanner keeps one
from call to call, and cannot afford to record at each.
"""

from __future__ import annotations

import builtins
import dis
import enum
import functools
import itertools
import operator
import time
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_LIBRARIES = frozenset(  # whose functions and classes depend on their arguments alone
    """_operator abc cmath collections dataclasses functools itertools math numpy operator scipy
    torch torch_fbsde typing""".split()  # noqa: SIM905
)
IMPURE = frozenset(  # ways to read what no walk can reach
    """__import__ environ eval exec fromfile genfromtxt globals id input load loadtxt memmap open
    random""".split()  # noqa: SIM905
)


@functools.lru_cache(maxsize=1024)
def names_in(code: types.CodeType) -> tuple[frozenset[str], frozenset[str], frozenset[str]]:
    """The globals, the attributes and the imports that `code` and the functions in it name."""
    steps = list(dis.get_instructions(code))
    own = (
        {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")},
        set(code.co_names),
        {step.argval for step in steps if step.opname == "IMPORT_NAME"},
    )
    inner = [names_in(part) for part in code.co_consts if isinstance(part, types.CodeType)]
    first, second, third = (frozenset(own[k].union(*(n[k] for n in inner))) for k in range(3))
    return first, second, third


def in_library(name: object) -> bool:
    parts = str(name).split(".")
    return parts[0] in _LIBRARIES and IMPURE.isdisjoint(parts)


def is_behaviour(name: str, value: object) -> bool:
    """Whether this entry of a class can be read while one of its objects is in use."""
    if name.startswith("__"):
        return isinstance(value, types.FunctionType) and name not in ("__init__", "__repr__")
    return name != "_abc_impl" and type(value).__name__ != "_tuplegetter"


_TRUSTED_SECONDS = 0.05  # between comparisons, each of which takes under a millisecond
_MAX_OBJECTS = 5000  # Past these, looking for a change takes longer than running eagerly.
_MAX_BYTES = 2**20
_CONSTANTS = (
    *(bool, int, float, complex, str, bytes, range, slice, type(None), type(...), enum.Enum),
    *(np.generic, np.dtype, np.ufunc, torch.dtype, torch.device, torch.layout, torch.memory_format),
)
_HEAP_TYPE = 1 << 9  # the flag of a class that is not compiled in
_MISSING = object()
_MODULE_MACHINERY = frozenset(vars(nn.Module())) - {
    *("_parameters", "_buffers", "_modules", "_forward_hooks", "_forward_pre_hooks")
}


class _BlindError(Exception):
    pass


def _is_fixed(kind: type) -> bool:
    return kind.__module__ == "builtins" or in_library(kind.__module__)


class Guard:
    """Two defences. A `Watch` notices most changes at once. It cannot see everything, so the
    recording is also compared with the functions themselves after every pause.

    Args:
        roots: What the recording can read.
    """

    def __init__(self, *roots: object) -> None:
        self._watch = Watch(*roots)
        self._compared_at = time.monotonic()
        self.blind = self._watch.blind

    def objection(self, agrees: Callable[[], bool]) -> str:
        """Why the recording must not be used, or "". `agrees` makes the comparison."""
        if self._watch.changed():
            return self._watch.blind or "something that its functions read changed"
        if time.monotonic() - self._compared_at < _TRUSTED_SECONDS:
            return ""
        objection = "" if agrees() else "its functions no longer give what was recorded"
        self._compared_at = time.monotonic()
        return objection


class Watch:
    """All that can be read through `roots`: by closures, globals, attributes and classes.

    It trusts only what it knows. Anything else, such as a clock, a file or an object written in C,
    makes it `blind`. It ignores the contents of tensors that native loops read at every run.

    Attributes:
        blind: Why changes cannot be noticed, or "" if they can.
    """

    def __init__(self, *roots: object) -> None:
        self.blind = ""
        self._seen: dict[int, object] = {}
        self._views: list[Any] = []  # live collections, whose items are compared by identity
        self._entries: list[tuple[dict[str, Any], str]] = []  # globals, which may be absent
        self._slots: list[tuple[object, str]] = []  # attributes that are in no __dict__
        self._memories: list[Callable[[], object]] = []  # compared by value
        self._attributes: set[str] = set()
        self._modules: list[types.ModuleType] = []
        try:
            self._walk(list(roots))
        except Exception as error:  # Looking at a user's object may raise anything.
            self.blind = str(error) or repr(error)
        else:
            self._items = list(self._read())
            self._contents = [read() for read in self._memories]

    def changed(self) -> bool:
        """Whether a recording made when the watch began may now be out of date."""
        try:
            return (
                bool(self.blind)
                or not all(map(operator.is_, self._read(), self._items))
                or [read() for read in self._memories] != self._contents
            )
        except ValueError:  # A closure's variable was deleted.
            return True

    def _read(self) -> Iterator[object]:
        return itertools.chain(
            itertools.chain.from_iterable(self._views),
            [names.get(name, _MISSING) for names, name in self._entries],
            itertools.starmap(getattr, self._slots),
        )

    def _walk(self, pending: list[object]) -> None:
        followed: set[tuple[int, str]] = set()
        while pending:
            value = pending.pop()
            if not isinstance(value, _CONSTANTS) and id(value) not in self._seen:
                self._seen[id(value)] = value
                pending += self._parts(value)
            if len(self._seen) + len(pending) > _MAX_OBJECTS:
                raise _BlindError(f"it can read more than {_MAX_OBJECTS:,} objects")
            # Of a user's module, only the names that some function mentions can be read.
            for module in self._modules if not pending else ():
                for name in self._attributes & vars(module).keys():
                    if (id(module), name) not in followed:
                        followed.add((id(module), name))
                        self._entries.append((vars(module), name))
                        pending.append(vars(module)[name])
        if self._modules and self._attributes & {"__dict__", "getattr", "vars"}:
            raise _BlindError("it may read a module's variables by names that it computes")

    def _collection(self, *views: Any) -> list[object]:
        self._views += [*views, (_MISSING,)]  # The marker shows a change of length.
        return list(itertools.chain(*views))

    def _parts(self, value: Any) -> list[object]:
        """Note how `value` can change, and return what can be read through it."""
        kind = type(value)
        if isinstance(value, Tensor | np.ndarray):
            self._memories.append(_reader(value))
            return []
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, types.ModuleType):
            if not in_library(value.__name__):
                if not str(getattr(value, "__file__", "")).endswith(".py"):
                    raise _BlindError(f"it uses the module {value.__name__}")
                self._modules.append(value)
            return []
        if isinstance(value, dict):
            parts = self._collection(value.keys(), value.values())
        elif isinstance(value, list | set):
            parts = self._collection(value)
        elif isinstance(value, tuple | frozenset):
            parts = list(value)
        elif _is_plain(kind):
            parts = []
        elif _is_pure(value):
            return []
        else:
            raise _BlindError(f"it reads an object of type {kind.__qualname__}")
        if hasattr(value, "__dict__"):
            own = self._collection(vars(value).values())
            idle = _MODULE_MACHINERY if isinstance(value, nn.Module) else ()
            parts += [
                part for name, part in zip(vars(value), own, strict=False) if name not in idle
            ]
            self._slots.append((value, "__class__"))
        return [*parts, kind]

    def _function(self, function: types.FunctionType) -> list[object]:
        cells = function.__closure__ or ()
        names = function.__globals__
        parts: list[object] = [function.__defaults__, function.__kwdefaults__, vars(function)]
        parts += [cell.cell_contents for cell in cells]
        self._slots += [(cell, "cell_contents") for cell in cells]
        if in_library(names.get("__name__")):
            return parts
        read, attributes, imports = names_in(function.__code__)
        impure = (attributes & IMPURE) | {m for m in imports if not in_library(m)}
        if impure:
            raise _BlindError(f"{function.__qualname__} uses {min(impure)}")
        self._slots += [(function, name) for name in ("__code__", "__defaults__", "__kwdefaults__")]
        self._attributes |= attributes
        self._entries += [(names, name) for name in read]
        return parts + [names[name] for name in read if name in names]

    def _class(self, kind: type) -> list[object]:
        if _is_fixed(kind):
            return []
        if not _is_plain(kind) and not issubclass(kind, tuple):
            raise _BlindError(f"it uses the class {kind.__qualname__}")
        self._collection(vars(kind).values())
        return [*kind.__bases__, *(v for k, v in vars(kind).items() if is_behaviour(k, v))]


def _is_plain(kind: type) -> bool:
    """Whether all the state of its objects is in their `__dict__`."""
    return kind is types.SimpleNamespace or (
        kind.__new__ is object.__new__
        and all(
            base.__flags__ & _HEAP_TYPE and not vars(base).get("__slots__")
            for base in kind.__mro__[:-1]
        )
    )


def _is_pure(value: object) -> bool:
    """Whether it is a library's function, written in C, that is bound to no object."""
    owner = getattr(value, "__self__", None)
    unbound = owner is None or isinstance(owner, types.ModuleType | type)
    name = getattr(value, "__name__", None)
    home = getattr(value, "__module__", None)
    built_in = owner is builtins and name not in IMPURE
    return callable(value) and isinstance(name, str) and unbound and (built_in or in_library(home))


def _reader(array: Tensor | np.ndarray) -> Callable[[], object]:
    """A function whose result changes when a recording of `array` goes out of date."""
    if isinstance(array, Tensor) and array.layout != torch.strided:
        raise _BlindError("it reads a sparse tensor")
    if isinstance(array, Tensor) and array.dtype == torch.float64 and array.is_contiguous():
        return array.data_ptr  # Native loops read its memory at every run.
    if array.nbytes > _MAX_BYTES:
        raise _BlindError(f"it reads an array of more than {_MAX_BYTES:,} bytes")
    if isinstance(array, np.ndarray):
        if array.dtype.hasobject:
            raise _BlindError("it reads an array of objects")
        return array.tobytes
    try:
        memory = array.detach().numpy()
    except (RuntimeError, TypeError) as error:
        raise _BlindError("it reads a tensor that NumPy cannot view") from error
    return lambda: (array.data_ptr(), memory.tobytes())
