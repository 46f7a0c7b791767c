"""Each mistake is refused before any work, by name."""

import math
import random

import numpy as np
import pytest
import torch

import torch_fbsde as fb
from tests.references import Linear, call_option, double_integrator
from torch_fbsde.methods import Girsanov

NAN = math.nan


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"x0": [1, 0, 0]}, "x0 has shape"),
        ({"x0": [NAN, 0]}, "x0 contains NaN"),
        ({"x0": "up"}, "x0 must be"),
        ({"dt": 0}, "dt is 0"),
        ({"dt": -0.1}, "dt is -0.1"),
        ({"dt": 1e-9}, "limit is 1,000,000"),
        ({"horizon": NAN}, "horizon contains NaN"),
        ({"times": [0, 0.5, 0.5, 1]}, "times must increase"),
        ({"control_limits": (1, -1)}, "control_limits has lower"),
        ({"control_limits": ([-1, -1], [1, 1])}, "side of control_limits"),
        ({"domain": ([2, 2], [-2, -2])}, "domain has lower"),
        ({"domain": (2, 3)}, "outside domain"),
        ({"periodic": [2]}, "periodic is 2"),
        ({"periodic": [1]}, "changes the dynamics"),
        ({"cost": fb.QuadraticCost([1, 1, 1], 1)}, "state= has shape"),
        ({"cost": fb.QuadraticCost(1, [1, 5])}, "control=.* has shape"),
        ({"cost": fb.QuadraticCost(1, 1, target=[0])}, "target has shape"),
        ({"cost": fb.Cost(lambda t, x: x)}, "running cost.* returned shape"),
        ({"cost": fb.Cost(terminal=lambda x: x.sum())}, "terminal cost.* returned shape"),
        ({"cost": fb.Cost(terminal=lambda x: x[..., 0] * NAN)}, "terminal cost.* NaN"),
        ({"cost": fb.Cost(control=lambda t, x: -1 + 0 * t)}, "positive semi-definite"),
    ],
)
def test_problem_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        double_integrator().replace(**changes)


@pytest.mark.parametrize("weight", [-1, [1, -1], [[1, 2], [2, 1]], [[1, 1], [0, 1]], NAN])
def test_control_weight(weight):
    with pytest.raises(ValueError, match="control="):
        fb.QuadraticCost(1, weight)


@pytest.mark.parametrize(
    "method, function",
    [
        ("drift", lambda t, x: x[..., 0]),
        ("drift", lambda t, x: torch.stack([x[:, 1], x[:, 0]], 1)),
        ("drift", lambda t, x: x * NAN),
        ("control_matrix", lambda t, x: torch.ones(2)),
        ("diffusion", lambda t, x: x),
    ],
)
def test_dynamics(method, function):
    problem = double_integrator()
    setattr(problem.dynamics, method, function)
    with pytest.raises(ValueError, match=f"dynamics.{method}"):
        problem.replace()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"paths": 0}, "paths is 0"),
        ({"paths": 10**9}, "paths is"),
        ({"paths": 10**8, "basis": fb.Chebyshev(30)}, "GB of memory.*Lower paths"),
        ({"basis": fb.Chebyshev(200, tensor=True)}, "basis=.*Lower order"),
        ({"basis": "chebyshev"}, "basis is"),
        ({"basis": fb.Terminal()}, "for an FBSDE"),
        ({"regressor": "lstsq"}, "regressor is"),
        ({"method": "local"}, "method is 'local'"),
        ({"exploration": 2}, "does not apply"),
        ({"scheme": "explicit"}, "does not apply"),
        ({"initial_control": torch.zeros(3, 1)}, "initial_control has shape"),
        ({"device": "abacus"}, "device"),
    ],
)
def test_options(options, message):
    with pytest.raises(ValueError, match=message):
        fb.solve(double_integrator(), **options)


def test_mistyped_option_names_the_nearest():
    with pytest.raises(TypeError, match="'iterations'"):
        fb.solve(double_integrator(), iteration=3)


def test_published_target_needs_noise_in_the_controls():
    problem = double_integrator().replace(dynamics=Linear([[0, 1], [0, 0]], [[0], [1]], [[1], [0]]))
    with pytest.raises(ValueError, match="G = ΣΓ.*one_step"):
        fb.solve(problem, method=Girsanov(target="published"))
    assert fb.solve(problem).converged


def stepping(step, **changes):
    class Stepper(Linear):
        def step(self, t, x, u, dt):
            return step(x + dt[..., None] * torch.cat([x[..., 1:], u], -1), u)

    return double_integrator().replace(dynamics=Stepper([[0]], [[0], [1]], [[0], [0.1]]), **changes)


PRIVATE = np.random.default_rng(0)


@pytest.mark.parametrize(
    "step",
    [
        lambda x, u: x + 0.1 * torch.randn_like(x),
        lambda x, u: x + u * PRIVATE.normal(),
        lambda x, u: x + (np.random.rand() < 1e-9),
        lambda x, u: x + (random.random() < 1e-9),
    ],
    ids=["torch", "own generator, times u", "rarely by numpy", "rarely by random"],
)
def test_a_random_step_is_refused(step):
    with pytest.raises(ValueError, match="dynamics.step draws random numbers.*diffusion"):
        stepping(step)


