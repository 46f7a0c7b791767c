"""What a controller's file holds around its policy: its hold, and where it can be trusted."""

from __future__ import annotations

import dataclasses
from typing import Any

from torch import Tensor

from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.hold import Hold, Stabiliser
from torch_fbsde.storage.archive import VERSIONS, Archive, Record
from torch_fbsde.values.coverage import Coverage

KIND = "envelope"


def record_envelope(inner: Record, hold: Hold | None, coverage: Coverage | None) -> Record:
    own: dict[str, Any] = {"kind": inner.kind, "version": VERSIONS[inner.kind]}
    own["hold"] = hold and hold.step
    tensors: dict[str, Tensor] = {}
    if coverage:
        own |= {"periodic": coverage.periodic, "quaternions": coverage.quaternions}
        tensors["envelope.boxes"] = coverage.boxes
    if hold and hold.coverage:
        tensors["envelope.held_boxes"] = hold.coverage.boxes
    if hold and hold.stabiliser:
        tensors |= {f"envelope.{k}": hold.stabiliser.get_buffer(k) for k in Stabiliser.TABLES}
    return Record(KIND, inner.header | {KIND: own}, inner.tensors | tensors)


def inside_envelope(archive: Archive) -> Archive:
    """The record of the policy, with any interface."""
    own = archive.header[KIND]
    if own["version"] > VERSIONS[own["kind"]]:
        raise KeyError(f"version {own['version']} of a controller")
    return dataclasses.replace(archive, kind=own["kind"], version=own["version"])


def restore_envelope(
    archive: Archive, policy: FeedbackPolicy
) -> tuple[Hold | None, Coverage | None]:
    own, tensors = archive.header[KIND], archive.tensors
    turns = {name: tuple(own.get(name, ())) for name in ("periodic", "quaternions")}

    def coverage(name: str) -> Coverage | None:
        return Coverage(policy.times, tensors[name], **turns) if name in tensors else None

    if own["hold"] is None:
        return None, coverage("envelope.boxes")
    step = range(policy.last_step + 1)[own["hold"]]
    stabiliser = None
    if "envelope.gains" in tensors:
        stabiliser = Stabiliser(*(tensors[f"envelope.{k}"] for k in Stabiliser.TABLES), **turns)
    hold = Hold(step, stabiliser, coverage("envelope.held_boxes"))
    return hold, coverage("envelope.boxes")
