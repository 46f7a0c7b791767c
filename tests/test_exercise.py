"""Reflected equations, against trees and published bounds."""

import math

import pytest
import torch

import torch_fbsde as fb
from benchmarks.tasks.equations import put_by_tree
from tests.references import black_scholes, call_option, double, randn
from torch_fbsde import systems


def put(dt=0.1, driver=lambda t, x, y, z: -0.05 * y, growth=0.05, **changes):
    def payoff(x):
        return (100 - x[..., 0]).relu()

    fields = lambda t, x: growth * x, lambda t, x: 0.2 * x
    options = {"noise": "diagonal", "obstacle": lambda t, x: payoff(x)} | changes
    return fb.FBSDE(*fields, driver, payoff, [100.0], 1.0, dt, **options)


def price(solution):
    return float(solution.value(0.0, [100.0]))


@pytest.fixture(scope="module")
def ten_dates():
    return fb.solve(put())


def test_put_matches_a_tree_and_is_bracketed(ten_dates):
    exact, (low, high) = put_by_tree(dates=10), ten_dates.bounds.interval
    assert price(ten_dates) == pytest.approx(exact, rel=0.002)
    assert ten_dates.bounds.lower == pytest.approx(price(ten_dates))
    assert low < exact < high < 1.015 * low


@pytest.mark.slow
def test_the_rule_earns_the_value_on_exact_paths(ten_dates):
    x = 100 * (0.003 + 0.2 * 0.1**0.5 * randn(10, 250_000, 1)).cumsum(0).exp()
    times = 0.1 * torch.arange(1, 11).double()
    first = ten_dates.should_stop(times[:, None], x).int().argmax(0)
    earned = (-0.05 * times[first]).exp() * (100 - x[first, torch.arange(len(first)), 0]).relu()
    assert float(earned.mean()) == pytest.approx(put_by_tree(dates=10), abs=0.04)


def test_values_clear_the_obstacle_and_worthless_options_are_kept(ten_dates):
    spots = torch.linspace(60, 400, 200).double()[:, None]
    for t in (0.0, 0.3, 0.9):
        assert (ten_dates.value(t, spots, extrapolate=True) >= (100 - spots[:, 0]).relu()).all()
        assert not ten_dates.should_stop(t, spots[spots[:, 0] >= 100], extrapolate=True).any()
    assert ten_dates.should_stop(0.5, [75.0]) and not ten_dates.should_stop(0.55, [75.0])
    assert float(ten_dates.z(0.5, [75.0])) == pytest.approx(-0.2 * 75)


def test_a_poor_rule_is_still_bracketed_and_reported():
    with pytest.warns(fb.ConvergenceWarning, match="best one may earn"):
        solution = fb.solve(put(), basis=fb.Chebyshev(0), paths=8192)
    assert solution.bounds.lower < put_by_tree(dates=10) < solution.bounds.upper


def test_exercise_at_once():
    solution = fb.solve(systems.american_put(70.0, dt=0.1), paths=2048)
    assert float(solution.value(0.0, [70.0])) == solution.bounds.lower == 30
    assert solution.should_stop(0.0, [70.0])


def test_only_the_given_dates_count():
    solution = fb.solve(put(0.05, exercise_times=torch.tensor([1.0, 0.5])))
    assert price(solution) == pytest.approx(put_by_tree(dates=2, between=2000), rel=0.002)
    assert solution.should_stop(0.5, [75.0]) and not solution.should_stop(0.25, [75.0])
    assert float(solution.value(0.51, [75.0])) < 24 < float(solution.value(0.5, [75.0]))


def test_a_call_without_dividends_is_never_exercised():
    equation = call_option(100, 0.1, obstacle=lambda t, x: (x[..., 0] - 100).relu())
    assert price(fb.solve(equation)) == pytest.approx(black_scholes(100)[0], rel=0.002)


@pytest.mark.parametrize("scheme, tolerance", [("trapezoid", 0.003), ("explicit", 0.015)])
def test_a_driver_that_changes_the_measure(scheme, tolerance):
    equation = put(driver=lambda t, x, y, z: -0.05 * y - 0.25 * z[..., 0], growth=0.1)
    solution = fb.solve(equation, scheme=scheme, paths=8192, sampling="sobol")
    assert price(solution) == pytest.approx(put_by_tree(dates=10), rel=tolerance)
    assert solution.bounds.upper == pytest.approx(put_by_tree(dates=10), rel=0.02)


def test_one_solve_prices_a_range_of_spots():
    solution = fb.solve(systems.american_put(torch.distributions.Uniform(70.0, 130.0), dt=0.1))
    spots = [72.0, 85.0, 90.0, 100.0, 115.0, 128.0]
    exact = double([put_by_tree(spot, 10) for spot in spots])
    torch.testing.assert_close(
        solution.value(0.0, double(spots)[:, None]), exact, rtol=0, atol=0.02
    )
    assert solution.sample(200).x[0].std() == pytest.approx(60 / math.sqrt(12), rel=0.15)


def test_a_saved_solution_keeps_its_rule_and_bounds(ten_dates, tmp_path):
    ten_dates.save(tmp_path / "put")
    loaded, spots = fb.load(tmp_path / "put", equation=put()), 100 + 15 * randn(100, 1)
    assert loaded.bounds == ten_dates.bounds
    assert torch.equal(loaded.should_stop(0.5, spots), ten_dates.should_stop(0.5, spots))
    for other in (put(exercise_times=[0.5, 1]), put(obstacle=None)):
        with pytest.raises(ValueError, match="not the FBSDE"):
            fb.load(tmp_path / "put", equation=other)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"obstacle": lambda t, x: 1.0}, "above terminal's.*Make terminal"),
        ({"obstacle": lambda t, x: x[..., 0] - 120}, "above terminal's"),
        ({"obstacle": lambda t, x: x}, "obstacle returned shape"),
        ({"obstacle": lambda x: x[..., 0]}, r"obstacle takes \(x\)"),
        ({"exercise_times": [0.5, 0.77]}, "0.77.*nearest grid time is 0.8.*dt that divides"),
        ({"exercise_times": [1.5]}, "not on the time grid"),
        ({"exercise_times": [-0.1]}, "not on the time grid"),
        ({"exercise_times": []}, "empty"),
        ({"exercise_times": [0.5], "obstacle": None}, "without obstacle"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        fb.solve(put(**changes), paths=256)


@pytest.mark.slow
def test_put_with_fifty_dates():
    assert price(fb.solve(systems.american_put())) == pytest.approx(put_by_tree(), rel=0.003)


@pytest.mark.parametrize("dim, exact", [(2, 13.90), (5, 26.15)])
@pytest.mark.slow
def test_max_call(dim, exact):
    equation = systems.max_call(dim)
    solution = fb.solve(equation)
    low, high = solution.bounds.interval
    assert float(solution.value(0.0, equation.x0)) == pytest.approx(exact, rel=0.005)
    assert low < exact < high < 1.02 * low


def test_without_noise_the_best_date_is_found():
    def payoff(x):
        return x.mean(-1) - 50

    fields = lambda t, x: (0.3 - 0.6 * t[..., None]) * x, lambda t, x: 0 * x
    equation = fb.FBSDE(
        *fields, lambda t, x, y, z: 0 * y, payoff, [80.0, 80.0], 1.0, 0.1, noise="diagonal",
        obstacle=lambda t, x: payoff(x),
    )  # fmt: skip
    value = float(fb.solve(equation, paths=500).value(0.0, equation.x0))
    assert value == pytest.approx(80 * math.exp(0.075) - 50, rel=1e-3)
