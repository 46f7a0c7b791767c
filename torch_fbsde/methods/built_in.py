"""What the built-in methods share: they are checked, immutable sets of options."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, ClassVar

from torch_fbsde._core.arguments import as_count, as_number
from torch_fbsde.methods.base import Method
from torch_fbsde.methods.options import Options


@dataclass(frozen=True, kw_only=True, repr=False)
class BuiltIn(Method):
    """A field whose default is None is an option of `solve` too, and overrides that."""

    name: ClassVar[str]  # as `solution.methods` and checkpoints have it
    _MAY_BE_ZERO: ClassVar[tuple[str, ...]] = ()
    _SHARES: ClassVar[tuple[str, ...]] = ()  # fields that must be below 1

    def __post_init__(self) -> None:
        checked = Options.of(shared_options(self))
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            strict = name not in self._MAY_BE_ZERO
            if field.default is None:
                value = None if value is None else getattr(checked, name)
            elif isinstance(field.default, int):
                value = as_count(name, value, int(strict))
            else:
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
    return {f.name: getattr(method, f.name) for f in fields(method) if f.default is None}
