"""Every method ends soon after `time_limit`. The clock counts the steps of a slow black box."""

import math

import numpy as np
import pytest
import torch

import torch_fbsde as fb
from tests.references import EULER
from torch_fbsde.api.solve import start
from torch_fbsde.methods import ActorCritic, Chain, Girsanov, TrajectoryOptimisation, ValueIteration
from torch_fbsde.methods.built_in import Options

STEPS = 10
DOMAIN = {"lower": [-3.0], "upper": [3.0]}
WALL = [fb.Constraint(lambda t, x, u: 0.8 - x[..., 0])]
DRAWN = {"leak": torch.distributions.Uniform(0.5, 1.5)}
SENSOR = fb.Sensor(lambda t, x: x, 0.05)


class Ticks:
    """A clock on which one path over the grid takes a second."""

    def __init__(self):
        self.seconds = 0.0

    def __call__(self):
        return self.seconds

    def step(self, x):
        self.seconds += x[..., 0].numel() / STEPS


@pytest.fixture
def clock(monkeypatch):
    ticks = Ticks()
    monkeypatch.setattr("time.perf_counter", ticks)
    return ticks


def tank(clock, horizon=1.0, **options):
    tick = clock.step

    class Tank(fb.Dynamics):
        def step(self, t, x, u, dt, *, leak=1.0):
            tick(x)
            outflow = np.asarray(leak)[..., None] * np.tanh(x.numpy())
            return x.numpy() + dt.numpy()[..., None] * (u.numpy() - outflow)

        def diffusion(self, t, x):
            return x.new_full((1, 1), 0.2)

    grid = {"steps": STEPS} if isinstance(horizon, fb.Free) else {"dt": 1 / STEPS}
    return fb.ControlProblem(
        Tank(1, 1), fb.QuadraticCost(4, 1), [2.0], horizon, **EULER | grid, **options
    )


def equation(clock):
    def drift(t, x):
        clock.step(x)
        return 0 * x

    return fb.FBSDE(
        drift=drift,
        diffusion=lambda t, x: x.new_ones(1, 1),
        driver=lambda t, x, y, z: -y,
        terminal=lambda x: x[..., 0].cos(),
        x0=[0.0],
        horizon=1.0,
        dt=1 / STEPS,
    )


def stepped(clock, problem, stored=None, **options):
    """A run whose iterations are over, and how long they took."""
    began = clock()
    run = start(problem, Options.of(options))
    run.clock.start(began)
    if stored:
        run.restore(stored)
    while not run.done:
        run.step()
    return run, clock() - began


PLANNED = Chain(TrajectoryOptimisation(), ActorCritic())
ENDLESS = {"horizon": math.inf, "discount": 3.0}
CASES = {  # The problem's options, the method, and a limit that falls within a long iteration.
    "girsanov": ({}, Girsanov(paths=1000), 1000),
    "actor-critic": ({}, ActorCritic(), 1000),
    "actor-critic after a plan": ({}, PLANNED, 2000),
    "actor-critic that stops": (ENDLESS | {"stop": lambda t, x: x[..., 0]}, ActorCritic(), 1000),
    "actor-critic with a sensor": ({"sensor": SENSOR}, ActorCritic(), 2000),
    "value iteration": ({"domain": DOMAIN}, ValueIteration(paths=1000), 6000),
    "value iteration with a constraint": ({"domain": DOMAIN, "constraints": WALL}, None, 3000),
    "search for a domain": (ENDLESS, ValueIteration(), 1000),
    "back-offs": ({"constraints": WALL}, None, 1000),
    "drawn parameters": ({"parameters": DRAWN, "constraints": WALL}, None, 1000),
    "a sensor": ({"sensor": SENSOR}, None, 1000),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow) if "sensor" in name else name for name in CASES],
)
@pytest.mark.slow
def test_an_iteration_is_abandoned_at_the_limit(name, clock):
    posed, method, limit = CASES[name]
    problem = tank(clock, **posed)
    run, seconds = stepped(clock, problem, method=method, time_limit=limit)
    # Beyond the grace come one call of the dynamics, and the probes that set a stage up. An
    # iteration of any of these takes thousands of seconds.
    assert limit <= seconds < 1.05 * limit + 600
    with pytest.warns(fb.ConvergenceWarning, match="Raise time_limit"):
        solution = run.finish()
    assert solution.status == "time_limit"
    assert math.isfinite(solution.history[-1]["cost"])
    assert fb.evaluate(problem, solution.controller, 64)[0] <= fb.evaluate(problem, 0, 64)[0]


