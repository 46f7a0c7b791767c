"""Past the horizon, and far from the paths."""

import ctypes
import math

import pytest
import torch
from torch.distributions import Uniform

import torch_fbsde as fb
from tests.references import EULER, Linear, double, double_integrator, double_integrator_optimum
from tests.test_deployment import compiled, needs_cc
from tests.test_parameters import run_exported, to_goal
from torch_fbsde.methods import Auto


def cart(cost, x0, noise=0.1, horizon=2.0, **more):
    dynamics = Linear([[0, 1], [0, 0]], [[0], [1]], [[0], [noise]])
    return fb.ControlProblem(dynamics, cost, x0, horizon, 0.04, **EULER | more)


def parking():
    """Only a constraint says where to end, so no step's own policy stays there."""
    at_rest = fb.TerminalConstraint(lambda x: x, equal=True)
    return cart(fb.QuadraticCost(0, 1, 0), [1.0, 0.0], 0.05, constraints=[at_rest])


def passing():
    return cart(fb.QuadraticCost(0, 1, 1000, target=[1, 3]), [0.0, 0.0])


def afterwards(problem, controller, paths=200):
    """The states from the horizon on, over three more."""
    longer = problem.replace(horizon=4 * float(problem.times[-1]), constraints=[])
    return fb.simulate(longer, controller, paths, seed=3).states[len(problem.times) - 1 :]


class TestPastTheHorizon:
    @pytest.mark.parametrize(
        "sensor",
        [None, pytest.param(fb.Sensor(lambda t, x: x[..., :2], 0.005), marks=pytest.mark.slow)],
        ids=["state", "filter"],
    )
    def test_the_pole_stays_up(self, sensor, tmp_path):
        problem = fb.systems.cartpole(dt=0.02, noise=0.1 if sensor else 1).replace(sensor=sensor)
        solution = fb.solve(problem, method=Auto(learn=False))
        solution.controller.save(tmp_path / "law")
        forms = [solution.controller, fb.load(tmp_path / "law")]
        for controller in forms if sensor else [*forms, solution.standalone()]:
            assert afterwards(problem, controller, 20)[..., 1].abs().max() < 0.4

    def test_a_policy_holds_in_an_environment(self):
        problem = fb.systems.cartpole(dt=0.02)
        policy = fb.rl.Policy(fb.solve(problem).controller)
        env = fb.rl.make_env(problem.replace(horizon=7.0))
        observation, state = env.reset(seed=0)[0], None
        for _ in range(350):
            action, state = policy.predict(observation, state)
            observation = env.step(action)[0]
        assert abs(observation[1]) < 0.4

    def test_a_wall_keeps_its_risk(self):
        wall = fb.Constraint(lambda t, x: 0.5 - x[..., 0], risk=0.01)
        problem = cart(fb.QuadraticCost([10, 1], 0.1, [10, 1]), [2.0, 0.0], constraints=[wall])
        positions = afterwards(problem, fb.solve(problem).controller, 2000)[..., 0]
        assert (positions < 0.5).any(0).double().mean() < 3 * 0.015
        assert positions.mean() < 0.7

    def test_a_terminal_constraint_says_where_to_stay(self):
        assert afterwards(parking(), fb.solve(parking()).controller).abs().max() < 0.2

    def test_each_goal_is_held(self):
        problem = to_goal(horizon=4.0)
        paths = fb.simulate(problem.replace(horizon=12.0), fb.solve(problem).controller, 200)
        misses = paths.states[-1, :, 0] - paths.parameters["goal"].flatten()
        assert misses.abs().mean() < 0.4 * paths.parameters["goal"].abs().mean()

    @pytest.mark.parametrize(
        "problem",
        [
            passing(),
            cart(fb.Cost(terminal=lambda x: -x[..., 0]), [0.0, 0.0]),
            cart(
                fb.QuadraticCost([10, 0], 1, 0, target=lambda t: torch.stack([t.sin(), t], -1)),
                [0.0, 0.0],
            ),
        ],
        ids=["in motion", "as far as it can", "moving target"],
    )
    def test_without_a_rest_it_refuses(self, problem, tmp_path):
        fb.solve(problem).controller.save(tmp_path / "law")
        controller, x = fb.load(tmp_path / "law", problem.dynamics), double([[1, 1]])
        assert controller.has_end and controller(2.0, x).isfinite().all()
        policy = fb.rl.Policy(controller)
        calls = [lambda: controller(2.04, x), lambda: policy.predict(x, (torch.tensor([51]),))]
        for call in calls:
            with pytest.raises(ValueError, match="horizon ends at t = 2"):
                call()
        assert torch.vmap(lambda x: controller(3.0, x))(x).isnan().all()

    def test_a_filter_refuses_too(self):
        problem = passing().replace(sensor=fb.Sensor(lambda t, x: x, 0.1))
        act = fb.solve(problem).controller.start()
        for t in problem.times:
            act(t, [0.0, 0.0])
        with pytest.raises(ValueError, match="horizon ends"):
            act(2.04, [0.0, 0.0])

    @pytest.mark.parametrize(
        "ending",
        [
            pytest.param("c", marks=needs_cc),
            pytest.param("onnx", marks=pytest.mark.slow),
            pytest.param("pt2", marks=pytest.mark.slow),
        ],
    )
    @pytest.mark.parametrize("make", [parking, double_integrator, passing])
    def test_exports_do_the_same(self, make, ending, tmp_path):
        controller, x = fb.solve(make()).controller, double([[0.1, -0.1]])
        controller.export(path := tmp_path / f"law.{ending}")
        expected = math.nan if make is passing else float(controller(7.0, x))
        if ending == "c":
            compiled(path, torch.float64, 1)
            real, law = ctypes.c_double, ctypes.CDLL(str(tmp_path / "law.so")).law
            u = (real * 1)(math.nan)
            assert law(real(7.0), (real * 2)(0.1, -0.1), u) == (make is passing)
        else:
            (u,) = run_exported(path, t=double([7.0]), x=x)
        assert float(u[0]) == pytest.approx(expected, nan_ok=True)


