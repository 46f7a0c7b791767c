"""Write a controller as a graph that runs without this package."""

from __future__ import annotations

import importlib.util
import io
import logging
import os
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_fbsde._core.extras import require_extra
from torch_fbsde._core.files import write_atomically
from torch_fbsde.storage.onnx_functions import decompositions

_ONNX_TORCH = "2.6"  # the oldest that is known to work. That of 2.4 takes no exported program.
_TOLERANCE = 1e-3  # of the largest control. The exporter rounds some constants to float32.


def export_graph(controller: nn.Module, t: Tensor, x: Tensor, path: str | os.PathLike[str]) -> None:
    """For a float64 CPU module from times (B,) and states (B, n), like `t` and `x`, to controls."""
    suffix = "." + Path(path).name.rpartition(".")[2].lower()
    if suffix not in (".pt2", ".onnx"):
        raise ValueError(f"path is {str(path)!r}. End it in '.pt2' or '.onnx'.")
    if suffix == ".onnx" and torch.__version__ < _ONNX_TORCH:
        raise RuntimeError(
            f"Export to ONNX needs torch {_ONNX_TORCH} or later, and this is {torch.__version__}. "
            "Upgrade torch, or export to .pt2."
        )
    batch = torch.export.Dim("batch")
    shapes = {0: batch}, {0: batch}
    program = torch.export.export(controller, (t, x), dynamic_shapes=shapes, strict=False)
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
                input_names=["t", "x"],
                output_names=["u"],
                verbose=False,
            )
    finally:
        log.setLevel(level)
    assert model is not None
    from onnxscript.ir.passes.common import ClearMetadataAndDocStringPass

    ClearMetadataAndDocStringPass()(model.model)  # Its tracebacks name the files of this machine.
    graph = model.model_proto.SerializeToString()
    with torch.no_grad():
        _try_in_runtime(graph, t[1:], x[1:], controller(t[1:], x[1:]))  # at another batch size
    write_atomically(path, graph)


def _drop_tracebacks(program: torch.export.ExportedProgram) -> None:
    """They name the files of this machine."""
    for module in program.graph_module.modules():
        for node in module.graph.nodes if isinstance(module, torch.fx.GraphModule) else ():
            node.meta.pop("stack_trace", None)


def _try_in_runtime(graph: bytes, t: Tensor, x: Tensor, expected: Tensor) -> None:
    """Refuse a graph that ONNX Runtime cannot load, or that it computes differently."""
    if importlib.util.find_spec("onnxruntime") is None:
        return
    runtime = require_extra("onnxruntime", "onnx")
    remedy = "Nothing was written. Export to .pt2, or write the dynamics with other operations."
    try:
        session = runtime.InferenceSession(graph, providers=["CPUExecutionProvider"])
        (u,) = session.run(["u"], {"t": t.numpy(), "x": x.numpy()})
    except Exception as error:  # Its errors have no common base.
        raise ValueError(f"ONNX Runtime cannot run this controller: {error}. {remedy}") from error
    slack = _TOLERANCE * float(expected.nan_to_num(0, 0, 0).abs().max())
    if not torch.allclose(torch.from_numpy(u), expected, 0, slack, equal_nan=True):
        raise ValueError(f"ONNX Runtime gives other controls than PyTorch does. {remedy}")
