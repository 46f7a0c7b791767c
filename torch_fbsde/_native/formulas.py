"""PyTorch's composite operations in terms of simpler ones, for native loops, C and ONNX alike.

A formula takes `f`, which has functions that are named like those of `torch`, and then the
operation's own arguments. It uses nothing but those functions, arithmetic and comparisons, so its
operands may be tensors, LLVM's values, or text in C.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple


class Primitives:
    """An `f` for which `f.name(*operands)` is `call(name, *operands)`."""

    def __init__(self, call: Callable[..., Any]) -> None:
        self._call = call

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return functools.partial(self._call, name)


class Composite(NamedTuple):
    """`slopes` takes `f`, the result and the arguments, and gives the partial derivatives."""

    value: Callable[..., Any]
    slopes: Callable[..., list[Any]] | None = None


def _clamp(f: Any, a: Any, low: Any = -1, high: Any = 1) -> Any:
    return f.where(a < low, low, f.where(a > high, high, a))


def _elu(f: Any, a: Any, alpha: Any = 1, scale: Any = 1, input_scale: Any = 1) -> Any:
    return f.where(a <= 0, f.expm1(a * input_scale) * (alpha * scale), a * scale)


def _gelu_slopes(f: Any, y: Any, a: Any) -> list[Any]:
    """(a Φ(a))′ = Φ(a) + a φ(a)."""
    density = f.exp(-0.5 * a * a) / math.sqrt(2 * math.pi)
    return [0.5 * (1 + f.erf(a * math.sqrt(0.5))) + a * density]


def _gelu_tanh(f: Any, a: Any) -> Any:
    return 0.5 * a * (1 + f.tanh(math.sqrt(2 / math.pi) * (a + 0.044715 * (a * a * a))))


def _hardswish_backward(f: Any, gradient: Any, a: Any) -> Any:
    return f.where(a <= -3, 0, f.where(a >= 3, gradient, gradient * (a / 3 + 0.5)))


def _softplus(f: Any, a: Any, beta: Any = 1, threshold: Any = 20) -> Any:
    return f.where(a * beta > threshold, a, f.log1p(f.exp(a * beta)) / beta)


def _differ_in_sign(a: Any, b: Any) -> Any:
    return ((a < 0) & (b > 0)) | ((a > 0) & (b < 0))


def _remainder(f: Any, a: Any, b: Any) -> Any:
    """fmod is exact. a − b ⌊a / b⌋ is off by a whole b where the quotient rounds up."""
    rest = f.fmod(a, b)
    return f.where(_differ_in_sign(rest, b), rest + b, rest)


def _floor_divide(f: Any, a: Any, b: Any) -> Any:
    """The whole number q for which a = q b + remainder(a, b)."""
    rest = f.fmod(a, b)
    truncated = f.round((a - rest) / b)
    floored = f.where(_differ_in_sign(rest, b), truncated - 1, truncated)
    return f.where((b < 0) | (b > 0), floored, a / b)


COMPOSITES = {
    "celu": Composite(lambda f, a, alpha=1: _elu(f, a, alpha, 1, 1 / alpha)),
    "elu": Composite(_elu),
    "floor_divide": Composite(_floor_divide),
    "gelu": Composite(lambda f, a: 0.5 * a * (1 + f.erf(a * math.sqrt(0.5))), _gelu_slopes),
    "gelu_tanh": Composite(_gelu_tanh),
    "hardsigmoid": Composite(lambda f, a: _clamp(f, a + 3, 0, 6) / 6),
    "hardswish": Composite(lambda f, a: a * _clamp(f, a + 3, 0, 6) / 6),
    "hardswish_backward": Composite(_hardswish_backward),
    "hardtanh": Composite(_clamp),
    "leaky_relu": Composite(lambda f, a, slope=0.01: f.where(a > 0, a, a * slope)),
    "mish": Composite(lambda f, a: a * f.tanh(f.log1p(f.exp(a)))),
    "reciprocal": Composite(lambda f, a: 1 / a, lambda f, y, a: [-1 * y * y]),
    "relu": Composite(lambda f, a: f.where(a < 0, 0, a)),
    "remainder": Composite(_remainder, lambda f, y, a, b: [1.0, -1 * f.round((a - y) / b)]),
    "rsqrt": Composite(lambda f, a: 1 / f.sqrt(a), lambda f, y, a: [-0.5 * y / a]),
    "selu": Composite(lambda f, a: _elu(f, a, 1.6732632423543772, 1.0507009873554805)),
    "sigmoid": Composite(lambda f, a: 1 / (1 + f.exp(-a)), lambda f, y, a: [y * (1 - y)]),
    "silu": Composite(
        lambda f, a: a / (1 + f.exp(-a)), lambda f, y, a: [y + (1 - y) * f.sigmoid(a)]
    ),
    "softplus": Composite(_softplus, lambda f, y, a, beta=1, threshold=20: [f.sigmoid(a * beta)]),
}
