"""Parameters that a controller is told, that are hidden from it, and that the solver chooses."""

import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from torch.distributions import Normal, Uniform

import torch_fbsde as fb
from tests.commands import metrics
from tests.references import EULER, Linear, double, double_integrator, randn, riccati
from tests.test_methods import BRIEF, fit
from torch_fbsde.methods import ActorCritic, Auto, Chain, TrajectoryOptimisation
from torch_fbsde.sampling.simulator import policy_simulator

unfinished = pytest.mark.filterwarnings("ignore::UserWarning")
Q, R, FINAL = double([2, 1]).diag(), double([[0.5]]), double([4, 1]).diag()


def uniform(lower, upper):
    return Uniform(double(lower), double(upper))


def error(x, goal):
    return torch.stack([x[..., 0] - goal, x[..., 1]], -1)


def to_goal(goal=None, **changes):
    """The double integrator, with its costs around a position that it is told."""
    cost = fb.Cost(
        lambda t, x, *, goal: 0.5 * error(x, goal).square() @ Q.diag(),
        lambda x, *, goal: 0.5 * error(x, goal).square() @ FINAL.diag(),
        control=0.5,
    )
    parameters = {"goal": uniform(-2, 2) if goal is None else goal}
    return double_integrator(dt=0.1).replace(**{"cost": cost, "parameters": parameters} | changes)


class Geared(fb.Dynamics):
    """The double integrator, whose motor has a gain."""

    def __init__(self, noise=0.5):
        super().__init__(2, 1)
        self.noise = noise

    def drift(self, t, x, u, *, gain):
        return torch.stack([x[..., 1], gain * u[..., 0]], -1)

    def diffusion(self, t, x):
        return x.new_tensor([[0], [self.noise]])


def geared(gain, noise=0.5, **changes):
    return double_integrator(dt=0.1).replace(
        dynamics=Geared(noise), parameters={"gain": gain}, **changes
    )


def optimum_at(gain, noise=0.5):
    dynamics = Linear([[0, 1], [0, 0]], [[0], [gain]], [[0], [noise]])
    return riccati(double_integrator(dt=0.1).replace(dynamics=dynamics), Q, R, FINAL)


@pytest.fixture(scope="module")
def goals():
    return fb.solve(to_goal())


@pytest.fixture(scope="module")
def gains():
    return fb.solve(geared(uniform(0.5, 2)))


def test_a_told_goal_gives_riccatis_law_in_the_error(goals):
    x, goal = randn(6, 2), randn(6, seed=1).clamp(-2, 2)
    assert goals.converged and goals.controller.memory_size == 0
    for step in (0, 4, 9):
        P, c, K = optimum_at(1.0)[step]
        e = error(x, goal)
        torch.testing.assert_close(goals.controller(step / 10, x, goal=goal), -e @ K.T)
        value = goals.value(step / 10, x, goal=goal)
        torch.testing.assert_close(value, 0.5 * (e @ P * e).sum(-1) + c)
    P, c, _ = optimum_at(1.0)[0]
    expected = float(0.5 * P[0, 0] * (1 + 4 / 3) + c)
    assert goals.cost == pytest.approx(expected, abs=4 * goals.cost_stderr)


@given(st.floats(0.5, 2))
def test_one_controller_is_as_good_as_solving_for_each_gain(gains, gain):
    P, _, _ = optimum_at(gain)[0]
    member = geared(gain, noise=0)
    cost = fb.simulate(member, lambda t, x: gains.controller(t, x, gain=gain)).costs
    assert float(cost) == pytest.approx(float(0.5 * P[0, 0]), rel=2e-3)


def test_a_plain_number_is_a_default_that_a_call_overrides():
    controller, x = fb.solve(to_goal(0.5)).controller, randn(3, 2)
    K = optimum_at(1.0)[0][2]
    torch.testing.assert_close(controller(0.0, x), -error(x, 0.5) @ K.T)
    with pytest.warns(UserWarning, match="goal is outside the range that was solved for"):
        torch.testing.assert_close(controller(0.0, x, goal=-1), -error(x, -1) @ K.T)


