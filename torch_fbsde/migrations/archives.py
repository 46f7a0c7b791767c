"""Bring the file of a controller or of an FBSDE's solution to the present format."""

from __future__ import annotations

import dataclasses
from typing import Any

from torch_fbsde._core.status import Status
from torch_fbsde.storage.archive import Archive

# What the header of a policy means by leaving these out:
_POLICY_DEFAULTS: dict[str, Any] = {
    "aversion": 0.0,
    "weighs_noise": False,
    "quaternions": [],
    "environment": None,
}
_LAST_STEP = -1


def upgraded(archive: Archive) -> Archive:
    if archive.kind == "fbsde":
        return _with_a_status(archive) if archive.version == 1 else archive
    if archive.kind == "value":
        return archive
    header = _POLICY_DEFAULTS | archive.header
    if "policy" in header:  # A controller with parameters or a sensor has its policy's inside.
        header["policy"] = _POLICY_DEFAULTS | header["policy"]
    if archive.kind != "envelope":  # Without one, the last step's policy holds past the horizon.
        header["envelope"] = {"kind": archive.kind, "version": archive.version, "hold": _LAST_STEP}
    return dataclasses.replace(archive, header=header)


def _with_a_status(archive: Archive) -> Archive:
    """Version 1 says only whether the solve converged, and if not, why."""
    facts: dict[str, Any] = archive.header["facts"]
    if facts.pop("converged"):
        facts["status"] = Status.CONVERGED
    elif facts["reason"].startswith("It was still"):
        facts["status"] = Status.ITERATION_LIMIT
    elif facts["reason"].startswith("The paths diverge"):
        facts["status"] = Status.DIVERGED
    else:
        facts["status"] = Status.FIT_FAILED
    return archive
