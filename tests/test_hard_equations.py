"""FBSDEs that fixed features do not follow: quadratic drivers, Z in the drift, and boundaries."""

import copy
import math

import pytest
import torch

import torch_fbsde as fb
from benchmarks.tasks import literature_equations as tasks
from torch_fbsde._core.group import ALONE
from torch_fbsde.api.equation_run import EquationRun
from torch_fbsde.fbsde import learner
from torch_fbsde.fbsde.curvature import exponent_of
from torch_fbsde.methods.built_in import Options
from torch_fbsde.problems.equation import Equation


def of_noise(driver, terminal, x0, dt=0.1):
    forward = (lambda t, x: 0 * x), (lambda t, x: 1.0)
    return fb.FBSDE(*forward, driver, terminal, x0, 1.0, dt, noise="scalar")


def half_square(x):
    return x.square().sum(-1) / 2


@pytest.mark.parametrize(
    "driver, exponent",
    [
        (lambda t, x, y, z: t * x[..., 0] - 3 * half_square(z), 3.0),
        (lambda t, x, y, z: half_square(z), -1.0),
        (lambda t, x, y, z: -half_square(z) - 0.01 * y, 0.0),
        (lambda t, x, y, z: -half_square(z) + 0.01 * z[..., 0], 0.0),
        (lambda t, x, y, z: -(1 + t) * half_square(z), 0.0),
        (lambda t, x, y, z: -z[..., 0].square(), 0.0),
        (lambda t, x, y, z: -half_square(z.clamp(-50, 50)), 0.0),
    ],
)
def test_only_an_even_square_of_z_has_an_exponent(driver, exponent):
    found = exponent_of(Equation(of_noise(driver, half_square, [0.0, 1.0])))
    assert found == pytest.approx(exponent)


@pytest.mark.parametrize("exponent", [1.0, -0.3])
def test_a_quadratic_driver_has_the_right_value_on_a_poor_basis(exponent):
    """Lines miss all of the value's curvature. E exp(−θ |W|² / 2) is 1 / (1 + θ) in the plane."""
    equation = of_noise(lambda t, x, y, z: -exponent * half_square(z), half_square, [0.0, 0.0])
    with pytest.warns(fb.ConvergenceWarning, match="residual"):  # It is right only at the start.
        solution = fb.solve(equation, basis=fb.Chebyshev(1), paths=8192, step_bias=False)
    exact = math.log1p(exponent) / exponent
    assert float(solution.value(0.0, equation.x0)) == pytest.approx(exact, rel=0.015)


def test_a_value_that_leans_on_a_poor_fit_is_not_converged():
    def driver(t, x, y, z):
        return -z[..., 0].square() - z[..., 1].square() / 2

    equation = of_noise(driver, half_square, [0.0, 0.0])
    exact = math.log(3) / 4 + math.log(2) / 2
    with pytest.warns(fb.ConvergenceWarning, match="residual"):
        poor = fb.solve(equation, basis=fb.Chebyshev(1), paths=2048, step_bias=False)
    good = fb.solve(equation, basis=fb.Chebyshev(2), paths=2048, step_bias=False)
    assert poor.status == "value_mismatch" and float(poor.value(0.0, equation.x0)) > 1.2 * exact
    assert good.converged and float(good.value(0.0, equation.x0)) == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize("terminal", [lambda x: x[..., 0].sin(), lambda x: x[..., 0].square() - 1])
def test_a_value_of_zero_converges(terminal):
    solution = fb.solve(of_noise(lambda t, x, y, z: 0 * y, terminal, [0.0], 0.25), paths=1024)
    assert solution.converged and len(solution.history) <= 10
    assert abs(float(solution.value(0.0, [0.0]))) < 3 * solution.value_stderr + 1e-9


@pytest.mark.slow
def test_a_stiff_regulator_with_z_in_its_drift():
    equation = tasks.coupled_regulator()
    solution = fb.solve(equation, paths=4096)
    assert solution.converged
    assert float(solution.value(0.0, equation.x0)) == pytest.approx(1.45989, rel=0.005)


@pytest.mark.slow
def test_a_network_follows_a_boundary_that_fixed_features_do_not(tmp_path):
    equation = tasks.committor(dt=0.02)
    solution = fb.solve(equation, step_bias=False, tolerance=0.005)
    x = solution.sample(300).x[2]
    x = x[(x.norm(dim=-1) - 1.5).abs() < 0.5].requires_grad_()
    (exact,) = torch.autograd.grad(tasks.committor_value(x).sum(), x)
    assert solution.converged and (solution.z(0.04, x) - exact).norm() < 0.1 * exact.norm()
    assert float(solution.value(0.0, equation.x0)) == pytest.approx(0.7704, rel=0.01)

    solution.save(tmp_path / "file")
    loaded = fb.load(tmp_path / "file", equation=equation)
    assert torch.equal(loaded.z(0.04, x), solution.z(0.04, x))
    assert torch.equal(loaded.value(0.0, equation.x0), solution.value(0.0, equation.x0))


@pytest.mark.long
@pytest.mark.slow
def test_a_rare_event_in_ten_wells():
    equation = tasks.rare_event()
    solution = fb.solve(equation)
    assert solution.converged
    assert float(solution.value(0.0, equation.x0)) == pytest.approx(41.70, rel=0.02)


@pytest.mark.slow
def test_a_run_resumes_exactly_while_its_network_learns(monkeypatch):
    monkeypatch.setattr(learner, "_ROUNDS", 1)

    def new_run():
        return EquationRun(tasks.committor(dt=0.1), Options(step_bias=False, tolerance=0.02), ALONE)

    whole, resumed = new_run(), new_run()
    while not whole.done:
        whole.step()
        if len(whole.history) == 3:
            assert "trial_value" in whole.history[-1]
            resumed.restore(copy.deepcopy(whole.state_dict()))
    while not resumed.done:
        resumed.step()
    assert resumed.history == whole.history
    assert whole.solution().converged
