"""Turn a tape into scalar expressions.

Each tensor is stood in for by a tensor of node numbers. PyTorch itself then performs every
operation that only moves data (views, stacking, writes into slices) on those numbers.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._native.graph import ADD, MAX_NODES, MULTIPLY, ONE, SUBTRACT, ZERO, Graph
from torch_fbsde._native.record import Number, Slot, Tape, UnsupportedError

_LARGER = "({0} > {1} || {0} != {0}) ? {0} : {1}"
_SMALLER = "({0} < {1} || {0} != {0}) ? {0} : {1}"
_AT_LEAST, _AT_MOST = "{0} < {1} ? {1} : {0}", "{0} > {1} ? {1} : {0}"
_LIBM = "sin cos tan asin acos atan sinh cosh tanh exp expm1 log log1p sqrt floor ceil erf"
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_ELEMENTWISE = {
    **{name: name + "({0})" for name in _LIBM.split()},
    **{name: f"{{0}} {symbol} {{1}}" for name, symbol in _COMPARISONS.items()},
    "add": ADD,
    "sub": SUBTRACT,
    "rsub": "{1} - {0}",
    "mul": MULTIPLY,
    "div": "(double){0} / {1}",
    "neg": "-{0}",
    "abs": "fabs({0})",
    "sign": "({0} > 0) - ({0} < 0)",
    "round": "rint({0})",
    "reciprocal": "1.0 / {0}",
    "rsqrt": "1.0 / sqrt({0})",
    "pow": "pow({0}, {1})",
    "atan2": "atan2({0}, {1})",
    "remainder": "{0} - {1} * floor((double){0} / {1})",
    "maximum": _LARGER,
    "minimum": _SMALLER,
    "clamp_min": _AT_LEAST,
    "clamp_max": _AT_MOST,
    "relu": "{0} < 0 ? 0 : {0}",
    "sigmoid": "1.0 / (1.0 + exp(-{0}))",
    "silu": "{0} / (1.0 + exp(-{0}))",
    "where": "{0} ? {1} : {2}",
    "bitwise_and": "{0} & {1}",
    "bitwise_or": "{0} | {1}",
    "logical_not": "!{0}",
}
_POWERS = {1: "{0}", 2: "{0} * {0}", 3: "{0} * {0} * {0}", 0.5: "sqrt({0})"}
_REDUCTIONS = {
    "sum": ADD,
    "prod": MULTIPLY,
    "amax": _LARGER,
    "amin": _SMALLER,
    "any": "{0} | {1}",
}
_MOVES = set(
    """alias cat clone constant_pad_nd detach diag_embed diagonal expand flip lift_fresh permute
    repeat roll select slice split split_with_sizes squeeze stack t transpose tril triu unbind
    unsqueeze""".split()  # noqa: SIM905
)
_FILLS = {
    **dict.fromkeys(["zeros", "zeros_like", "new_zeros", "zero"], ZERO),
    **dict.fromkeys(["empty", "empty_like", "new_empty"], ZERO),
    **dict.fromkeys(["ones", "ones_like", "new_ones"], ONE),
}
_UNROLLED_PRODUCTS = 1000  # Larger matrix products call a loop, to keep compilation short.


def ctype_of(tensor: Tensor) -> str:
    return "double" if tensor.is_floating_point() else "long"


class Lowering:
    """Builds `graph` from `tape`. `varying[k]` says whether argument `k` differs between lanes."""

    def __init__(self, tape: Tape, varying: list[bool]) -> None:
        self.graph, self.tape = Graph(), tape
        self._nodes: dict[int, Tensor] = {}
        for slot, varies in enumerate(varying):
            offset = f"lane * {tape.tensors[slot].numel()} + " if varies else ""
            self._nodes[slot] = self._loads(slot, offset, varies)
        for op, args, kwargs, result in tape.calls:
            self._call(op, args, kwargs, result)
        self.results = [self._resolve(Slot(slot)).flatten().tolist() for slot in tape.results]

    def _loads(self, slot: int, offset: str = "", varies: bool = False) -> Tensor:
        tensor = self.tape.tensors[slot]
        if tensor.numel() > MAX_NODES:
            raise UnsupportedError("a tensor is too large to unroll")
        nodes = [
            self.graph.add(f"t{slot}[{offset}{k}]", ctype=ctype_of(tensor), varies=varies)
            for k in range(tensor.numel())
        ]
        return torch.tensor(nodes, dtype=torch.long).reshape(tensor.shape)

    def _resolve(self, value: Any) -> Any:
        if isinstance(value, Slot):
            if value.slot not in self._nodes:
                tensor = self.tape.tensors[value.slot]
                static = self.tape.is_static(value.slot)
                self._nodes[value.slot] = (
                    self._literal(tensor) if static else self._loads(value.slot)
                )
            return self._nodes[value.slot]
        if isinstance(value, Number):
            return torch.tensor(self.graph.add(f"numbers[{value.number}]"))
        return [self._resolve(item) for item in value] if isinstance(value, tuple) else value

    def _literal(self, tensor: Tensor) -> Tensor:
        nodes = [self.graph.constant(value) for value in tensor.flatten().tolist()]
        return torch.tensor(nodes, dtype=torch.long).reshape(tensor.shape)

    def _operand(self, value: Any) -> Tensor:
        return value if isinstance(value, Tensor) else torch.tensor(self.graph.constant(value))

    def _map(self, template: str, *operands: Any, ctype: str = "double") -> Tensor:
        grids = torch.broadcast_tensors(*map(self._operand, operands))
        rows = zip(*(grid.flatten().tolist() for grid in grids), strict=True)
        nodes = [self.graph.add(template, *row, ctype=ctype) for row in rows]
        return torch.tensor(nodes, dtype=torch.long).reshape(grids[0].shape)

    def _call(self, op: Any, args: tuple[Any, ...], kwargs: dict[str, Any], result: Any) -> None:
        name = op if isinstance(op, str) else op.overloadpacket.__name__
        like = self.tape.tensors[(result[0] if isinstance(result, list) else result).slot]
        if name in ("take", "index_select") and args[0].slot in self.tape.captured:
            self._nodes[result.slot] = self._look_up(name, args, like)
            return
        values = self._resolve(args)
        options = {key: self._resolve(value) for key, value in kwargs.items()}
        nodes = self._apply(name.removesuffix("_"), values, options, like)
        if name.endswith("_"):
            if args[0].slot in self.tape.captured:
                raise UnsupportedError("the function changes a tensor outside it")
            same_shape = values[0].shape == like.shape and name[:-1] not in _MOVES
            nodes = values[0].copy_(nodes) if same_shape else nodes
        if isinstance(result, list):
            self._nodes.update(zip((slot.slot for slot in result), nodes, strict=True))
        else:
            self._nodes[result.slot] = nodes

    def _look_up(self, name: str, args: tuple[Any, ...], like: Tensor) -> Tensor:
        """Read a captured table at run-time indices, which are clamped to its bounds."""
        slot = args[0].slot
        if name == "index_select" and args[1] != 0:
            raise UnsupportedError("a table is indexed along a later dimension")
        width = 1 if name == "take" else math.prod(like.shape[1:])
        template = f"within({{0}} * {width}, size{slot} - {width})"
        rows = self._map(template, self._resolve(args[-1]), ctype="long")
        columns = [
            self._map(f"t{slot}[{{0}} + {k}]", rows, ctype=ctype_of(like)) for k in range(width)
        ]
        return torch.stack(columns, -1).reshape(like.shape)

    def _apply(self, name: str, values: list[Any], options: dict[str, Any], like: Tensor) -> Any:
        ctype = ctype_of(like)
        if name in _MOVES:
            values = [
                int(v) if name == "constant_pad_nd" and k == 2 else v for k, v in enumerate(values)
            ]
            return getattr(torch.ops.aten, name)(*values, **options)
        if name in ("view", "_unsafe_view"):
            return values[0].reshape(like.shape)
        if name in _FILLS:
            return torch.full(like.shape, _FILLS[name])
        if name in ("full", "full_like", "new_full", "fill", "scalar_tensor"):
            return self._convert(self._operand(values[-1]).expand(like.shape), like)
        if name in ("_to_copy", "copy"):
            return self._convert(values[name == "copy"].expand(like.shape), like)
        if name in ("eye", "arange") and not any(isinstance(v, Tensor) for v in values):
            return self._literal(like)
        if name in ("index", "index_select"):
            return self._index(name, values)
        if name == "pow" and not isinstance(values[1], Tensor) and values[1] in _POWERS:
            return self._map(_POWERS[values[1]], values[0], ctype=ctype)
        if name == "bitwise_not" and like.dtype == torch.bool:
            name = "logical_not"
        if name in _ELEMENTWISE and not options:
            return self._map(_ELEMENTWISE[name], *values, ctype=ctype)
        if name == "clamp":
            nodes = values[0]
            for template, bound in zip((_AT_LEAST, _AT_MOST), values[1:], strict=False):
                nodes = nodes if bound is None else self._map(template, nodes, bound, ctype=ctype)
            return nodes
        if name == "mean":
            total = self._apply("sum", values, options, like)
            return self._map(MULTIPLY, total, like.numel() / values[0].numel())
        if name == "linalg_vector_norm" and values[1:2] in ([], [2]):
            squares = self._map(MULTIPLY, values[0], values[0])
            return self._map("sqrt({0})", self._apply("sum", [squares, *values[2:]], {}, like))
        if name in _REDUCTIONS:
            dims = values[1] if len(values) > 1 else None
            return self._reduce(_REDUCTIONS[name], values[0], dims, ctype).reshape(like.shape)
        return self._linear_algebra(name, values, options, like)

    def _convert(self, nodes: Tensor, like: Tensor) -> Tensor:
        ctype = ctype_of(like)
        if like.dtype == torch.bool:
            return self._map("{0} != 0", nodes, ctype=ctype)
        if ctype == "double" and all(
            node in self.graph.constants for node in nodes.flatten().tolist()
        ):
            known = [float(self.graph.constants[node]) for node in nodes.flatten().tolist()]
            return self._literal(torch.tensor(known, dtype=torch.float64).reshape(nodes.shape))
        if all(self.graph.nodes[node].ctype == ctype for node in nodes.flatten().tolist()):
            return nodes.clone()
        return self._map(f"({ctype}){{0}}", nodes, ctype=ctype)

    def _index(self, name: str, values: list[Any]) -> Tensor:
        def known(nodes: Tensor) -> Tensor:
            positions = [self.graph.constants.get(node) for node in nodes.flatten().tolist()]
            if any(type(position) is not int for position in positions):
                raise UnsupportedError("an index depends on data")
            return torch.tensor(positions, dtype=torch.long).reshape(nodes.shape)

        if name == "index_select":
            return torch.index_select(values[0], values[1], known(values[2]))
        return values[0][tuple(slice(None) if i is None else known(i) for i in values[1])]

    def _reduce(self, template: str, nodes: Tensor, dims: Any, ctype: str = "double") -> Tensor:
        dims = [dims] if isinstance(dims, int) else dims or list(range(nodes.dim()))
        leading = nodes.movedim(dims, list(range(len(dims)))).flatten(0, len(dims) - 1)
        return functools.reduce(
            lambda a, b: self._map(template, a, b, ctype=ctype), leading
        ).clone()

    def _linear_algebra(
        self, name: str, values: list[Any], options: dict[str, Any], like: Tensor
    ) -> Any:
        if name in ("mm", "bmm"):
            return self._product(*values)
        if name in ("mv", "dot"):
            return self._reduce(ADD, self._map(MULTIPLY, *values), -1)
        if name == "addmm" and not options:
            return self._map(ADD, values[0], self._product(*values[1:]))
        if name == "box_minimum" and like.numel() == like.shape[-1]:
            operands = torch.cat([value.flatten() for value in values]).tolist()
            return torch.tensor(
                self.graph.call(name, [like.numel()], operands, like.numel())
            ).reshape(like.shape)
        if name == "_linalg_eigh" and values[0].numel() == values[0].shape[-1] ** 2:
            size = values[0].shape[-1]
            nodes = self.graph.call("eigh", [size], values[0].flatten().tolist(), size * (size + 1))
            packed = torch.tensor(nodes)
            return packed[:size].reshape(like.shape), packed[size:].reshape(values[0].shape)
        raise UnsupportedError(f"no native form of {name}")

    def _product(self, left: Tensor, right: Tensor) -> Tensor:
        (rows, inner), columns = left.shape[-2:], right.shape[-1]
        if rows * inner * columns > _UNROLLED_PRODUCTS and left.numel() == rows * inner:
            operands = left.flatten().tolist() + right.flatten().tolist()
            nodes = self.graph.call("matmul", [rows, inner, columns], operands, rows * columns)
            return torch.tensor(nodes).reshape(*left.shape[:-1], columns)
        return self._reduce(ADD, self._map(MULTIPLY, left[..., None], right[..., None, :, :]), -2)
