"""Numbers of a model that parameters set, such as a body's mass or a mocap body's place."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_fbsde.systems._mujoco.loading import find, require_mujoco

# What a model states. MuJoCo derives the other numbers from these, or a problem depends on them.
_ATTRIBUTES = {
    "body": "pos quat mass inertia ipos iquat user",
    "geom": "pos quat size friction margin gap solref solimp user",
    "site": "pos quat size user",
    "joint": """pos axis armature damping dampingpoly frictionloss stiffness stiffnesspoly
        qpos_spring range margin solref solimp user""",
    "tendon": """damping dampingpoly frictionloss stiffness stiffnesspoly lengthspring range margin
        solref_lim solimp_lim solref_fri solimp_fri width user""",
    "actuator": "gear gainprm biasprm dynprm forcerange actrange lengthrange cranklength user",
    "pair": "friction margin gap solref solimp",
    "equality": "data solref solimp",
    "opt": """gravity wind magnetic density viscosity impratio o_margin o_solref o_solimp o_friction
        tolerance ls_tolerance noslip_tolerance ccd_tolerance""",
}
_OF_LENGTH_ONE = ("quat", "iquat", "axis")
_NEVER_NEGATIVE = ("mass", "inertia", "size")
_PER_DEGREE_OF_FREEDOM = ("armature", "damping", "frictionloss")
_WELD = 1  # MuJoCo's type of equality
_RELATIVE_POSE = slice(3, 10)  # of a weld's data
_IS_POSE_DERIVED = 11  # the entry of a weld's data that has mj_setConst overwrite that pose
_FORM = "Write it as 'body.NAME.mass', 'geom.NAME.friction' or 'opt.gravity'."


class Field(NamedTuple):
    """What `model.<element>(number).<attribute>` gives, or `model.opt.<attribute>`."""

    element: str
    number: int
    attribute: str

    @classmethod
    def named(cls, model: Any, name: str, text: object) -> Field:
        label = f"parameters[{name!r}] is {text!r}"
        element, _, rest = str(text).partition(".")
        own, _, attribute = rest.rpartition(".")
        if (
            not isinstance(text, str)
            or element not in _ATTRIBUTES
            or (element == "opt") != (not own)
        ):
            raise ValueError(f"{label}. {_FORM}")
        try:
            number = find(model, element, own).id if own else 0
        except ValueError as error:
            raise ValueError(f"{label}. {error}") from None
        attribute = attribute.removeprefix("_")  # MuJoCo's view of a tendon has one.
        allowed = _ATTRIBUTES[element].split()
        if attribute not in allowed:
            raise ValueError(
                f"{label}, which is no number that can vary. Choose among {', '.join(allowed)}."
            )
        return cls(element, number, attribute)

    def _place(self, model: Any) -> Any:
        """The model's own memory, or a number if it is a scalar of `opt`."""
        if self.element == "opt":
            return getattr(model.opt, self.attribute)
        if self.element == "tendon":
            return getattr(model, f"tendon_{self.attribute}")[self.number : self.number + 1]
        return getattr(getattr(model, self.element)(self.number), self.attribute)

    def read(self, model: Any) -> np.ndarray:
        """(size,)."""
        return np.ravel(self._place(model))

    def write(self, model: Any, value: np.ndarray) -> None:
        place = self._place(model)
        if not np.ndim(place):
            setattr(model.opt, self.attribute, value.item())
            return
        is_weld = self.attribute == "data" and model.eq_type[self.number] == _WELD
        states_a_pose = is_weld and (value != place)[_RELATIVE_POSE].any()
        place[...] = value.reshape(place.shape)
        if states_a_pose:
            place[_IS_POSE_DERIVED] = 0
            require_mujoco().mju_normalize4(place[_RELATIVE_POSE][3:])

    def _has_switches(self, model: Any) -> bool:
        """Whether its zeros decide which states an actuator has, such as an integrator."""
        if self.attribute not in ("gainprm", "dynprm"):
            return False
        gains = require_mujoco().mjtGain
        return int(model.actuator_gaintype[self.number]) in (gains.mjGAIN_PID, gains.mjGAIN_DCMOTOR)

    def given(self, model: Any, name: str, value: Any, x: Tensor) -> Tensor:
        """The k entries (..., k) of a parameter beside the states (..., n).

        One that no model can have is NaN. A search may try it, and finds that its path diverges.
        """
        own = x.new_tensor(self.read(model))
        value = torch.as_tensor(value, dtype=x.dtype).to(x)
        if not value.dim() or (x.dim() > 1 and value.shape == x.shape[:-1]):
            value = value.unsqueeze(-1)
        size = value.shape[-1]
        if size > len(own):
            raise ValueError(f"{name} has {size} entries, and its field {len(own)}. Pass fewer.")
        if self._has_switches(model) and ((value == 0) != (own[:size] == 0)).any():
            raise ValueError(
                f"{name} must be zero where its field is and nowhere else, since that decides "
                f"which states the actuator has. The field is {own.tolist()}. Change the model."
            )
        if self.attribute in _NEVER_NEGATIVE:
            value = value.masked_fill(value < 0, math.nan)
        return value.expand(*x.shape[:-1], size)

    def filled(self, model: Any, given: Tensor) -> Tensor:
        """All its entries (..., size), as MuJoCo's compiler makes them from the first (..., k)."""
        own = given.new_tensor(self.read(model)).expand(*given.shape[:-1], -1)
        if given.shape[-1] == 1 and self.attribute in _PER_DEGREE_OF_FREEDOM:
            return given.expand_as(own)
        value = torch.cat([given, own[..., given.shape[-1] :]], -1)
        if self.attribute in _OF_LENGTH_ONE:
            return value / value.norm(dim=-1, keepdim=True)
        if self._has_switches(model):  # Finite differences must not flip one.
            return value.masked_fill(own == 0, 0)
        return value


def fields_of(model: Any, given: Any) -> dict[str, Field]:
    if not isinstance(given, Mapping | None):
        raise ValueError(f"parameters is {given!r}. Pass a field for each name. {_FORM}")
    fields: dict[str, Field] = {}
    for name, text in (given or {}).items():
        field = Field.named(model, name, text)
        if field in fields.values():
            raise ValueError(f"Two parameters set {text!r}. Pass one with all its entries.")
        fields[name] = field
    return fields


def varied(model: Any, fields: tuple[Field, ...], values: np.ndarray, scratch: Any) -> Any:
    """A copy of `model` with these `values` (·,), which are all the entries of the `fields`."""
    variant = copy.copy(model)
    for field in fields:
        own, values = np.split(values, [len(field.read(model))])
        field.write(variant, own)
    require_mujoco().mj_setConst(variant, scratch)
    if model.ntendon:
        # A tendon without a springlength is slack where the joints' springs are. Only the compiler
        # derives that length, so it is recognised by its value.
        slack = _slack_lengths(model, scratch)
        is_derived = np.isclose(model.tendon_lengthspring, slack, rtol=1e-12, atol=0).all(1)
        is_derived[[field.number for field in fields if field.attribute == "lengthspring"]] = False
        variant.tendon_lengthspring[is_derived] = _slack_lengths(variant, scratch)[is_derived]
    return variant


def _slack_lengths(model: Any, data: Any) -> np.ndarray:
    """The tendons' lengths (ntendon, 1) at `qpos_spring`."""
    mujoco = require_mujoco()
    mujoco.mj_resetData(model, data)
    data.qpos[:] = model.qpos_spring
    mujoco.mj_fwdKinematics(model, data)
    return data.ten_length[:, None].copy()
