"""A solve and its caller's process leave each other alone."""

import contextlib
import errno
import random
import threading
from unittest import mock

import numpy as np
import pytest
import torch
from torch import distributions

import torch_fbsde as fb
from tests.references import call_option, double, double_integrator
from tests.test_native_code import tripled
from tests.test_parameters import to_goal
from tests.test_sensors import POSITION
from torch_fbsde._core.random import derive_seed
from torch_fbsde._native import Loop, prepare
from torch_fbsde._native.prepare import Recent
from torch_fbsde.methods import Auto
from torch_fbsde.problems.start import Start

pytestmark = pytest.mark.filterwarnings("ignore::torch_fbsde.ConvergenceWarning")
SPREAD = distributions.Normal(double([0.5, 0]), 0.1)
NETWORK = torch.nn.Linear(2, 1).requires_grad_(False)  # in float32, which autocast would narrow
BOX = {"lower": [-2, -2], "upper": [2, 2]}


def solved(problem, **options):
    solution = fb.solve(problem, **options)
    x = problem.x0.expand(2, -1)
    if isinstance(problem, fb.FBSDE):
        return [solution.value(0.0, x), solution.z(0.0, x), solution.sample(2).y]
    policy = fb.rl.Policy(solution.controller)
    return [solution.cost, solution.value(0.1, x), policy.predict(x.numpy())[0]]


def told(problem):
    solution, readings = fb.solve(problem), [1.0] if problem.sensor else [1.0, 0.0]
    u = solution.controller.start(goal=0.5)(0.0, readings)
    action, _ = fb.rl.Policy(solution.controller).predict(np.array([*readings, 0.5]))
    return [solution.cost, solution.value(0.1, [1.0, 0.0], goal=0.5), u, action]


def saved_and_loaded(folder):
    fb.solve(fb.systems.pendulum(dt=0.1)).controller.save(folder / "c")
    return [fb.load(folder / "c")(0.0, [3.0, 0.0])]


def stepped(problem):
    env = fb.rl.make_env(problem)
    return [env.reset(seed=0)[0], env.step(np.ones(1))[1]]


WORK = {
    "local": lambda _: solved(fb.systems.pendulum(dt=0.02).replace(x0=SPREAD)),
    "a float32 network": lambda _: solved(
        double_integrator().replace(cost=fb.Cost(lambda t, x: NETWORK(x)[..., 0] ** 2))
    ),
    "constrained": lambda _: solved(
        double_integrator(0.1, constraints=[fb.StateLimits([None, -0.4], risk=0.1)])
    ),
    "wide": lambda _: solved(double_integrator(dt=0.2, domain=BOX), basis=fb.Spline(8)),
    "features": lambda _: solved(
        double_integrator(dt=0.25), basis=fb.MLP(4, []), iterations=3, paths=64
    ),
    "descent": lambda _: solved(
        double_integrator(dt=0.25), regressor=fb.GradientDescent(max_steps=5), iterations=2
    ),
    "learned": lambda _: solved(
        double_integrator(dt=0.25), method=Auto(learn=True), iterations=3, paths=128
    ),
    "parameters": lambda _: told(to_goal()),
    "sensor": lambda _: told(to_goal(sensor=POSITION)),
    "fbsde": lambda _: solved(call_option(100, 0.25), paths=256, iterations=2),
    "exercise": lambda _: solved(fb.systems.max_call(2, dates=3), paths=256, iterations=2),
    "replanner": lambda _: [fb.Replanner(fb.systems.cartpole(dt=0.05))(0.0, [0, 0.1, 0, 0])],
    "file": saved_and_loaded,
    "environment": lambda _: stepped(double_integrator(x0=SPREAD)),
}


def generators():
    return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()


@contextlib.contextmanager
def no_gpu_is_touched():
    """PyTorch is told that there are two."""
    touches = [
        "cuda.get_rng_state",
        "cuda.manual_seed_all",
        "cuda.is_current_stream_capturing",
        "accelerator.current_stream",
    ]
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch("torch.cuda.device_count", return_value=2))
        cuda = torch.device("cuda")
        stack.enter_context(mock.patch("torch.accelerator.current_accelerator", return_value=cuda))
        for name in touches:
            stack.enter_context(mock.patch(f"torch.{name}", side_effect=AssertionError(name)))
        yield


@contextlib.contextmanager
def deterministic_mode():
    """It also fills each new empty tensor with NaN."""
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name == "learned")) for name in WORK],
)
@pytest.mark.slow
def test_the_callers_settings_change_nothing_and_stay(name, tmp_path):
    torch.manual_seed(1)
    expected = WORK[name](tmp_path)
    torch.manual_seed(2)
    before = generators()
    # The optimisers of torch.optim, which GradientDescent is for, ask any GPU what it is doing.
    gpus = contextlib.nullcontext() if name == "descent" else no_gpu_is_touched()
    with gpus, deterministic_mode(), torch.autocast("cpu"), torch.device("meta"):
        found = WORK[name](tmp_path)
        assert torch.is_autocast_enabled("cpu") and torch.empty(0).is_meta
    assert generators() == before
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_a_call_of_a_controller_allocates_little(pendulum):
    x = double([3, 0])
    with torch.profiler.profile(profile_memory=True) as profile:
        for _ in range(50):  # enough for the calls to be compiled
            pendulum.controller(0.0, x)
    assert 0 < max(event.cpu_memory_usage for event in profile.events()) < 2**20


