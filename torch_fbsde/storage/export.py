"""A controller as a graph that runs without this package."""

from __future__ import annotations

import functools
import io
import logging
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fbsde._core.arguments import require_extra
from torch_fbsde._native.formulas import COMPOSITES

_aten = torch.ops.aten
_AS_THEY_ARE = ("reciprocal", "relu", "rsqrt")  # composite operations that ONNX has right
_ERF_TERMS = 110  # of its series, which reach float64 precision up to _ERF_END
_ERF_END = 6.0  # erf is 1 in float64 from here on.


def _atan2(y: Tensor, x: Tensor) -> Tensor:
    """The float32 angle, plus the small angle from there to (x, y)."""
    size = torch.maximum(x.abs(), y.abs())
    x = torch.where(size > 0, x / size, 1.0)
    y = torch.where(size > 0, y / size, 0.0)
    rough = (y / x).float().atan().to(x.dtype)
    rough = torch.where(x < 0, rough + torch.where(y < 0, -math.pi, math.pi).to(x.dtype), rough)
    rough = torch.where(x == 0, y * (math.pi / 2), rough)
    sin = rough.sin()
    cos = rough.cos()
    return rough + (y * cos - x * sin) / (x * cos + y * sin)


def _erf(x: Tensor) -> Tensor:
    """2x/√π exp(−x²) Σ (2x²)ᵏ / (2k + 1)!!, whose terms are all positive."""
    x = x.clamp(-_ERF_END, _ERF_END)
    odd = torch.arange(3, 2 * _ERF_TERMS, 2).to(x.dtype)
    square = x * x
    terms = ((2 * square.unsqueeze(-1) / odd).log().cumsum(-1) - square.unsqueeze(-1)).exp()
    return 2 / math.pi**0.5 * x * ((-square).exp() + terms.sum(-1))


def _asinh(x: Tensor) -> Tensor:
    size = (x.abs() + (x * x + 1).sqrt()).log()
    return torch.where(x < 0, -size, size)


# ONNX Runtime lacks these in float64.
_LACKING: dict[str, Callable[..., Tensor]] = {
    "acos": lambda x: _atan2(((1 - x) * (1 + x)).sqrt(), x),
    "acosh": lambda x: (x + (x * x - 1).sqrt()).log(),
    "asin": lambda x: _atan2(x, ((1 - x) * (1 + x)).sqrt()),
    "asinh": _asinh,
    "atan": lambda x: _atan2(x, torch.ones_like(x)),
    "atan2": _atan2,
    "atanh": lambda x: ((1 + x) / (1 - x)).log() / 2,
    "cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "erf": _erf,
    "erfc": lambda x: 1 - _erf(x),
    "sinh": lambda x: (x.exp() - (-x).exp()) / 2,
    "tan": lambda x: x.sin() / x.cos(),
}


def _in_double(formula: Callable[..., Tensor], x: Tensor, *others: Tensor) -> Tensor:
    return formula(x, *others) if x.dtype == torch.float64 else NotImplemented


def _composite(name: str, *arguments: Any, approximate: str = "none") -> Tensor:
    dtype = torch.result_type(*arguments[:2]) if arguments[1:] else arguments[0].dtype
    if not dtype.is_floating_point:
        return NotImplemented
    formula = COMPOSITES["gelu_tanh" if approximate == "tanh" else name].value
    return formula(torch, *(_as_tensor(each, dtype) for each in arguments))


def _as_tensor(value: Tensor | float, dtype: torch.dtype) -> Tensor:
    return value.to(dtype) if isinstance(value, Tensor) else torch.scalar_tensor(value, dtype=dtype)


def _divide(a: Tensor, b: Tensor | float, *, rounding_mode: str | None = None) -> Tensor:
    return _composite("floor_divide", a, b) if rounding_mode == "floor" else NotImplemented


def _scaled(operation: Any, a: Tensor, b: Tensor | float, *, alpha: float = 1) -> Tensor:
    """`add` or `sub`, without its `alpha`."""
    return NotImplemented if alpha == 1 else operation(a, b * alpha)


def _power(base: float, x: Tensor) -> Tensor:
    return _as_tensor(base, torch.result_type(base, x)) ** x


def _with_tensors(operation: Any, x: Tensor, *others: Any) -> Tensor:
    """The form of an `operation` that takes tensors in place of numbers."""
    if x.dtype != torch.float64:
        return NotImplemented
    return operation(x, *(_as_tensor(v, x.dtype) if type(v) in (int, float) else v for v in others))


def _filled(operation: Any, *arguments: Any, **options: Any) -> Tensor:
    """`full` and its kin, whose last argument is the number, as ones times that."""
    *others, number = arguments
    if not isinstance(number, float) or number == 1:
        return NotImplemented
    ones = operation(*others, 1.0, **options)
    return ones * _as_tensor(number, ones.dtype)


