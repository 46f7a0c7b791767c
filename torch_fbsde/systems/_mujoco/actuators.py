"""Motors for joints that have none, and the controls at which servos hold a pose."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from torch_fbsde._core.arguments import as_positive
from torch_fbsde.systems._mujoco.kinematics import HINGE, SLIDE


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


def servos_of(mujoco: Any, model: Any) -> np.ndarray:
    """(3, nu): a and b of the control a + b × length at which each pushes with no force.

    The last row is 1 for a position servo, and 0 for an actuator whose control names no pose.
    """
    kinds = mujoco.mjtDyn
    follows = [int(kinds.mjDYN_NONE), int(kinds.mjDYN_FILTER), int(kinds.mjDYN_FILTEREXACT)]
    gain, bias = model.actuator_gainprm[:, 0], model.actuator_biasprm[:, :2].T
    is_servo = np.isin(model.actuator_dyntype, follows) & (gain != 0) & (bias[1] < 0)
    is_servo &= model.actuator_biastype == int(mujoco.mjtBias.mjBIAS_AFFINE)
    is_servo &= model.actuator_gaintype == int(mujoco.mjtGain.mjGAIN_FIXED)
    return np.vstack([-bias / np.where(is_servo, gain, 1), is_servo])
