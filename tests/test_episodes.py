"""Paths that stop, and horizons without an end."""

import math

import numpy as np
import pytest
import torch
from scipy import linalg
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_fbsde as fb
from benchmarks.episodes import mean_return
from tests.commands import metrics
from tests.references import EULER, Linear, double, double_integrator, randn
from tests.test_methods import BRIEF, fit
from torch_fbsde.methods import (
    ActorCritic,
    Auto,
    Chain,
    Girsanov,
    TrajectoryOptimisation,
    ValueIteration,
)

unfinished = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def one(t, x):
    return torch.ones_like(t)


def position(t, x):
    return x[..., 0]


def homing(states=1, noise=0.5, horizon=3.0, dt=0.02, **more):
    """Bring the first state to zero, at a price of 1 + u² / 2. The others only decay."""
    first = torch.eye(states)[:, :1]
    dynamics = Linear(first @ first.T - torch.eye(states), first, noise * first)
    cost, more = fb.Cost(one, control=1), {"stop": position} | more
    return fb.ControlProblem(dynamics, cost, torch.ones(states), horizon, dt, **EULER | more)


def home_cost(noise=0.5, dt=0.02):
    """√2 per unit of distance, and per unit of Siegmund's overshoot at the grid times."""
    return 2**0.5 * (1 + 0.5826 * noise * dt**0.5 + 2**0.5 * dt / 4)


@pytest.mark.parametrize("dt", [0.1, 0.01], ids=["eager", "compiled"])
@pytest.mark.parametrize("paths", [6, 5000])
def test_paths_end_and_pay_once(dt, paths):
    """Against a plain loop over the same paths without a stop. This boundary moves, and returns."""
    ending = {
        "stop": lambda t, x: x[..., 0] - 0.5 * (3 * t).sin(),
        "stop_cost": lambda t, x: t + x[..., 0],
    }
    problem = homing(dt=dt, horizon=2.0, discount=0.3, **ending)
    problem = problem.replace(cost=fb.Cost(one, lambda x: 5 * x[..., 0], control=1))
    stopped, free = (fb.simulate(p, -0.2, paths) for p in (problem, problem.replace(stop=None)))
    times, worth = problem.times, (-0.3 * problem.times).exp()
    for k in range(min(paths, 40)):
        x = free.states[:, k]
        hits = (ending["stop"](times, x) <= 0).nonzero()
        end = int(hits[0]) if len(hits) else len(times) - 1
        last = times[end] + x[end, 0] if len(hits) else 5 * x[end, 0]
        assert stopped.costs[k] == pytest.approx(1.02 * dt * worth[:end].sum() + worth[end] * last)
        assert stopped.stop_times[k] == (times[end] if len(hits) else math.inf)
        torch.testing.assert_close(stopped.states[end:, k], x[end].expand(len(times) - end, 1))
    assert paths < 100 or 0.2 < stopped.stop_times.isfinite().double().mean() < 0.9


@pytest.fixture(scope="module", params=[3.0, math.inf])
def home(request):
    return fb.solve(homing(horizon=request.param))


def test_the_way_home(home):
    assert home.converged and home.methods == ("ValueIteration",) and home.stopped > 0.99
    assert home.cost == pytest.approx(home_cost(), rel=0.01)
    assert float(home.controller(0.0, [1.0])) == pytest.approx(-(2**0.5), rel=0.03)
    assert home.value(0.5, [[-0.1], [1.0]]).tolist() == pytest.approx([0, home_cost()], rel=0.02)
    assert "stopped" in repr(home) and len(home.stop_times) == 10_000
    assert "stopped" in home.plot().axes[-1].get_ylabel()


def test_files(home, tmp_path):
    t, x = double([0.0, 0.5, 3.0]), double([[0.3], [1.0], [1.5]])
    home.controller.save(tmp_path / "law")
    again = fb.load(tmp_path / "law", dynamics=home.problem.dynamics)
    torch.testing.assert_close(again(t, x), home.controller(t, x))
    assert fb.evaluate(home.problem, again, 500)[0] == pytest.approx(home.cost, rel=0.03)


@pytest.mark.slow
def test_exports(home, tmp_path):
    t, x = double([0.0, 0.5, 3.0]), double([[0.3], [1.0], [1.5]])
    home.controller.export(tmp_path / "law.pt2")
    torch.testing.assert_close(
        torch.export.load(tmp_path / "law.pt2").module()(t, x), home.controller(t, x)
    )


def test_without_noise_a_plan_stops_at_the_best_step():
    solution = fb.solve(homing(3, 0.0))
    best = min(0.02 * k + 1 / (0.04 * k) for k in range(1, 150))
    assert solution.converged and solution.methods == ("TrajectoryOptimisation",)
    assert solution.cost == pytest.approx(best, rel=2e-3) and solution.stopped == 1


@pytest.mark.long
@pytest.mark.parametrize("horizon", [3.0, math.inf])
def test_more_states_are_learned(horizon):
    solution = fb.solve(homing(3, horizon=horizon))
    assert solution.converged and solution.cost == pytest.approx(home_cost(), rel=0.02)


