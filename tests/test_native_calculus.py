"""Compiled derivatives equal autograd's, for every rule."""

import pytest
import torch
from torch.nn import functional

from tests.references import randn
from tests.test_native_operations import either_form  # noqa: F401
from torch_fbsde._native import Loop, calculus, derivatives, is_smooth

MASK, SIGNED = torch.tensor([True, False]), randn(2)
SPECIAL = {
    "where": lambda a, b: torch.where(MASK, a * b, b.exp()),
    "softplus": lambda a, b: functional.softplus(a) + functional.softplus(b, 3.0),
    "gelu": lambda a, b: functional.gelu(a),
    "silu": lambda a, b: functional.silu(a),
    "pow": lambda a, b: a**b + a**2 + b**3 + a**-2 + b**0.5 + a**1.7 + 2**b,
    **{name: getattr(torch, name) for name in "add atan2 div mul remainder rsub sub".split()},  # noqa: SIM905
}


def assert_equals_autograd(function, z):
    values = function(z)
    weights, direction = randn(*values.shape, seed=1), randn(*z.shape, seed=2)
    loop = Loop(lambda *given: derivatives(function, *given))
    inputs = [each[None] for each in (z, direction, weights)]
    assert loop.bind((), (), inputs, 1) is not None
    slopes = torch.autograd.functional.jvp(function, z, direction)[1]
    bends = torch.autograd.functional.hvp(lambda z: (function(z) * weights).sum(), z, direction)[1]
    for each in (loop, Loop(loop.function, False)):
        found = [part[0] for part in each.map([], inputs)]
        torch.testing.assert_close(found, [values, slopes, bends], rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("name", calculus._BY_NAME)
def test_rules(name):
    operation = SPECIAL.get(name, lambda a, b: getattr(torch, name)(a))
    assert_equals_autograd(
        lambda z: operation(z[..., :1], z[..., 1:]) * z, 0.1 + 0.8 * randn(9, 2).sigmoid()
    )


def test_networks_sums_and_views(either_form):  # noqa: F811
    first, second = randn(6, 24), randn(24, 4, seed=3)

    def function(z):
        hidden = ((z @ first).tanh() @ second).unflatten(-1, (2, 2))
        mixed = (hidden @ hidden.mT).flatten(-2) * z.flip(-1)[..., :4]
        return torch.cat([mixed, z.square().sum(-1, keepdim=True), z[..., ::2]], -1)

    assert_equals_autograd(function, randn(5, 6))


@pytest.mark.parametrize(
    "function, smooth",
    [
        (lambda z: z.sin() * SIGNED.abs(), True),
        (lambda z: z.abs(), False),
        (lambda z: (2 * z).clamp(max=1), False),
        (lambda z: z if z.sum() else -z, False),
    ],
)
def test_kinks_and_branches_are_noticed(function, smooth):
    assert is_smooth(lambda z: [function(z)], randn(1, 2)) == smooth
