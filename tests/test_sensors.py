"""Output feedback: sensors, the filter, and its memory."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import MultivariateNormal

import torch_fbsde as fb
from tests.commands import metrics
from tests.references import EULER, Linear, double, double_integrator, randn, riccati
from tests.test_methods import BRIEF, fit
from tests.test_parameters import (
    FINAL,
    Geared,
    Q,
    R,
    endless,
    error,
    geared,
    run_exported,
    to_goal,
    uniform,
)
from torch_fbsde.methods import ActorCritic, Chain, TrajectoryOptimisation
from torch_fbsde.sampling.simulator import policy_simulator

unfinished = pytest.mark.filterwarnings("ignore::UserWarning")
POSITION = fb.Sensor(lambda t, x: x[..., :1], 0.2)


class Kalman:
    """The textbook's filter, with Riccati's law. `cost` is the expected cost of the two."""

    def __init__(self, problem, C, noise, spread, weights=(Q, R, FINAL)):
        d, self.dt = problem.dynamics, float(problem.times[1])
        self.A, self.B = torch.eye(len(d.A)) + self.dt * d.A, self.dt * d.B
        self.C, self.W, self.V = double(C), self.dt * d.S @ d.S.T, double(noise).square().diag()
        self.mean, self.covariance, self.rows = problem.x0, spread, riccati(problem, *weights)
        self.after = [P for P, _, _ in self.rows[1:]] + [weights[2]]
        self.R, (P, c, _) = self.dt * weights[1], self.rows[0]
        self.cost = 0.5 * problem.x0 @ P @ problem.x0 + 0.5 * torch.trace(P @ spread) + c

    def __call__(self, step, y):
        S, K = self.covariance, self.rows[step][2]
        if not y.isnan().any():
            L = S @ self.C.T @ (self.C @ S @ self.C.T + self.V).inverse()
            self.mean, S = self.mean + (y - self.mean @ self.C.T) @ L.T, S - L @ self.C @ S
        curvature = self.R + self.B.T @ self.after[step] @ self.B
        self.cost = self.cost + 0.5 * torch.trace(K.T @ curvature @ K @ S)
        self.estimate, self.deviation, u = self.mean, S.diag().sqrt(), -self.mean @ K.T
        self.mean = self.mean @ self.A.T + u @ self.B.T
        self.covariance = self.A @ S @ self.A.T + self.W
        return u


def kalman():
    return Kalman(double_integrator(dt=0.1), [[1, 0]], [0.2], torch.zeros(2, 2).double())


@pytest.fixture(scope="module")
def lqg():
    return fb.solve(double_integrator(dt=0.1, sensor=POSITION))


@pytest.mark.parametrize("seed", range(2))
def test_a_linear_quadratic_problem_gets_kalmans_filter_and_riccatis_law(seed):
    A, B, S, C, root = (randn(3, 3, seed=5 * seed + k) for k in range(5))
    spread, weights = 0.2 * root @ root.T, [torch.eye(k).double() for k in (3, 2, 3)]
    sensor = fb.Sensor(lambda t, x: x @ C[:2].T, [0.1, 0.3])
    start = MultivariateNormal(torch.ones(3).double(), spread)
    dynamics, cost = Linear(A, B[:, :2], 0.3 * S), fb.QuadraticCost(1, 1, 1)
    solution = fb.solve(fb.ControlProblem(dynamics, cost, start, 1.0, 0.1, sensor=sensor, **EULER))
    act, theirs = (
        solution.controller.start(),
        Kalman(solution.problem, C[:2], [0.1, 0.3], spread, weights),
    )
    for step, y in enumerate(randn(10, 4, 2, seed=seed)):
        torch.testing.assert_close(act(step / 10, y), theirs(step, y))
        torch.testing.assert_close(act.estimate, theirs.estimate)
        torch.testing.assert_close(act.deviation[0], theirs.deviation)
    assert solution.converged
    assert solution.cost == pytest.approx(float(theirs.cost), abs=4 * solution.cost_stderr)


def test_a_reading_that_is_nan_is_missing(lqg):
    act, theirs, readings = lqg.controller.start(), kalman(), randn(10, 1)
    readings[[0, 3, 4, 5]] = math.nan
    for step, y in enumerate(readings):
        torch.testing.assert_close(act(step / 10, y), theirs(step, y))


def every_third_step(t, x):
    return torch.where((10 * t).round() % 3 == 1, 0.2, math.inf).to(x).unsqueeze(-1)


@pytest.fixture(scope="module")
def slow():
    sensor = fb.Sensor(POSITION.read, every_third_step)
    return fb.solve(double_integrator(dt=0.1, sensor=sensor))


def slow_controls(readings):
    """The textbook's controls for the `readings` (10, ..., 1) of that sensor, and their cost."""
    theirs = kalman()
    controls = [theirs(k, y if k % 3 == 1 else math.nan * y) for k, y in enumerate(readings)]
    return torch.stack([u.expand(*readings.shape[1:]) for u in controls]), float(theirs.cost)


