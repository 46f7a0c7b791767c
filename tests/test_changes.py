"""What a user's functions read may change. Policies follow it, and a solution's cost does not."""

import cmath
import dataclasses
import functools
import logging
import threading
import time
import types

import numpy as np
import pytest
import torch

import torch_fbsde as fb
from tests.references import Linear, double, double_integrator
from torch_fbsde._native.watch import Watch
from torch_fbsde.methods import Auto

GLOBAL = 1.0


@dataclasses.dataclass
class Settings:
    value: float = 1.0


def closure():
    value = 1.0

    def change(new):
        nonlocal value
        value = new

    return lambda: value, change


def global_name():
    globals().update(GLOBAL=1.0)
    return lambda: GLOBAL, functools.partial(globals().__setitem__, "GLOBAL")


def entry(container, key=0, convert=lambda value: value):
    return lambda: convert(container[key]), functools.partial(container.__setitem__, key)


def attribute(owner):
    return lambda: owner.value, functools.partial(setattr, owner, "value")


def class_attribute():
    class Holder:
        value = 1.0

        @property
        def doubled(self):
            return 2 * self.value

    holder = Holder()
    return lambda: holder.doubled / 2, functools.partial(setattr, Holder, "value")


def replaced_storage():
    tensor = torch.ones((), dtype=torch.float64)
    return lambda: tensor, lambda new: setattr(tensor, "data", double(new))


def network():
    layer = torch.nn.Linear(1, 1).double().requires_grad_(False)
    layer.bias.fill_(1)
    return lambda: layer(torch.zeros(1).double())[0], layer.bias.fill_


def own_module():
    module = types.ModuleType("settings")
    module.__file__, module.value = "settings.py", 1.0
    return attribute(module)


def opaque():
    local = threading.local()
    local.value = 1.0
    return attribute(local)


def defaults():
    def read(value=1.0):
        return value

    return read, lambda new: setattr(read, "__defaults__", (new,))


def code():
    def read():
        return 1.0

    return read, lambda new: setattr(read, "__code__", eval(f"lambda: {new}").__code__)


def reloaded_class():
    holder = type("Holder", (), {"value": 1.0})()
    return lambda: holder.value, lambda new: setattr(
        holder, "__class__", type("Holder", (), {"value": new})
    )


def library():
    """No walk looks into a library. Only comparing results shows this change, after a pause."""

    def change(new):
        cmath.spare = new
        time.sleep(0.06)

    change(1.0)
    return lambda: cmath.spare, change


SOURCES = {
    "defaults": defaults,
    "code": code,
    "reloaded class": reloaded_class,
    "library": library,
    "closure": closure,
    "global": global_name,
    "float32 tensor": lambda: entry(torch.ones(2)),
    "float64 tensor": lambda: entry(torch.ones(2).double()),
    "strided tensor": lambda: entry(torch.ones(4).double()[::2], 1),
    "replaced storage": replaced_storage,
    "array": lambda: entry(np.ones(2), convert=torch.tensor),
    "list": lambda: entry([1.0]),
    "dict": lambda: entry({"a": 1.0}, "a"),
    "dataclass": lambda: attribute(Settings()),
    "namespace": lambda: attribute(types.SimpleNamespace(value=1.0)),
    "class attribute": class_attribute,
    "network": network,
    "module": own_module,
    "opaque object": opaque,
}
every_source = pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)


@pytest.fixture(scope="module")
def controller():
    return fb.solve(double_integrator(dt=0.02)).controller


@every_source
def test_policy_follows_its_converter(source, controller):
    (read, change), x = source(), double([0.5, -1])
    policy = fb.rl.Policy(controller, to_state=lambda o: o * read())
    for factor in (1.0, 1.0, 3.0, -2.0):
        change(factor)
        torch.testing.assert_close(policy.predict(x)[0], controller(0.0, factor * x))


@every_source
def test_replanner_follows_a_moved_goal(source):
    (read, change), x = source(), double([0.0, 0.0])
    cost = fb.Cost(lambda t, x: (x[..., 0] - read()) ** 2, control=0.1)
    planner = fb.Replanner(double_integrator(dt=0.02).replace(cost=cost))
    first = planner(0.0, x)
    assert first > 1
    change(-2.0)  # The problem is linear, so the control is proportional to the goal.
    torch.testing.assert_close(planner(0.02, x), -2 * first, rtol=1e-4, atol=0)


