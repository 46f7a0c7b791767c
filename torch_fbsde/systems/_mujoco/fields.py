"""Numbers of a model that parameters set, and those that its compiler has frozen."""

from __future__ import annotations

import copy
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_fbsde.systems._mujoco.kinematics import FREE
from torch_fbsde.systems._mujoco.loading import find, own_warnings, require_mujoco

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


_SHAPE = ("pos", "quat", "size")
_LIMIT_FLAGS = {
    ("joint", "range"): "jnt_limited",
    ("tendon", "range"): "tendon_limited",
    ("actuator", "forcerange"): "actuator_forcelimited",
    ("actuator", "actrange"): "actuator_actlimited",
}
_SAME_MOMENTS = 1e-5  # MuJoCo finds principal axes to about 1e-6.


def refuse_frozen(model: Any, fields: Mapping[str, Field], texts: Mapping[str, str]) -> None:
    """Refuse a parameter that would not act as its value does in the XML."""
    for name, field in fields.items():
        reason = _why_frozen(model, field, fields.values())
        if reason:
            raise ValueError(f"parameters[{name!r}] is {texts[name]!r}, but {reason}")


def _why_frozen(model: Any, field: Field, fields: Collection[Field]) -> str | None:
    """The cause and the remedy, or None if it may vary."""
    element, number, attribute = field
    flags = _LIMIT_FLAGS.get((element, attribute))
    if flags and not getattr(model, flags)[number]:
        return f"the model sets no such limit. Give that {element} a {attribute} in the model."
    is_free = element == "body" and FREE in model.jnt_type[model.jnt_bodyid == number]
    if is_free and attribute in _SHAPE:
        return "the pose of a free body is part of the state. Set it in x0."
    changes_inertia_frame = element == "body" and attribute in ("ipos", "iquat")
    changes_joint_frame = element == "joint" and attribute in ("pos", "axis")
    if changes_inertia_frame or changes_joint_frame:
        body = model.jnt_bodyid[number] if changes_joint_frame else number
        if model.body_simple[body]:
            return (
                "MuJoCo has compiled that body as centred on its joints and aligned with them. "
                'Add simple="false" to its <body>.'
            )
    if element in ("geom", "site") and attribute in _SHAPE and _is_mesh(model, element, number):
        return (
            f"MuJoCo derives that from the {element}'s mesh. To move it, put it in a body of its "
            "own, and name that body's pos or quat."
        )
    if element == "geom" and attribute == "size" and model.geom_dataid[number] >= 0:
        return "MuJoCo derives that from the height field. Name the geom's pos to move it."
    if element == "geom" and attribute in _SHAPE:
        body = int(model.geom_bodyid[number])
        can_move = model.body_dofnum[model.body_weldid[body]] > 0
        if can_move and Field("body", body, "inertia") not in fields and _has_weight(model, number):
            return (
                "its body has the inertia of its geoms, which would not follow. Give the body an "
                "<inertial> that differs from theirs, or make its inertia a parameter too."
            )
    return None


def _is_mesh(model: Any, element: str, number: int) -> bool:
    kinds = require_mujoco().mjtGeom
    return int(getattr(model, f"{element}_type")[number]) in (kinds.mjGEOM_MESH, kinds.mjGEOM_SDF)


def _has_weight(model: Any, geom: int) -> bool:
    """Whether its body's inertia is that of the body's geoms, with some of the mass in this one.

    A compiled model does not record that. It holds if Σ_g s_g J_g = J for shares s_g of the mass,
    where J_g and J are the pseudo-inertia matrices of the geoms and the body at unit mass.
    """
    mujoco = require_mujoco()
    body = model.body(int(model.geom_bodyid[geom]))
    if not (body.mass[0] and body.inertia.any()):
        return False
    radius = np.sqrt(body.inertia.sum() / body.mass[0])  # as the unit of length

    def pseudo_inertia(part: Any) -> np.ndarray:
        """(16,): a body's mean of [r, 1] [r, 1]ᵀ, with r measured from our centre of mass."""
        rotation = np.empty((3, 3))
        mujoco.mju_quat2Mat(rotation.reshape(9), part.iquat)
        spread = (part.inertia.sum() / 2 - part.inertia) / (part.mass * radius**2)
        centre = np.append((part.ipos - body.ipos) / radius, 1)
        matrix = np.outer(centre, centre)
        matrix[:3, :3] += rotation @ np.diag(spread) @ rotation.T
        return matrix.ravel()

    whole = pseudo_inertia(body)
    others = [int(each) for each in np.flatnonzero(model.geom_bodyid == body.id) if each != geom]
    for rule in mujoco.mjtMeshInertia.__members__.values():
        try:
            alone = _each_alone(model, [geom, *others], rule)
        except ValueError:  # The model cannot have used a rule that fails on its meshes.
            continue
        parts = np.transpose([pseudo_inertia(alone.body(k)) for k in range(1, alone.nbody)])
        shares = np.linalg.lstsq(parts, whole, rcond=None)[0]
        if np.abs(parts @ shares - whole).max() < _SAME_MOMENTS < abs(shares[0]):
            return True
    return False


def _each_alone(model: Any, geoms: list[int], rule: Any) -> Any:
    """A model with a body for each geom, whose inertia follows from its shape by this `rule`."""
    mujoco = require_mujoco()
    spec = mujoco.MjSpec()
    for geom in map(model.geom, geoms):
        body = spec.worldbody.add_body()
        added = body.add_geom(pos=geom.pos, quat=geom.quat, contype=0, conaffinity=0)
        if _is_mesh(model, "geom", geom.id):
            mesh = geom.dataid[0]
            vertices = model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]]
            faces = model.mesh_face[model.mesh_faceadr[mesh] :][: model.mesh_facenum[mesh]]
            added.type = mujoco.mjtGeom.mjGEOM_MESH
            added.meshname = str(geom.id)
            spec.add_mesh(
                name=added.meshname, uservert=vertices.ravel(), userface=faces.ravel(), inertia=rule
            )
        else:
            added.type = int(geom.type[0])
            added.size = geom.size
            added.typeinertia = int(rule == mujoco.mjtMeshInertia.mjMESH_INERTIA_SHELL)
    with own_warnings():
        return spec.compile()
