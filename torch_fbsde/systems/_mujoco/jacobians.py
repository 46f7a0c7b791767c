"""Frames and sensors from MuJoCo itself, once per distinct state, with its own Jacobians."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import matvec
from torch_fbsde.systems._mujoco.engine import Engine
from torch_fbsde.systems._mujoco.kinematics import BALL, FREE
from torch_fbsde.systems._mujoco.loading import require_mujoco

_WIDTH = 1e-6  # of MuJoCo's differences
# Sensors that read the positions alone. MuJoCo's stages do not tell: kinetic energy has that stage.
_POSITIONAL = """FRAMEPOS FRAMEQUAT FRAMEXAXIS FRAMEYAXIS FRAMEZAXIS SUBTREECOM JOINTPOS BALLQUAT
    TENDONPOS RANGEFINDER GEOMDIST""".split()  # noqa: SIM905


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().to("cpu", torch.float64).numpy()


def _distinct(keys: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Of the rows (B, k): the first of each kind, and each one's kind."""
    rows = np.ascontiguousarray(as_array(keys))
    whole = rows.view(np.dtype((np.void, rows.itemsize * rows.shape[1])))[:, 0]
    return np.unique(whole, return_index=True, return_inverse=True)[1:]


def _in_qpos(model: Any, slopes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Slopes (B, k, nv + ·) along the degrees of freedom, as (B, k, nq + ·) at the states."""
    parts, done = [], 0
    for joint in np.flatnonzero(np.isin(model.jnt_type, (FREE, BALL))):
        skipped = 3 * (model.jnt_type[joint] == FREE)
        dof, k = model.jnt_dofadr[joint] + skipped, model.jnt_qposadr[joint] + skipped
        w, a, b, c = (2 * x[:, k : k + 4] / (x[:, k : k + 4] ** 2).sum(1, keepdims=True)).T
        turns = np.array([[-a, w, c, -b], [-b, -c, w, a], [-c, b, -a, w]]).transpose(2, 0, 1)
        parts += [slopes[..., done:dof], slopes[..., dof : dof + 3] @ turns]
        done = dof + 3
    return np.concatenate([*parts, slopes[..., done:]], -1)


def _gathered(
    engine: Engine,
    at: tuple[Tensor, Tensor, Tensor],
    read: int,
    shape: tuple[int, int],
    fill: Callable[[Any, Any, np.ndarray], None],
    senses: bool = False,
) -> Tensor:
    """(..., k), at states, controls and values, which depend on the first `read` of (x, u).

    `fill` writes a table of this `shape` for one state: the k numbers, and then any slopes. With
    those, autograd sees a function that is linear, which makes a squared cost Gauss–Newton's.
    """
    x, u, values = (each.reshape(at[0].shape[:-1].numel(), -1) for each in at)
    z = torch.cat([x, u], -1)[:, :read]
    first, back = _distinct(torch.cat([z, values], -1))
    given, tables = (
        [as_array(each)[first] for each in (x, u, values)],
        np.full((len(first), *shape), np.nan),
    )
    for row, model, data in engine.visit(given[0], given[1], given[2], senses):
        fill(model, data, tables[row])
    result = torch.from_numpy(tables[back, :, 0]).to(x)
    if shape[1] > 1:
        slopes = _in_qpos(engine.model, tables[..., 1:], given[0])[..., :read]
        result = result + matvec(torch.from_numpy(slopes[back]).to(x), z - z.detach())
    return result.reshape(*at[0].shape[:-1], shape[0])


def frame(engine: Engine, kind: str, index: int, x: Tensor) -> tuple[Tensor, Tensor]:
    """The position (..., 3) and rotation (..., 3, 3) of a body or a site, with their slopes."""
    mujoco, nv = require_mujoco(), engine.model.nv
    jacobian, spins = (
        mujoco.mj_jacSite if kind == "site" else mujoco.mj_jacBody,
        np.empty((2, 3, nv)),
    )

    def fill(model: Any, data: Any, table: np.ndarray) -> None:
        mujoco.mj_kinematics(model, data)
        mujoco.mj_comPos(model, data)
        jacobian(model, data, *spins, index)
        own = getattr(data, kind)(index)
        table[:3, 0], table[3:12, 0], table[12:, 0] = own.xpos, own.xmat, 0
        table[:3, 1:], table[3:12, 1:], table[12:, 1:] = spins[0], 0, spins[1]

    at = x, x.new_zeros(*x.shape[:-1], engine.model.nu + len(engine.motors)), x[..., :0]
    found = _gathered(engine, at, engine.model.nq, (15, 1 + nv), fill)
    position, rotation, turn = (
        found[..., :3],
        found[..., 3:12].unflatten(-1, (3, 3)),
        found[..., 12:],
    )
    return position, rotation + torch.linalg.cross(turn.unsqueeze(-1), rotation.detach(), dim=-2)


def readings(
    engine: Engine, sensor: Any, at: tuple[Tensor, Tensor, Tensor], with_slopes: bool
) -> Tensor:
    """(..., k): a sensor's at states, controls and values of the fields, by `mj_forward`."""
    mujoco, model = require_mujoco(), engine.model
    kind = mujoco.mjtSensor(int(sensor.type[0])).name.removeprefix("mjSENS_")
    own, size = slice(int(sensor.adr[0]), int(sensor.adr[0] + sensor.dim[0])), int(sensor.dim[0])
    by_state, by_control = (
        np.empty((model.nsensordata, width)) for width in (2 * model.nv + model.na, model.nu)
    )
    width = by_state.shape[1] + at[1].shape[-1]

    def fill(model: Any, data: Any, table: np.ndarray) -> None:
        mujoco.mj_forward(model, data)
        table[:, 0], table[:, 1:] = data.sensordata[own], 0
        if with_slopes:  # A sensor is read before the step, so any integrator gives the same.
            chosen, model.opt.integrator = model.opt.integrator, mujoco.mjtIntegrator.mjINT_EULER
            try:
                controls = by_control if model.nu else None
                mujoco.mjd_transitionFD(model, data, _WIDTH, False, None, None, by_state, controls)
            finally:
                model.opt.integrator = chosen
            slopes = np.hstack([by_state[own], by_control[own]])
            table[:, 1 : 1 + slopes.shape[1]] = slopes

    read = model.nq if kind in _POSITIONAL else engine.size + at[1].shape[-1]
    return _gathered(engine, at, read, (size, 1 + width * with_slopes), fill, True)
