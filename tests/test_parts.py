"""The paper's parts in a loop of one's own: the value, its policy, the sampler and the pass."""

import copy
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torch_fbsde as fb
from tests.references import (
    EULER,
    Linear,
    double,
    double_integrator,
    double_integrator_optimum,
    randn,
)


def fitted(problem, basis=None, passes=1):
    """A value and its last fit, after so many iterations."""
    value = fb.ValueFunction(problem, basis)
    policy = fb.Greedy(problem, value)
    for seed in range(passes):
        paths = fb.simulate(problem, policy, paths=400, seed=seed, exploration=1.0)
        fit = fb.backward_pass(problem, paths, value, seed=seed)
    return value, fit


BASES = {
    "quadratic": lambda: None,
    "mlp": lambda: fb.MLP(8, [8]),
    "radial": lambda: fb.Radial(8),
    "fourier": lambda: fb.Fourier(4),
    "own": lambda: nn.Sequential(nn.Linear(2, 8), nn.Tanh()),
}
each_basis = pytest.mark.parametrize("basis", BASES.values(), ids=BASES)


@each_basis
def test_a_new_value_is_zero_and_its_policy_rests(basis):
    problem = double_integrator()
    value = fb.ValueFunction(problem, basis())
    x = randn(5, 2)
    assert not value(0.3, x).any()
    assert not fb.Greedy(problem, value)(0.3, x).any()


@given(st.integers(0, 1000), st.floats(-3, 3))
def test_one_pass_gives_riccatis_answer_under_any_sampling_control(seed, control):
    problem = double_integrator(dt=0.1)
    value = fb.ValueFunction(problem)
    policy = fb.Greedy(problem, value)
    paths = fb.simulate(problem, control, paths=200, seed=seed, exploration=1.0)
    fb.backward_pass(problem, paths, value)
    P, c, K = double_integrator_optimum(problem)[0]
    x = problem.x0 + 0.1 * randn(5, 2, seed=seed)
    close = {"rtol": 1e-3, "atol": 1e-3}
    torch.testing.assert_close(value(0.0, x), 0.5 * ((x @ P) * x).sum(1) + c, **close)
    torch.testing.assert_close(value.gradient(0.0, x), x @ P, **close)
    torch.testing.assert_close(policy(0.0, x), -x @ K.T, **close)


def test_passes_on_a_network_come_near_riccatis_cost():
    problem = double_integrator(dt=0.1)
    value, _ = fitted(problem, fb.MLP(32, []), 12)
    best = fb.Greedy(problem, fitted(problem)[0])
    assert fb.evaluate(problem, fb.Greedy(problem, value))[0] < 1.01 * fb.evaluate(problem, best)[0]


@each_basis
def test_the_gradient_is_that_of_differences(basis):
    value, _ = fitted(double_integrator(dt=0.1), basis())
    x = double([[0.9, -0.2], [0.7, 0.1]])
    steps = 1e-6 * torch.eye(2, dtype=torch.float64)
    differences = (value(0.25, x[:, None] + steps) - value(0.25, x[:, None] - steps)) / 2e-6
    torch.testing.assert_close(value.gradient(0.25, x), differences, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["mlp", "radial", "fourier", "own"])
def test_any_optimiser_lowers_the_loss_on_held_out_paths_too(name):
    value, fit = fitted(fb.systems.pendulum(dt=0.1), BASES[name]())
    loss, held_out = fit.loss.item(), fit.held_out_residual
    optimiser = torch.optim.Adam(value.basis.parameters(), 0.002)
    for _ in range(20):
        optimiser.zero_grad()
        fit.loss.backward()
        optimiser.step()
    assert fit.loss.item() < loss and fit.held_out_residual < held_out


@each_basis
def test_state_dict_copy_and_file_give_the_same_value_and_policy(basis, tmp_path):
    problem = double_integrator(dt=0.1)
    given = basis()
    value, _ = fitted(problem, given)
    restored = fb.ValueFunction(problem, given, seed=1)
    restored.load_state_dict(value.state_dict())
    value.save(tmp_path / "value")
    own = {"basis": given} if isinstance(given, nn.Sequential) else {}
    x = randn(5, 2)
    for other in (restored, copy.deepcopy(value), fb.load(tmp_path / "value", **own)):
        assert torch.equal(other(0.25, x), value(0.25, x))
        assert torch.equal(fb.Greedy(problem, other)(0.25, x), fb.Greedy(problem, value)(0.25, x))


@each_basis
def test_the_parts_work_in_float32(basis):
    problem = double_integrator(dt=0.1)
    value, _ = fitted(problem, basis())
    x = problem.x0 + 0.1 * randn(5, 2)
    expected = fb.Greedy(problem, value)(0.3, x).float()
    policy = fb.Greedy(problem, value).to(torch.float32)
    torch.testing.assert_close(policy(0.3, x.float()), expected, rtol=1e-3, atol=1e-3)
    fit = fb.backward_pass(problem, fb.simulate(problem, policy, 200, exploration=1.0), value)
    assert value.coefficients.dtype == torch.float32 and fit.loss.isfinite()


def test_a_solutions_value_trains_as_a_critic_and_leaves_the_controller_alone():
    solution = fb.solve(double_integrator(dt=0.1))
    critic = solution.value.requires_grad_()
    x = solution.problem.x0[None]
    control, target = solution.controller(0.0, x), critic(0.0, x).detach() + 1
    optimiser = torch.optim.SGD(critic.parameters(), 0.05)
    for _ in range(50):
        optimiser.zero_grad()
        (critic(0.0, x) - target).square().sum().backward()
        optimiser.step()
    torch.testing.assert_close(critic(0.0, x), target, rtol=0, atol=0.01)
    assert torch.equal(solution.controller(0.0, x), control)


