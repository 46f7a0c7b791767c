"""Solves on a second device: CUDA where there is one, and a stand-in everywhere."""

import pytest
import torch

import torch_fbsde as fb
from tests.pretended_gpu import pretended_gpu
from tests.references import EULER, double, double_integrator, double_integrator_optimum
from torch_fbsde.fbsde.estimates import estimate_of
from torch_fbsde.methods import Girsanov
from torch_fbsde.methods.actor_critic.learner import Learner

unfinished = pytest.mark.filterwarnings("ignore::torch_fbsde.ConvergenceWarning")
no_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no CUDA device.")


@pytest.fixture(params=["pretended", pytest.param("real", marks=no_cuda)])
def cuda(request):
    if request.param == "real":
        yield "cuda"
    else:
        with pretended_gpu():
            yield "cuda"


def test_the_stand_in_keeps_cudas_rules():
    with pretended_gpu() as traffic:
        there = torch.ones(2).to("cuda")
        assert there.is_cuda and float((2 * there).sum()) == 4
        assert (traffic.uploads.total(), traffic.waits.total()) == (1, 1)
        with pytest.raises(RuntimeError, match="mixes"):
            there + torch.ones(2)
        with pytest.raises(RuntimeError, match="generator"):
            torch.randn(2, device="cuda", generator=fb.tools.stream(0))


@pytest.mark.slow
def test_a_solve_and_a_replanner_give_riccatis_control(cuda, tmp_path):
    problem, x = double_integrator(dt=0.25), double([0.5, -1])
    expected = -double_integrator_optimum(problem)[0][2] @ x
    fb.solve(problem, device=cuda).controller.save(tmp_path / "law.safetensors")
    loaded = fb.load(tmp_path / "law.safetensors", problem.dynamics)
    torch.testing.assert_close(loaded(0.0, x), expected)
    replanner = fb.Replanner(problem, device=cuda)
    replanner(0.0, problem.x0)
    torch.testing.assert_close(replanner(0.25, x), expected)
    assert replanner(0.5, x.to(cuda)).is_cuda


@pytest.mark.slow
def test_network_dynamics_give_the_cpus_control(cuda):
    dynamics, cost = fb.systems.NeuralDynamics(2, 1), fb.QuadraticCost(1, 1, 1)
    problem = fb.ControlProblem(dynamics, cost, [1, 0], 1.0, 0.2, **EULER)
    ours, theirs = (fb.solve(problem, device=device).controller for device in (cuda, "cpu"))
    torch.testing.assert_close(
        ours(0.0, problem.x0).cpu(), theirs(0.0, problem.x0), atol=1e-3, rtol=0
    )


@pytest.mark.slow
@unfinished
def test_the_actor_critic_comes_near_riccatis_cost(cuda):
    problem, method = double_integrator(dt=0.25), fb.methods.ActorCritic(cloning_steps=0)
    solution = fb.solve(problem, method=method, iterations=2, device=cuda)
    assert solution.cost == pytest.approx(fb.solve(problem).cost, rel=0.05)


@pytest.fixture(scope="module")
def hjb100():
    return fb.systems.hjb100()


@pytest.mark.slow
def test_an_equation_in_100_dimensions(hjb100, cuda):
    """E, Han and Jentzen give 4.5901."""
    solution = fb.solve(hjb100, paths=512, device=cuda)
    assert float(solution.value(0.0, hjb100.x0)) == pytest.approx(4.5901, rel=0.005)


def _heat(steps=4, **changes):
    parts = {
        "drift": lambda t, x: 0 * x,
        "diffusion": lambda t, x: torch.ones_like(x),
        "driver": lambda t, x, y, z: -0.5 * z.square().sum(-1),
        "terminal": lambda x: x.square().sum(-1).log1p(),
    }
    return fb.FBSDE(**parts | changes, x0=[0, 0], horizon=1, dt=1 / steps, noise="diagonal")


@unfinished
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"stop": lambda t, x: 4 - x.square().sum(-1)},
        {"drift": lambda t, x, y, z: -0.1 * z * y.tanh().unsqueeze(-1)},
    ],
    ids=["plain", "barrier", "coupled"],
)
@pytest.mark.slow
def test_an_equations_traffic_does_not_grow_with_its_steps(changes):
    def traffic_of(steps):
        heat = _heat(steps, **changes)
        with pretended_gpu() as traffic:
            fb.solve(heat, paths=128, iterations=1, basis=fb.Chebyshev(2), device="cuda")
        return traffic.uploads.total(), traffic.waits.total()

    assert traffic_of(16) == traffic_of(8)


def test_an_estimate_is_read_in_one_wait():
    with pretended_gpu() as traffic:
        estimate = estimate_of(double([1, 2, 3, 6]).to("cuda"), run=1)
    assert estimate == pytest.approx((3, (14 / 3 / 4) ** 0.5))
    assert traffic.waits.total() == 1


def _undefined_midway(t, x, *others):
    result = 0 * (x[..., 0] if others else x)
    return result.where((t - 0.5).abs().amax() > 0.01, torch.nan)


@pytest.fixture(scope="module", params=[("drift", 1), ("driver", 2)])
def faulty(request):
    """A step of the forward process reads the drift at its end too."""
    name, step = request.param
    return _heat(**{name: _undefined_midway}), f"{name}.* NaN or infinity at time step {step} "


def test_a_function_that_fails_midway_is_named_with_its_step(faulty, cuda):
    equation, message = faulty
    with pytest.raises(ValueError, match=message):
        fb.solve(equation, paths=128, device=cuda)


@pytest.fixture(scope="module")
def max_call():
    return fb.systems.max_call(dim=5)


@pytest.mark.slow
def test_an_option_on_learned_summaries(max_call, cuda):
    """Andersen and Broadie give 26.11 to 26.29."""
    solution = fb.solve(max_call, paths=4096, device=cuda)
    assert float(solution.value(0.0, max_call.x0)) == pytest.approx(26.2, rel=0.02)


@unfinished
@pytest.mark.slow
def test_a_round_of_learning_uploads_nothing_and_waits_once(monkeypatch):
    counts, update = [], Learner.update

    def counted(*given):
        counts.append((traffic.uploads.total(), traffic.waits.total()))
        return update(*given)

    monkeypatch.setattr(Learner, "update", counted)
    method = fb.methods.ActorCritic(cloning_steps=0, paths=384)
    with pretended_gpu() as traffic:
        fb.solve(fb.systems.cart_storm(horizon=0.1), method=method, iterations=1, device="cuda")
    assert torch.tensor(counts[-3:]).diff(dim=0).tolist() == [[0, 1]] * 2


def test_the_memory_guard_asks_the_device():
    problem = fb.systems.pendulum(dt=0.1)
    with pretended_gpu(memory=2**27), pytest.raises(ValueError, match=r"0\.1 GB on cuda:0"):
        fb.solve(problem, method=Girsanov(), paths=10**6, device="cuda")


def test_a_replanner_refuses_a_device_that_is_not_there():
    with pytest.raises(ValueError, match="device 'abacus'"):
        fb.Replanner(double_integrator(), device="abacus")
