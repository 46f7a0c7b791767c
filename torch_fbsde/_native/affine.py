"""Prove from its operations that a function is affine."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from torch import Tensor

from torch_fbsde._native.exact import slots_in
from torch_fbsde._native.operations import COPIES, FILLS, PADDED, PRODUCTS, VIEWS
from torch_fbsde._native.record import record

_LINEAR = VIEWS | COPIES | PADDED | {"add", "cumsum", "mean", "neg", "rsub", "sub", "sum"}


def is_affine(function: Callable[..., Sequence[Tensor]], t: Tensor, x: Tensor) -> bool:
    """Whether `function(t, x)` is affine in x for all x, and never reads t.

    It is false of any function whose operations do not show that, such as `x * x - x * x`.
    """
    try:
        tape = record(function, [t.clone(), x.clone()], wary=True)
    except Exception:  # It leaves PyTorch, or branches on values.
        return False
    timed, varying = {0}, {1}  # the slots that depend on t, and on x
    for op, arguments, keywords, result, _ in tape.calls:
        name = op if isinstance(op, str) else op.overloadpacket.__name__
        read = list(slots_in([arguments, list(keywords.values())]))
        if name in FILLS and name != "fill":  # It reads only a tensor's shape.
            continue
        if not timed.isdisjoint(read):
            timed.update(slots_in(result))
        factors = [slot for slot in read if slot in varying]
        if factors:
            varying.update(slots_in(result))
        is_product = name in ("mul", *PRODUCTS) and len(factors) == 1
        is_quotient = name == "div" and factors == read[:1] and not keywords
        is_allowed = name in _LINEAR or is_product or is_quotient
        is_written = name.endswith("_") or "out" in keywords  # A view would carry that elsewhere.
        if factors and not is_allowed or is_written and not (timed | varying).isdisjoint(read):
            return False
    return timed.isdisjoint(tape.results)
