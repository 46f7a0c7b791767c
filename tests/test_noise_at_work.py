"""Problems in which the noise decides the policy, and the residual by which `Auto` finds that."""

import math

import pytest
import torch

import torch_fbsde as fb
from benchmarks.tasks import literature, more_literature, trading
from benchmarks.tasks.wells import double_wells, optimum_of_one
from tests.references import EULER, double, double_integrator
from torch_fbsde._algebra.tilting import by_quadrature
from torch_fbsde._core.mode import solver_mode
from torch_fbsde.evaluation.residual import bellman_residual
from torch_fbsde.methods import Auto, TrajectoryOptimisation, ValueIteration
from torch_fbsde.methods.succession import run_alone
from torch_fbsde.parts.task import task_of


def test_an_exact_value_has_no_residual_under_heavy_noise():
    solution = fb.solve(double_integrator(3.0))
    assert solution.residual < 0.01 and "ValueIteration" not in solution.methods


@pytest.mark.parametrize("error", [0.5, 2.0])
def test_the_residual_is_the_error_of_z(error):
    """If the value's slope in the speed is wrong by e after the start, E R² = e² σ² T."""
    noise = 1.5
    problem = double_integrator(noise)
    with solver_mode():
        task = task_of(problem)
        exact = run_alone(task, TrajectoryOptimisation()).best
        mean_speeds = fb.simulate(problem, exact, noise_scale=0).states[:, 0, 1]

        class Tilted:
            def at(self, step, x):
                return exact.value.at(step, x) + error * (x[..., 1] - mean_speeds[step])

        residual = bellman_residual(exact.simulator, Tilted(), task.starts(4000), 0)
    duration = float(problem.times[-2] - problem.times[0])  # The last step ends in the true cost.
    assert residual == pytest.approx(error * noise * math.sqrt(duration), rel=0.06)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_residual_falls_with_the_excess_cost():
    problem = literature.metastable_wells(1).replace(dt=0.02, domain=(-2, 2))
    methods = [ValueIteration(basis=fb.Spline(size, learn=False)) for size in (8, 16, 120)]
    solutions = [fb.solve(problem, method=each) for each in methods]
    excesses = [each.cost / 9.1625 - 1 for each in solutions]  # The optimum is that of a fine grid.
    residuals = [each.residual for each in solutions]
    assert excesses[0] > excesses[1] > excesses[2] and residuals[0] > residuals[1] > residuals[2]
    assert excesses[2] < 0.015 and residuals[2] < 0.03


def test_the_residual_of_an_equation_falls_with_the_error_of_its_fit():
    equation = fb.systems.hjb100(1, dt=0.05)
    options = {"paths": 2048, "step_bias": False}
    with pytest.warns(fb.ConvergenceWarning):
        line = fb.solve(equation, basis=fb.Chebyshev(1, bounded=True), **options)
    curve = fb.solve(equation, basis=fb.Chebyshev(6, bounded=True), **options)
    assert 0 < curve.residual < line.residual / 2


@pytest.mark.parametrize("aversion", [0.0, 0.3])
def test_quadrature_gives_the_certainty_equivalent_of_a_line(aversion):
    factor = double([[1.0, 0.5], [0.0, 2.0]])
    slope = double([1.0, -1.0])
    found = by_quadrature(lambda x: x @ slope, double([3.0, 1.0]), factor, 9, aversion)
    assert float(found) == pytest.approx(2 + aversion * float((slope @ factor).square().sum()) / 2)


@pytest.mark.slow
def test_a_rare_crossing_is_found():
    solution = fb.solve(literature.metastable_wells(1))
    assert solution.converged and solution.methods[-1] == "ValueIteration"
    assert solution.cost == pytest.approx(8.8684, rel=0.02)


@pytest.mark.slow
def test_an_inventory_orders_up_to_one_level():
    problem = trading.inventory()
    solution = fb.solve(problem)
    assert solution.cost < 1.005 * fb.evaluate(problem, lambda t, x: (610 - x).relu())[0]
    stocks = double([[-200.0], [10.0], [400.0]])
    assert ((stocks + solution.controller(0.0, stocks) - 610).abs() < 50).all()


