"""Solves on MuJoCo models, against equations in torch and the real environments."""

import math
import pickle
import subprocess
import sys

import mujoco
import mujoco.rollout
import numpy as np
import onnxruntime
import pytest
import torch

import torch_fbsde as fb
from benchmarks.episodes import make_quietly, mean_return
from tests.commands import metrics
from tests.mujoco_models import (
    PENDULUM,
    PUSHER,
    SATELLITE,
    empty_working_directory,  # noqa: F401
    step,
    system,
)
from tests.references import double, randn


class RungeKutta(fb.systems.Pendulum):
    def step(self, t, x, u, dt):
        slopes, h = [0 * x], dt.unsqueeze(-1)
        for part in (0, 0.5, 0.5, 1):
            y = x + part * h * slopes[-1]
            slopes.append(super().step(t, y, u, torch.ones_like(dt)) - y)
        return x + h * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4]) / 6


@pytest.mark.parametrize("noise, limit", [(0.0, None), (0.3, None), (0.0, 7)])
@pytest.mark.slow
def test_a_pendulum_costs_the_same_in_xml_and_in_torch(noise, limit):
    task = fb.systems.pendulum(dt=0.02)
    limits = limit and (-limit, limit)
    equations = fb.solve(task.replace(dynamics=RungeKutta(noise=noise), control_limits=limits))
    xml = PENDULUM.format(f'ctrlrange="{-limit} {limit}"' if limit else "")
    solution = fb.solve(task.replace(dynamics=system(xml, 2, noise)))
    assert solution.converged and solution.kind == "LinearPolicy"
    assert solution.cost == pytest.approx(equations.cost, rel=0.01)


@pytest.mark.parametrize("form", ["quadratic", "overlap", "rotation"])
@pytest.mark.slow
def test_a_free_body_turns_through_170_degrees(form, tmp_path):
    body, half = system(SATELLITE, 10, noise=0.002), math.radians(85)
    wanted = double([math.cos(half), *(math.sin(half) * np.array([1, 2, 2]) / 3)])
    goal = body.initial_state()
    goal[3:7] = wanted
    frame = body.body_rotation(goal, "hull")
    miss = {
        "overlap": lambda x: 1 - (x[..., 3:7] @ wanted) ** 2,
        "rotation": lambda x: (body.body_rotation(x, "hull") - frame).square().sum((-2, -1)) / 8,
    }.get(form)
    cost = fb.QuadraticCost([0] * 3 + [1] * 4 + [0] * 6, 0.5, 100, goal)
    if miss:
        spin = lambda x: x[..., 10:].square().sum(-1)  # noqa: E731
        cost = fb.Cost(lambda t, x: miss(x), lambda x: 100 * miss(x) + 10 * spin(x), 0.5)
    problem = fb.ControlProblem(body, cost, body.initial_state(), 5.0)
    solution = fb.solve(problem)
    solution.controller.save(tmp_path / "turn.safetensors")
    controller = fb.load(tmp_path / "turn.safetensors")
    states = fb.simulate(problem, controller, 8).states
    assert solution.converged and (states[..., 3:7].norm(dim=-1) - 1).abs().max() < 1e-9
    assert (2 * (states[-1, :, 3:7] @ wanted).abs().acos()).max() < math.radians(1)
    opposite = states[20].clone()
    opposite[:, 3:7] *= -1
    assert torch.allclose(controller(2.0, opposite), controller(2.0, states[20]))


def pushing(horizon):
    """No derivative at the start shows that the finger can move the ball."""
    cost = fb.Cost(lambda t, x: 10 * (x[..., 1] - 0.5) ** 2, control=0.1)
    return fb.ControlProblem(system(PUSHER, 5), cost, [0] * 4, horizon)


@pytest.mark.slow
def test_a_solve_finds_a_contact():
    solution = fb.solve(problem := pushing(1.5))
    assert solution.converged
    assert fb.simulate(problem, solution.controller).states[-1, 0, 1] == pytest.approx(
        0.5, abs=0.05
    )


