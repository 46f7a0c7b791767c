"""General and constrained problems in files, replanners, environments and the script."""

import pickle

import numpy as np
import onnxruntime
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_fbsde as fb
from tests.commands import metrics, tensors
from tests.references import double, double_integrator, randn
from tests.test_constraints import walled
from tests.test_costs import JitteryMass, Mass, saturating

FUELLED = fb.QuadraticCost([2, 1], 0.1, [4, 1], fuel=[0.3], cross=[[0.1], [0]])
PROBLEMS = {
    "saturating": saturating(control_limits=(-2, 2)),
    "jittery": double_integrator().replace(dynamics=JitteryMass(jitter=0.5)),
    "fuelled": double_integrator(discount=0.5).replace(cost=FUELLED),
    "walled": walled(0.2),
    "wide": walled(0.2, 0.1, horizon=0.3, domain={"lower": [-1, -0.6], "upper": [2, 1]}),
}


@pytest.fixture(
    scope="module",
    params=[pytest.param(k, marks=[pytest.mark.slow] * (k == "wide")) for k in PROBLEMS],
)
def solution(request):
    return fb.solve(PROBLEMS[request.param])


T, X = double([0, 0.1, 0.2, 0.25]), double([0.95, -0.1]) + 0.05 * randn(4, 2)


def test_saving_and_pickling(solution, tmp_path):
    solution.controller.save(tmp_path / "c")
    loaded = fb.load(tmp_path / "c", solution.problem.dynamics)
    expected = solution.controller(T, X)
    for other in (loaded, pickle.loads(pickle.dumps(solution)).controller):
        assert other.kind == solution.kind and torch.equal(other(T, X), expected)
    action, _ = fb.rl.Policy(loaded).predict(X[0].numpy())
    np.testing.assert_allclose(action, expected[0], rtol=1e-5)


@pytest.mark.slow
def test_export(solution, tmp_path):
    expected = solution.controller(T, X)
    solution.controller.export(tmp_path / "c.pt2")
    torch.testing.assert_close(torch.export.load(tmp_path / "c.pt2").module()(T, X), expected)
    if solution.region == "domain":  # In ONNX it takes a minute, and other tests have its parts.
        return
    solution.controller.export(tmp_path / "c.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "c.onnx")
    answer = session.run(None, {"t": T.numpy(), "x": X.numpy()})[0]
    np.testing.assert_allclose(answer, expected, atol=1e-5)


def test_a_cost_that_takes_the_control_is_passed_again(tmp_path):
    def cost(power):
        return fb.Cost(lambda t, x, u: x.square().sum(-1) + (u[..., 0] ** 2 + 0.1) ** power)

    controller = fb.solve(double_integrator().replace(dynamics=Mass(), cost=cost(2))).controller
    controller.save(path := tmp_path / "c")
    assert torch.equal(fb.load(path, Mass(), cost=cost(2))(T, X), controller(T, X))
    for wrong in (None, cost(3)):
        with pytest.raises(ValueError, match="cost"):
            fb.load(path, Mass(), cost=wrong)


def test_a_general_controller_holds_its_goal_for_ever():
    problem = saturating(0.05, horizon=4.0)
    long = problem.replace(horizon=20.0)
    states = fb.simulate(long, fb.solve(problem).controller, 20).states
    assert states[-100:].abs().max() < 0.25


def test_a_replanner_keeps_a_constraint():
    replanner, x, speeds = fb.Replanner(walled(horizon=2.0)), double([1, 0]), []
    for k in range(120):
        x = x + 0.05 * torch.cat([x[1:], replanner(0.05 * k, x)])
        speeds.append(float(x[1]))
        x[0] += 0.2 * (k == 20)
    assert -0.3 - 1e-4 < min(speeds) < -0.29 and x.abs().max() < 0.1


def test_an_environment_pays_the_problems_cost_and_reports_violations():
    problem = walled(discount=0.5).replace(cost=FUELLED)
    env, total, excess = fb.rl.make_env(problem), 0.0, []
    env.reset(seed=0)
    for _ in range(20):
        _, reward, done, _, info = env.step(np.array([-1.0]))
        total -= reward
        excess.append(info["violations"])
    assert done and total == pytest.approx(fb.evaluate(problem, lambda t, x: 0 * x[..., :1] - 1)[0])
    assert np.ravel(excess) == pytest.approx(np.maximum(0, 0.05 * np.arange(1, 21) - 0.3))


SYSTEM = """
_target_: torch_fbsde.ControlProblem
dynamics: {_target_: torch_fbsde.systems.Pendulum, noise: 0.2}
cost:
  _target_: torch_fbsde.QuadraticCost
  state: [10, 1]
  control: 0.1
  fuel: [0.1]
x0: [0.5, 0]
horizon: 1.0
dt: 0.05
discount: 0.1
constraints:
  - {_target_: torch_fbsde.StateLimits, lower: [null, -0.5], risk: 0.05, name: speed}
"""


@pytest.mark.slow
def test_the_script_shows_violations_and_resumes(tmp_path, train_here):
    (tmp_path / "system").mkdir()
    (tmp_path / "system/slow.yaml").write_text(SYSTEM)
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    choice = (f"--config-dir={tmp_path}", "system=slow")
    train_here(whole, *choice)
    (violation,) = metrics(whole)["violations"]
    assert violation["name"] == "speed" and 0.03 < violation["risk"] < 0.057
    events = EventAccumulator(str(whole / "tensorboard")).Reload()
    risks = [event.value for event in events.Scalars("constraints/0/risk")]
    assert 0.03 < risks[-1] < 0.057 and (whole / "figures/constraints.png").exists()

    train_here(broken, *choice, "solver.iterations=1", "figures=false", code=1)
    train_here(broken, *choice, "resume=true", "figures=false")
    assert metrics(broken) == metrics(whole)
    torch.testing.assert_close(tensors(broken), tensors(whole), rtol=0, atol=0)
