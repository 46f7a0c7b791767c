"""Turn a tape into a graph.

Each tensor is stood in for by a tensor of references with the same strides. PyTorch itself then
performs every operation that only moves data (views, stacking, writes into slices) on those.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fbsde._native import calculus, tensors
from torch_fbsde._native import operations as known
from torch_fbsde._native.graph import NUMBERS, SIZES, ZERO, Graph, Level, References
from torch_fbsde._native.ir import F64, INT
from torch_fbsde._native.operations import (
    ADD,
    BOOL,
    DIVIDE,
    DOUBLE,
    KINDS,
    LONG,
    MULTIPLY,
    SINGLE,
    Forms,
    Operation,
)
from torch_fbsde._native.record import LOOK_UPS, Number, Slot, Tape, UnsupportedError
from torch_fbsde._native.routines import TWINS

# Past these, PyTorch's own products and eigenvalues are faster.
_MOST_WEIGHTS = 70_000
_MOST_ROTATED = 32
_FACTORY_OPTIONS = {"device", "dtype", "layout", "memory_format", "non_blocking", "pin_memory"}


class Lowered(NamedTuple):
    """The references of a tensor, or of a Python number."""

    nodes: Tensor
    dtype: torch.dtype
    is_number: bool = False

    def example(self) -> Any:
        """Something that PyTorch promotes as it does the original."""
        tensor = torch.zeros([1] * self.nodes.dim(), dtype=self.dtype)
        return tensor.item() if self.is_number else tensor


def _tensor(references: Any) -> Tensor:
    return torch.tensor(references, dtype=torch.long)


def _form(name: str, forms: Forms, dtype: torch.dtype) -> Operation:
    if dtype not in forms:
        raise UnsupportedError(f"{name} has no native form in {dtype}")
    return forms[dtype]


class Lowering:
    """Builds `graph` from `tape`. `levels[k]` says what argument `k` changes with."""

    def __init__(self, tape: Tape, levels: list[Level]) -> None:
        self.graph = Graph()
        self.tape = tape
        self.checks: list[int] = []  # references that are true where a table is read out of bounds
        self.has_single_products = False
        self._nodes: dict[int, Tensor] = {}
        for _, dtype, _ in tape.layouts:
            if dtype not in (*known.DTYPES, known.PATTERN):
                raise UnsupportedError(f"there is no native form of {dtype}")
        self.arguments: list[int] = []  # their nodes
        for slot, level in enumerate(levels):
            self.arguments.append(len(self.graph.nodes))
            self._nodes[slot] = self._loads(slot, level)
        for call in tape.calls:
            self._call(*call)
        results = [self._resolve(Slot(slot)) for slot in tape.results]
        if any(result.dtype not in (DOUBLE, LONG) for result in results):
            raise UnsupportedError("a result is neither float64 nor int64")
        self.results: list[References] = [result.nodes.flatten().numpy() for result in results]

    def _loads(self, slot: int, level: Level = Level.CONSTANT) -> Tensor:
        shape, dtype, _ = self.tape.layouts[slot]
        if level == Level.CONSTANT and shape.numel() > _MOST_WEIGHTS:
            raise UnsupportedError(f"it reads a tensor of more than {_MOST_WEIGHTS:,} entries")
        first = self.graph.source(slot, KINDS[dtype], shape.numel(), level)
        return torch.arange(first, first + shape.numel()).reshape(shape)

    def _resolve(self, value: Any) -> Any:
        if isinstance(value, Slot):
            slot = value.slot
            if slot not in self._nodes:
                static = self.tape.is_static(slot)
                tensor = self.tape.tensors[slot]
                self._nodes[slot] = self._literal(tensor) if static else self._loads(slot)
            return Lowered(self._nodes[slot], self.tape.layouts[slot][1])
        if isinstance(value, Number):
            return Lowered(_tensor(self.graph.source(NUMBERS, F64, 0) + value.number), DOUBLE, True)
        return [self._resolve(item) for item in value] if isinstance(value, tuple) else value

    def _literal(self, tensor: Tensor) -> Tensor:
        constant = self.graph.constant
        kind = KINDS[tensor.dtype]
        bits = tensor.double().view(LONG) if tensor.is_floating_point() else tensor
        distinct, positions = bits.unique(return_inverse=True)  # By its bits, −0 is not 0.
        values = distinct.view(DOUBLE) if tensor.is_floating_point() else distinct
        return _tensor([constant(value, kind) for value in values.tolist()])[positions]

    def _operand(self, value: Any) -> Lowered:
        if isinstance(value, Lowered):
            return value
        dtype = {bool: BOOL, int: LONG, float: DOUBLE}[type(value)]
        return Lowered(_tensor(self.graph.constant(value, KINDS[dtype])), dtype, True)

    def _constants(self, value: Lowered) -> Tensor | None:
        """The tensor itself, if it is part of the code."""
        entries = list(map(self.graph.constants.get, value.nodes.flatten().tolist()))
        if None in entries:
            return None
        return torch.tensor(entries, dtype=value.dtype).reshape(value.nodes.shape)

    def _cast(self, value: Any, dtype: torch.dtype) -> Tensor:
        value = self._operand(value)
        if value.dtype == dtype:
            return value.nodes
        constants = self._constants(value)
        if constants is not None:
            return self._literal(constants.to(dtype))
        if (value.dtype, dtype) not in known.CASTS:
            raise UnsupportedError(f"there is no native cast from {value.dtype} to {dtype}")
        return self._map(known.CASTS[value.dtype, dtype], value.nodes, dtype=dtype)

    def _map(self, operation: Operation, *operands: Tensor, dtype: torch.dtype = DOUBLE) -> Tensor:
        if operation is known.same:
            return operands[0]
        given = (operand.numpy() for operand in operands)
        return _tensor(tensors.elementwise(self.graph, operation, KINDS[dtype], *given))

    def _call(
        self, op: Any, args: tuple[Any, ...], kwargs: dict[str, Any], result: Any, is_users: bool
    ) -> None:
        self.graph.zeros_vanish = not is_users
        called = op if isinstance(op, str) else op.overloadpacket.__name__
        name = called.removesuffix("_")
        if name == "gelu" and kwargs == {"approximate": "tanh"}:
            name = "gelu_tanh"
            called = called.replace("gelu", "gelu_tanh")
            kwargs = {}
        slots = [slot.slot for slot in (result if isinstance(result, list) else [result])]
        shape, dtype, strides = self.tape.layouts[slots[0]]
        is_factory = name in known.FILLS or name in ("_to_copy", "arange", "clone", "eye")
        allowed = _FACTORY_OPTIONS if is_factory else {"dtype"} if name in known.REDUCTIONS else ()
        unknown = kwargs.keys() - allowed
        if unknown:
            raise UnsupportedError(f"{name} has no native form with {unknown.pop()}=")
        if op in LOOK_UPS and self.tape.is_table(args[0].slot):
            nodes = self._look_up(name, args, dtype, is_users).reshape(shape)
        else:
            values = self._resolve(args)
            if name in known.VIEWS:
                views = self._view(name, values, shape, dtype)
                self._nodes.update(zip(slots, views, strict=True))
                return
            if called != name and name in known.BINARY and self._promoted(values) != dtype:
                raise UnsupportedError(f"{called} changes the dtype of its result")
            nodes = self._apply(name, values, slots[0])
            if called != name:
                self._nodes[slots[0]] = values[0].nodes.copy_(nodes.clone())
                return
        self._nodes[slots[0]] = torch.empty_strided(shape, strides, dtype=torch.long).copy_(nodes)

    def _view(self, name: str, values: list[Any], shape: torch.Size, dtype: torch.dtype) -> Any:
        source, *rest = values
        if source.dtype != dtype:
            raise UnsupportedError("a tensor's bits are read as another dtype")
        if name in ("view", "_unsafe_view"):
            return [source.nodes.reshape(shape)]
        views = getattr(torch.ops.aten, name)(source.nodes, *rest)
        return [views] if isinstance(views, Tensor) else views

    def _look_up(
        self, name: str, args: tuple[Any, ...], dtype: torch.dtype, is_users: bool
    ) -> Tensor:
        """Read a captured table at run-time indices. Only `take` counts back from the end."""
        slot = args[0].slot
        index = self._cast(self._resolve(args[-1]), LONG)
        if name == "index_select" and args[1] != 0:
            raise UnsupportedError("a table is indexed along a later dimension")
        graph = self.graph
        shape, *_ = self.tape.layouts[slot]
        width = 1 if name == "take" else math.prod(shape[1:])
        rows = graph.source(SIZES, INT, 0) + 2 * self.tape.captured.index(slot) + (name == "take")
        if is_users:  # The solver's own indices are in range, or come of a NaN that shows anyway.
            if name == "take":
                index = self._map(known.from_the_end, index, _tensor(rows), dtype=LONG)
            strays = self._map(known.strays, index, _tensor(rows), dtype=BOOL)
            self.checks += strays.flatten().tolist()
        table = graph.source(slot, KINDS[dtype], 0)
        return _tensor(tensors.gather(graph, table, rows, index.numpy(), width))

    def _promoted(self, values: list[Any]) -> torch.dtype:
        return torch.result_type(*(self._operand(value).example() for value in values[:2]))

    def _elementwise(self, name: str, forms: Forms, dtype: torch.dtype, *values: Any) -> Tensor:
        operands = (self._cast(value, dtype) for value in values)
        result = BOOL if name in known.COMPARISONS else dtype
        return self._map(_form(name, forms, dtype), *operands, dtype=result)

    def _apply(self, name: str, values: list[Any], slot: int) -> Tensor:
        """The nodes of the result in `slot`, in a shape that broadcasts to its own."""
        shape, dtype, _ = self.tape.layouts[slot]
        if name in known.COPIES or (name in known.PADDED and dtype.is_floating_point):
            return self._copy(name, values, dtype)
        if name in known.FILLS:
            return self._cast(values[-1] if known.FILLS[name] is None else known.FILLS[name], dtype)
        if name in ("_to_copy", "copy"):
            return self._cast(values[name == "copy"], dtype)
        if name in ("eye", "arange") and not any(isinstance(value, Lowered) for value in values):
            return self._literal(getattr(torch, name)(*values, dtype=dtype))
        if name == "pow" and not isinstance(values[1], Lowered) and values[1] in known.POWERS:
            return self._elementwise(name, known.POWERS[values[1]], dtype, values[0])
        for table, count in ((known.UNARY, 1), (known.BINARY, 2), (known.COMPARISONS, 2)):
            if name in table and len(values) == count:
                working = self._promoted(values) if table is known.COMPARISONS else dtype
                return self._elementwise(name, table[name], working, *values)
        if name in known.ACTIVATIONS:
            return self._elementwise(name, known.ACTIVATIONS[name], dtype, *values)
        if name == "where":
            options = (self._cast(value, dtype) for value in values[1:])
            choose = _form(name, known.CHOICE, dtype)
            return self._map(choose, self._cast(values[0], BOOL), *options, dtype=dtype)
        if name == "clamp":
            value = values[0]
            for side, bound in zip(("clamp_min", "clamp_max"), values[1:], strict=False):
                if bound is not None:
                    nodes = self._elementwise(side, known.BINARY[side], dtype, value, bound)
                    value = Lowered(nodes, dtype)
            return value.nodes
        if name in known.REDUCTIONS:
            return self._reduction(name, values, dtype).reshape(shape)
        is_own_network = dtype == SINGLE and self.graph.zeros_vanish
        if name in known.PRODUCTS and (dtype == DOUBLE or is_own_network):
            return self._products([self._cast(value, dtype) for value in values], dtype)
        if name in ("gradient", "tangents"):
            given = (value.nodes.numpy() for value in values)
            return _tensor(getattr(calculus, name)(self.graph, *given))
        if name in TWINS:
            return self._twin(name, [self._cast(value, DOUBLE) for value in values], shape)
        raise UnsupportedError(f"{name} has no native form in {dtype}")

    def _copy(self, name: str, values: list[Any], dtype: torch.dtype) -> Tensor:
        def positions(index: Lowered) -> Tensor:
            constants = self._constants(index)
            if constants is None or index.dtype == BOOL:
                raise UnsupportedError("an index depends on data, or is a mask")
            return constants.long()

        first, *rest = values
        if name in ("cat", "stack"):
            return getattr(torch, name)([self._cast(part, dtype) for part in first], *rest)
        if name == "index":
            return first.nodes[tuple(slice(None) if k is None else positions(k) for k in rest[0])]
        if name == "index_select":
            rest[1] = positions(rest[1])
        if name == "constant_pad_nd":
            rest[1:] = [int(self._cast(rest[1] if len(rest) > 1 else 0, dtype))]
        nodes = getattr(torch.ops.aten, name)(first.nodes, *rest)
        return nodes.where(nodes != ZERO, self.graph.constant(0, KINDS[dtype]))

    def _reduction(self, name: str, values: list[Any], dtype: torch.dtype) -> Tensor:
        operation = _form(name, known.REDUCTIONS[name], dtype)
        nodes = self._cast(values[0], dtype)
        rest = values[1:]
        if name == "linalg_vector_norm":
            if rest and rest.pop(0) != 2:
                raise UnsupportedError("only the norm of order 2 has a native form")
            nodes = self._map(MULTIPLY, nodes, nodes)
        total = self._reduce(operation, nodes, rest[0] if rest else None, dtype)
        if name == "mean":
            count = self._cast(nodes.numel() // total.numel(), dtype)
            return self._map(DIVIDE, total, count)
        return self._map(known.square_root, total) if name == "linalg_vector_norm" else total

    def _reduce(self, operation: Operation, nodes: Tensor, dims: Any, dtype: torch.dtype) -> Tensor:
        nodes = torch.atleast_1d(nodes)
        dims = [dims] if isinstance(dims, int) else dims or list(range(nodes.dim()))
        terms = nodes.movedim(dims, list(range(-len(dims), 0))).flatten(-len(dims)).numpy()
        if operation is ADD:
            return _tensor(tensors.total(self.graph, KINDS[dtype], terms))
        return _tensor(tensors.reduction(self.graph, operation, KINDS[dtype], terms))

    def _products(self, operands: list[Tensor], dtype: torch.dtype) -> Tensor:
        *offset, left, right = operands
        self.has_single_products |= dtype == SINGLE
        shape = (*left.shape[:-1], *right.shape[-1:] * (right.dim() > 1))
        left = torch.atleast_2d(left)
        right = right if right.dim() > 1 else right.unsqueeze(-1)
        matrices = (part.reshape(-1, *part.shape[-2:]).numpy() for part in (left, right))
        product = _tensor(tensors.product(self.graph, KINDS[dtype], *matrices)).reshape(shape)
        return self._map(ADD, offset[0], product, dtype=dtype) if offset else product

    def _twin(self, name: str, operands: list[Tensor], shape: torch.Size) -> Tensor:
        if operands[0].numel() != shape[-1] ** 2:
            raise UnsupportedError(f"{name} has no native form for a batch of matrices")
        if name == "negative_part" and shape[-1] > _MOST_ROTATED:
            raise UnsupportedError(f"LAPACK finds {shape[-1]} eigenvalues faster")
        return _tensor(tensors.twin(self.graph, name, [each.numpy() for each in operands], shape))