def test_a_replanner_finds_a_contact():
    problem = pushing(1.0)
    replanner, x = fb.Replanner(problem), problem.x0
    for k in range(30):
        x = step(problem.dynamics, x, replanner(0.05 * k, x))
    assert float(x[1]) == pytest.approx(0.5, abs=0.05)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name, make, constant",
    [
        ("InvertedDoublePendulum-v5", lambda: fb.systems.gym_double_pendulum(1e-9), 9.36),
        ("Reacher-v5", lambda: fb.systems.gym_reacher(rounding=1e-9), 0),
        ("HalfCheetah-v5", lambda: fb.systems.gym_half_cheetah(upright=0), 0),
    ],
)
def test_gymnasium_systems_step_and_pay_as_their_environments(name, make, constant):
    problem, env = make(), make_quietly(name)
    dynamics, cost, *_ = problem.checked_functions("cpu")
    x = dynamics.state_from_observation(double(env.reset(seed=0)[0]))
    for u in 0.1 * randn(3, dynamics.control_dim):
        observation, reward, *_ = env.step(u.numpy())
        following, seen = step(dynamics, x, u), dynamics.state_from_observation(double(observation))
        rate = cost.rate_without_fuel(double(0), following, u)
        paid = dynamics.dt * rate + cost.terminal(following) - cost.terminal(x)
        assert constant - float(paid) == pytest.approx(reward, abs=1e-3)
        assert torch.allclose(following[1:], seen[1:], atol=1e-6)
        x = seen


@pytest.mark.slow
def test_the_double_pendulum_balances_from_a_file_without_the_simulator(tmp_path, monkeypatch):
    calls, roll = [], mujoco.rollout.Rollout.rollout

    def counting(pool, model, data, start, controls, **options):
        calls.append(controls.size // 5)
        return roll(pool, model, data, start, controls, **options)

    monkeypatch.setattr(mujoco.rollout.Rollout, "rollout", counting)
    problem = fb.systems.gym_double_pendulum()
    calls.clear()
    solution = fb.solve(problem)
    assert solution.converged and solution.simulator_calls == pytest.approx(sum(calls), abs=50)
    controller = solution.controller
    assert sum(calls) < 100_000
    monkeypatch.chdir(tmp_path)
    controller.save("balance.safetensors")
    assert (
        mean_return(fb.rl.load_policy("balance.safetensors"), "InvertedDoublePendulum-v5", 20)
        > 9350
    )
    code = """import sys; sys.modules["mujoco"] = None
import torch_fbsde as fb
fb.rl.load_policy("balance.safetensors").predict([0.0, 0, 0, 1, 1, 0, 0, 0, 0])
fb.load("balance.safetensors").export("balance.onnx")
fb.systems.gym_reacher()"""
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert 'pip install ".[mujoco]"' in error
    x = 0.05 * randn(3, 6)
    (u,) = onnxruntime.InferenceSession("balance.onnx").run(
        None, {"t": np.zeros(3), "x": x.numpy()}
    )
    assert u == pytest.approx(controller(0.0, x).numpy())


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "gym_double_pendulum",
        "gym_reacher",
        pytest.param("gym_half_cheetah", marks=pytest.mark.long),
    ],
)
def test_the_training_script(name, tmp_path, train_here):
    """The cheetah's restarts agree only after more than the default effort."""
    train_here(tmp_path / "run", f"system={name}", "solver.time_limit=300")
    assert metrics(tmp_path / "run")["converged"] and metrics(tmp_path / "run")["simulator_calls"]


@pytest.mark.long
def test_the_reacher_does_as_well_as_a_planner_that_tries_both_elbows():
    policy = fb.rl.Policy(fb.Replanner(fb.systems.gym_reacher()))
    assert mean_return(policy, "Reacher-v5", 20) > -3.25


@pytest.mark.slow
def test_the_cheetah_passes_gymnasiums_threshold():
    """Without recalling its gait, the replanner stays near 4,000."""
    env, total, state = make_quietly("HalfCheetah-v5"), 0, None
    policy = fb.rl.Policy(fb.Replanner(fb.systems.gym_half_cheetah()))
    observation, _ = env.reset(seed=0)
    for k in range(1000):
        action, state = policy.predict(observation, state)
        observation, reward, *_ = env.step(action)
        total += reward
        policy = pickle.loads(pickle.dumps(policy)) if k == 100 else policy
    assert total > env.spec.reward_threshold