def test_functions_get_what_they_ask_for_with_the_leading_dimensions_of_x():
    shapes = set()

    def running(t, x, **parameters):
        shapes.add((parameters["goal"].shape[:-1], parameters["weight"].shape, x.shape[:-1]))
        return parameters["weight"] * (x - parameters["goal"]).square().sum(-1)

    parameters = {"goal": Normal(double([0, 1]), 0.3), "weight": 2.0}
    problem = double_integrator(dt=0.25).replace(
        cost=fb.Cost(running, control=1), parameters=parameters
    )
    paths = fb.simulate(problem, lambda t, x, *, goal: goal[..., 1:], 2000)
    assert all(first == second == third for first, second, third in shapes)
    torch.testing.assert_close(paths.controls[2], paths.parameters["goal"][:, 1:])
    assert paths.parameters["goal"].mean(0).tolist() == pytest.approx([0, 1], abs=0.03)
    assert paths.parameters["goal"].std(0).tolist() == pytest.approx([0.3, 0.3], abs=0.03)


def test_solve_many_takes_a_table():
    table = {"gain": [0.5, 2.0]}
    for rows in (table, [{"gain": gain} for gain in table["gain"]]):
        solutions = fb.solve_many(geared(uniform(0.5, 2)), parameters=rows)
        for solution, gain in zip(solutions, table["gain"], strict=True):
            expected = -optimum_at(gain)[0][2][0, 0]
            assert float(solution.controller(0.0, [1, 0])) == pytest.approx(expected)


def test_a_replanner_follows_goals_without_compiling_again(monkeypatch):
    from torch_fbsde._native import loops

    replanner, x = fb.Replanner(to_goal(dt=0.02)), double([1, 0])
    K = riccati(double_integrator(dt=0.02), Q, R, FINAL)[0][2]
    for step in range(3):
        replanner(0.02 * step, x, goal=0.1 * step)
    made, prepare = [], loops.prepare
    monkeypatch.setattr(loops, "prepare", lambda *given: made.append(given) or prepare(*given))
    for step, goal in enumerate([-1.5, 2.0, 0.3], 3):
        u = replanner(0.02 * step, x, goal=goal)
        torch.testing.assert_close(u, -K @ error(x, goal), rtol=1e-4, atol=1e-6)
    assert not made


def test_a_replanner_takes_a_whole_reference_path():
    path, plain = torch.linspace(0, 2, 11).double() ** 2, double_integrator(dt=0.1)
    target = torch.stack([path, 0 * path], -1)
    tracking = plain.replace(cost=fb.QuadraticCost([2, 1], 0.5, [4, 1], target=target))
    expected = fb.solve(tracking).controller(0.0, plain.x0)
    torch.testing.assert_close(fb.Replanner(to_goal())(0.0, plain.x0, goal=path), expected)


@pytest.mark.parametrize("noise", [0, pytest.param(0.5, marks=pytest.mark.slow)])
def test_a_free_parameter_is_designed(noise):
    """A stronger motor costs more. The optimum is that of Riccati's cost over the gain."""

    def total(gain):
        P, c, _ = optimum_at(gain, noise)[0]
        return float(0.5 * P[0, 0] + c) + 0.1 * gain**2

    cost = fb.Cost(
        lambda t, x: 0.5 * x.square() @ Q.diag(),
        lambda x, *, gain: 0.5 * x.square() @ FINAL.diag() + 0.1 * gain**2,
        control=0.5,
    )
    solution = fb.solve(geared(fb.Free(1.0, 0.2, 5.0), noise, cost=cost))
    best = optimize.minimize_scalar(total, bounds=(0.2, 5.0))
    assert solution.converged
    assert float(solution.parameters["gain"]) == pytest.approx(best.x, rel=0.05 if noise else 1e-3)
    assert fb.evaluate(solution.problem, solution.controller)[0] == pytest.approx(
        best.fun, rel=0.01
    )


@pytest.mark.long
def test_a_hidden_goal_is_aimed_at_on_average():
    """The cost is quadratic, so the best that can be done is to go to the mean."""
    solution = fb.solve(to_goal(fb.Hidden(uniform(-1, 2))))
    P, c, K = optimum_at(1.0)[0]
    unavoidable = 0.5 * 0.75 * (2 * 1.0 + 4)
    expected = float(0.5 * P[0, 0] * 0.25 + c) + unavoidable
    assert solution.converged and solution.cost == pytest.approx(expected, rel=0.02)
    assert float(solution.controller(0.0, [1, 0])) == pytest.approx(-0.5 * float(K[0, 0]), abs=0.05)


@pytest.fixture(scope="module")
def blind():
    method = Chain(TrajectoryOptimisation(), ActorCritic(iterations=2, **BRIEF))
    with pytest.warns(fb.ConvergenceWarning):
        return fb.solve(geared(fb.Hidden(uniform(0.1, 4))), method=method)


