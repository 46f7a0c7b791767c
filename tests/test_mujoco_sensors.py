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


@pytest.mark.parametrize("integrator", mujoco.mjtIntegrator.__members__)
def test_every_sensor_reads_what_mj_forward_gives(integrator):
    name = integrator.removeprefix("mjINT_")
    tags = [f'<{k} name="{k}" {on}/>' for on, kinds in SENSORS.items() for k in kinds.split()]
    model = mujoco.MjModel.from_xml_string(
        XML % (INTEGRATORS.get(name, name.lower()), "".join(tags))
    )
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
