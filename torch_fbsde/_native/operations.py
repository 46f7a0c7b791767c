"""The operations and dtypes that compile. Whatever is not listed here runs eagerly.

tests/test_native_operations.py goes through these tables, and compares every entry with PyTorch.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable

import torch

from torch_fbsde._native.formulas import COMPOSITES, Primitives
from torch_fbsde._native.ir import BIT, F32, F64, INT, Register, Routine
from torch_fbsde._native.routines import elementary, host

DOUBLE = torch.float64
SINGLE = torch.float32
LONG = torch.int64
BOOL = torch.bool
PATTERN = torch.int32  # only for constant indices, which are converted before the code is written
DTYPES = (DOUBLE, SINGLE, LONG, BOOL)
KINDS = {DOUBLE: F64, SINGLE: F32, LONG: INT, PATTERN: INT, BOOL: BIT}

Operation = Callable[..., Register]
Forms = dict[torch.dtype, Operation]
"""From the dtype in which PyTorch computes to what writes the code."""

ADD = operator.add
SUBTRACT = operator.sub
MULTIPLY = operator.mul
DIVIDE = operator.truediv


def same(a: Register) -> Register:
    return a


def _to_integer(a: Register) -> Register:
    """Out of range, this gives what the processor does, as PyTorch's cast does."""
    return a.code.value(f"freeze {a.convert('fptosi', INT)}", INT, a.width)


def _conversion(instruction: str, dtype: torch.dtype) -> Operation:
    return lambda a: a.convert(instruction, KINDS[dtype])


CASTS: dict[tuple[torch.dtype, torch.dtype], Operation] = {
    **{(dtype, dtype): same for dtype in DTYPES},
    **{(LONG, dtype): _conversion("sitofp", dtype) for dtype in (DOUBLE, SINGLE)},
    **{(dtype, LONG): _to_integer for dtype in (DOUBLE, SINGLE)},
    **{(dtype, BOOL): lambda a: a.differs(0) for dtype in (DOUBLE, SINGLE, LONG)},
    (DOUBLE, SINGLE): _conversion("fptrunc", SINGLE),
    (SINGLE, DOUBLE): _conversion("fpext", DOUBLE),
    (BOOL, DOUBLE): lambda a: a.select(a.code.constant(1, F64, a.width), 0),
    (BOOL, SINGLE): lambda a: a.select(a.code.constant(1, F32, a.width), 0),
    (BOOL, LONG): _conversion("zext", LONG),
}


def _floats(operation: Operation, *others: torch.dtype) -> Forms:
    """For a result that is exact or correctly rounded, and so PyTorch's own in float32 too."""
    return dict.fromkeys((DOUBLE, SINGLE, *others), operation)


def _intrinsic(name: str) -> Operation:
    return lambda a: a.intrinsic(name)


def _elementary(name: str, *operands: Register) -> Register:
    first, *_ = operands
    parameters = (name, len(operands), operands[0].width, host().width)
    return first.code.call(Routine(elementary, parameters), first.form, *operands)


def _library(name: str) -> Operation:
    return functools.partial(_elementary, name)


square_root = _intrinsic("sqrt")


def _larger(a: Register, b: Register) -> Register:
    """Like PyTorch's, it is NaN if either is."""
    larger = (b > a).select(b, a)
    return b.differs(b).select(b, larger) if a.is_real else larger


def _smaller(a: Register, b: Register) -> Register:
    smaller = (b < a).select(b, a)
    return b.differs(b).select(b, smaller) if a.is_real else smaller


def _sign(a: Register) -> Register:
    return (a > 0).select(1, (a < 0).select(a.like(-1), 0))


def _primitive(name: str, *operands: Register) -> Register:
    own: dict[str, Operation] = {"sqrt": square_root, "where": Register.select}
    return own.get(name, _library(name))(*operands)


def _composite(name: str) -> Operation:
    return functools.partial(COMPOSITES[name].value, Primitives(_primitive))


