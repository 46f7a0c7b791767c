"""Write a controller as a graph that runs without this package."""

from __future__ import annotations

import importlib.util
import io
import logging
import os
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._core.extras import require_extra
from torch_fbsde._core.files import write_atomically
from torch_fbsde.storage.onnx_functions import decompositions

_ONNX_TORCH = "2.6"  # the oldest that is known to work. That of 2.4 takes no exported program.
_TOLERANCE = 1e-3  # of the largest control. The exporter rounds some constants to float32.


def export_graph(
    controller: nn.Module,
    inputs: dict[str, Tensor],
    outputs: list[str],
    path: str | os.PathLike[str],
) -> None:
    """For a CPU module from batches `(t, x, *others)` like the `inputs`, to the `outputs`."""
    suffix = "." + Path(path).name.rpartition(".")[2].lower()
    if suffix not in (".pt2", ".onnx"):
        raise ValueError(f"path is {str(path)!r}. End it in '.pt2', '.onnx' or '.c'.")
    if suffix == ".onnx" and torch.__version__ < _ONNX_TORCH:
        raise RuntimeError(
            f"Export to ONNX needs torch {_ONNX_TORCH} or later, and this is {torch.__version__}. "
            "Upgrade torch, or export to .pt2."
        )
    batch, examples = torch.export.Dim("batch"), tuple(inputs.values())
    shapes: Any = tuple({0: batch} for _ in examples)
    shapes = (*shapes[:2], shapes[2:]) if shapes[2:] else shapes
    program = torch.export.export(controller, examples, dynamic_shapes=shapes, strict=False)
    if suffix == ".pt2":
        _drop_tracebacks(program)
        content = io.BytesIO()
        torch.export.save(program, content)
        write_atomically(path, content.getvalue())
        return
    require_extra("onnxscript", "onnx")
    log = logging.getLogger("torch.onnx")
    level = log.level
    log.setLevel(logging.ERROR)  # It warns that torchvision is absent.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            model = torch.onnx.export(
                program.run_decompositions(decompositions()),
                dynamo=True,
                input_names=list(inputs),
                output_names=outputs,
                verbose=False,
            )
    finally:
        log.setLevel(level)
    assert model is not None
    from onnxscript.ir.passes.common import ClearMetadataAndDocStringPass

    ClearMetadataAndDocStringPass()(model.model)  # Its tracebacks name the files of this machine.
    graph = model.model_proto.SerializeToString()
    with torch.no_grad():
        fewer = {name: each[1:] for name, each in inputs.items()}  # another batch size
        expected = controller(*fewer.values())
        _try_in_runtime(graph, fewer, expected if len(outputs) == 1 else expected[0])
    write_atomically(path, graph)


def _drop_tracebacks(program: torch.export.ExportedProgram) -> None:
    """They name the files of this machine."""
    for module in program.graph_module.modules():
        for node in module.graph.nodes if isinstance(module, torch.fx.GraphModule) else ():
            node.meta.pop("stack_trace", None)


def _try_in_runtime(graph: bytes, inputs: dict[str, Tensor], expected: Tensor) -> None:
    """Refuse a graph that ONNX Runtime cannot load, or that it computes differently."""
    if importlib.util.find_spec("onnxruntime") is None:
        return
    runtime = require_extra("onnxruntime", "onnx")
    remedy = "Nothing was written. Export to .pt2, or write the dynamics with other operations."
    try:
        session = runtime.InferenceSession(graph, providers=["CPUExecutionProvider"])
        (u,) = session.run(["u"], {name: each.numpy() for name, each in inputs.items()})
    except Exception as error:  # Its errors have no common base.
        raise ValueError(f"ONNX Runtime cannot run this controller: {error}. {remedy}") from error
    slack = _TOLERANCE * float(expected.nan_to_num(0, 0, 0).abs().max())
    if not torch.allclose(torch.from_numpy(u), expected, 0, slack, equal_nan=True):
        raise ValueError(f"ONNX Runtime gives other controls than PyTorch does. {remedy}")
