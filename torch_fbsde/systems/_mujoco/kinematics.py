"""Where bodies are, in PyTorch, which takes whole batches of paths at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import identity, matvec, outer
from torch_fbsde._algebra.quaternions import rotation_matrix

FREE, BALL, SLIDE, HINGE = range(4)  # MuJoCo's types of joint


def pose(
    model: Any, body: int, x: Tensor, read: Callable[[str, int, str], Tensor]
) -> tuple[Tensor, Tensor]:
    """A body's position (..., 3) and rotation (..., 3, 3) in the world, at the states (..., n).

    `read` gives a field (..., ·) of the model, from its element, number and attribute.
    """
    if body == 0:
        return x.new_zeros(3), identity(3, x)
    position, rotation = pose(model, int(model.body_parentid[body]), x, read)
    position = position + matvec(rotation, read("body", body, "pos"))
    rotation = rotation @ rotation_matrix(read("body", body, "quat"))
    first = int(model.body_jntadr[body])
    for joint in range(first, first + model.body_jntnum[body]):
        kind = model.jnt_type[joint]
        k = int(model.jnt_qposadr[joint])
        if kind == FREE:
            return x[..., k : k + 3], rotation_matrix(x[..., k + 3 : k + 7])
        travel = x[..., k : k + 1] - float(model.qpos0[k])
        if kind == SLIDE:
            position = position + travel * matvec(rotation, read("joint", joint, "axis"))
            continue
        if kind == BALL:
            turned = rotation @ rotation_matrix(x[..., k : k + 4])
        else:
            turned = rotation @ _about(read("joint", joint, "axis"), travel)
        position = position + matvec(rotation - turned, read("joint", joint, "pos"))
        rotation = turned
    return position, rotation


def _about(axis: Tensor, angle: Tensor) -> Tensor:
    """The rotation (..., 3, 3) by `angle` (..., 1) about a unit `axis` (..., 3)."""
    unit = identity(3, axis)
    along = outer(axis, axis)
    cross = torch.linalg.cross(unit.expand_as(along), axis.unsqueeze(-2))
    angle = angle.unsqueeze(-1)
    return along + angle.cos() * (unit - along) + angle.sin() * cross
