"""Controllers in C, in single precision, under vmap, and called in a loop."""

import ctypes
import itertools
import math
import pickle
import shutil
import subprocess

import pytest
import torch
import yaml
from torch.nn import functional

import torch_fbsde as fb
from tests.commands import ROOT
from tests.references import Linear, double, double_integrator, randn
from tests.test_files import Elaborate
from tests.test_parameters import geared, run_exported, to_goal, uniform
from tests.test_sensors import POSITION
from torch_fbsde._core.grid import step_at, step_by_bisection
from torch_fbsde._native import Loop
from torch_fbsde.storage.c99.files import c_files
from torch_fbsde.training.config import build

COMPILER = shutil.which("cc")
needs_cc = pytest.mark.skipif(COMPILER is None, reason="There is no C compiler.")
STORED = sorted((ROOT / "tests/data").glob("*/*/controller.safetensors"))
# The other stored runs are further cases of the same kinds.
SAME = ("planned", "published", "chain", "wide-network", "sensed")
KINDS = [
    path
    for path in STORED
    if path.parts[-3] not in ("v1", "v2", "v7") and path.parent.name not in SAME
]
every_kind = pytest.mark.parametrize("path", KINDS, ids=lambda path: "-".join(path.parts[-3:-1]))
PRECISIONS = {torch.float64: (ctypes.c_double, 1e-6), torch.float32: (ctypes.c_float, 1e-3)}


def compiled(path, dtype, size):
    """The function of a file, from t and its arrays to `size` controls. Warnings are errors."""
    flags = "-std=c99 -pedantic -Wall -Wextra -Wdouble-promotion -Werror -O1 -shared -fPIC".split()  # noqa: SIM905
    subprocess.run([COMPILER, *flags, path, "-o", path.with_suffix(".so"), "-lm"], check=True)
    function = getattr(ctypes.CDLL(str(path.with_suffix(".so"))), path.stem)

    def call(t, *arrays):
        arrays = [each.to(dtype).contiguous() for each in (*arrays, torch.zeros(size))]
        function(PRECISIONS[dtype][0](t), *(ctypes.c_void_p(each.data_ptr()) for each in arrays))
        return arrays[-1].double()

    return call


def visited(path):
    """A stored controller, with times, states and parameters along its paths."""
    problem = build("system", yaml.safe_load(path.with_name("config.yaml").read_text())["system"])
    paths = fb.simulate(problem, controller := fb.load(path), 2)
    steps = torch.linspace(0, len(paths.controls) - 1, 12).long()
    told = {name: each[:1].expand(12, -1) for name, each in paths.parameters.items()}
    return (
        controller,
        controller.times[steps.clamp(max=len(controller.times) - 1)],
        paths.states[steps, 0],
        told,
    )


@needs_cc
@every_kind
@pytest.mark.slow
@pytest.mark.parametrize("dtype", PRECISIONS, ids=str)
def test_c_gives_the_controllers_answers(path, dtype, tmp_path):
    controller, t, x, told = visited(path)
    controller.export(tmp_path / "law.c", dtype=dtype)
    expected = controller(t, x, **told)
    law = compiled(tmp_path / "law.c", dtype, expected.shape[1])
    found = torch.stack([law(*row) for row in zip(t.tolist(), x, *told.values(), strict=True)])
    slack = PRECISIONS[dtype][1] * float(expected.abs().max())
    torch.testing.assert_close(found, expected, rtol=0, atol=slack)


@needs_cc
@pytest.mark.parametrize("dtype", PRECISIONS, ids=str)
@pytest.mark.slow
def test_c_carries_parameters_and_memory(dtype, tmp_path):
    controller = fb.solve(to_goal(sensor=POSITION)).controller
    controller.export(tmp_path / "lqg.c", dtype=dtype)
    assert f"lqg_MEMORY_SIZE {controller.memory_size}\n" in (tmp_path / "lqg.h").read_text()
    law, memory = (
        compiled(tmp_path / "lqg.c", dtype, 1),
        torch.zeros(controller.memory_size, dtype=dtype),
    )
    act, readings, slack = controller.start(goal=-1.0), randn(10, 1), PRECISIONS[dtype][1]
    readings[3] = math.nan
    for step, y in enumerate(readings):
        u = law(step / 10, y, double([-1]), memory)
        torch.testing.assert_close(u, act(step / 10, y), rtol=slack, atol=slack)


def chosen(x):
    return (x[0, :3].abs() * 1.5).long().clamp(max=3)


