"""Unit quaternions (w, x, y, z) among the coordinates of a state. They begin at `starts`."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import wrap_angles


def _each(x: Tensor, starts: tuple[int, ...], change: Callable[[slice], Tensor]) -> Tensor:
    parts = []
    done = 0
    for start in starts:
        parts += [x[..., done:start], change(slice(start, start + 4))]
        done = start + 4
    return torch.cat([*parts, x[..., done:]], -1) if starts else x


def normalised(x: Tensor, starts: tuple[int, ...]) -> Tensor:
    """`x` (..., n) with quaternions of length one."""
    return _each(x, starts, lambda q: x[..., q] / x[..., q].square().sum(-1, keepdim=True).sqrt())


def offset_from(
    x: Tensor, origin: Tensor, periodic: tuple[int, ...], starts: tuple[int, ...]
) -> Tensor:
    """`x` − `origin` (..., n), the short way round. A quaternion and its negative are one."""
    offset = x - origin

    def nearer(q: slice) -> Tensor:
        opposed = (x[..., q] * origin[..., q]).sum(-1, keepdim=True) < 0
        return torch.where(opposed, -x[..., q] - origin[..., q], offset[..., q])

    return wrap_angles(_each(offset, starts, nearer), periodic)


def rotation_matrix(q: Tensor) -> Tensor:
    """(..., 3, 3) from quaternions (..., 4) of any length."""
    w, x, y, z = normalised(q, (0,)).unbind(-1)
    rows = (
        (0.5 - y * y - z * z, x * y - w * z, x * z + w * y),
        (x * y + w * z, 0.5 - x * x - z * z, y * z - w * x),
        (x * z - w * y, y * z + w * x, 0.5 - x * x - y * y),
    )
    return 2 * torch.stack([torch.stack(row, -1) for row in rows], -2)
