"""C for the operations that treat each entry alone.

In a formula, `{0}` and so on are the operation's arguments, and `$` ends the name of a function or
a number in the precision at hand.
"""

from __future__ import annotations

_LIBRARY = """acos acosh asin asinh atan atanh ceil cos cosh erf erfc exp exp2 expm1 floor log log10
    log1p log2 sin sinh sqrt tan tanh trunc""".split()  # noqa: SIM905
_RELATIONS = {"eq": "==", "ge": ">=", "gt": ">", "le": "<=", "lt": "<", "ne": "!="}
_LARGER = "({0} > {1} || {0} != {0} ? {0} : {1})"
_SMALLER = "({0} < {1} || {0} != {0} ? {0} : {1})"
_GATE = "({0} < -3 ? 0 : {0} > 3 ? 1 : {0} / 6 + 0.5$)"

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
    "celu": "{0} > 0 ? {0} : {1} * expm1$({0} / {1})",
    "clamp": "{0} > {2} || {1} > {2} ? {2} : {0} < {1} ? {1} : {0}",
    "div": "{0} / {1}",
    "div floor": "floor$(1.0$ * {0} / {1})",
    "div trunc": "trunc$(1.0$ * {0} / {1})",
    "elu": "{2} * ({0} > 0 ? {0} : {1} * expm1$({3} * {0}))",
    "floor_divide": "floor$(1.0$ * {0} / {1})",
    "fmod": "fmod$({0}, {1})",
    "gelu": "{0} / 2 * (1 + erf$({0} * 0.7071067811865476$))",
    "gelu tanh": "{0} / 2 * (1 + tanh$(0.7978845608028654$ * {0} * (1 + 0.044715$ * {0} * {0})))",
    "hardsigmoid": _GATE,
    "hardswish": "{0} * " + _GATE,
    "hardswish_backward": "{1} <= -3 ? 0 : {1} >= 3 ? {0} : {0} * ({1} / 3 + 0.5$)",
    "hardtanh": "{0} < {1} ? {1} : {0} > {2} ? {2} : {0}",
    "isinf": "isinf({0})",
    "isnan": "{0} != {0}",
    "leaky_relu": "{0} > 0 ? {0} : {1} * {0}",
    "lerp": "{0} + {2} * ({1} - {0})",
    "masked_fill": "{1} ? {2} : {0}",
    "mish": "{0} * tanh$(log1p$(exp$({0})))",
    "mul": "{0} * {1}",
    "nan_to_num": "{0} != {0} ? {1} : !isinf({0}) ? {0} : {0} > 0 ? {2} : {3}",
    "neg": "-{0}",
    "new_full": "{2}",
    "pow 2": "{0} * {0}",
    "pow 3": "{0} * {0} * {0}",
    "reciprocal": "1 / {0}",
    "relu": "{0} < 0 ? 0 : {0}",
    "remainder": "{0} - {1} * floor$(1.0$ * {0} / {1})",
    "round": "rint$({0})",
    "rsqrt": "1 / sqrt$({0})",
    "rsub": "{1} - {2} * {0}",
    "scalar_tensor": "{0}",
    "sigmoid": "1 / (1 + exp$(-{0}))",
    "silu": "{0} / (1 + exp$(-{0}))",
    "softplus": "{0} * {1} > {2} ? {0} : log1p$(exp$({0} * {1})) / {1}",
    "sub": "{0} - {2} * {1}",
    "where": "{0} ? {1} : {2}",
}
_INFINITY, _HUGE = float("inf"), 1.7976931348623157e308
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
USED_NAMES = frozenset(
    [*_LIBRARY, "atan2", "copysign", "fabs", "fmod", "hypot", "isinf", "isnan", "pow", "rint"]
)
