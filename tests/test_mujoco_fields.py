"""A parameter acts as its value does in the XML, or its field is refused."""

import math
from xml.etree import ElementTree

import mujoco
import numpy as np
import pytest
import torch

import torch_fbsde as fb
from tests.mujoco_models import step, system
from tests.references import double, randn
from torch_fbsde.problems.simulation import linearised
from torch_fbsde.systems._mujoco.fields import _ATTRIBUTES

# Frames coincide and numbers are zero wherever that lets the compiler take a short cut.
SCENE = """<mujoco><compiler angle="radian"/><option timestep="0.002" viscosity="0.01"/>
<worldbody>
  <geom name="floor" type="plane" size="3 3 0.1"/><site name="hook" pos="0 0 1"/>
  <body name="wall" pos="0.6 0 0.1"><geom name="wall" type="box" size="0.1 0.3 0.2"/></body>
  <body name="paddle" mocap="true" pos="-0.5 0 0.2"><geom type="box" size="0.1 0.3 0.2"/></body>
  <body name="arm" pos="0 0 0.15">
    <inertial pos="0 0 0" mass="1" diaginertia="0.02 0.03 0.04"/>
    <joint name="hinge" axis="0 1 0" range="-0.02 0.02" stiffness="1"/>
    <joint name="slide" type="slide" axis="1 0 0"/>
    <geom name="arm" type="box" size="0.2 0.1 0.1"/><geom size="0.02" pos="0 0.1 0"/>
    <site name="elbow" type="box" size="0.1 0.1 0.1"/>
    <body name="hand" pos="0.3 0 0">
      <joint name="ball" type="ball"/><geom name="hand" size="0.1"/>
      <site name="tip" pos="0.1 0 0.1"/></body></body>
  <body name="crate" pos="0 0.25 0.1" simple="false"><freejoint name="free"/>
    <inertial pos="0 0 0" mass="1" diaginertia="0.02 0.03 0.04"/>
    <geom name="crate" type="box" size="0.1 0.1 0.1"/></body>
  <body name="bead" pos="0 -1 1"><joint name="wire" type="slide"/><geom size="0.1"/></body>
</worldbody>
<contact><pair name="grip" geom1="hand" geom2="floor"/></contact>
<tendon><spatial name="cable" range="0 0.9" stiffness="20" frictionloss="200">
  <site site="hook"/><site site="tip"/></spatial></tendon>
<equality>
  <connect name="pin" body1="crate" body2="arm" anchor="0 0 0" solref="0.5 1"/>
  <weld name="glue" body1="bead" body2="hand" solref="0.5 1"/></equality>
<actuator>
  <general name="crank" cranksite="tip" slidersite="hook" cranklength="2"/>
  <pid joint="slide"/><orientation joint="ball"/>
  <general name="drive" joint="hinge" dyntype="filter" dynprm="0.1" biastype="affine"
    forcerange="-1 1" actrange="-1 1"/>
  <muscle name="muscle" tendon="cable" lengthrange="0.5 1.2"/></actuator>
<sensor>
  <accelerometer name="shake" site="tip"/><magnetometer name="north" site="elbow"/>
  <touch name="touch" site="elbow"/><subtreecom name="centre" body="arm"/>
  <framepos name="paddle" objtype="body" objname="paddle"/></sensor></mujoco>"""
