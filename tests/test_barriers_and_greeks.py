"""FBSDEs on bounded regions, and the derivatives of their values."""

import math
import pickle

import pytest
import torch
from scipy import stats

import torch_fbsde as fb
from tests.references import black_scholes, call_option, double


def knocked_out(spot=100.0, volatility=0.2):
    """By reflection, for the defaults of `down_and_out`."""
    mirrored = black_scholes(100, 90**2 / spot, volatility=volatility)[0]
    plain = black_scholes(100, spot, volatility=volatility)[0]
    return plain - (90 / spot) ** (0.1 / volatility**2 - 1) * mirrored


@pytest.mark.parametrize(
    "dt, allowed", [(0.1, 0.01), pytest.param(0.02, 0.003, marks=pytest.mark.slow)]
)
def test_a_down_and_out_call(dt, allowed, tmp_path):
    equation = fb.systems.down_and_out(dt=dt)
    fb.solve(equation, tolerance=2e-3).save(tmp_path / "call")
    solution = fb.load(tmp_path / "call", equation=equation)
    assert solution.converged
    assert float(solution.value(0.0, [100.0])) == pytest.approx(knocked_out(), rel=allowed)
    assert float(solution.value(0.0, [105.0])) == pytest.approx(knocked_out(105.0), rel=0.02)
    assert solution.value(0.31, [[89.0], [90.0]]).tolist() == [0, 0]


@pytest.mark.slow
def test_poissons_equation_in_a_disc():
    """v = x + (1 − |x|²) / 2 has ½ Δv = −1, and is x on the circle."""

    def exact(x):
        return x[..., 0] + (1 - x.square().sum(-1)) / 2

    equation = fb.FBSDE(
        lambda t, x: 0 * x,
        lambda t, x: 1.0,
        lambda t, x, y, z: 1 + 0 * y,
        exact,
        [0.3, 0.2],
        1.0,
        0.02,
        noise="scalar",
        stop=lambda t, x: 1 - x.square().sum(-1),
        stop_value=lambda t, x: x[..., 0],
    )
    solution = fb.solve(equation, paths=4096, iterations=3, tolerance=0.01)
    assert solution.converged
    assert float(solution.value(0.0, equation.x0)) == pytest.approx(0.735, rel=0.01)


@pytest.mark.parametrize(
    "ending, message",
    [
        ({"stop": lambda t, x: x[..., 0] - 100}, "has stopped before it begins"),
        ({"stop_value": lambda t, x: 0 * t}, "stop_value was passed without stop"),
    ],
)
def test_bad_barriers(ending, message):
    with pytest.raises(ValueError, match=message):
        call_option(100, **ending)


@pytest.mark.slow
def test_the_bias_of_a_barrier_that_is_seen_only_at_grid_times():
    """It falls as the root of the step. The price is 4.1422, by reflection."""
    equation = fb.FBSDE(
        lambda t, x: 0.0025 * x * (x > 101),
        lambda t, x: 0.28 * x * (x > 101),
        lambda t, x, y, z: -0.0025 * y,
        lambda x: (x[..., 0] - 100).relu() * (x[..., 0] > 101),
        [105.0],
        1.0,
        0.02,
        noise="diagonal",
    )
    with pytest.warns(fb.ConvergenceWarning, match="bias is large"):
        solution = fb.solve(equation, step_bias=True, tolerance=0.01)
    assert 0.5 < solution.value_error / (float(solution.value(0.0, [105.0])) - 4.1422) < 2.5


def option(volatility, rate=0.05, payoff=lambda x: (x[..., 0] - 100).relu(), dt=0.1, **more):
    drift, diffusion = (lambda t, x: rate * x), (lambda t, x: volatility * x)
    parts = drift, diffusion, lambda t, x, y, z: -rate * y, payoff
    return fb.FBSDE(*parts, [100.0], more.pop("horizon", 1.0), dt, noise="diagonal", **more)


def greeks(solution, *parameters):
    spot = double([100.0]).requires_grad_()
    delta, *others = torch.autograd.grad(
        solution.value(0.0, spot), [spot, *parameters], create_graph=True
    )
    return [each.item() for each in (delta, torch.autograd.grad(delta, spot)[0], *others)]


def test_the_greeks_of_a_call(tmp_path):
    volatility, rate = (double(each).requires_grad_() for each in (0.2, 0.05))
    solution = fb.solve(equation := option(volatility, rate), differentiable=True)
    delta, gamma, vega, rho = greeks(solution, volatility, rate)
    density, exercised = stats.norm.pdf(0.35), math.exp(-0.05) * stats.norm.cdf(0.15)
    assert (delta, vega, rho) == pytest.approx(
        (stats.norm.cdf(0.35), 100 * density, 100 * exercised), rel=0.01
    )
    assert gamma == pytest.approx(density / 20, rel=0.05)
    assert float(solution.z(0.0, [100.0])) == pytest.approx(20 * delta)
    (later,) = torch.autograd.grad(solution.value(0.5, [[110.0], [90.0]]).diff(), volatility)
    up, down = ([black_scholes(100, s, 0.05, v, 0.5)[0] for s in (110, 90)] for v in (0.201, 0.199))
    assert float(later) == pytest.approx((up[1] - up[0] - down[1] + down[0]) / 0.002, abs=0.7)
    solution.save(tmp_path / "call")
    assert greeks(fb.load(tmp_path / "call", equation=equation)) == pytest.approx([delta, gamma])


class Noise(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.size = torch.nn.Parameter(torch.tensor(0.8))

    def forward(self, t, x):
        return self.size * torch.ones_like(x)


def test_gradients_in_a_module_under_a_driver_that_reads_z():
    """With h = −z² / 2 and g = x, the value is x − σ² T / 2."""
    parts = (lambda t, x, y, z: -z.square().sum(-1) / 2), (lambda x: x[..., 0])
    equation = fb.FBSDE(
        lambda t, x: 0 * x, noise := Noise(), *parts, [1.0], 1.0, 0.1, noise="diagonal"
    )
    fb.solve(equation, differentiable=True, paths=2048).value(0.0, [1.0]).backward()
    assert float(noise.size.grad) == pytest.approx(-0.8, rel=0.01)


def test_a_differentiable_solution_pickles():
    solution = fb.solve(
        fb.systems.american_put(dt=0.25), differentiable=True, paths=2048, tolerance=0.02
    )
    assert greeks(pickle.loads(pickle.dumps(solution))) == greeks(solution)


def test_jumps_and_coupling_are_refused():
    digital = option(double(0.2).requires_grad_(), payoff=lambda x: (x[..., 0] > 100).double())
    with pytest.raises(ValueError, match="where a function jumps"):
        fb.solve(digital, differentiable=True, paths=4096)
    with pytest.raises(ValueError, match="coupled FBSDE"):
        fb.solve(fb.systems.coupled_sines(), differentiable=True)


@pytest.mark.slow
@pytest.mark.parametrize("differentiable", [False, True])
def test_the_gamma_of_an_american_put(differentiable):
    """It is 0.01399, by a binomial tree of 4,000 steps with the same 50 dates."""

    def payoff(x):
        return (100 - x[..., 0]).relu()

    parts = (lambda t, x: 0.01 * x), (lambda t, x: 0.4 * x), (lambda t, x, y, z: -0.03 * y), payoff
    put = fb.FBSDE(*parts, [100.0], 0.5, 0.01, noise="diagonal", obstacle=lambda t, x: payoff(x))
    assert greeks(fb.solve(put, differentiable=differentiable))[1] == pytest.approx(
        0.01399, rel=0.05
    )
