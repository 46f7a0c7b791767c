"""Cross terms, targets, fuel, discounts, and dynamics with any dependence on the control."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import torch_fbsde as fb
from tests.references import (
    EULER,
    Linear,
    double,
    double_integrator,
    double_integrator_optimum,
    randn,
)

A, B = double([[1, 0.05], [0, 1]]), double([[0], [0.05]])


class Mass(fb.Dynamics):
    """The double integrator in the general form. Its force is `effect(u)`."""

    def __init__(self, effect=torch.clone, noise=0.5, jitter=0.0):
        super().__init__(2, 1)
        self.effect, self.noise, self.jitter = effect, noise, jitter

    def drift(self, t, x, u):
        return torch.cat([x[..., 1:], self.effect(u)], -1)

    def diffusion(self, t, x):
        return x.new_tensor([[0], [self.noise]])


class JitteryMass(Mass):
    def diffusion(self, t, x, u):
        return torch.stack([0 * u, self.jitter * u], -2)


def first_gain(cross=(0, 0), discount=0.0, R=0.5, jitter=0.0):
    """K and P at the start, for the weights of `double_integrator`."""
    P, fade = double([4, 1]).diag(), math.exp(-0.05 * discount)
    for _ in range(20):
        H = 0.05 * double([cross]) + fade * B.T @ P @ A
        K = H / (0.05 * R + fade * (B.T @ P @ B + 0.05 * jitter**2 * P[1, 1]))
        P = 0.05 * double([2, 1]).diag() + fade * A.T @ P @ A - H.T @ K
    return K, P


def assert_gain(problem, K):
    x = double([1, 0]) + 0.1 * randn(5, 2)
    torch.testing.assert_close(fb.solve(problem).controller(0.0, x), -x @ K.T, rtol=0, atol=2e-4)


@given(st.floats(-0.5, 0.5), st.floats(-0.4, 0.4), st.floats(0, 3))
@pytest.mark.slow
def test_cross_terms_and_discounts(first, second, discount):
    cost = fb.QuadraticCost([2, 1], 0.5, [4, 1], cross=[[first], [second]])
    problem = double_integrator(discount=discount).replace(cost=cost)
    assert_gain(problem, first_gain((first, second), discount)[0])


def test_the_general_form_of_a_linear_problem():
    cost = fb.Cost(
        lambda t, x, u: x[..., 0] ** 2 + x[..., 1] ** 2 / 2 + u[..., 0] ** 2 / 4,
        lambda x: x**2 @ double([2, 0.5]),
    )
    assert_gain(double_integrator().replace(dynamics=Mass(), cost=cost), first_gain()[0])


def test_a_control_without_weight():
    problem = double_integrator().replace(cost=fb.QuadraticCost([2, 1], 0, [4, 1]))
    assert_gain(problem.replace(control_limits=(-200, 200)), first_gain(R=0)[0])
    with pytest.raises(ValueError, match=r"no minimum: u\[0\] .* fuel or control_limits"):
        fb.solve(problem)


@pytest.mark.parametrize("jitter", [0.3, 1.5])
def test_noise_that_the_control_makes(jitter):
    problem = double_integrator().replace(dynamics=JitteryMass(jitter=jitter))
    assert_gain(problem, first_gain(jitter=jitter)[0])


@pytest.mark.slow
def test_a_diffusion_that_ignores_its_control_changes_nothing():
    class Declared(Mass):
        def diffusion(self, t, x, u):
            return super().diffusion(t, x)

    declared = fb.solve(saturating().replace(dynamics=Declared(torch.tanh)))
    assert declared.cost == pytest.approx(fb.solve(saturating()).cost, rel=1e-9)


class Wealth(fb.Dynamics):
    def __init__(self, unit):
        super().__init__(1, 1)
        self.unit = unit

    def drift(self, t, x, u):
        return x * (0.02 + 0.06 * u / self.unit)

    def diffusion(self, t, x, u):
        return (0.2 * x * u / self.unit).unsqueeze(-1)


@pytest.mark.parametrize(
    ("aversion", "limits", "unit"),
    [(3, None, 1), (3, (-1e4, 1e4), 1), (5, (0, math.inf), 1e3), (1.5, None, 1e-3)],
)
@pytest.mark.slow
def test_a_control_whose_only_price_is_its_noise(aversion, limits, unit):
    """Without the noise there is no minimum. With it, Merton's share is 1.5 / aversion."""
    cost = fb.Cost(terminal=lambda x: x[..., 0] ** (1 - aversion), control=0)
    solution = fb.solve(
        fb.ControlProblem(Wealth(unit), cost, [1], 1, 0.02, control_limits=limits, **EULER)
    )
    shares = solution.controller(double([0, 0.5]), double([[1], [1.05]])) / unit
    assert solution.converged and (shares - 1.5 / aversion).abs().max() < 0.02


