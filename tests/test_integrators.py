"""The orders of the integrators, and the advice on steps that are too coarse."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, linalg

import torch_fbsde as fb
from tests.references import EULER, double, double_integrator, randn
from torch_fbsde.methods import Auto, ValueIteration
from torch_fbsde.models.choose import model_of


def orders(errors):
    """Between each error and the next, whose steps are half as long."""
    return -np.diff(np.log2(np.abs(errors)))


class Forced(fb.Dynamics):
    def drift(self, t, x, u):
        return torch.stack([x[..., 1], u[..., 0] * t.cos() - x[..., 0].sin()], -1)

    def diffusion(self, t, x):
        return x.new_zeros(2, 1)


@pytest.mark.parametrize(
    "integrator, substeps, order",
    [("euler", 1, 1), ("rk4", 1, 4), ("rk4", 2, 4), ("implicit", 1, 2), ("implicit", 2, 2)],
)
@pytest.mark.parametrize("discount", [0, 0.7])
def test_order_of_states_and_costs_without_noise(integrator, substeps, order, discount):
    def rates(t, y):
        paid = math.exp(-discount * t) * (y[0] ** 4 + t * y[1] * 0.8 + 0.3 * 0.8)
        return [y[1], 0.8 * math.cos(t) - math.sin(y[0]), paid]

    exact = integrate.solve_ivp(rates, (0, 2), [1, 0, 0], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    cost = fb.Cost(lambda t, x, u: x[..., 0] ** 4 + t * x[..., 1] * u[..., 0], fuel=0.3)
    errors = []
    for steps in (40, 80, 160):
        grid = {"steps": steps, "integrator": integrator, "discount": discount}
        problem = fb.ControlProblem(
            Forced(2, 1), cost, [1, 0], 2.0, substeps=substeps, **EULER | grid
        )
        paths = fb.simulate(problem, 0.8)
        errors.append(np.r_[paths.states[-1, 0], paths.costs] - exact)
    for each in np.transpose(errors):
        assert orders(each) == pytest.approx(order, abs=0.25)


class Bilinear(fb.Dynamics):
    """dx = A x dt + Σ B_k x dW_k, in which the B_k do not commute."""

    def __init__(self, A, B):
        super().__init__(len(A), 1)
        self.A, self.B = A, B

    def drift(self, t, x, u):
        return x @ self.A.T

    def diffusion(self, t, x):
        return torch.einsum("kij,...j->...ik", self.B, x)


@pytest.mark.parametrize(
    "integrator, substeps, order",
    [("euler", 1, 1), ("rk4", 1, 2), ("rk4", 2, 2), ("implicit", 1, 2)],
)
@pytest.mark.parametrize("seed", range(2))
def test_weak_order_under_noise(integrator, substeps, order, seed):
    """A step is linear in x, so Gauss-Hermite quadrature gives its second moments exactly."""
    A, B, x0 = 0.5 * randn(2, 2, seed=seed), 0.4 * randn(2, 2, 2, seed=9 + seed), double([1, -0.5])
    eye, start = torch.eye(2).double(), torch.cat([x0.outer(x0).flatten(), double([0])])
    generator = torch.zeros(5, 5).double()  # of the second moments, and of the integral of |x|²
    generator[:4, :4] = A.kron(eye) + eye.kron(A) + sum(each.kron(each) for each in B)
    generator[4, :4] = eye.flatten()
    exact = linalg.expm(generator.numpy()) @ start.numpy()
    nodes, weights = map(double, np.polynomial.hermite_e.hermegauss(6))
    draws, weights = torch.cartesian_prod(nodes, nodes), weights.outer(weights).flatten() / math.tau
    errors = []
    for steps in (16, 32, 64):
        parts = Bilinear(A, B), fb.QuadraticCost(2, 1, 0), x0, 1.0
        scheme = {"integrator": integrator, "substeps": substeps}
        model = model_of(fb.ControlProblem(*parts, steps=steps, **EULER | scheme), "cpu")
        moments, paid, u = x0.outer(x0) + 1e-14 * eye, 0, double([0])
        for t, dt in zip(model.times, model.dt, strict=False):
            roots = torch.linalg.cholesky(moments).T
            paid += model.cost(t, roots, u, dt).sum()
            x = model.sample(t, roots[:, None].expand(-1, len(draws), -1), u, dt, draws)
            moments = torch.einsum("d,rdi,rdj->ij", weights, x, x)
        errors.append([np.linalg.norm(moments.flatten().numpy() - exact[:4]), paid - exact[4]])
    for each in np.transpose(errors):
        assert orders(each) == pytest.approx(order, abs=0.25)


def held_optimum(problem):
    """Of `double_integrator` in continuous time, with the control held through each step."""
    d, dt = problem.dynamics, float(problem.times[1])
    F, W = np.zeros((3, 3)), np.diag([2, 1, 0.5])
    F[:2] = torch.cat([d.A, d.B], 1)
    s, kick = np.linspace(0, dt, 201), np.r_[d.S[:, 0], 0]
    flows = np.array([linalg.expm(each * F) for each in s])
    weight = integrate.simpson(flows.transpose(0, 2, 1) @ W @ flows, x=s, axis=0)
    spread = np.einsum("si,sj->sij", flows @ kick, flows @ kick)
    within = integrate.simpson((dt - s) * np.einsum("sij,ji->s", spread, W), x=s) / 2
    covariance, step = integrate.simpson(spread, x=s, axis=0)[:2, :2], flows[-1, :2]
    P, noise = np.diag([4.0, 1]), 0
    for _ in problem.times[1:]:
        H, noise = weight + step.T @ P @ step, noise + within + np.trace(P @ covariance) / 2
        P = H[:2, :2] - np.outer(H[2, :2], H[2, :2]) / H[2, 2]
    return P[0, 0] / 2 + noise, -H[2, 0] / H[2, 2]


@pytest.mark.parametrize("noise", [0, 0.5])
@pytest.mark.parametrize("options", [{}, {"differentiable": True}])
def test_a_linear_problem_has_its_optimum_in_continuous_time(noise, options):
    problem = double_integrator(noise, dt=0.1, integrator="rk4")
    solution, (cost, control) = fb.solve(problem, **options), held_optimum(problem)
    assert solution.converged and not solution.advice
    assert float(solution.controller(0.0, problem.x0)) == pytest.approx(control, rel=1e-5)
    assert float(solution.value(0.0, problem.x0)) == pytest.approx(cost, rel=1e-3)
    assert solution.cost == pytest.approx(cost, abs=1e-5 + 4 * solution.cost_stderr)
    assert solution.value(0.0, 10 * problem.x0) > 50 * cost  # It holds far from the paths.


@pytest.fixture(scope="module")
def swing_up():
    return fb.solve(fb.systems.pendulum(dt=0.1).replace(integrator="rk4", discount=0.2))


@pytest.mark.parametrize(
    "name", ["law.safetensors", pytest.param("law.pt2", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_files_keep_the_integrator(swing_up, name, tmp_path):
    t, x, controller = double([0.3] * 5), randn(5, 2), swing_up.controller
    if name.endswith("pt2"):
        controller.export(tmp_path / name)
        again = torch.export.load(tmp_path / name).module()
    else:
        controller.save(tmp_path / name)
        again = fb.load(tmp_path / name)
    torch.testing.assert_close(again(t, x), controller(t, x))


def test_an_environment_steps_as_the_problem_does():
    problem = fb.systems.pendulum(noise=0, dt=0.1).replace(integrator="rk4")
    paths, env = fb.simulate(problem, 1.5), fb.rl.make_env(problem)
    env.reset(seed=0)
    steps = [env.step(np.array([1.5])) for _ in range(20)]
    assert -sum(step[1] for step in steps) == pytest.approx(float(paths.costs), rel=1e-6)
    assert steps[-1][0][:2] == pytest.approx(paths.states[-1, 0].numpy(), rel=1e-5)


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(ValueIteration(), marks=pytest.mark.slow),
        pytest.param(Auto(learn=True), marks=pytest.mark.long),
    ],
)
def test_other_methods_agree(method):
    problem = double_integrator(0.5, dt=0.1, integrator="rk4", domain=(-3, 3))
    solution, (cost, _) = fb.solve(problem, method=method), held_optimum(problem)
    assert solution.converged and solution.cost == pytest.approx(cost, rel=0.03)


class Spring(fb.Dynamics):
    def drift(self, t, x, u):
        return torch.stack([x[..., 1], u[..., 0] - 25 * x[..., 0]], -1)

    def diffusion(self, t, x):
        return x.new_zeros(2, 1)


def test_energy_that_euler_steps_make_up_is_reported():
    problem = fb.ControlProblem(
        Spring(2, 1), fb.QuadraticCost([25, 1], 10), [1, 0], 3.0, 0.05, **EULER
    )
    with pytest.warns(fb.AccuracyWarning, match="integrator='rk4'"):
        coarse = fb.solve(problem)
    assert coarse.converged and "too coarse" in coarse.advice and coarse.advice in repr(coarse)
    assert not fb.solve(problem.replace(integrator="rk4")).advice


class Point(fb.Dynamics):
    def drift(self, t, x, u):
        return u

    def diffusion(self, t, x):
        return x.new_zeros(self.state_dim, 1)


@pytest.mark.parametrize("integrator", ["euler", "rk4"])
def test_a_jump_over_a_wall_between_grid_times_is_reported(integrator):
    wall = fb.Constraint(lambda t, x: 0.02**2 - (x[..., 0] - 0.55) ** 2, name="wall")
    grid = {"dt": 0.1, "integrator": integrator, "constraints": [wall]}
    problem = fb.ControlProblem(
        Point(1, 1), fb.QuadraticCost(0, 1, 1e3, [1]), [0], 1.0, **EULER | grid
    )
    with pytest.warns(fb.AccuracyWarning, match="breaks wall"):
        assert fb.solve(problem).converged


class Discrete(Point):
    def step(self, t, x, u, dt):
        return x + u


def test_bad_integrators():
    with pytest.raises(ValueError, match="Pass None or one of.*rk4"):
        double_integrator(integrator="rk45")
    with pytest.raises(ValueError, match="step of its own. Leave integrator out"):
        fb.ControlProblem(Discrete(1, 1), fb.QuadraticCost(1, 1), [1], 1, 1, integrator="rk4")
    assert double_integrator(integrator="RK4").integrator == "rk4"
