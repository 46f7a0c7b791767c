"""Fields that cannot vary in a given model, since MuJoCo's compiler has built on their values."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from torch_fbsde.systems._mujoco.fields import Field
from torch_fbsde.systems._mujoco.kinematics import FREE
from torch_fbsde.systems._mujoco.loading import own_warnings, require_mujoco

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
