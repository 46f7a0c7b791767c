"""A controller as a graph that runs without this package."""

from __future__ import annotations

import io
import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fbsde._core.extras import require_extra
from torch_fbsde.storage.onnx_functions import decompositions, translations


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
