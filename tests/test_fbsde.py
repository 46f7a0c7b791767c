import math

import numpy as np
import pytest
import torch
import torchsde

import torch_fbsde as fb
from benchmarks.tasks.equations import cole_hopf
from tests.references import black_scholes, call_option, double, radial_allen_cahn, randn
from torch_fbsde import systems
from torch_fbsde.fbsde.forward import INTEGRATORS
from torch_fbsde.problems.equation import Equation

one_pass = pytest.mark.filterwarnings("ignore::torch_fbsde.ConvergenceWarning")


def start_value(equation, **options):
    return float(fb.solve(equation, **options).value(0.0, equation.x0))


def order(steps, errors):
    return -np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]


@pytest.mark.parametrize(
    "make, reference, tolerance",
    [
        (systems.two_rates, 2.9585, 0.005),
        (systems.hjb100, 4.5902, 0.001),
        (systems.allen_cahn100, 0.05278, 0.003),
    ],
)
@pytest.mark.slow
def test_reference_values(make, reference, tolerance):
    assert start_value(make()) == pytest.approx(reference, rel=tolerance)


@pytest.mark.slow
def test_hjb_with_a_strong_driver():
    exact = cole_hopf(10, 4)
    assert abs(exact / cole_hopf(10, 1e-4) - 1) > 0.1
    assert start_value(systems.hjb100(10, 4), paths=4096) == pytest.approx(exact, rel=0.01)


@one_pass
@pytest.mark.slow
def test_a_strong_quadratic_driver_does_not_explode_the_first_pass():
    """It does unless the pass that chooses the features caps Z. The value is Riccati's."""
    fields = lambda t, x: 0 * x, lambda t, x: 1.0
    cost = lambda t, x, y, z: -1.5 * z.square().sum(-1), lambda x: x.square().sum(-1)
    equation = fb.FBSDE(*fields, *cost, [0.5] * 3, 1.0, 0.05, noise="scalar")
    value = start_value(equation, paths=2048, iterations=3, step_bias=False)
    assert value == pytest.approx(math.log(7) / 2 + 0.75 / 7, rel=0.03)


@pytest.mark.slow
def test_allen_cahn_in_another_dimension():
    assert start_value(systems.allen_cahn100(4, 0.5, 0.025), paths=4096) == pytest.approx(
        radial_allen_cahn(4, 0.5, 500), rel=0.01
    )


@pytest.mark.parametrize("sampling", ["antithetic", "sobol", "plain"])
@pytest.mark.slow
def test_black_scholes(sampling):
    solution, (price, delta) = fb.solve(call_option(100), sampling=sampling), black_scholes(100)
    assert float(solution.value(0.0, [100.0])) == pytest.approx(price, rel=0.005)
    assert float(solution.z(0.0, [100.0])) / 20 == pytest.approx(delta, rel=0.02)
    assert float(solution.value(0.5, [110.0])) == pytest.approx(
        black_scholes(100, 110, horizon=0.5)[0], rel=0.01
    )
    times, x, y, z = solution.sample(3)
    torch.testing.assert_close(y, solution.value(times[:, None], x))
    torch.testing.assert_close(z, solution.z(times[:, None], x))


@one_pass
@pytest.mark.slow
def test_girsanov_drift_cuts_the_error_of_a_rare_payoff():
    def error(**drift):
        values = double(
            [
                start_value(call_option(200, 0.05, **drift), paths=2048, iterations=1, seed=seed)
                for seed in range(12)
            ]
        )
        return (values - black_scholes(200)[0]).square().mean().sqrt()

    assert error(girsanov_drift=lambda t, x: x.new_tensor([3.5])) < error() / 5


@one_pass
@pytest.mark.slow
def test_variance_reduction_reduces_variance():
    def spread(**options):
        return np.std(
            [
                start_value(call_option(100, 0.1), paths=1024, iterations=1, seed=seed, **options)
                for seed in range(12)
            ]
        )

    plain = spread(sampling="plain", control_variate=False)
    assert spread(sampling="plain") < plain / 2
    assert spread(sampling="sobol", control_variate=False) < plain / 2


@one_pass
@pytest.mark.slow
def test_error_estimate_covers_the_truth():
    solutions = [
        fb.solve(call_option(100, 0.25), paths=1024, iterations=2, seed=seed) for seed in range(200)
    ]
    scores = np.array(
        [(float(s.value(0.0, [100.0])) - black_scholes(100)[0]) / s.value_stderr for s in solutions]
    )
    # Two standard deviations of a share of 200.
    assert np.mean(np.abs(scores) < 2) == pytest.approx(0.954, abs=0.03)


