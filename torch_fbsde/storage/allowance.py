"""Keep a file's header from asking for more memory than the file's tensors bear out."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_fbsde.storage.archive import Archive

_FACTORIES = frozenset("empty full new_empty new_ones new_zeros ones rand randn zeros".split())  # noqa: SIM905
_COPIES = 8  # of each stored number, while the objects that hold it are built
_SCRATCH = 20_000_000  # numbers, for points and tables that no file holds


class Allowance(TorchFunctionMode):
    """While it is active, new tensors are counted, and one too many is refused beforehand.

    All that a header describes is then filled from the file, so it cannot be much larger.
    """

    def __init__(self, archive: Archive) -> None:
        super().__init__()
        self._path = archive.path
        self._left = _SCRATCH + _COPIES * sum(map(Tensor.numel, archive.tensors.values()))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _FACTORIES:
            given = [part for part in args if not isinstance(part, Tensor)] or [()]
            shape = given[0] if isinstance(given[0], list | tuple | torch.Size) else given
            self._left -= (count := math.prod(shape))
            if self._left < 0:
                raise ValueError(
                    f"{self._path} is damaged: its header asks for {8 * count / 2**30:,.1f} GB of "
                    "memory at once, and more in all than its tensors need. Save it again."
                )
        return func(*args, **(kwargs or {}))