@pytest.mark.slow
def test_a_sale_without_buying_follows_its_signal(tmp_path):
    problem = trading.execution()
    solution = fb.solve(problem)
    assert solution.converged and solution.cost == pytest.approx(0.0593, abs=0.002)
    assert float(solution.value(0.0, problem.x0)) == pytest.approx(0.0593, abs=0.002)
    solution.controller.save(tmp_path / "file")
    loaded = fb.load(tmp_path / "file", problem.dynamics, cost=problem.cost)
    assert torch.equal(loaded(0.2, [0.5, 0.3]), solution.controller(0.2, [0.5, 0.3]))


@pytest.mark.slow
def test_a_battery_buys_low_and_sells_high():
    problem = trading.battery(hours=6.0)
    solution = fb.solve(problem)
    cheap, dear = solution.controller(1.0, [[100.0, 25.0], [100.0, 55.0]])[:, 0]
    assert solution.violations[0].met and cheap > 40 and dear < -40
    assert solution.cost < -4200  # To sell what it holds at the mean price earns 4,000.


@pytest.mark.long
@pytest.mark.slow
def test_a_battery_earns_nearly_its_optimum_in_a_day():
    assert fb.solve(trading.battery()).cost < -7500


def test_an_equality_that_no_noise_reaches_holds_on_every_path():
    problem = trading.liquidation()
    solution = fb.solve(problem)
    assert solution.converged and solution.cost == pytest.approx(1.482e6, rel=0.03)
    assert fb.simulate(problem, solution.controller, 2000).states[-1, :, 0].abs().max() < 1


@pytest.mark.slow
def test_a_hundred_dimensions():
    solution = fb.solve(literature.far_target())
    assert solution.converged and solution.cost == pytest.approx(151.37, rel=0.02)


@pytest.mark.slow
def test_a_quadratic_in_many_states_follows_the_cost_over_its_cloud():
    """The plan's value has the cost's curvature at the origin, which is many times too large."""
    solution = fb.solve(more_literature.logarithmic_cost(40))
    assert solution.converged and solution.methods[-1] == "Girsanov"
    assert solution.cost == pytest.approx(more_literature.least_logarithmic_cost(40), rel=0.02)


def test_one_pass_on_slopes_solves_a_linear_quadratic_problem():
    n = 33
    dynamics = literature.Isotropic(n, 1, 1, 1)
    problem = fb.ControlProblem(dynamics, fb.QuadraticCost(2, 1, 1), [0.5] * n, 0.4, 0.1, **EULER)
    value = fb.ValueFunction(problem)
    fb.backward_pass(problem, fb.simulate(problem, 0, 4 * n, exploration=1.0), value)
    curvature, constant = 0.5, 0.0  # Each coordinate's value is curvature × x² + constant.
    for _ in range(4):
        constant += 0.1 * curvature
        curvature = 0.1 + 1.1**2 * curvature / (1 + 0.2 * curvature)
    exact = n * (curvature / 4 + constant)
    assert float(value(0.0, problem.x0)) == pytest.approx(exact, rel=0.02)
    assert value.gradient(0.0, problem.x0).tolist() == pytest.approx([curvature] * n, rel=0.01)


@pytest.mark.slow
def test_a_choice_between_targets_is_left_until_late():
    """A plan commits at once. Its value is exact along its own paths, and it costs 48% more."""
    problem = more_literature.delayed_choice(1)
    solution = fb.solve(problem)
    assert solution.converged and "explore" in solution.choices[-1].rule
    best = more_literature.least_cost(problem, 4, 401)
    assert solution.cost == pytest.approx(best, abs=3 * solution.cost_stderr)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_fbsde.AccuracyWarning")
def test_a_vehicle_tries_other_manoeuvres_even_if_its_first_guesses_agree():
    """Lines to the goal all lead to a plan that costs 3,500 without noise."""
    problem = literature.quadcopter(0.02)
    solution = fb.solve(problem, method=Auto(learn=False))
    assert float(fb.simulate(problem, solution.controller, noise_scale=0).costs) < 2500


@pytest.mark.slow
def test_fully_actuated_wells_are_left_to_learnable_features():
    solution = fb.solve(double_wells((5.0, 1.0, 1.0), (3.0, 1.0, 1.0), 0.02))
    best = optimum_of_one(5, 3, 0.02) + 2 * optimum_of_one(1, 1, 0.02)
    assert isinstance(solution.choices[-1].method.basis, fb.MLP)
    assert solution.converged and solution.cost == pytest.approx(best, rel=0.04)
