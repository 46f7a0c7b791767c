"""What a status means without noise, and functions that are not defined for every control."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize

import torch_fbsde as fb
from benchmarks.tasks import TASKS
from tests.references import EULER, Linear, double_integrator, randn, riccati
from torch_fbsde.planning.certificate import residuals, tolerances_of
from torch_fbsde.planning.interior import Planner


def test_the_certificate_is_there_only_without_noise():
    quiet = fb.solve(double_integrator(0, control_limits=(-0.5, 0.5)))
    assert quiet.optimality.within(fb.Optimality(1e-4, 1e-6, 1e-4))
    assert fb.solve(double_integrator(0.1)).optimality is None


def test_residuals_measure_the_distance_from_the_optimum(monkeypatch):
    """In a linear-quadratic problem, a Newton step gains all that there is to gain."""
    problem, seen = double_integrator(0), []
    monkeypatch.setattr(
        "torch_fbsde.planning.multi_start.residuals",
        lambda *given: seen.append(given) or residuals(*given),
    )
    best = fb.solve(problem).cost
    planner, iterate = seen[0]
    program, u = planner.program, 0.3 * randn(20, 1)
    paths = fb.simulate(problem, u)
    z = program.scaled(paths.states, paths.controls)
    found = residuals(planner, iterate._replace(z=z))
    unit = iterate.lanes[0].unit * program.scales.cost
    assert found.stationarity * unit == pytest.approx(float(paths.costs) - best, rel=1e-4)
    assert found.feasibility < 1e-12 and not found.within(tolerances_of(program))
    z[7, 0, 0] += 0.01
    assert residuals(planner, iterate._replace(z=z)).feasibility == pytest.approx(0.01)


def test_a_plan_that_was_cut_short_is_no_success():
    method = fb.methods.TrajectoryOptimisation(passes=2)
    with pytest.warns(fb.ConvergenceWarning):
        solution = fb.solve(TASKS["ThreeObstacles"].problem(), method=method)
    assert not solution.converged and not solution.optimality.within(fb.Optimality(*[1e-4] * 3))


def test_infeasible_needs_a_least_violation():
    """A push of 0.1 for a second moves the cart by 0.05 at the most."""
    there = fb.TerminalConstraint(lambda x: x[..., 0], equal=True)
    problem = double_integrator(0, control_limits=(-0.1, 0.1), constraints=[there])
    with pytest.warns(fb.ConvergenceWarning):
        solution = fb.solve(problem)
    assert solution.status == "infeasible"
    assert solution.violations[0].worst == pytest.approx(1 - 0.05 * 0.95, abs=1e-3)
    with pytest.warns(fb.ConvergenceWarning):
        method = fb.methods.TrajectoryOptimisation(passes=1)
        hurried = fb.solve(TASKS["ExactSwingUp"].problem(), method=method)
    assert hurried.status in ("stalled", "no_solution_found")  # It has a solution.


@pytest.mark.long
def test_a_hundred_states():
    A, B = randn(100, 100) / 10 - 0.8 * torch.eye(100), randn(100, 10, seed=1) / 3
    cost, eye = fb.QuadraticCost(1, 1, 1), torch.eye(100).double()
    problem = fb.ControlProblem(Linear(A, B, 0.05 * B), cost, torch.ones(100), 0.2, 0.02, **EULER)
    (P, c, _), solution = riccati(problem, eye, eye[:10, :10], eye)[0], fb.solve(problem)
    assert solution.converged
    assert float(solution.value(0.0, problem.x0)) == pytest.approx(float(P.sum() / 2 + c), rel=1e-6)


class Stepped(fb.Dynamics):
    def __init__(self, function, noise=0.0):
        super().__init__(1, 1)
        self.function, self.noise = function, noise

    def step(self, t, x, u, dt):
        return self.function(x, u)

    def diffusion(self, t, x, u):
        return (self.noise * self.function(x, u)).unsqueeze(-1)


@pytest.mark.parametrize(
    "wealth, sign, floor", [(1, 1, 0), (1e-4, 1, 0), (1e5, 1, 0), (1, -1, 0), (200, 1, 5)]
)
def test_eating_a_cake(wealth, sign, floor):
    """Equal shares are best, and the logarithm is not defined at a control of zero."""
    cost = fb.Cost(
        lambda t, x, u: -(sign * u[..., 0] - floor).log(), lambda x: -(x[..., 0] - floor).log()
    )
    solution = fb.solve(
        fb.ControlProblem(Stepped(lambda x, u: x - sign * u), cost, [wealth], 20, 1, **EULER)
    )
    assert solution.converged
    assert solution.cost == pytest.approx(-21 * math.log(wealth / 21 - floor), abs=1e-3)


def test_a_large_cake_is_bounded_whatever_the_constant():
    """The first scale of its cost is a millionth of the gain, which must not count as endless."""
    cost = fb.Cost(lambda t, x, u: -10 - u[..., 0].log(), lambda x: -x[..., 0].log())
    solution = fb.solve(fb.ControlProblem(Stepped(lambda x, u: x - u), cost, [1e5], 20, 1, **EULER))
    assert solution.cost == pytest.approx(-200 - 21 * math.log(1e5 / 21), abs=1e-3)


@pytest.mark.parametrize("limits", [None, (1e-6, math.inf)])
def test_growth_under_noise(limits):
    """Brock and Mirman's economy eats 1 − 0.4 × 0.96 of its output."""
    economy = Stepped(lambda x, u: (x - u) ** 0.4, 0.1)
    cost = fb.Cost(lambda t, x, u: -u[..., 0].log(), lambda x: -x[..., 0].log())
    more = {"discount": -math.log(0.96), "control_limits": limits}
    solution = fb.solve(fb.ControlProblem(economy, cost, [1.0], 30, 1, **EULER | more))
    assert solution.converged and solution.cost == pytest.approx(19.095, abs=0.05)
    assert float(solution.controller(0.0, [1.0])) == pytest.approx(0.616, abs=0.01)


