"""Record a loop once for all that are alike. A recording takes longer than a pass of a solve."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fbsde._native.copier import Kept
from torch_fbsde._native.kernel import Kernel
from torch_fbsde._native.watch import Watch, place_of

_FAMILIES = 32  # that are remembered between solves


class _Template(NamedTuple):
    """A kernel, and for each tensor that it reads a position in a list, or a constant."""

    kernel: Kernel
    sources: list[Tensor | int]

    @classmethod
    def of(cls, kernel: Kernel, tensors: Sequence[Tensor]) -> _Template:
        positions = {place_of(tensor): k for k, tensor in enumerate(tensors)}
        sources = [positions.get(place_of(tensor), tensor) for tensor in kernel.captured]
        return cls(kernel.reading([]), sources)

    @property
    def is_portable(self) -> bool:
        """Whether it holds no tensor that may be one problem's own."""
        pairs = zip(self.sources, self.kernel.fixed, strict=True)
        return all(fixed or isinstance(source, int) for source, fixed in pairs)

    def reading(self, tensors: Sequence[Tensor]) -> Kernel:
        return self.kernel.reading([tensors[s] if isinstance(s, int) else s for s in self.sources])


@functools.lru_cache(maxsize=_FAMILIES)
def _family(outline: Hashable) -> dict[Hashable, _Template | None]:
    return {}


class Recordings:
    """Those of the loops that can read nothing of a problem but `roots`, and their own tables.

    They serve every later problem whose `roots` differ only in the contents of tensors.

    Attributes:
        spans_floats: Whether they also serve those whose modules have other floats as attributes.
            Those are then recorded as tensors, unless a function needs their values in Python.
    """

    def __init__(self, *roots: object) -> None:
        self._roots, self.spans_floats = roots, False
        self._own: dict[Hashable, _Template] = {}

    @functools.cached_property
    def _watch(self) -> Watch:
        return Watch(*self._roots)

    @functools.cached_property
    def _floats(self) -> Sequence[Tensor]:
        return torch.tensor(self._watch.floats, dtype=torch.float64).unbind()

    @functools.cached_property
    def _families(self) -> dict[bool, dict[Hashable, _Template | None]]:
        """By whether floats are recorded as tensors."""
        outline = (self._watch.outline, torch.get_default_dtype())
        by_value = {False: _family((outline, repr(self._watch.floats)))}
        return {True: _family(outline)} | by_value if self.spans_floats else by_value

    def are_stale(self) -> bool:
        """Whether the `roots` may have changed since the first use."""
        return self._watch.changed()

    def frozen(self, value: Kept) -> Kept | None:
        """`Watch.frozen`, for a `value` that can read nothing but the `roots`."""
        return (Watch(value) if self.are_stale() else self._watch).frozen(value)

    def kernel(self, key: Hashable, tables: Sequence[Tensor], make: Callable[[], Kernel]) -> Kernel:
        """That of the loop which `key` names, with `make` as the last resort."""
        if key in self._own:
            return self._own[key].reading(tables)
        watch, kernel = self._watch, None
        places = [place_of(table) for table in tables]
        shapes = tuple((places.index(place), place[1:]) for place in places)
        for spans, family in () if watch.changed() else self._families.items():
            tensors = [*watch.tensors, *(self._floats if spans else ()), *tables]
            if (key, shapes) not in family:
                kernel = self._with_tensors_for_floats(make) if spans else make()
                if watch.changed():
                    break
                template = kernel and _Template.of(kernel, tensors)
                family[key, shapes] = template if template and template.is_portable else None
            if template := family[key, shapes]:
                kernel = template.reading(tensors)
            if kernel:
                break
        kernel = kernel or make()
        self._own[key] = _Template.of(kernel, tables)
        return kernel

    def _with_tensors_for_floats(self, make: Callable[[], Kernel]) -> Kernel | None:
        with contextlib.suppress(Exception), self._replacing_floats():
            return make()
        return None

    @contextlib.contextmanager
    def _replacing_floats(self) -> Iterator[None]:
        def write(values: Sequence[Any]) -> None:
            for (attributes, name), value in zip(self._watch.float_places, values, strict=True):
                attributes[name] = value

        write(self._floats)
        try:
            yield
        finally:
            write(self._watch.floats)


class SharedRecording(NamedTuple):
    """Among `recordings`, loops of one `structure` differ only in the `tables` that they read."""

    recordings: Recordings
    structure: object
    tables: Sequence[Tensor]

    def kernel(self, key: Hashable, make: Callable[[], Kernel]) -> Kernel:
        return self.recordings.kernel((self.structure, key), self.tables, make)
