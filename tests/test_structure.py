"""Learned features of general FBSDEs, and what is said about the time step."""

import math

import pytest
import torch
from scipy import integrate, stats

import torch_fbsde as fb
from benchmarks.tasks import equations
from tests.references import randn
from torch_fbsde import systems
from torch_fbsde.bases.assemble import assemble, value_and_gradient
from torch_fbsde.fbsde.features import Smoothing


def start_value(equation, **options):
    return float(fb.solve(equation, **options).value(0.0, equation.x0))


def growth(driver, dt, rate=1.0):
    fields = lambda t, x: rate * x, lambda t, x: 1e-4 * x
    return fb.FBSDE(*fields, driver, lambda x: x[..., 0], [1.0], 1.0, dt, noise="diagonal")


@pytest.mark.parametrize(
    "basis",
    [
        fb.Chebyshev(0, bounded=True),
        fb.Chebyshev(1),
        fb.Chebyshev(5, bounded=True),
        fb.Chebyshev(2, tensor=True, bounded=True),
        fb.Concat(fb.Chebyshev(3), fb.Terminal(2), fb.MLP(4, [])),
    ],
)
@pytest.mark.parametrize("count", [7, 3000])
def test_closed_form_gradients_are_autograd_s(basis, count):
    z = (0.5 * randn(count, 5)).requires_grad_()
    built = assemble(basis, z.detach(), torch.Generator().manual_seed(0))
    coefficients = randn(built.size, seed=1)
    value = built(z) @ coefficients
    with torch.no_grad():
        found = value_and_gradient(built, z.detach(), coefficients)
    expected = torch.autograd.grad((value + 0 * z[:, 0]).sum(), z)[0]
    torch.testing.assert_close(found, (value.detach(), expected))


def test_smoothing_follows_clean_targets_and_not_noise():
    z = 0.4 * randn(500, 1)
    basis = fb.Chebyshev(14).build(z)
    features, regressor = basis(z.tanh()), Smoothing(basis.degrees.clamp(min=1) ** 2.0)
    wavy, flat = features[:, 9] + 3, 1 + features[:, 1]
    torch.testing.assert_close(features @ regressor.fit(features, wavy), wavy, rtol=0, atol=1e-3)
    smooth, plain = (
        (features @ each.fit(features, flat + randn(500, seed=1)) - flat).norm()
        for each in (regressor, fb.LeastSquares())
    )
    assert smooth < 0.7 * plain


def test_a_dense_quadratic_is_learned_and_saved(tmp_path):
    equation, value, z = equations.dense_quadratic(12, 0.1, seed=3)
    solution = fb.solve(equation, paths=2048, tolerance=0.003)
    assert float(solution.value(0.0, equation.x0)) == pytest.approx(value, rel=0.01)
    assert (solution.z(0.0, equation.x0) - z).norm() < 0.03 * z.norm()
    solution.save(tmp_path / "hjb")
    times, x, y, z = solution.sample(4)
    loaded = fb.load(tmp_path / "hjb", equation=equation)
    torch.testing.assert_close(
        (loaded.value(times[:, None], x), loaded.z(times[:, None], x)), (y, z)
    )


def test_the_lowest_of_assets_in_different_units():
    spots = torch.logspace(1, 3, 12).double()
    fields = lambda t, x: 0 * x, lambda t, x: 0.2 * x
    equation = fb.FBSDE(
        *fields, lambda t, x, y, z: 0 * y, lambda x: (x / spots).amin(-1), spots, 1.0, 0.1,
        noise="diagonal",
    )  # fmt: skip
    exact = integrate.quad(lambda m: stats.norm.sf(math.log(m) / 0.2 + 0.1) ** 12, 0, 3)[0]
    solution = fb.solve(equation, paths=2048)
    assert float(solution.value(0.0, spots)) == pytest.approx(exact, rel=0.005)
    # The value is homogeneous, and the assets are alike.
    assert solution.z(0.0, spots).tolist() == pytest.approx([0.2 * exact / 12] * 12, rel=0.2)


