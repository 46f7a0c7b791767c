"""`MuJoCo`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_count
from torch_fbsde._core.warn import warn
from torch_fbsde.problems.simulation import Simulation
from torch_fbsde.systems._mujoco.engine import Engine, read_model, require_mujoco
from torch_fbsde.systems._mujoco.kinematics import BALL, FREE, pose

_MOST_FRAMES = 10_000
# Sensors that read the positions alone. MuJoCo's stages do not tell: kinetic energy has that stage.
_POSITIONAL: tuple[str, ...] = (
    "FRAMEPOS",
    "FRAMEQUAT",
    "FRAMEXAXIS",
    "FRAMEYAXIS",
    "FRAMEZAXIS",
    "SUBTREECOM",
)
_POSITIONAL += ("JOINTPOS", "BALLQUAT", "TENDONPOS", "RANGEFINDER", "GEOMDIST")


class MuJoCo(Simulation):
    """A MuJoCo model. The state is (qpos, qvel, act), and the control is ctrl.

    A problem takes its time step and its control limits from here. Needs the `mujoco` extra.

    Args:
        model: A `mujoco.MjModel`, which is copied, or the path of an XML file.
        frame_skip: For how many of the model's time steps a control is held.
        noise: The size σ of white noise on the controls: a number, or one per control. A step adds
            σ ε / √dt to them, after their limits.

    Attributes:
        nq, nv, na: The sizes of the three parts of the state.
        dt: The duration of one step.

    Raises:
        ValueError: If the model cannot be read, has no actuator, or has a state beyond these.
        ImportError: Without the `mujoco` extra.

    Examples:
        >>> import mujoco
        >>> xml = '''<mujoco><worldbody><body><joint name="j"/><geom size="1"/></body></worldbody>
        ... <actuator><motor joint="j"/></actuator></mujoco>'''
        >>> fb.systems.MuJoCo(mujoco.MjModel.from_xml_string(xml)).state_dim
        2
    """

    def __init__(self, model: Any, frame_skip: int = 1, noise: Any = 0) -> None:
        frames, own = as_count("frame_skip", frame_skip, 1, _MOST_FRAMES), read_model(model)
        if not own.nu:
            raise ValueError("The model has nothing to control. Add an <actuator> to it.")
        engine = Engine(own)
        limited = own.actuator_ctrllimited.astype(bool) & engine.is_clamped
        ranges = np.where(limited, own.actuator_ctrlrange.T, [[-math.inf], [math.inf]])
        joints = zip(own.jnt_type, own.jnt_qposadr.tolist(), strict=True)
        super().__init__(
            float(own.opt.timestep * frames),
            torch.from_numpy(ranges),
            tuple(k + 3 if kind == FREE else k for kind, k in joints if kind in (FREE, BALL)),
            noise,
            state_dim=engine.size,
            control_dim=own.nu,
            state_names=_state_names(own),
        )
        self._engine, self.frame_skip = engine, frames
        self.nq, self.nv, self.na = own.nq, own.nv, own.na

    def _roll(self, x: Tensor, u: Tensor) -> Tensor:
        states, controls = (_array(part) for part in (self._checked(x), u))
        return torch.from_numpy(self._engine.paths(states, controls, self.frame_skip)).to(x)

    def _checked(self, x: Tensor) -> Tensor:
        if x.shape[-1:] != (self.state_dim,):
            raise ValueError(
                f"x has shape {tuple(x.shape)}. Pass whole states (..., {self.state_dim}), which "
                "are qpos, qvel and act."
            )
        return x

    def _find(self, kind: str, name: str) -> Any:
        try:
            return getattr(self._engine.model, kind)(name)
        except KeyError as error:
            raise ValueError(f"The model has no such {kind}. {error.args[0]}") from None

    def initial_state(self, keyframe: str | None = None) -> Tensor:
        """A state to start from.

        Args:
            keyframe: The name of one, or None for the model's own pose at rest.

        Returns:
            The state (n,).

        Raises:
            ValueError: If there is no such keyframe.
        """
        if keyframe is None:
            parts = [self._engine.model.qpos0, np.zeros(self.nv + self.na)]
        else:
            key = self._find("keyframe", keyframe)
            parts, model = [key.qpos, key.qvel, key.act], self._engine.model
            bodies = np.flatnonzero(model.body_mocapid >= 0)
            own = np.append(model.body_pos[bodies], model.body_quat[bodies])
            if not np.allclose(np.append(key.mpos, key.mquat), own):
                warn(
                    f"The keyframe {keyframe!r} moves a mocap body, but that is no part of the "
                    "state and stays where the model puts it. Move it in the model."
                )
        return torch.from_numpy(np.concatenate(parts))

    def body_position(self, x: Tensor, name: str) -> Tensor:
        """Where a body is in the world.

        Args:
            x: States (..., n).
            name: The body's.

        Returns:
            Positions (..., 3).

        Raises:
            ValueError: If there is no such body.
        """
        position, _ = pose(self._engine.model, self._find("body", name).id, self._checked(x))
        return position.expand(*x.shape[:-1], 3)

    def body_rotation(self, x: Tensor, name: str) -> Tensor:
        """How a body is turned in the world.

        Args:
            x: States (..., n).
            name: The body's.

        Returns:
            Matrices (..., 3, 3), whose columns are the body's axes.

        Raises:
            ValueError: If there is no such body.
        """
        _, rotation = pose(self._engine.model, self._find("body", name).id, self._checked(x))
        return rotation.expand(*x.shape[:-1], 3, 3)

    def site_position(self, x: Tensor, name: str) -> Tensor:
        """Where a site is in the world.

        Args:
            x: States (..., n).
            name: The site's.

        Returns:
            Positions (..., 3).

        Raises:
            ValueError: If there is no such site.
        """
        site = self._find("site", name)
        position, rotation = pose(self._engine.model, int(site.bodyid[0]), self._checked(x))
        return (position + rotation @ x.new_tensor(site.pos)).expand(*x.shape[:-1], 3)

    def sensor(self, x: Tensor, name: str, u: Tensor | None = None) -> Tensor:
        """Read a sensor as `mj_forward` does at time 0. Each distinct state takes a simulation.

        Args:
            x: States (..., n).
            name: The sensor's.
            u: Controls (..., m), on which forces and accelerations depend. By default zero.

        Returns:
            Its values (..., k).

        Raises:
            ValueError: If there is no such sensor.
        """
        sensor, idle = self._find("sensor", name), x.new_zeros(self.control_dim)
        u = self._within_range(idle if u is None else u).expand(*self._checked(x).shape[:-1], -1)
        states, controls = (_array(part.reshape(-1, part.shape[-1])) for part in (x, u))
        kind = require_mujoco().mjtSensor(int(sensor.type[0])).name.removeprefix("mjSENS_")
        read = self.nq if kind in _POSITIONAL else None
        keys = np.ascontiguousarray(np.hstack([states, controls])[:, :read])
        whole_rows = keys.view(np.dtype((np.void, keys.itemsize * keys.shape[1])))[:, 0]
        _, first, back = np.unique(whole_rows, return_index=True, return_inverse=True)
        start, size = int(sensor.adr[0]), int(sensor.dim[0])
        values = self._engine.sense(states[first], controls[first])[back, start : start + size]
        return torch.from_numpy(values).to(x).reshape(*x.shape[:-1], size)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().to("cpu", torch.float64).numpy()


def _state_names(model: Any) -> list[str]:
    names = []
    for part, starts, size in (
        ("qpos", model.jnt_qposadr, model.nq),
        ("qvel", model.jnt_dofadr, model.nv),
    ):
        joints = np.searchsorted(starts, range(size), "right") - 1
        names += [f"{part}[{k}] {model.joint(j).name}".strip() for k, j in enumerate(joints)]
    return names + [f"act[{k}]" for k in range(model.na)]