@pytest.mark.slow
def test_constraints_hold_until_the_stop():
    """The floor lies on the boundary, so only a path that has stopped is ever below it."""
    floor = [fb.StateLimits(lower=[0.0])]
    solution = fb.solve(homing(constraints=floor, dt=0.05))
    assert solution.converged and solution.stopped > 0.9 and solution.violations[0].risk == 0


def test_an_environment_terminates_at_the_stop():
    env = fb.rl.make_env(homing(noise=0, dt=0.25, stop_cost=lambda t, x: 10 * t))
    env.reset(seed=0)
    steps = [env.step(np.array([-1.5])) for _ in range(3)]
    assert [step[2] for step in steps] == [False, False, True] and steps[-1][4]["stopped"]
    assert -sum(step[1] for step in steps) == pytest.approx(0.75 * (1 + 1.5**2 / 2) + 7.5)


def regulator(seed=0, **more):
    dynamics = Linear(randn(4, 4, seed=seed), randn(4, 2, seed=seed + 1), 0.3 * torch.eye(4))
    more = {"horizon": math.inf, "dt": 0.05, "discount": 0.4} | more
    return fb.ControlProblem(
        dynamics, fb.QuadraticCost([1, 2, 0, 1], [0.5, 1]), torch.ones(4), **EULER | more
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_regulator_solves_the_algebraic_riccati_equation(seed):
    problem, kept = regulator(seed), math.exp(-0.4 * 0.05)
    A, B = np.eye(4) + 0.05 * problem.dynamics.A.numpy(), 0.05 * problem.dynamics.B.numpy()
    Q, R = 0.05 * np.diag([1, 2, 0, 1]), 0.05 * np.diag([0.5, 1])
    P = linalg.solve_discrete_are(kept**0.5 * A, kept**0.5 * B, Q, R)
    K = np.linalg.solve(R + kept * B.T @ P @ B, kept * B.T @ P @ A)
    solution, x = fb.solve(problem), randn(5, 4).numpy()
    value = ((x @ P) * x).sum(1) / 2 + kept / (1 - kept) * 0.05 * 0.3**2 * np.trace(P) / 2
    assert solution.converged and solution.horizon == math.inf
    for t in (0.0, 1e3):
        assert solution.controller(t, x).numpy() == pytest.approx(-x @ K.T, rel=1e-6)
        assert solution.value(t, x).numpy() == pytest.approx(value, rel=1e-6)
    assert solution.cost == pytest.approx(float(solution.value(0.0, problem.x0)), rel=0.01)
    assert fb.rl.Policy(solution.controller).predict(x)[0] == pytest.approx(-x @ K.T, rel=1e-6)


def test_an_endless_environment_is_truncated():
    problem = regulator(discount=60.0)
    env = fb.rl.make_env(problem)
    env.reset(seed=0)
    assert [env.step(np.zeros(2))[2:4] for _ in problem.times[1:]][-2:] == [
        (False, False),
        (False, True),
    ]


@pytest.mark.slow
def test_value_iteration_finds_the_same_fixed_point():
    line = Linear([[0.5]], [[1]], [[0.5]])
    problem = fb.ControlProblem(
        line, fb.QuadraticCost(1, 1), [1], math.inf, 0.05, discount=1, **EULER
    )
    exact, fitted, x = (
        fb.solve(problem),
        fb.solve(problem, method=ValueIteration()),
        double([[-0.5], [1.0]]),
    )
    assert fitted.converged and fitted.region == "domain"
    torch.testing.assert_close(
        fitted.controller(7.0, x), exact.controller(0.0, x), rtol=0.02, atol=0
    )
    torch.testing.assert_close(fitted.value(7.0, x), exact.value(0.0, x), rtol=0.01, atol=0)


def test_a_mildly_nonlinear_plant_is_regulated_at_its_steady_state():
    problem = fb.systems.cartpole(noise=0.1, x0=[0.1, 0.1, 0, 0], dt=0.02)
    cost = fb.QuadraticCost([1, 10, 0.1, 0.1], 0.1)
    solution = fb.solve(problem.replace(cost=cost, horizon=math.inf, discount=0.7))
    timed = fb.solve(problem.replace(cost=cost, horizon=10.0, discount=0.7))
    assert solution.converged and solution.kind == "LinearPolicy"
    assert solution.cost == pytest.approx(timed.cost, rel=0.01)


@pytest.mark.parametrize("limits", [None, (-1, 1)])
@pytest.mark.slow
def test_a_system_that_no_policy_can_hold(limits):
    dynamics = Linear([[1]], [[limits is not None]], [[1]])
    more = {"discount": 0.5, "control_limits": limits}
    with pytest.warns(fb.ConvergenceWarning, match="hold"):
        solution = fb.solve(
            fb.ControlProblem(dynamics, fb.QuadraticCost(1, 1), [3], math.inf, 0.1, **EULER | more)
        )
    assert solution.status == "diverged"


@pytest.mark.slow
def test_paths_that_never_stop_are_reported():
    problem = homing(3, horizon=math.inf, stop=lambda t, x: x[..., 1] + 1)
    with pytest.warns(fb.ConvergenceWarning, match="100% of the paths have not stopped"):
        assert fb.solve(problem, method=Auto(learn=False)).status == "diverged"


@unfinished
@pytest.mark.slow
@pytest.mark.parametrize("horizon", [3.0, math.inf])
@pytest.mark.parametrize(
    "method",
    [
        pytest.param(Auto(), marks=pytest.mark.long),
        Chain(TrajectoryOptimisation(), ActorCritic(iterations=2, **BRIEF)),
    ],
)
def test_it_resumes_exactly(method, horizon, tmp_path):
    problem = homing(horizon=horizon, dt=0.1, discount=0.5, risk_aversion=0.3 * (horizon == 3))
    expected, logs = fit(problem, method, tmp_path)
    assert EventAccumulator(logs).Reload().Scalars("stop/share")[-1].value > 0.1
    for epoch in range(len(expected.history)):
        resumed, _ = fit(problem, method, tmp_path, ckpt_path=tmp_path / f"epoch={epoch}.ckpt")
        assert (resumed.history, resumed.cost) == (expected.history, expected.cost)
    expected.controller.save(tmp_path / "law")
    again = fb.load(tmp_path / "law", dynamics=problem.dynamics)
    assert fb.evaluate(problem, again)[0] == pytest.approx(expected.cost)


@pytest.mark.slow
def test_from_the_command_line(train_here, tmp_path):
    printed = train_here(
        tmp_path, "system=soft_landing", "system.dt=0.2", "system.risk_aversion=0.05"
    )
    found = metrics(tmp_path)
    assert "of the paths" in printed and "CVaR" in printed and found["stopped"] > 0.9
    assert found["cost_mean"] < found["cost"] < found["cost_cvar95"]


@pytest.mark.slow
@pytest.mark.parametrize("spelling", [".inf", "inf", "Infinity"])
def test_an_infinite_horizon_from_yaml(command, tmp_path, spelling):
    text = f"""
    _target_: torch_fbsde.ControlProblem
    dynamics: {{_target_: torch_fbsde.systems.Lander, gravity: 0}}
    cost: {{_target_: torch_fbsde.QuadraticCost, state: 1, control: 1}}
    x0: [1, 0]
    horizon: {spelling}
    dt: 0.1
    discount: 0.5
    """
    code, printed = command(f"figures={spelling == '.inf'}", content=text)
    assert code == 0 and metrics(tmp_path)["horizon"] is None, printed
    assert command("system=oscillator", "resume=true")[0] == 0


@pytest.mark.long
def test_the_mountain_car_as_gymnasium_defines_it():
    policy = fb.rl.Policy(fb.solve(fb.systems.gym_mountain_car_flag()).controller)
    assert mean_return(policy, "MountainCarContinuous-v0", 20) > 90


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: homing(stop=lambda t, x: -x[..., 0]), "has stopped before it begins.*its sign"),
        (lambda: homing(stop=lambda t, x: x[..., 0] > 0), "booleans. Return a number"),
        (lambda: homing(stop=lambda x: x[..., 0]), r"Define it to take \(t, x\)"),
        (lambda: homing(stop=lambda t, x: x), "stop returned shape"),
        (lambda: homing(stop=None, stop_cost=one), "without stop"),
        (lambda: homing(stop=0.0), "Pass a function"),
        (lambda: homing(horizon=fb.Free(1.0), dt=None, steps=9), "Pass a number as horizon"),
        (lambda: regulator(discount=0), "Pass a discount above 0, a stop"),
        (lambda: regulator(dt=None, steps=9), "needs dt"),
        (lambda: regulator(discount=1e-9), "limit is 1,000,000"),
        (lambda: regulator(risk_aversion=1), "has a clock"),
        (lambda: regulator().replace(cost=fb.QuadraticCost(1, 1, 1)), "never paid"),
        (
            lambda: regulator().replace(cost=fb.Cost(lambda t, x: (t > 3) * 1.0)),
            "changes with time",
        ),
        (lambda: homing(horizon=math.inf, stop=lambda t, x: 9 - t), "stop changes with time"),
        (
            lambda: regulator().replace(
                dynamics=Linear(torch.eye(4), torch.ones(4, 2), torch.eye(4), 0.1)
            ),
            "drift changes with time",
        ),
        (lambda: regulator(constraints=[fb.TerminalConstraint(lambda x: x - 9)]), "never applies"),
        (lambda: fb.solve(regulator(), method=Girsanov()), "an infinite horizon does not have"),
        (lambda: fb.Replanner(regulator()), "needs a finite horizon"),
        (lambda: fb.solve(homing(), differentiable=True), "finite horizon and no stop"),
        (lambda: double_integrator(risk_aversion=-1), "risk_aversion"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
