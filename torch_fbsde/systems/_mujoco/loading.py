"""MuJoCo itself, and its models."""

from __future__ import annotations

import contextlib
import copy
import logging
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch_fbsde._core.arguments import require_extra

_log = logging.getLogger("torch_fbsde")
_lock = threading.RLock()  # MuJoCo has one handler of warnings, and a pool serves one caller.
_FIXED_LINKS = (
    " MuJoCo merges a URDF's fixed links into their parents. To keep them, put "
    '<mujoco><compiler fusestatic="false"/></mujoco> inside <robot>.'
)
_PACKAGES = (
    "\nMuJoCo does not look up package:// paths. Write paths from the file's own folder, or put "
    '<mujoco><compiler strippath="true" meshdir="FOLDER"/></mujoco> inside <robot>, with the '
    "folder that holds the meshes."
)
_MESH_FORMATS = "\nMuJoCo cannot read that format. Convert the mesh to STL or OBJ."


def require_mujoco() -> Any:
    return require_extra("mujoco", "mujoco")


@contextlib.contextmanager
def own_warnings() -> Iterator[None]:
    """Without a handler, MuJoCo writes its warnings to a file in the working directory."""
    mujoco = require_mujoco()
    with _lock:
        before = mujoco.get_mju_user_warning()
        mujoco.set_mju_user_warning(lambda message: _log.debug("MuJoCo: %s", message))
        try:
            yield
        finally:
            mujoco.set_mju_user_warning(before)


def read_model(source: Any) -> Any:
    """An `MjModel` of its own, from another or from the path of an XML or URDF file."""
    mujoco = require_mujoco()
    if isinstance(source, mujoco.MjModel):
        return copy.copy(source)
    if not isinstance(source, str | os.PathLike) or str(source).lstrip().startswith("<"):
        raise ValueError(
            "model must be a mujoco.MjModel or the path of an XML or URDF file. For XML text, pass "
            "mujoco.MjModel.from_xml_string(text)."
        )
    path = Path(source).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Pass the path of a MuJoCo XML file.")
    with path.open("rb") as file:
        if b"\0" in file.read(4):
            raise ValueError(f"{path} is in UTF-16 or UTF-32, or is no text. Save it as UTF-8.")
    try:
        with own_warnings():
            return mujoco.MjModel.from_xml_path(str(path))
    except ValueError as error:
        cause = str(error).strip()
        if "package:/" in cause:
            cause += _PACKAGES
        elif "no decoder found for mesh" in cause:
            cause += _MESH_FORMATS
        raise ValueError(f"MuJoCo cannot read {path}: {cause}") from error


def find(model: Any, kind: str, name: str) -> Any:
    """MuJoCo's view of the body, site or other `kind` of element that has this name."""
    try:
        return getattr(model, kind)(name)
    except KeyError as error:
        remedy = _FIXED_LINKS if kind == "body" else ""
        raise ValueError(f"The model has no such {kind}. {error.args[0]}.{remedy}") from None
