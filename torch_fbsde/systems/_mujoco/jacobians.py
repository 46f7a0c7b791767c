"""Frames from MuJoCo itself, once per distinct pose, with its own Jacobians."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import matvec
from torch_fbsde.systems._mujoco.engine import Engine
from torch_fbsde.systems._mujoco.kinematics import BALL, FREE
from torch_fbsde.systems._mujoco.loading import require_mujoco


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().to("cpu", torch.float64).numpy()


def distinct(keys: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Of the rows (B, k): the first of each kind, and each one's kind."""
    rows = np.ascontiguousarray(as_array(keys))
    whole = rows.view(np.dtype((np.void, rows.itemsize * rows.shape[1])))[:, 0]
    return np.unique(whole, return_index=True, return_inverse=True)[1:]


def _in_qpos(model: Any, slopes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Slopes (B, k, nv) along the degrees of freedom, as (B, k, nq) at the states."""
    parts = []
    done = 0
    for joint in np.flatnonzero(np.isin(model.jnt_type, (FREE, BALL))):
        skipped = 3 * (model.jnt_type[joint] == FREE)
        dof = model.jnt_dofadr[joint] + skipped
        k = model.jnt_qposadr[joint] + skipped
        w, a, b, c = (2 * x[:, k : k + 4] / (x[:, k : k + 4] ** 2).sum(1, keepdims=True)).T
        turns = np.array([[-a, w, c, -b], [-b, -c, w, a], [-c, b, -a, w]]).transpose(2, 0, 1)
        parts += [slopes[..., done:dof], slopes[..., dof : dof + 3] @ turns]
        done = dof + 3
    return np.concatenate([*parts, slopes[..., done:]], -1)


def frame(engine: Engine, kind: str, index: int, x: Tensor) -> tuple[Tensor, Tensor]:
    """The position (..., 3) and rotation (..., 3, 3) of a body or a site at the states (..., n).

    Autograd sees functions that are linear in qpos, which makes a squared cost Gauss–Newton's.
    """
    mujoco = require_mujoco()
    jacobian = mujoco.mj_jacSite if kind == "site" else mujoco.mj_jacBody
    rows = x.reshape(-1, engine.size)
    qpos = rows[:, : engine.model.nq]
    first, back = distinct(qpos)
    states = as_array(rows)[first]
    poses = np.full((len(first), 12), np.nan)
    slopes = np.full((len(first), 6, engine.model.nv), np.nan)
    for row, model, data in engine.visit(states, states[:, :0]):
        mujoco.mj_kinematics(model, data)
        mujoco.mj_comPos(model, data)
        jacobian(model, data, slopes[row, :3], slopes[row, 3:], index)
        own = getattr(data, kind)(index)
        poses[row, :3] = own.xpos
        poses[row, 3:] = own.xmat
    in_qpos = torch.from_numpy(_in_qpos(engine.model, slopes, states)[back]).to(x)
    shift, turn = matvec(in_qpos, qpos - qpos.detach()).reshape(*x.shape[:-1], 6).split(3, -1)
    pose = torch.from_numpy(poses[back]).to(x).reshape(*x.shape[:-1], 12)
    rotation = pose[..., 3:].unflatten(-1, (3, 3))
    return pose[..., :3] + shift, rotation + torch.linalg.cross(
        turn.unsqueeze(-1), rotation, dim=-2
    )
