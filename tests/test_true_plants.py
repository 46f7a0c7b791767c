"""The choice of steps, stiff plants, readings that wrap, and constraints that hold in use."""

import copy
import functools
import math

import pytest
import torch
from torch.distributions import Normal, Uniform

import torch_fbsde as fb
from tests.references import double
from torch_fbsde.methods import Auto, Girsanov


class Linear(fb.Dynamics):
    """dx = M (x, u) dt + Σ dW."""

    def __init__(self, rows, noise):
        super().__init__(len(rows), len(rows[0]) - len(rows))
        self.register_buffer("matrix", double(rows))
        self.register_buffer("noise", double(noise))

    def drift(self, t, x, u):
        return torch.cat([x, u], -1) @ self.matrix.T

    def diffusion(self, t, x):
        return self.noise


def spring(dt=0.05, **options):
    """Euler's steps feed it with energy. On the true plant the best costs 5.339, without noise."""
    cost = fb.Cost(terminal=lambda x: 50 * (x[..., 0] - 1) ** 2, control=1)
    dynamics = Linear([[0, 1, 0], [-25, 0, 1]], [[0], [0.02]])
    return fb.ControlProblem(dynamics, cost, [0.2, 0], 2.5, dt, **options)


def exact_step(problem):
    """(n, n + m), from the state and a held control to the next state."""
    rows = problem.dynamics.matrix
    square = torch.nn.functional.pad(rows, (0, 0, 0, rows.shape[1] - len(rows)))
    return torch.matrix_exp(problem.times[1] * square)[: len(rows)]


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"sensor": fb.Sensor(lambda t, x: x, 1e-3)}, marks=pytest.mark.slow),
        pytest.param({"stop": lambda t, x: 3 - x[..., 0]}, marks=pytest.mark.slow),
    ],
    ids=["plain", "sensor", "stop"],
)
def test_by_default_the_controller_is_optimal_on_the_true_plant(options):
    problem = spring(**options)
    solution = fb.solve(problem, method=Auto(learn=False))
    assert solution.converged and solution.problem.integrator == "rk4" and not solution.advice
    act, x, paid = solution.controller.start(), problem.x0, 0.0
    for t in problem.times[:-1]:
        u = act(t, x)
        paid += 0.025 * float(u) ** 2
        x = exact_step(problem) @ torch.cat([x, u])
    assert paid + 50 * float(x[0] - 1) ** 2 == pytest.approx(5.339, rel=0.01)


def test_euler_steps_stay_where_they_are_enough():
    problem = fb.systems.pendulum(dt=0.02)
    solution = fb.solve(problem.replace(integrator=None))
    assert solution.problem.integrator == "euler" and solution.cost == fb.solve(problem).cost


def test_steps_are_refined_for_a_constraint_alone():
    """Euler's steps lag the true place by ½ dt v, which changes the cost by less than 2%."""
    wall = fb.StateLimits(upper=[0.9, None])
    cost = fb.QuadraticCost(0, 1, [100, 0], target=[1, 0])
    problem = fb.ControlProblem(cart(0), cost, [0, 0], 1.0, 0.01, constraints=[wall])
    assert fb.solve(problem.replace(constraints=None)).problem.integrator == "euler"
    solution = fb.solve(problem)
    x = problem.x0
    for t in problem.times[:-1]:
        x = exact_step(problem) @ torch.cat([x, solution.controller(t, x)])
    assert solution.converged and float(x[0]) == pytest.approx(0.9, abs=1e-5)


@pytest.mark.parametrize("damping, stiffness", [(0.1, 25), (0, 2500), (200, 400), (1e5, 1e5)])
def test_by_default_a_simulation_follows_the_true_plant(damping, stiffness):
    dynamics = Linear([[0, 1, 0], [-stiffness, -damping, stiffness]], [[0], [0]])
    problem = fb.ControlProblem(dynamics, fb.Cost(control=1), [0, 0], 1.0, 0.05)
    x = problem.x0
    for found in fb.simulate(problem, 1.0).states[1:, 0]:
        x = exact_step(problem) @ torch.cat([x, double([1])])
        assert float(found[0]) == pytest.approx(float(x[0]), abs=0.02)


