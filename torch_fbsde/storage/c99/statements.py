"""One recorded operation as one C statement."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fbsde._native.record import UnsupportedError
from torch_fbsde.storage.c99.formulas import ABSENT, FORMULAS, REDUCTIONS

Index = Sequence[str]
"""A C expression for each dimension."""

_LONGEST = 2**31 - 1


@dataclass(eq=False)
class Block:
    """The memory that some tensors share."""

    values: Tensor  # (size,): all of it, as it was after the call
    name: str = ""
    origin: int = 0  # where its first entry is in the array of that name

    @property
    def is_real(self) -> bool:
        return self.values.is_floating_point()


class CArray(NamedTuple):
    block: Block
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def at(self, index: Index) -> str:
        """The entry, under broadcasting."""
        own = zip(index[len(index) - len(self.shape) :], self.shape, self.strides, strict=True)
        moving = [(k, stride) for k, size, stride in own if size > 1 and stride and k != "0"]
        return self.entry(" + ".join(k if step == 1 else f"{step} * {k}" for k, step in moving))

    def entry(self, distance: str) -> str:
        """The one at this distance in memory from its first."""
        first = self.block.origin + self.offset
        terms = [str(first)] * bool(first or not distance) + [distance] * bool(distance)
        return f"{self.block.name}[{' + '.join(terms)}]"

    def positions(self) -> Tensor:
        """The positions of its entries in the block."""
        return torch.arange(len(self.block.values)).as_strided(
            self.shape, self.strides, self.offset
        )


def counters(shape: Sequence[int], letter: str = "i") -> list[str]:
    return [f"{letter}{k}" if size > 1 else "0" for k, size in enumerate(shape)]


def loops(shape: Sequence[int], body: str, letter: str = "i") -> str:
    """Over the `counters` of this shape."""
    pairs = zip(counters(shape, letter), shape, strict=True)
    for k, size in reversed([pair for pair in pairs if pair[1] > 1]):
        body = f"for (long {k} = 0; {k} < {size}; {k}++) {{ {body} }}"
    return body


def literal(number: float, is_real: bool, dtype: torch.dtype) -> str:
    """A number that the type cannot hold becomes the nearest that is neither zero nor infinite."""
    if not is_real:
        return str(max(-_LONGEST, min(int(number), _LONGEST)))
    if not math.isfinite(number):
        return "(real)NAN" if math.isnan(number) else "-" * (number < 0) + "(real)INFINITY"
    info = torch.finfo(dtype)
    size = number and min(max(abs(number), info.tiny), info.max)
    number = math.copysign(size, number)
    return repr(number) if dtype == torch.float64 else f"{number:.8e}f"


# These only move entries, or insert zeros.
_MOVES = frozenset("cat constant_pad_nd diag_embed flip repeat roll stack tril triu".split())  # noqa: SIM905
_EXTREMES = {"argmax": ">", "argmin": "<", "max": ">", "min": "<"}
_PRODUCTS = ("addmm", "bmm", "dot", "mm", "mv")
HELPERS = {
    "within": """static long @within(long k, long size) {
    return k >= size ? size - 1 : k >= 0 ? k : k >= -size ? k + size : 0;
}""",
    "whole": """static long @whole(real a) {
    return fabs$(a) < 2e9$ ? (long)a : a > 0 ? 2000000000 : -2000000000;
}""",
}
"""What statements may call. `@` stands for the file's prefix."""


class Operation(NamedTuple):
    op: Any
    given: dict[str, Any]  # all its arguments by name, with arrays for tensors
    results: list[CArray]


