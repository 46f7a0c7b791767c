"""Exports and files act as their controller does at every grid time, or are not written."""

import ctypes
import math
import shutil
import subprocess

import pytest
import torch
from torch import nn
from torch.nn import functional

import torch_fbsde as fb
from tests.commands import ROOT
from tests.references import EULER, double, double_integrator, randn
from tests.test_deployment import compiled, needs_cc
from tests.test_parameters import run_exported, to_goal
from tests.test_sensors import POSITION
from torch_fbsde._native.calculus import is_affine
from torch_fbsde._native.formulas import COMPOSITES
from torch_fbsde.storage import export
from torch_fbsde.storage.c99 import formulas
from torch_fbsde.storage.c99.files import c_files
from torch_fbsde.storage.export import as_onnx


class Pushed(fb.Dynamics):
    """dx = (push(t) − x + u) dt + 0.1 dW."""

    def __init__(self, push):
        super().__init__(1, 1)
        self.push = push

    def drift(self, t, x):
        return self.push(t).unsqueeze(-1) - x

    def control_matrix(self, t, x):
        return x.new_ones(1, 1)

    def diffusion(self, t, x):
        return x.new_full((1, 1), 0.1)


def pushed(push, cost=None):
    return fb.ControlProblem(
        Pushed(push), cost or fb.QuadraticCost(10, 0.1), [1.0], 3.0, 0.05, **EULER
    )


