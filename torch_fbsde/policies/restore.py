"""From a file or a checkpoint back to a policy.

Unlike a file, a checkpoint comes with its problem. So its *layouts* of policies and values are
tensors and plain values, and hold nothing of the user's functions.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fbsde._core.copies import working_copy
from torch_fbsde._core.grid import step_at
from torch_fbsde.bases.assemble import from_description
from torch_fbsde.models.base import Model
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.expectation import Expectation
from torch_fbsde.policies.learned import LearnedPolicy
from torch_fbsde.policies.linear import LinearPolicy, ScheduledPolicy
from torch_fbsde.policies.lookahead import (
    CheckedAt,
    ClosedForm,
    LookaheadPolicy,
    Minimiser,
    Search,
    SecantForm,
)
from torch_fbsde.policies.stored_dynamics import (
    probe_point,
    restore_cost,
    restore_transition,
    restore_weight,
)
from torch_fbsde.policies.valued import GivenPolicy, value_changes
from torch_fbsde.problems.constraints import Constraints, as_constraints
from torch_fbsde.problems.costs import Cost
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.problems.parameters import Columns
from torch_fbsde.problems.sensor import Sensor
from torch_fbsde.storage.archive import Allowance, Archive, within
from torch_fbsde.values.frames import Frames
from torch_fbsde.values.learned import LearnedValue
from torch_fbsde.values.scheduled import ScheduledValue
from torch_fbsde.values.stored import FITTED_KINDS, blank_like
from torch_fbsde.values.value import FittedValue, Value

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
    layout = archive.header["value"]
    tensors = archive.tensors
    with Allowance(archive):
        frames = Frames(**layout["frames"])
        features = restore_basis(archive, basis)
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
    tensors = archive.tensors
    penalty = None
    if "penalty.margins" in tensors:
        given = as_constraints(constraints)
        if not given:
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
    expected = Expectation(*(archive.header[name] for name in Expectation._fields))
    return Search(cost, expected, checked_at, tensors, penalty)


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


def value_layout(value: Value) -> dict[str, Any]:
    if isinstance(value, ScheduledValue):
        return {"scheduled": value.arguments, "shift": value.shift}
    assert isinstance(value, FittedValue | LearnedValue)
    worth = value.worth if isinstance(value, LearnedValue) else None
    return {"layout": json.dumps(value.layout()), "tensors": value.state_dict(), "worth": worth}


def value_from(stored: dict[str, Any], basis: nn.Module | None) -> Value:
    """`basis` is the user's, if the value is on that."""
    if "scheduled" in stored:
        scheduled = ScheduledValue(*stored["scheduled"])
        scheduled.shift.copy_(stored["shift"])
        return scheduled
    value = blank_like(json.loads(stored["layout"]), stored["tensors"], stored["worth"], basis)
    value.load_state_dict(stored["tensors"])
    return value.requires_grad_(False)


def policy_layout(policy: FeedbackPolicy, value: Value) -> dict[str, Any]:
    """`value` is the one that is stored beside it."""
    stored: dict[str, Any] = {"kind": type(policy).__name__}
    stored["tables"] = dict(policy.named_buffers(recurse=False))
    if isinstance(policy, LearnedPolicy):
        record = policy.record()
        return stored | {"header": json.dumps(record.header), "tables": record.tensors}
    if isinstance(policy, GivenPolicy):
        return stored | {"value": None if policy.value is value else value_layout(policy.value)}
    if isinstance(policy, LookaheadPolicy):
        minimiser = policy.minimiser
        stored["minimiser"] = type(minimiser).__name__
        stored["tables"] = dict(minimiser.named_buffers(recurse=False))
        stored["coefficients"] = None if policy.value is value else policy.value.coefficients
        if isinstance(minimiser, Search):
            penalty = minimiser.penalty
            stored["penalty"] = penalty and [getattr(penalty, name) for name in Penalty.TABLES]
            stored["weighs_noise"] = minimiser.expected.weighs_noise
            stored["nodes"] = minimiser.expected.nodes
    return stored


def policy_from(stored: dict[str, Any], model: Model, value: Value) -> FeedbackPolicy:
    kind = stored["kind"]
    tables = stored["tables"]
    if kind == "LearnedPolicy":
        learned = LearnedPolicy.from_tables(json.loads(stored["header"]), tables)
        learned.network.load_state_dict(within(tables, "network."))
        learned.system = model.transition.dynamics
        return learned.to(model.device).requires_grad_(False)
    if kind in ("LinearPolicy", "ScheduledPolicy"):
        return linear_on(model, tables)
    own = value_from(stored["value"], None) if stored.get("value") else value
    assert isinstance(own, FittedValue)
    if kind == "GivenPolicy":
        return given_on(model, own, tables.get("table"))
    if stored["coefficients"] is not None:
        own = own.twin()
        own.coefficients.copy_(stored["coefficients"])
    return LookaheadPolicy.on(model, own, minimiser=_minimiser(stored, model))


def _minimiser(stored: dict[str, Any], model: Model) -> Minimiser:
    tables = stored["tables"]
    if stored["minimiser"] == "Search":
        penalty = stored["penalty"] and Penalty(model.constraints, *stored["penalty"])
        return Search.on(model, penalty, stored["weighs_noise"], stored["nodes"], **tables)
    return SecantForm(**tables) if stored["minimiser"] == "SecantForm" else ClosedForm(**tables)


def linear_on(model: Model, tables: Mapping[str, Tensor]) -> LinearPolicy:
    """From the buffers of a linear or a scheduled policy."""
    rows = (tables[name] for name in ("grid", "states", "controls", "gains"))
    kind = ScheduledPolicy if "points" in tables else LinearPolicy
    policy = kind(*rows, limits=model.limits, periodic=model.periodic)
    if isinstance(policy, ScheduledPolicy):
        policy.schedule(tables["points"], tables["weights"])
    policy.system = model.transition.dynamics
    policy.quaternions = model.quaternions
    return policy


def given_on(model: Model, value: FittedValue, control: Any) -> GivenPolicy:
    """A function may take the parameters that a policy is told."""
    policy = GivenPolicy.on(model, value, control=control)
    policy.columns = Columns(
        {k: v for k, v in model.columns.items() if k not in model.parameters.hidden}
    )
    return policy