def test_float32_is_refused_where_it_cannot_hold_the_times(tmp_path):
    late = double_integrator().replace(times=86400 + double(range(21)) / 20)
    controller = fb.solve(late).controller
    for convert in (controller.float, lambda: controller.export(tmp_path / "a.pt2", torch.float32)):
        with pytest.raises(ValueError, match="count time from the start"):
            convert()
    assert controller.times.dtype == torch.float64


class Fortune(Linear):
    """dx = u dt + x dW."""

    def __init__(self):
        super().__init__([[0]], [[1]], [[1]])

    def diffusion(self, t, x):
        return x.unsqueeze(-1)


class TestFarFromThePaths:
    def test_a_value_is_refused_and_a_controller_acts(self, pendulum, tmp_path):
        pendulum.controller.save(tmp_path / "law")
        states = double([[math.pi + 0.1, 0.1], [0, 0]])
        for controller in (pendulum.controller, fb.load(tmp_path / "law")):
            assert controller.covers(0.0, states).tolist() == [True, False]
            assert controller.covers(50.0, states).tolist() == [False, True]
            assert controller(0.0, states).isfinite().all()
        for t, x in [(0.0, states), (2.5, states[1])]:
            with pytest.raises(ValueError, match="extrapolate=True"):
                pendulum.value(t, x)
            assert pendulum.value(t, x, extrapolate=True).isfinite().all()
        with pytest.raises(ValueError, match="extrapolate=True"):
            torch.vmap(torch.func.grad(lambda x: pendulum.value(0.0, x)))(states)

    def test_what_is_covered_is_about_right(self):
        """Against solves from those very states."""
        problem = fb.systems.pendulum(dt=0.04)
        solution = fb.solve(problem)
        states = problem.x0 + double([[-2, 0], [-0.6, 0], [0.6, 0.5], [0, -0.8], [0, 6]])
        covered = states[solution.controller.covers(0.0, states)]
        assert 2 <= len(covered) <= 3
        for x in covered:
            best = fb.solve(problem.replace(x0=x)).cost
            assert float(solution.value(0.0, x)) == pytest.approx(best, rel=0.1)

    @pytest.mark.parametrize(
        "problem",
        [
            fb.systems.pendulum(dt=0.04, noise=1),
            double_integrator(noise=0),
            double_integrator(x0=Uniform(double([-5, -1]), double([5, 1])), control_limits=(-9, 9)),
            fb.ControlProblem(
                Fortune(), fb.Cost(lambda t, x: 0.01 * x[..., 0].sin()), [1], 1, 0.04, **EULER
            ),
        ],
        ids=["noisy", "quiet", "many starts", "long tail"],
    )
    @pytest.mark.filterwarnings("ignore::torch_fbsde.ConvergenceWarning")
    def test_fresh_paths_are_never_refused(self, problem):
        solution = fb.solve(problem, method=Auto(learn=False))
        states = fb.simulate(problem, solution.controller, 20_000, seed=7).states
        assert solution.value(problem.times[:, None], states).isfinite().all()
        between = problem.times[:-1, None] + 0.9 * problem.times.diff()[:, None]
        assert solution.controller.covers(between, states[:-1].lerp(states[1:], 0.9)).all()

    def test_a_linear_problem_holds_much_further(self):
        problem, x = double_integrator(), double([-1.5, 1.0])
        P, constant, _ = double_integrator_optimum(problem)[0]
        assert float(fb.solve(problem).value(0.0, x)) == pytest.approx(x @ P @ x / 2 + constant)

    @pytest.mark.slow
    def test_a_domain_is_covered_at_all_times(self, gym_pendulum):
        lower, upper = gym_pendulum.problem.domain
        corners = torch.stack([lower, upper, lower + double([20 * math.pi, 0])])
        assert gym_pendulum.controller.covers(double([[0.0], [5.0]]), corners).all()
        assert not gym_pendulum.controller.covers(5.0, 10 * upper)

    def test_a_parameter_outside_its_range(self):
        solution = fb.solve(to_goal())
        assert solution.controller.covers(0.0, solution.problem.x0, goal=0.5)
        assert not solution.controller.covers(0.0, solution.problem.x0, goal=50.0)
        with pytest.raises(ValueError, match="outside the range"):
            solution.value(0.0, solution.problem.x0, goal=50.0)
