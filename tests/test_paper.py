"""The paper in one file, against Riccati, and the compiled iteration against that file."""

import ast

import pytest
import torch

import torch_fbsde as fb
from tests.references import Linear, double_integrator, double_integrator_optimum, randn
from torch_fbsde.methods import paper


def test_it_imports_only_pytorch():
    with open(paper.__file__, encoding="utf-8") as file:
        nodes = list(ast.walk(ast.parse(file.read())))
    names = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    names |= {name.name for node in nodes if isinstance(node, ast.Import) for name in node.names}
    assert names == {"__future__", "collections.abc", "contextlib", "typing", "torch"}


@pytest.mark.parametrize(
    "fit", [paper.least_squares, pytest.param(paper.gradient_descent, marks=pytest.mark.slow)]
)
def test_it_solves_a_linear_quadratic_problem(fit):
    problem = double_integrator(dt=0.01)
    policy, values = paper.solve(
        problem, iterations=2, paths=8000, spread=0.5, fit=fit, first_samples=0
    )
    P, c, K = double_integrator_optimum(problem)[0]
    x = problem.x0 + 0.3 * randn(5, 2)
    torch.testing.assert_close(values[0](x)[0], 0.5 * ((x @ P) * x).sum(1) + c, rtol=0.03, atol=0)
    torch.testing.assert_close(policy(0.0, x), -x @ K.T, rtol=0.1, atol=0)


def test_the_library_s_backward_pass_agrees_with_it_on_the_same_paths():
    problem = fb.systems.pendulum(x0=[0.5, 0], horizon=0.4)
    paths = fb.simulate(problem, 0, paths=500, exploration=10.0)
    x = paths.states
    theirs = paper.Paths(x[:-1], paths.controls, x[1:], 0.0)
    expected = paper.regress(paper.System(problem), theirs, paper.least_squares)[0](x[0])[1]
    value = fb.ValueFunction(problem)
    fb.backward_pass(problem, paths, value, target="published")
    assert (value.gradient(0.0, x[0]) - expected).norm() < 0.005 * expected.norm()


@pytest.mark.slow
def test_it_swings_the_cart_pole_up_from_no_guess():
    problem = fb.systems.cartpole(dt=0.02)
    policy, _ = paper.solve(problem, paths=1000)
    assert fb.evaluate(problem, policy, 1000)[0] < 1.02 * fb.solve(problem).cost


@pytest.mark.slow
def test_both_swing_the_pendulum_up_alike():
    problem = fb.systems.pendulum(dt=0.01)
    policy, _ = paper.solve(problem, paths=1000, first_samples=1)
    fast = fb.solve(problem, method=fb.methods.Girsanov(target="published", paths=1000))
    ours, theirs = (fb.simulate(problem, each, 200) for each in (fast.controller, policy))
    assert float(ours.costs.mean()) == pytest.approx(float(theirs.costs.mean()), rel=0.002)
    torch.testing.assert_close(ours.states.mean(1), theirs.states.mean(1), rtol=0, atol=0.15)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"control_limits": (-1, 1)}, "has control_limits"),
        ({"cost": fb.QuadraticCost(1, 1, fuel=[1])}, "cost ½ uᵀRu"),
        ({"dynamics": Linear([[0, 1], [0, 0]], [[0], [1]], [[1], [0]])}, "G = ΣΓ"),
    ],
)
def test_it_names_the_assumption_that_fails(changes, message):
    with pytest.raises(ValueError, match=message):
        paper.solve(double_integrator().replace(**changes))
