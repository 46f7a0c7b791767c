"""The actor-critic: its parts against calculus, and its results against other methods."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_fbsde as fb
from benchmarks.tasks import TASKS
from benchmarks.tasks.noisy import NOISY, hanging_cart, share_swung_up
from tests.references import EULER, Linear, double, double_integrator, randn
from torch_fbsde._algebra.perceptron import Perceptron
from torch_fbsde._core.random import stream
from torch_fbsde.api.solve import start
from torch_fbsde.methods import Auto
from torch_fbsde.methods.actor_critic.episodes import Blend, Kicks, Sampler
from torch_fbsde.methods.actor_critic.normalisation import Normalisation
from torch_fbsde.methods.actor_critic.training import Schedule
from torch_fbsde.methods.built_in import Options
from torch_fbsde.models.choose import model_of
from torch_fbsde.policies.learned import LearnedPolicy
from torch_fbsde.regression.learning import Descent
from torch_fbsde.values.learned import Encoding, clocks_of
from torch_fbsde.values.value import Region

unfinished = pytest.mark.filterwarnings("ignore::torch_fbsde.ConvergenceWarning")


def windy(**more):
    """A weak motor, and a noise on the position, which it does not drive: G = ΣΓ fails."""
    dynamics = Linear([[0, 1], [0, 0]], [[0], [1]], [[1.0], [0]])
    cost = fb.Cost(lambda t, x: 4 * (x[..., 0] ** 2 - 1) ** 2, control=0.1)
    return fb.ControlProblem(
        dynamics, cost, [0.1, 0], 2.0, 0.05, control_limits=(-4, 4), **EULER | more
    )


def swinging():
    return fb.systems.pendulum_limited(dt=0.1).replace(domain=None)


@pytest.fixture(scope="module")
def local():
    with pytest.warns(fb.ConvergenceWarning, match="predicted value"):
        return fb.solve(swinging(), method=Auto(learn=False))


@pytest.fixture(scope="module")
def swung(local):
    steps = len(local.history)
    with pytest.warns(fb.ConvergenceWarning, match="Raise iterations"):
        return fb.solve(swinging(), method=Auto(grid_states=0), iterations=steps + 3)


@pytest.mark.parametrize("stride", [1, 4])
@pytest.mark.parametrize("native", [False, True])
@torch.no_grad()
def test_costates_give_the_gradient_of_a_paths_cost(native, stride, native_runs, monkeypatch):
    monkeypatch.setenv("TORCH_FBSDE_NATIVE", str(int(native)))
    steps = 30
    model = model_of(fb.systems.cartpole(horizon=0.02 * steps, dt=0.02, max_force=2))
    spread, one = double([1, 2, 1, 3]), double([1])
    encoding = Encoding(model.x0, spread, clocks_of(model.times), angles=[1], periodic=[])
    network = Perceptron([encoding.size, 8, 8, 1], stream())
    policy = LearnedPolicy(
        encoding, network, model.times, 0 * one, 9 * one, limits=model.limits, region=Region.PATHS
    )
    normalisation = Normalisation(
        model.x0, spread, spread, 0 * one, 9 * one, 0 * model.times, one[0], double(stride)
    )
    sampler = Sampler(model, policy, normalisation, None, 1e-7 * torch.cat([spread, one]))
    holds, noise, starts = len(sampler.knots) - 1, randn(steps, 6, 1), model.x0 + randn(6, 4)
    episodes = sampler.sample(
        starts, noise, Kicks(one.repeat(holds, 6, 1), 0 * one.repeat(holds, 6, 4))
    )
    fitted, trust = randn(holds, 6, 4), double([1, math.inf, 1]).repeat(holds, 6, 1)
    fitted[-1], trust[-1, :, 0] = sampler.terminal(episodes.states[-1])[1], 0
    gradients = sampler.gradients(episodes, fitted, Blend(*trust.unbind(-1)))

    with torch.enable_grad():
        nudges, x, total = torch.zeros_like(gradients).requires_grad_(), starts, 0
        for k, (t, dt) in enumerate(zip(model.times, model.dt, strict=False)):
            if k % stride == 0:
                u = policy(k, x) + policy.reach * nudges[k // stride]
            total, x = total + model.cost(t, x, u, dt), model.sample(t, x, u, dt, noise[k])
        (expected,) = torch.autograd.grad((total + model.terminal(x)).sum(), nudges)
    torch.testing.assert_close(episodes.costs.sum(0), total.detach())
    torch.testing.assert_close(
        gradients, expected, rtol=1e-3, atol=1e-4 * float(expected.abs().max())
    )
    assert 0 < (policy.control(episodes.outputs).abs() == 2).double().mean() < 1
    assert bool(native_runs) == native


def test_a_periodic_angle_is_encoded_by_its_turn_alone():
    encoding = Encoding(randn(3), 1 + randn(3).abs(), randn(2, 2), angles=[0, 2], periodic=[2])
    x = 9 * randn(5, 3)
    torch.testing.assert_close(encoding(1, x + double([0, 0, 2 * math.pi])), encoding(1, x))


def descended(network, descent, inputs, targets, rates):
    for rate in rates:
        outputs = network(inputs)
        descent.step(outputs, outputs.detach() - targets, rate)
    return torch.cat([each.flatten() for each in network.parameters()])


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_gradient_that_is_not_finite_counts_as_zero(bad):
    ends = []
    for gradients in ([1.0, bad, -2.0], [1.0, 0.0, -2.0]):
        descent = Descent(network := Perceptron([2, 3, 1], stream()))
        for gradient in gradients:
            descent.step(network(double([[1, 2]])), double([[gradient]]), 0.1)
        ends.append(torch.cat([each.flatten() for each in network.parameters()]))
    assert torch.equal(*ends)


@pytest.mark.parametrize("seed", range(3))
def test_descent_solves_least_squares_whose_features_are_nearly_alike(seed):
    inputs = randn(200, 1, seed=seed) + 0.01 * randn(200, 8, seed=seed + 10)
    weights = randn(8, 2, seed=seed + 20)
    network, rates = Perceptron([8, 2], stream(seed)), np.linspace(0.1, 0, 600)
    descended(network, Descent(network), inputs, inputs @ weights, rates)
    torch.testing.assert_close(network.weight0.detach(), weights.T, atol=0.02, rtol=0)


def test_the_pace_falls_only_once_gains_have_stopped():
    schedule, paces = Schedule(), []
    while not schedule.is_over:
        paces += [schedule.next_rate_factor(0.0) for _ in range(32)]
        schedule.note(-min(len(paces), 960) / 100, 0.02)
    assert min(paces[32:960]) == 1 and paces[-1] < 0.05
    assert paces[960:] == sorted(paces[960:], reverse=True)
    assert Schedule(rounds=100).next_rate_factor(0.99) < 0.05


def test_light_noise_needs_no_learning(pendulum, cartpole):
    assert not any("trial_cost" in record for record in pendulum.history + cartpole.history)


def test_heavy_noise_calls_for_learning(swung, local):
    """The local swing-up is too delicate to clone, so this needs a rival manoeuvre."""
    assert swung.kind == "LearnedPolicy" and swung.cost < 0.97 * local.cost
    assert swung.value(0.0, swung.problem.x0) == pytest.approx(swung.cost, rel=0.05)
    assert swung.history[: len(local.history)] == local.history


def test_it_saves_and_loads_without_the_dynamics(swung, tmp_path):
    swung.controller.save(tmp_path / "law.safetensors")
    loaded, t, x = fb.load(tmp_path / "law.safetensors"), 4 * randn(50).abs(), 3 * randn(50, 2)
    u = swung.controller(t, x)
    assert torch.equal(loaded(t, x), u) and loaded.kind == "LearnedPolicy" and u.abs().max() == 5
    assert torch.equal(pickle.loads(pickle.dumps(swung)).controller(t, x), u)
    assert isinstance(loaded.dynamics, fb.systems.Pendulum)
    actions, _ = fb.rl.load_policy(tmp_path / "law.safetensors").predict(x.numpy())
    np.testing.assert_allclose(actions, loaded(0.0, x))
    with pytest.raises(ValueError, match="dynamics= does not match"):
        fb.load(tmp_path / "law.safetensors", fb.systems.CartPole())


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".pt2", ".onnx"])
def test_it_exports(swung, suffix, tmp_path):
    path, t, x = tmp_path / f"law{suffix}", 4 * randn(7).abs(), 3 * randn(7, 2)
    swung.controller.export(path)
    if suffix == ".pt2":
        u = torch.export.load(path).module()(t, x)
    else:
        session = pytest.importorskip("onnxruntime").InferenceSession(path)
        (u,) = session.run(None, {"t": t.numpy(), "x": x.numpy()})
    np.testing.assert_allclose(u, swung.controller(t, x), atol=1e-5)


def test_it_holds_the_pole_up_past_the_horizon(swung):
    states = fb.simulate(swinging().replace(horizon=20.0), swung.controller, 200).states
    assert (states[-100:, :, 0].cos() > 0.8).double().mean() > 0.9


@unfinished
def test_it_never_ends_worse_than_it_began():
    problem = double_integrator()
    optimum = fb.solve(problem)
    solution = fb.solve(problem, method=Auto(learn=True), iterations=len(optimum.history) + 2)
    assert (solution.kind, solution.cost) == ("LookaheadPolicy", optimum.cost)
    last = solution.history[-1]
    assert last["cost"] < last["trial_cost"] < 1.05 * last["cost"]


@pytest.mark.slow
def test_a_budget_of_time_returns_the_best_so_far(monkeypatch):
    """Time is counted in rounds of sampling."""
    rounds, sample = [], Sampler.sample
    monkeypatch.setattr(Sampler, "sample", lambda *given: rounds.append(0) or sample(*given))
    counter = type("", (), {"perf_counter": rounds.__len__})
    monkeypatch.setattr("torch_fbsde._core.clock.time", counter)
    monkeypatch.setattr("torch_fbsde.api.solve.time", counter)
    with pytest.warns(fb.ConvergenceWarning, match="Raise time_limit"):
        solution = fb.solve(swinging(), method=Auto(grid_states=0), time_limit=128)
    assert (solution.status, solution.methods[-1]) == ("time_limit", "ActorCritic")
    before = [record["cost"] for record in solution.history if "pace" not in record][-1]
    assert solution.history[-1]["trial_cost"] < before
    assert 0.9 * 128 < len(rounds) < 1.1 * 128
    assert solution.history[-1]["pace"] < 0.1


@pytest.mark.parametrize(
    "options, message",
    [
        ({"method": "ppo"}, "method is 'ppo'"),
        ({"time_limit": 0}, "time_limit"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        fb.solve(double_integrator(), **options)


class Counting(fb.Regressor):
    def __init__(self):
        self.widths = []

    def fit(self, features, targets):
        self.widths.append(features.shape[1])
        return fb.LeastSquares().fit(features, targets)


@unfinished
@pytest.mark.parametrize("basis, size", [(fb.Chebyshev(4), 15), (fb.MLP(16, []), 17)])
@pytest.mark.slow
def test_basis_and_regressor_apply(basis, size):
    local, regressor = fb.solve(windy(), method=Auto(learn=False)), Counting()
    steps = len(local.history) + 2
    solution = fb.solve(
        windy(), method=Auto(learn=True), basis=basis, regressor=regressor, iterations=steps
    )
    assert set(regressor.widths) == {size}
    assert solution.kind == "LearnedPolicy" and solution.cost < 0.95 * local.cost


@unfinished
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.slow
def test_epochs_resume_exactly_and_are_drawn(tmp_path):
    problem = windy(constraints=[fb.StateLimits([-3, None], [3, None], risk=0.1)])
    first = len(fb.solve(problem, method=Auto(learn=False)).history)
    options = {"method": Auto(learn=True), "paths": 1024, "iterations": first + 4}
    expected = fb.solve(problem, **options)
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    callbacks = [ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1), fb.Figures(None, 1e3)]
    whole = Trainer(default_root_dir=tmp_path, max_epochs=-1, callbacks=callbacks, **quiet)
    whole.fit(fb.FBSDEModule(problem, **options))
    for epoch in (first - 1, first + 1):  # about to learn, and learning
        module = fb.FBSDEModule(problem, **options)
        Trainer(max_epochs=-1, logger=False, enable_checkpointing=False, **quiet).fit(
            module, ckpt_path=tmp_path / f"epoch={epoch}.ckpt"
        )
        assert module.solution.history == expected.history
        assert (module.solution.kind, module.solution.cost) == ("LearnedPolicy", expected.cost)
    events = EventAccumulator(whole.logger.log_dir).Reload()
    assert "figures/before_and_after" in events.Tags()["images"]
    for tag, name in {"stderr": "stderr", "quantile_95": "q95"}.items():
        logged = events.Scalars(f"cost/{tag}")[-1].value
        assert logged == pytest.approx(expected.history[-1][f"cost_{name}"])


@pytest.mark.long
def test_it_matches_dynamic_programming_where_the_control_carries_no_noise():
    grid = fb.solve(windy(domain=[[-5, -6], [5, 6]]))
    solution = fb.solve(windy(), method=Auto(grid_states=0))
    assert solution.converged and solution.cost < 1.02 * grid.cost


@pytest.mark.long
def test_it_keeps_a_risk_more_cheaply_than_a_plan_does():
    problem = TASKS["ChanceWall"].problem()
    solution = fb.solve(problem, method=Auto(learn=True))
    assert solution.converged and solution.kind == "LearnedPolicy"
    assert solution.cost < fb.solve(problem).cost and solution.violations[0].risk > 0.01


@pytest.mark.long
def test_divergence_too_rare_for_the_local_method_is_mended():
    """Here IPOPT + LQR diverges, and replanning at every step costs 59.8 ± 2.6."""
    solution = fb.solve(NOISY["cart_free"][0]())
    assert solution.converged and solution.cost < 59.8 - 3 * 2.6


@pytest.mark.long
def test_one_controller_swings_up_from_a_domain():
    problem = hanging_cart(dt=0.02)
    box = problem.start.distribution.base_dist
    domain = torch.stack([box.low, box.high])
    solution = fb.solve(problem.replace(x0=problem.x0, domain=domain))
    assert solution.converged and solution.region == "domain" and solution.cost < 72
    assert share_swung_up(problem, solution.controller) > 0.95
    assert share_swung_up(problem.replace(horizon=6.0), solution.controller) > 0.9


@pytest.mark.long
def test_a_quicker_manoeuvre_than_the_local_one_is_raced_and_resumes():
    make, _ = NOISY["cart_limited"]
    run, resumed = (start(make(), Options(seed=3)) for _ in range(2))
    while "trial_cost" not in run.step():
        pass
    resumed.restore(copy.deepcopy(run.state_dict()))
    assert run.step() == resumed.step()
    assert min(run.step()["cost"] for _ in range(3)) < 65