def test_an_abandoned_method_keeps_the_plan_before_it(clock):
    problem = tank(clock)
    planned = fb.solve(problem, method=TrajectoryOptimisation())
    with pytest.warns(fb.ConvergenceWarning, match="Raise time_limit"):
        solution = fb.solve(problem, method=PLANNED, time_limit=2000)
    assert solution.methods == ("TrajectoryOptimisation", "ActorCritic")
    torch.testing.assert_close(solution.controller(0.3, [1.0]), planned.controller(0.3, [1.0]))


@pytest.mark.parametrize(
    ("posed", "method", "limit"),
    [
        ({}, ActorCritic(paths=128, cloning_steps=5), 1000),
        ({}, Chain(TrajectoryOptimisation(), ActorCritic(paths=128, cloning_steps=5)), 2000),
        ({"domain": DOMAIN}, ValueIteration(paths=1000), 6000),
        ({"sensor": SENSOR}, TrajectoryOptimisation(), 1000),
    ],
    ids=["actor-critic", "after a plan", "value iteration", "a sensor"],
)
def test_an_abandoned_iteration_is_made_again_on_resuming(posed, method, limit, clock):
    problem = tank(clock, **posed)
    cut, _ = stepped(clock, problem, method=method, time_limit=limit)
    count = len(cut.history)
    resumed, _ = stepped(clock, problem, cut.state_dict(), method=method, iterations=count + 1)
    whole, _ = stepped(clock, problem, method=method, iterations=count)
    assert resumed.history[-1]["cost"] == pytest.approx(whole.history[-1]["cost"])


@pytest.mark.slow
def test_each_of_many_problems_has_the_whole_limit(clock):
    problems = [tank(clock, **ENDLESS)] * 2
    with pytest.warns(fb.ConvergenceWarning, match="Raise time_limit"):
        first, second = fb.solve_many(problems, method=ValueIteration(), time_limit=60_000)
    assert first.history == second.history


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_fbsde.ConvergenceWarning")
def test_the_search_for_a_parameter_leaves_time_for_the_solve_after_it(clock):
    problem = tank(clock, parameters={"leak": fb.Free(1.0, -3.0, 3.0)}, stop=lambda t, x: x[..., 0])
    _, whole = stepped(clock, problem)
    run, seconds = stepped(clock, problem, time_limit=whole / 2)
    assert seconds <= whole / 2
    assert run.finish().status == "time_limit"
    assert run.history[-1]["cost"] < fb.solve(problem.at(leak=1.0)).history[-1]["cost"]


EXACT = math.exp(-1.5)  # E cos(W₁), discounted at the rate 1


@pytest.mark.parametrize("limit", [10_000, 500_000], ids=["first", "later"])
def test_an_fbsde_abandons_its_iteration(limit, clock):
    run, seconds = stepped(clock, equation(clock), time_limit=limit, tolerance=1e-9)
    assert seconds < 1.05 * limit + 10_000  # One of its iterations takes over 100,000.
    with pytest.warns(fb.ConvergenceWarning, match="Raise time_limit"):
        solution = run.finish()
    assert float(solution.value(0.0, [0.0])) == pytest.approx(EXACT, abs=0.01)


def test_a_hurried_fbsde_begins_again_on_resuming(clock):
    problem = equation(clock)
    cut, _ = stepped(clock, problem, paths=4096, time_limit=1000)
    resumed, _ = stepped(clock, problem, cut.state_dict(), paths=4096, iterations=2)
    whole, _ = stepped(clock, problem, paths=4096, iterations=1)
    assert resumed.history[-1]["value"] == pytest.approx(whole.history[-1]["value"])


def test_a_bias_that_was_not_measured_is_no_success(clock):
    problem = equation(clock)
    whole, seconds = stepped(clock, problem, paths=4096, step_bias=True)
    assert whole.finish().converged
    with pytest.warns(fb.ConvergenceWarning, match="bias"):
        solution = fb.solve(problem, paths=4096, step_bias=True, time_limit=seconds + 1)
    assert solution.status == "time_limit"
