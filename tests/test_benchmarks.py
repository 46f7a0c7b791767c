"""The reference costs. `python -m benchmarks` runs more seeds, and the peers."""

import itertools
import math

import pytest
import torch

import torch_fbsde as fb
from benchmarks.page import with_tables
from tests.references import double, score_pendulum
from torch_fbsde import systems
from torch_fbsde.methods import Girsanov


def test_pendulum(pendulum):
    """The regression has improved on the plan, whose own feedback is nearly as good."""
    planned, regressed = pendulum.history[0], pendulum.history[-1]
    assert "residual" in regressed and regressed["cost"] < planned["cost"]
    assert score_pendulum(pendulum.controller, 0.1**0.5, 0.004, 2) == pytest.approx(
        65.81, rel=0.005
    )
    assert float(pendulum.value(0.0, [math.pi, 0])) == pytest.approx(65.81, rel=0.005)


def test_cartpole(cartpole):
    assert cartpole.cost == pytest.approx(24.74, rel=0.002)


@pytest.mark.slow
def test_the_regression_alone_mends_a_policy_for_another_cost():
    problem, guess = systems.cartpole(), fb.solve(systems.cartpole(control=0.5)).controller
    solution = fb.solve(problem, method=Girsanov(), initial_control=guess)
    assert fb.evaluate(problem, guess, 200)[0] > 1.05 * 24.74 and solution.kind == "LookaheadPolicy"
    assert solution.cost == pytest.approx(24.74, rel=0.005)


@pytest.mark.parametrize("target, paths", [("one_step", None), ("published", 2000)])
def test_pendulum_from_a_zero_control(target, paths):
    solution = fb.solve(systems.pendulum(), method=Girsanov(target=target, paths=paths))
    costs = [record["cost"] for record in solution.history]
    assert costs[0] > 100 and sum(a > 1.01 * b for a, b in itertools.pairwise(costs)) >= 3
    assert solution.cost == pytest.approx(65.81, rel=0.005)


@pytest.mark.long
def test_pendulum_by_gradient_descent():
    problem = systems.pendulum(dt=0.04)
    solution = fb.solve(problem, method=Girsanov(), regressor=fb.GradientDescent())
    assert solution.cost == pytest.approx(fb.solve(problem).cost, rel=0.005)


@pytest.mark.long
def test_noisy_pendulum():
    controller = fb.solve(systems.pendulum_noisy()).controller
    assert score_pendulum(controller, 3, 0.01, 2, wrapped=True) == pytest.approx(79.98, rel=0.02)


@pytest.mark.slow
def test_limited_pendulum():
    controller = fb.solve(systems.pendulum_limited()).controller
    assert score_pendulum(controller, 1, 0.01, 4, 0.1, True, 5) == pytest.approx(46.0, rel=0.05)
    far = double([[1e3, -1e6], [0, 50], [-7, 1e12]])
    assert (controller(1.0, far).abs() <= 5).all()
    x = double([[0.3, 1], [-2, -4]])
    torch.testing.assert_close(controller(1.0, x), controller(1.0, x + double([2 * math.pi, 0])))


@pytest.mark.filterwarnings("ignore::torch_fbsde.ConvergenceWarning")
@pytest.mark.long
def test_learning_halves_the_excess_cost():
    problem = systems.pendulum_noisy()
    frozen, learned = (
        fb.solve(problem, basis=fb.Radial(64, learn=learn), iterations=3).cost - 79.98
        for learn in (False, True)
    )
    assert learned < frozen / 2


# The costs are those of IPOPT + LQR's best of several guesses, from `python -m benchmarks harder`.
@pytest.mark.parametrize(
    "make, peer, goal",
    [
        (systems.acrobot, 87.03, [0, 0, 0, 0]),
        (systems.unicycle, 27.19, [4, 4]),
        (systems.quadrotor, 25.70, [0] * 12),
    ],
)
@pytest.mark.slow
def test_systems_reach_their_goals(make, peer, goal):
    solution = fb.solve(problem := make())
    paths = fb.simulate(problem, solution.controller, 200)
    assert solution.cost <= 1.01 * peer
    assert (paths.states[-1, :, : len(goal)] - double(goal)).abs().median(0).values.max() < 0.25


@pytest.mark.parametrize("factors", [(1e-3, 1e3), (1e3, 1), (1e-3, 1e-3)])
def test_units_do_not_matter(pendulum, factors):
    units, plain = double(factors), systems.Pendulum()

    class Rescaled(fb.Dynamics):
        def drift(self, t, x):
            return units * plain.drift(t, x / units)

        def control_matrix(self, t, x):
            return units[:, None] * plain.control_matrix(t, x)

        def diffusion(self, t, x):
            return units[:, None] * plain.diffusion(t, x)

    cost = fb.QuadraticCost(double([10, 1]) / units**2, 1, double([100, 10]) / units**2)
    problem = pendulum.problem.replace(
        dynamics=Rescaled(2, 1), cost=cost, x0=pendulum.problem.x0 * units
    )
    states, controls, _ = fb.simulate(pendulum.problem, pendulum.controller, 4)
    answer = fb.solve(problem).controller(problem.times[:-1, None], states[:-1] * units)
    torch.testing.assert_close(answer, controls, rtol=0, atol=1e-5)


def test_a_part_replaces_its_own_tables_alone():
    page = "`a`: one.\n\n| x |\n| 1 |\n\n`b`\n\n| y |\n| 2 |\n\nAnd:\n\n| z |\n\n## Next\n\n| w |\n"
    written = with_tables(page, "b", "\n| Y |\n| \\1 |\n\n| Z |\n")
    assert written == page.replace("| y |\n| 2 |", "| Y |\n| \\1 |").replace("| z |", "| Z |")
    with pytest.raises(ValueError, match="printed 3 tables"):
        with_tables(page, "b", "| 1 |\n\n| 2 |\n\n| 3 |\n")