def test_a_plant_that_no_step_can_follow_is_refused():
    ringing = Linear([[0, 1, 0], [-1e8, 0, 1]], [[0], [0]])
    problem = fb.ControlProblem(ringing, fb.QuadraticCost(1, 1), [1, 0], 1.0, 0.1)
    with pytest.raises(ValueError, match=r"rate 1e\+04, and needs steps of .* Pass a dt below"):
        fb.solve(problem)


def test_implicit_steps_that_damp_a_lasting_oscillation_are_reported():
    ringing = Linear([[0, 1, 0], [-4e4, 0, 1]], [[0], [0]])
    cost = fb.QuadraticCost([1, 0], 1, 0)
    problem = fb.ControlProblem(ringing, cost, [1, 0], 1.0, 0.1, integrator="implicit")
    with pytest.warns(fb.AccuracyWarning, match="too coarse"):
        fb.solve(problem)


def test_a_jump_of_the_drift_is_no_fast_mode():
    class Rubbing(Linear):
        def drift(self, t, x, u):
            return u + 0.1 * x.sign()

    problem = fb.ControlProblem(Rubbing([[0, 1]], [[0]]), fb.Cost(control=1), [0], 1.0, 0.1)
    assert float(fb.simulate(problem, 1.0).states[-1]) == pytest.approx(1.1, abs=0.01)


def test_a_method_that_needs_euler_steps_says_that_they_are_too_coarse():
    cost = fb.QuadraticCost([10, 1], 0.1, [10, 1])
    problem = fb.ControlProblem(fb.systems.Pendulum(noise=0.2), cost, [0.5, 0], 1.0, 0.1)
    with pytest.warns(fb.ConvergenceWarning, match="too coarse"):
        solution = fb.solve(problem, method=Girsanov(target="published", first_samples=0))
    assert solution.status == "step_too_large"


@pytest.mark.slow
def test_a_run_resumes_on_the_steps_that_it_chose():
    whole = fb.FBSDEModule(spring(), paths=256)
    states = []
    while not whole.solver_run.done:
        whole.solver_run.step()
        states.append(copy.deepcopy(whole.get_extra_state()))
    for state in states:
        resumed = fb.FBSDEModule(spring(), paths=256)
        resumed.set_extra_state(state)
        while not resumed.solver_run.done:
            resumed.solver_run.step()
        assert resumed.solution.history == whole.solution.history
        assert resumed.solution.problem.integrator == "rk4"


def motor(**options):
    """Its angle, speed and current. The last settles within a thousandth of a step."""
    inertia, friction, gain, resistance, inductance = 3.2284e-6, 3.5077e-6, 0.0274, 4.0, 2.75e-6
    rows = [
        [0, 1, 0, 0],
        [0, -friction / inertia, gain / inertia, 0],
        [0, -gain / inductance, -resistance / inductance, 1 / inductance],
    ]
    cost = fb.QuadraticCost([100, 0, 0], 1, 0)
    return fb.ControlProblem(Linear(rows, [[0]] * 3), cost, [1, 0, 0], 0.1, 1e-3, **options)


def cost_on_the_true_motor(act):
    problem = motor()
    x, cost = problem.x0, 0.0
    for t in problem.times[:-1]:
        u = act(t, x)
        cost += float(1e-3 * (100 * x[0] ** 2 + u[0] ** 2) / 2)
        x = exact_step(problem) @ torch.cat([x, u])
    return cost


@pytest.mark.slow
@pytest.mark.parametrize("sensor", [None, fb.Sensor(lambda t, x: x[..., :2], 1e-4)])
def test_implicit_steps_control_a_stiff_motor(sensor, tmp_path):
    """Riccati's recursion on the exact steps gives 0.5306."""
    problem = motor(sensor=sensor)
    solution = fb.solve(problem)
    assert solution.converged and not solution.advice and solution.problem.integrator == "implicit"
    solution.controller.save(tmp_path / "file")
    loaded = fb.load(tmp_path / "file", problem.dynamics, cost=problem.cost)
    for controller in (solution.controller, loaded):
        act = controller.start()
        cost = cost_on_the_true_motor(lambda t, x, act=act: act(t, x[:2] if sensor else x))
        assert cost == pytest.approx(0.5306, rel=0.002)


