"""Record a loop once for all in one solve that are alike, and differ only in their tables."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torch_fbsde._native.kernel import Kernel
from torch_fbsde._native.recent import Recent


class Recordings:
    """Kernels by the structure of their loops.

    A recording holds the values that Python code had at one moment. So recordings of a user's
    functions last for one call of the package, and the next call makes its own.
    """

    def __init__(self) -> None:
        # For each tensor that a kernel reads: its position among the tables, or the tensor itself.
        self._known = Recent[tuple[Kernel, list[Tensor | int]]](64)

    def kernel(self, key: Hashable, tables: Sequence[Tensor], make: Callable[[], Kernel]) -> Kernel:
        """That of the loop which `key` names, reading these `tables`."""

        def recorded() -> tuple[Kernel, list[Tensor | int]]:
            kernel, positions = make(), {_place(table): k for k, table in enumerate(tables)}
            return kernel.reading([]), [positions.get(_place(t), t) for t in kernel.captured]

        kernel, sources = self._known.get_or_make(key, recorded)
        return kernel.reading([tables[s] if isinstance(s, int) else s for s in sources])


def _place(tensor: Tensor) -> tuple[Any, ...]:
    """Tensors for which this is equal are the same."""
    return tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype


class SharedRecording(NamedTuple):
    """Among `recordings`, loops of one `structure` differ only in the `tables` that they read."""

    recordings: Recordings
    structure: object
    tables: Sequence[Tensor]

    def kernel(self, key: Hashable, make: Callable[[], Kernel]) -> Kernel:
        return self.recordings.kernel((self.structure, key), self.tables, make)
