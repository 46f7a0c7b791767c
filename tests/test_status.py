"""Success is reported only where it is true, and a failure says what failed."""

import math
import re

import pytest
import torch

import torch_fbsde as fb
from tests import cases
from tests.references import (
    EULER,
    Linear,
    call_option,
    double,
    double_integrator,
    double_integrator_optimum,
    randn,
    riccati,
)
from torch_fbsde.methods import Auto, Girsanov


def failed(problem, status, message, **options):
    with pytest.warns(fb.ConvergenceWarning, match=message):
        solution = fb.solve(problem, **options)
    assert (solution.converged, solution.status) == (False, status)
    assert re.search(message, solution.reason) and status in repr(solution)
    return solution


def test_success(pendulum):
    assert (pendulum.converged, pendulum.status, pendulum.reason) == (True, "converged", "")
    assert pendulum.status is fb.Status.CONVERGED


def test_running_out_of_iterations():
    problem = fb.systems.pendulum(dt=0.02)
    failed(problem, "iteration_limit", "Raise iterations", method=Girsanov(), iterations=2)


@pytest.mark.parametrize("domain", [pytest.param(None, marks=pytest.mark.long), (-3, 3)])
@pytest.mark.slow
def test_a_system_that_cannot_be_held(domain):
    runaway = Linear([[30.0]], [[1.0]], [[0.1]])
    problem = fb.ControlProblem(
        runaway,
        fb.QuadraticCost(1, 1, 1),
        [1],
        1.0,
        0.05,
        control_limits=(-1, 1),
        domain=domain,
        **EULER,
    )
    assert failed(problem, "diverged", "diverge").controller(0.0, [0.5]).isfinite().all()


@pytest.mark.parametrize("seed", range(2))
def test_a_few_paths_diverge(seed):
    problem = fb.systems.cartpole(noise=3, dt=0.02)
    lost = failed(
        problem, "diverged", "of 10,000 fresh paths diverge", seed=seed, method=Auto(learn=False)
    )
    assert lost.cost == pytest.approx(fb.evaluate(problem, 0, seed=seed)[0])  # That is finite.


def test_cost_far_from_the_value():
    problem = fb.systems.cartpole_limited(noise=5, dt=0.02)
    solution = failed(problem, "value_mismatch", "cost on fresh paths is", method=Auto(learn=False))
    assert f"{solution.cost:.4g}" in solution.reason
    assert not 0.5 < solution.cost / solution.value(0.0, problem.x0) < 2


def cliff(penalty, steps):
    """Brownian motion that no control moves ends beyond the edge on one path in 300."""
    dynamics = Linear([[0, 0], [0, 0]], [[1], [0]], [[0], [1]])
    cost = fb.Cost(terminal=lambda x: x[..., 0] ** 2 + torch.where(x[..., 1] > 2.713, penalty, 0))
    return fb.ControlProblem(dynamics, cost, [1, 0], 1.0, 1 / steps, **EULER)


@pytest.mark.parametrize(
    "steps, seed, method",
    [(steps, seed, Auto(learn=False)) for steps in (20, 2000) for seed in range(5)]
    + [pytest.param(20, 0, Auto(), marks=pytest.mark.long)],
)
@pytest.mark.slow
def test_a_tail_event_on_one_path_in_300_is_seen(steps, seed, method):
    options = {"seed": seed, "method": method}
    with pytest.warns(fb.ConvergenceWarning):
        solution = fb.solve(cliff(math.inf, steps), **options)
    lost = re.match(r"(\d+) of 10,000 .* terminal cost returned infinity", solution.reason)
    assert solution.status == "diverged" and 15 < int(lost[1]) < 55
    solution = failed(cliff(300.0, steps), "value_mismatch", "predicted value", **options)
    assert solution.cost == pytest.approx(1 / 3 + 1, abs=4 * solution.cost_stderr)


def test_noise_far_from_the_start_counts():
    class Gusty(Linear):
        def diffusion(self, t, x):
            return (x > 5).to(x)[..., None]

    problem = fb.ControlProblem(
        Gusty([[0]], [[1]], [[0]]), fb.QuadraticCost(5, 1, 5, [9]), [0], 2, 0.1, **EULER
    )
    solution = fb.solve(problem)
    assert (solution.cost, solution.cost_stderr) == pytest.approx(
        fb.evaluate(problem, solution.controller)
    )
    assert solution.cost_stderr > 0


