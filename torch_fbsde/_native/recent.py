"""A cache that keeps what was used last."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")
_MISSING: Any = object()


class Recent(dict[Hashable, T]):
    """Of at most `size` entries. Threads may share it, and may then both make one entry."""

    def __init__(self, size: int) -> None:
        self.size = size

    def get_or_make(self, key: Hashable, make: Callable[[], T]) -> T:
        found = self.pop(key, _MISSING)
        value = make() if found is _MISSING else found
        self[key] = value
        for old in list(self)[: -self.size]:
            self.pop(old, None)
        return value