def test_an_infinite_deviation_means_no_reading(slow, tmp_path):
    """Numbers that are passed in the steps between readings are ignored."""
    readings = randn(10, 3, 1)
    expected, cost = slow_controls(readings)
    assert slow.converged and slow.cost == pytest.approx(cost, abs=4 * slow.cost_stderr)
    slow.controller.save(tmp_path / "law")
    loaded = fb.load(tmp_path / "law", slow.problem.dynamics, sensor=slow.problem.sensor)
    for act in (slow.controller.start(), loaded.start()):
        controls = [act(step / 10, y) for step, y in enumerate(readings)]
        torch.testing.assert_close(torch.stack(controls), expected)


def test_simulations_and_environments_give_nan_for_no_reading(slow):
    paths = fb.simulate(slow.problem, slow.controller, 3)
    assert paths.readings.isnan().all(1).flatten().tolist() == [k % 3 != 1 for k in range(11)]
    torch.testing.assert_close(paths.controls, slow_controls(paths.readings[:-1])[0])
    env, policy = fb.rl.make_env(slow.problem), fb.rl.Policy(slow.controller)
    observation, _ = env.reset(seed=0)
    state, readings, actions = None, [], []
    for step in range(10):
        assert np.isnan(observation[0]) == (step % 3 != 1)
        action, state = policy.predict(observation, state)
        readings.append(observation)
        actions.append(action)
        observation, _, over, _, _ = env.step(action)
        assert over == (step == 9)
    expected, _ = slow_controls(double(np.array(readings)))
    np.testing.assert_allclose(actions, expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("ending", [pytest.param("pt2", marks=pytest.mark.long), "onnx"])
def test_an_export_knows_when_there_is_no_reading(slow, ending, tmp_path):
    slow.controller.export(path := tmp_path / f"law.{ending}")
    readings = randn(10, 3, 1)
    memory = torch.zeros(3, slow.controller.memory_size).double()
    for step, expected in enumerate(slow_controls(readings)[0]):
        t = double([step / 10] * 3)
        u, memory = run_exported(path, t=t, readings=readings[step], memory=memory)
        torch.testing.assert_close(u, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("deviation", [math.inf, 1e200])
def test_a_channel_that_never_reads_changes_nothing(deviation):
    sensor = fb.Sensor(lambda t, x: x, [0.2, deviation])
    act, theirs = fb.solve(double_integrator(dt=0.1, sensor=sensor)).controller.start(), kalman()
    for step, y in enumerate(randn(10, 2)):
        torch.testing.assert_close(act(step / 10, y), theirs(step, y[:1]))


@unfinished
def test_a_reading_at_the_edge_of_a_sensors_range_counts():
    """The filter believes in N(1, 0.5²), and the sensor reaches only to 0.9."""

    def within_range(t, x):
        return torch.where(x[..., :1] < 0.9, 0.2, math.inf).to(x)

    start = MultivariateNormal(double([1, 0]), 0.25 * torch.eye(2).double())
    problem = double_integrator(dt=0.1, x0=start, sensor=fb.Sensor(POSITION.read, within_range))
    solution = fb.solve(problem, method=TrajectoryOptimisation())
    act = solution.controller.start()
    act(0.0, [0.5])
    assert float(act.estimate[0]) == pytest.approx(1 + 0.25 / (0.25 + 0.2**2) * (0.5 - 1))
    assert math.isfinite(solution.cost)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.filterwarnings("error::torch_fbsde.ProblemWarning")
def test_a_state_that_the_filter_knows_exactly_does_not_stop_compiling(seed):
    """Its error is only rounding, which a compiled product has in another order than PyTorch's."""

    class Actuated(fb.Dynamics):
        """No noise reaches the last three states."""

        def __init__(self):
            super().__init__(5, 1)
            rates = randn(6, 6, seed=seed)
            rates[2:, :2] = rates[5] = 0
            self.register_buffer("hold", torch.linalg.matrix_exp(0.02 * rates)[:5].T.contiguous())

        def step(self, t, x, u, dt):
            return torch.cat([x, u], -1) @ self.hold

        def diffusion(self, t, x):
            return 0.3 * torch.eye(5, 2).to(x)

    cost = fb.QuadraticCost(1, 1)
    problem = fb.ControlProblem(Actuated(), cost, [1] * 5, 0.5, 0.02, sensor=POSITION, **EULER)
    assert fb.solve(problem).converged


def test_a_users_controller_gets_the_readings(lqg):
    class Theirs:
        def start(self):
            own = kalman()
            return lambda t, y: own(round(10 * float(t.flatten()[0])), y)

    paths, ours = (fb.simulate(lqg.problem, each, 2000) for each in (Theirs(), lqg.controller))
    assert (paths.readings[..., 0] - paths.states[..., 0]).std() == pytest.approx(0.2, rel=0.03)
    torch.testing.assert_close(ours.costs, paths.costs)


@pytest.fixture(scope="module")
def adaptive():
    """It is told a goal, and reads its position. Its gain is hidden."""
    parameters = {"goal": uniform(-2, 2), "gain": fb.Hidden(uniform(0.2, 3))}
    sensor = fb.Sensor(lambda t, x: x[..., :1], 0.02)
    problem = to_goal().replace(dynamics=Geared(0.1), parameters=parameters, sensor=sensor)
    method = Chain(TrajectoryOptimisation(), ActorCritic(iterations=2, **BRIEF))
    with pytest.warns(fb.ConvergenceWarning):
        return fb.solve(problem, method=method)


@pytest.mark.slow
@given(seed=st.integers(0, 99))
def test_with_the_readings_fixed_nothing_hidden_changes_a_control(adaptive, seed):
    """On the solver's own paths, whose state holds the truth beside the filter's belief."""
    simulator, readings = (
        policy_simulator(adaptive._model, adaptive._policy),
        1 + 0.1 * randn(5, 1, seed=seed),
    )
    model, act = simulator.model, adaptive.controller.start(goal=-1.0)
    truths = double([1, 0, -1, 1.5]) + randn(3, 4, seed=seed) * double([0.1, 0.3, 0, 0.3])
    z = model._first(truths, (readings[0] - truths[:, :1]) / 0.02)
    for step in range(4):
        t, dt = model.times[step], model.dt[step]
        u, _ = simulator.rule(torch.tensor(step), t, z, dt)
        torch.testing.assert_close(u, act(t, readings[step]).expand(3, 1), rtol=1e-5, atol=1e-5)
        ahead = z[:, :1] + dt * z[:, 1:2]
        noise = torch.cat([randn(3, 1, seed=step), (readings[step + 1] - ahead) / 0.02], -1)
        z = model.sample(t, z, u, dt, noise)


@pytest.mark.slow
def test_the_filter_learns_a_hidden_parameter(adaptive):
    paths = fb.simulate(adaptive.problem, adaptive.controller, 4000)
    act = adaptive.controller.start(goal=paths.parameters["goal"])
    for t, y in zip(adaptive.problem.times[:-1], paths.readings, strict=False):
        act(t, y)
    errors = act.estimate[:, 2] - paths.parameters["gain"]
    assert errors.std() < 0.5 * paths.parameters["gain"].std()
    assert 0.7 < (errors / act.deviation[:, 2]).std() < 1.5
    assert float(paths.costs.mean()) == pytest.approx(adaptive.cost, rel=0.05)


@unfinished
@pytest.mark.slow
def test_a_detour_is_found_before_any_learning():
    """On this grid, gradients alone never leave the straight way."""
    method = Chain(TrajectoryOptimisation(), ActorCritic(iterations=2))
    solution = fb.solve(fb.systems.light_and_dark(dt=0.25), method=method)
    assert solution.cost < 0.5 * solution.history[0]["cost"]


def test_an_angle_may_be_read_wrapped():
    sensor = fb.Sensor(lambda t, x: x[..., :1], 0.05)
    problem = fb.systems.pendulum(dt=0.05).replace(periodic=[0], sensor=sensor, cost=circular())
    controller = fb.solve(problem, method=TrajectoryOptimisation()).controller
    paths, act = fb.simulate(problem, controller, 8), controller.start()
    for t, y, u in zip(problem.times, paths.readings, paths.controls, strict=False):
        torch.testing.assert_close(act(t, y % math.tau), u)
    assert paths.states[-1, :, 0].cos().mean() > 0.9


def circular():
    def height(x):
        return 10 * (1 - x[..., 0].cos()) + 0.5 * x[..., 1] ** 2

    return fb.Cost(lambda t, x: height(x), lambda x: 10 * height(x), control=1)


@pytest.mark.slow
def test_a_told_goal_behind_a_sensor():
    act, theirs = fb.solve(to_goal(sensor=POSITION)).controller.start(goal=-1.5), kalman()
    theirs.mean = error(theirs.mean, -1.5)
    for step, y in enumerate(randn(10, 1)):
        torch.testing.assert_close(act(step / 10, y), theirs(step, y + 1.5))


def test_a_sensor_for_ever(regulator):
    solution, law = regulator, fb.solve(endless()).controller
    act, theirs = solution.controller.start(), kalman()
    theirs.rows = [(None, None, -law(0.0, torch.eye(2).double()).T)]
    for step, y in enumerate(randn(400, 1)):
        torch.testing.assert_close(act(step / 10, y), theirs(0, y))
    assert solution.converged


@pytest.mark.slow
def test_a_limit_keeps_its_risk_on_the_true_state():
    limit = fb.StateLimits(lower=[-math.inf, -0.8], risk=0.05)
    problem = double_integrator(0.2, dt=0.1, x0=[3, 0], sensor=POSITION, constraints=[limit])
    solution = fb.solve(problem)
    speeds = fb.simulate(problem, solution.controller, 4000, seed=5).states[..., 1]
    assert solution.converged and 0.002 < (speeds.amin(0) < -0.8).double().mean() < 0.06


@pytest.mark.long
@pytest.mark.parametrize("more", [{"risk_aversion": 0.5}, {"stop": lambda t, x: x[..., 0] - 0.7}])
def test_other_objectives_lie_between_seeing_all_and_trusting_the_filter(more):
    seeing = double_integrator(dt=0.1, **more)
    problem = seeing.replace(sensor=POSITION)
    solution, trusting = fb.solve(problem), fb.solve(problem, method=TrajectoryOptimisation())
    slack = 3 * solution.cost_stderr
    assert solution.converged
    assert fb.solve(seeing).cost - slack < solution.cost < trusting.cost + slack


def test_files_hold_the_filter(lqg, tmp_path):
    lqg.controller.save(tmp_path / "law")
    with pytest.raises(ValueError, match="Pass dynamics=problem.dynamics"):
        fb.load(tmp_path / "law")
    with pytest.raises(ValueError, match="dynamics= does not match"):
        fb.load(tmp_path / "law", dynamics=double_integrator(noise=0.9).dynamics)
    other = fb.Sensor(lambda t, x: x[..., 1:], 0.2)
    with pytest.raises(ValueError, match="sensor= does not match"):
        fb.load(tmp_path / "law", dynamics=lqg.problem.dynamics, sensor=other)
    act, theirs = fb.load(tmp_path / "law", dynamics=lqg.problem.dynamics).start(), kalman()
    for step, y in enumerate(randn(10, 3, 1)):
        torch.testing.assert_close(act(step / 10, y), theirs(step, y))


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["pt2", "onnx"])
def test_export_carries_the_memory(adaptive, ending, tmp_path):
    adaptive.controller.export(path := tmp_path / f"law.{ending}")
    goal, readings = double([-1, 0, 2]), 1 + 0.05 * randn(4, 3, 1)
    readings[2, 0] = math.nan
    act, memory = adaptive.controller.start(), torch.zeros(3, adaptive.controller.memory_size)
    for step, y in enumerate(readings):
        t = double([step / 10] * 3)
        u, memory = run_exported(path, t=t, readings=y, goal=goal, memory=memory.double())
        torch.testing.assert_close(u, act(t, y, goal=goal))


def test_a_policys_state_carries_each_environments_memory(lqg):
    policy, readings, state = fb.rl.Policy(lqg.controller), randn(8, 2, 1), None
    first, second = kalman(), kalman()
    readings[2, 0] = math.nan
    for step, y in enumerate(readings):
        second = kalman() if step == 5 else second
        actions, state = policy.predict(y.numpy(), state, [False, step == 5])
        expected = [first(step, y[0]), second(step % 5, y[1])]
        assert actions == pytest.approx(torch.stack(expected).numpy())


def test_an_environment_observes_the_readings():
    env = fb.rl.make_env(to_goal(sensor=POSITION))
    steps = [env.reset(seed=seed) for seed in range(200)]
    assert env.observation_space.shape == (2,)
    assert np.std([o[0] - info["state"][0] for o, info in steps]) == pytest.approx(0.2, rel=0.15)
    assert all(o[1] == np.float32(info["parameters"]["goal"]) for o, info in steps)


def test_figures_show_the_estimate_beside_the_truth(lqg):
    labels = {line.get_label() for axes in lqg.plot().axes for line in axes.lines}
    assert any("estimate" in label for label in labels)


def test_a_filter_that_diverges_is_a_failed_solve():
    """A Gaussian cannot hold the many positions that give one reading."""
    sensor = fb.Sensor(lambda t, x: (6 * x[..., :1]).sin(), 0.01)
    problem = double_integrator(3.0, dt=0.1, horizon=3.0, sensor=sensor)
    with pytest.warns(fb.ConvergenceWarning, match="filter"):
        solution = fb.solve(problem, method=TrajectoryOptimisation())
    assert not solution.converged and solution.status == "filter_diverged"


@unfinished
@pytest.mark.slow
def test_it_resumes_exactly(tmp_path):
    problem = geared(fb.Hidden(uniform(0.2, 3)), sensor=POSITION)
    method = Chain(TrajectoryOptimisation(), ActorCritic(iterations=2, **BRIEF))
    expected, _ = fit(problem, method, tmp_path)
    resumed, _ = fit(problem, method, tmp_path, ckpt_path=tmp_path / "epoch=1.ckpt")
    assert (resumed.history, resumed.cost) == (expected.history, expected.cost)


@pytest.mark.slow
def test_from_a_config_file(command, tmp_path):
    text = """
    _target_: torch_fbsde.systems.light_and_dark
    dt: 0.5
    """
    code, printed = command("method=auto", "method.learn=false", "figures=true", content=text)
    assert code == 0, printed
    problem = fb.systems.light_and_dark(dt=0.5)
    controller = fb.load(tmp_path / "controller.safetensors", sensor=problem.sensor)
    assert fb.evaluate(problem, controller)[0] == pytest.approx(metrics(tmp_path)["cost"], rel=0.1)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: fb.Sensor(lambda t, x: x[..., 0], 0.1), r"read returned shape"),
        (lambda: fb.Sensor(lambda t, x: x, [0.1, 0.2, 0.3]), "one per reading"),
        (lambda: fb.Sensor(lambda t, x: x, lambda t, x: x[..., [0, 0, 0]]), "noise returned shape"),
        (lambda: fb.Sensor(lambda x: x, 0.1), "read"),
        (lambda: fb.Sensor(lambda t, x: x, -1), "at least 0"),
        (lambda: fb.Sensor(lambda t, x: x, lambda t, x: x - math.inf), "NaN or infinity"),
        (lambda: fb.Sensor(lambda t, x: x, lambda t, x: x * math.nan), "NaN or infinity"),
        (lambda: fb.Sensor(lambda t, x: x, lambda x: x), r"noise takes \(x\)"),
        (lambda: fb.Sensor([1, 0], 1), "Pass a function"),
        (lambda: lambda t, x: x, "Pass Sensor"),
    ],
)
def test_a_bad_sensor_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        double_integrator(sensor=make())


