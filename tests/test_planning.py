"""Scales, local models and the planner, without a solve."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import torch_fbsde as fb
from benchmarks.tasks import TASKS
from tests import cases
from tests.references import (
    EULER,
    Linear,
    double,
    double_integrator,
    double_integrator_optimum,
    randn,
)
from torch_fbsde.evaluation.final_check import plan_fault
from torch_fbsde.models.choose import model_of
from torch_fbsde.models.scales import measure
from torch_fbsde.planning.derivatives import linearise
from torch_fbsde.planning.interior import Planner
from torch_fbsde.planning.program import Program
from torch_fbsde.planning.search import find_plans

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
            model_of(fb.ControlProblem(dynamics, weights, x * double([2, 0]), t, t / 20, **EULER))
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


def test_a_state_that_only_steering_reaches_has_a_scale():
    """The thrust moves it by cos(π / 2), which is rounding and no size."""
    assert measure(model_of(TASKS["FreeFlyingRobot"].problem())).state.min() > 0.1


def test_a_drift_that_is_rounding_sets_no_scale():
    """A cart is paid for its distance, and rests at a balance that is exact or only nearly so."""

    def scales(rounding):
        dynamics = Linear([[0.0, rounding], [0.0, 0.0]], [[1.0], [0.0]], [[0.0], [0.0]])
        cost = fb.Cost(terminal=lambda x: -x[..., 0], control=1.0)
        return measure(model_of(fb.ControlProblem(dynamics, cost, [0, math.pi], 1.0, 0.1, **EULER)))

    exact, near = scales(0.0), scales(math.sin(math.pi))
    assert near.cost == pytest.approx(exact.cost)
    torch.testing.assert_close(near.control, exact.control)


def program_of(problem):
    model = model_of(problem)
    return Program(model, measure(model))


@pytest.mark.parametrize("make", [fb.systems.cartpole, cases.speed_times_steering])
def test_expansion_matches_autograd(make):
    program = program_of(make())
    model, n, unit = program.model, program.model.state_dim, program.unit
    z = 0.1 * randn(model.steps + 1, 1, program.dim)
    z[..., n:] += model.clip(model.rest + 1) / unit[n:] * (model.limits is not None)
    z[..., n:] = program.inside(z[..., n:], 0.3)
    costates, multipliers = randn(model.steps, 1, n), randn(model.steps + 1, 1, program.size)
    expansion, hessian = Planner(program).expand(z, (costates, multipliers))

    def stage(z):
        at = (model.times[3], *(z * unit).split([n, model.control_dim]), model.dt[3])
        return torch.cat([model.cost(*at)[None] / program.scales.cost, model.step(*at) / unit[:n]])

    slopes = torch.autograd.functional.jacobian(stage, z[3, 0])
    torch.testing.assert_close(expansion.slopes[3, 0, : 1 + n], slopes, rtol=1e-4, atol=1e-7)
    weights = torch.cat([double([1]), costates[3, 0]])
    curvatures = torch.autograd.functional.hessian(lambda z: stage(z) @ weights, z[3, 0])
    torch.testing.assert_close(hessian[3, 0], curvatures, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("room", [0.3, 1e-9])
def test_rough_slopes_hold_up_to_the_limits(room):
    program = program_of(fb.systems.cartpole_limited())
    z = 0.1 * randn(program.model.steps + 1, 1, program.dim)
    z[..., -1:] = program.inside(100 * z[..., -1:], room)
    values, slopes, _ = program.derivatives.expand(program, z, None)
    rough = linearise(program, z)
    torch.testing.assert_close(rough[..., 0], values[:-1, :, 1:5])
    torch.testing.assert_close(rough[..., 1:], slopes[:-1, :, 1:5], rtol=1e-3, atol=1e-5)


@given(st.integers(0, 10**6))
def test_one_pass_solves_a_linear_problem_from_any_guess(seed):
    program = program_of(problem := double_integrator())
    states = torch.cat([problem.x0.expand(1, 3, 2), randn(20, 3, 2, seed=seed)])
    planner, z = Planner(program), program.scaled(states, randn(20, 3, 1, seed=seed))
    x, u = (planner.improve(planner.begin(z, 1e-3)).z * program.unit).split(2, -1)
    gains = torch.stack([K for *_, K in double_integrator_optimum(problem)])
    torch.testing.assert_close(u[:-1], -x[:-1] @ gains.mT, rtol=0, atol=1e-5)
    torch.testing.assert_close(x[1:], x[:-1] + 0.05 * torch.cat([x[..., 1:], u], -1)[:-1])


@pytest.mark.parametrize("limit", [5, 4])
def test_a_plan_within_limits_is_scipys(limit):
    def cost(controls):
        angle, speed, total = 0.3, 0.0, 0.0
        for u in controls:
            total += 0.025 * (10 * angle**2 + speed**2 + u**2)
            push = u + 9.81 * math.sin(angle) - 0.1 * speed
            angle, speed = angle + 0.05 * speed, speed + 0.05 * push
        return total + 50 * angle**2 + 5 * speed**2

    best = optimize.minimize(cost, np.full(20, -3.0), bounds=[(-limit, limit)] * 20)
    problem = fb.systems.pendulum(x0=[0.3, 0], horizon=1.0, dt=0.05)
    program = program_of(problem.replace(control_limits=(-limit, limit)))
    plan = find_plans(Planner(program), 0)[0]
    assert plan.converged and 0.98 * limit < plan.controls.abs().max() < limit
    assert plan.cost == pytest.approx(best.fun, rel=2e-3)


def test_a_plan_that_jumps_is_noticed():
    program = program_of(double_integrator())
    plan, rest = find_plans(Planner(program), 0)[0], (program.model, program.scales)
    assert plan_fault(*rest, plan) is None
    plan.states[10:, 0] -= 0.5
    verdict = plan_fault(*rest, plan)
    assert verdict.status == "infeasible_plan" and "x[0] add up to 0.5" in verdict.reason


def test_a_plan_leaves_the_ridge_of_a_symmetric_cost():
    """At a constant speed v, the cost is v² / 2 + 10 (v² − 1)², which is least at v² = 39 / 40."""
    cost = fb.Cost(lambda t, x: 0 * x[..., 0], lambda x: 10 * (x[..., 0] ** 2 - 1) ** 2, 1)
    problem = fb.ControlProblem(Linear([[0]], [[1]], [[0]]), cost, [0], 1.0, 0.05, **EULER)
    assert fb.solve(problem).cost == pytest.approx(39 / 80 + 10 / 40**2, rel=1e-3)