def test_without_noise_one_path_is_enough():
    sizes = []

    def terminal(x):
        sizes.append(x[..., 0].numel())
        return x.square() @ double([2, 0.5])

    problem = double_integrator(noise=0.0)
    cost = fb.Cost(lambda t, x: x.square() @ double([1, 0.5]), terminal, 0.5)
    solution = fb.solve(problem.replace(cost=cost))
    assert solution.cost == pytest.approx(
        0.5 * float(double_integrator_optimum(problem)[0][0][0, 0])
    )
    assert solution.cost_stderr == 0 and sizes[-1] == 1 and max(sizes) < 1000


class Undefined(torch.nn.Module):
    def forward(self, z):
        return z.abs().neg().add(0.01).sqrt() if z.numel() > 100 else z


class Failing(fb.Regressor):
    def fit(self, features, targets):
        return features.new_full(features.shape[1:], math.nan)


def test_every_fit_is_nan():
    solution = failed(double_integrator(), "fit_failed", "regress", regressor=Failing())
    assert solution.cost == pytest.approx(fb.solve(double_integrator()).cost)


def test_a_basis_that_gives_nan_on_the_paths_is_refused():
    with pytest.raises(ValueError, match="The basis gives NaN"):
        fb.solve(double_integrator(), basis=Undefined(), paths=256)


def test_a_nan_comes_with_its_state():
    class Tank(Linear):
        def drift(self, t, x):
            return -x.sqrt()

    cost = fb.QuadraticCost(1, 1, target=[0.3])
    problem = fb.ControlProblem(Tank([[0]], [[1]], [[0.5]]), cost, [0.5], 1.0, 0.05, **EULER)
    message = r"dynamics.drift returned NaN at t = [\d.]+ and the state \[-"
    failed(problem, "diverged", message, method=Auto(learn=False))
    with pytest.raises(ValueError, match=r"drift returned NaN .* the state \[-.*Shrink domain"):
        fb.solve(problem.replace(domain=(-1, 1)))
    with pytest.raises(ValueError, match=r"drift returned NaN .* start state \[-2\]"):
        problem.replace(x0=[-2])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_swing_up_that_rides_its_limits(seed):
    solution = fb.solve(cases.furuta(), seed=seed)
    assert solution.converged and solution.cost < 1.01 * 53.5


def test_exponential_growth():
    assert fb.solve(cases.epidemic()).cost == pytest.approx(34.85, rel=0.01)