def test_a_bad_call_is_refused(lqg):
    with pytest.raises(ValueError, match=r"controller.start\(\)"):
        lqg.controller(0.0, [1, 0])
    act = lqg.controller.start()
    with pytest.raises(ValueError, match="readings"):
        act(0.0, [1, 0])
    act(0.0, randn(3, 1))
    with pytest.raises(ValueError, match="each batch of episodes"):
        act(0.1, randn(2, 1))


@pytest.fixture(scope="module")
def regulator():
    return fb.solve(endless().replace(sensor=POSITION))


@pytest.mark.parametrize("name", ["lqg", "regulator"])
@pytest.mark.parametrize("first", [0.0, 5.0], ids=["at the start", "past the grid"])
@pytest.mark.parametrize("period", [0.0, -0.1, 0.025, 0.07, 0.12, 0.4])
def test_a_filter_at_the_wrong_rate_is_refused(name, first, period, request):
    act = request.getfixturevalue(name).controller.start()
    with pytest.raises(ValueError, match="one step of 0.1"):
        for call in range(5):
            act(first + call * period, [1.0])


def test_a_filter_takes_the_times_of_a_real_clock(regulator):
    """This one jitters by a tenth of a step, and runs 0.5% slow."""
    act, exact = regulator.controller.start(), regulator.controller.start()
    for step, (y, jitter) in enumerate(zip(randn(150, 1), randn(150, seed=1).sign(), strict=True)):
        assert torch.equal(act(1e6 + 0.1005 * step + 0.01 * jitter, y), exact(step / 10, y))


def test_a_refused_call_leaves_the_filter_as_it_was(lqg):
    act, theirs = lqg.controller.start(), kalman()
    for step, y in enumerate(randn(5, 1)):
        torch.testing.assert_close(act(step / 10 - 0.01 * (step % 2), y), theirs(step, y))
        with pytest.raises(ValueError, match="next reading is due"):
            act(step / 10, y)
