"""A small float32 network on one batch after another, without PyTorch's overhead at each."""

from __future__ import annotations

import ctypes
import functools
from array import array
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor

from torch_fbsde._native.build import build, compiler
from torch_fbsde._native.loops import log_eager
from torch_fbsde._native.record import UnsupportedError

_TILE = 16  # lanes, as in dense.c


@functools.cache
def _library() -> ctypes.CDLL | None:
    try:
        library = build([Path(__file__).with_name("dense.c").read_text()])
    except UnsupportedError as error:
        log_eager("The policy's network", error)
        return None
    for function in (library.forward, library.backward):
        function.argtypes, function.restype = [ctypes.c_void_p] * 4 + [ctypes.c_long], None
    return library


class DenseTape:
    """The native form of `perceptron.Tape`, for float64 tensors around a float32 network."""

    def __init__(
        self, library: ctypes.CDLL, layers: Sequence[tuple[Tensor, Tensor]], count: int, lanes: int
    ) -> None:
        self._library, self._layers = library, [[t.contiguous() for t in each] for each in layers]
        units = sum(len(bias) for _, bias in layers)
        words = [lanes, len(layers), max(max(weight.shape) for weight, _ in layers), units]
        for weight, bias in self._layers:
            words += [weight.data_ptr(), bias.data_ptr(), weight.shape[1], len(weight)]
        self._network = array("q", words)
        self._made = layers[0][0].new_empty(count, -(-lanes // _TILE) * _TILE * units)
        self._rows = [row.data_ptr() for row in self._made]

    @classmethod
    def of(
        cls, layers: Sequence[tuple[Tensor, Tensor]], count: int, lanes: int
    ) -> DenseTape | None:
        """For `count` batches of so many `lanes`, or None if these `layers` cannot run natively."""
        suits = all(t.is_cpu and t.dtype == torch.float32 for layer in layers for t in layer)
        library = _library() if suits and compiler() else None
        return None if library is None else cls(library, layers, count, lanes)

    def forward(self, k: int, inputs: Tensor, into: Tensor) -> None:
        self._call(self._library.forward, k, inputs.contiguous(), into, into.shape[0])

    def backward(self, k: int, gradients: Tensor, into: Tensor) -> None:
        self._call(self._library.backward, k, gradients.contiguous(), into, gradients.shape[0])

    def _call(
        self, run: Callable[..., None], k: int, read: Tensor, into: Tensor, rows: int
    ) -> None:
        assert read.dtype == into.dtype == torch.float64 and into.is_contiguous()
        run(self._network.buffer_info()[0], self._rows[k], read.data_ptr(), into.data_ptr(), rows)
