"""From a controller's file back to its law."""

from __future__ import annotations

from typing import Any

from torch import nn

from torch_fbsde._core.grid import step_at
from torch_fbsde.bases.assemble import from_description
from torch_fbsde.policy.laws.base import Law
from torch_fbsde.policy.laws.given import GivenLaw
from torch_fbsde.policy.laws.greedy import GreedyLaw
from torch_fbsde.policy.laws.linear import LinearLaw
from torch_fbsde.policy.laws.searching import SearchingLaw
from torch_fbsde.policy.laws.tracking import TrackingLaw
from torch_fbsde.policy.stored_dynamics import restore_transition, restore_weight
from torch_fbsde.problems.costs import Cost
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.storage.archive import Archive
from torch_fbsde.values.frames import Frames
from torch_fbsde.values.log_value import LogValueFunction
from torch_fbsde.values.value import ValueFunction

_VALUES = {"ValueFunction": ValueFunction, "LogValueFunction": LogValueFunction}


def restore_basis(archive: Archive, basis: nn.Module | None) -> nn.Module:
    return from_description(archive.header["value"]["basis"]) if basis is None else basis


def restore_law(
    archive: Archive,
    dynamics: Dynamics | None,
    cost: Cost | None,
    basis: nn.Module | None,
    initial_control: Any,
) -> Law:
    if archive.kind == "linear":
        return LinearLaw.restore(archive)
    layout, tensors = archive.header["value"], archive.tensors
    frames = Frames(**layout["frames"])
    value = _VALUES[layout["kind"]](tensors["value.times"], frames, restore_basis(archive, basis))
    archive.fill(value, "value.")
    transition = restore_transition(archive, dynamics, frames.periodic)
    parts = (value, transition, restore_weight(archive, cost), tensors.get("limits"))
    if archive.kind == "initial_control":
        return _given(archive, parts, initial_control)
    if "gains" in tensors:
        return TrackingLaw(*parts, slopes=tensors["gains"])
    if "spacings" in tensors:
        return SearchingLaw(*parts, spacings=tensors["spacings"])
    return GreedyLaw(*parts)


def _given(archive: Archive, parts: tuple[Any, ...], function: Any) -> GivenLaw:
    tensors = archive.tensors
    if "table" in tensors:
        return GivenLaw(*parts, control=tensors["table"])
    if not callable(function):
        raise ValueError(
            f"{archive.path} holds a feedback law of your own, and files hold no code. Pass that "
            "law as initial_control=."
        )
    law = GivenLaw(*parts, control=function)
    steps = step_at(law.times, tensors["probe.t"])
    if not archive.matches("probe.control", law(steps, tensors["probe.x"])):
        raise ValueError(f"initial_control= is not the law in {archive.path}. Pass that one.")
    return law
