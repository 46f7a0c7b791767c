"""Every kind of sensor against `mj_forward`, and state that is not carried."""

import mujoco
import numpy as np
import pytest
import torch

import torch_fbsde as fb
from tests.references import randn

FRAMES = "pos quat xaxis yaxis zaxis linvel angvel linacc angacc"
SENSORS = {
    'site="tip"': "touch accelerometer velocimeter gyro force torque magnetometer rangefinder",
    'site="tip" camera="eye"': "camprojection",
    'joint="hinge"': """jointpos jointvel jointactuatorfrc jointlimitpos jointlimitvel
        jointlimitfrc""",
    'joint="ball"': "ballquat ballangvel",
    'tendon="cable"': """tendonpos tendonvel tendonactuatorfrc tendonlimitpos tendonlimitvel
        tendonlimitfrc""",
    'actuator="servo"': "actuatorpos actuatorvel actuatorfrc",
    'objtype="site" objname="tip"': " ".join(f"frame{name}" for name in FRAMES.split()),
    'body="arm"': "subtreecom subtreelinvel subtreeangmom",
    'site="zone" objtype="site" objname="tip"': "insidesite",
    'geom1="hand" geom2="floor" cutoff="9"': "distance normal fromto",
    'geom1="hand" data="found force dist"': "contact",
    'geom="hand" mesh="pad"': "tactile",
    'dim="1" needstage="pos"': "user",
    "": "e_potential e_kinetic clock",
}
XML = """<mujoco><option integrator="%s"/>
<asset><mesh name="pad" builtin="sphere" params="0" scale="0.1 0.1 0.1"/></asset>
<worldbody>
  <geom name="floor" type="plane" size="3 3 0.1"/><camera name="eye" pos="0 0 3" resolution="9 9"/>
  <site name="zone" pos="0.3 0 0.1" size="0.1"/><site name="hook" pos="0 0 1"/>
  <body name="arm" pos="0 0 0.09">
    <joint name="hinge" axis="0 1 0" range="-5 5" damping="0.3"/><geom size="0.02"/>
    <body pos="0.3 0 0">
      <joint name="ball" type="ball" damping="0.1"/><geom name="hand" size="0.1"/>
      <site name="tip" size="0.15" euler="180 0 0"/>
    </body>
  </body>
</worldbody>
<tendon>
  <spatial name="cable" range="0 0.95"><site site="hook"/><site site="tip"/></spatial>
</tendon>
<actuator>
  <position name="servo" joint="hinge" kp="3" kv="0.2" ctrlrange="-1 1"/>
  <general tendon="cable" dyntype="filter" dynprm="0.1"/>
</actuator>
<sensor>%s</sensor></mujoco>"""
INTEGRATORS = {"EULER": "Euler", "RK4": "RK4"}


def sensing(integrator, xml=XML):
    name = integrator.removeprefix("mjINT_")
    tags = [f'<{k} name="{k}" {on}/>' for on, kinds in SENSORS.items() for k in kinds.split()]
    return mujoco.MjModel.from_xml_string(
        xml % (INTEGRATORS.get(name, name.lower()), "".join(tags))
    )


@pytest.mark.parametrize("integrator", mujoco.mjtIntegrator.__members__)
def test_every_sensor_reads_what_mj_forward_gives(integrator):
    model = sensing(integrator)
    present = {mujoco.mjtSensor(int(kind)).name for kind in model.sensor_type}
    assert mujoco.mjtSensor.__members__.keys() - present == {"mjSENS_PLUGIN"}
    system = fb.systems.MuJoCo(model)
    # Each two of these differ in one part alone, so that no reading can stand in for another.
    parts = [0.2 * randn(2, size, seed=size + k) for k, size in enumerate((5, 4, 1, 2))]
    choices = torch.cartesian_prod(*[torch.arange(2)] * 4).T
    q, v, act, u = (part[choice] for part, choice in zip(parts, choices, strict=True))
    x, expected = torch.cat([q + torch.tensor(model.qpos0), v, act], 1), []
    for row in range(len(x)):
        data = mujoco.MjData(model)
        data.qpos, data.qvel, data.act, data.ctrl = x[row, :5], v[row], act[row], u[row]
        mujoco.mj_forward(model, data)
        expected.append(data.sensordata.copy())
    for sensor in map(model.sensor, range(model.nsensor)):
        own = np.array(expected)[:, sensor.adr[0] : sensor.adr[0] + sensor.dim[0]]
        np.testing.assert_array_equal(system.sensor(x, sensor.name, u), own, sensor.name)
        np.testing.assert_array_equal(system.sensor(x[5], sensor.name, u[5]), own[5], sensor.name)


