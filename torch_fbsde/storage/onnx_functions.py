"""Functions that ONNX Runtime lacks in float64, written with those that it has."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_ERF_TERMS = 110  # of its series, which reach float64 precision up to _ERF_END
_ERF_END = 6.0  # erf is 1 in float64 from here on.


def _number(value: float, like: Tensor) -> Tensor:
    """The exporter rounds a Python float to float32, so it gets two that add up to `value`."""
    (rounded,) = struct.unpack("f", struct.pack("f", value))
    return like.new_zeros(()) + rounded + (value - rounded)


def _atan2(y: Tensor, x: Tensor) -> Tensor:
    """The float32 angle, plus the small angle from there to (x, y)."""
    size = torch.maximum(x.abs(), y.abs())
    x, y = torch.where(size > 0, x / size, 1.0), torch.where(size > 0, y / size, 0.0)
    rough = (y / x).float().atan().to(x.dtype)
    rough = torch.where(x < 0, rough + torch.where(y < 0, -math.pi, math.pi).to(x.dtype), rough)
    rough = torch.where(x == 0, y * (math.pi / 2), rough)
    sin, cos = rough.sin(), rough.cos()
    return rough + (y * cos - x * sin) / (x * cos + y * sin)


def _erf(x: Tensor) -> Tensor:
    """2x/√π exp(−x²) Σ (2x²)ᵏ / (2k + 1)!!, whose terms are all positive."""
    x = torch.minimum(torch.maximum(x, _number(-_ERF_END, x)), _number(_ERF_END, x))
    odd, square = torch.arange(3, 2 * _ERF_TERMS, 2).to(x.dtype), x * x
    terms = ((2 * square.unsqueeze(-1) / odd).log().cumsum(-1) - square.unsqueeze(-1)).exp()
    return _number(2 / math.pi**0.5, x) * x * ((-square).exp() + terms.sum(-1))


def _gelu(x: Tensor, approximate: str = "none") -> Tensor:
    if approximate == "tanh":
        return (
            x
            / 2
            * (1 + (_number((2 / math.pi) ** 0.5, x) * (x + _number(0.044715, x) * x**3)).tanh())
        )
    return x / 2 * (1 + _erf(x * _number(0.5**0.5, x)))


def _softplus(x: Tensor, beta: float = 1, threshold: float = 20) -> Tensor:
    scaled = _number(beta, x) * x
    return torch.where(scaled > threshold, x, (1 + scaled.exp()).log() / _number(beta, x))


def _elu(x: Tensor, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Tensor:
    below = _number(alpha, x) * ((_number(input_scale, x) * x).exp() - 1)
    return _number(scale, x) * torch.where(x > 0, x, below)


def _asinh(x: Tensor) -> Tensor:
    size = (x.abs() + (x * x + 1).sqrt()).log()
    return torch.where(x < 0, -size, size)


_FORMULAS: dict[str, Callable[..., Tensor]] = {
    "acos": lambda x: _atan2(((1 - x) * (1 + x)).sqrt(), x),
    "acosh": lambda x: (x + (x * x - 1).sqrt()).log(),
    "asin": lambda x: _atan2(x, ((1 - x) * (1 + x)).sqrt()),
    "asinh": _asinh,
    "atan": lambda x: _atan2(x, torch.ones_like(x)),
    "atan2": _atan2,
    "atanh": lambda x: ((1 + x) / (1 - x)).log() / 2,
    "celu": lambda x, alpha=1: _elu(x, alpha, 1, 1 / alpha),
    "cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "elu": _elu,
    "erf": _erf,
    "erfc": lambda x: 1 - _erf(x),
    "gelu": _gelu,
    "hardsigmoid": lambda x: (x / 6 + 0.5).clamp(0, 1),
    "hardswish": lambda x: x * (x / 6 + 0.5).clamp(0, 1),
    "leaky_relu": lambda x, slope=0.01: torch.where(x > 0, x, _number(slope, x) * x),
    "mish": lambda x: x * _softplus(x).tanh(),
    "selu": lambda x: _elu(x, 1.6732632423543772, 1.0507009873554805),
    "sinh": lambda x: (x.exp() - (-x).exp()) / 2,
    "softplus": _softplus,
    "tan": lambda x: x.sin() / x.cos(),
}


def decompositions() -> dict[Any, Callable[..., Tensor]]:
    """A table for `ExportedProgram.run_decompositions`. It leaves other dtypes alone."""

    def in_double(formula: Callable[..., Tensor]) -> Callable[..., Tensor]:
        def apply(x: Tensor, *arguments: Any, **options: Any) -> Tensor:
            return formula(x, *arguments, **options) if x.dtype == torch.float64 else NotImplemented

        return apply

    return {getattr(torch.ops.aten, name).default: in_double(f) for name, f in _FORMULAS.items()}