SOLREF = [0.05, 0.7]
SOLIMP = [0.5, 0.6, 0.01]
TURN = [2, 0.4, -0.6, 0.2]
# For each field, its attribute in the XML and a value.
CASES = {
    **{f"body.{name}.quat": ("quat", TURN) for name in ("wall", "paddle", "arm", "hand")},
    **{f"body.{name}.pos": ("pos", [0.3, 0.05, 0.1]) for name in ("wall", "paddle", "arm", "hand")},
    **{f"body.{name}.ipos": ("pos", [0.1, -0.2, 0.05]) for name in ("arm", "crate")},
    **{f"body.{name}.iquat": ("quat", TURN) for name in ("arm", "crate")},
    "body.arm.mass": ("mass", [3]),
    "body.crate.inertia": ("diaginertia", [0.3, 0.2, 0.4]),
    **{f"geom.{name}.pos": ("pos", [-0.3, 0, 0.1]) for name in ("floor", "wall", "arm", "crate")},
    **{f"geom.{name}.quat": ("quat", TURN) for name in ("floor", "wall", "arm", "crate")},
    **{f"geom.{name}.size": ("size", [0.5, 0.3, 0.3]) for name in ("wall", "arm", "crate")},
    "geom.floor.friction": ("friction", [2]),
    "geom.hand.margin": ("margin", [0.2]),
    "geom.hand.gap": ("gap", [0.2]),
    "geom.floor.solref": ("solref", SOLREF),
    "geom.floor.solimp": ("solimp", SOLIMP),
    **{f"site.{name}.pos": ("pos", [0.1, 0.2, 0.3]) for name in ("hook", "elbow", "tip")},
    "site.elbow.quat": ("quat", TURN),
    "site.elbow.size": ("size", [0.5, 0.5, 0.5]),
    **{f"joint.{name}.pos": ("pos", [0.1, 0.2, 0.3]) for name in ("hinge", "ball")},
    **{f"joint.{name}.axis": ("axis", [1, 2, 3]) for name in ("hinge", "slide")},
    **{
        f"joint.{name}.{attribute}": (attribute, [0.3])
        for name in ("hinge", "ball")
        for attribute in ("armature", "damping", "frictionloss", "stiffness")
    },
    "joint.hinge.qpos_spring": ("springref", [0.4]),
    "joint.hinge.range": ("range", [-0.05, 0.1]),
    "joint.hinge.margin": ("margin", [0.1]),
    "joint.hinge.solref": ("solreflimit", SOLREF),
    "joint.hinge.solimp": ("solimplimit", SOLIMP),
    **{f"tendon.cable.{name}": (name, [0.3]) for name in ("damping", "frictionloss", "margin")},
    "tendon.cable._stiffness": ("stiffness", [50]),
    "tendon.cable.lengthspring": ("springlength", [0.2, 0.4]),
    "tendon.cable.range": ("range", [0.1, 0.7]),
    "tendon.cable.solref_lim": ("solreflimit", SOLREF),
    "tendon.cable.solimp_lim": ("solimplimit", SOLIMP),
    "tendon.cable.solref_fri": ("solreffriction", SOLREF),
    "tendon.cable.solimp_fri": ("solimpfriction", SOLIMP),
    "joint.hinge.dampingpoly": ("damping", [2, 3]),
    "joint.hinge.stiffnesspoly": ("stiffness", [2, 3]),
    "tendon.cable.dampingpoly": ("damping", [2, 3]),
    "tendon.cable.stiffnesspoly": ("stiffness", [2, 3]),
    **{f"actuator.drive.{name}": (name, [0.4]) for name in ("gear", "gainprm", "dynprm")},
    "actuator.drive.biasprm": ("biasprm", [0.1, -2, -0.3]),
    "actuator.drive.forcerange": ("forcerange", [-0.01, 0.02]),
    "actuator.drive.actrange": ("actrange", [-0.01, 0.02]),
    "actuator.crank.cranklength": ("cranklength", [1.5]),
    "actuator.muscle.lengthrange": ("lengthrange", [0.6, 1.1]),
    **{f"pair.grip.{name}": (name, [0.1]) for name in ("friction", "margin", "gap")},
    "pair.grip.solref": ("solref", SOLREF),
    "pair.grip.solimp": ("solimp", SOLIMP),
    "equality.pin.data": ("anchor", [0.1, 0.2, 0.3]),
    "equality.glue.data": ("relpose", [0, 0, 0, 0.3, 1, -1, *TURN]),
    "equality.pin.solref": ("solref", SOLREF),
    "equality.pin.solimp": ("solimp", SOLIMP),
    **{f"opt.{name}": (name, [1, 2, -3]) for name in ("gravity", "wind", "magnetic")},
    **{f"opt.{name}": (name, [3]) for name in ("density", "viscosity", "impratio")},
}


def written(field):
    """The scene with a case's value in its XML."""
    attribute, value = CASES[field]
    root = ElementTree.fromstring(SCENE)
    element, *_, own = field.split(".")
    if element == "opt":
        node = root.find("option")
    else:
        path = f"{element}/*" if element in ("tendon", "actuator", "equality") else f".//{element}"
        node = root.find(f"{path}[@name='{field.split('.')[1]}']")
    if own in ("mass", "inertia", "ipos", "iquat"):
        node = node.find("inertial")
    if own.endswith("poly"):
        value = [node.get(attribute, 0), *value]
    if attribute == "relpose":  # It follows the anchor.
        value = value[3:]
    node.set(attribute, " ".join(map(str, value)))
    return ElementTree.tostring(root, "unicode")