class Pushed(fb.Dynamics):
    def __init__(self, push):
        super().__init__(1, 1)
        self.push = push

    def drift(self, t, x, u):
        return self.push(u)

    def diffusion(self, t, x):
        return x.new_zeros(1, 1)


@pytest.mark.parametrize(
    "push, price, bounds",
    [
        (lambda u: u, lambda u: -(1 - u**2).sqrt(), (-1, 1)),
        (lambda u: u, lambda u: -(1 - u**2).log(), (-1, 1)),
        (lambda u: u, lambda u: u * u.log(), (0, 9)),
        (torch.log, lambda u: u, (0, 9)),
        (torch.sqrt, lambda u: u, (0, 9)),
    ],
)
def test_a_domain_acts_as_a_limit(push, price, bounds):
    """Each of these has a constant control as its optimum."""

    def paid(u):
        u = torch.tensor(u)
        return float(price(u) + 5 * (push(u) - 1.5) ** 2)

    cost = fb.Cost(lambda t, x, u: price(u[..., 0]), lambda x: 5 * (x[..., 0] - 1.5) ** 2)
    solution = fb.solve(fb.ControlProblem(Pushed(push), cost, [0], 1.0, 0.05, **EULER))
    best = optimize.minimize_scalar(paid, bounds=bounds, options={"xatol": 1e-9}).fun
    assert solution.converged and solution.cost == pytest.approx(best, abs=1e-4)


def test_a_function_that_is_defined_nowhere_is_refused():
    cost = fb.Cost(lambda t, x, u: (-1 - u[..., 0] ** 2).log())
    with pytest.raises(ValueError, match="under every control that was tried"):
        fb.ControlProblem(Pushed(lambda u: u), cost, [0], 1.0, 0.1, **EULER)


@pytest.mark.filterwarnings("ignore::torch_fbsde.ConvergenceWarning")
@pytest.mark.parametrize("options", [{"seed": 4}, {"time_limit": 1e-3}])
def test_a_feasible_guess_is_never_beaten_by_a_worse_result(options):
    problem = TASKS["SecretedProtein"].problem()
    guess = np.full((len(problem.times) - 1, 1), 0.5)
    solution = fb.solve(problem, initial_control=guess, **options)
    assert solution.cost <= fb.evaluate(problem, guess)[0]


@pytest.mark.filterwarnings("ignore::torch_fbsde.ProblemWarning")
@pytest.mark.parametrize("name", ["Parking", "Shuttle", "AlpRider"])
@pytest.mark.parametrize("passes", [1, 30])
def test_few_passes_follow_the_time_limit(name, passes, monkeypatch):
    """On a clock that ticks once in each pass."""
    made, improve = [], Planner.improve
    monkeypatch.setattr(Planner, "improve", lambda *given: made.append(1) or improve(*given))
    monkeypatch.setattr("time.perf_counter", lambda: len(made))
    with pytest.warns(fb.ConvergenceWarning, match="time_limit"):
        assert fb.solve(TASKS[name].problem(), time_limit=passes).status == "time_limit"
    assert passes <= len(made) <= passes + 2
