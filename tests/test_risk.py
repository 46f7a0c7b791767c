"""The objective log E exp(θ J) / θ."""

import math

import pytest
import torch

import torch_fbsde as fb
from tests.references import EULER, Linear, double, double_integrator, randn
from torch_fbsde.methods import ActorCritic, Girsanov, TrajectoryOptimisation, ValueIteration
from torch_fbsde.models.objective import Entropic


def whittle(problem):
    """The value at the start and the first control of `double_integrator`."""
    d, dt, theta = problem.dynamics, float(problem.times[1]), problem.risk_aversion
    eye = torch.eye(2).double()
    A, B, P, c = eye + dt * d.A, dt * d.B, double([4, 1]).diag(), 0
    for _ in problem.times[1:]:
        room = eye - theta * dt * P @ d.S @ d.S.T
        P, c = torch.linalg.solve(room, P), c - room.logdet() / (2 * theta)
        K = torch.linalg.solve(0.5 * dt + B.T @ P @ B, B.T @ P @ A)
        P = dt * double([2, 1]).diag() + A.T @ P @ (A - B @ K)
    return float(P[0, 0] / 2 + c), float(-K[0, 0])


@pytest.mark.parametrize("aversion", [1e-3, 1.5])
@pytest.mark.parametrize("method", [None, TrajectoryOptimisation(), Girsanov()])
def test_a_linear_problem_matches_whittles_recursion(method, aversion, tmp_path):
    problem = double_integrator(risk_aversion=aversion, dt=0.025)
    solution, (value, control) = fb.solve(problem, method=method), whittle(problem)
    solution.controller.save(tmp_path / "law")
    again = fb.load(tmp_path / "law", dynamics=problem.dynamics)
    assert solution.converged and float(again(0.0, problem.x0)) == pytest.approx(control, rel=1e-5)
    assert float(solution.value(0.0, problem.x0)) == pytest.approx(value, rel=1e-5)
    assert solution.cost == pytest.approx(value, abs=4 * solution.cost_stderr)
    assert fb.evaluate(problem, again) == pytest.approx((solution.cost, solution.cost_stderr))


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(ValueIteration(basis=fb.Spline(32)), marks=pytest.mark.slow),
        pytest.param(ActorCritic(), marks=pytest.mark.long),
    ],
)
def test_fitted_methods_come_near_it(method):
    problem = double_integrator(risk_aversion=1.5, domain=(-3, 3))
    solution, (value, _) = fb.solve(problem, method=method), whittle(problem)
    neutral = fb.evaluate(problem, fb.solve(double_integrator()).controller)[0]
    assert solution.converged and solution.cost < min(1.02 * value, neutral)


@pytest.mark.parametrize("limits", [None, (-9, 9)])
def test_too_much_aversion(limits):
    with pytest.warns(fb.ConvergenceWarning, match="infinite.*Lower it"):
        solution = fb.solve(double_integrator(risk_aversion=30, control_limits=limits))
    assert (solution.status, solution.cost, len(solution.history)) == (
        "infinite_objective",
        math.inf,
        1,
    )


def test_the_error_covers_the_objective():
    """For normal costs it is the mean plus θ / 2 times the variance."""
    estimates = [Entropic(1.5).estimate(randn(2000, seed=seed)) for seed in range(200)]
    assert 0.85 < sum(abs(mean - 0.75) < 2 * error for mean, error in estimates) / 200 < 0.99
    costs = randn(2000)
    assert Entropic(1.5).estimate(costs + 1e6).mean == pytest.approx(
        1e6 + Entropic(1.5).estimate(costs).mean, abs=1e-6
    )
    assert Entropic(1e-12).estimate(costs).mean == pytest.approx(float(costs.mean()), abs=1e-9)
    assert Entropic(1.5).gain(costs, costs + 1) == pytest.approx((1, 0), abs=1e-9)


def test_quantiles_and_cvar():
    """The cost is one standard normal number."""
    cost = fb.Cost(terminal=lambda x: x[..., 0], control=1)
    solution = fb.solve(
        fb.ControlProblem(Linear([[0]], [[1e-9]], [[1]]), cost, [0], 1.0, 0.5, **EULER)
    )
    figures = solution.cost_mean, solution.cost_quantile(0.95), solution.cost_cvar(0.95)
    assert figures == pytest.approx((0, 1.645, 2.063), abs=0.06)
    assert solution.cost_cvar(0) == pytest.approx(solution.cost_mean, abs=1e-12)
    with pytest.raises(ValueError, match="share from 0 to 1"):
        solution.cost_quantile(95)


@pytest.mark.slow
def test_a_ledge_is_given_room():
    """On a fine grid of states the optimum is 3.973, and the law for the mean costs 5.585."""
    cost = fb.Cost(lambda t, x: x[..., 0], lambda x: 4 * (1 - (20 * x[..., 0] - 2).tanh()))
    more = {"control_limits": (-1, 1), "stop": lambda t, x: x[..., 0], "risk_aversion": 0.8}
    problem = fb.ControlProblem(Linear([[0]], [[1]], [[0.5]]), cost, [1], 3.0, 0.03, **EULER | more)
    careful, bold = fb.solve(problem), fb.solve(problem.replace(risk_aversion=0))
    assert careful.converged and careful.cost == pytest.approx(3.973, rel=0.05)
    assert careful.stopped < bold.stopped / 3 and careful.cost_mean > bold.cost
