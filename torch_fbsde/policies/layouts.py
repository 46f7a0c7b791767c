"""Policies and values as tensors and plain values, for a checkpoint.

Unlike a file, a checkpoint comes with its problem. So these hold nothing of the user's functions.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from torch_fbsde.models.base import Model
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.given import GivenPolicy
from torch_fbsde.policies.learned import LearnedPolicy
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.policies.lookahead import ClosedForm, LookaheadPolicy, Minimiser, SecantForm
from torch_fbsde.policies.scheduled import ScheduledPolicy
from torch_fbsde.policies.search import Search
from torch_fbsde.problems.parameters import Columns
from torch_fbsde.storage.archive import within
from torch_fbsde.values.learned import LearnedValue
from torch_fbsde.values.scheduled import ScheduledValue
from torch_fbsde.values.stored import blank_like
from torch_fbsde.values.value import FittedValue, Value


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
            stored["weighs_noise"] = minimiser.weighs_noise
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
        return Search.on(model, penalty, stored["weighs_noise"], **tables)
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
