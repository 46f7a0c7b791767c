"""The MuJoCo system against MuJoCo's own functions, and its refusals."""

import math
import pickle

import mujoco
import mujoco.rollout
import numpy as np
import pytest
import torch

import torch_fbsde as fb
from tests.mujoco_models import (
    PENDULUM,
    SATELLITE,
    STIFF,
    ZOO,
    empty_working_directory,  # noqa: F401
    step,
    system,
)
from tests.references import double, randn
from torch_fbsde.systems import MuJoCo


def data_at(model, x, u):
    data = mujoco.MjData(model)
    data.qpos, data.qvel, data.act = np.split(x.numpy(), [model.nq, model.nq + model.nv])
    data.ctrl = u.numpy()
    return data


@pytest.mark.parametrize("integrator", ["Euler", "RK4", "implicit", "implicitfast"])
def test_steps_poses_and_sensors_are_mujocos(integrator):
    model = mujoco.MjModel.from_xml_string(ZOO.format(integrator))
    zoo = MuJoCo(model, 3)
    x, u = zoo.initial_state() + 0.5 * randn(6, zoo.state_dim), 2 * randn(6, 2)
    x[1, : zoo.nq] = x[0, : zoo.nq]
    ours = [zoo.body_position(x, "hand"), zoo.body_rotation(x, "hand").flatten(1)]
    ours += [
        zoo.site_position(x, "tip"),
        *(zoo.sensor(x, n, u) for n in ("where", "spin", "shake")),
    ]
    ours = torch.cat([*ours, step(zoo, x, u)], -1)
    for k in range(len(x)):
        data = data_at(model, x[k], u[k])
        mujoco.mj_forward(model, data)
        hand = data.body("hand")
        before = np.concatenate([hand.xpos, hand.xmat, data.site("tip").xpos, data.sensordata])
        mujoco.mj_step(model, data, 3)
        theirs = np.concatenate([before, data.qpos, data.qvel, data.act])
        assert ours[k].numpy() == pytest.approx(theirs, abs=1e-9)
    problem = fb.ControlProblem(zoo, fb.Cost(), zoo.initial_state(), 0.12, control_limits=(-3, 1))
    assert problem.control_limits.tolist() == [[-1, -3], [1, 1]] and len(problem.times) == 11


def test_threads_copies_and_whole_paths_give_the_same_steps():
    cheetah = fb.systems.gym_half_cheetah().dynamics
    x, u = 0.2 * randn(64, 18), randn(64, 6)
    alone = torch.stack([step(cheetah, *row) for row in zip(x, u, strict=True)])
    torch.set_num_threads(2)
    try:
        assert torch.equal(step(pickle.loads(pickle.dumps(cheetah)), x, u), alone)
    finally:
        torch.set_num_threads(1)
    second = cheetah.open_loop(x, torch.stack([u, -u], 1))[:, 1]
    assert torch.allclose(second, step(cheetah, alone, -u), atol=1e-4)


def test_noise_enters_with_the_control_even_at_its_limit():
    noisy = system(PENDULUM.format('ctrlrange="-1 1"'), noise=2)
    problem = fb.ControlProblem(noisy, fb.Cost(), [math.pi, 0], 0.01)
    speeds = fb.simulate(problem, 1.0, 4000).states[-1, :, 1]
    assert float(speeds.mean()) == pytest.approx(0.01, rel=0.01)
    assert float(speeds.std()) == pytest.approx(2 * 0.01**0.5, rel=0.05)
    assert float(noisy.diffusion(double(0), problem.x0)[1]) == pytest.approx(2, rel=0.01)


def test_a_subclass_may_define_its_own_step_and_noise():
    class Drifting(MuJoCo):
        def step(self, t, x, u, dt):
            return super().step(t, x, u, dt) + double([0, 1])

    class Shaken(MuJoCo):
        def diffusion(self, t, x):
            return x.new_tensor([[3.0, 4.0], [0.0, 0.0]])

    model = mujoco.MjModel.from_xml_string(PENDULUM.format(""))
    drifted, shaken = (
        fb.simulate(fb.ControlProblem(kind(model), fb.Cost(), [0, 0], 0.01), 0, 4000).states[-1]
        for kind in (Drifting, Shaken)
    )
    assert drifted[0].tolist() == [0, 1]
    assert shaken.std(0).tolist() == pytest.approx([0.5, 0], abs=0.02)


def test_an_unstable_simulation_is_a_diverged_path():
    for frames in (1, 10):
        ends = step(system(STIFF, frames), double([[0, 1e8], [math.nan, 0]]), double([0]))
        assert ends.isnan().all()
    problem = fb.ControlProblem(system(STIFF, noise=0.01), fb.QuadraticCost(1, 1), [1, 0], 0.1)
    assert fb.evaluate(problem, 0, 4)[0] == math.inf
    with pytest.warns(fb.ConvergenceWarning, match="256 of 256 fresh paths diverge"):
        assert fb.solve(problem).status == "diverged"
    path = system(STIFF).open_loop(problem.x0[None], torch.zeros(1, 30, 1))[0, :, 0]
    assert path[0].isfinite() and path[10:].isnan().all()
    with pytest.raises(FloatingPointError, match="simulation is unstable"):
        env = fb.rl.make_env(problem)
        env.reset(options={"x0": [0, 1e8]})
        env.step([0.0])
    assert mujoco.get_mju_user_warning() is None


def test_bad_files(tmp_path):
    path = tmp_path / "modèle.xml"
    with pytest.raises(FileNotFoundError, match="modèle.xml"):
        MuJoCo(path)
    path.write_text(PENDULUM.format('colour="red"'))
    with pytest.raises(ValueError, match="(?s)modèle.xml.*colour"):
        MuJoCo(path)
    path.write_text(PENDULUM.format(""), "utf-16")
    with pytest.raises(ValueError, match="Save it as UTF-8"):
        MuJoCo(path)
    path.write_text(PENDULUM.format(""), "utf-8-sig", newline="\r\n")
    assert MuJoCo(path).state_names == ("qpos[0] pivot", "qvel[0] pivot")


@pytest.mark.parametrize(
    "attempt, message",
    [
        (lambda body: MuJoCo(SATELLITE), "from_xml_string"),
        (lambda body: system("<mujoco/>"), "nothing to control"),
        (lambda body: system(SATELLITE, 0), "frame_skip is 0"),
        (lambda body: system(SATELLITE, noise=[1, 2]), "Pass 3 numbers"),
        (lambda body: system(SATELLITE, noise=-1), "at least 0"),
        (lambda body: body.site_position(body.initial_state(), "wheel"), "no such site.*wheels"),
        (lambda body: body.initial_state("home"), "no such keyframe"),
        (lambda body: body.body_position(double([0] * 7), "hull"), "Pass whole states"),
        (lambda body: fb.ControlProblem(body, fb.Cost(), [0] * 13, 1), "is a quaternion"),
        (lambda body: fb.ControlProblem(body, fb.Cost(), [1] * 13, 1, 0.1), "lasts 0.01, not 0.1"),
        (
            lambda body: fb.ControlProblem(body, fb.Cost(), [1] * 13, 1, control_limits=(2, 3)),
            "outside the model's",
        ),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt(system(SATELLITE))