def test_a_users_optimiser_is_left_as_it_was_made():
    made = []

    def factory(parameters, lr):
        optimiser = torch.optim.SGD(parameters, lr=lr)
        made.append((optimiser, set(vars(optimiser))))
        return optimiser

    fb.GradientDescent(factory, max_steps=10).fit(double([[1, 0], [1, 1]]), double([1, 2]))
    assert made and all(set(vars(optimiser)) == names for optimiser, names in made)


@pytest.mark.parametrize("chosen", ["", "~/compiled"])
def test_loops_compile_for_an_account_without_a_home(chosen, monkeypatch, tmp_path):
    monkeypatch.delenv("HOME", raising=False)
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("TORCH_FBSDE_CACHE", chosen)
    monkeypatch.setattr("pwd.getpwuid", mock.Mock(side_effect=KeyError))
    monkeypatch.setattr(prepare, "_codes", Recent(1))
    monkeypatch.chdir(tmp_path)
    tripled()
    assert not list(tmp_path.iterdir())


def test_a_cache_that_is_read_only_serves_and_does_no_harm(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCH_FBSDE_CACHE", str(tmp_path))
    monkeypatch.setattr(prepare, "_codes", Recent(1))
    assert tripled()
    for name in ("os.utime", "os.replace"):  # Permissions would not stop root.
        monkeypatch.setattr(name, mock.Mock(side_effect=OSError(errno.EROFS, "Read-only")))
    monkeypatch.setattr(prepare, "_codes", Recent(1))
    assert not tripled()
    negated = Loop(lambda x: (-x,))
    assert negated.map([], [double([[1, 2]])])[0].tolist() == [[-1, -2]] and negated.is_native


def test_the_built_in_systems_are_made_under_another_default_device():
    makers = [getattr(fb.systems, name) for name in fb.systems.__all__ if name.islower()]
    with torch.device("meta"):
        problems = [make() for make in makers]
    assert all(torch.equal(p.x0, make().x0) for p, make in zip(problems, makers, strict=True))


ONES = double([1, 2])
STARTS = [
    SPREAD,
    distributions.Uniform(0 * ONES, ONES),
    distributions.MultivariateNormal(ONES, ONES.diag()),
    distributions.Beta(ONES, ONES),
    distributions.StudentT(3 * ONES),
    distributions.Exponential(ONES),
    distributions.Poisson(ONES),
    distributions.VonMises(ONES, ONES),
    distributions.MixtureSameFamily(
        distributions.Categorical(ONES),
        distributions.Independent(distributions.Normal(ONES.diag(), 0.1), 1),
    ),
]


@pytest.mark.parametrize("distribution", STARTS, ids=lambda each: type(each).__name__)
def test_starts_are_those_of_a_seeded_global_generator(distribution):
    before = generators()
    found = Start(distribution, 2).sample(20, "key")
    assert generators() == before
    torch.manual_seed(derive_seed("key"))
    assert torch.equal(found, distribution.sample((20,)))


def test_another_thread_keeps_its_random_numbers():
    draws = []

    class Interrupted(distributions.Normal):
        def sample(self, shape=()):
            (other := threading.Thread(target=lambda: draws.append(float(torch.rand(()))))).start()
            other.join()
            return super().sample(shape)

    torch.manual_seed(0)
    beside = fb.evaluate(double_integrator(x0=Interrupted(SPREAD.loc, SPREAD.scale)), 0, 100)
    assert beside == fb.evaluate(double_integrator(x0=SPREAD), 0, 100)
    torch.manual_seed(0)
    assert draws and draws == [float(torch.rand(())) for _ in draws]


@pytest.mark.parametrize("draw", [lambda: torch.rand(1), np.random.rand, random.random])
def test_another_threads_draws_get_no_problem_refused(draw):
    done = threading.Event()

    def loader():
        while not done.wait(1e-4):
            draw()

    (other := threading.Thread(target=loader)).start()
    try:
        problems = [make() for make in (fb.systems.pendulum, fb.systems.two_rates) * 10]
    finally:
        done.set()
        other.join()
    assert len(problems) == 20


def test_attention_without_dropout_is_not_random():
    def running(t, x):
        rows = x.reshape(-1, 1, 2, 1)
        mixed = torch.nn.functional.scaled_dot_product_attention(rows, rows, rows)
        return mixed.reshape(x.shape).square().sum(-1)

    cost, _ = fb.evaluate(double_integrator().replace(cost=fb.Cost(running)), 0, 4)
    assert 0 < cost < 10
