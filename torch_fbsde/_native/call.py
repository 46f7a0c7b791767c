"""One whole call of a controller or an environment, as one kernel on flat arrays.

Such a call is a few microseconds of arithmetic in dozens of PyTorch operations. So all of it is
written as one function of a table of numbers, and Python is left to fill that table.
"""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_fbsde._core.mode import solver_mode
from torch_fbsde._native.kernel import Bound
from torch_fbsde._native.loops import Loop, log_eager
from torch_fbsde._native.prepare import Recent
from torch_fbsde._native.watch import Guard

PATIENCE = 32  # eager calls, which take about as long as it does to record and load the code
_BATCH_SIZES = 4  # for which it keeps memory
_COMPARED = 8  # rows
_ROUNDING = 1e-6  # of a row's largest number


class _Tables(NamedTuple):
    """A kernel with the memory that it reads and writes."""

    run: Bound
    inputs: Tensor  # (B, ·)
    columns: list[np.ndarray]  # views of those
    outputs: np.ndarray  # (B, ·)


class Call:
    """`function(*columns)`, from float64 tensors (B, width) to one tensor (B, ·), row by row.

    It is compiled for as long as nothing that it reads changes. After a change it runs eagerly for
    `PATIENCE` calls, and is then recorded again. Threads may share it.

    Args:
        widths: Of the columns.
        parts: Gives all that the function reads. Without it, the function always runs eagerly.
        wait: The number of eager calls before it is first recorded.
    """

    def __init__(
        self,
        function: Callable[..., Tensor],
        widths: Sequence[int],
        parts: Callable[[], Sequence[object]] | None,
        wait: int = 0,
    ) -> None:
        self._function = function
        self._widths = list(widths)
        self._parts = parts
        self._wait = wait
        self._guard: Guard | None = None
        self._loop = Loop(self._of_rows)
        self._tables = Recent[_Tables | None](_BATCH_SIZES)
        self._lock = threading.Lock()

    def __getstate__(self) -> tuple[Any, ...]:
        return self._function, self._widths, self._parts, self._wait

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        Call.__init__(self, *state)

    @property
    def may_compile(self) -> bool:
        return self._parts is not None

    def _of_rows(self, rows: Tensor) -> tuple[Tensor]:
        return (self._function(*rows.split(self._widths, -1)),)

    def _views(self, rows: Tensor) -> list[np.ndarray]:
        return np.split(rows.numpy(), list(itertools.accumulate(self._widths[:-1])), -1)

    def __call__(self, count: int, *columns: Any) -> np.ndarray:
        """(count, ·), for `columns` that broadcast against (count, width)."""
        outputs = self.compiled(count, *columns)
        if outputs is not None:
            return outputs
        with solver_mode():
            rows = torch.empty(count, sum(self._widths), dtype=torch.float64)
            for view, column in zip(self._views(rows), columns, strict=True):
                view[...] = column
            return self._of_rows(rows)[0].numpy()

    def compiled(self, count: int, *columns: Any) -> np.ndarray | None:
        """The same, or None if the call has to be eager."""
        if self._parts is None:
            return None
        with self._lock:
            if self._wait > 0:
                self._wait -= 1
                return None
            tables = self._tables.get(count) or self._bound(count, columns)
            if tables is None:
                return None
            for view, column in zip(tables.columns, columns, strict=True):
                view[...] = column
            assert self._guard is not None
            objection = self._guard.objection(lambda: self._agrees(tables))
            if objection:
                log_eager("A call", objection)
                self._guard = None
                self._wait = PATIENCE
                self._tables.clear()
                return None
            tables.run(0, 0)
            return tables.outputs.copy()

    def _bound(self, count: int, columns: Sequence[Any]) -> _Tables | None:
        assert self._parts is not None
        with solver_mode():
            if self._guard is None:
                self._guard = Guard(*self._parts())
                self._loop = Loop(self._of_rows)
            rows = torch.empty(count, sum(self._widths), dtype=torch.float64)
            views = self._views(rows)
            for view, column in zip(views, columns, strict=True):
                view[...] = column
            run = None if self._guard.blind else self._loop.bind((), (), [rows[None]], 1)
            if run is None:
                log_eager("A call", self._guard.blind or "it does not compile")
                self._parts = None
                return None
            tables = _Tables(run, rows, views, run.outputs[0][0].numpy())
        return self._tables.get_or_make(count, lambda: tables)

    def _agrees(self, tables: _Tables) -> bool:
        tables.run(0, 0)
        with solver_mode():
            expected = self._of_rows(tables.inputs[:_COMPARED].clone())[0].numpy()
        sizes = np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max(-1, keepdims=True)
        return np.allclose(tables.outputs[:_COMPARED], expected, 0, _ROUNDING * sizes, True)