@pytest.mark.slow
def test_a_step_that_is_random_only_far_from_the_start_is_refused():
    problem = stepping(lambda x, u: x + 0.01 * (x[..., :1] < 0.9) * PRIVATE.normal())
    with pytest.raises(ValueError, match="dynamics.step draws random numbers"):
        fb.solve(problem, iterations=2)


def test_other_random_functions_are_refused():
    with pytest.raises(ValueError, match="terminal cost draws random"):
        double_integrator().replace(cost=fb.Cost(terminal=lambda x: torch.rand(x.shape[:-1])))
    with pytest.raises(ValueError, match="FBSDE draws random"):
        call = call_option(100)
        fb.FBSDE(
            lambda t, x: torch.rand_like(x), call.diffusion, call.driver, call.terminal, 1, 1, 1
        )


@pytest.mark.parametrize(
    "wrap",
    [
        lambda a: (a + math.pi) % (2 * math.pi) - math.pi,
        lambda a: a % (2 * math.pi),
        lambda a: torch.atan2(a.sin(), a.cos()),
        lambda a: torch.where(a > math.pi, a - 2 * math.pi, a),
    ],
)
@pytest.mark.parametrize("angle", [0.0, 1.0, math.pi])
def test_a_wrapped_angle_must_be_periodic(wrap, angle):
    def step(x, u):
        return torch.stack([wrap(x[..., 0]), x[..., 1].clamp(-0.01, 0.01)], -1)

    with pytest.warns(fb.ProblemWarning, match=r"coordinate 0, .*periodic=\[0\]"):
        stepping(step, x0=[angle, 0])
    assert stepping(step, x0=[angle, 0], periodic=[0]).periodic == (0,)


def test_limits_that_read_both_ways():
    unicycle = fb.systems.unicycle()
    with pytest.warns(fb.ProblemWarning, match=r"first entry lies in \[-5, 0\].*lower=\[-5, 0\]"):
        problem = unicycle.replace(control_limits=[(-5, 5), (0, 60)])
    named = unicycle.replace(control_limits={"lower": [-5, 5], "upper": [0, 60]})
    for quiet in (named, problem.replace(x0=[1, 0, 0, 0])):
        assert quiet.control_limits.tolist() == [[-5, 5], [0, 60]]
    assert unicycle.replace(control_limits=([-1, -2], [1, 2])).control_limits[1, 1] == 2


class WithControl(Linear):
    def drift(self, t, x, u, v):
        return x


@pytest.mark.parametrize(
    "make, message",
    [
        (
            lambda p: p.replace(dynamics=WithControl([[0]], [[0], [1]], [[0], [1]])),
            r"dynamics.drift takes \(self, t, x, u, v\). Define it to take \(self, t, x, u\)",
        ),
        (lambda p: p.replace(cost=fb.Cost(lambda x: x)), r"running.* to take \(t, x\)"),
        (lambda p: p.replace(cost=fb.Cost(None, lambda t, x: t)), r"terminal.* to take \(x\)"),
        (lambda p: p.replace(cost=fb.Cost(control=lambda t: t)), r"control=.* to take \(t, x\)"),
        (lambda p: p.replace(cost=fb.QuadraticCost(1, 1, 1, lambda t, x: x)), r"to take \(t\)"),
        (lambda p: fb.solve(p, initial_control=lambda x: x), r"initial_control.* take \(t, x\)"),
        (
            lambda p: fb.FBSDE(
                *[lambda t, x: x] * 3, lambda x: x[..., 0], 1, 1, 1, noise="diagonal"
            ),
            r"driver.* to take \(t, x, y, z\)",
        ),
    ],
)
def test_wrong_arguments_get_the_expected_signature(make, message):
    with pytest.raises(ValueError, match=message):
        make(double_integrator())


@pytest.mark.parametrize("x", [[NAN, 0], [0, 0, 0]])
def test_controller_input(pendulum, x):
    with pytest.raises(ValueError, match="x "):
        pendulum.controller(0.0, x)


@pytest.mark.parametrize(
    "name, function, message",
    [
        ("driver", lambda t, x, y, z: z, r"driver \(time step 0\) returned shape"),
        ("terminal", lambda x: x, r"terminal \(time step 25\) returned shape"),
        ("driver", lambda t, x, y, z: y * (0.5 - t).sqrt(), "driver returned NaN.* time step 25"),
        (
            "driver",
            lambda t, x, y, z: y / ((t - 0.4).abs() > 0.01),
            "driver returned NaN.* time step 10",
        ),
        ("terminal", lambda x: (x[..., 0] - 90).log(), "terminal returned NaN.* time step 25"),
    ],
)
def test_equation_functions(name, function, message):
    equation = call_option(100)
    setattr(equation, name, function)
    with pytest.raises(ValueError, match=message):
        fb.solve(equation, paths=256)


def test_functions_on_another_device_are_tried_by_the_solve():
    weight = torch.ones(2, device="meta")

    def terminal(x):
        return (weight * x**2).sum(-1)

    fields = lambda t, x: 0 * x, lambda t, x: 1 + 0 * x, lambda t, x, y, z: 0 * y
    for problem in (
        double_integrator().replace(cost=fb.Cost(terminal=terminal)),
        fb.FBSDE(*fields, terminal, [0, 0], 1.0, 0.1, noise="diagonal"),
    ):
        with pytest.raises(ValueError, match="terminal.*another device than cpu.*device="):
            fb.solve(problem)