def schedule(t):
    """Each term jumps at grid times, where rounding decides the side."""
    return 10 * (t % 0.2) + (t // 0.1) % 2 + 5 * (t >= 0.3) - 3 * (t >= 0.7)


def at_step(step):
    """One at that step of `pushed`, and else zero."""
    return lambda t: ((t - 0.05 * step).abs() < 0.01).to(t)


@pytest.fixture(scope="module")
def scheduled():
    return fb.solve(pushed(schedule)).controller


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize(
    "ending",
    [
        pytest.param("c", marks=needs_cc),
        pytest.param("onnx", marks=pytest.mark.slow),
        pytest.param("pt2", marks=pytest.mark.slow),
    ],
)
def test_a_schedule_is_kept_at_every_grid_time(scheduled, ending, dtype, tmp_path):
    scheduled.export(path := tmp_path / f"law.{ending}", dtype)
    t = scheduled.times[:-1]
    x = randn(len(t), 1)
    if ending == "c":
        law = compiled(path, dtype, 1)
        u = torch.stack([law(*row) for row in zip(t.tolist(), x, strict=True)])
    else:
        (u,) = run_exported(path, t=t.to(dtype), x=x.to(dtype))
    slack = 1e-12 if dtype == torch.float64 else 1e-5
    torch.testing.assert_close(u.double(), scheduled(t, x), rtol=0, atol=slack)


def awkward_operations(x):
    """(B, ·) from (B, 1). None of these numbers is a float32."""
    whole = (7 * x).long()
    results = [
        *(x % 0.2, x % -0.3, 0.7 % (x + 9), x.fmod(0.2), x.clone().remainder_(0.1), whole % -3),
        *(x // 0.1, x // -0.2, whole // 3, x.div(0.1, rounding_mode="floor")),
        *(x.div(0.1, rounding_mode="trunc"), (10 * x).round(), (10 * x).floor(), (10 * x).ceil()),
        *(x >= 0.3, x < 0.7, x == 0.1, x.float() >= 0.7, x.float() <= 0.3, x.float()),
        *(x + 1e-9, x * 1.000001, 0.1 - x, x / 0.3, 1 / (x + 9.1), x.add(x, alpha=0.1)),
        *(x.clamp(-0.1, 0.3), x.clamp_min(0.1), x.clamp_max(0.1), x.masked_fill(x > 0, 0.1)),
        *(x.where(x > 0, 0.1), torch.full_like(x, 0.1), x.new_full((1,), 0.3) * x, 1.1**x),
        *(x.clone().fill_(0.1), functional.pad(x, (1, 0), value=0.1), x.abs() ** 0.3),
        *(x.lerp(x * x, 0.1), x.addcmul(x, x, value=0.1), (x / 0).nan_to_num(0.1, 0.2, 0.3)),
        *((x / 0).nan_to_num(), x.where(x > 0, math.inf), (x / 0).nan_to_num(nan=0.1).clamp(-1, 1)),
        *(functional.celu(x, 0.3), functional.elu(x, 0.3), functional.selu(x), functional.gelu(x)),
        *(functional.gelu(x, approximate="tanh"), functional.hardsigmoid(x), functional.mish(x)),
        *(functional.hardswish(x), functional.hardtanh(x, -0.1, 0.3), functional.relu6(3 * x)),
        *(functional.leaky_relu(x, 0.1), functional.softplus(x, 0.3, 0.7), functional.silu(x)),
        *(x.relu(), (x + 9).rsqrt(), x.sigmoid(), torch.ops.aten.hardswish_backward(x, x)),
    ]
    return torch.cat([each.double() for each in results], -1)


GRID = torch.cat([torch.linspace(-4, 4, 161, dtype=torch.float64), double([0.1, 0.3, 0.7])])[
    :, None
]


@needs_cc
def test_c_rounds_as_pytorch_does(tmp_path):
    inputs = {"t": double([0]), "x": GRID[:1]}
    files = c_files(lambda t, x: [awkward_operations(x)], inputs, {}, {}, tmp_path / "f.c")
    for path, content in files.items():
        path.write_bytes(content)
    expected = awkward_operations(GRID)
    law = compiled(tmp_path / "f.c", torch.float64, expected.shape[1])
    found = torch.stack([law(0, x) for x in GRID])
    torch.testing.assert_close(found, expected, rtol=1e-13, atol=1e-14)


@pytest.mark.slow
def test_onnx_rounds_as_pytorch_does(tmp_path):
    class Awkward(nn.Module):
        def forward(self, t, x):
            return awkward_operations(x)

    inputs = {"t": GRID[:, 0].clone(), "x": GRID}
    (found,) = as_onnx(Awkward(), inputs, ["u"], tmp_path / "f.onnx").run(*inputs.values())
    torch.testing.assert_close(found, awkward_operations(GRID), rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("name", COMPOSITES)
def test_each_composite_operation_is_pytorchs(name):
    operation = getattr(torch.ops.aten, name.removesuffix("_tanh"))
    options = {"approximate": "tanh"} if name == "gelu_tanh" else {}
    is_binary = name in ("floor_divide", "hardswish_backward", "remainder")
    divisors = double([0.1, -0.2, 3, 0, math.inf, -math.inf])
    operands = torch.broadcast_tensors(GRID, divisors) if is_binary else [GRID]
    found = COMPOSITES[name].value(torch, *operands)
    expected = operation(*operands, **options)
    torch.testing.assert_close(found, expected, rtol=1e-13, atol=1e-15, equal_nan=True)


@pytest.mark.parametrize(
    "name",
    [pytest.param("law.c", marks=needs_cc), pytest.param("law.onnx", marks=pytest.mark.slow)],
)
def test_an_export_that_is_wrong_at_one_grid_time_is_not_written(name, tmp_path, monkeypatch):
    controller = fb.solve(pushed(lambda t: at_step(37)(t).sinh())).controller
    monkeypatch.setitem(formulas.FORMULAS, "sinh", "{0}")
    monkeypatch.setitem(export._LACKING, "sinh", torch.clone)
    (tmp_path / name).write_text("earlier")
    with pytest.raises(ValueError, match="would change the controls by .* at t = 1.85"):
        controller.export(tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_c_is_written_without_a_compiler_and_says_so(scheduled, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.warns(fb.AccuracyWarning, match="law.c was not run"):
        scheduled.export(tmp_path / "law.c")
    assert "int law(" in (tmp_path / "law.h").read_text()


@needs_cc
@pytest.mark.slow
def test_c_returns_a_status_and_changes_nothing_when_it_fails(tmp_path):
    controller = fb.solve(to_goal(sensor=POSITION)).controller
    controller.export(tmp_path / "law.c")
    header = (tmp_path / "law.h").read_text()
    assert "#define law_OK 0 " in header and "#define law_NOT_FINITE 2 " in header
    compiled(tmp_path / "law.c", torch.float64, 1)
    law = ctypes.CDLL(str(tmp_path / "law.so")).law
    for reading, status in [(math.inf, 2), (0.5, 0)]:
        memory = (ctypes.c_double * controller.memory_size)()
        y, goal, u = ((ctypes.c_double * 1)(each) for each in (reading, -1, 7))
        assert law(ctypes.c_double(0), y, goal, memory, u) == status
        assert (u[0] == 7 and not any(memory)) == bool(status)


@pytest.mark.parametrize(
    "name", ["new", "class", "time", "free", "y1", "signbit", "Math", "std", "size_t", "select"]
)
def test_names_of_c_and_its_libraries_are_refused(name, scheduled, tmp_path):
    with pytest.raises(ValueError, match="C does not allow it"):
        scheduled.export(tmp_path / f"{name}.c")
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(shutil.which("c++") is None, reason="There is no C++ compiler.")
@pytest.mark.parametrize("name", ["controller", "EKF", "x", "step"])
def test_other_names_can_be_called_from_cpp(name, scheduled, tmp_path):
    scheduled.export(tmp_path / f"{name}.c")
    (tmp_path / "caller.cpp").write_text(f'#include <cstdlib>\n#include "{name}.h"\n')
    subprocess.run(["c++", "-fsyntax-only", "caller.cpp"], cwd=tmp_path, check=True)


def tunnel(x):
    return ((x[..., :1] - 36).abs() < 1.5).to(x)


def overwritten(t, x):
    readings = x.clone()
    readings[..., 0] *= x[..., 1]
    return readings


@pytest.mark.parametrize(
    "function, expected",
    [
        (lambda t, x: x[..., [1, 0]] / 3 - 1, True),
        (
            lambda t, x: functional.linear(x, GRID[:6].view(3, 2)) + torch.ones_like(t)[:, None],
            True,
        ),
        (lambda t, x: torch.stack([x.sum(-1), 2 * x[..., 0]], -1), True),
        (lambda t, x: x + tunnel(x), False),
        (lambda t, x: x.clamp(max=1e9), False),
        (lambda t, x: x * x, False),
        (lambda t, x: 1 / x, False),
        (lambda t, x: x.div(2, rounding_mode="floor"), False),
        (lambda t, x: x + (t > 1e9)[:, None], False),
        (lambda t, x: x if x.sum() < 1e9 else -x, False),
        (overwritten, False),
    ],
)
def test_only_operations_prove_that_a_function_is_affine(function, expected):
    assert is_affine(lambda t, x: [function(t, x)], double([0, 0]), randn(2, 2)) == expected


@pytest.mark.parametrize(
    "sensor",
    [
        fb.Sensor(lambda t, x: x[..., :1], lambda t, x: 0.1 + 5 * tunnel(x)),
        fb.Sensor(lambda t, x: x[..., :1] + tunnel(x), 0.1),
    ],
)
def test_a_sensor_that_changes_far_away_is_asked_for(sensor, tmp_path):
    problem = double_integrator(dt=0.25, sensor=sensor)
    controller = fb.solve(problem, method=fb.methods.TrajectoryOptimisation()).controller
    controller.save(path := tmp_path / "law")
    with pytest.raises(ValueError, match="Pass sensor=problem.sensor"):
        fb.load(path, problem.dynamics)
    loaded = fb.load(path, problem.dynamics, sensor=sensor)
    torch.testing.assert_close(loaded.start()(0.0, [36.0]), controller.start()(0.0, [36.0]))


@pytest.mark.parametrize("step", [1, 37, 58])
def test_code_that_differs_at_one_grid_time_is_noticed(step, tmp_path):
    blip = at_step(step)

    def quartic(size):
        return fb.Cost(lambda t, x, u: (x**2 + u**2 + u**4).sum(-1) * (1 + size * blip(t)))

    problem = pushed(torch.sin, quartic(0))
    fb.solve(problem).controller.save(path := tmp_path / "law")
    fb.load(path, problem.dynamics, cost=quartic(0))
    with pytest.raises(ValueError, match="dynamics= does not match"):
        fb.load(path, Pushed(lambda t: t.sin() + blip(t)), cost=quartic(0))
    with pytest.raises(ValueError, match="cost or constraints differ"):
        fb.load(path, problem.dynamics, cost=quartic(1))


def test_a_sensor_that_differs_at_one_grid_time_is_noticed(tmp_path):
    problem = pushed(torch.sin).replace(sensor=fb.Sensor(lambda t, x: x, 0.1))
    fb.solve(problem).controller.save(path := tmp_path / "law")
    other = fb.Sensor(lambda t, x: x, lambda t, x: 0.1 + at_step(37)(t).unsqueeze(-1))
    with pytest.raises(ValueError, match="sensor= does not match"):
        fb.load(path, problem.dynamics, sensor=other)


@pytest.mark.filterwarnings("ignore::torch_fbsde.ConvergenceWarning")
def test_a_basis_with_other_features_is_noticed(tmp_path):
    problem = fb.systems.pendulum_noisy(horizon=0.3, dt=0.05, max_torque=8)
    basis = fb.Concat(fb.Chebyshev(2), nn.Tanh())
    fb.solve(problem, basis=basis, iterations=2, paths=512).controller.save(tmp_path / "law")
    fb.load(tmp_path / "law", basis=basis)
    with pytest.raises(ValueError, match="basis= has other features"):
        fb.load(tmp_path / "law", basis=fb.Concat(fb.Chebyshev(2), nn.Sigmoid()))


def test_a_built_in_system_with_a_replaced_method_is_asked_for(tmp_path):
    problem = fb.systems.pendulum(dt=0.1)
    drift = problem.dynamics.drift
    problem.dynamics.drift = lambda t, x: drift(t, x) + 5 * tunnel(x)
    fb.solve(problem).controller.save(tmp_path / "law")
    with pytest.raises(ValueError, match="as dynamics="):
        fb.load(tmp_path / "law")
    fb.load(tmp_path / "law", problem.dynamics)


def test_a_file_that_would_act_differently_is_not_written(tmp_path):
    controller = fb.solve(fb.systems.pendulum(dt=0.1)).controller
    controller.policy.register_forward_hook(lambda policy, inputs, u: u + (inputs[0] == 7)[:, None])
    with pytest.raises(ValueError, match="would change this controller's controls .* t = 0.7"):
        controller.save(tmp_path / "law")
    assert not list(tmp_path.iterdir())


def test_version_3_of_a_minimising_controller():
    earlier = fb.load(ROOT / "tests/data/73de737/minimising/controller.safetensors")
    x = randn(5, earlier.dynamics.state_dim)
    stored = fb.load(ROOT / "tests/data/v3-minimising.safetensors")  # the same, saved again
    torch.testing.assert_close(stored(0.3, x), earlier(0.3, x))
