"""A final time that the solver chooses, against closed forms."""

import math

import pytest
import torch
import yaml
from scipy import optimize

import torch_fbsde as fb
from tests.commands import metrics
from tests.references import EULER, Linear, double


def cart(horizon, noise=0.0, cost=None, **more):
    """To rest at zero, from a distance of one, at a price of one for each second."""
    return fb.ControlProblem(
        Linear([[0, 1], [0, 0]], [[0], [1]], [[0], [noise]]),
        cost or fb.Cost(lambda t, x: 1 + 0 * t, control=0),
        [1, 0],
        horizon,
        **EULER
        | {
            "steps": 40,
            "integrator": "rk4",
            "control_limits": (-1, 1),
            "constraints": [fb.TerminalConstraint(lambda x: x, equal=True)],
        }
        | more,
    )


@pytest.mark.parametrize("guess", [0.3, 2.5, 15.0])
def test_least_time(guess):
    solution = fb.solve(cart(fb.Free(guess, 0.1, 20)))
    assert solution.converged and not solution.advice
    assert (solution.horizon, solution.cost) == pytest.approx((2, 2), rel=1e-4)
    assert float(solution.controller.times[-1]) == solution.horizon
    assert fb.evaluate(cart(fb.Free(guess)), solution.controller)[0] == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("discount", [0, 0.1])
def test_time_against_fuel(discount):
    """Push for a, coast, and brake for a. Then a (T − a) = 1."""

    def paid(a):
        T, worth = a + 1 / a, lambda t: -math.expm1(-discount * t) / discount if discount else t
        return worth(T) + 2 * (worth(a) + worth(T) - worth(T - a))

    best = optimize.minimize_scalar(paid, bounds=(0.2, 1))
    cost = fb.Cost(lambda t, x: 1 + 0 * t, control=0, fuel=2)
    solution = fb.solve(cart(fb.Free(2.0, 0.1, 6), cost=cost, steps=100, discount=discount))
    assert solution.converged and solution.cost == pytest.approx(best.fun, rel=2e-3)
    assert solution.horizon == pytest.approx(best.x + 1 / best.x, rel=0.03)


def test_functions_of_time_get_the_true_time():
    """Going 2 at a steady speed costs T² + 2 / T, which is least at T = 1."""
    dynamics = Linear([[0, 0], [0, 0]], [[1], [0]], [[0], [0]])
    cost = fb.Cost(lambda t, x, u: 2 * t + u[..., 0] ** 2 / 2)
    there = fb.TerminalConstraint(lambda x: x[..., 0] - 2, equal=True)
    more = {"steps": 20, "integrator": "rk4", "constraints": [there]}
    solution = fb.solve(fb.ControlProblem(dynamics, cost, [0, 0], fb.Free(3.0), **EULER | more))
    assert (solution.horizon, solution.cost) == pytest.approx((1, 3), rel=1e-4)


def drifting(horizon, noise):
    cost = fb.Cost(lambda t, x: 0.5 + 0 * t, lambda x: 10 * x[..., 0] ** 2, control=1)
    return fb.ControlProblem(Linear([[0]], [[1]], [[noise]]), cost, [2], horizon, steps=40, **EULER)


def by_riccati(horizon, noise):
    P, cost, dt = 20, horizon / 2, horizon / 40
    for _ in range(40):
        P, cost = P / (1 + dt * P), cost + dt * P * noise**2 / 2
    return cost + 2 * P


@pytest.mark.parametrize("noise", [0, 0.01, 1.0])
def test_the_noise_moves_the_horizon(noise):
    best = optimize.minimize_scalar(by_riccati, bounds=(0.1, 5), args=(noise,))
    solution = fb.solve(drifting(fb.Free(1.0, 0.1, 5), noise))
    assert solution.converged and by_riccati(solution.horizon, noise) < 1.002 * best.fun
    assert solution.cost == pytest.approx(best.fun, abs=0.01 + 3 * solution.cost_stderr)
    assert noise < 1 or by_riccati(1.95, noise) > 1.02 * best.fun  # which is best without noise


