"""Dynamics that step outside PyTorch."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torch_fbsde as fb
from tests.references import double


def rate(x, u):
    return np.stack([x[..., 1], 9.81 * np.sin(x[..., 0]) - 0.1 * x[..., 1] + u[..., 0]], -1)


class InNumPy(fb.Dynamics):
    stepped = 0

    def __init__(self, noise=0.1**0.5):
        super().__init__(2, 1)
        self.noise = noise

    def step(self, t, x, u, dt):
        InNumPy.stepped += t.numel()
        return x.numpy() + dt.numpy()[..., None] * rate(x.numpy(), u.numpy())

    def diffusion(self, t, x):
        return x.new_tensor([[0.0], [self.noise]])


class WithJacobians(InNumPy):
    gravity = 9.81

    def step_jacobians(self, t, x, u, dt):
        h, pull = float(dt.max()), self.gravity * np.cos(x[..., 0].numpy())
        slopes = np.tile([[1, h], [0, 1 - 0.1 * h]], (*pull.shape, 1, 1))
        slopes[..., 1, 0] = h * pull
        return slopes, [[0], [h]]


class InSciPy(InNumPy):
    def step(self, t, x, u, dt):
        shape, u = x.shape, np.asarray(u)
        slope = lambda _, y: rate(y.reshape(shape), u).ravel()  # noqa: E731
        ends = solve_ivp(slope, (0, float(dt.max())), np.asarray(x).ravel(), rtol=1e-8).y[:, -1]
        return ends.reshape(shape)


PENDULUM = fb.systems.pendulum(dt=0.02)


def solved(dynamics, **options):
    problem = PENDULUM.replace(dynamics=dynamics)
    InNumPy.stepped = 0
    return fb.solve(problem, **options)


def test_a_black_box_gets_the_same_optimum_for_few_calls(tmp_path):
    best, calls = fb.evaluate(PENDULUM, fb.solve(PENDULUM).controller)[0], []
    for kind in (InNumPy, WithJacobians):
        solution = solved(kind())
        assert solution.converged and solution.cost == pytest.approx(best, rel=0.005)
        assert solution.simulator_calls == pytest.approx(InNumPy.stepped, abs=50)
        calls.append(solution.simulator_calls)
        solution.controller.save(tmp_path / "swing.safetensors")
        loaded = fb.load(tmp_path / "swing.safetensors")
        assert fb.evaluate(PENDULUM, loaded)[0] == pytest.approx(best, rel=0.001)
    assert calls[1] < calls[0] < 100_000


def test_variations_may_mix_black_boxes_with_other_dynamics():
    problems = [PENDULUM, PENDULUM.replace(dynamics=InNumPy())]
    together = fb.solve_many(problems)[1]
    assert together.simulator_calls == fb.solve(problems[1]).simulator_calls


def test_an_integrator_from_scipy():
    solution = solved(InSciPy())
    assert solution.converged and solution.kind == "LinearPolicy"
    assert solution.cost == pytest.approx(65.81, rel=0.03)  # the optimum on a finer grid


@pytest.mark.slow
def test_a_swing_up_that_slopes_alone_do_not_settle():
    problem = fb.systems.acrobot()
    problem.dynamics.is_black_box = True
    solution = fb.solve(problem)
    assert solution.converged and solution.cost == pytest.approx(87.03, rel=0.01)


@pytest.mark.slow
def test_a_regression_is_made_on_request():
    cheap = InNumPy()
    cheap.is_black_box = False
    for solution in (solved(cheap), solved(InNumPy(), basis=fb.Chebyshev(2))):
        assert (
            solution.converged and solution.kind == "LookaheadPolicy" and len(solution.history) > 1
        )
    assert solved(cheap).simulator_calls is None


@pytest.mark.slow
def test_heavy_noise_starts_no_learning_unasked():
    problem = fb.systems.cart_storm(dt=0.05)
    problem.dynamics.is_black_box = True
    with pytest.warns(UserWarning, match="learn=True"):
        solution = fb.solve(problem)
    assert not any("trial_cost" in record for record in solution.history)


def test_reading_the_time_in_python_makes_no_black_box():
    class Gusty(fb.systems.Pendulum):
        def drift(self, t, x):
            return super().drift(t, x) + torch.as_tensor(np.interp(t, [0, 2], [0, 0.1]))[..., None]

    assert solved(Gusty()).simulator_calls is None


def test_wrong_jacobians_are_refused():
    wrong = WithJacobians()
    wrong.gravity = -9.81
    with pytest.raises(ValueError, match=r"slope of the next x\[1\] in x\[0\]"):
        PENDULUM.replace(dynamics=wrong)

    class Flat(InNumPy):
        def step_jacobians(self, t, x, u, dt):
            return torch.eye(2), double([0, 1])

    with pytest.raises(ValueError, match=r"step_jacobians\(...\)\[1\] returned shape"):
        PENDULUM.replace(dynamics=Flat())