def overwritten(x):
    y = torch.zeros(3, 4, dtype=x.dtype)
    y[1], y[:, 2] = x[0, :4], x[0, 4:7]
    return y.add_(1).mul_(x[0, :4]).unsqueeze_(0)


TABLE = randn(4, 5, 6)
OPERATIONS = {
    "functions": lambda x: Elaborate([[0]], [[0]], [[0]]).drift(0, x.view(6, 2)),
    "rounding": lambda x: torch.cat(
        [x.floor(), x.round(), x % 0.7, x.fmod(0.7), x // 0.3, x.sign()]
    ),
    "integers": lambda x: ((k := (5 * x).long()) // 2 + k % 3 + k / 2 + (k > 0)).double(),
    "choices": lambda x: x.clamp(-0.5).where(x < 1, x.clamp(max=1.2)).masked_fill(x < -1, 3),
    "not finite": lambda x: torch.cat([x.log().nan_to_num(2), (x / 0).nan_to_num(0, 3, 4)]),
    "sums": lambda x: (
        (y := x.view(3, 4)).sum(0) + y.mean() + y.amax(1, True) * y.prod(0) + y.norm()
    ),
    "extremes": lambda x: (
        sum((y := x.view(3, 4)).max(0)) + y.argmin(1, True) + y.min() + y.cumsum(1)
    ),
    "moves": lambda x: functional.pad(x.view(3, 4).flip(0).roll(1, 1).tril(), (1, 2), value=7.0),
    "stacks": lambda x: torch.stack([x[0, :4].diag_embed(), x.view(3, 4)[:1].repeat(4, 1)], 1),
    "products": lambda x: functional.linear(x.view(3, 4) @ TABLE[:, 0], TABLE[0], TABLE[1, :, 0]),
    "batches": lambda x: (x.view(2, 3, 2) @ x.view(2, 2, 3))[0] @ x[0, :3] + x[0] @ x[0],
    "look-ups": lambda x: TABLE[:, chosen(x), -chosen(x)] + TABLE.take(chosen(x)),
    "split indices": lambda x: TABLE[chosen(x), :, chosen(x)].index_select(1, chosen(x)),
    "gather": lambda x: x.view(3, 4).gather(1, chosen(x)[:, None]),
    "search": lambda x: torch.searchsorted(double([-1, 0, 0.5, 1]), x).double(),
    "cross": lambda x: torch.linalg.cross(x.view(4, 3), x.view(4, 3).roll(1, 0)),
    "solve": lambda x: torch.linalg.solve(x[0, :9].view(3, 3), x[0, 9:]),
    "in place": overwritten,
}


@needs_cc
@pytest.mark.parametrize("name", OPERATIONS)
def test_operations_in_c_are_pytorchs(name, tmp_path):
    def function(t, x):
        return (OPERATIONS[name](x).reshape(1, -1),)

    first, *others = randn(5, 1, 12)
    files = c_files(function, {"t": double([0]), "x": first}, {}, {}, tmp_path / "f.c")
    for path, content in files.items():
        path.write_bytes(content)
    law = compiled(tmp_path / "f.c", torch.float64, function(0, first)[0].shape[1])
    for x in others:
        torch.testing.assert_close(law(0, x), function(0, x)[0][0])


@pytest.mark.parametrize("name", ["my law", "2fast", "sinf", "int", "_law", "lög"])
def test_a_name_that_c_does_not_allow_is_refused(name, pendulum, tmp_path):
    with pytest.raises(ValueError, match="C does not allow it"):
        pendulum.controller.export(tmp_path / f"{name}.c")
    assert not list(tmp_path.iterdir())


class Sorting(Linear):
    def drift(self, t, x):
        return x.sort().values


def test_an_operation_that_c_lacks_is_named(tmp_path):
    problem = double_integrator(dt=0.25).replace(dynamics=Sorting([[0]], [[0], [1]], [[0], [0.1]]))
    with pytest.raises(ValueError, match="operation sort has no form in C"):
        fb.solve(problem).controller.export(tmp_path / "law.c")
    with pytest.raises(ValueError, match="dtype is"):
        fb.solve(problem).controller.export(tmp_path / "law.c", dtype=torch.float16)
    assert not list(tmp_path.iterdir())


@needs_cc
def test_names_of_states_stay_comments(tmp_path):
    problem = double_integrator(dt=0.25)
    problem.dynamics.state_names = ("*/ #error out /*", "speed\\\n#error ??/")
    fb.solve(problem).controller.export(tmp_path / "law.c")
    assert "x[1]: speed" in (tmp_path / "law.h").read_text()
    assert compiled(tmp_path / "law.c", torch.float64, 1)(0, double([1, 0])) < 0


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["pt2", "onnx"])
def test_graphs_in_single_precision(ending, tmp_path):
    controller, t, x = fb.solve(geared(uniform(0.5, 2))).controller, torch.rand(3), torch.ones(3, 2)
    expected = controller(t, x, gain=1.5)
    if ending == "pt2":
        controller.float().export(tmp_path / "law.pt2")
    else:
        controller.export(tmp_path / "law.onnx", dtype=torch.float32)
    (u,) = run_exported(tmp_path / f"law.{ending}", t=t, x=x, gain=torch.full((3,), 1.5))
    torch.testing.assert_close(u.float(), expected, rtol=1e-4, atol=1e-5)


@every_kind
def test_vmap_gives_the_gains_at_many_states(path):
    controller, t, x, told = visited(path)

    def law(t, x, told):
        return controller(t, x, **told)

    torch.testing.assert_close(torch.vmap(law)(t, x, told), law(t, x, told))
    gains = torch.vmap(torch.func.jacrev(law, 1))(t, x, told)
    one = {name: each[3] for name, each in told.items()}
    torch.testing.assert_close(
        gains[3], torch.autograd.functional.jacobian(lambda x: law(t[3], x, one), x[3])
    )


def warmed(controller, **told):
    for _ in range(40):
        controller(0.0, [1.0, 0.0], **told)
    return controller


@every_kind
def test_repeated_calls_give_the_same_answers(path):
    controller, t, x, told = visited(path)
    expected = controller(t, x, **told)
    for _, k in itertools.product(range(4), range(12)):
        u = controller(t[k], x[k], **{name: each[k] for name, each in told.items()})
        torch.testing.assert_close(u, expected[k])


def test_a_compiled_call_keeps_its_errors_and_dtypes():
    controller = fb.solve(to_goal(control_limits=(-3, 3))).controller
    x, expected = double([0.1, 0.2]), controller(0.0, double([0.1, 0.2]), goal=0.5)
    for _ in range(40):
        torch.testing.assert_close(controller(0.0, x, goal=0.5), expected)
    assert controller(0, x.float().numpy(), goal=0.5).dtype == torch.float32
    assert controller(0.0, x.expand(2, 3, 2), goal=0.5).shape == (2, 3, 1)
    for t, state, told in ((0.0, x * math.nan, 0.5), (math.nan, x, 0.5), (0.0, x, math.inf)):
        with pytest.raises(ValueError, match="NaN or infinity"):
            controller(t, state, goal=told)
    with pytest.raises(ValueError, match="Pass states of shape"):
        controller(0.0, [1.0], goal=0.5)
    with pytest.warns(UserWarning, match="outside the range"):
        controller(0.0, x, goal=1e3)


def test_a_filter_gives_the_same_controls_once_it_is_compiled():
    controller = fb.solve(to_goal(sensor=POSITION)).controller
    readings = randn(10, 1)
    readings[3] = math.nan
    episodes = []
    for _ in range(6):
        act = controller.start(goal=-1.0)
        controls = [act(step / 10, y) for step, y in enumerate(readings)]
        episodes.append(torch.cat([*controls, act.estimate, act.deviation]))
    torch.testing.assert_close(episodes[-1], episodes[0])


def test_bisection_finds_the_steps_that_a_search_does():
    times = randn(37).abs().cumsum(0)
    t = torch.cat([times, times - 1e-9, 20 * randn(200)])
    assert torch.equal(step_by_bisection(times, t), step_at(times, t))


def test_repeated_calls_are_compiled_and_follow_every_change(monkeypatch):
    controller, x = fb.solve(fb.systems.pendulum(dt=0.1)).controller, double([1, 0])
    bound, bind = [], Loop.bind
    monkeypatch.setattr(Loop, "bind", lambda *given: bound.append(bind(*given)) or bound[-1])
    before = warmed(controller)(0.0, x)
    assert bound[-1] is not None
    assert controller(0.0, x.clone().requires_grad_()).requires_grad
    changes = [
        lambda: setattr(controller.dynamics, "mass", 2.0),
        lambda: setattr(controller, "limits", double([[-0.5], [0.5]])),
        lambda: controller.limits.mul_(0.5),
    ]
    for change in changes:
        change()
        after, fresh = controller(0.0, x), pickle.loads(pickle.dumps(controller))
        torch.testing.assert_close(after, fresh(0.0, x))
        assert after != before
        before, _ = after, warmed(controller)