@given(gain=st.floats(0.1, 4), seed=st.integers(0, 99))
def test_a_hidden_parameter_changes_no_control(blind, gain, seed):
    """The solver's own simulator holds the gain, and its policy must not read it."""
    simulator, x = policy_simulator(blind._model, blind._policy), randn(5, 2, seed=seed)
    z, step = torch.cat([x, x.new_full((5, 1), gain)], -1), torch.tensor(3)
    u, _ = simulator.rule(step, double(0.3), z, double(0.1))
    torch.testing.assert_close(u, blind.controller(0.3, x))


@pytest.mark.parametrize("name", ["goals", "gains", "blind"])
def test_files_and_copies_carry_the_parameters(name, request, tmp_path):
    solution, x = request.getfixturevalue(name), randn(4, 2)
    told = {} if name == "blind" else {name[:-1]: double([0.6, 1, 1.4, 2])}
    solution.controller.save(tmp_path / "law")
    for again in (fb.load(tmp_path / "law"), pickle.loads(pickle.dumps(solution.controller))):
        torch.testing.assert_close(again(0.3, x, **told), solution.controller(0.3, x, **told))
        assert fb.evaluate(solution.problem, again)[0] == pytest.approx(solution.cost, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["pt2", "onnx"])
def test_export_takes_the_parameters(gains, ending, tmp_path):
    t, x, gain = double([0, 0.3, 0.9]), randn(3, 2), double([0.5, 1.2, 2])
    gains.controller.export(path := tmp_path / f"law.{ending}")
    (u,) = run_exported(path, t=t, x=x, gain=gain)
    torch.testing.assert_close(u, gains.controller(t, x, gain=gain))


def run_exported(path, **inputs):
    if path.suffix == ".pt2":
        outputs = torch.export.load(path).module()(*inputs.values())
        return [outputs] if torch.is_tensor(outputs) else outputs
    import onnxruntime

    session = onnxruntime.InferenceSession(path)
    return map(double, session.run(None, {name: each.numpy() for name, each in inputs.items()}))


def test_an_environment_shows_what_is_told_and_a_policy_reads_it(goals):
    env, policy = fb.rl.make_env(goals.problem), fb.rl.Policy(goals.controller)
    observation, info = env.reset(seed=0, options={"parameters": {"goal": -1.5}})
    assert observation.tolist() == [1, 0, -1.5] and info["parameters"] == {"goal": -1.5}
    expected = goals.controller(0.0, [1, 0], goal=-1.5).numpy()
    assert policy.predict(observation)[0] == pytest.approx(expected)
    fixed = fb.rl.Policy(goals.controller, parameters={"goal": -1.5})
    assert fixed.predict(np.array([1.0, 0]))[0] == pytest.approx(expected)
    assert len({env.reset(seed=seed)[0][2] for seed in range(5)}) == 5
    hidden = fb.rl.make_env(geared(fb.Hidden(uniform(0.5, 2))))
    assert hidden.reset(seed=0)[0].shape == (2,)


def test_goals_for_ever():
    solution = fb.solve(to_goal(horizon=math.inf, discount=0.5, cost=endless_cost()))
    expected = fb.solve(endless()).controller
    x, goal = randn(4, 2), double([-2, -1, 0.5, 2])
    assert solution.converged
    torch.testing.assert_close(
        solution.controller(7.0, x, goal=goal), expected(0.0, error(x, goal))
    )


def endless():
    cost = fb.QuadraticCost([2, 1], 0.5)
    return double_integrator(dt=0.1).replace(cost=cost, horizon=math.inf, discount=0.5)


def endless_cost():
    return fb.Cost(lambda t, x, *, goal: 0.5 * error(x, goal).square() @ Q.diag(), control=0.5)


def test_goals_with_aversion_to_risk():
    solution = fb.solve(to_goal(risk_aversion=0.3))
    expected = fb.solve(double_integrator(dt=0.1, risk_aversion=0.3)).controller
    x, goal = randn(4, 2), double([-2, -1, 0.5, 2])
    assert solution.converged
    torch.testing.assert_close(
        solution.controller(0.2, x, goal=goal), expected(0.2, error(x, goal))
    )


@pytest.mark.slow
def test_a_told_speed_limit_keeps_its_risk():
    limit = fb.Constraint(lambda t, x, *, most: -x[..., 1] - most, risk=0.05)
    problem = double_integrator(0.2, dt=0.1, x0=[3, 0]).replace(
        constraints=[limit], parameters={"most": uniform(0.4, 1.0)}
    )
    solution = fb.solve(problem)
    paths = fb.simulate(problem, solution.controller, 4000, seed=5)
    excess = (-paths.states[..., 1] - paths.parameters["most"]).amax(0)
    assert solution.converged and 0.002 < (excess > 0).double().mean() < 0.06


