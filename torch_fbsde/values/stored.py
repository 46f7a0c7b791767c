"""A value function's way into a file of its own, and back."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._core.copies import working_copy
from torch_fbsde._core.random import sobol
from torch_fbsde.bases.assemble import from_description
from torch_fbsde.bases.mlp import Network
from torch_fbsde.storage.archive import Allowance, Archive, Record, within, write_archive
from torch_fbsde.values.frames import Frames
from torch_fbsde.values.learned import Encoding, LearnedValue
from torch_fbsde.values.local import CorrectedValue
from torch_fbsde.values.value import FittedValue, LogValueFunction, Region, Value

FITTED_KINDS = {kind.KIND: kind for kind in (FittedValue, LogValueFunction, CorrectedValue)}
_PROBES = 64


def save_value(value: Value, discount: float, is_timeless: bool, path: Path) -> None:
    """One that `is_timeless` has the same value at all times, that of its first."""
    assert isinstance(value, FittedValue | LearnedValue)
    own = working_copy(value, torch.float64, torch.device("cpu"))
    tensors = {f"value.{name}": tensor for name, tensor in own.state_dict().items()}
    tensors["probe.features"] = _probed(own)
    if isinstance(own, LearnedValue):
        tensors["worth"] = own.worth
    header = {"value": own.layout(), "discount": discount, "is_timeless": is_timeless}
    write_archive(path, Record("value", header, tensors))


def restore_value(archive: Archive, basis: nn.Module | None) -> Value:
    """`basis` is the user's, if the file cannot describe it."""
    with Allowance(archive):
        tensors = within(archive.tensors, "value.")
        value = blank_like(archive.header["value"], tensors, archive.tensors.get("worth"), basis)
    archive.fill(value, "value.")
    if not archive.matches("probe.features", _probed(value.eval())):
        raise ValueError(
            f"basis= has other features than {archive.path}. Pass the one that it was solved with."
        )
    return value.requires_grad_(False)


def blank_like(
    layout: dict[str, Any],
    tensors: Mapping[str, Tensor],
    worth: Tensor | None,
    basis: nn.Module | None,
) -> FittedValue | LearnedValue:
    """One into which the `tensors` of a value with this `layout` can be loaded."""
    if basis is None:
        width = layout.get("width")
        basis = Network(width) if width else from_description(layout["basis"])
    if layout["kind"] in FITTED_KINDS:
        return FITTED_KINDS[layout["kind"]](tensors["times"], Frames(**layout["frames"]), basis)
    tables = (tensors[f"encoding.{name}"] for name in Encoding.TABLES)
    encoding = Encoding(*tables, **layout["encoding"])
    worth = worth if layout["is_clockless"] else None
    return LearnedValue(tensors["times"], encoding, basis, 0, Region[layout["region"]], worth)


def _probed(value: FittedValue | LearnedValue) -> Tensor:
    """(P, K): its features at fixed inputs, by which a user's basis is recognised."""
    sees_time = isinstance(value, LearnedValue) and value.sees_time
    size = value.encoding.size if isinstance(value, LearnedValue) and sees_time else value.state_dim
    return value.basis(sobol(_PROBES, size))[:, :_PROBES]
