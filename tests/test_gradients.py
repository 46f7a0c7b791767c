"""Gradients through a solve, against Riccati's recursion and finite differences."""

import copy
import math
import pickle

import pytest
import torch

import torch_fbsde as fb
from tests.references import EULER, double, double_integrator, randn
from torch_fbsde import systems
from torch_fbsde.methods import Auto


class Learnable(fb.Dynamics):
    def __init__(self, A, B, S):
        super().__init__(*B.shape)
        self.A, self.B, self.S = torch.nn.Parameter(A), B, S

    def drift(self, t, x):
        return x @ self.A.T

    def control_matrix(self, t, x):
        return self.B

    def diffusion(self, t, x):
        return self.S


def free(*values):
    return [double(value).clone().requires_grad_() for value in values]


def by_riccati(A, B, S, Q, R, final, cross, target, x, step, steps, dt):
    """The control and the value at `step`. The state has a one appended, for the target."""
    n, m = B.shape
    error = torch.cat([torch.eye(n), -target[:, None]], 1)
    F = torch.block_diag(torch.eye(n) + dt * A, double([[1]]))
    G, P, noise = torch.cat([dt * B, 0 * B[:1]]), error.T @ final @ error, 0
    for _ in range(steps - step):
        mixed = dt * cross.T @ error + G.T @ P @ F
        K = torch.linalg.solve(dt * R + G.T @ P @ G, mixed)
        noise = noise + dt * torch.trace(S.T @ P[:n, :n] @ S) / 2
        P = dt * error.T @ Q @ error + F.T @ P @ F - mixed.T @ K
    x = torch.cat([x, double([1])])
    return -K @ x, x @ P @ x / 2 + noise


@pytest.mark.parametrize("seed, steps, step", [(0, 10, 0), (1, 50, 17)])
def test_linear_problems_match_riccati(seed, steps, step):
    draws = [randn(*shape, seed=seed + k) for k, shape in enumerate([(3, 3), (3, 2), (3, 2), (3,)])]
    A, B, S, target = free(0.5 * draws[0], draws[1], 0.2 * draws[2], draws[3])
    root, R, final, cross, x = free(draws[0], [0.5, 2], 3.0, 0.05 * draws[1], [0.3, -1, 2])
    dynamics, dt = Learnable(A.detach(), B, S), 1 / steps
    tensors = [dynamics.A, B, S, root, R, final, cross, target, x]
    cost = fb.QuadraticCost(root @ root.T + torch.eye(3), R, final, target, cross)
    solution = fb.solve(
        fb.ControlProblem(dynamics, cost, [1, 0, -1], 1.0, dt, **EULER), differentiable=True
    )
    weights = root @ root.T + torch.eye(3), R.diag(), final * torch.eye(3).double(), cross
    exact = by_riccati(dynamics.A, B, S, *weights, target, x, step, steps, dt)
    found = solution.controller(step * dt, x), solution.value(step * dt, x)
    torch.testing.assert_close(found, exact, rtol=1e-8, atol=1e-8)
    for ours, theirs in zip([*found[0], found[1]], [*exact[0], exact[1]], strict=True):
        gradients = (
            torch.autograd.grad(y, tensors, retain_graph=True, materialize_grads=True)
            for y in (ours, theirs)
        )
        torch.testing.assert_close(*gradients, rtol=1e-6, atol=1e-8)


def limited_pendulum(theta, noise=0.05):
    mass, length, weight, price = theta
    problem = systems.pendulum(mass, length, noise=noise, state=[weight, 1], control=price, dt=0.02)
    return problem.replace(control_limits=(-5, 5))


def readings(solution):
    """At every step, of which some are at the limits."""
    times = solution.problem.times[:-1]
    return lambda x: torch.cat(
        [solution.controller(times, x)[:, 0], solution.value(times, x)[::20]]
    )


@pytest.mark.slow
def test_a_pendulum_at_its_limits_matches_finite_differences():
    (theta,) = free([1, 1, 10, 1])
    problem = limited_pendulum(theta)
    solution = fb.solve(problem, differentiable=True)
    states, controls, _ = fb.simulate(problem, solution.controller, 2)
    assert 0.1 < (controls.abs() == 5).double().mean() < 0.9
    x = states[:-1, 0] + 0.01
    found = readings(solution)(x)
    slopes = torch.stack([torch.autograd.grad(y, theta, retain_graph=True)[0] for y in found])
    assert slopes[:100].any(1).sum() >= 10
    for k, nudge in enumerate(1e-6 * torch.eye(4).double()):
        up, down = (
            readings(fb.solve(limited_pendulum(theta.detach() + s * nudge), differentiable=True))(x)
            for s in (1, -1)
        )
        torch.testing.assert_close(slopes[:, k], (up - down) / 2e-6, rtol=1e-3, atol=1e-3)


def test_the_value_moves_as_that_of_a_plain_solve_does():
    (theta,) = free([1, 1, 10, 1])
    fb.solve(limited_pendulum(theta, 0), differentiable=True).value(0.0, [math.pi, 0]).backward()
    nudge = double([0.02, 0, 0, 0])
    up, down = (fb.solve(limited_pendulum(theta.detach() + s * nudge, 0)).cost for s in (1, -1))
    assert float(theta.grad[0]) == pytest.approx((up - down) / 0.04, rel=0.01)


def test_a_batch_adds_up_the_gradients_of_its_solves():
    (mass,) = free(1.2)
    problems = [systems.pendulum(mass, x0=[angle, 0], dt=0.05) for angle in (0.5, 1.0, 3.0)]

    def slope(solutions):
        total = sum(s.controller(0.0, s.problem.x0).sum() for s in solutions)
        return torch.autograd.grad(total, mass)[0]

    alone = sum(slope([fb.solve(problem, differentiable=True)]) for problem in problems)
    assert alone != 0
    torch.testing.assert_close(slope(fb.solve_many(problems, differentiable=True)), alone)