SEVERAL = """<pid joint="hinge" kp="2" kv="0.1" ki="1" input="pos vel ff"/>
  <orientation joint="ball" kp="2" kv="0.1" input="quat"/><orientation joint="ball"/>
  <dcmotor joint="hinge" resistance="1" motorconst="0.5" inductance="0.1"/>
  <muscle tendon="cable" lengthrange="0.5 1.2"/><adhesion body="arm" ctrlrange="0 1"/>
  <damper joint="hinge" kv="1" ctrlrange="0 1"/></actuator>"""


@pytest.mark.parametrize("integrator", mujoco.mjtIntegrator.__members__)
def test_every_sensors_slopes_are_those_of_mj_forward(integrator):
    model = sensing(integrator, XML.replace("</actuator>", SEVERAL))
    system = fb.systems.MuJoCo(model, motors=True)
    n = system.state_dim
    x = system.initial_state() + 0.1 * randn(n).abs()
    u = 0.1 + 0.2 * randn(system.control_dim).abs()
    u[0] = 1  # at its limit, where the slope is the one from within
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL

    def read(z):
        data = mujoco.MjData(model)
        mujoco.mj_setState(model, data, z[:n], mujoco.mjtState.mjSTATE_PHYSICS)
        data.ctrl = z[n:-1]
        data.qfrc_applied[0] = z[-1]
        mujoco.mj_forward(model, data)
        assert data.ncon
        return data.sensordata.copy()

    z = torch.cat([x, u]).numpy()
    expected = np.transpose([read(z + h) - read(z - h) for h in 1e-5 * np.eye(len(z))]) / 2e-5
    x.requires_grad_()
    u.requires_grad_()
    sensors = map(model.sensor, range(model.nsensor))
    found = torch.cat([system.sensor(x, sensor.name, u) for sensor in sensors])
    rows = torch.eye(len(found)).to(found)
    slopes = torch.autograd.grad(found, [x, u], rows, is_grads_batched=True)
    np.testing.assert_allclose(torch.cat(slopes, 1), expected, rtol=1e-5, atol=1e-5)


def model_with(extra):
    return mujoco.MjModel.from_xml_string(
        f"""<mujoco>{extra}<worldbody><body mocap="true"/>
        <body><joint name="j"/><geom size="0.1"/></body></worldbody>
        <actuator><motor joint="j"/></actuator></mujoco>"""
    )


@pytest.mark.parametrize(
    "extra",
    [
        '<option><flag sleep="enable"/></option>',
        '<sensor><jointpos joint="j" delay="0.01" nsample="5"/></sensor>',
    ],
    ids=["sleep", "delay"],
)
def test_state_that_is_not_carried_is_refused(extra):
    with pytest.raises(ValueError, match="state beyond qpos, qvel"):
        fb.systems.MuJoCo(model_with(extra))


def test_a_keyframe_that_moves_a_mocap_body_is_pointed_out():
    keys = '<keyframe><key name="still" qpos="1"/><key name="moved" mpos="1 0 0"/></keyframe>'
    system = fb.systems.MuJoCo(model_with(keys))
    assert system.initial_state("still").tolist() == [1, 0]
    with pytest.warns(fb.ProblemWarning, match="moves a mocap body"):
        system.initial_state("moved")
