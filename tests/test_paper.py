"""The paper in one file, against Riccati, and the compiled iteration against that file."""

import ast

import pytest
import torch

import torch_fbsde as fb
from tests.references import Linear, double_integrator, double_integrator_optimum, randn
from torch_fbsde._core.group import Group
from torch_fbsde.backward.designs.cloud import CloudDesign
from torch_fbsde.backward.recursion import backward_pass
from torch_fbsde.methods import paper
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.options import Options
from torch_fbsde.models.choose import model_of
from torch_fbsde.sampling.paths import Cloud


def test_it_imports_only_pytorch():
    with open(paper.__file__, encoding="utf-8") as file:
        nodes = list(ast.walk(ast.parse(file.read())))
    names = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    names |= {name.name for node in nodes if isinstance(node, ast.Import) for name in node.names}
    assert names == {"__future__", "collections.abc", "typing", "torch"}


@pytest.mark.parametrize("fit", [paper.least_squares, paper.gradient_descent])
def test_it_solves_a_linear_quadratic_problem(fit):
    problem = double_integrator(dt=0.01)
    policy, values = paper.solve(problem, iterations=2, spread=0.5, fit=fit)
    P, c, K = double_integrator_optimum(problem)[0]
    x = problem.x0 + 0.3 * randn(5, 2)
    torch.testing.assert_close(values[0](x)[0], 0.5 * ((x @ P) * x).sum(1) + c, rtol=0.03, atol=0)
    torch.testing.assert_close(policy(0.0, x), -x @ K.T, rtol=0.1, atol=0)


def distance_on_the_same_paths(dt):
    """Between the two backward passes, in the value's gradient at the start."""
    problem = fb.systems.pendulum(x0=[0.5, 0], horizon=0.4, dt=dt)
    system, steps = paper.System(problem), len(problem.times) - 1
    idle = paper.Quadratic(*(problem.x0.new_zeros(shape) for shape in ((), 2, (2, 2))))
    paths = paper.sample(system, [idle] * steps, problem.x0 + 0.2 * randn(500, 2), 1.0, 1)
    expected = paper.regress(system, paths, paper.least_squares)[0](paths.states[0])[1]

    context = Context(model_of(problem), Options(), Group())
    fast, x = context.local_candidate(), paths.states
    fast.target = "published"
    design = CloudDesign(fast.value, fb.LeastSquares(), 0 * problem.x0, Group(), 0, native=True)
    clouds = [Cloud(steps, x[-1:]), Cloud(0, x[:-1], x[1:], paths.controls)]
    backward_pass(map(design.place, clouds), design, fast.backup, steps, Group())
    return float((fast.value.jet(0, x[0]).gradient - expected).norm() / expected.norm())


def test_the_compiled_backward_pass_approaches_it_as_dt_shrinks():
    coarse, fine = map(distance_on_the_same_paths, (0.004, 0.001))
    assert fine < 0.005 and coarse / fine > 3


@pytest.mark.slow
def test_both_swing_the_pendulum_up_alike():
    problem = fb.systems.pendulum(dt=0.01)
    policy, _ = paper.solve(problem, paths=1000)
    fast = fb.solve(problem, method=fb.methods.Girsanov(target="published", paths=1000))
    ours, theirs = (fb.simulate(problem, each, 200) for each in (fast.controller, policy))
    assert float(ours.costs.mean()) == pytest.approx(float(theirs.costs.mean()), rel=0.002)
    torch.testing.assert_close(ours.states.mean(1), theirs.states.mean(1), rtol=0, atol=0.15)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"control_limits": (-1, 1)}, "no limits"),
        ({"cost": fb.QuadraticCost(1, 1, fuel=[1])}, "cost ½ uᵀRu"),
        ({"dynamics": Linear([[0, 1], [0, 0]], [[0], [1]], [[1], [0]])}, "G = ΣΓ"),
    ],
)
def test_it_names_the_assumption_that_fails(changes, message):
    with pytest.raises(ValueError, match=message):
        paper.solve(double_integrator().replace(**changes))