_ELEMENTARY = "sin cos tan asin acos atan sinh cosh tanh exp expm1 log log1p erf"
_RELATIONS = {name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")}
_AND = operator.and_
_OR = operator.or_
_NOT: Operation = operator.invert

UNARY: dict[str, Forms] = {
    **{name: {DOUBLE: _library(name)} for name in _ELEMENTARY.split()},
    **{name: {DOUBLE: _composite(name)} for name in ("rsqrt", "sigmoid", "silu")},
    "abs": _floats(_intrinsic("fabs")) | {LONG: lambda a: (a < 0).select(-a, a)},
    "bitwise_not": {BOOL: _NOT},
    "ceil": _floats(_intrinsic("ceil")),
    "floor": _floats(_intrinsic("floor")),
    "hardswish": _floats(_composite("hardswish")),
    "logical_not": {BOOL: _NOT},
    "neg": _floats(operator.neg, LONG),
    "reciprocal": _floats(_composite("reciprocal")),
    "relu": _floats(_composite("relu"), LONG),
    "round": _floats(_intrinsic("rint")),
    "sign": _floats(_sign, LONG),
    "sqrt": {DOUBLE: square_root},
}
ACTIVATIONS: dict[str, Forms] = {  # whose further arguments are numbers with defaults
    name: {DOUBLE: _composite(name)}
    for name in ("elu", "gelu", "gelu_tanh", "hardtanh", "leaky_relu", "mish", "softplus")
}
COMPARISONS: dict[str, Forms] = {
    name: _floats(relation, LONG, BOOL)
    for name, relation in (_RELATIONS | {"eq": Register.equals, "ne": Register.differs}).items()
}
BINARY: dict[str, Forms] = {
    "add": _floats(ADD, LONG) | {BOOL: _OR},
    "atan2": {DOUBLE: _library("atan2")},
    "bitwise_and": {BOOL: _AND},
    "bitwise_or": {BOOL: _OR},
    "clamp_max": _floats(_smaller, LONG),
    "clamp_min": _floats(_larger, LONG),
    "div": _floats(DIVIDE),
    "hardswish_backward": _floats(_composite("hardswish_backward")),
    "logical_and": {BOOL: _AND},
    "logical_or": {BOOL: _OR},
    "maximum": _floats(_larger, LONG) | {BOOL: _OR},
    "minimum": _floats(_smaller, LONG) | {BOOL: _AND},
    "mul": _floats(MULTIPLY, LONG) | {BOOL: _AND},
    "pow": {DOUBLE: _library("pow")},
    "remainder": {DOUBLE: _composite("remainder")},
    "rsub": _floats(lambda a, b: b - a, LONG),
    "sub": _floats(SUBTRACT, LONG),
}
CHOICE: Forms = _floats(Register.select, LONG, BOOL)
POWERS: dict[float, Forms] = {  # the exponents for which PyTorch does not call pow either
    1: _floats(same),
    2: _floats(lambda a: a * a),
    3: {DOUBLE: lambda a: a * a * a},
    0.5: UNARY["sqrt"],
    -0.5: UNARY["rsqrt"],
    -1: UNARY["reciprocal"],
    -2: {DOUBLE: lambda a: 1 / (a * a)},
}
REDUCTIONS: dict[str, Forms] = {
    "all": {BOOL: _AND},
    "amax": BINARY["maximum"],
    "amin": BINARY["minimum"],
    "any": {BOOL: _OR},
    "linalg_vector_norm": {DOUBLE: ADD},
    "mean": {DOUBLE: ADD},
    "prod": {DOUBLE: MULTIPLY},
    "sum": {DOUBLE: ADD, LONG: ADD},
}
# In float32 the order of a sum shows, so that only the solver's own networks compile in it.
PRODUCTS = ("addmm", "bmm", "dot", "mm", "mv")


def from_the_end(index: Register, size: Register) -> Register:
    return (index < 0).select(index + size, index)


def strays(index: Register, size: Register) -> Register:
    return (index < 0) | (index >= size)


# These only move data, in any dtype. The padded ones also insert zeros, and are for floats.
VIEWS = frozenset(
    """alias detach diagonal expand permute select slice split split_with_sizes squeeze t transpose
    unbind unsqueeze view _unsafe_view""".split()  # noqa: SIM905
)
COPIES = frozenset("cat clone flip index index_select lift_fresh repeat roll stack".split())  # noqa: SIM905
PADDED = frozenset(
    ["constant_pad_nd", "diag_embed", "select_backward", "slice_backward", "tril", "triu"]
)
FILLS: dict[str, int | None] = {  # None stands for the last argument
    **dict.fromkeys(["zeros", "zeros_like", "new_zeros", "zero"], 0),
    **dict.fromkeys(["empty", "empty_like", "new_empty"], 0),
    **dict.fromkeys(["ones", "ones_like", "new_ones"], 1),
    **dict.fromkeys(["full", "full_like", "new_full", "fill", "scalar_tensor"], None),
}
