"""C for the operations that treat each entry alone.

In a formula, `{0}` and so on are the operation's arguments, and `$` ends the name of a function or
a number in the precision at hand.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable

from torch_fbsde._native.formulas import COMPOSITES, Primitives

_LIBRARY = """acos acosh asin asinh atan atanh ceil cos cosh erf erfc exp exp2 expm1 floor log log10
    log1p log2 sin sinh sqrt tan tanh trunc""".split()  # noqa: SIM905
_RELATIONS = {"eq": "==", "ge": ">=", "gt": ">", "le": "<=", "lt": "<", "ne": "!="}
_LARGER = "({0} > {1} || {0} != {0} ? {0} : {1})"
_SMALLER = "({0} < {1} || {0} != {0} ? {0} : {1})"


def _operator(template: str) -> Callable[..., _Text]:
    return lambda *operands: _Text(template.format(*map(_spelled, operands)))


class _Text:
    """An expression in C, from which Python's operators make longer ones."""

    def __init__(self, text: str) -> None:
        self.text = text

    __add__ = _operator("({0} + {1})")
    __radd__ = _operator("({1} + {0})")
    __mul__ = _operator("({0} * {1})")
    __rmul__ = _operator("({1} * {0})")
    __truediv__ = _operator("({0} / {1})")
    __rtruediv__ = _operator("({1} / {0})")
    __sub__ = _operator("({0} - {1})")
    __neg__ = _operator("(-{0})")
    __lt__ = _operator("({0} < {1})")
    __le__ = _operator("({0} <= {1})")
    __gt__ = _operator("({0} > {1})")
    __ge__ = _operator("({0} >= {1})")
    __and__ = _operator("({0} && {1})")
    __or__ = _operator("({0} || {1})")


def _spelled(operand: _Text | float) -> str:
    if isinstance(operand, _Text):
        return operand.text
    return f"{operand}$" if isinstance(operand, float) else str(operand)


def _primitive(name: str, *operands: _Text | float) -> _Text:
    return _operator(f"({FORMULAS[name]})")(*operands)


def _composite(formula: Callable[..., _Text]) -> str:
    count = len(inspect.signature(formula).parameters) - 1
    return formula(Primitives(_primitive), *(_Text(f"{{{k}}}") for k in range(count))).text


FORMULAS = {
    **{name: f"{name}$({{0}})" for name in _LIBRARY},
    **{name: f"{name}$({{0}}, {{1}})" for name in ("atan2", "copysign", "hypot", "pow")},
    **{name: f"{{0}} {sign} {{1}}" for name, sign in _RELATIONS.items()},
    **dict.fromkeys(["_to_copy", "clone", "lift_fresh", "lift_fresh_copy"], "{0}"),
    **dict.fromkeys(["copy", "fill", "full", "full_like"], "{1}"),
    **dict.fromkeys(["empty", "empty_like", "new_empty", "new_zeros", "zero"], "0"),
    **dict.fromkeys(["zeros", "zeros_like"], "0"),
    **dict.fromkeys(["new_ones", "ones", "ones_like"], "1"),
    **dict.fromkeys(["bitwise_and", "logical_and"], "{0} && {1}"),
    **dict.fromkeys(["bitwise_or", "logical_or"], "{0} || {1}"),
    **dict.fromkeys(["bitwise_xor", "logical_xor"], "!{0} != !{1}"),
    **dict.fromkeys(["bitwise_not", "logical_not"], "!{0}"),
    **dict.fromkeys(["clamp_min", "maximum"], _LARGER),
    **dict.fromkeys(["clamp_max", "minimum"], _SMALLER),
    **dict.fromkeys(["sgn", "sign"], "({0} > 0) - ({0} < 0)"),
    "abs": "{0} < 0 ? -{0} : {0}",
    "add": "{0} + {2} * {1}",
    "addcdiv": "{0} + {3} * {1} / {2}",
    "addcmul": "{0} + {3} * {1} * {2}",
    "clamp": "{0} > {2} || {1} > {2} ? {2} : {0} < {1} ? {1} : {0}",
    "div": "{0} / {1}",
    "div_trunc": "trunc$({0} / {1})",
    "fmod": "fmod$({0}, {1})",
    "isinf": "isinf({0})",
    "isnan": "{0} != {0}",
    "lerp": "{0} + {2} * ({1} - {0})",
    "masked_fill": "{1} ? {2} : {0}",
    "mul": "{0} * {1}",
    "nan_to_num": "{0} != {0} ? {1} : !isinf({0}) ? {0} : {0} > 0 ? {2} : {3}",
    "neg": "-{0}",
    "new_full": "{2}",
    "pow_2": "{0} * {0}",
    "pow_3": "{0} * {0} * {0}",
    "round": "rint$({0})",
    "rsub": "{1} - {2} * {0}",
    "scalar_tensor": "{0}",
    "sub": "{0} - {2} * {1}",
    "where": "{0} ? {1} : {2}",
}
FORMULAS |= {name: _composite(composite.value) for name, composite in COMPOSITES.items()}
FORMULAS["div_floor"] = FORMULAS["floor_divide"]
_INFINITY = float("inf")
_HUGE = 1.7976931348623157e308
ABSENT = {"clamp": (None, -_INFINITY, _INFINITY), "nan_to_num": (None, 0, _HUGE, -_HUGE)}
"""What an argument that is None stands for."""

# The first value, the next from `{0}` so far and the term `{1}`, and the result from `{1}` terms.
REDUCTIONS = {
    "all": ("1", "{0} && {1}", "{0}"),
    "amax": (None, _LARGER, "{0}"),
    "amin": (None, _SMALLER, "{0}"),
    "any": ("0", "{0} || {1}", "{0}"),
    "linalg_vector_norm": ("0", "{0} + {1} * {1}", "sqrt$({0})"),
    "mean": ("0", "{0} + {1}", "{0} / {1}"),
    "prod": ("1", "{0} * {1}", "{0}"),
    "sum": ("0", "{0} + {1}", "{0}"),
}
