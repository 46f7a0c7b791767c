"""Equations whose forward process reads Y or Z, against closed forms."""

import math

import pytest
import torch

import torch_fbsde as fb
from torch_fbsde import systems


def linear(gain, source, final, horizon, dt=0.05):
    """v = P(t) x, where −P' = gain P² + source and P(T) = final."""
    return fb.FBSDE(
        lambda t, x, y: gain * y[..., None],
        lambda t, x: 0.5,
        lambda t, x, y, z: source * x[..., 0],
        lambda x: final * x[..., 0],
        [1.0],
        horizon,
        dt,
        noise="scalar",
    )


def test_a_drift_that_reads_y():
    solution = fb.solve(linear(-1, 1, 2, 1.0), paths=1024)
    exact = (2 + math.tanh(1)) / (1 + 2 * math.tanh(1))
    assert float(solution.value(0.0, [1.0])) == pytest.approx(exact, rel=0.003)
    assert float(solution.z(0.0, [1.0])) == pytest.approx(exact / 2, rel=0.01)
    assert min(record["step_size"] for record in solution.history) < 1
    mean_end = 1 / (math.cosh(1) + 2 * math.sinh(1))
    assert float(solution.sample(2000).x[-1].mean()) == pytest.approx(mean_end, abs=0.02)


@pytest.mark.slow
def test_a_drift_that_reads_z():
    """The optimally controlled process, whose value the Cole–Hopf formula gives."""
    fields = lambda t, x, y, z: -z, lambda t, x: 1.0
    cost = lambda t, x, y, z: 0.5 * z[..., 0] ** 2, lambda x: 0.5 * x[..., 0] ** 2
    solution = fb.solve(fb.FBSDE(*fields, *cost, [1.0], 1.0, 0.05, noise="scalar"), paths=4096)
    assert float(solution.value(0.0, [1.0])) == pytest.approx(math.log(2) / 2 + 0.25, rel=0.01)


def test_a_diffusion_that_reads_y():
    equation = systems.coupled_sines(2, dt=0.1)
    solution, x = fb.solve(equation, paths=2048), torch.tensor([1.0, 1.8])
    assert float(solution.value(0.0, equation.x0)) == pytest.approx(2 * math.exp(-0.1), rel=0.005)
    exact = 0.4 * math.exp(-0.1) * x.sin().sum() * x.cos()
    torch.testing.assert_close(solution.z(0.5, x), exact, rtol=0, atol=0.03)


@pytest.mark.parametrize("equation", [linear(3, 0, 1, 1.0), linear(1, 1, 0, 2.0)])
def test_an_equation_without_a_solution_says_so(equation):
    with pytest.warns(fb.ConvergenceWarning, match="does not contract.*Shorten horizon"):
        assert fb.solve(equation, paths=512).status == "not_contracting"


def test_an_equation_whose_first_fit_overflows_names_the_cause():
    with pytest.raises(RuntimeError, match="no result.*does not contract"):
        fb.solve(linear(300, 0, 300, 3.0), paths=512)


def test_optional_parameters_do_not_couple():
    fields = lambda t, x, rate=0.5: rate * x, lambda *arguments: 0.1
    equation = fb.FBSDE(
        *fields, lambda t, x, y, z: 0 * y, lambda x: x[..., 0], [1.0], 1.0, 0.05, noise="scalar"
    )
    solution = fb.solve(equation, paths=256)
    assert float(solution.value(0.0, [1.0])) == pytest.approx(math.exp(0.5), rel=1e-3)


def test_a_diffusion_cannot_read_z():
    with pytest.raises(ValueError, match="cannot depend on z"):
        fb.FBSDE(lambda t, x: x, lambda t, x, y, z: z, lambda t, x, y, z: y, sum, [1.0], 1.0, 0.1)


@pytest.mark.slow
def test_bender_and_zhang():
    equation = systems.coupled_sines()
    value = float(fb.solve(equation, tolerance=1e-3).value(0.0, equation.x0))
    assert value == pytest.approx(4 * math.exp(-0.1), rel=0.005)
