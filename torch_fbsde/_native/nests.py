"""Write the loops of a `Nest`."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence

from torch_fbsde._native.graph import Formula, Nest, View
from torch_fbsde._native.ir import Array, Register


def write_nest(
    nest: Nest, out: Array, arrays: dict[View, Array], fixed: dict[View, Register]
) -> None:
    """Each view of its formula is one of `arrays`, from its first entry on, or a `fixed` value."""
    code, free = out.pointer.code, nest.shape[: len(nest.shape) - nest.summed]

    def evaluate(cursors: list[Array]) -> Register:
        loads = zip(arrays, (cursor.vector(0, out.width) for cursor in cursors), strict=True)
        return _evaluated(nest.formula, dict([*fixed.items(), *loads]))

    def add_up(cursors: list[Array]) -> Register:
        count, strides = nest.shape[-1], [view.strides[-1] for view in arrays]
        total = [code.constant(0, nest.kind, out.width)]
        with code.each(0, count, 1, total) as k:
            total[0] += evaluate(_moved(cursors, k, strides))
        return total[0]

    own = [math.prod(free[k + 1 :]) for k in range(len(free))]
    columns = [own, *(view.strides for view in arrays)]
    cursors = [out, *arrays.values()]
    with contextlib.ExitStack() as loops:
        for size, *strides in zip(free, *columns, strict=False):
            cursors = _moved(cursors, loops.enter_context(code.each(0, size)), strides)
        target, *operands = cursors
        target.write(0, add_up(operands) if nest.summed else evaluate(operands))


def _moved(cursors: list[Array], index: Register, strides: Sequence[int]) -> list[Array]:
    pairs = zip(cursors, strides, strict=True)
    return [cursor.at(index * stride) if stride else cursor for cursor, stride in pairs]


def _evaluated(formula: Formula | View, known: dict[Formula | View, Register]) -> Register:
    if formula not in known:
        assert isinstance(formula, Formula)
        known[formula] = formula.operation(*(_evaluated(part, known) for part in formula.operands))
    return known[formula]