class Writer:
    """`table` makes a constant array of some numbers, and returns its name."""

    def __init__(self, dtype: torch.dtype, table: Callable[[Tensor], str]) -> None:
        self._dtype = dtype
        self._table = table

    def statement(self, operation: Operation) -> str:
        op, given, (out, *others) = operation
        name = op.overloadpacket.__name__.removesuffix("_")
        values = list(given.values())
        if name in ("max", "min") and "dim" not in given:
            name = f"{name}imum" if "other" in given else f"a{name}"
        if name in ("pow", "div", "gelu"):  # Its last argument may choose another formula.
            name = variant if (variant := f"{name}_{values[-1]}") in FORMULAS else name
        is_bitwise = name.startswith("bitwise") and out.block.values.dtype != torch.bool
        if name in FORMULAS and not (is_bitwise or given.get("decimals")):
            return self._entrywise(name, values, out)
        if name in REDUCTIONS and given.get("ord", 2) == 2:
            return self._reduction(name, values[0], given.get("dim"), out)
        if name in _EXTREMES:
            return self._extreme(_EXTREMES[name], values[0], given["dim"], out, *others)
        if name in _MOVES:
            return self._move(op, given, out)
        if name in _PRODUCTS:
            return self._product(given, out)
        writer = getattr(self, f"_of_{name.strip('_')}", None)
        if writer:
            return str(writer(out, *others, **given))
        raise UnsupportedError(f"the operation {name} has no form in C")

    def _operand(self, value: Any, index: Index, is_real: bool) -> str:
        if isinstance(value, CArray):
            return "(real)" * (is_real and value.block.values.dtype != self._dtype) + value.at(
                index
            )
        if not isinstance(value, int | float):
            return ""
        is_real = is_real or isinstance(value, float)
        return f"({literal(value, is_real, self._dtype)})"

    def _entrywise(self, name: str, values: list[Any], out: CArray) -> str:
        index = counters(out.shape)
        absent = ABSENT.get(name, [None] * len(values))
        values = [
            own if value is None else value for value, own in zip(values, absent, strict=True)
        ]
        used = [value if f"{{{k}}}" in FORMULAS[name] else None for k, value in enumerate(values)]
        dtypes = {each.block.values.dtype for each in (out, *used) if isinstance(each, CArray)}
        if torch.float32 in dtypes and torch.float64 not in dtypes:  # PyTorch rounds numbers too.
            used = [_in_float32(each) if isinstance(each, float) else each for each in used]
        in_reals = out.block.is_real or "$" in FORMULAS[name]
        text = FORMULAS[name].format(*(self._operand(each, index, in_reals) for each in used))
        reals = (v.block.is_real if isinstance(v, CArray) else isinstance(v, float) for v in used)
        if out.block.values.dtype == torch.bool:
            text = f"({text}) != 0"
        elif not out.block.is_real and (any(reals) or "$" in text):
            text = f"@whole({text})"
        elif out.block.values.dtype == torch.float32 and self._dtype == torch.float64:
            text = f"(real)(float)({text})"
        return loops(out.shape, f"{out.at(index)} = {text};")

    @staticmethod
    def _split(source: CArray, dims: Any, out: CArray) -> tuple[list[int], list[int], str, str]:
        """The shapes that are kept and reduced, with counters i and j, and the two entries."""
        rank = len(source.shape)
        dims = [dims] if isinstance(dims, int) else dims or range(rank)
        gone = [k in {dim % max(rank, 1) for dim in dims} for k in range(rank)]
        kept, reduced = (
            [
                size if is_gone == side else 1
                for size, is_gone in zip(source.shape, gone, strict=True)
            ]
            for side in (False, True)
        )
        pairs = zip(gone, counters(kept), counters(reduced, "j"), strict=True)
        index = [j if is_gone else i for is_gone, i, j in pairs]
        own = [i for i, is_gone in zip(counters(kept), gone, strict=True) if not is_gone]
        target = out.at(counters(kept) if len(out.shape) == rank else own)
        return kept, reduced, source.at(index), target

    def _reduction(self, name: str, source: CArray, dims: Any, out: CArray) -> str:
        first, following, last = REDUCTIONS[name]
        kind = "real" if out.block.is_real else "long"
        kept, reduced, term, target = self._split(source, dims, out)
        if first is None:
            first = "-" * (name == "amax") + (
                "(real)INFINITY" if out.block.is_real else "2147483647"
            )
        inner = loops(reduced, f"a = {following.format('a', term)};", "j") * all(reduced)
        result = last.format("a", math.prod(reduced))
        return loops(kept, f"{{ {kind} a = {first}; {inner} {target} = {result}; }}")

    def _extreme(self, sign: str, source: CArray, dim: int | None, *outs: CArray) -> str:
        """The `outs` are the values, if they are wanted, and then the indices."""
        kept, reduced, term, _ = self._split(source, dim, outs[0])
        is_better = f"{term} {sign} a"
        if source.block.is_real:  # As in PyTorch, the first NaN wins.
            is_better += f" || ({term} != {term} && a == a)"
        step = f"{{ if (!k || {is_better}) {{ a = {term}; best = k; }} k++; }}"
        pairs = zip(outs, ("a", "best")[-len(outs) :], strict=True)
        stores = " ".join(f"{self._split(source, dim, out)[3]} = {own};" for out, own in pairs)
        return loops(
            kept, f"{{ real a = 0; long best = 0, k = 0; {loops(reduced, step, 'j')} {stores} }}"
        )

    def _move(self, op: Any, given: dict[str, Any], out: CArray) -> str:
        """PyTorch makes the same move on the positions of the entries."""
        (first, source), *rest = given.items()
        sources = source if isinstance(source, list) else [source]
        marks = [each.positions() * len(sources) + k + 1 for k, each in enumerate(sources)]
        options = {name: 0 if name == "value" else value for name, value in rest}
        moved = op(**{first: marks if isinstance(source, list) else marks[0]}, **options) - 1
        parts = []
        for k in range(-1, len(sources)):
            own = moved < 0 if k < 0 else (moved >= 0) & (moved % len(sources) == k)
            if own.any():
                value = self._operand(given.get("value", 0), (), out.block.is_real)
                value = self._picked(sources[k], moved[own] // len(sources)) if k >= 0 else value
                target = self._picked(out, out.positions()[own])
                parts.append(loops([int(own.sum())], f"{target} = {value};"))
        return " ".join(parts)

    def _picked(self, array: CArray, positions: Tensor) -> str:
        """The i0-th of these positions in its block."""
        array = array._replace(offset=int(positions[0]))
        steps = positions.diff().unique().tolist()
        if len(steps) > 1:
            return array.entry(f"{self._table(positions - positions[0])}[i0]")
        return array.entry(f"{steps[0]} * i0" if steps else "")

    def _product(self, given: dict[str, Any], out: CArray) -> str:
        *added, left, right = (each for each in given.values() if isinstance(each, CArray))
        index = counters(out.shape)
        count = left.shape[-1]
        (k,) = counters([count], "j")
        row = left.at([*index[: len(left.shape) - 1], k])
        column = right.at(
            [*index[: len(right.shape) - 2], k, index[-1]] if right.shape[1:] else [k]
        )
        total = "a"
        if added:
            alpha, beta = (self._operand(given[name], (), True) for name in ("alpha", "beta"))
            total = f"{alpha} * a + {beta} * {added[0].at(index)}"
        inner = loops([count], f"a += {row} * {column};", "j") * bool(count)
        return loops(out.shape, f"{{ real a = 0; {inner} {out.at(index)} = {total}; }}")

    @staticmethod
    def _looked_up(out: CArray, source: CArray, index: Index) -> str:
        return loops(out.shape, f"{out.at(counters(out.shape))} = {source.at(index)};")

    @staticmethod
    def _within(position: str, size: int) -> str:
        """An index that strays reads the nearest entry. A negative one counts from the end."""
        return f"@within({position}, {size})"

    def _of_index_select(self, out: CArray, /, **given: Any) -> str:
        source, dim, chosen = given.values()
        index = counters(out.shape)
        index[dim] = self._within(chosen.at([index[dim]]), source.shape[dim])
        return self._looked_up(out, source, index)

    def _of_gather(self, out: CArray, /, **given: Any) -> str:
        source, dim, chosen, _ = given.values()
        index = counters(out.shape)
        index[dim] = self._within(chosen.at(index), source.shape[dim])
        return self._looked_up(out, source, index)

    def _of_take(self, out: CArray, /, **given: Any) -> str:
        source, chosen = given.values()
        flat = self._within(chosen.at(counters(out.shape)), math.prod(source.shape))
        sizes = enumerate(source.shape)
        index = [f"({flat} / {math.prod(source.shape[k + 1 :])} % {size})" for k, size in sizes]
        return self._looked_up(out, source, index)

    def _of_index(self, out: CArray, /, **given: Any) -> str:
        source, indices = given.values()
        chosen = {k: each for k, each in enumerate(indices) if each is not None}
        if any(each.block.values.dtype == torch.bool for each in chosen.values()):
            raise UnsupportedError("an index that is a mask has no form in C")
        rank = max(len(each.shape) for each in chosen.values())
        own = counters(out.shape)
        first = min(chosen) if max(chosen) - min(chosen) + 1 == len(chosen) else 0
        shared = own[first : first + rank]
        others = iter(own[:first] + own[first + rank :])
        index = [
            self._within(chosen[k].at(shared), size) if k in chosen else next(others)
            for k, size in enumerate(source.shape)
        ]
        return self._looked_up(out, source, index)

    def _of_searchsorted(self, out: CArray, /, **given: Any) -> str:
        edges, value, *_ = given.values()
        index = counters(out.shape)
        sign = ">" if given["right"] or given["side"] == "right" else ">="
        edge = edges.at([*index[:-1], "k"])
        value = self._operand(value, index, True)
        halve = f"long k = (low + high) / 2; if ({edge} {sign} {value}) high = k; else low = k + 1;"
        search = f"long low = 0, high = {edges.shape[-1]}; while (low < high) {{ {halve} }}"
        return loops(out.shape, f"{{ {search} {out.at(index)} = low; }}")

    def _of_cumsum(self, out: CArray, /, **given: Any) -> str:
        source, dim, _ = given.values()
        index = counters(out.shape)
        before = index.copy()
        before[dim] = f"({index[dim]} - 1)"
        total = f"{source.at(index)} + ({index[dim]} ? {out.at(before)} : 0)"
        return loops(out.shape, f"{out.at(index)} = {total};")

    def _of_linalg_cross(self, out: CArray, /, **given: Any) -> str:
        a, b, dim = given.values()
        index = counters(out.shape)
        one = index.copy()
        two = index.copy()
        one[dim], two[dim] = (f"(({index[dim]} + {k}) % 3)" for k in (1, 2))
        product = f"{a.at(one)} * {b.at(two)} - {a.at(two)} * {b.at(one)}"
        return loops(out.shape, f"{out.at(index)} = {product};")

    def _of_linalg_solve_ex(
        self, out: CArray, work: CArray, /, *unused: CArray, **given: Any
    ) -> str:
        matrix, right, is_left, _ = given.values()
        if not is_left or out.shape[: len(work.shape) - 2] != work.shape[:-2]:
            raise UnsupportedError("linalg.solve has a form in C only as A⁻¹ B, with one A per B")
        if len(out.shape) < len(work.shape):
            out, right = (
                a._replace(shape=(*a.shape, 1), strides=(*a.strides, 0)) for a in (out, right)
            )
        copies = (self._entrywise("clone", [a], b) for a, b in ((matrix, work), (right, out)))
        return " ".join([*copies, _elimination(work, out)])


def _in_float32(number: float) -> float:
    """Rounded to that, but a tiny number stays above zero, as in `literal`."""
    return float(torch.tensor(number, dtype=torch.float32)) or number


def _elimination(a: CArray, b: CArray) -> str:
    """Overwrite b with a⁻¹ b, by Gauss–Jordan elimination with partial pivoting."""
    batch = counters(a.shape[:-2])
    n = a.shape[-1]

    def each_column(write: Callable[[Callable[[str], str]], str]) -> str:
        parts = ((m.shape[-1], write(lambda r, m=m: m.at([*batch, r, "c"]))) for m in (a, b))  # type: ignore[misc]
        return " ".join(f"for (long c = 0; c < {size}; c++) {{ {body} }}" for size, body in parts)

    lead, best, pivot = (a.at([*batch, row, "k"]) for row in "qpk")
    rows = f"for (long q = 0; q < {n}; q++)"
    choose = f"long p = k; {rows} {{ p = q > k && fabs$({lead}) > fabs$({best}) ? q : p; }}"
    swap = each_column(lambda m: f"real s = {m('p')}; {m('p')} = {m('k')}; {m('k')} = s;")
    scale = f"real d = {pivot}; " + each_column(lambda m: f"{m('k')} /= d;")
    clear = each_column(lambda m: f"{m('q')} -= f * {m('k')};")
    steps = f"{choose} {swap} {scale} {rows} {{ if (q != k) {{ real f = {lead}; {clear} }} }}"
    return loops(a.shape[:-2], f"for (long k = 0; k < {n}; k++) {{ {steps} }}")