def test_a_control_target_cancels_a_weight():
    cost = fb.QuadraticCost([2, 1], 0.5, [4, 1], control_target=[9.81])
    problem = double_integrator().replace(dynamics=Mass(lambda u: u - 9.81), cost=cost)
    x, (*_, K) = double([1.1, 0.2]), double_integrator_optimum(double_integrator())[0]
    torch.testing.assert_close(fb.solve(problem).controller(0.0, x), 9.81 - K @ x)


def test_targets_as_tables_are_targets_as_functions():
    def states(t):
        return torch.stack([t.sin(), t.cos()], -1)

    def controls(t):
        return -t.sin()[..., None]

    problem = double_integrator()
    costs = [
        fb.solve(problem.replace(cost=fb.QuadraticCost(2, 0.5, 4, x, control_target=u))).cost
        for x, u in [(states, controls), (states(problem.times), controls(problem.times))]
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)
    with pytest.raises(ValueError, match=r"target has shape \(7, 2\).* \(21, 2\)"):
        problem.replace(cost=fb.QuadraticCost(2, 0.5, 4, torch.zeros(7, 2)))


def test_fuel_gives_a_dead_zone():
    """In one step, the best push is the soft threshold of the distance."""
    cost = fb.QuadraticCost(0, 1, 1, fuel=[0.4])
    problem = fb.ControlProblem(Linear([[0]], [[1]], [[0.1]]), cost, [1.0], 1.0, 1.0, **EULER)
    x = double([[1.0], [0.3], [-0.2], [-2]])
    expected = -torch.nn.functional.softshrink(x, 0.4) / 2
    torch.testing.assert_close(fb.solve(problem).controller(0.0, x), expected, rtol=0, atol=1e-5)


def saturating(noise=0.5, **changes):
    return double_integrator(**changes).replace(dynamics=Mass(torch.tanh, noise))


def test_an_actuator_that_saturates():
    def cost(controls):
        x, total = np.array([1.0, 0.0]), 0.0
        for u in controls:
            total += 0.025 * (2 * x[0] ** 2 + x[1] ** 2 + 0.5 * u**2)
            x = x + 0.05 * np.array([x[1], math.tanh(u)])
        return total + 2 * x[0] ** 2 + 0.5 * x[1] ** 2

    best = optimize.minimize(cost, np.zeros(20)).fun
    assert fb.solve(saturating(0.0)).cost == pytest.approx(best, rel=1e-5)


def test_only_a_required_parameter_gets_the_control():
    weights = double([1, 0.5])
    plain = double_integrator()
    for running in (lambda t, x, w=weights: x**2 @ w, lambda *both: both[-1] ** 2 @ weights):
        cost = fb.Cost(running, lambda x: x**2 @ double([2, 0.5]), 0.5)
        assert_gain(plain.replace(cost=cost), first_gain()[0])


@pytest.mark.parametrize(
    "cost",
    [
        fb.Cost(terminal=lambda x: -(x[..., 0] ** 2), control=0.1),
        fb.Cost(lambda t, x, u: x[..., 0] ** 2 - u[..., 0] ** 2),
    ],
)
@pytest.mark.filterwarnings("ignore::torch_fbsde.ConvergenceWarning")
def test_a_problem_without_a_minimum_says_so(cost):
    solution = fb.solve(double_integrator().replace(cost=cost))
    assert solution.status == "unbounded" and "no minimum" in solution.reason


@pytest.mark.slow
def test_variations_together_match_separate_solves():
    problems = [saturating(x0=[start, 0]) for start in (1, -0.5, 2)] + [double_integrator()]
    for together, problem in zip(fb.solve_many(problems), problems, strict=True):
        assert together.cost == pytest.approx(fb.solve(problem).cost, rel=0.005)
