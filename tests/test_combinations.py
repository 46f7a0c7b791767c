"""Every method on every kind of problem. Each cell solves, or gives its method's objection."""

import functools
import math

import pytest
import torch

import torch_fbsde as fb
from tests.references import double, double_integrator, randn
from tests.test_parameters import to_goal, uniform
from torch_fbsde.methods import (
    ActorCritic,
    Auto,
    Chain,
    Girsanov,
    LinearFeedback,
    Method,
    Step,
    TrajectoryOptimisation,
    ValueIteration,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BOX = {"lower": [-3, -3], "upper": [3, 3]}
SENSOR = fb.Sensor(lambda t, x: x[..., :1], 0.1)


class Damping(Method):
    """A method of a user's own, whose policy is a function that takes a goal if it is told one."""

    def init(self, problem, start):
        return {"gains": double([1.5, 2.0])}

    def step(self, problem, state, seed):
        return Step(state, converged=True)

    def policy(self, problem, state):
        def control(t, x, *, goal=0.0):
            return (state["gains"][0] * (goal - x[..., 0]) - state["gains"][1] * x[..., 1])[
                ..., None
            ]

        return control


class FixedGains(Damping):
    def policy(self, problem, state):
        return LinearFeedback(-state["gains"][None])


def plain(**changes):
    return double_integrator(dt=0.1, **changes)


PROBLEMS = {
    "horizon": lambda: plain(domain=BOX),
    "limits": lambda: plain(domain=BOX, control_limits=(-1, 1)),
    "constraint": lambda: plain(domain=BOX, constraints=[fb.StateLimits([None, -1.1], risk=0.1)]),
    "aversion": lambda: plain(domain=BOX, risk_aversion=0.3),
    "stop": lambda: plain(stop=lambda t, x: x[..., 0] - 0.5),
    "no horizon": lambda: plain().replace(
        cost=fb.QuadraticCost([2, 1], 0.5), horizon=math.inf, dt=0.1, discount=1.0
    ),
    "told": to_goal,
    "hidden": lambda: to_goal(fb.Hidden(uniform(-0.5, 0.5))),
    "sensor": lambda: plain(sensor=SENSOR),
}
METHODS = {
    "plan": TrajectoryOptimisation(),
    "girsanov": Girsanov(),
    "grid": ValueIteration(basis=fb.Spline(24)),
    "learning": ActorCritic(paths=1024, width=16, cloning_steps=10, iterations=8),
    "function": Damping(),
    "gains": FixedGains(),
    "chain": Chain(FixedGains(), Auto(learn=False)),
}
OBJECTIONS = {
    ("girsanov", "constraint"): "regression knows nothing of them",
    ("girsanov", "no horizon"): "backward from the final time",
    ("girsanov", "hidden"): "needs the whole state",
    ("girsanov", "sensor"): "needs the whole state",
    ("grid", "told"): "no bounds for drawn parameters",
    ("grid", "hidden"): "no bounds for drawn parameters",
    ("grid", "sensor"): "a sensor's belief",
}


@functools.cache
def planned_cost(kind):
    """These problems are linear, so a plan's feedback is all but optimal."""
    return fb.solve(PROBLEMS[kind](), method=TrajectoryOptimisation()).cost


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("kind", PROBLEMS)
def test_a_method_solves_or_objects(kind, name):
    problem = PROBLEMS[kind]()
    method = METHODS[name]
    if (name, kind) in OBJECTIONS:
        with pytest.raises(ValueError, match=OBJECTIONS[name, kind]):
            fb.solve(problem, method=method)
        return
    solution = fb.solve(problem, method=method)
    cost, error = fb.evaluate(problem, solution.controller, 2000, seed=1)
    assert cost == pytest.approx(solution.cost, abs=4 * math.hypot(error, solution.cost_stderr))
    if isinstance(method, Damping):  # Its gains are arbitrary, but better than none.
        assert solution.cost <= fb.evaluate(problem, 0)[0]
    else:
        assert solution.cost == pytest.approx(planned_cost(kind), rel=0.05)


@pytest.mark.parametrize("method", [Girsanov(), Damping()], ids=repr)
def test_a_controller_follows_its_goal_and_saves(method, tmp_path):
    """The problem is the same after a shift of the state and the goal."""
    problem = to_goal()
    controller = fb.solve(problem, method=method).controller
    x = randn(5, 2)
    goal = randn(5, seed=1).clamp(-2, 2)
    shifted = x - torch.stack([goal, 0 * goal], -1)
    controls = controller(0.3, x, goal=goal)
    torch.testing.assert_close(controls, controller(0.3, shifted, goal=0.0), atol=1e-5, rtol=0)
    controller.save(tmp_path / "file")
    function = Damping().policy(problem, Damping().init(problem, None))
    code = {"initial_control": function} if isinstance(method, Damping) else {"cost": problem.cost}
    loaded = fb.load(tmp_path / "file", problem.dynamics, **code)
    assert torch.equal(loaded(0.3, x, goal=goal), controls)


def test_a_replanner_filters_as_a_solved_controller_does():
    """On a linear problem both are Kalman's filter, and their first control is the same."""
    problem = plain(sensor=SENSOR, x0=torch.distributions.Normal(double([1, 0]), 0.3))
    replanner = fb.Replanner(problem)
    ours = replanner.start()
    theirs = fb.solve(problem).controller.start()
    torch.testing.assert_close(ours(0.0, [1.4]), theirs(0.0, [1.4]), atol=1e-4, rtol=0)
    ours(0.1, [1.3])
    theirs(0.1, [1.3])
    torch.testing.assert_close(ours.estimate, theirs.estimate, atol=1e-4, rtol=0)
    torch.testing.assert_close(ours.deviation, theirs.deviation)
    with pytest.raises(ValueError, match="next reading is due"):
        ours(0.5, [1.0])
    with pytest.raises(ValueError, match=r"replanner\.start\(\)"):
        replanner(0.0, [1.0, 0.0])


def test_a_replanner_plans_for_its_estimate_of_a_hidden_parameter():
    sensor = fb.Sensor(lambda t, x, *, goal: torch.stack([x[..., 0], goal], -1), 1e-3)
    hidden = to_goal(fb.Hidden(uniform(-2, 2)), sensor=sensor)
    control = fb.Replanner(hidden).start()(0.0, [1.0, 1.5])
    torch.testing.assert_close(
        control, fb.Replanner(to_goal())(0.0, [1.0, 0.0], goal=1.5), atol=1e-3, rtol=0
    )
