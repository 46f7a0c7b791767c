"""From a module of LLVM's text to code that runs in this process."""

from __future__ import annotations

import functools
import hashlib
import threading
from typing import Any, NamedTuple

from torch_fbsde._native import cache
from torch_fbsde._native.ir import Module, Routine
from torch_fbsde._native.routines import Processor, exported, host

_LEVEL = 1  # of code generation. The graph has no repeated or dead work, so no optimiser runs.
_BORROWED = "Sleef_"
_lock = threading.RLock()


@functools.cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.check_jit_execution()
    return binding


def _machine(processor: Processor) -> Any:
    target = _llvm().Target.from_triple(processor.triple)
    return target.create_target_machine(processor.name, processor.features, _LEVEL, jit=True)


def _parsed(text: str, machine: Any) -> Any:
    """In a context of its own, since the global one never frees its constants."""
    module = _llvm().parse_assembly(text, _llvm().create_context())
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    return module


def object_code(text: str, processor: Processor) -> bytes:
    machine = _machine(processor)
    module = _parsed(text, machine)
    module.verify()  # LLVM ends the process on a module that is not valid.
    return machine.emit_object(module)


class Compiled(NamedTuple):
    """What it takes to load a module, without its text."""

    code: bytes
    functions: list[str]
    routines: set[Routine]  # that it calls
    borrowed: list[str]  # the functions of PyTorch's library that it calls


def compiled(module: Module) -> Compiled:
    text = str(module)
    code = cache.fetch(key := key_of(text))
    if code is None:
        cache.keep(key, code := object_code(text, host()))
    borrowed = [name for name in module.declarations if name.startswith(_BORROWED)]
    return Compiled(code, list(module.functions), module.routines, borrowed)


def key_of(text: str) -> str:
    """For the cache, which machines with other processors may share."""
    identity = f"{_llvm().llvm_version_info} {_LEVEL} {host()} {text}"
    return hashlib.sha256(identity.encode()).hexdigest()[:32]


class Library:
    """A module's functions in memory, for as long as this object lives."""

    def __init__(self, module: Compiled) -> None:
        llvm = _llvm()
        with _lock:
            for routine in module.routines:
                _loaded(routine)
            for name in module.borrowed:
                llvm.add_symbol(name, exported(name))
            # The engine only links, and a processor's features take long to read.
            machine = _machine(host()._replace(name="", features=""))
            self._engine = llvm.create_mcjit_compiler(empty := _parsed("", machine), machine)
            self._engine.remove_module(empty)  # or it would be compiled
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(module.code))
            self._engine.finalize_object()
            self.addresses: dict[str, int] = {
                name: self._engine.get_function_address(name) for name in module.functions
            }


def address_of(routine: Routine) -> int:
    with _lock:
        return _loaded(routine).addresses[routine.name]


@functools.cache
def _loaded(routine: Routine) -> Library:
    """There are few routines, since none depends on a problem's sizes."""
    library = Library(compiled(routine.module()))
    _llvm().add_symbol(routine.name, library.addresses[routine.name])
    return library