@pytest.mark.filterwarnings("ignore::torch_fbsde.ConvergenceWarning")
def test_unstable_steps_are_named():
    lag = Linear([[-500, 500]], [[0]])
    problem = fb.ControlProblem(lag, fb.QuadraticCost(1, 1), [1], 0.05, 0.01, integrator="euler")
    with pytest.warns(fb.AccuracyWarning, match="unstable .* rate 500.*'implicit'.* 0.004"):
        fb.solve(problem)


@pytest.mark.parametrize("rate", [10.0, 1e3, 1e9])
def test_an_implicit_step_damps_any_fast_mode_and_passes_its_noise_on(rate):
    """The slow state is the integral of the fast one, which is white noise in the limit."""
    dynamics = Linear([[0, 1, 0], [0, -rate, 0]], [[0], [rate]])
    problem = fb.ControlProblem(dynamics, fb.Cost(control=1), [0, 1], 2, 0.1, integrator="implicit")
    ends = fb.simulate(problem, 0, noise_scale=0).states[-1, 0]
    assert ends.tolist() == pytest.approx([1 / rate, 0], rel=1e-4, abs=1e-8)
    places = fb.simulate(problem, 0, paths=8000).states[-1, :, 0]
    assert float(places.var()) == pytest.approx(2 - 1.5 / rate, rel=0.06)


@pytest.mark.parametrize("options", [{"substeps": 2}, {"integrator": "rk4", "substeps": 0}])
def test_substeps_are_checked(options):
    with pytest.raises(ValueError, match="substeps"):
        motor(**{"integrator": "euler"} | options)


def boat(read, noise, station=(-3.0, 0.0)):
    dynamics = Linear([[0, 0, 1, 0], [0, 0, 0, 1]], [[0.3, 0], [0, 0.3]])
    cost = fb.QuadraticCost(10, 0.1, 0, target=list(station))
    start = Normal(torch.tensor(station), 0.2)
    sensor = fb.Sensor(read, noise)
    return fb.ControlProblem(dynamics, cost, start, 2.0, 0.1, sensor=sensor, integrator="euler")


def bearing(x):
    return torch.atan2(x[..., 1], x[..., 0])


@pytest.mark.parametrize(
    "reading, turn",
    [
        (bearing, math.tau),
        (lambda x: bearing(x - 40) % math.tau, math.tau),
        (lambda x: bearing(x).rad2deg(), 360),
        (lambda x: math.pi * x[..., 0].sin(), 0),
        (lambda x: x[..., 0].clamp(-3, 3), 0),
        (lambda x: 2 * x[..., 0].sign(), 0),
    ],
)
def test_readings_that_wrap_are_found(reading, turn):
    problem = boat(lambda t, x: torch.stack([x[..., 0], reading(x)], -1), 0.1)
    assert problem.checked_functions("cpu").sensor.turns == (0, turn)


@pytest.mark.slow
def test_a_bearing_is_filtered_the_short_way_round(tmp_path):
    """Linearised LQG costs 0.379. At this station the bearing jumps between −π and π."""
    problem = boat(lambda t, x: torch.stack([x.norm(dim=-1), bearing(x)], -1), [0.05, 0.02])
    solution = fb.solve(problem)
    assert solution.cost == pytest.approx(0.379, rel=0.03)
    solution.controller.save(tmp_path / "file")
    loaded = fb.load(tmp_path / "file", problem.dynamics, sensor=problem.sensor)
    for controller in (solution.controller, loaded):
        act = controller.start()
        act(0.0, [3.0, 0.01 - math.pi])
        assert act.estimate.tolist() == pytest.approx([-3, -0.03], abs=0.02)


class Tank(fb.Dynamics):
    def drift(self, t, x, u, *, load, gain):
        return -0.5 * x + gain[..., None] * u + load[..., None]

    def diffusion(self, t, x):
        return x.new_full((1, 1), 0.02)


