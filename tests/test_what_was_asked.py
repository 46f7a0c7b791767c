"""A solve uses the basis, regressor and method that it was given, or says that it did not."""

import dataclasses
import functools
import math

import pytest
import torch
from torch.distributions import Normal

import torch_fbsde as fb
from tests.references import EULER, double, double_integrator
from tests.test_final_check import Gain, walker
from tests.test_methods import fit
from torch_fbsde._core.signature import signature
from torch_fbsde.methods import Auto, Chain, Girsanov, Method, TrajectoryOptimisation, paper

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


class Squares(torch.nn.Module):
    def __init__(self, more=None):
        super().__init__()
        self.more = more

    def forward(self, z):
        squares = [z, z * z, z[..., :1] * z[..., 1:]]
        return torch.cat([*squares, self.more(z)] if self.more else squares, -1)


class Cubes(Squares):
    def forward(self, z):
        return torch.cat([super().forward(z), z**3], -1)


class Useless(fb.Regressor):
    def fit(self, features, targets):
        return features.new_zeros(features.shape[-1])


class Counting(fb.Regressor):
    calls = 0

    def fit(self, features, targets):
        Counting.calls += 1
        return torch.linalg.pinv(features) @ targets


def holds(solution, kind):
    return any(isinstance(part, kind) for part in solution.controller.modules())


def test_a_basis_whose_fits_are_all_rejected():
    solution = fb.solve(fb.systems.pendulum(dt=0.1), basis=fb.Radial(16))
    assert solution.converged == holds(solution, fb.Radial)


@pytest.mark.parametrize("is_chained", [False, True])
def test_a_regressor_whose_fits_are_all_rejected(is_chained):
    given = {"method": Chain(Girsanov(), Girsanov(regressor=Useless()))}
    solution = fb.solve(double_integrator(), **(given if is_chained else {"regressor": Useless()}))
    assert solution.status == "fit_failed" and "your regressor" in solution.reason
    assert solution.cost == pytest.approx(fb.solve(double_integrator()).cost, rel=1e-3)


def test_a_regressor_is_used_without_noise():
    Counting.calls = 0
    assert fb.solve(double_integrator(noise=0), regressor=Counting()).converged
    assert Counting.calls >= 20


@pytest.mark.slow
def test_a_basis_is_used_where_there_is_a_closed_form():
    problem = fb.ControlProblem(
        walker(), fb.QuadraticCost(1, 1), [1.0], math.inf, 0.1, discount=1, **EULER
    )
    solution = fb.solve(problem, basis=fb.Spline(40))
    assert solution.converged and holds(solution, fb.Spline)
    assert solution.cost == pytest.approx(fb.solve(problem).cost, rel=0.01)
    assert fb.solve(problem, basis=fb.Spline(40), method=Auto(learn=False)).status == "fit_failed"


def test_a_basis_that_a_binding_constraint_leaves_unused():
    problem = double_integrator(constraints=[fb.TerminalConstraint(lambda x: x[..., 0] - 0.1)])
    assert fb.solve(problem, basis=fb.Chebyshev(2)).converged  # A plan's value is on that.
    assert fb.solve(problem, basis=fb.Chebyshev(3)).status == "fit_failed"


@pytest.mark.parametrize("second", [Cubes(), Squares(torch.tanh)], ids=["larger", "as large"])
@pytest.mark.slow
def test_a_chain_tells_two_bases_apart(second):
    problem, first = fb.systems.pendulum(x0=[0.5, 0], horizon=0.5, dt=0.05), Squares(torch.sin)
    calls = []
    second.register_forward_hook(lambda *_: calls.append(1))
    solution = fb.solve(problem, method=Chain(Girsanov(basis=first), Girsanov(basis=second)))
    assert solution.converged and len(calls) > 50
    assert solution.cost == pytest.approx(fb.solve(problem).cost, rel=0.02)


@pytest.mark.parametrize(
    "make, other",
    [
        (lambda: Gain([[-2.0, -2.0]]), Gain([[-2.0, -9.0]])),
        (lambda: Girsanov(basis=Squares(torch.sin)), Girsanov(basis=Squares(torch.cos))),
    ],
    ids=["method", "basis"],
)
def test_resuming_tells_them_apart(make, other, tmp_path):
    problem, checkpoint = double_integrator(dt=0.2), tmp_path / "epoch=0.ckpt"
    expected, _ = fit(problem, make(), tmp_path)
    assert fit(problem, make(), tmp_path, ckpt_path=checkpoint)[0].cost == expected.cost
    with pytest.raises(ValueError, match="your own method, basis or regressor changed"):
        fit(problem, other, tmp_path, ckpt_path=checkpoint)


@dataclasses.dataclass
class Holder(Method):
    setting: object
    iterations: int = 5


def power(k):
    return lambda z: z**k


def test_signatures_differ_where_settings_do():
    def settings():
        functions = [power(2), power(3), lambda z: z + 1, lambda z: z - 1, torch.sin, torch.cos]
        layers = [torch.nn.Linear(2, 3), torch.nn.Linear(2, 4), torch.nn.ELU(), torch.nn.ELU(2.0)]
        values = [0.1, 9, "a", [1, 2], {"a": 1}, {"a": 2}, double([1.0]), double([2.0])]
        bound = [functools.partial(torch.pow, exponent=k) for k in (2, 3)]
        return [*functions, *layers, *values, *bound, Squares(), Cubes(), object()]

    def signed(setting, iterations=5):
        chain = Chain(TrajectoryOptimisation(), Holder(setting, iterations))
        return signature([chain], (Method,))

    first = [signed(each) for each in settings()]
    assert len(set(first)) == len(first)
    assert first == [signed(each, 50) for each in settings()]  # The layers begin at random.


@pytest.mark.parametrize(
    "changes",
    [
        {"sensor": fb.Sensor(lambda t, x: x, 0.1)},
        {"x0": Normal(double([1, 0]), 0.5)},
        {"domain": {"lower": [-2, -2], "upper": [2, 2]}},
        {"parameters": {"weight": Normal(1.0, 0.1)}},
        {"parameters": {"weight": fb.Free(1.0)}},
    ],
    ids=["sensor", "start", "domain", "drawn", "free"],
)
def test_the_paper_refuses_what_it_would_ignore(changes):
    cost = fb.Cost(lambda t, x, *, weight: weight * x[..., 0] ** 2)
    problem = double_integrator().replace(cost=cost, parameters={"weight": 1.0})
    paper.System(problem)
    with pytest.raises(ValueError, match="Use fb.solve"):
        paper.solve(problem.replace(**changes))
