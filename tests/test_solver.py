"""How a solve behaves, apart from its accuracy."""

import contextlib
import math
import subprocess
import sys

import pytest
import torch
from torch import nn

import torch_fbsde as fb
from tests.references import Linear, double, double_integrator, double_integrator_optimum, randn
from torch_fbsde.methods import Girsanov
from torch_fbsde.sampling import paths as path_store


def short_pendulum():
    return fb.systems.pendulum(dt=0.02)


def answer(problem, **options):
    return fb.solve(problem, **options).controller(0.5, randn(4, 2))


def test_seed_fixes_the_result_and_globals_are_untouched():
    problem = short_pendulum().replace(x0=torch.distributions.Normal(double([3, 0]), 0.05))
    state, first = torch.get_rng_state(), answer(problem, seed=3)
    assert torch.equal(state, torch.get_rng_state()) and torch.get_default_dtype() == torch.float32
    torch.rand(1)
    assert torch.equal(first, answer(problem, seed=3))
    assert not torch.equal(first, answer(problem, seed=4))


@pytest.mark.filterwarnings("ignore::torch_fbsde.ConvergenceWarning")
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.slow
def test_autograd_modes_change_nothing(mode):
    def run(context):
        with context():
            wide = double_integrator(domain=(-2, 2), dt=0.25)
            equation = fb.solve(fb.systems.hjb100(3, dt=0.25), paths=256, iterations=2)
            return [
                answer(short_pendulum()),
                answer(
                    wide,
                    basis=fb.Radial(8),
                    regressor=fb.GradientDescent(max_steps=20),
                    paths=64,
                    iterations=2,
                ),
                equation.z(0.3, torch.ones(3)),
            ]

    torch.testing.assert_close(run(mode), run(contextlib.nullcontext), rtol=0, atol=0)


@pytest.mark.parametrize("owned", [True, False])
@pytest.mark.slow
def test_float32_network_as_dynamics(owned):
    layer = nn.Linear(2, 2, bias=False)
    layer.weight.data = torch.tensor([[0.0, 1], [0, 0]])

    class Network(Linear):
        def drift(self, t, x):
            return self.layer(x) if owned else layer(x)

    problem, dynamics = double_integrator(dt=0.02), Network([[0]], [[0], [1]], [[0], [0.5]])
    dynamics.layer = layer
    controller, x = fb.solve(problem.replace(dynamics=dynamics)).controller, randn(4, 2).float()
    expected = (-x.double() @ double_integrator_optimum(problem)[0][2].T).float()
    torch.testing.assert_close(controller(0.0, x), expected, rtol=2e-3, atol=2e-3)
    assert layer.weight.dtype == torch.float32 and layer.weight.requires_grad


@pytest.mark.slow
def test_recomputed_paths_equal_kept_ones(monkeypatch):
    monkeypatch.setattr(path_store, "CHUNK_NUMBERS", 5000)
    options = {"method": Girsanov(paths=400, target="published")}
    monkeypatch.setenv("TORCH_FBSDE_NATIVE", "0")  # so that every step calls the drift
    kind, calls = type(short_pendulum().dynamics), []
    drift = kind.drift
    monkeypatch.setattr(kind, "drift", lambda self, t, x: calls.append(0) or drift(self, t, x))
    kept, once = answer(short_pendulum(), **options), len(calls)
    monkeypatch.setattr(path_store, "KEPT_NUMBERS", 0)
    assert torch.equal(kept, answer(short_pendulum(), **options)) and len(calls) > 2 * once


class Squares(nn.Module):
    def forward(self, z):
        return torch.cat([z, z**2, z.prod(-1, keepdim=True)], -1)


@pytest.mark.parametrize(
    "basis",
    [
        fb.Chebyshev(4),
        fb.Chebyshev(2, tensor=True),
        Squares(),
        fb.Concat(fb.Chebyshev(2), Squares()),
        fb.Piecewise(fb.Chebyshev(3), Squares(), switch_times=[0.4]),
    ],
    ids=["order 4", "tensor", "own module", "duplicate features", "piecewise"],
)
def test_any_basis_that_holds_the_answer_finds_it(basis):
    problem = double_integrator()
    solution = fb.solve(problem, basis=basis, method=Girsanov())
    states, controls, _ = fb.simulate(problem, solution.controller, 4)
    for x, u, (_, _, K) in zip(states, controls, double_integrator_optimum(problem), strict=False):
        torch.testing.assert_close(u, -x @ K.T, rtol=0, atol=0.02)


def test_limits_are_honoured_inside_the_backward_pass():
    problem = double_integrator(x0=[8, 0], horizon=8.0, control_limits=(-1, 1), noise=0.2)
    clipped = fb.evaluate(problem, fb.solve(problem.replace(control_limits=None)).controller)[0]
    solution = fb.solve(problem)
    assert solution.cost < 0.99 * clipped
    assert float(solution.value(0.0, problem.x0)) == pytest.approx(solution.cost, rel=0.03)


def test_periodic_quadratic_cost_goes_the_short_way():
    problem = short_pendulum().replace(x0=[2 * math.pi - 0.3, 0], periodic=[0])
    final = fb.simulate(problem, fb.solve(problem).controller, 16).states[-1, :, 0]
    assert float(final.mean()) == pytest.approx(2 * math.pi, abs=0.05)


def test_import_is_light():
    heavy = "lightning", "matplotlib", "hydra", "gymnasium", "torch._dynamo"
    code = (
        "import sys, torch_fbsde as fb; fb.solve(fb.systems.pendulum()); print([m for m in "
        f"{heavy} if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
