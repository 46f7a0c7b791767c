"""`MuJoCo`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import matvec
from torch_fbsde._core.arguments import as_count
from torch_fbsde._core.warn import warn
from torch_fbsde.problems.parameters import missing
from torch_fbsde.problems.simulation import Simulation, is_linearised
from torch_fbsde.systems._mujoco.actuators import motors_of, servos_of
from torch_fbsde.systems._mujoco.engine import Engine
from torch_fbsde.systems._mujoco.fields import Field, fields_of
from torch_fbsde.systems._mujoco.film import film
from torch_fbsde.systems._mujoco.jacobians import as_array, frame, readings
from torch_fbsde.systems._mujoco.kinematics import BALL, FREE, pose
from torch_fbsde.systems._mujoco.loading import read_model, require_mujoco

_MOST_FRAMES = 10_000


class MuJoCo(Simulation):
    """A MuJoCo model. The state is (qpos, qvel, act), and the control is ctrl.

    A problem takes its time step and its control limits from here. Needs the `mujoco` extra.

    Args:
        model: A `mujoco.MjModel`, which is copied, or the path of an XML or URDF file.
        frame_skip: For how many of the model's time steps a control is held.
        noise: The size σ of white noise on the controls: a number, or one per control. A step adds
            σ ε / √dt to them, after their limits.
        motors: Gives joints motors, whose forces follow ctrl in the control. True is one for each
            hinge and slide, within its effort limit. A number is their limit, a list names the
            joints, and a dictionary gives each named joint its limit.
        parameters: For names among a problem's `parameters`, the field of the model that each sets,
            as in `{"payload": "body.box.mass", "goal": "body.target.pos"}`.

    Attributes:
        nq, nv, na: The sizes of the three parts of the state.
        dt: The duration of one step.

    Raises:
        ValueError: If the model cannot be read, has nothing to control, or has a further state.
        ImportError: Without the `mujoco` extra.

    Examples:
        >>> import mujoco
        >>> xml = '''<mujoco><worldbody><body><joint name="j"/><geom size="1"/></body></worldbody>
        ... <actuator><motor joint="j"/></actuator></mujoco>'''
        >>> fb.systems.MuJoCo(mujoco.MjModel.from_xml_string(xml)).state_dim
        2
    """

    def __init__(
        self,
        model: Any,
        frame_skip: int = 1,
        noise: Any = 0,
        motors: Any = None,
        parameters: Mapping[str, str] | None = None,
    ) -> None:
        frames, own = as_count("frame_skip", frame_skip, 1, _MOST_FRAMES), read_model(model)
        added, fields = motors_of(own, motors), fields_of(own, parameters)
        if not (own.nu or added):
            raise ValueError(
                "The model has nothing to control. Add an <actuator> to it, or pass motors=True "
                "for a motor in each hinge and slide."
            )
        engine = Engine(own, tuple(added), tuple(fields.values()))
        limited = own.actuator_ctrllimited.astype(bool) & engine.is_clamped
        ranges = np.where(limited, own.actuator_ctrlrange.T, [[-math.inf], [math.inf]])
        ranges = np.hstack([ranges, np.reshape(list(added.values()), (-1, 2)).T])
        joints = zip(own.jnt_type, own.jnt_qposadr.tolist(), strict=True)
        super().__init__(
            float(own.opt.timestep * frames),
            torch.from_numpy(ranges),
            tuple(k + 3 if kind == FREE else k for kind, k in joints if kind in (FREE, BALL)),
            noise,
            state_dim=engine.size,
            control_dim=ranges.shape[1],
            state_names=_state_names(own),
        )
        self._engine, self.frame_skip, self.parameter_names = engine, frames, tuple(fields)
        self.nq, self.nv, self.na = own.nq, own.nv, own.na

    def _roll(self, x: Tensor, u: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        values = as_array(self._values(self._checked(x), parameters))
        ends = self._engine.paths(as_array(x), as_array(u), self.frame_skip, values)
        return torch.from_numpy(ends).to(x)

    def _values(self, x: Tensor, parameters: Mapping[str, Any]) -> Tensor:
        """(..., ·): the entries of all fields, or none if no parameter sets one."""
        model, pairs = (
            self._engine.model,
            zip(self.parameter_names, self._engine.fields, strict=True),
        )
        if parameters.keys().isdisjoint(self.parameter_names):
            return x[..., :0]
        parts = (
            f.filled(model, name, parameters.get(name, f.read(model)[0]), x) for name, f in pairs
        )
        return torch.cat(list(parts), -1)

    def holding(self, x: Tensor, idle: Tensor) -> Tensor:
        """Position servos are commanded to where they are."""
        mujoco, model = require_mujoco(), self._engine.model
        offsets, ratios, is_servo = servos_of(mujoco, model)
        u = as_array(idle.expand(*x.shape[:-1], -1).reshape(-1, self.control_dim)).copy()
        states = as_array(x.reshape(-1, self.state_dim))
        for row, _, data in self._engine.visit(states, u, states[:, :0]) if is_servo.any() else ():
            mujoco.mj_fwdPosition(model, data)
            own = u[row, : model.nu]
            own[:] = np.where(is_servo, offsets + ratios * data.actuator_length, own)
        return self._within_range(torch.from_numpy(u).to(x).reshape(*x.shape[:-1], -1))

    def film(
        self, x: Tensor, parameters: Mapping[str, Tensor], camera: str | None, size: tuple[int, int]
    ) -> np.ndarray:
        """Pictures (T, height, width, 3) of the states (T, n)."""
        values = as_array(self._values(x, parameters))
        view = None if camera is None else self._find("camera", camera).id
        return film(self._engine, as_array(x), values, view, size)

    def _frame(
        self, kind: str, name: str, x: Tensor, parameters: Mapping[str, Any]
    ) -> tuple[Tensor, Tensor]:
        """The position (..., 3) of a body or a site, and a body's rotation (..., 3, 3)."""
        model, found, x = self._engine.model, self._find(kind, name), self._checked(x)
        names = dict(zip(self._engine.fields, self.parameter_names, strict=True))

        def read(index: int, attribute: str, element: str = "body") -> Tensor:
            if (own := names.get(field := Field(element, index, attribute))) is None:
                return x.new_tensor(getattr(model, f"{element}_{attribute}")[index])
            if own not in parameters:
                raise missing(own)
            return field.filled(model, own, parameters[own], x)

        if is_linearised(x) and not any(field.attribute in ("pos", "quat") for field in names):
            return frame(self._engine, kind, found.id, x)
        position, rotation = pose(
            model, int(found.bodyid[0]) if kind == "site" else found.id, x, read
        )
        if kind == "site":
            position = position + matvec(rotation, read(found.id, "pos", "site"))
        return position.expand(*x.shape[:-1], 3), rotation.expand(*x.shape[:-1], 3, 3)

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
                    "state and stays where the model puts it. Move it in the model, or make "
                    "it a parameter."
                )
        return torch.from_numpy(np.concatenate(parts))

    def body_position(self, x: Tensor, name: str, **parameters: Any) -> Tensor:
        """Where a body is in the world.

        Args:
            x: States (..., n).
            name: The body's.
            **parameters: Those that move it, if any do.

        Returns:
            Positions (..., 3).

        Raises:
            ValueError: If there is no such body.
        """
        return self._frame("body", name, x, parameters)[0]

    def body_rotation(self, x: Tensor, name: str, **parameters: Any) -> Tensor:
        """How a body is turned in the world.

        Args:
            x: States (..., n).
            name: The body's.
            **parameters: Those that move it, if any do.

        Returns:
            Matrices (..., 3, 3), whose columns are the body's axes.

        Raises:
            ValueError: If there is no such body.
        """
        return self._frame("body", name, x, parameters)[1]

    def site_position(self, x: Tensor, name: str, **parameters: Any) -> Tensor:
        """Where a site is in the world.

        Args:
            x: States (..., n).
            name: The site's.
            **parameters: Those that move it, if any do.

        Returns:
            Positions (..., 3).

        Raises:
            ValueError: If there is no such site.
        """
        return self._frame("site", name, x, parameters)[0]

    def sensor(self, x: Tensor, name: str, u: Tensor | None = None, **parameters: Any) -> Tensor:
        """Read a sensor as `mj_forward` does at time 0. Each distinct state takes a simulation.

        Args:
            x: States (..., n).
            name: The sensor's.
            u: Controls (..., m), on which forces and accelerations depend. By default zero.
            **parameters: All that set fields of the model.

        Returns:
            Its values (..., k).

        Raises:
            ValueError: If there is no such sensor.
        """
        sensor, idle = self._find("sensor", name), x.new_zeros(self.control_dim)
        u = self._within_range(idle if u is None else u).expand(*self._checked(x).shape[:-1], -1)
        for own in (own for own in self.parameter_names if own not in parameters):
            raise missing(own)
        at = x, u, self._values(x, parameters)
        return readings(self._engine, sensor, at, x.requires_grad or u.requires_grad)


def _state_names(model: Any) -> list[str]:
    names = []
    for part, starts, size in (
        ("qpos", model.jnt_qposadr, model.nq),
        ("qvel", model.jnt_dofadr, model.nv),
    ):
        joints = np.searchsorted(starts, range(size), "right") - 1
        names += [f"{part}[{k}] {model.joint(j).name}".strip() for k, j in enumerate(joints)]
    return names + [f"act[{k}]" for k in range(model.na)]