def test_a_step_that_is_not_affine():
    assert fb.solve(cases.speed_times_steering()).cost == pytest.approx(500.76, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_curved_step_under_noise(seed):
    solution = fb.solve(cases.lane_change(), seed=seed)
    assert solution.converged and solution.cost < 1.01 * 0.01134


@pytest.mark.parametrize("terminal", [1e3, 1e4, 1e6])
@pytest.mark.parametrize("seed", range(3))
def test_limits_that_are_never_met_change_nothing(terminal, seed):
    problem = cases.linear_lane_change(terminal, (-0.1, 0.1))
    P = riccati(problem, double([0, 0.1]).diag(), double([[1]]), terminal * double([1, 1]).diag())
    assert fb.solve(problem, seed=seed).cost == pytest.approx(8 * float(P[0][0][0, 0]), rel=0.005)


def test_kinds(pendulum, tmp_path):
    wide = fb.solve(double_integrator(domain=(-2, 2)), basis=fb.Spline(16))
    assert (pendulum.kind, pendulum.region) == ("LookaheadPolicy", "paths")
    assert wide.region == "domain" and type(wide.controller.policy).__name__ in repr(wide)
    wide.controller.save(tmp_path / "wide")
    loaded = fb.load(tmp_path / "wide", wide.problem.dynamics)
    assert (loaded.kind, loaded.region) == (wide.kind, "domain")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_fbsde.ConvergenceWarning")
def test_a_domain_that_ends_with_the_local_controller_says_so():
    dynamics = Linear(torch.eye(5).roll(1, 1), torch.eye(5)[:, 3:], 0.01 * torch.eye(5))
    cost = fb.Cost(lambda t, x: (x**2 + x**4).sum(-1))
    problem = fb.ControlProblem(dynamics, cost, [0.1] * 5, 0.5, 0.1, domain=(-3, 3), **EULER)
    with pytest.warns(fb.ProblemWarning, match="the result is local"):
        assert fb.solve(problem, paths=2, iterations=4).kind == "LookaheadPolicy"


def through_the_gap():
    """A wall that is flat where the solver looks, and a gap in it around 4."""

    def wall(t, x):
        return 200 * ((t - 0.5).abs() < 0.06) * ((x[..., 0] - 4).abs() > 1)

    cost = fb.Cost(wall, lambda x: x[..., 0] ** 2, 0.1)
    return fb.ControlProblem(Linear([[0]], [[1]], [[0.1]]), cost, [0], 1.0, 0.05, **EULER)


def detour(t, x):
    return torch.where(t < 0.5, 10, 0.0)[..., None] * (4 - x) - (t > 0.56)[..., None] * 5 * x


@pytest.mark.filterwarnings("ignore:.*but the predicted value is")  # No quadratic fits a jump.
@pytest.mark.parametrize("guess", [None, detour])
def test_a_gap_in_a_flat_wall_is_found(guess):
    problem = through_the_gap()
    solution = fb.solve(problem, initial_control=guess, method=Auto(learn=False))
    assert solution.cost < fb.evaluate(problem, detour)[0] / 2


@pytest.mark.parametrize("form", ["law", "table", "controller"])
@pytest.mark.slow
def test_a_guess_that_is_not_beaten_is_the_result(form, tmp_path):
    problem, x = fb.systems.pendulum(dt=0.05, horizon=1.0, noise=0.01), randn(4, 2)
    problem = problem.replace(control_limits=(-30, 30))
    best = fb.solve(problem).controller
    guess = {
        "law": lambda t, x: best(t, x),
        "table": fb.simulate(problem, best).controls[:, 0],
        "controller": best,
    }[form]
    options = {
        "initial_control": guess,
        "method": Girsanov(exploration=100),
        "iterations": 1,
        "basis": fb.Chebyshev(1),
    }
    solution = failed(problem, "initial_control_better", "is initial_control itself", **options)
    assert solution.kind == solution.controller.kind == "GivenPolicy"
    assert solution.cost == pytest.approx(fb.evaluate(problem, guess)[0])
    assert float(solution.value(0.0, problem.x0)) == pytest.approx(solution.cost, rel=0.02)

    expected = guess[6].expand(4, 1) if form == "table" else best(0.3, x)
    torch.testing.assert_close(solution.controller(0.3, x), expected)
    policy = fb.rl.Policy(solution.controller)
    torch.testing.assert_close(policy.predict(x, ([6] * 4,))[0], expected)
    solution.controller.save(path := tmp_path / "given")
    torch.testing.assert_close(fb.load(path, initial_control=guess)(0.3, x), expected)
    solution.controller.export(tmp_path / "given.pt2")
    exported = torch.export.load(tmp_path / "given.pt2").module()
    torch.testing.assert_close(exported(double([0.3] * 4), x), expected)
    for wrong, message in (
        [] if form == "table" else [(None, "as initial"), (detour, "not the policy")]
    ):
        with pytest.raises(ValueError, match=message):
            fb.load(path, initial_control=wrong)


def test_an_optimal_guess_is_no_failure():
    problem = double_integrator()
    solution = fb.solve(problem, initial_control=fb.solve(problem).controller)
    assert (solution.converged, solution.kind) == (True, "LookaheadPolicy")


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torch_fbsde.ConvergenceWarning")
def test_a_good_policy_for_the_rotary_pendulum_is_not_spoilt():
    problem = cases.furuta()
    policy = fb.solve(problem, seed=2).controller
    given = fb.evaluate(problem, policy)[0]
    assert given < 53.5 and fb.solve(problem, initial_control=policy).cost <= 1.001 * given


def test_an_equation_says_why_it_ended(tmp_path):
    equation = call_option(100, 0.2)
    solution = failed(equation, "iteration_limit", "Raise", iterations=1, paths=256)
    solution.save(tmp_path / "call")
    assert fb.load(tmp_path / "call", equation=equation).status is fb.Status.ITERATION_LIMIT


def test_an_equation_whose_fit_is_far_from_its_estimate():
    """A constant cannot follow x², so its Z is zero, and it is fitted on starts that are spread."""
    equation = fb.FBSDE(
        lambda t, x: 0 * x, lambda t, x: 1 + 0 * x, lambda t, x, y, z: -z[..., 0] ** 2,
        lambda x: x[..., 0] ** 2, [0.0], 1.0, 0.1, noise="diagonal",
    )  # fmt: skip
    failed(
        equation, "value_mismatch", "fitted one", basis=fb.Chebyshev(0), exploration=8, paths=512
    )
