"""Scales, local models and the planner, without a solve."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch_fbsde.planning.shooting import Anchors, Shooting

import torch_fbsde as fb
from tests.references import Linear, double, double_integrator, double_integrator_optimum, randn
from torch_fbsde.models.base import Widths
from torch_fbsde.models.choose import model_of
from torch_fbsde.models.scales import measure

exponents = st.floats(-3, 3)


@given(exponents, exponents, exponents, exponents, exponents)
def test_scales_follow_the_units(position, speed, control, time, cost):
    def scales(x, u, t, c):
        x = double(x)
        A, B = (
            double([[0, 1], [-1, 0]]) * x[:, None] / x / t,
            double([[0], [1]]) * x[:, None] / u / t,
        )
        dynamics = Linear(A, B, double([[0], [0.3]]) * x[:, None] / t**0.5)
        weights = fb.QuadraticCost(c / t / x**2, c / t / u**2, 5 * c / x**2)
        return measure(
            model_of(fb.ControlProblem(dynamics, weights, x * double([2, 0]), t, t / 20))
        )

    x, u, t, c = [10**position, 10**speed], 10**control, 10**time, 10**cost
    plain, scaled = scales([1, 1], 1, 1, 1), scales(x, u, t, c)
    torch.testing.assert_close(scaled.state / double(x), plain.state)
    assert (float(scaled.control) / u, scaled.cost / c) == pytest.approx(
        (float(plain.control), plain.cost)
    )


def test_the_goal_of_a_general_cost_is_its_nearest_minimum():
    cost = fb.Cost(lambda t, x: 1 - (x[..., 0] - 0.5).cos())
    problem = double_integrator(x0=[2.0, 0.7]).replace(cost=cost)
    goal = measure(model_of(problem)).goal[-1]
    torch.testing.assert_close(goal, double([0.5, 0.7]), rtol=0, atol=0.01)


def test_control_scale_stays_within_the_limits():
    assert float(measure(model_of(double_integrator(control_limits=(-0.1, 0.3)))).control) == 0.2


@pytest.mark.parametrize("make", [fb.systems.cartpole, fb.systems.gym_pendulum])
def test_expansion_matches_autograd(make):
    model = model_of(make())
    n, t, dt = model.state_dim, model.times[3], model.dt[3]
    x, u, width = 0.5 * randn(n), randn(1), torch.full((n,), 1e-4).double()
    offsets = torch.cat([0 * width[None], width.diag(), -width.diag()])
    expansion = model.expand(t, x, u, dt, Widths(width, offsets, 10 * width, None))
    jacobian = torch.autograd.functional.jacobian
    slopes = jacobian(lambda x, u: model.step(t, x, u, dt), (x, u))
    torch.testing.assert_close((expansion.A, expansion.B), slopes)
    gradients = jacobian(lambda x, u: model.cost(t, x, u, dt), (x, u))
    torch.testing.assert_close((expansion.q, expansion.r), gradients)


def planner(problem):
    model = model_of(problem)
    return Shooting(model, scales := measure(model)), scales


@given(st.integers(0, 10**6))
def test_one_pass_solves_a_linear_problem_from_any_anchors(seed):
    problem = double_integrator()
    states = torch.cat([problem.x0.expand(1, 3, 2), randn(20, 3, 2, seed=seed)])
    anchors, _ = planner(problem)[0].improve(Anchors.through(states, randn(20, 3, 1, seed=seed)))
    gains = torch.stack([K for *_, K in double_integrator_optimum(problem)])
    torch.testing.assert_close(anchors.controls, -anchors.states[:-1] @ gains.mT)
    x, u = anchors.states, anchors.controls
    torch.testing.assert_close(x[1:], x[:-1] + 0.05 * torch.cat([x[:-1, :, 1:], u], -1))
