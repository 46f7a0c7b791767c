"""Readings of sensors, once per distinct input, with slopes by central differences."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._algebra.differences import jacobian
from torch_fbsde._algebra.linalg import matvec
from torch_fbsde.systems._mujoco.engine import Engine
from torch_fbsde.systems._mujoco.jacobians import as_array, distinct
from torch_fbsde.systems._mujoco.loading import require_mujoco

_WIDTH = 1e-6  # of the differences, which leaves errors of about 1e-10 from rounding
_SMALL_PARAMETER = 1e-3  # Above it a parameter's width is relative, since an inertia may be tiny.
_BLOCK = 256  # inputs whose differences are in memory at once
# Sensors that read the positions alone. MuJoCo's stages do not tell: kinetic energy has that stage.
_POSITIONAL = """FRAMEPOS FRAMEQUAT FRAMEXAXIS FRAMEYAXIS FRAMEZAXIS SUBTREECOM JOINTPOS BALLQUAT
    TENDONPOS RANGEFINDER GEOMDIST""".split()  # noqa: SIM905


def readings(engine: Engine, sensor: Any, x: Tensor, u: Tensor, given: list[Tensor]) -> Tensor:
    """(..., k) at states (..., n), controls (..., m) and the `given` entries of each field.

    Autograd sees a function that is linear in all those, which makes a squared cost Gauss–Newton's.
    """
    model = engine.model
    own = slice(int(sensor.adr[0]), int(sensor.adr[0] + sensor.dim[0]))
    qpos, rest = x.tensor_split([model.nq], -1)
    if require_mujoco().mjtSensor(int(sensor.type[0])).name.removeprefix("mjSENS_") in _POSITIONAL:
        rest = torch.zeros_like(rest)
        u = torch.zeros_like(u)
    parts = [qpos, rest, u, *given]
    sizes = [part.shape[-1] for part in parts]

    def read(z: Tensor) -> Tensor:
        """(..., k) at the parts side by side (..., d)."""
        qpos, rest, u, *given = z.flatten(0, -2).split(sizes, -1)
        filled = [
            field.filled(model, each) for field, each in zip(engine.fields, given, strict=True)
        ]
        x = torch.cat([qpos, rest], -1)
        values = torch.cat([x[:, :0], *filled], -1)
        found = engine.sense(as_array(x), as_array(u), as_array(values), own)
        return torch.from_numpy(found).unflatten(0, z.shape[:-1])

    z = torch.cat(parts, -1).reshape(-1, sum(sizes))
    first, back = distinct(z)
    points = torch.from_numpy(as_array(z)[first])
    result = read(points)[back].to(x)
    if z.requires_grad and len(z):
        widths = _WIDTH * points.abs().clamp(min=_SMALL_PARAMETER)
        widths[:, : engine.size + u.shape[-1]] = _WIDTH
        needs_slope = torch.cat([torch.full(p.shape[-1:], p.requires_grad) for p in parts])
        blocks = zip(points.split(_BLOCK), widths.split(_BLOCK), strict=True)
        slopes = torch.cat([_slopes(read, *block, needs_slope) for block in blocks])
        result = result + matvec(slopes[back].to(x), (z - z.detach())[:, needs_slope])
    return result.reshape(*x.shape[:-1], own.stop - own.start)


def _slopes(read: Callable[[Tensor], Tensor], z: Tensor, widths: Tensor, mask: Tensor) -> Tensor:
    """(B, k, c) at `z` (B, d), in the c coordinates of the `mask` (d,)."""

    def read_part(part: Tensor) -> Tensor:
        points = z.unsqueeze(1).repeat(1, part.shape[1], 1)
        points[..., mask] = part
        return read(points)

    return jacobian(read_part, z[:, mask], widths[:, None, mask])
