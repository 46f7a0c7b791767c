"""From a controller's file back to its policy."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fbsde._core.copies import working_copy
from torch_fbsde._core.grid import step_at
from torch_fbsde.bases.assemble import from_description
from torch_fbsde.models.objective import objective_of
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.given import GivenPolicy
from torch_fbsde.policies.learned import LearnedPolicy
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.policies.lookahead import ClosedForm, LookaheadPolicy, SecantForm
from torch_fbsde.policies.scheduled import ScheduledPolicy
from torch_fbsde.policies.search import CheckedAt, Search
from torch_fbsde.policies.stored_dynamics import (
    probe_point,
    restore_cost,
    restore_transition,
    restore_weight,
)
from torch_fbsde.policies.valued import value_changes
from torch_fbsde.problems.constraints import Constraints, as_constraints
from torch_fbsde.problems.costs import Cost
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.problems.parameters import Columns
from torch_fbsde.problems.sensor import Sensor
from torch_fbsde.storage.allowance import Allowance
from torch_fbsde.storage.archive import Archive
from torch_fbsde.values.frames import Frames
from torch_fbsde.values.stored import FITTED_KINDS
from torch_fbsde.values.value import FittedValue

_SELF_CONTAINED: dict[str, type[LinearPolicy | LearnedPolicy]] = {
    "linear": LinearPolicy,
    "scheduled": ScheduledPolicy,
    "learned": LearnedPolicy,
}


class UsersCode(NamedTuple):
    """What a file cannot hold: the arguments of `load`."""

    dynamics: Dynamics | None = None
    cost: Cost | None = None
    basis: nn.Module | None = None
    initial_control: Any = None
    constraints: Any = None
    sensor: Sensor | None = None
    value: FittedValue | None = None  # in place of a `basis`, which a controller does not keep


def restore_basis(archive: Archive, basis: nn.Module | None) -> nn.Module:
    return from_description(archive.header["value"]["basis"]) if basis is None else basis


def restore_policy(archive: Archive, code: UsersCode) -> FeedbackPolicy:
    if archive.kind in _SELF_CONTAINED:
        return _self_contained(archive, code.dynamics)
    tensors = archive.tensors
    value = code.value or _value(archive, code.basis)
    transition = restore_transition(archive, code.dynamics, value.frames.periodic)
    columns = Columns({k: tuple(shape) for k, shape in archive.header.get("columns", {}).items()})
    if archive.kind == "minimising":
        search = _search(archive, value, code.cost, code.constraints)
        parts = (value, transition, search.cost.control_weight, tensors.get("limits"), columns)
        policy = LookaheadPolicy(*parts, minimiser=search)
        if not archive.matches("probe.objective", search.fingerprint(policy, *_probes(archive))):
            raise ValueError(
                f"The dynamics, cost or constraints differ from those that {archive.path} was "
                "solved for. Pass the problem's own, or solve again."
            )
        return policy
    parts = (value, transition, restore_weight(archive, code.cost), tensors.get("limits"), columns)
    if archive.kind == "initial_control":
        return _given(archive, parts, code.initial_control)
    if "spacings" in tensors:
        return LookaheadPolicy(*parts, minimiser=SecantForm(tensors["spacings"]))
    return LookaheadPolicy(*parts, minimiser=ClosedForm(tensors.get("gains")))


def _probes(archive: Archive) -> tuple[Tensor, Tensor]:
    """The steps (P,) and states (P, n) at which the file has samples of the user's code."""
    tensors = archive.tensors
    x = tensors["probe.x"]
    z = torch.cat([x, tensors.get("probe.parameters", x[:, :0])], -1)
    return step_at(tensors["value.times"], tensors["probe.t"]), z


def _value(archive: Archive, basis: nn.Module | None) -> FittedValue:
    layout, tensors = archive.header["value"], archive.tensors
    with Allowance(archive):
        frames, features = Frames(**layout["frames"]), restore_basis(archive, basis)
        value = FITTED_KINDS[layout["kind"]](tensors["value.times"], frames, features)
    archive.fill(value, "value.")
    if basis is None or "probe.value" not in tensors:
        return value
    if not archive.matches("probe.value", value_changes(value.eval(), *_probes(archive))):
        raise ValueError(
            f"basis= has other features than {archive.path}. Pass the one that it was solved with."
        )
    return value


def _self_contained(archive: Archive, dynamics: Dynamics | None) -> FeedbackPolicy:
    """A policy that needs the dynamics only to convert observations."""
    policy = _SELF_CONTAINED[archive.kind].restore(archive)
    sizes = [policy.dynamics.state_dim, policy.dynamics.control_dim]
    if dynamics is not None:
        if [getattr(dynamics, name, None) for name in ("state_dim", "control_dim")] != sizes:
            raise ValueError(
                f"dynamics= does not match {archive.path}. Leave it out, or pass a Dynamics whose "
                f"state and control sizes are {sizes}."
            )
        policy.system = working_copy(dynamics, torch.float64, torch.device("cpu"))
    return policy


def _search(archive: Archive, value: FittedValue, cost: Any, constraints: Any) -> Search:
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
    checked_at = CheckedAt(*(tensors[f"problem.{name}"] for name in CheckedAt._fields))
    objective = objective_of(archive.header["aversion"])
    return Search(cost, objective, checked_at, tensors, penalty, archive.header["weighs_noise"])


def _given(archive: Archive, parts: tuple[Any, ...], function: Any) -> GivenPolicy:
    tensors = archive.tensors
    if "table" in tensors:
        return GivenPolicy(*parts, control=tensors["table"])
    if not callable(function):
        raise ValueError(
            f"{archive.path} holds a feedback policy of your own, and files hold no code. Pass "
            "that policy as initial_control=."
        )
    policy = GivenPolicy(*parts, control=function)
    if not archive.matches("probe.control", policy(*_probes(archive))):
        raise ValueError(f"initial_control= is not the policy in {archive.path}. Pass that one.")
    return policy
