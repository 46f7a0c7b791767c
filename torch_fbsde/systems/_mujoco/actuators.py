"""Motors for joints that have none, and the controls at which servos hold a pose."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from torch_fbsde._core.arguments import as_positive
from torch_fbsde.systems._mujoco.kinematics import HINGE, SLIDE
from torch_fbsde.systems._mujoco.loading import require_mujoco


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