@pytest.mark.parametrize(
    "options", [{"integrator": "euler", "scheme": "explicit"}, {"integrator": "euler"}, {}]
)
@pytest.mark.parametrize("dates", [False, True])
@pytest.mark.filterwarnings("ignore:.*bias is large")
def test_the_error_covers_the_bias_of_the_step(options, dates):
    equation = growth(lambda t, x, y, z: -0.2 * y, 1 / 32)
    if dates:  # No time can be dropped, so finer grids serve.
        parts = equation.drift, equation.diffusion, equation.driver, equation.terminal
        equation = fb.FBSDE(*parts, [1.0], 1.0, 1 / 32, noise="diagonal", obstacle=lambda t, x: 0)
    solution = fb.solve(equation, paths=256, step_bias=True, **options)
    error = float(solution.value(0.0, [1.0])) - math.exp(0.8)
    assert 0.8 < solution.step_bias / error < 1.7
    assert 0.9 * abs(error) < solution.value_error


def test_a_large_bias_is_reported_unasked():
    equation = growth(lambda t, x, y, z: 0 * y, 0.125, rate=3.0)
    with pytest.warns(fb.ConvergenceWarning, match="bias is large.*Lower dt"):
        assert fb.solve(equation, paths=256).status == "step_too_large"
    assert fb.solve(equation, paths=256, step_bias=False).value_error is None


@pytest.mark.parametrize(
    "driver",
    [
        lambda t, x, y, z: -200 * y,
        lambda t, x, y, z: 40 * y,
        lambda t, x, y, z: -200 * y * ((t - 0.5).abs() < 0.2),
    ],
)
def test_a_stiff_driver_is_refused(driver):
    with pytest.raises(ValueError, match="too stiff.*Lower dt to"):
        fb.solve(growth(driver, 0.05), paths=256)


def test_a_steep_linear_driver_is_a_drift():
    fields = lambda t, x: 0 * x, lambda t, x: 1.0
    parts = lambda t, x, y, z: 20 * z[..., 0], lambda x: x[..., 0].sin()
    equation = fb.FBSDE(*fields, *parts, [0.0], 1.0, 0.1, noise="scalar")
    assert start_value(equation, paths=4096) == pytest.approx(math.sin(20) / math.e**0.5, rel=0.02)


@pytest.mark.long
def test_dense_quadratic_in_fifty_dimensions():
    equation, value, z = equations.dense_quadratic(50)
    solution = fb.solve(equation)
    assert float(solution.value(0.0, equation.x0)) == pytest.approx(value, rel=0.001)
    assert (solution.z(0.0, equation.x0) - z).norm() < 0.02 * z.norm()


@pytest.mark.long
def test_two_rates_on_a_hundred_assets():
    bounds, errors = equations.two_rates_100_bounds(200, 20)
    assert bounds == pytest.approx(equations.TWO_RATES_100, abs=4 * errors.max())
    value = start_value(equations.two_rates_100(), tolerance=1e-3)
    assert value == pytest.approx(equations.TWO_RATES_100, rel=0.003)


@pytest.mark.long
def test_heston_says_that_its_step_is_too_long():
    with pytest.warns(fb.ConvergenceWarning, match="bias is large"):
        solution = fb.solve(equations.heston(0.04))
    assert abs(float(solution.value(0.0, [100, 0.04])) - equations.HESTON) < solution.value_error


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.slow
def test_hjb_in_few_dimensions(dim):
    assert start_value(systems.hjb100(dim), tolerance=2e-3) == pytest.approx(
        equations.cole_hopf(dim, 1), abs=0.002
    )


@pytest.mark.slow
def test_two_rates_with_other_parameters():
    equation = systems.two_rates(x0=90.0, borrowing=0.2, volatility=0.3)
    exact = equations.by_differences(equation, 0, 400)
    assert start_value(equation, tolerance=1e-3) == pytest.approx(exact, rel=0.005, abs=0.002)


def test_light_noise_is_no_reason_to_suspect_the_step():
    """Other grids' paths miss the clouds of the fit, on which this driver depends."""
    solution = fb.solve(growth(lambda t, x, y, z: -(y**2), 1 / 16, rate=1.5), paths=256)
    assert float(solution.value(0.0, [1.0])) == pytest.approx(1 / (math.exp(-1.5) + 1), rel=0.01)