def finishing_line():
    """Without noise, each unit of distance costs √2, and the last step may overshoot."""
    dynamics = Linear([[0.0]], [[1.0]], [[0.0]])
    cost, line = fb.Cost(lambda t, x: 1 + 0 * t, control=1), uniform(-0.5, 0.5)
    return fb.ControlProblem(dynamics, cost, [1.0], 3.0, 0.05, **EULER).replace(
        stop=lambda t, x, *, line: x[..., 0] - line, parameters={"line": line}
    )


def test_a_path_goes_on_to_a_line_beyond_that_of_its_plan():
    solution = fb.solve(finishing_line(), method=TrajectoryOptimisation(operating_points=1))
    assert solution.stopped == 1 and solution.cost == pytest.approx(2**0.5, rel=0.04)


@pytest.mark.long
def test_a_told_finishing_line():
    solution = fb.solve(finishing_line())
    assert solution.converged and solution.stopped == 1
    assert solution.cost == pytest.approx(2**0.5, rel=0.04)


@unfinished
@pytest.mark.slow
def test_it_resumes_exactly(tmp_path):
    parameters = {"goal": uniform(-2, 2), "gain": fb.Hidden(uniform(0.1, 4))}
    problem = to_goal().replace(dynamics=Geared(), parameters=parameters)
    method = Chain(TrajectoryOptimisation(), ActorCritic(iterations=2, **BRIEF))
    expected, _ = fit(problem, method, tmp_path)
    for epoch in (0, len(expected.history) - 2):
        resumed, _ = fit(problem, method, tmp_path, ckpt_path=tmp_path / f"epoch={epoch}.ckpt")
        assert (resumed.history, resumed.cost) == (expected.history, expected.cost)


@pytest.mark.slow
def test_from_the_command_line(train_here, tmp_path):
    train_here(tmp_path, "system=reach", "system.lower=[1.1,1.1]", "system.dt=0.1")
    controller = fb.load(tmp_path / "controller.safetensors")
    paths = fb.simulate(fb.systems.reach((1.1, 1.1), dt=0.1), controller, 100)
    misses = fb.systems.TwoLinkArm.hand(paths.states[-1]) - paths.parameters["goal"]
    assert metrics(tmp_path)["converged"] and misses.norm(dim=-1).max() < 0.02


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: to_goal().replace(parameters={"goal": 0, "mass": 1}), "No function takes.*mass"),
        (lambda: to_goal().replace(parameters={"gaol": 0}), "takes goal.*check its spelling"),
        (lambda: to_goal().replace(parameters={"goal": 0, "x": 1}), "other than"),
        (lambda: to_goal().replace(parameters=[1]), "Pass a dictionary"),
        (lambda: to_goal(math.nan), "NaN"),
        (lambda: to_goal(cost=fb.Cost(lambda t, x, goal: goal)), "keyword-only"),
        (lambda: fb.Hidden(1.0), "Pass a distribution"),
        (lambda: to_goal().at(gaol=1), "Did you mean 'goal'"),
        (lambda: fb.solve(to_goal(), initial_control=0), "initial_control does not combine"),
        (lambda: fb.solve(to_goal(), differentiable=True), "parameters"),
        (lambda: fb.solve(to_goal(domain=([-2, -2], [2, 2])), method=Auto()), "domain"),
        (lambda: fb.solve_many(to_goal(), parameters={"goal": 1}), "one value per problem"),
        (lambda: fb.Replanner(to_goal())(0.0, [1, 0]), "goal is missing"),
        (lambda: fb.Replanner(to_goal())(0.0, [1, 0], goal=[1, 2]), "a row for each time"),
    ],
)
def test_a_bad_problem_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    "given, message",
    [
        ({}, "goal is missing"),
        ({"gaol": 1}, "Did you mean 'goal'"),
        ({"goal": "far"}, "must be a number"),
        ({"goal": math.nan}, "NaN"),
        ({"goal": [1, 2]}, "one per state"),
    ],
)
def test_a_bad_call_is_refused(goals, given, message):
    with pytest.raises(ValueError, match=message):
        goals.controller(0.0, randn(3, 2), **given)


def test_calls_are_told_of_hidden_parameters_and_of_the_range(goals, blind):
    with pytest.raises(ValueError, match="gain is Hidden"):
        blind.controller(0.0, [1, 0], gain=1.0)
    with pytest.warns(UserWarning, match="goal is outside the range that was solved for, -2 to 2"):
        goals.controller(0.0, [1, 0], goal=2.1)
