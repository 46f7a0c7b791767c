"""How problems and solutions print and plot."""

import io
import math
import warnings

import pytest
import torch

import torch_fbsde as fb
from tests.references import Linear, double_integrator
from torch_fbsde.api.solve import start
from torch_fbsde.methods import Auto
from torch_fbsde.methods.built_in import Options
from torch_fbsde.training.figures import draw


@pytest.fixture(scope="module")
def limited():
    speed = fb.StateLimits(lower=[None, -0.5], risk=0.05, name=r"$\peed$")
    limits = ([-2.0], [math.inf])
    return fb.solve(double_integrator(0.1, control_limits=limits, constraints=[speed]))


def test_a_problem_prints_what_it_has(limited):
    text = repr(limited.problem)
    for part in ("2 states and 1 control", "0 to 1 in 20 steps", "[-2] to [inf]", r"$\peed$"):
        assert part in text
    assert "domain" not in text and len(text.splitlines()) < 10
    assert len(repr(fb.systems.hjb100())) < 300


def test_a_solution_prints_its_cost_and_its_constraints(limited):
    first, second = repr(limited).splitlines()
    assert f"cost={limited.cost:.5g} ±" in first and "converged" in first
    assert r"$\peed$: met" in second


def test_the_plot_has_states_controls_limits_and_constraints(limited):
    figure = limited.plot(paths=400, seed=3)
    position, _, control, constraint = figure.axes
    states = fb.simulate(limited.problem, limited.controller, 400).states
    median = torch.tensor(position.lines[0].get_ydata())
    torch.testing.assert_close(median, states[..., 0].median(1).values, rtol=0, atol=0.005)
    assert [line.get_ydata()[0] for line in control.lines if line.get_linestyle() == "--"] == [-2]
    assert f"{limited.violations[0].risk:.2%}" in constraint.get_title()
    figure.savefig(io.BytesIO())  # It would raise if it took the name for TeX.


def test_a_failed_solve_prints_its_reason_and_plots():
    runaway = double_integrator().replace(
        dynamics=Linear([[1e4, 0], [0, 0]], [[0], [1]], [[1], [1]]), horizon=10.0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.ConvergenceWarning)
        solution = fb.solve(runaway, method=Auto(learn=False), iterations=2)
    assert solution.reason and solution.reason in repr(solution)
    solution.plot().savefig(io.BytesIO(), format="png")


def test_an_equations_solution_prints_and_plots():
    solution = fb.solve(fb.systems.american_put(dt=0.25), paths=2048)
    assert f"value={float(solution.value(0.0, [100.0])):.6g}" in repr(solution)
    assert [axes.get_ylabel() for axes in solution.plot().axes] == ["X[0]", "Y", "Z[0]"]


def test_an_equations_run_draws_y_from_its_value():
    run = start(fb.systems.two_rates(), Options(paths=512))
    value = run.step()["value"]
    with torch.no_grad():
        _, y, _ = draw(run)["paths"].axes
    assert y.lines[0].get_ydata()[0] == pytest.approx(value)


def test_swings_either_way_round_do_not_cancel_in_the_figures():
    cost = fb.QuadraticCost(state=[5, 0.1], control=0.1, terminal=[20, 1])
    problem = fb.systems.pendulum_limited(dt=0.1).replace(cost=cost)
    run = start(problem, Options(basis=fb.Spline(32)))
    run.step()
    ends = run.best.states[-1, :30, 0]
    assert ends.min() < 1 and ends.max() > 5
    with torch.no_grad():
        figures = draw(run)
    path, goal = figures["trajectories"].axes[0].lines
    assert path.get_ydata()[-1] == pytest.approx(goal.get_ydata()[0], abs=0.3)
    medians = [line for line in figures["paths"].axes[0].lines if line.get_linewidth() > 1]
    assert [line.get_ydata()[-1] for line in medians] == pytest.approx([0, math.tau], abs=0.3)


@pytest.mark.parametrize(
    "cost, dots",
    [
        (fb.QuadraticCost(state=[1, 0], control=1, target=[3, 7]), [3, math.nan]),
        (fb.Cost(lambda t, x: (x[..., 0] - 3) ** 2), [math.nan, math.nan]),
    ],
)
def test_only_targets_that_the_cost_names_are_marked(cost, dots):
    run = start(double_integrator().replace(cost=cost), Options())
    run.step()
    with torch.no_grad():
        panels = draw(run)["trajectories"].axes
    assert [axes.lines[-1].get_ydata()[0] for axes in panels] == pytest.approx(dots, nan_ok=True)