class Weighted(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor(2.0))

    def running(self, t, x):
        return self.weight * x[..., 0] ** 2 / 2


def test_closures_methods_and_later_steps_of_an_optimiser_count():
    (weight,), owner, base = free(2.0), Weighted(), double_integrator()
    costs = [
        (weight, fb.QuadraticCost([weight, 0], 1)),
        (weight, fb.Cost(lambda t, x: weight * x[..., 0] ** 2 / 2)),
        (owner.weight, fb.Cost(owner.running)),
    ]
    problems = [(tensor, base.replace(cost=cost)) for tensor, cost in costs]
    with torch.no_grad():
        weight += 1
        owner.weight += 1
    d, zero = base.dynamics, 0 * base.dynamics.B
    parts = weight * double([1, 0]).diag(), double([[1]]), 0 * d.A, zero, zero[:, 0]
    value = by_riccati(d.A, d.B, d.S, *parts, base.x0, 0, 20, 0.05)[1]
    exact = float(torch.autograd.grad(value, weight)[0])
    for tensor, problem in problems:
        solution = fb.solve(problem, differentiable=True)
        for _ in range(2):
            (slope,) = torch.autograd.grad(solution.value(0.0, base.x0), tensor)
            assert float(slope) == pytest.approx(exact, rel=1e-6)


def test_the_result_is_an_ordinary_controller(tmp_path):
    (mass,) = free(1.0)
    problem = systems.pendulum(mass, dt=0.02)
    solution, x = fb.solve(problem, differentiable=True), [math.pi, 0.1]
    assert solution.cost == pytest.approx(fb.solve(problem).cost, rel=0.002)
    solution.controller.save(tmp_path / "u")
    expected = solution.controller(0.1, x).detach()
    for other in (fb.load(tmp_path / "u"), pickle.loads(pickle.dumps(solution)).controller):
        assert torch.equal(other(0.1, x).detach(), expected)
    assert copy.deepcopy(problem).dynamics.mass == 1
    with torch.no_grad():
        quiet = fb.solve(problem, differentiable=True)
    assert not quiet.controller(0.1, x).requires_grad


def test_a_dropped_gradient_is_noticed():
    class Dropping(Learnable):
        def control_matrix(self, t, x):
            return x.new_tensor(self.B.tolist())

    dynamics = Dropping(*free([[0, 1], [0, 0]], [[0], [1]], [[0], [0.1]]))
    with pytest.raises(ValueError, match="misses how the dynamics.*torch.stack"):
        fb.solve(double_integrator().replace(dynamics=dynamics), differentiable=True)


@pytest.mark.parametrize(
    "problem, options, name",
    [
        (double_integrator(), {"method": Auto(learn=True)}, "learn=True"),
        (double_integrator(domain=(-2, 2)), {}, "domain"),
        (double_integrator(constraints=[fb.StateLimits([-3, -0.1], 3)]), {}, "binds under noise"),
        (double_integrator().replace(horizon=fb.Free(1, 0.5, 2)), {}, "free horizon"),
        (double_integrator().replace(cost=fb.QuadraticCost(1, 1, fuel=[1])), {}, "fuel"),
        (double_integrator(), {"basis": fb.Chebyshev(3)}, "basis"),
    ],
)
def test_other_kinds_of_solve_are_refused_by_name(problem, options, name):
    with pytest.raises(ValueError, match=f"differentiable.*{name}|{name}.*differentiable"):
        fb.solve(problem, differentiable=True, **options)


class Growing(fb.Dynamics):
    def __init__(self, rate):
        super().__init__(1, 1)
        self.rate = rate

    def step(self, t, x, u, dt):
        return self.rate * x + u

    def diffusion(self, t, x):
        return x.new_zeros(1, 1)


def test_a_floor_that_binds():
    """It is reached in one step, so u = 5 − 37 rate."""
    (rate,), floor = free(1.0), [fb.StateLimits(lower=[5])]
    problem = fb.ControlProblem(Growing(rate), fb.QuadraticCost(100, 1), [37], 10, 1, **EULER)
    solution = fb.solve(problem.replace(constraints=floor), differentiable=True)
    (slope,) = torch.autograd.grad(solution.controller(0.0, problem.x0)[0], rate)
    assert float(slope) == pytest.approx(-37, abs=1e-3)


@pytest.mark.parametrize("integrator", ["euler", pytest.param("rk4", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_constraints_match_finite_differences(integrator):
    def figures(theta):
        mass, speed, goal = theta
        constraints = [
            fb.Constraint(lambda t, x: x[..., 1] ** 2 - speed**2),
            fb.TerminalConstraint(lambda x: x[..., 0].sin() - goal, equal=True),
        ]
        problem = systems.pendulum(mass, noise=0, x0=[1.5, 0], dt=0.1)
        problem = problem.replace(constraints=constraints, integrator=integrator)
        solution = fb.solve(problem, differentiable=True)
        assert solution.violations[0].worst > -1e-6
        start = 0.0, problem.x0
        return torch.cat([solution.controller(*start), solution.value(*start)[None]])

    (theta,) = free([1, 1.2, 0.1])
    found = figures(theta)
    slopes = torch.stack([torch.autograd.grad(y, theta, retain_graph=True)[0] for y in found])
    for k, nudge in enumerate(1e-5 * torch.eye(3).double()):
        up, down = (figures(theta.detach() + sign * nudge) for sign in (1, -1))
        torch.testing.assert_close(slopes[:, k], (up - down) / 2e-5, rtol=1e-3, atol=1e-3)
