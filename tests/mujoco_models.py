"""Small MuJoCo models, and helpers for the tests that use them."""

import mujoco
import pytest

from tests.references import double
from torch_fbsde.systems import MuJoCo

ZOO = """
<mujoco><option timestep="0.004" integrator="{}"/>
<worldbody><body name="base" pos="0 0 3"><freejoint/><geom size="0.2"/>
  <body name="arm" pos="0.3 0.1 0" euler="10 20 30"><geom size="0.05" pos="0.2 0 0"/>
    <joint name="socket" type="ball" pos="0.02 0 0.03"/>
    <body name="hand" pos="0.4 0 0"><geom size="0.05"/>
      <joint name="reach" type="slide" axis="1 1 0" ref="0.1"/>
      <joint name="wrist" axis="0 1 2" pos="0.1 0 0.1" ref="20"/>
      <site name="tip" pos="0.1 0.2 0.3"/></body></body></body></worldbody>
<actuator><motor joint="reach" ctrlrange="-1 2"/>
  <general joint="wrist" dyntype="filter" dynprm="0.05" gear="0.01"/></actuator>
<sensor><framepos name="where" objtype="site" objname="tip"/><gyro name="spin" site="tip"/>
  <accelerometer name="shake" site="tip"/></sensor></mujoco>"""
PENDULUM = """
<mujoco><option timestep="0.01" integrator="RK4"/>
<worldbody><body><joint name="pivot" axis="0 1 0" damping="0.1"/>
  <inertial pos="0 0 1" mass="1" diaginertia="1e-9 1e-9 1e-9"/></body></worldbody>
<actuator><motor joint="pivot" {}/></actuator></mujoco>"""
SATELLITE = """
<mujoco><option timestep="0.01" gravity="0 0 0"/>
<worldbody><body name="hull"><freejoint/><geom type="box" size="0.3 0.2 0.1" mass="10"/>
  <site name="wheels"/></body></worldbody>
<default><motor ctrlrange="-1 1"/></default>
<actuator><motor site="wheels" gear="0 0 0 1 0 0"/><motor site="wheels" gear="0 0 0 0 1 0"/>
  <motor site="wheels" gear="0 0 0 0 0 1"/></actuator></mujoco>"""
PUSHER = """
<mujoco><option timestep="0.01" gravity="0 0 0"/>
<worldbody><body><joint name="finger" type="slide" axis="1 0 0" damping="4"/>
  <geom size="0.05" mass="1"/></body>
<body pos="0.4 0 0"><joint type="slide" axis="1 0 0" damping="4"/><geom size="0.05" mass="1"/>
  </body></worldbody>
<actuator><motor joint="finger" gear="10" ctrlrange="-1 1"/></actuator></mujoco>"""
STIFF = PENDULUM.format('gear="1e4"').replace('damping="0.1"', 'damping="1e4"')


def system(xml, *arguments, **options):
    return MuJoCo(mujoco.MjModel.from_xml_string(xml), *arguments, **options)


def step(dynamics, x, u):
    return dynamics.step(double(0), x, u, double(dynamics.dt))


@pytest.fixture(autouse=True)
def empty_working_directory(tmp_path, monkeypatch):
    (folder := tmp_path / "working").mkdir()
    monkeypatch.chdir(folder)
    yield
    assert not list(folder.iterdir())
