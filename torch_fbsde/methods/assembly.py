"""From the `method=` of a solve to the entries of its outer loop."""

from __future__ import annotations

import dataclasses
import json
from typing import Any, NamedTuple

from torch import nn

import torch_fbsde.methods.entries as entries
from torch_fbsde._core.warn import warn
from torch_fbsde.bases.assemble import describe
from torch_fbsde.methods.actor_critic.options import ActorCritic
from torch_fbsde.methods.auto import Auto, Check, Rules, local_solver
from torch_fbsde.methods.base import Method
from torch_fbsde.methods.built_in import BuiltIn, shared_options
from torch_fbsde.methods.chain import Chain, members_of
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.girsanov.method import Girsanov
from torch_fbsde.methods.options import Options
from torch_fbsde.methods.outer_loop import Entry
from torch_fbsde.methods.protocol_stage import ProtocolStage
from torch_fbsde.methods.trajectory.options import TrajectoryOptimisation
from torch_fbsde.methods.value_iteration.options import ValueIteration
from torch_fbsde.models.base import Model
from torch_fbsde.models.family import Family
from torch_fbsde.problems.control import ControlProblem

# Options of a solve that only some methods read:
_OF_METHODS = ("basis", "regressor", "paths", "tolerance")


class Choice(NamedTuple):
    """A method that ran in a solve, and why."""

    method: Method
    rule: str


def entries_of(
    method: Method, problem: ControlProblem, context: Context, check: Check
) -> list[Entry]:
    """Bad options are refused here, before any work."""
    members, listed = _applicable(method, problem, context.model), []
    _refuse_unread(context.options, members)
    for number, member in enumerate(members):
        own = _prepared(_entries(member, problem, context, check))
        for entry in own:
            entry.member = number
        listed += own
    return listed


def _prepared(listed: list[Entry]) -> list[Entry]:
    """A stage checks its options when it is made. Only learning, which may never run, waits."""
    for entry in listed:
        if entry is listed[0] or not isinstance(entry.method, ActorCritic):
            _ = entry.stage
    return listed


def _entries(
    method: Method, problem: ControlProblem, context: Context, check: Check
) -> list[Entry]:
    asked = entries.always("It was asked for.")
    if isinstance(method, Auto):
        return Rules(method, context, check).entries()
    if not isinstance(method, BuiltIn):
        stage = ProtocolStage(context, method, problem)
        return [Entry(method, lambda: stage, asked, None, method.iterations or 100)]
    context = context.with_options(shared_options(method))
    if isinstance(method, Girsanov):
        return [entries.girsanov(method, context, asked)]
    if isinstance(method, ValueIteration):
        return [entries.value_iteration(method, context, asked, local_solver(context))]
    if isinstance(method, ActorCritic):
        return [entries.actor_critic(method, context, context.with_defaults(), asked)]
    assert isinstance(method, TrajectoryOptimisation)
    context = context.with_defaults("initial_control")
    backing_off = entries.back_off(method, context)
    backing_off.is_continuation = True
    return [entries.trajectory(method, context, asked), backing_off]


def needs_a_domain(method: Method, context: Context) -> bool:
    """Whether value iteration is to run on a problem that stops or never ends, and has none."""
    if not context.model.is_episodic or context.model.domain is not None:
        return False
    if isinstance(context.model, Family):
        return False
    return any(
        isinstance(each, ValueIteration)
        or (isinstance(each, Auto) and Rules(each, context).prefers_a_grid())
        for each in members_of(method)
    )


def objection(method: Method, problem: ControlProblem, model: Model) -> str:
    """Why it cannot take the problem, or ""."""
    if isinstance(model, Family) and not isinstance(
        method, Auto | TrajectoryOptimisation | ActorCritic
    ):
        return f"{type(method).__name__} takes neither a sensor nor parameters that are drawn."
    if isinstance(method, ValueIteration) and model.domain is None:
        return "ValueIteration needs a domain, and the problem has none."
    return method.objection(problem)


def _applicable(method: Method, problem: ControlProblem, model: Model) -> list[Method]:
    found = [(member, objection(member, problem, model)) for member in members_of(method)]
    if all(reason for _, reason in found):
        raise ValueError(
            f"{found[0][1]} Change the problem, or pass another method, such as Auto()."
        )
    for _, reason in found:
        if reason:
            warn(f"{reason} The chain passes over it.")
    return [member for member, reason in found if not reason]


def _refuse_unread(options: Options, members: list[Method]) -> None:
    if not any(isinstance(member, Auto) for member in members):
        read = {name for m in members if isinstance(m, BuiltIn) for name in shared_options(m)}
        unread = tuple(name for name in _OF_METHODS if name not in read)
        options.refuse(unread, " and ".join(type(member).__name__ for member in members))


def description(method: Method) -> str:
    """What a checkpoint and the logs say of it. It has all its options but `iterations`."""
    if isinstance(method, Chain):
        return f"Chain({', '.join(map(description, method.methods))})"
    given: dict[str, Any] = {}
    if dataclasses.is_dataclass(method):
        fields = (f for f in dataclasses.fields(method) if f.name != "iterations")
        given = {f.name: getattr(method, f.name) for f in fields if _is_set(method, f)}
    listed = ", ".join(f"{name}={_text(value)}" for name, value in given.items())
    return f"{type(method).__name__}({listed})"


def _is_set(method: Method, field: dataclasses.Field[Any]) -> bool:
    value = getattr(method, field.name)
    return type(value) is not type(field.default) or _text(value) != _text(field.default)


def _text(value: Any) -> str:
    if isinstance(value, nn.Module):
        return json.dumps(describe(value))
    # The default form of an object has its address, which differs from run to run.
    return type(value).__name__ if " at 0x" in repr(value) else repr(value)