@pytest.mark.parametrize("bounds, side", [((0.1, 1.2), "upper"), ((3.0, 9.0), "lower")])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_horizon_at_its_bound_is_reported(bounds, side, noise):
    with pytest.warns(fb.ProblemWarning, match=f"its {side} bound"):
        solution = fb.solve(drifting(fb.Free(sum(bounds) / 2, *bounds), noise))
    assert solution.converged and side in solution.advice
    assert solution.horizon == pytest.approx(bounds[side == "upper"], rel=1e-3)


def test_too_little_time_is_no_success():
    with pytest.warns(fb.ConvergenceWarning), pytest.warns(fb.ProblemWarning, match="upper bound"):
        assert fb.solve(cart(fb.Free(1.0, 0.1, 1.5))).status == "infeasible"


def test_many_problems_each_get_their_own():
    problems = [cart(fb.Free(1.0)).replace(x0=[distance, 0]) for distance in (1, 4)]
    assert [each.horizon for each in fb.solve_many(problems)] == pytest.approx([2, 4], rel=1e-4)


def test_a_saved_controller_keeps_its_horizon(tmp_path):
    solution = fb.solve(problem := cart(fb.Free(1.0)))
    solution.controller.save(tmp_path / "law.safetensors")
    again = fb.load(tmp_path / "law.safetensors", dynamics=problem.dynamics, cost=problem.cost)
    assert fb.simulate(problem, again).states[-1].abs().max() < 1e-5


@pytest.mark.slow
def test_from_yaml_and_resumed(command, tmp_path):
    system = {
        "_target_": "torch_fbsde.ControlProblem",
        "dynamics": {"_target_": "torch_fbsde.systems.Pendulum", "noise": 0.3},
        "cost": {
            "_target_": "torch_fbsde.QuadraticCost",
            **{"state": 5, "control": 1, "terminal": 50, "target": [2.5, 0]},
        },
        "x0": [math.pi, 0],
        "horizon": {"_target_": "torch_fbsde.Free", "guess": "0.8", "lower": 0.2, "upper": 9},
        "steps": 30,
    }
    code, printed = command(content=yaml.safe_dump(system))
    assert code == 0, printed
    whole = metrics(tmp_path)
    assert 0.2 < whole["horizon"] < 9 and f"{whole['horizon']:.4g}" in printed
    command("solver.iterations=1", content=yaml.safe_dump(system))
    assert command("system=oscillator", "resume=true")[0] == 0
    assert [metrics(tmp_path)[k] for k in ("cost", "horizon")] == [whole["cost"], whole["horizon"]]


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: cart(fb.Free(1.0), dt=0.1), "Pass steps=, and neither dt nor times"),
        (lambda: cart(fb.Free(1.0), steps=None, times=[0, 1]), "neither dt nor times"),
        (lambda: cart(fb.Free(1.0), steps=None), "Pass steps="),
        (lambda: fb.Free(1.0, 2.0, 0.5), "lower below upper"),
        (lambda: fb.Free(3.0, 0.5, 2.0), "guess between them"),
        (lambda: fb.Free(math.nan), "guess"),
        (lambda: cart(fb.Free(1.0, -1, 2)), "no negative bound"),
        (
            lambda: cart(fb.Free(1.0), cost=fb.QuadraticCost(1, 1, target=torch.zeros(41, 2))),
            "Pass a function of time",
        ),
        (lambda: fb.rl.make_env(cart(fb.Free(1.0))), "Pass solution.problem"),
        (lambda: fb.Replanner(cart(fb.Free(1.0))), "Pass solution.problem"),
        (lambda: fb.solve(cart(fb.Free(1.0)), differentiable=True), "horizon"),
        (lambda: fb.evaluate(cart(fb.Free(1.0)), double([0])), "needs a fixed horizon"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
