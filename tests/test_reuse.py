"""A solve is of the problem as it is now, whatever was solved before it or beside it."""

import math
import os
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torch_fbsde as fb
from benchmarks.tasks import GENERAL
from tests.commands import ROOT
from tests.references import Linear, double, double_integrator
from torch_fbsde.methods import Auto

STIFFNESS = 1.0


class Spring(fb.Dynamics):
    """Its stiffness is the product of numbers that are kept in every kind of place."""

    shared = 1.0

    def __init__(self, own=1.0):
        super().__init__(2, 1)
        self.own, self.whole, self.array = own, 1, np.ones(1)
        self.single, self.table = torch.ones(1), {"k": double([1.0])}
        self.mask = torch.tensor([True, False])
        self.rule = lambda x: x

    def drift(self, t, x):
        stiffness = STIFFNESS * self.shared * self.own * self.whole * float(self.array[0])
        force = -stiffness * self.single * self.table["k"] * self.rule(x[..., :1])
        return torch.cat([x[..., 1:], force - (x * self.mask).sum(-1, keepdim=True)], -1)

    def control_matrix(self, t, x):
        return x.new_tensor([[0.0], [1.0]])

    def diffusion(self, t, x):
        return x.new_tensor([[0.0], [0.3]])


def spring(dynamics=None, **changes):
    return double_integrator(dt=0.025, **changes).replace(dynamics=dynamics or Spring())


def value(solution):
    return float(solution.value(0.0, solution.problem.x0))


