"""From a controller's file back to its law."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn

from torch_fbsde._core.copies import working_copy
from torch_fbsde._core.grid import step_at
from torch_fbsde.bases.assemble import from_description
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.models.transition import Transition
from torch_fbsde.policies.base import Law
from torch_fbsde.policies.given import GivenLaw
from torch_fbsde.policies.greedy import GreedyLaw
from torch_fbsde.policies.learned import LearnedLaw
from torch_fbsde.policies.linear import LinearLaw
from torch_fbsde.policies.minimising import MinimisingLaw, Origin
from torch_fbsde.policies.searching import SearchingLaw
from torch_fbsde.policies.stored_dynamics import (
    probe_point,
    restore_cost,
    restore_transition,
    restore_weight,
)
from torch_fbsde.policies.tracking import TrackingLaw
from torch_fbsde.problems.constraints import Constraints, as_constraints
from torch_fbsde.problems.costs import Cost
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.storage.allowance import Allowance
from torch_fbsde.storage.archive import Archive
from torch_fbsde.values.frames import Frames
from torch_fbsde.values.log_value import LogValueFunction
from torch_fbsde.values.value import ValueFunction

_VALUES = {"ValueFunction": ValueFunction, "LogValueFunction": LogValueFunction}
_SELF_CONTAINED: dict[str, type[LinearLaw | LearnedLaw]] = {
    "linear": LinearLaw,
    "learned": LearnedLaw,
}


def restore_basis(archive: Archive, basis: nn.Module | None) -> nn.Module:
    return from_description(archive.header["value"]["basis"]) if basis is None else basis


def restore_law(
    archive: Archive,
    dynamics: Dynamics | None,
    cost: Cost | None,
    basis: nn.Module | None,
    initial_control: Any,
    constraints: Any,
) -> Law:
    if archive.kind in _SELF_CONTAINED:
        return _self_contained(archive, dynamics)
    layout, tensors = archive.header["value"], archive.tensors
    with Allowance(archive):
        frames, features = Frames(**layout["frames"]), restore_basis(archive, basis)
        value = _VALUES[layout["kind"]](tensors["value.times"], frames, features)
    archive.fill(value, "value.")
    transition = restore_transition(archive, dynamics, frames.periodic)
    if archive.kind == "minimising":
        return _minimising(archive, value, transition, cost, constraints)
    parts = (value, transition, restore_weight(archive, cost), tensors.get("limits"))
    if archive.kind == "initial_control":
        return _given(archive, parts, initial_control)
    if "gains" in tensors:
        return TrackingLaw(*parts, slopes=tensors["gains"])
    if "spacings" in tensors:
        return SearchingLaw(*parts, spacings=tensors["spacings"])
    return GreedyLaw(*parts)


def _self_contained(archive: Archive, dynamics: Dynamics | None) -> Law:
    """A law that needs the dynamics only to convert observations."""
    law = _SELF_CONTAINED[archive.kind].restore(archive)
    sizes = [law.dynamics.state_dim, law.dynamics.control_dim]
    if dynamics is not None:
        if [getattr(dynamics, name, None) for name in ("state_dim", "control_dim")] != sizes:
            raise ValueError(
                f"dynamics= does not match {archive.path}. Leave it out, or pass a Dynamics whose "
                f"state and control sizes are {sizes}."
            )
        law.system = working_copy(dynamics, torch.float64, torch.device("cpu"))
    return law


def _minimising(
    archive: Archive, value: ValueFunction, transition: Transition, cost: Any, constraints: Any
) -> MinimisingLaw:
    tensors, penalty = archive.tensors, None
    if "penalty.margins" in tensors:
        if not (given := as_constraints(constraints)):
            raise ValueError(
                f"{archive.path} holds a constraint on the controls over a domain, and files hold "
                "no code. Pass the problem's constraints as constraints=."
            )
        copies = [working_copy(each, torch.float64, torch.device("cpu")) for each in given]
        own = Constraints(copies, value.times[0], *probe_point(archive))
        if own.size != len(tensors["penalty.margins"]):
            raise ValueError(f"constraints= are not those of {archive.path}. Pass the problem's.")
        penalty = Penalty(own, *(tensors[f"penalty.{name}"] for name in Penalty.TABLES))
    cost = restore_cost(archive, cost, value.frames.periodic)
    tables = {name: tensors[name] for name in MinimisingLaw.TABLES}
    origin = Origin(*(tensors[f"problem.{name}"] for name in Origin._fields))
    law = MinimisingLaw(value, transition, cost, tensors.get("limits"), origin, tables, penalty)
    if not archive.matches("probe.objective", law.fingerprint()):
        raise ValueError(
            f"The dynamics, cost or constraints differ from those that {archive.path} was solved "
            "for. Pass the problem's own, or solve again."
        )
    return law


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