class Damped(fb.Dynamics):
    def __init__(self, damping):
        super().__init__(1, 1)
        self.damping = nn.Parameter(double(damping))

    def drift(self, t, x, u):
        return u - self.damping * x

    def diffusion(self, t, x):
        return x.new_ones(1, 1)


def test_simulate_has_the_gradients_of_differences_in_the_policy_and_the_problem():
    def cost(gain, dynamics, **options):
        problem = fb.ControlProblem(dynamics, fb.QuadraticCost(1, 1, 1), [1.0], 1.0, 0.1, **EULER)
        return fb.simulate(problem, lambda t, x: -gain * x, 16, **options).costs.mean()

    gain = double(0.7).requires_grad_()
    dynamics = Damped(0.3)
    cost(gain, dynamics, differentiable=True).backward()
    h = 1e-6
    by_gain = (cost(0.7 + h, dynamics) - cost(0.7 - h, dynamics)) / (2 * h)
    by_damping = (cost(0.7, Damped(0.3 + h)) - cost(0.7, Damped(0.3 - h))) / (2 * h)
    torch.testing.assert_close(gain.grad, by_gain, rtol=1e-5, atol=0)
    torch.testing.assert_close(dynamics.damping.grad, by_damping, rtol=1e-5, atol=0)


def test_the_cost_of_a_greedy_policy_has_gradients_in_its_basis():
    problem = double_integrator(dt=0.1)
    value, _ = fitted(problem, fb.MLP(8, []))
    policy = fb.Greedy(problem, value)
    fb.simulate(problem, policy, 16, differentiable=True).costs.mean().backward()
    weight = next(value.basis.parameters())
    before = fb.simulate(problem, policy, 16).costs.mean()
    with torch.no_grad():
        weight[0, 0] += 1e-6
    slope = (fb.simulate(problem, policy, 16).costs.mean() - before) / 1e-6
    torch.testing.assert_close(weight.grad[0, 0], slope, rtol=1e-3, atol=1e-6)


def test_least_squares_has_the_gradients_of_lstsq():
    features = randn(30, 4).requires_grad_()
    targets = randn(30, seed=1)
    ours = fb.LeastSquares().fit(features, targets)
    theirs = torch.linalg.lstsq(features, targets[:, None]).solution
    gradients = [torch.autograd.grad(each.square().sum(), features) for each in (ours, theirs)]
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-7)


def test_a_frozen_module_gets_the_inputs_that_it_had_while_it_learned():
    problem = fb.systems.pendulum_noisy(dt=0.1).replace(domain=None)
    _, fit = fitted(problem, nn.Sequential(nn.Linear(3, 8), nn.Tanh()).requires_grad_(False))
    assert fit.residual < 1


class Gives(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, z):
        return self.function(z)


class TestBadInput:
    problem = double_integrator(dt=0.1)

    @pytest.mark.parametrize(
        "basis, message",
        [
            (Gives(lambda z: z.sum(-1)), "shape"),
            (nn.Linear(3, 4), "basis"),
            (Gives(torch.log), "NaN|finite"),
        ],
        ids=["no feature axis", "another input size", "nan"],
    )
    def test_a_bad_basis(self, basis, message):
        with pytest.raises(ValueError, match=message):
            fitted(self.problem, basis)

    @pytest.mark.parametrize("basis", [None, fb.MLP(8, [], learn=False), Gives(torch.sin)])
    def test_learning_with_nothing_to_learn(self, basis):
        _, fit = fitted(self.problem, basis)
        for learn in (fit.loss.backward, lambda: fb.train_basis(fit)):
            with pytest.raises(ValueError, match="no parameter that learns"):
                learn()

    @pytest.mark.parametrize(
        "other",
        [
            double_integrator(dt=0.05),
            double_integrator(dt=0.1, noise=0.6),
            problem.replace(dynamics=Linear([[0, 1], [1, 0]], [[0], [1]], [[0], [0.5]])),
            fb.systems.cartpole(dt=0.1, horizon=1.0),
        ],
        ids=["grid", "noise", "drift", "size"],
    )
    def test_paths_of_another_problem(self, other):
        paths = fb.simulate(other, 0, 100, exploration=1.0)
        with pytest.raises(ValueError, match="another problem"):
            fb.backward_pass(self.problem, paths, fb.ValueFunction(self.problem))

    def test_an_equal_problem_is_no_other(self):
        paths = fb.simulate(double_integrator(dt=0.1), 0, 100, exploration=1.0)
        assert fb.backward_pass(self.problem, paths, fb.ValueFunction(self.problem)).residual < 1e-3

    def test_a_value_of_another_grid(self):
        with pytest.raises(ValueError, match="another problem"):
            fb.Greedy(self.problem, fb.ValueFunction(double_integrator(dt=0.05)))

    @pytest.mark.parametrize("basis", [None, fb.MLP(8, [])])
    def test_a_pass_that_diverges_keeps_the_last_fit_and_says_so(self, basis):
        class Overflowing(fb.Regressor):
            def fit(self, features, targets):
                return features.new_full(features.shape[1:], math.inf)

        value, _ = fitted(self.problem, basis)
        before = copy.deepcopy(value.state_dict())
        paths = fb.simulate(self.problem, 0, 100, exploration=1.0)
        with pytest.warns(fb.ConvergenceWarning, match="stays as it was"):
            fit = fb.backward_pass(self.problem, paths, value, Overflowing())
        assert "diverges" in fit.failure
        torch.testing.assert_close(value.state_dict(), before, rtol=0, atol=0)
        if basis is not None:  # The manual's loop goes on.
            fit.loss.backward()
            assert not any(each.grad.any() for each in value.basis.parameters())
            assert math.isnan(fit.held_out_residual)
