"""The file format: safetensors, with a versioned JSON header and a checksum."""

from __future__ import annotations

import hashlib
import json
import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_fbsde._core.files import local_path, write_atomically
from torch_fbsde._core.limits import MAX_FILE_BYTES, require_memory

FORMAT = "torch-fbsde"
_MAX_HEADER_BYTES = 100_000_000  # as in safetensors
# Each kind's latest:
VERSIONS = {
    "controller": 2,
    "initial_control": 2,
    "learned": 1,
    "linear": 1,
    "minimising": 5,
    "scheduled": 1,
    "parametric": 2,
    "envelope": 1,
    "fbsde": 5,
    "value": 1,
}


def nearly_equal(saved: Tensor, present: Tensor) -> bool:
    """Whether two fingerprints agree, up to float32 rounding."""
    if saved.shape != present.shape:
        return False
    slack = 1e-7 * float(saved.nan_to_num(0, 0, 0).abs().median()) if saved.numel() else 0
    return torch.allclose(present.to(saved), saved, rtol=1e-4, atol=slack + 1e-12, equal_nan=True)


class Record(NamedTuple):
    """What is to be stored."""

    kind: str  # a key of VERSIONS
    header: dict[str, Any]  # JSON values
    tensors: dict[str, Tensor]

    def plus(self, tensors: dict[str, Tensor]) -> Record:
        return self._replace(tensors=self.tensors | tensors)


@dataclass
class Archive:
    path: Path
    kind: str
    version: int
    header: dict[str, Any]
    tensors: dict[str, Tensor]

    @classmethod
    def of(cls, record: Record, path: Path) -> Archive:
        """What reading the `record` back from `path` will give."""
        header = json.loads(json.dumps(record.header))
        tensors = {name: tensor.clone() for name, tensor in record.tensors.items()}
        return cls(path, record.kind, VERSIONS[record.kind], header, tensors)

    def matches(self, name: str, present: Tensor) -> bool:
        return nearly_equal(self.tensors[name], present)

    def fill(self, module: nn.Module, prefix: str) -> None:
        """Load the tensors whose names start with `prefix` into `module`."""
        state = {
            name.removeprefix(prefix): tensor
            for name, tensor in self.tensors.items()
            if name.startswith(prefix)
        }
        try:
            module.load_state_dict(state)
        except RuntimeError as error:
            raise ValueError(
                f"The tensors in {self.path} do not fit. Pass the basis= that it was solved "
                f"with. {error}"
            ) from error


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tensor.dtype}{list(tensor.shape)}".encode())
        digest.update(tensor.flatten().view(torch.uint8).numpy())  # type: ignore[arg-type]
    return digest.hexdigest()


def write_archive(path: str | os.PathLike[str], record: Record) -> None:
    from safetensors.torch import save

    kind, header, tensors = record
    tensors = {
        name: tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, tensor in tensors.items()
    }
    text = json.dumps({"kind": kind, **header})
    metadata = {
        "format": FORMAT,
        "version": str(VERSIONS[kind]),
        "header": text,
        "sha256": _checksum(text, tensors),
    }
    write_atomically(path, save(tensors, metadata))


def _metadata(path: Path) -> dict[str, Any]:
    """The metadata of a safetensors file, and none for any other.

    The library reads it only through paths that are valid Unicode, which not every file has.
    """
    with path.open("rb") as file:
        length = int.from_bytes(file.read(8), "little")
        opening = file.read(1)
        if opening not in (b"", b"{"):
            return {}
        table = json.loads(opening + file.read(min(max(length - 1, 0), _MAX_HEADER_BYTES)))
    return metadata if isinstance(metadata := table.get("__metadata__"), dict) else {}


def read_archive(path: str | os.PathLike[str]) -> Archive:
    from safetensors import SafetensorError
    from safetensors.torch import load

    path = local_path("path", path)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Pass the path of a .safetensors file.")
    size = path.stat().st_size
    if size > MAX_FILE_BYTES:
        raise ValueError(f"{path} has {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}.")
    require_memory(3 * size / 8, f"Reading {path}", "Load it on a larger machine.")
    damaged = f"{path} is truncated or damaged. Copy it again, or solve and save again."
    foreign = f"{path} was not written by torch-fbsde. Pass a file from Controller.save."
    try:
        metadata = _metadata(path)
    except ValueError as error:
        raise ValueError(damaged) from error
    if metadata.get("format") != FORMAT:
        raise ValueError(foreign)
    version = str(metadata.get("version"))
    text = str(metadata.get("header"))
    kind = re.match(r'{"kind": "(\w+)"', text)
    latest = VERSIONS.get(kind[1] if kind else "", max(VERSIONS.values()))
    if version.isdecimal() and int(version) > latest:
        raise ValueError(
            f"{path} has the newer format version {version}, and this release reads up to "
            f"version {latest}. Upgrade torch-fbsde."
        )
    try:
        tensors = load(path.read_bytes())
    except SafetensorError as error:
        raise ValueError(damaged) from error
    known = [str(number + 1) for number in range(latest)]
    if version not in known or metadata.get("sha256") != _checksum(text, tensors):
        raise ValueError(damaged)
    header = json.loads(text)
    return Archive(path, header["kind"], int(version), header, tensors)


def within(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The tensors whose names begin with the `prefix`, without that."""
    return {k.removeprefix(prefix): each for k, each in tensors.items() if k.startswith(prefix)}


_FACTORIES = frozenset("empty full new_empty new_ones new_zeros ones rand randn zeros".split())  # noqa: SIM905
_COPIES = 8  # of each stored number, while the objects that hold it are built
_SCRATCH = 20_000_000  # numbers, for points and tables that no file holds


class Allowance(TorchFunctionMode):
    """While it is active, new tensors are counted, and one too many is refused beforehand.

    All that a header describes is then filled from the file, so it cannot be much larger.
    """

    def __init__(self, archive: Archive) -> None:
        super().__init__()
        self._path = archive.path
        self._left = _SCRATCH + _COPIES * sum(map(Tensor.numel, archive.tensors.values()))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _FACTORIES:
            given = [part for part in args if not isinstance(part, Tensor)] or [()]
            shape = given[0] if isinstance(given[0], list | tuple | torch.Size) else given
            self._left -= (count := math.prod(shape))
            if self._left < 0:
                raise ValueError(
                    f"{self._path} is damaged: its header asks for {8 * count / 2**30:,.1f} GB of "
                    "memory at once, and more in all than its tensors need. Save it again."
                )
        return func(*args, **(kwargs or {}))
