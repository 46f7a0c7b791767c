"""Constraints hold exactly without noise, and with their stated risk under it."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torch_fbsde as fb
from tests.references import EULER, Linear, double, double_integrator
from tests.test_status import failed
from torch_fbsde.methods import Auto, Girsanov


def walled(noise=0.0, risk=None, **changes):
    """Its free optimum falls faster than 0.3."""
    limits = fb.StateLimits([None, -0.3], risk=risk, name="speed")
    return double_integrator(noise, constraints=[limits], **changes)


def reversal(x=(1, 1), u=1, t=1, cost=1, wall=1 / 9, **changes):
    """Bryson and Denham's problem in other units. On this grid IPOPT's optimum is 4.009032."""
    x = double(x)
    dynamics = Linear([[0, x[0] / x[1] / t], [0, 0]], [[0], [x[1] / u / t]], [[0], [0]])
    constraints = [
        fb.StateLimits(upper=[wall * float(x[0]), None]),
        fb.TerminalConstraint(lambda state: state - x * double([0, -1]), equal=True),
    ]
    weights = fb.QuadraticCost(0, cost / t / u**2)
    return fb.ControlProblem(
        dynamics,
        weights,
        x * double([0, 1]),
        t,
        t / 100,
        constraints=constraints,
        **EULER | changes,
    )


@given(st.lists(st.floats(-3, 3), min_size=5, max_size=5))
@pytest.mark.slow
def test_units_do_not_matter(exponents):
    *x, u, t, cost = (10**k for k in exponents)
    solution = fb.solve(reversal(x, u, t, cost))
    assert solution.cost / cost == pytest.approx(4.009032, rel=1e-4)
    assert all(each.met for each in solution.violations)


class Scaled(fb.Dynamics):
    """The pendulum with a motor that saturates, in other units."""

    def __init__(self, x, u, t):
        super().__init__(2, 1)
        self.x, self.u, self.t = x, u, t

    def drift(self, t, x, u):
        angle, speed = (x / self.x).unbind(-1)
        torque = 8 * (u[..., 0] / self.u / 8).tanh()
        return torch.stack([speed, 9.81 * angle.sin() + torque], -1) * self.x / self.t

    def diffusion(self, t, x):
        return (double([0, 0.1]) * self.x / self.t**0.5)[:, None]


@settings(max_examples=6)
@given(st.lists(st.floats(-3, 3), min_size=5, max_size=5))
@pytest.mark.slow
def test_units_do_not_matter_to_a_general_problem(exponents):
    def solved(first, second, u, t, c):
        x = double([first, second])
        cost = fb.Cost(
            lambda _, y, v: c / t * ((y / x).square().sum(-1) + (v[..., 0] / u) ** 2 / 10),
            lambda y: 10 * c * (y / x).square().sum(-1),
        )
        start, limits = x * double([0.6, 0]), (-12 * u, 12 * u)
        problem = fb.ControlProblem(
            Scaled(x, u, t), cost, start, t, t / 40, control_limits=limits, **EULER
        )
        return fb.solve(problem).cost / c

    assert solved(*(10**k for k in exponents)) == pytest.approx(solved(*[1] * 5), rel=1e-3)


@given(st.floats(0.7, 6), st.sampled_from([0.0, 0.3]), st.booleans())
@pytest.mark.slow
def test_what_is_never_touched_changes_nothing(exponent, noise, limited):
    far, free = 10**exponent, double_integrator(noise)
    idle = [
        fb.StateLimits(-far, far),
        fb.Constraint(lambda t, x, u: u[..., 0] ** 2 + x[..., 0] - far**2),
        fb.TerminalConstraint(lambda x: x[..., 1] - far),
    ]
    solution = fb.solve(
        free.replace(constraints=idle, control_limits=(-far, 2 * far) if limited else None)
    )
    assert solution.cost == pytest.approx(fb.solve(free).cost, rel=1e-4)
    assert [each.risk for each in solution.violations] == [0] * 3


def test_a_constraint_is_hard_without_noise():
    solution = fb.solve(problem := walled())
    speeds = fb.simulate(problem, solution.controller).states[..., 1]
    assert float(speeds.min()) == pytest.approx(-0.3, abs=1e-5) and speeds.min() > -0.3 - 1e-9
    (violation,) = solution.violations
    assert violation[:3] == ("speed", 0, 0) and violation.met


@pytest.mark.parametrize("risk", [None, 0.05, 0.3])
@pytest.mark.parametrize("seed", range(2))
def test_the_risk_is_that_of_ever_breaking(risk, seed):
    solution = fb.solve(problem := walled(0.2, risk), seed=seed)
    speeds = fb.simulate(problem, solution.controller, 20_000, seed=9).states[..., 1]
    measured, allowed = float((speeds < -0.3).any(0).double().mean()), risk or 0.01
    assert 0.6 * allowed < measured < 1.2 * allowed
    assert solution.violations[0].risk == pytest.approx(measured, abs=0.3 * allowed)


def test_a_terminal_risk_in_one_step_is_a_quantile():
    below = fb.TerminalConstraint(lambda x: x[..., 0], risk=0.1)
    problem = fb.ControlProblem(
        Linear([[0]], [[1]], [[0.5]]),
        fb.QuadraticCost(0, 1),
        [1.0],
        1.0,
        1.0,
        constraints=[below],
        **EULER,
    )
    u = float(fb.solve(problem).controller(0.0, [1.0]))
    assert 0.07 < stats.norm.sf(0, loc=1 + u, scale=0.5) < 0.1


def test_an_equality_holds_in_the_mean():
    arrival = fb.TerminalConstraint(lambda x: x[..., 0] ** 2 + x[..., 1] - 0.25, equal=True)
    solution = fb.solve(problem := double_integrator(0.5, constraints=[arrival]))
    misses = arrival.function(fb.simulate(problem, solution.controller, 20_000).states[-1])
    assert misses.mean().abs() < 0.05 * misses.std() + 1e-3 and solution.violations[0].met


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_an_infeasible_problem_names_the_constraint_and_the_time(noise):
    gate = fb.Constraint(
        lambda t, x: torch.where((t - 0.5).abs() < 0.01, x[..., 0], -1.0), name="gate"
    )
    problem = double_integrator(noise, control_limits=(-1, 1), constraints=[gate])
    failed(problem, "infeasible", r"meets gate.* t = 0\.5, by 0\.88")


@pytest.mark.parametrize(
    "method", [Auto(learn=False), pytest.param(Auto(), marks=pytest.mark.long)]
)
@pytest.mark.slow
def test_a_risk_that_the_noise_forbids(method):
    band = fb.StateLimits([None, -0.05], [None, 0.05], name="band")
    with pytest.warns(fb.ConvergenceWarning, match="band"):
        solution = fb.solve(double_integrator(0.5, constraints=[band]), method=method)
    assert solution.status in ("infeasible", "constraint_violated")
    assert not solution.violations[0].met


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: fb.Constraint(torch.sin, risk=0), "above 0 and below 1"),
        (lambda: fb.StateLimits(0, 1, risk=2), "above 0 and below 1"),
        (lambda: fb.TerminalConstraint(torch.sin, True, 0.1), "holds in the mean"),
        (lambda: fb.StateLimits(), "no finite side"),
        (lambda: fb.StateLimits(1, 0), "lower"),
        (lambda: walled(x0=[1, -2]), r"breaks speed by 1\.7\. Start where it holds"),
        (lambda: double_integrator(constraints=[torch.sin]), "list of Constraint"),
        (lambda: double_integrator(constraints=[fb.StateLimits([0, 0, 0])]), "StateLimits"),
        (lambda: double_integrator(constraints=[fb.Constraint(lambda x: x)]), r"take \(t, x"),
        (lambda: double_integrator(discount=-1), "discount"),
        (lambda: fb.QuadraticCost(1, 1, fuel=[-1]), "fuel"),
        (lambda: fb.solve(walled(), method=Girsanov()), "cannot hold constraints"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
def test_a_wall_over_a_domain():
    problem = walled(0.2, 0.05, domain={"lower": [-1, -0.6], "upper": [2, 1]})
    solution, local = fb.solve(problem), fb.solve(walled(0.2, 0.05))
    assert solution.region == "domain" and solution.violations[0].risk < 0.057
    assert solution.cost == pytest.approx(local.cost, rel=0.02)
    elsewhere = walled(0.2, 0.05, x0=[1.2, 0.3])
    speeds = fb.simulate(elsewhere, solution.controller, 2000).states[..., 1]
    assert (speeds < -0.3).any(0).double().mean() < 0.1