@pytest.mark.slow
def test_a_hidden_load_and_gain_leave_no_offset():
    hidden = {"load": fb.Hidden(Normal(0.0, 0.5)), "gain": fb.Hidden(Uniform(0.5, 1.5))}
    unknowns = {"parameters": hidden, "sensor": fb.Sensor(lambda t, x: x, 0.01)}
    cost = fb.QuadraticCost(10, 0.01, target=[1.0])
    problem = fb.ControlProblem(Tank(1, 1), cost, [0.0], math.inf, 0.1, discount=0.2, **unknowns)
    act = fb.solve(problem.replace(integrator="euler")).controller.start()
    level = 0.0
    for k in range(200):
        level += 0.1 * (-0.5 * level + 0.7 * float(act(0.1 * k, [level])) + 0.5)
    assert level == pytest.approx(1, abs=0.01)


def cart(noise):
    return Linear([[0, 1, 0], [0, 0, 1]], [[0], [noise]])


@pytest.mark.slow
def test_a_risk_holds_for_each_goal_and_when_that_changes(tmp_path):
    problem = fb.ControlProblem(
        cart(0.1),
        fb.Cost(lambda t, x, *, goal: 100 * (x[..., 0] - goal) ** 2, control=0.02),
        [0.0, 0.0],
        4.0,
        0.05,
        control_limits=(-3, 3),
        parameters={"goal": Uniform(0.0, 1.0)},
        constraints=[fb.StateLimits(upper=[1.05, None], risk=0.01)],
    )
    solution = fb.solve(problem, method=Auto(learn=False))
    assert solution.converged
    for goal in (0.9, 0.97, 1.0):
        law = functools.partial(solution.controller, goal=goal)
        paths = fb.simulate(problem.at(goal=goal), lambda t, x, law=law: law(t, x), 4000)
        assert (paths.states[..., 0].amax(0) > 1.05).double().mean() < 0.015
    solution.controller.save(tmp_path / "file")
    for controller in (solution.controller, fb.load(tmp_path / "file")):
        with pytest.raises(ValueError, match="goal is outside the range .* 0 to 1"):
            controller(0.0, [0.0, 0.0], goal=1.2)

        def changing(t, x, controller=controller):
            return controller(t, x, goal=0.1 if t.max() < 1.5 else 0.9)

        places = fb.simulate(problem.at(goal=0.9), changing, 200).states[..., 0]
        assert places.max() < 1.05 and places[-1].mean() > 0.8
    solution.controller.export(tmp_path / "law.c")  # It is checked against the controller.


@pytest.mark.slow
@pytest.mark.parametrize("reading_noise", [0.0, 0.1])
def test_a_replanner_keeps_a_risk(reading_noise):
    """Without a margin, it rides the limit of the speed and breaks it in every episode."""
    problem = fb.ControlProblem(
        cart(0.2),
        fb.QuadraticCost([10, 1], 0.2),
        [1, 0],
        2,
        0.05,
        constraints=[fb.StateLimits(lower=[None, -0.8], risk=0.01)],
        sensor=fb.Sensor(lambda t, x: x, reading_noise) if reading_noise else None,
    )
    replanner = fb.Replanner(problem)
    noises = torch.randn(12, 20, 3, generator=torch.Generator().manual_seed(0)).double()
    broken = 0
    for episode in noises:
        act, x, least = replanner.start(), problem.x0, 0.0
        for step, noise in enumerate(episode):
            u = act(0.05 * step, x + reading_noise * noise[1:])
            x = x + 0.05 * torch.cat([x[1:], u + 0.2 * noise[:1] / 0.05**0.5])
            least = min(least, float(x[1]))
        broken += least < -0.8
        assert x[0] < 0.7
    assert broken <= 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_fbsde.ConvergenceWarning")
def test_a_replanner_beyond_a_constraint_returns_as_fast_as_it_can():
    limits = {"control_limits": (-1, 1), "constraints": [fb.StateLimits(lower=[None, -0.8])]}
    problem = fb.ControlProblem(
        cart(0.2), fb.QuadraticCost([10, 1], 0.2), [1, 0], 2, 0.05, **limits
    )
    replanner = fb.Replanner(problem)
    replanner(0.0, [1.0, -0.5])
    assert float(replanner(0.05, [1.0, -1.2])) == pytest.approx(1, abs=0.02)