def decompositions() -> dict[Any, Callable[..., Tensor]]:
    """A table for `ExportedProgram.run_decompositions`.

    The exporter rounds Python's numbers to float32. So they all go through `scalar_tensor`, which
    has one of our own `translations`.
    """
    table: dict[Any, Callable[..., Tensor]] = {
        _aten.add.Tensor: functools.partial(_scaled, torch.add),
        _aten.addcdiv.default: lambda a, b, c, value=1: a + value * b / c,
        _aten.addcmul.default: lambda a, b, c, value=1: a + value * b * c,
        _aten.div.Tensor_mode: _divide,
        _aten.fill.Scalar: functools.partial(_filled, _aten.fill.Scalar),
        _aten.masked_fill.Scalar: functools.partial(_with_tensors, _aten.masked_fill.Tensor),
        _aten.pow.Scalar: _power,
        _aten.sub.Tensor: functools.partial(_scaled, torch.sub),
    }
    for name, formula in _LACKING.items():
        table[getattr(_aten, name).default] = functools.partial(_in_double, formula)
    for name in COMPOSITES.keys() - {"gelu_tanh", "remainder", *_AS_THEY_ARE}:
        table[getattr(_aten, name).default] = functools.partial(_composite, name)
    for overload in ("Tensor", "Scalar", "Scalar_Tensor"):
        table[getattr(_aten.remainder, overload)] = functools.partial(_composite, "remainder")
    for packet in (_aten.clamp, _aten.clamp_min, _aten.clamp_max):
        table[packet.default] = functools.partial(_with_tensors, packet.Tensor)
    for operation in (_aten.full, _aten.full_like, _aten.new_full):
        table[operation.default] = functools.partial(_filled, operation.default)
    return table


def translations() -> dict[Any, Callable[..., Any]]:
    """A `custom_translation_table` for `torch.onnx.export`."""
    import onnxscript
    from onnxscript import ir

    opset: Any = onnxscript.opset18

    def scalar_tensor(
        s: float, dtype: int = -1, layout: str = "", device: str = "", pin_memory: bool = False
    ) -> Any:
        if isinstance(s, float):
            s = opset.Constant(value=ir.tensor(s, dtype=ir.DataType.DOUBLE))
        return opset.Cast(s, to=ir.DataType.FLOAT if dtype == -1 else dtype)

    return {_aten.scalar_tensor.default: scalar_tensor}


class Export(NamedTuple):
    """Files that are not yet written."""

    files: dict[Path, bytes]
    run: Callable[..., Any] | None  # what they make of batches of inputs, if that can be tried


def _program(controller: nn.Module, inputs: dict[str, Tensor]) -> torch.export.ExportedProgram:
    batch = torch.export.Dim("batch")
    shapes: Any = tuple({0: batch} for _ in inputs)
    shapes = (*shapes[:2], shapes[2:]) if shapes[2:] else shapes
    examples = tuple(inputs.values())
    return torch.export.export(controller, examples, dynamic_shapes=shapes, strict=False)


def as_pt2(controller: nn.Module, inputs: dict[str, Tensor], path: Path) -> Export:
    """For a CPU module of batches `(t, x, *others)` like the `inputs`."""
    program = _program(controller, inputs)
    for module in program.graph_module.modules():
        for node in module.graph.nodes if isinstance(module, torch.fx.GraphModule) else ():
            node.meta.pop("stack_trace", None)  # It names the files of this machine.
    content = io.BytesIO()
    torch.export.save(program, content)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given buffer is not writable")
        loaded = torch.export.load(io.BytesIO(content.getvalue()))
    return Export({path: content.getvalue()}, loaded.module())


def as_onnx(
    controller: nn.Module, inputs: dict[str, Tensor], outputs: list[str], path: Path
) -> Export:
    """The same, with these names for its `outputs`."""
    require_extra("onnxscript", "onnx")
    runtime = require_extra("onnxruntime", "onnx")
    graph = _onnx_graph(_program(controller, inputs), list(inputs), outputs)

    def run(*given: Tensor) -> list[Tensor]:
        named = {name: each.numpy() for name, each in zip(inputs, given, strict=True)}
        return [torch.from_numpy(each) for each in session.run(outputs, named)]

    try:
        session = runtime.InferenceSession(graph, providers=["CPUExecutionProvider"])
        run(*inputs.values())
    except Exception as error:  # Its errors have no common base.
        raise ValueError(
            f"ONNX Runtime cannot run this controller: {error}. Nothing was written. Export to "
            ".pt2, or write the dynamics with other operations."
        ) from error
    return Export({path: graph}, run)


def _onnx_graph(
    program: torch.export.ExportedProgram, inputs: list[str], outputs: list[str]
) -> bytes:
    from onnxscript import optimizer
    from onnxscript.ir.passes.common import ClearMetadataAndDocStringPass

    log = logging.getLogger("torch.onnx")
    level = log.level
    log.setLevel(logging.ERROR)  # It warns that torchvision is absent.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            model = torch.onnx.export(
                program.run_decompositions(decompositions()),
                dynamo=True,
                input_names=inputs,
                output_names=outputs,
                custom_translation_table=translations(),
                optimize=False,  # Its rewrites take 1e-9 for zero, and 1.000001 for one.
                verbose=False,
            )
    finally:
        log.setLevel(level)
    assert model is not None
    optimizer.fold_constants(model.model)
    optimizer.remove_unused_nodes(model.model)
    ClearMetadataAndDocStringPass()(model.model)  # Its tracebacks name the files of this machine.
    return bytes(model.model_proto.SerializeToString())
