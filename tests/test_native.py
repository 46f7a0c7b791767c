"""Native loops agree with eager PyTorch, and give way to it."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch

import torch_fbsde as fb
from tests.references import randn
from torch_fbsde._linalg import positive_part
from torch_fbsde._native import Loop
from torch_fbsde._native.build import compiler

needs_compiler = pytest.mark.skipif(compiler() is None, reason="no C compiler")
WEIGHTS = randn(3, 3)


def written_in_place(x):
    result = torch.zeros_like(x)
    result[..., 0] = x[..., 1]
    result[..., 1:] += 2.5 * x[..., :2]
    result[..., 2] = 1.5
    return result


FUNCTIONS = {
    "functions": lambda x: x.sin() * x.cos().exp() + x.tanh() - x.sigmoid() / (1 + x**2).sqrt(),
    "powers": lambda x: x.abs() ** 1.7 + x**3 - 2**x + (1 - x) % 0.7 + x.abs().log1p(),
    "choices": lambda x: torch.where((x > 0) & ~(x > 1), x.clamp(-0.2, 0.5), x.sign()) + x.relu(),
    "movement": lambda x: torch.cat([x.flip(-1), x.roll(1, -1)], -1)[..., 1:4] + x[..., [2, 0, 0]],
    "products": lambda x: (
        torch.nn.functional.linear(x, WEIGHTS, WEIGHTS[0]) + (x @ WEIGHTS[1])[..., None]
    ),
    "reductions": lambda x: torch.stack(
        [x.sum(-1), x.amax(-1), x.prod(-1), x.mean(-1), x.norm(dim=-1)], -1
    ),
    "eigenvalues": lambda x: positive_part(torch.diag_embed(x) + WEIGHTS + WEIGHTS.T),
    "in place": written_in_place,
}


@needs_compiler
@pytest.mark.parametrize("name", FUNCTIONS)
def test_operations(name):
    x = randn(2, 37, 3)
    loop = Loop(lambda x: (FUNCTIONS[name](x),))
    assert loop.bind((), (), [x], 2) is not None
    torch.testing.assert_close(loop.map([], [x])[0], FUNCTIONS[name](x), rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x * 2 if x.sum() > 0 else x * 3,
        lambda x: torch.from_numpy(np.sin(x.numpy())),
        lambda x: x.new_tensor(x.tolist()),
        lambda x: x + torch.from_numpy(np.heaviside(x.numpy() + 2.5, 0)),
        lambda x: x.sort(-1).values,
    ],
    ids=["branch", "numpy", "list", "numpy that looks constant", "unknown operation"],
)
def test_what_cannot_be_compiled_runs_eagerly(function):
    x = randn(2, 5, 3)
    loop = Loop(lambda x: (function(x),))
    assert loop.bind((), (), [x], 2) is None
    torch.testing.assert_close(loop.map([], [x])[0], function(x))


@needs_compiler
@pytest.mark.parametrize(
    "problem, options",
    [
        (fb.systems.cartpole(dt=0.02), {}),
        (fb.systems.quadrotor(dt=0.05), {}),
        (fb.systems.pendulum(dt=0.02), {"target": "published", "paths": 500}),
        (fb.systems.pendulum_noisy(dt=0.04), {"basis": fb.Spline(16)}),
    ],
)
def test_whole_solves_agree(problem, options, monkeypatch):
    native = fb.solve(problem, **options)
    monkeypatch.setenv("TORCH_FBSDE_NATIVE", "0")
    eager = fb.solve(problem, **options)
    paths = (fb.simulate(problem, solution.controller, 4) for solution in (native, eager))
    torch.testing.assert_close(*paths, rtol=1e-5, atol=1e-5)


SOLVE = """
import torch_fbsde as fb
from torch_fbsde._native import compile_seconds
print(round(fb.solve(fb.systems.pendulum(mass=%s)).cost), compile_seconds() > 0)
"""


def solve_afresh(mass=1.0, **environment):
    command = [sys.executable, "-c", SOLVE % mass]
    return subprocess.check_output(command, env=os.environ | environment, text=True).split()


@needs_compiler
def test_cache_serves_other_parameters_and_survives_damage(tmp_path):
    cache = {"TORCH_FBSDE_CACHE": str(tmp_path)}
    assert solve_afresh(**cache) == ["66", "True"]
    assert solve_afresh(1.3, **cache)[1] == "False"
    for library in tmp_path.iterdir():
        library.write_bytes(library.read_bytes()[:5000])
    assert solve_afresh(**cache) == ["66", "True"]


@pytest.mark.parametrize("command", ["no-such-compiler", "false"])
def test_missing_or_broken_compiler(command, tmp_path):
    assert solve_afresh(CC=command, TORCH_FBSDE_CACHE=str(tmp_path))[0] == "66"
