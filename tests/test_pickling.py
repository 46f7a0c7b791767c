"""Results cross process boundaries."""

import copy
import multiprocessing
import pickle

import pytest
import torch

import torch_fbsde as fb
from tests.references import double_integrator, randn


def copies(thing):
    return pickle.loads(pickle.dumps(thing)), copy.deepcopy(thing)


@pytest.mark.parametrize("name", [name for name in fb.systems.__all__ if name.islower()])
def test_every_built_in_problem(name):
    problem = getattr(fb.systems, name)()
    for twin in copies(problem):
        if isinstance(problem, fb.ControlProblem) and problem.parameters:
            assert fb.evaluate(twin, 0.1, 4) == fb.evaluate(problem, 0.1, 4)
            continue
        function = twin.terminal if isinstance(twin, fb.FBSDE) else twin.cost.terminal
        original = problem.terminal if isinstance(twin, fb.FBSDE) else problem.cost.terminal
        assert function(problem.x0 + 1) == original(problem.x0 + 1)


@pytest.mark.parametrize("make", [fb.systems.pendulum, double_integrator])
def test_solution(make):
    solution, x = fb.solve(make(horizon=1.0, dt=0.02)), randn(3, 2)
    for twin in copies(solution):
        assert (twin.cost, twin.status) == (solution.cost, solution.status)
        assert torch.equal(twin.controller(0.1, x), solution.controller(0.1, x))


def test_solution_of_an_equation():
    solution = fb.solve(fb.systems.hjb100(4, dt=0.25), paths=512, tolerance=0.05)
    for twin in copies(solution):
        assert torch.equal(twin.z(0.3, randn(2, 4)), solution.z(0.3, randn(2, 4)))


def test_replanner_in_mid_episode():
    planner = fb.Replanner(fb.systems.pendulum(horizon=1.0, dt=0.02))
    planner(0.0, [3.0, 0.0])
    twins = [*copies(planner), *(policy.controller for policy in copies(fb.rl.Policy(planner)))]
    expected = planner(0.02, [2.9, -0.5])
    for twin in twins:
        torch.testing.assert_close(twin(0.02, [2.9, -0.5]), expected)


@pytest.mark.slow
def test_worker_pool():
    problems = [fb.systems.pendulum(mass=mass, dt=0.02) for mass in (1.0, 1.5)]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        solutions = pool.map(fb.solve, problems)
    assert [s.cost for s in solutions] == pytest.approx([fb.solve(p).cost for p in problems])
