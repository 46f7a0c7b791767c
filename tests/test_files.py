"""Saving, loading and exporting."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import safetensors.torch
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_fbsde as fb
from tests.references import (
    Linear,
    black_scholes,
    call_option,
    double_integrator,
    double_integrator_optimum,
    randn,
)
from torch_fbsde.methods import Girsanov

DATA = Path(__file__).parent / "data"
pytestmark = pytest.mark.filterwarnings("ignore::torch_fbsde.ConvergenceWarning")


def small_wide(basis):
    return fb.solve(
        fb.systems.pendulum_noisy(horizon=0.3, dt=0.05, max_torque=8),
        basis=basis,
        iterations=2,
        paths=512,
    ).controller


@pytest.mark.parametrize(
    "basis",
    [
        fb.Spline(10),
        fb.Concat(fb.Radial(9), fb.Chebyshev(3)),
        fb.Piecewise(fb.Fourier(5), fb.MLP(6), switch_times=[0.1]),
    ],
)
def test_round_trip(basis, tmp_path):
    controller, x = small_wide(basis), randn(9, 2)
    controller.save(path := tmp_path / "é $(x) c.safetensors")
    assert torch.equal(fb.load(path)(0.1, x), controller(0.1, x))


def test_own_code_is_asked_for_and_checked(tmp_path):
    cost = fb.Cost(lambda t, x: x.square().sum(-1), control=lambda t, x: 1 + t)
    problem, x = double_integrator().replace(cost=cost), randn(3, 2)
    own = {
        "dynamics": problem.dynamics,
        "cost": cost,
        "basis": fb.Concat(fb.Chebyshev(2), torch.nn.Tanh()),
    }
    controller = fb.solve(problem, basis=own["basis"], method=Girsanov()).controller
    controller.save(path := tmp_path / "own.safetensors")
    assert torch.equal(fb.load(path, **own)(0.3, x), controller(0.3, x))
    for name in own:
        with pytest.raises(ValueError, match=f"as {name}="):
            fb.load(path, **(own | {name: None}))
    for name, wrong, message in [
        (
            "dynamics",
            Linear([[0, 1.01], [0, 0]], [[0], [1]], [[0], [1]]),
            "drift or control matrix differs",
        ),
        ("dynamics", fb.systems.CartPole(), "sizes"),
        ("cost", fb.Cost(control=lambda t, x: 2 + t), "another control weight"),
        ("basis", fb.Chebyshev(3), "basis="),
    ]:
        with pytest.raises(ValueError, match=message):
            fb.load(path, **(own | {name: wrong}))


def test_each_kind_of_bad_file_has_its_message(tmp_path):
    content, path = (DATA / "v1-local.safetensors").read_bytes(), tmp_path / "bad"
    for bad, message in [
        (content[:-40], "truncated"),
        (content[:100], "truncated"),
        (b"", "truncated"),
        (pickle.dumps({"weights": [1.0]}), "not written by torch-fbsde"),
        (safetensors.torch.save({"weight": torch.ones(2)}), "not written by torch-fbsde"),
        (content.replace(b'"version":"1"', b'"version":"9"'), "newer format"),
    ]:
        path.write_bytes(bad)
        with pytest.raises(ValueError, match=message):
            fb.load(path)


@settings(max_examples=150)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 7))
def test_a_flipped_bit_is_noticed(tmp_path, place, bit):
    content = bytearray((DATA / "v1-wide.safetensors").read_bytes())
    content[int(place**3 * len(content))] ^= 1 << bit
    (tmp_path / "flipped").write_bytes(content)
    with pytest.raises(ValueError):
        fb.load(tmp_path / "flipped")


def test_failed_save_keeps_the_earlier_file(pendulum, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "controller").write_text("earlier")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space left.*Free some space"):
        pendulum.controller.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "earlier"


def test_version_1_files():
    problem, x = double_integrator(), randn(5, 2)
    expected = -x @ double_integrator_optimum(problem)[0][2].T
    torch.testing.assert_close(
        fb.load(DATA / "v1-local.safetensors", problem.dynamics)(0.0, x), expected
    )
    for name in ("wide", "learned", "tracking"):
        t, x, u = (
            torch.from_numpy(np.load(DATA / "v1-answers.npz")[f"{name}_{key}"]) for key in "txu"
        )
        torch.testing.assert_close(fb.load(DATA / f"v1-{name}.safetensors")(t, x), u)
    solution = fb.load(DATA / "v1-fbsde.safetensors", equation=call_option(100, 0.1))
    assert float(solution.value(0.0, [100.0])) == pytest.approx(black_scholes(100)[0], rel=0.005)


def test_a_stored_initial_control_loads():
    problem = fb.systems.pendulum(dt=0.05, horizon=1.0, noise=0.01)
    optimum = fb.solve(problem).cost
    stored = fb.load(DATA / "v1-initial-control.safetensors")  # the optimal controls, as a table
    assert fb.evaluate(problem, stored)[0] == pytest.approx(optimum, rel=0.02)


def test_fbsde_round_trip(tmp_path):
    equation, x = fb.systems.hjb100(4, dt=0.25), randn(3, 4)
    solution = fb.solve(equation, paths=512, iterations=2)
    solution.save(path := tmp_path / "solution")
    loaded = fb.load(path, equation=equation)
    assert torch.equal(loaded.value(0.0, x), solution.value(0.0, x)) and torch.equal(
        loaded.z(0.6, x), solution.z(0.6, x)
    )
    assert (loaded.value_stderr, loaded.history) == (solution.value_stderr, solution.history)
    with pytest.raises(ValueError, match="not the FBSDE"):
        fb.load(path, equation=fb.systems.hjb100(4, 2.0, dt=0.25))


def test_controller_is_an_ordinary_module(pendulum):
    controller, x = pendulum.controller, randn(3, 2)
    assert torch.autograd.gradcheck(lambda x: controller(0.7, x), x.clone().requires_grad_())
    assert torch.equal(pickle.loads(pickle.dumps(controller))(0.7, x), controller(0.7, x))
    single = copy.deepcopy(controller).to(torch.float32)
    torch.testing.assert_close(
        single(0.7, x.float()), controller(0.7, x.float()), rtol=1e-4, atol=1e-3
    )
    assert torch.equal(controller(99.0, x), controller(2.0, x))


STANDALONE = """
import sys
sys.modules["torch_fbsde"] = None
import numpy as np, onnxruntime, torch
t, x, u = np.load("cases.npz").values()
session = onnxruntime.InferenceSession("c.onnx")
np.testing.assert_allclose(session.run(["u"], {"t": t, "x": x})[0], u, atol=1e-5, rtol=0)
program = torch.export.load("c.pt2").module()
np.testing.assert_allclose(program(torch.tensor(t), torch.tensor(x)), u, atol=1e-5, rtol=0)
"""


@pytest.mark.parametrize(
    "kind",
    [
        "cartpole",
        pytest.param("gym_pendulum", marks=pytest.mark.long),
        pytest.param("learned", marks=pytest.mark.long),
        "coupled limits",
    ],
)
@pytest.mark.slow
def test_export_runs_without_this_package(kind, request, tmp_path):
    if kind == "learned":
        controller = fb.load(DATA / "v1-learned.safetensors")
    elif kind == "coupled limits":
        controller = fb.solve(
            fb.systems.unicycle(dt=0.2).replace(control_limits=(-1, 1))
        ).controller
    else:
        controller = request.getfixturevalue(kind).controller
    t, x = torch.linspace(0, 4, 50).double(), randn(50, controller.dynamics.state_dim)
    np.savez(tmp_path / "cases.npz", t, x, controller(t, x))
    for name in ("c.onnx", "c.pt2"):
        controller.export(tmp_path / name)
    subprocess.run([sys.executable, "-c", STANDALONE], cwd=tmp_path, check=True)


class Elaborate(Linear):
    def drift(self, t, x):
        a, b = x.unbind(-1)
        inside, functional = a.tanh(), torch.nn.functional
        terms = [inside.tan(), a.atan(), inside.asin(), inside.acos(), torch.atan2(a, b)]
        terms += [b.sinh(), b.cosh(), b.asinh(), (2 + a * a).acosh(), inside.atanh(), a.erfc()]
        terms += [functional.softplus(a, 2), functional.gelu(b), functional.elu(a), a.erf()]
        terms += [functional.gelu(a, approximate="tanh"), functional.mish(b), functional.silu(a)]
        terms += [functional.selu(b), functional.leaky_relu(a), a.expm1(), (a * a).log1p()]
        terms += [functional.hardswish(a), functional.hardsigmoid(b), functional.celu(a, 2.0)]
        return torch.stack([b, sum(terms) / 20], -1)


@pytest.mark.slow
def test_onnx_has_the_functions_that_its_runtime_lacks(tmp_path):
    problem = double_integrator(dt=0.25).replace(
        dynamics=Elaborate([[0]], [[0], [1]], [[0], [0.1]])
    )
    controller = fb.solve(problem).controller
    controller.export(tmp_path / "c.onnx")
    t, x = torch.linspace(0, 1, 200).double(), randn(200, 2)
    x[:3] = torch.tensor([[0, 0], [0, -1], [-1, 0]])
    session = onnxruntime.InferenceSession(tmp_path / "c.onnx")
    (u,) = session.run(["u"], {"t": t.numpy(), "x": x.numpy()})
    np.testing.assert_allclose(u, controller(t, x), rtol=0, atol=1e-7)


@pytest.mark.slow
def test_a_graph_that_does_not_run_is_not_written(tmp_path, monkeypatch):
    class Steered(Linear):
        def drift(self, t, x):
            return x.tan()

    monkeypatch.setattr("torch_fbsde.storage.export.decompositions", dict)
    problem = double_integrator(dt=0.25, x0=[0.1, 0]).replace(
        dynamics=Steered([[0]], [[1], [1]], [[0], [0]])
    )
    with pytest.raises(ValueError, match="ONNX Runtime cannot run .*Tan.* Export to .pt2"):
        fb.solve(problem).controller.export(tmp_path / "c.onnx")
    assert not list(tmp_path.iterdir())


def test_moving_the_controller_leaves_the_solution_alone():
    solution, untouched = fb.solve(double_integrator()), fb.solve(double_integrator())
    solution.controller.float()
    assert solution.value(0.0, [1, 0]) == untouched.value(0.0, [1, 0])
    assert solution.cost == untouched.cost