def eager_value(problem, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TORCH_FBSDE_NATIVE", "0")
        return value(fb.solve(problem.replace()))


CHANGES = {
    "global": lambda p, patch: patch.setitem(globals(), "STIFFNESS", 3.0),
    "class": lambda p, patch: patch.setattr(Spring, "shared", 3.0),
    "method": lambda p, patch: patch.setattr(Spring, "drift", lambda self, t, x: -x),
    "float": lambda p, _: setattr(p.dynamics, "own", 3.0),
    "integer": lambda p, _: setattr(p.dynamics, "whole", 3),
    "function": lambda p, _: setattr(p.dynamics, "rule", lambda x: 3 * x),
    "array": lambda p, _: p.dynamics.array.fill(3),
    "float32": lambda p, _: p.dynamics.single.fill_(3),
    "float64": lambda p, _: p.dynamics.table["k"].fill_(3),
    "mask": lambda p, _: p.dynamics.mask.logical_not_(),
    "cost": lambda p, _: setattr(p, "cost", fb.QuadraticCost([9, 1], 0.5, [4, 1])),
    "start": lambda p, _: p.x0.fill_(0.5),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_second_solve_sees_every_change(name, monkeypatch):
    problem = spring()
    before = value(fb.solve(problem))
    CHANGES[name](problem, monkeypatch)
    after = value(fb.solve(problem))
    assert after == pytest.approx(eager_value(problem, monkeypatch), rel=1e-7)
    assert abs(after / before - 1) > 0.01


def _wall(t, x, speed=0.15):
    return -x[..., 1] - speed


def _wider_wall(t, x, speed=0.15):
    return -x[..., 1] - 4 * speed


def _final(x, weight=1.0):
    return weight * x.square().sum(-1)


EDITS = {
    "a constraint's code": lambda patch, _: patch.setattr(_wall, "__code__", _wider_wall.__code__),
    "a constraint's default": lambda patch, _: patch.setattr(_wall, "__defaults__", (0.6,)),
    "the terminal cost": lambda patch, _: patch.setattr(_final, "__defaults__", (9.0,)),
    "a network's mode": lambda _, network: network.eval(),
    "a library": lambda patch, _: patch.setattr(math, "tau", 20.0),
}


@pytest.mark.parametrize("name", EDITS)
def test_a_second_solve_sees_code_that_was_edited_in_place(name, monkeypatch):
    class Network(torch.nn.Module):
        def forward(self, x):
            return (1 if self.training else 5) * math.tau * x[..., 0] ** 2

    network = Network()
    cost = fb.Cost(lambda t, x: network(x), _final)
    problem = double_integrator(0.0, dt=0.02, constraints=[fb.Constraint(_wall)]).replace(cost=cost)
    before = value(fb.solve(problem))
    EDITS[name](monkeypatch, network)
    after = value(fb.solve(problem))
    assert after == pytest.approx(eager_value(problem, monkeypatch), rel=1e-6)
    assert abs(after / before - 1) > 0.01


def test_a_network_that_has_become_random_is_refused():
    dropout = torch.nn.Dropout(0.01).eval()
    problem = double_integrator().replace(cost=fb.Cost(lambda t, x: dropout(x).square().sum(-1)))
    dropout.train()
    with pytest.raises(ValueError, match="running cost draws random numbers"):
        fb.solve(problem, method=Auto(learn=False), iterations=1)


def test_a_repeat_is_exact():
    problem = spring()
    assert fb.solve(problem).history == fb.solve(problem).history


@pytest.mark.parametrize("name", ["Merton", "ChanceWall", "BrysonDenham"])
def test_a_solve_leaves_nothing_for_the_next(name):
    first = fb.solve(GENERAL[name].problem(), seed=1).history
    fb.solve(problem := GENERAL[name].problem(), seed=0)
    assert fb.solve(problem, seed=1).history == first


class Branching(Spring):
    def drift(self, t, x):
        return super().drift(t, x) * (2 if self.own > 2 else math.cos(self.own))


@pytest.mark.parametrize("kind", [Spring, Branching])
@pytest.mark.slow
def test_a_batch_has_each_problems_own_parameters(kind, monkeypatch):
    problems = [spring(kind(own), x0=[1, own / 4]) for own in (0.5, 1.0, 3.0)]
    for together, problem in zip(fb.solve_many(problems), problems, strict=True):
        assert value(together) == pytest.approx(eager_value(problem, monkeypatch), rel=1e-7)
        assert type(together.controller.policy.dynamics.own) is float


def test_a_failure_does_not_harm_the_rest_of_a_mixed_batch():
    hopeless = spring(Spring(-1e9))
    problems = [spring(), hopeless, fb.systems.pendulum(dt=0.025), spring(Spring(2.0))]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solutions = fb.solve_many(problems, method=Auto(learn=False))
    assert [each.converged for each in solutions] == [True, False, True, True]
    assert any("problems[1] did not converge" in str(each.message) for each in caught)
    for k in (0, 2, 3):
        assert value(solutions[k]) == pytest.approx(value(fb.solve(problems[k])), rel=1e-7)


@pytest.mark.parametrize(
    "pool", [ThreadPoolExecutor, pytest.param(ProcessPoolExecutor, marks=pytest.mark.slow)]
)
def test_an_executor_gives_the_results_of_separate_solves(pool):
    light, heavy = (fb.systems.pendulum(mass=mass, dt=0.1) for mass in (0.8, 1.2))
    problems = [light, light.replace(domain=(-9, 9)), heavy]  # A domain takes no guess.
    with pool(2) as executor, pytest.raises(ValueError, match=r"problems\[1\]") as caught:
        fb.solve_many(problems, executor=executor, seed=3, initial_control=0.0)
    for k in (0, 2):
        solution = caught.value.solutions[k]
        alone = fb.solve(problems[k], seed=3, initial_control=0.0)
        assert solution.cost == alone.cost
        assert torch.equal(solution.controller(0.0, [3, 0]), alone.controller(0.0, [3, 0]))
        assert not solution.problem.x0.is_shared()


class Refusing(Spring):
    def drift(self, t, x):
        if x.shape[0] >= 40:
            raise ZeroDivisionError("too many states")
        return super().drift(t, x)


def test_an_error_in_one_problem_keeps_the_other_results(monkeypatch):
    problems = [spring(), spring(Refusing()), spring(Spring(2.0))]
    with pytest.raises(ZeroDivisionError, match=r"problems\[1\]") as caught:
        fb.solve_many(problems)
    first, missing, last = caught.value.solutions
    assert missing is None and first.converged
    assert value(last) == pytest.approx(eager_value(problems[2], monkeypatch), rel=1e-7)


@pytest.mark.parametrize(
    "tensor",
    [torch.eye(2).to_sparse(), torch.ones(2).cfloat().conj(), torch.ones(2).to(torch.float8_e5m2)],
    ids=["sparse", "conjugate", "float8"],
)
def test_a_tensor_that_cannot_be_watched_does_no_harm(tensor):
    (dynamics := Spring()).spare = [tensor]
    assert value(fb.solve(spring(dynamics))) == pytest.approx(value(fb.solve(spring())))


class Fatal(Linear):
    """It ends the process of any worker that solves it."""

    def __init__(self):
        super().__init__([[0, 1], [0, 0]], [[0], [1]], [[0], [0.5]])
        self.parent = os.getpid()

    def drift(self, t, x):
        return super().drift(t, x) if os.getpid() == self.parent else os._exit(1)


@pytest.mark.slow
def test_jobs_of_submitit_outlive_one_that_dies(tmp_path, monkeypatch):
    submitit = pytest.importorskip("submitit")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    problems = [double_integrator().replace(dynamics=Fatal()), double_integrator()]
    with pytest.raises(RuntimeError) as caught:
        fb.solve_many(problems, executor=submitit.LocalExecutor(tmp_path))
    lost, kept = caught.value.solutions
    assert lost is None and kept.cost == pytest.approx(fb.solve(problems[1]).cost)
