"""Decide when code has run for long enough that translating it pays."""

from __future__ import annotations

import functools
import math

from torch_fbsde._native.assembly import Code, Listing
from torch_fbsde._native.machine import machine
from torch_fbsde._native.translation import Strides, Translation, widths_of

_PAYS_AFTER = 5000  # runs on one vector, which take about as long as writing the code for one


class Tier:
    """The machine's `code` for tables with certain strides, and how much it has run."""

    def __init__(self, code: Code, strides: list[Strides], flat: bool, wide: bool) -> None:
        widths = widths_of(code, wide)
        self._translate = functools.partial(Translation, code, strides, flat, widths)
        can_translate = code.schedules and machine().seal(None, 0)
        self._vectors, self._due = 0.0, _PAYS_AFTER * sum(widths) if can_translate else math.inf
        self._translations: list[Translation] = []  # Two threads may each make one.

    def sections(self, vectors: float) -> int:
        """The address of the translation with which to run so many more `vectors`, or 0."""
        if not self._translations:
            self._vectors += vectors
            if self._vectors < self._due:
                return 0
            self._translations.append(self._translate())
        return self._translations[0].address


@functools.cache
def tier_of(listing: Listing, strides: tuple[Strides, ...], flat: bool, wide: bool) -> Tier:
    """`strides` are those of the arguments and the outputs."""
    captured = [(False, False, True)] * listing.captured_sources
    return Tier(listing.code(flat), [*captured, *strides], flat, wide)
