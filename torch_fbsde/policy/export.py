"""Write a controller as a graph that runs without this package."""

from __future__ import annotations

import io
import logging
import os
import warnings
from pathlib import Path

import torch

from torch_fbsde._extras import require_extra
from torch_fbsde._files import write_atomically
from torch_fbsde.policy.controller import Controller
from torch_fbsde.policy.storage import _probes
from torch_fbsde.problems.checks import working_copy


def export_controller(controller: Controller, path: str | os.PathLike[str]) -> None:
    suffix = Path(path).suffix
    if suffix not in (".pt2", ".onnx"):
        raise ValueError(f"path ends in {suffix!r}. End it in '.pt2' or '.onnx'.")
    controller = working_copy(controller, torch.float64, torch.device("cpu"))
    t, x, _ = _probes(controller._value)
    batch = torch.export.Dim("batch")
    program = torch.export.export(controller, (t, x), dynamic_shapes=({0: batch}, {0: batch}))
    if suffix == ".pt2":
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
                program, input_names=["t", "x"], output_names=["u"], verbose=False
            )
    finally:
        log.setLevel(level)
    assert model is not None
    write_atomically(path, model.model_proto.SerializeToString())