def by_mujoco(xml, x, u):
    """For each state: the hand's pose, the tip's position, all readings, and the next state."""
    model = mujoco.MjModel.from_xml_string(xml)
    rows = []
    for state, control in zip(x.numpy(), u.numpy(), strict=True):
        data = mujoco.MjData(model)
        mujoco.mj_setState(model, data, state, mujoco.mjtState.mjSTATE_PHYSICS)
        data.ctrl = control
        mujoco.mj_forward(model, data)
        hand = data.body("hand")
        before = np.concatenate([hand.xpos, hand.xmat, data.site("tip").xpos, data.sensordata])
        mujoco.mj_step(model, data, 2)
        rows.append(np.concatenate([before, data.qpos, data.qvel, data.act]))
    return np.array(rows)


def by_parameter(scene, x, u, p):
    parts = [
        scene.body_position(x, "hand", p=p),
        scene.body_rotation(x, "hand", p=p).flatten(-2),
        scene.site_position(x, "tip", p=p),
    ]
    names = ("shake", "north", "touch", "centre", "paddle")
    parts += [scene.sensor(x, name, u, p=p) for name in names]
    parts.append(scene.step(double(0), x, u, double(scene.dt), p=p))
    return torch.cat(parts, -1).detach().numpy()


@pytest.mark.parametrize("field", CASES)
def test_a_parameter_acts_as_its_value_in_the_xml(field):
    scene = system(SCENE, 2, parameters={"p": field})
    x = scene.initial_state() + 0.15 * randn(12, scene.state_dim)
    u = randn(12, scene.control_dim, seed=1)
    p = double(CASES[field][1]).expand(12, -1)
    expected = by_mujoco(written(field), x, u)
    if not field.endswith("gap"):  # Contacts within a gap have no force.
        assert np.abs(expected - by_mujoco(SCENE, x, u)).max() > 1e-5
    np.testing.assert_allclose(by_parameter(scene, x, u, p), expected, rtol=1e-7, atol=1e-7)
    with linearised():
        tip = scene.site_position(x.requires_grad_(), "tip", p=p)
    np.testing.assert_allclose(tip.detach(), expected[:, 12:15], atol=1e-12)


def test_the_cases_cover_every_field_of_an_element_that_acts():
    tried = {(field.split(".")[0], field.split(".")[-1].lstrip("_")) for field in CASES}
    allowed = {(element, name) for element, names in _ATTRIBUTES.items() for name in names.split()}
    assert {name for element, name in allowed - tried if element != "opt"} == {"user", "width"}


def test_slopes_of_sensors_and_positions_in_a_parameter():
    xml = """<mujoco><worldbody><body name="disc"><joint axis="0 0 1"/>
    <inertial pos="0 0 0" mass="1" diaginertia="1e-6 1e-6 1e-6"/><site name="rim"/></body>
    </worldbody><sensor><accelerometer name="felt" site="rim"/></sensor></mujoco>"""
    disc = system(xml, motors=True, parameters={"i": "body.disc.inertia", "r": "site.rim.pos"})
    inertia = double([1e-6] * 3).requires_grad_()
    radius = double(0.5).requires_grad_()
    felt = disc.sensor(double([0, 0]), "felt", double([2e-6]), i=inertia, r=radius)[1]
    slopes = torch.autograd.grad(felt, [inertia, radius])  # of radius × torque / inertia
    assert slopes[0].tolist() == pytest.approx([0, 0, -1e6], rel=1e-5, abs=1e-3)
    assert float(slopes[1]) == pytest.approx(2)
    with linearised():
        rim = disc.site_position(double([1, 0]).requires_grad_(), "rim", r=radius)
    assert float(torch.autograd.grad(rim[1], radius)[0]) == pytest.approx(math.sin(1))


