"""List the tensor operations of one call of a function."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

MAX_CALLS = 4000
_state = threading.local()


class UnsupportedError(Exception):
    """The function cannot become a native loop, so it runs eagerly."""


class Slot(NamedTuple):
    """A reference to one of the tape's tensors."""

    slot: int
    kind: str = "tensor"  # so that it equals no other tuple


class Number(NamedTuple):
    """A reference to a Python float. Floats are run-time data: a new mass needs no new code."""

    number: int
    kind: str = "number"


@dataclass
class Tape:
    """One call. `tensors` starts with the arguments; `captured` lists those read from outside."""

    tensors: list[Tensor] = field(default_factory=list)
    numbers: list[float] = field(default_factory=list)
    captured: list[int] = field(default_factory=list)
    calls: list[tuple[Any, tuple[Any, ...], dict[str, Any], Any]] = field(default_factory=list)
    literals: set[int] = field(default_factory=set)
    results: list[int] = field(default_factory=list)

    def is_static(self, slot: int) -> bool:
        """Index patterns (int32, boolean or literal tensors) become part of the code."""
        return self.tensors[slot].dtype in (torch.int32, torch.bool) or slot in self.literals

    def signature(self) -> tuple[Any, ...]:
        """All that the generated code depends on."""
        return (
            tuple((id(op), args, *kwargs.items()) for op, args, kwargs, _ in self.calls),
            tuple((tensor.shape, tensor.dtype) for tensor in self._without_table_lengths()),
            repr([self.tensors[slot].tolist() for slot in self.captured if self.is_static(slot)]),
            tuple(self.results),
        )

    def _without_table_lengths(self) -> list[Tensor]:
        # Tables are looked up with run-time bounds, so a longer horizon reuses the code.
        lookups = (torch.ops.aten.index_select.default, torch.ops.aten.take.default)
        tables = {args[0].slot for op, args, _, _ in self.calls if op in lookups}
        tables &= set(self.captured)
        return [t[:0] if slot in tables else t for slot, t in enumerate(self.tensors)]


def is_tracing() -> bool:
    """Whether operations are being recorded or exported, so code must not branch on values."""
    return getattr(_state, "recorder", None) is not None or torch.compiler.is_compiling()


@functools.cache
def _is_random(op: Any) -> bool:
    return torch.Tag.nondeterministic_seeded in op.tags


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.tape = Tape()
        self._slots: dict[int, Slot] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise the first call imports torch._dynamo, which takes seconds.

    def add(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            self._slots[id(value)] = slot = Slot(len(self.tape.tensors))
            self.tape.tensors.append(value)
            return slot
        if isinstance(value, list | tuple):
            return [self.add(item) for item in value]
        raise UnsupportedError("a tensor's value is read in Python")

    def refer(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            if id(value) not in self._slots:
                self.tape.captured.append(self.add(value).slot)
            return self._slots[id(value)]
        if isinstance(value, float):
            self.tape.numbers.append(value)
            return Number(len(self.tape.numbers) - 1)
        if isinstance(value, (list, tuple)):
            return tuple([item if type(item) is int else self.refer(item) for item in value])
        return value

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if len(self.tape.calls) > MAX_CALLS or _is_random(op):
            raise UnsupportedError("the function is too long or draws random numbers")
        kwargs = kwargs or {}
        result = op(*args, **kwargs)
        if op is torch.ops.aten.pow.Tensor_Scalar:
            references = (self.refer(args[0]), args[1])  # A literal exponent lets x**2 be x*x.
        else:
            references = self.refer(args)
        if op is torch.ops.aten.lift_fresh.default and result.dtype == torch.int64:
            self.tape.literals.add(references[0].slot)
        keywords = {name: self.refer(value) for name, value in kwargs.items()}
        self.tape.calls.append((op, references, keywords, self.add(result)))
        return result


class WithinTorch(TorchFunctionMode):
    """Refuses the ways out of PyTorch that a recording cannot see."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in ("numpy", "tolist", "__array__", "__dlpack__"):
            raise UnsupportedError("a tensor is converted to NumPy or to a list")
        return func(*args, **(kwargs or {}))


def routine(name: str, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """`function(*arguments)`, recorded as one call of its twin `name` in runtime.h."""
    recorder = getattr(_state, "recorder", None)
    if recorder is None:
        return function(*arguments)
    _state.recorder = None
    try:
        with _disable_current_modes():
            result = function(*arguments)
    finally:
        _state.recorder = recorder
    recorder.tape.calls.append((name, recorder.refer(arguments), {}, recorder.add(result)))
    return result


def record(function: Callable[..., Sequence[Tensor]], arguments: Sequence[Tensor]) -> Tape:
    """Call `function(*arguments)` and return what it did."""
    recorder = _Recorder()
    recorder.add(arguments)
    _state.recorder = recorder
    try:
        with recorder:
            results = function(*arguments)
    finally:
        _state.recorder = None
    recorder.tape.results = [recorder.refer(result).slot for result in results]
    return recorder.tape
