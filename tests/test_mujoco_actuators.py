"""Actuators with several controls, or none."""

import math

import mujoco
import pytest
import torch

import torch_fbsde as fb
from tests.mujoco_models import step, system
from tests.references import double, randn

ARM = """<mujoco><option timestep="0.01" gravity="0 0 0" integrator="implicitfast"/>
<default><geom type="capsule" fromto="0 0 0 0 0 -0.4" size="0.03" contype="0"/></default>
<worldbody><body><joint name="ball" type="ball"/><geom/>
  <body pos="0 0 -0.4"><joint name="a" axis="0 1 0"/><geom/>
    <body pos="0 0 -0.4"><joint name="b" axis="1 0 0"/><geom/></body></body></body></worldbody>
<actuator>{}<position joint="b" kp="5" kv="1" gear="2" ctrlrange="-3 3"/></actuator></mujoco>"""
MOTOR = '<dcmotor joint="a" resistance="1" motorconst="0.5" {}/>'
ACTUATORS = {
    "pid": '<pid joint="a" kp="5" kv="1" gear="3"/>',
    "pid with states": '<pid joint="a" kp="5" kv="1" ki="2" input="pos vel ff"/>',
    "pid without a pose": '<pid joint="a" kp="0" kv="1" input="vel ff"/>',
    "rotation vector": '<orientation joint="ball" kp="30" kv="1"/>',
    "quaternion": '<orientation joint="ball" kp="30" kv="1" input="quat"/>',
    "motor with a controller": MOTOR.format('input="pos vel ff voltage" controller="5 0 1"'),
    "motor by voltage": MOTOR.format(""),
    "motor without controls": MOTOR.format('input="none"'),
}


@pytest.mark.parametrize("kind", ACTUATORS)
def test_the_resting_control_holds_any_pose_and_steps_are_mujocos(kind):
    model = mujoco.MjModel.from_xml_string(ARM.format(ACTUATORS[kind]))
    arm = fb.systems.MuJoCo(model, 3, motors=["a"])
    x = arm.initial_state().repeat(4, 1)
    x[1:, : arm.nq] = 0.5 * randn(3, arm.nq)
    x[:, :4] /= x[:, :4].norm(dim=1, keepdim=True)
    rest = arm.holding(x, torch.zeros(arm.control_dim).double())
    torch.testing.assert_close(step(arm, x, rest), x)

    u = randn(arm.control_dim)
    data = mujoco.MjData(model)
    data.qpos = x[1, : arm.nq]
    data.ctrl = u[:-1]
    data.qfrc_applied[3] = u[-1]
    mujoco.mj_step(model, data, 3)
    assert step(arm, x[1], u).tolist() == pytest.approx([*data.qpos, *data.qvel, *data.act])


def test_each_control_has_its_own_limits_and_noise():
    pid = '<pid joint="a" kp="5" kv="1" input="pos vel ff" posrange="-1 2" ffrange="-4 5"/>'
    arm = system(ARM.format(pid), noise=[0, 0, 0.5, 0, 0.5], motors={"a": 7})
    assert arm.control_range.tolist() == [[-1, -math.inf, -4, -3, -7], [2, math.inf, 5, 3, 7]]
    diffusion = arm.diffusion(double(0), arm.initial_state())
    assert diffusion.any(0).tolist() == [False, False, True, False, True]
    torch.testing.assert_close(diffusion[:, 2], diffusion[:, 4])  # Both are torques on one joint.


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pid with states", "rotation vector", "quaternion"])
def test_a_solved_controller_beats_holding_and_is_stored(kind, tmp_path):
    arm = system(ARM.format(ACTUATORS[kind]), 5, noise=1e-3)
    start = arm.initial_state()
    start[: arm.nq] = double([0.96, 0.28, 0, 0, 0.4, -0.3])
    weights = [10] * arm.nq + [0.1] * (arm.nv + arm.na)
    idle = torch.zeros(arm.control_dim).double()
    goal = arm.initial_state()
    cost = fb.QuadraticCost(weights, 0.01, target=goal, control_target=arm.holding(goal, idle))
    problem = fb.ControlProblem(arm, cost, start, 0.5)
    solution = fb.solve(problem)
    assert solution.converged
    for pose in (start, goal):
        assert solution.cost < fb.evaluate(problem, arm.holding(pose, idle).expand(10, -1), 64)[0]
    solution.controller.save(tmp_path / "arm.safetensors")
    stored = fb.load(tmp_path / "arm.safetensors")
    torch.testing.assert_close(stored(0.1, start), solution.controller(0.1, start))