@pytest.mark.parametrize(
    "driver, terminal, exact",
    [
        (lambda t, x, y, z: 0 * y, lambda x: x.sum(-1).relu(), math.pi**-0.5),
        (lambda t, x, y, z: z.sum(-1), lambda x: x[..., 0], 1.0),
        (lambda t, x, y, z: y.expand(2, *y.shape).mean(0), lambda x: x.mean(-1) + 1, math.e),
    ],
)
def test_functions_whose_gradients_are_views(driver, terminal, exact):
    fields = lambda t, x: 0 * x, lambda t, x: 1 + 0 * x
    equation = fb.FBSDE(*fields, driver, terminal, [0, 0], 1.0, 0.1, noise="diagonal")
    assert start_value(equation, paths=4096) == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(
    "scheme, integrator, expected", [("explicit", "euler", 1), ("trapezoid", "platen", 2)]
)
def test_backward_order(scheme, integrator, expected):
    """v = a(t) x for this driver, with a(0) = exp(drift + 1 + volatility)."""
    steps, errors = [16, 32, 64], []
    for count in steps:
        equation = fb.FBSDE(
            lambda t, x: 0.5 * x,
            lambda t, x: 1e-3 * x,
            lambda t, x, y, z: y + z[..., 0],
            lambda x: x[..., 0],
            [1.0],
            1.0,
            1 / count,
            noise="diagonal",
        )
        value = start_value(
            equation, scheme=scheme, integrator=integrator, basis=fb.Chebyshev(1), paths=512
        )
        errors.append(value - math.exp(1.501))
    assert order(steps, errors) == pytest.approx(expected, abs=0.2)


class Growth(torch.nn.Module):
    sde_type = "ito"

    def __init__(self, noise_type="diagonal"):
        super().__init__()
        self.noise_type = noise_type

    def f(self, t, y):
        assert t.dim() == 0 and y.dim() == 2
        return 0.5 * y

    def g(self, t, y):
        forms = {
            "scalar": y[..., None],
            "general": y[..., None] * double([1, -0.5, 0.2]),
            "additive": (1 + t) * torch.ones_like(y).diag_embed(),
        }
        return 0.8 * forms.get(self.noise_type, y)


def forward_only(sde, x0, steps):
    return fb.FBSDE.from_sde(sde, lambda t, x, y, z: 0 * y, lambda x: x.sum(-1), x0, 1.0, 1 / steps)


@pytest.mark.parametrize("name, weak, strong", [("euler", 1, 0.5), ("platen", 2, 1)])
@pytest.mark.parametrize("noise_type", ["diagonal", "scalar"])
def test_forward_orders(name, weak, strong, noise_type):
    steps, weak_errors, strong_errors = [16, 32, 64, 128], [], []
    nodes, weights = map(double, np.polynomial.hermite_e.hermegauss(9))
    for count in steps:
        equation, x = (
            Equation(forward_only(Growth(noise_type), [1.0], count)),
            torch.ones(4000, 1).double(),
        )
        increments = randn(count, 4000, 1) / count**0.5
        for step in range(count):
            x = INTEGRATORS[name](equation, step, x, increments[step])
        strong_errors.append((x - (0.5 - 0.32 + 0.8 * increments.sum(0)).exp()).abs().mean())
        factor = INTEGRATORS[name](
            equation, 0, torch.ones(9, 1).double(), nodes[:, None] / count**0.5
        )[:, 0]
        weak_errors.append((factor**2 @ weights / weights.sum()) ** count - math.exp(1.64))
    assert order(steps, weak_errors) == pytest.approx(weak, abs=0.15)
    assert order(steps, strong_errors) == pytest.approx(strong, abs=0.15)


@pytest.mark.parametrize("noise_type", ["diagonal", "scalar", "additive", "general"])
def test_torchsde_objects_give_torchsde_paths(noise_type):
    sde, x = Growth(noise_type), double([[1, 2]] * 5)
    equation = Equation(forward_only(sde, x[0], 8))
    brownian = torchsde.BrownianInterval(
        0.0, 1.0, (5, equation.noise_dim), torch.float64, entropy=0
    )
    expected = torchsde.sdeint(sde, x, equation.times, brownian, "euler", dt=1 / 8)[-1]
    for step in range(8):
        x = INTEGRATORS["euler"](equation, step, x, brownian(step / 8, (step + 1) / 8))
    torch.testing.assert_close(x, expected)


@one_pass
@pytest.mark.parametrize(
    "basis, regressor",
    [
        (fb.Concat(fb.MLP(16, []), fb.Terminal(1)), None),
        (fb.Spline(12), None),
        (fb.Chebyshev(4, bounded=True), fb.GradientDescent(max_steps=100)),
    ],
)
@pytest.mark.slow
def test_other_bases_and_regressors(basis, regressor):
    value = start_value(
        call_option(100, 0.1), basis=basis, regressor=regressor, paths=8192, iterations=2
    )
    assert value == pytest.approx(black_scholes(100)[0], rel=0.02)
