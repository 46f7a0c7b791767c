"""What the built-in methods share: they are checked, immutable sets of options."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, ClassVar

from torch_fbsde._core.arguments import as_count, as_number
from torch_fbsde.methods.base import Method
from torch_fbsde.methods.options import Options

_SHARED = ("basis", "regressor", "paths", "tolerance", "iterations")


@dataclass(frozen=True, kw_only=True, repr=False)
class BuiltIn(Method):
    """A field that is an option of `solve` too overrides that, unless it is None."""

    _MAY_BE_ZERO: ClassVar[tuple[str, ...]] = ()
    _SHARES: ClassVar[tuple[str, ...]] = ()  # fields that must be below 1

    def __post_init__(self) -> None:
        checked = Options.of(shared_options(self))
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            strict = name not in self._MAY_BE_ZERO
            if field.default is None and name in _SHARED:
                value = None if value is None else getattr(checked, name)
            elif isinstance(field.default, int):
                value = as_count(name, value, int(strict))
            elif isinstance(field.default, float):
                value = as_number(name, value, 0, strict)
            if name in self._SHARES and value >= 1:
                raise ValueError(f"{name} is {value:g}. Pass a number below 1.")
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        given = (f for f in fields(self) if getattr(self, f.name) != f.default)
        listed = ", ".join(f"{f.name}={getattr(self, f.name)!r}" for f in given)
        return f"{type(self).__name__}({listed})"


def shared_options(method: BuiltIn) -> dict[str, Any]:
    """Its fields that are options of `solve` too, whether they are set or not."""
    names = [f.name for f in fields(method) if f.default is None and f.name in _SHARED]
    return {name: getattr(method, name) for name in names}