PARTS = """<mujoco><asset><mesh name="rock" builtin="sphere" params="0" scale="0.1 0.2 0.3"/>
<hfield name="hills" nrow="2" ncol="2" size="1 1 1 1"/></asset>
<worldbody><geom name="hills" type="hfield" hfield="hills" pos="0 0 -9"/>
<body name="b"><joint name="j"/>{}</body>
<body name="loose" pos="3 0 0"><freejoint/><geom size="0.1"/></body></worldbody>
<actuator><pid name="a" joint="j" ki="1"/></actuator></mujoco>"""
BALL = '<geom name="g" size="0.1"/>'
ROD = '<geom type="capsule" fromto="0 0 0 0.3 0.1 0.2" size="0.02" mass="3"/>'
ROCK = '<geom name="rock" type="mesh" mesh="rock" pos="0.1 0 0" euler="10 20 30"/>'
INERTIAL = '<inertial pos="0 0 0" mass="1" diaginertia="0.1 0.1 0.1"/>'


@pytest.mark.parametrize(
    "field, parts, message",
    [
        ("body.b.ipos", BALL, 'simple="false"'),
        ("body.b.iquat", BALL, 'simple="false"'),
        ("joint.j.pos", BALL, 'simple="false"'),
        ("joint.j.axis", BALL, 'simple="false"'),
        ("body.loose.pos", BALL, "Set it in x0"),
        ("joint.j.range", BALL, "no such limit"),
        ("actuator.a.forcerange", BALL, "no such limit"),
        ("geom.hills.size", BALL, "height field"),
        ("geom.rock.pos", ROCK + INERTIAL, "body of its own"),
        ("geom.g.size", BALL, "inertia of its geoms"),
        ("geom.g.size", BALL.replace("/>", ' shellinertia="true"/>'), "inertia of its geoms"),
        ("geom.g.pos", BALL + ROD, "inertia of its geoms"),
        ("geom.g.quat", BALL + ROD + ROCK, "inertia of its geoms"),
        ("geom.g.size", BALL + ROCK + ROCK.replace('name="rock"', ""), "inertia of its geoms"),
        ("geom.g.size", f"{ROD}<body>{BALL}</body>", "inertia of its geoms"),
        ("body.b.subtreemass", BALL, "no number that can vary"),
        ("geom.g.rbound", BALL, "no number that can vary"),
        ("joint.j.qpos0", BALL, "no number that can vary"),
    ],
)
def test_a_field_on_which_the_compiler_has_built_is_refused(field, parts, message):
    with pytest.raises(ValueError, match=f"{field}.*{message}"):
        system(PARTS.format(parts), parameters={"p": field})


@pytest.mark.parametrize(
    "parts, others",
    [
        (BALL + INERTIAL, {}),
        (BALL + ROD + ROCK + INERTIAL, {}),
        (BALL.replace("/>", ' mass="0"/>') + ROD, {}),
        (BALL, {"inertia": "body.b.inertia"}),
    ],
)
def test_a_geom_that_gives_its_body_no_inertia_may_vary(parts, others):
    scene = system(PARTS.format(parts), parameters={"p": "geom.g.size", **others})
    grown = system(PARTS.format(parts.replace('"g" size="0.1"', '"g" size="0.3"')))
    x = scene.initial_state()
    u = double([1, 0])
    expected = step(scene if others else grown, x, u)
    found = scene.step(double(0), x, u, double(scene.dt), p=double(0.3))
    torch.testing.assert_close(found, expected)


def test_values_that_no_model_can_have():
    xml = PARTS.format(BALL)
    with pytest.raises(ValueError, match="Two parameters set"):
        system(xml, parameters={"p": "body.b.mass", "q": "body.b.mass"})
    scene = system(xml, parameters={"mass": "body.b.mass", "ki": "actuator.a.gainprm"})
    at = double(0), scene.initial_state().expand(2, -1), double([1, 0]), double(scene.dt)
    assert scene.step(*at, mass=double([1, -1]))[:, 0].isnan().tolist() == [False, True]
    assert scene.step(*at, ki=double([2, 3])).isfinite().all()
    with pytest.raises(ValueError, match="which states the actuator has"):
        scene.step(*at, ki=double([2, 0]))
    with pytest.raises(ValueError, match="NaN.*Check its parameters"):
        fb.ControlProblem(scene, fb.Cost(control=1), at[1][0], 0.1, parameters={"mass": -1})
