"""`MuJoCo`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import matvec
from torch_fbsde._core.arguments import as_count, as_positive
from torch_fbsde._core.status import warn
from torch_fbsde.problems.parameters import missing
from torch_fbsde.problems.simulation import Simulation, is_linearised
from torch_fbsde.systems._mujoco.engine import Engine, film
from torch_fbsde.systems._mujoco.fields import Field, fields_of, refuse_frozen
from torch_fbsde.systems._mujoco.jacobians import as_array, frame
from torch_fbsde.systems._mujoco.kinematics import BALL, FREE, HINGE, SLIDE, pose
from torch_fbsde.systems._mujoco.loading import find, read_model, require_mujoco
from torch_fbsde.systems._mujoco.sensors import readings


def motors_of(model: Any, given: Any) -> dict[int, tuple[float, float]]:
    """For each degree of freedom that gets a motor, the least and the most force."""
    if given is None or given is False:
        return {}
    is_plain = np.isin(model.jnt_type, (SLIDE, HINGE))
    if isinstance(given, str) or not np.iterable(given):
        everywhere = dict.fromkeys(np.flatnonzero(is_plain).tolist(), given)
        given = {given: True} if isinstance(given, str) else everywhere
    motors = {}
    for name, most in (given if isinstance(given, Mapping) else dict.fromkeys(given, True)).items():
        try:
            joint = model.joint(name).id
        except (KeyError, IndexError, TypeError) as error:
            raise ValueError(f"motors names no joint of the model. {error.args[0]}") from None
        if not is_plain[joint]:
            raise ValueError(f"motors names {name!r}, which is no hinge or slide. Leave it out.")
        own = model.jnt_actfrcrange[joint] if model.jnt_actfrclimited[joint] else None
        most = math.inf if most is True else as_positive("motors", most)
        lower, upper = (-most, most) if own is None or most < math.inf else own
        motors[int(model.jnt_dofadr[joint])] = float(lower), float(upper)
    return motors


def holding_controls(model: Any, lengths: np.ndarray) -> dict[int, np.ndarray]:
    """For each entry of ctrl that commands a pose, the values (B,) at which that is the present.

    `lengths` (B, nout) are the actuators' own. An actuator may have several controls and lengths,
    of which those for the pose come first.
    """
    controls: dict[int, np.ndarray] = {}
    for actuator in range(model.nactuator):
        first = model.actuator_outadr[actuator]
        own = lengths[:, first : first + model.actuator_outnum[actuator]]
        setpoints = _setpoints(model, actuator, own)
        controls.update(enumerate(setpoints.T, int(model.actuator_ctrladr[actuator])))
    return controls


def _setpoints(model: Any, actuator: int, length: np.ndarray) -> np.ndarray:
    """The first controls (B, ·) of a servo that holds this `length` (B, ·), or none."""
    mujoco = require_mujoco()
    gains = mujoco.mjtGain
    dynamics = mujoco.mjtDyn
    kind = int(model.actuator_gaintype[actuator])
    inputs = int(model.actuator_ctrlspec[actuator])
    none = length[:, :0]
    if kind in (gains.mjGAIN_PID, gains.mjGAIN_DCMOTOR):
        return length if inputs & int(mujoco.mjtCtrlInput.mjINPUT_POS) else none
    following = (dynamics.mjDYN_NONE, dynamics.mjDYN_FILTER, dynamics.mjDYN_FILTEREXACT)
    if int(model.actuator_dyntype[actuator]) not in following:
        return none
    if kind == gains.mjGAIN_SO3:  # Its length is a rotation vector.
        return _quaternion(length) if inputs == mujoco.mjtCtrlChart.mjCHART_QUAT else length
    # The force is gain × control + offset + slope × length.
    gain = model.actuator_gainprm[actuator, 0]
    offset, slope = model.actuator_biasprm[actuator, :2]
    is_affine = int(model.actuator_biastype[actuator]) == mujoco.mjtBias.mjBIAS_AFFINE
    if kind == gains.mjGAIN_FIXED and is_affine and gain != 0 and slope < 0:
        return -(offset + slope * length) / gain
    return none


def _quaternion(vector: np.ndarray) -> np.ndarray:
    """(B, 4) for rotation vectors (B, 3): (cos θ/2, sin(θ/2) vector / θ), with θ = |vector|."""
    angle = np.linalg.norm(vector, axis=1, keepdims=True)
    return np.hstack([np.cos(angle / 2), np.sinc(angle / (2 * np.pi)) * vector / 2])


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
        ValueError: If the model cannot be read, has nothing to control or has a further state,
            or if a field cannot vary in it.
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
        frames = as_count("frame_skip", frame_skip, 1, _MOST_FRAMES)
        own = read_model(model)
        added = motors_of(own, motors)
        fields = fields_of(own, parameters)
        refuse_frozen(own, fields, parameters or {})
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
        self._engine = engine
        self.frame_skip = frames
        self.parameter_names = tuple(fields)
        self.nq = own.nq
        self.nv = own.nv
        self.na = own.na

    def _roll(self, x: Tensor, u: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        values = as_array(self._values(self._checked(x), parameters))
        ends = self._engine.paths(as_array(x), as_array(u), self.frame_skip, values)
        return torch.from_numpy(ends).to(x)

    def _values(self, x: Tensor, parameters: Mapping[str, Any]) -> Tensor:
        """(..., ·): the entries of all fields, or none if no parameter sets one."""
        if parameters.keys().isdisjoint(self.parameter_names):
            return x[..., :0]
        model = self._engine.model
        parts = []
        for name, field in zip(self.parameter_names, self._engine.fields, strict=True):
            if name in parameters:
                parts.append(field.filled(model, field.given(model, name, parameters[name], x)))
            else:
                parts.append(x.new_tensor(field.read(model)).expand(*x.shape[:-1], -1))
        return torch.cat(parts, -1)

    def holding(self, x: Tensor, idle: Tensor) -> Tensor:
        """Servos are commanded to where they are."""
        model = self._engine.model
        u = as_array(idle.expand(*x.shape[:-1], -1).reshape(-1, self.control_dim)).copy()
        lengths = np.zeros((len(u), model.nout))
        if holding_controls(model, lengths):
            states = as_array(x.reshape(-1, self.state_dim))
            for row, _, data in self._engine.visit(states, states[:, :0]):
                require_mujoco().mj_fwdPosition(model, data)
                lengths[row] = data.actuator_length
            for index, setpoints in holding_controls(model, lengths).items():
                u[:, index] = setpoints
        return self._within_range(torch.from_numpy(u).to(x).reshape(*x.shape[:-1], -1))

    def film(
        self, x: Tensor, parameters: Mapping[str, Tensor], camera: str | None, size: tuple[int, int]
    ) -> np.ndarray:
        """Pictures (T, height, width, 3) of the states (T, n)."""
        values = as_array(self._values(x, parameters))
        view = None if camera is None else find(self._engine.model, "camera", camera).id
        return film(self._engine, as_array(x), values, view, size)

    def _frame(
        self, kind: str, name: str, x: Tensor, parameters: Mapping[str, Any]
    ) -> tuple[Tensor, Tensor]:
        """The position (..., 3) of a body or a site, and a body's rotation (..., 3, 3)."""
        model = self._engine.model
        found = find(model, kind, name)
        x = self._checked(x)
        names = dict(zip(self._engine.fields, self.parameter_names, strict=True))

        def read(element: str, number: int, attribute: str) -> Tensor:
            field = Field(element, number, attribute)
            if field not in names:
                return x.new_tensor(field.read(model))
            return field.filled(model, self._given(field, names[field], parameters, x))

        can_move = any(field.attribute in ("pos", "quat", "axis") for field in names)
        if is_linearised(x) and not can_move:
            return frame(self._engine, kind, found.id, x)
        position, rotation = pose(
            model, int(found.bodyid[0]) if kind == "site" else found.id, x, read
        )
        if kind == "site":
            position = position + matvec(rotation, read("site", found.id, "pos"))
        return position.expand(*x.shape[:-1], 3), rotation.expand(*x.shape[:-1], 3, 3)

    def _checked(self, x: Tensor) -> Tensor:
        if x.shape[-1:] != (self.state_dim,):
            raise ValueError(
                f"x has shape {tuple(x.shape)}. Pass whole states (..., {self.state_dim}), which "
                "are qpos, qvel and act."
            )
        return x

    def _given(self, field: Field, name: str, parameters: Mapping[str, Any], x: Tensor) -> Tensor:
        if name not in parameters:
            raise missing(name)
        return field.given(self._engine.model, name, parameters[name], x)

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
            key = find(self._engine.model, "keyframe", keyframe)
            parts = [key.qpos, key.qvel, key.act]
            model = self._engine.model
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
        sensor = find(self._engine.model, "sensor", name)
        u = x.new_zeros(self.control_dim) if u is None else u
        u = self._within_range(u).expand(*self._checked(x).shape[:-1], -1)
        pairs = zip(self._engine.fields, self.parameter_names, strict=True)
        given = [self._given(field, own, parameters, x) for field, own in pairs]
        return readings(self._engine, sensor, x, u, given)


def _state_names(model: Any) -> list[str]:
    names = []
    for part, starts, size in (
        ("qpos", model.jnt_qposadr, model.nq),
        ("qvel", model.jnt_dofadr, model.nv),
    ):
        joints = np.searchsorted(starts, range(size), "right") - 1
        names += [f"{part}[{k}] {model.joint(j).name}".strip() for k, j in enumerate(joints)]
    return names + [f"act[{k}]" for k in range(model.na)]