def test_a_replanner_takes_another_problem():
    problem = double_integrator(dt=0.02, x0=[0, 0])
    up, down = (problem.replace(cost=fb.QuadraticCost(9, 1, target=[k, 0])) for k in (1, -1))
    policy, x = fb.rl.Policy(planner := fb.Replanner(up)), np.zeros((2, 2))
    first, state = policy.predict(x)
    planner.problem = down
    np.testing.assert_allclose(policy.predict(x, state)[0], -first, rtol=1e-6)
    with pytest.raises(ValueError, match="Pass a ControlProblem"):
        planner.problem = None
    assert planner.problem is down and (first > 1).all()


class Cliff(Linear):
    """Beyond a speed that about one path in 10,000 reaches, its step is NaN."""

    def drift(self, t, x):
        return super().drift(t, x) + 0 * (self.edge - x[..., 1:]).sqrt()


def test_a_rare_divergence_is_found_before_the_verdict():
    problem = double_integrator(dt=0.02)
    states = fb.simulate(problem, fb.solve(problem).controller, 10_000).states
    (dynamics := Cliff([[0, 1], [0, 0]], [[0], [1]], [[0], [0.5]])).edge = (
        float(states[:-1, :, 1].max()) - 1e-3
    )
    with pytest.warns(fb.ConvergenceWarning, match="1 of 10,000 fresh paths diverge"):
        assert (
            fb.solve(problem.replace(dynamics=dynamics), method=Auto(learn=False)).status
            == "diverged"
        )


@every_source
@pytest.mark.parametrize("dt", [0.02, 0.1], ids=["compiled", "eager"])
def test_cost_is_that_of_the_problem_as_solved(source, dt):
    read, change = source()

    class Driven(Linear):
        def drift(self, t, x):
            return read() * super().drift(t, x)

    problem = double_integrator(dt=dt, noise=0.05).replace(
        dynamics=Driven([[0, 1], [0, 0]], [[0], [1]], [[0], [0.05]]),
        cost=fb.Cost(lambda t, x: read() * x[..., 0] ** 2, lambda x: read() * x.square().sum(-1)),
    )
    solution = fb.solve(problem)
    expected = fb.evaluate(problem, solution.controller)
    change(5.0)
    assert (solution.cost, solution.cost_stderr) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "function",
    [lambda: time.time(), time.time, lambda: np.random.rand(), lambda: open("goal").read()],  # noqa: SIM115
)
def test_the_world_outside_cannot_be_watched(function):
    assert Watch(function).blind and Watch(function).changed()


@pytest.mark.parametrize("make", [fb.systems.pendulum_noisy, fb.systems.gym_pendulum])
def test_an_unchanged_problem_stays_compiled(make, controller, caplog):
    problem = make(horizon=2.0).replace(dt=0.05)
    planner, policy = fb.Replanner(problem), fb.rl.Policy(controller)
    with caplog.at_level(logging.DEBUG, "torch_fbsde"):
        for step in range(3):
            planner(0.05 * step, [1.0, 0.0])
            policy.predict(np.ones(2))
    assert not caplog.text


def test_a_module_that_refuses_to_be_copied_is_left_alone():
    class Unique(Linear):
        def __deepcopy__(self, memo):
            raise RuntimeError("There is only one of these.")

    problem = double_integrator()
    with pytest.warns(fb.ProblemWarning, match="Unique cannot be deep-copied"):
        dynamics = Unique(problem.dynamics.A, problem.dynamics.B, problem.dynamics.S)
        solution = fb.solve(problem.replace(dynamics=dynamics))
        assert len(solution.controller.times) == 21 and dynamics.training
    assert solution.cost == pytest.approx(fb.solve(problem).cost)


def test_a_module_that_cannot_be_copied_shares_only_what_it_must():
    problem = double_integrator()
    dynamics = problem.dynamics
    dynamics.lock, dynamics.A = threading.Lock(), dynamics.A.clone().requires_grad_() * 1
    with pytest.warns(fb.ProblemWarning, match="Linear.lock cannot be deep-copied"):
        controller = fb.solve(problem).controller
    before = controller(0.0, [1.0, 1.0])
    dynamics.B.mul_(3)
    dynamics.wobble = 1.0
    assert torch.equal(
        controller(0.5, [1.0, 1.0]), fb.solve(double_integrator()).controller(0.5, [1.0, 1.0])
    )
    assert torch.equal(controller(0.0, [1.0, 1.0]), before) and dynamics.training
