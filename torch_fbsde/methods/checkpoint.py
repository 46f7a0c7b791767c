"""A method's state as tensors and plain values, and back.

A state is a tree. Its branches are dictionaries, lists and `storable` classes. Its leaves are
tensors, numbers, strings and scored candidates. So no method needs code of its own to resume.
"""

from __future__ import annotations

import enum
from dataclasses import fields, replace
from typing import Any, TypeVar, cast

from torch import Tensor, nn

from torch_fbsde._core.status import Progress, Status, Verdict
from torch_fbsde.evaluation.candidate import Candidate, Scoring
from torch_fbsde.parts.task import Task
from torch_fbsde.planning.certificate import Optimality
from torch_fbsde.planning.plan import Plan
from torch_fbsde.policies.restore import policy_from, policy_layout, value_from, value_layout

Kind = TypeVar("Kind", bound=type)

TRANSIENT = {"transient": True}
"""The metadata of a field that a method can rebuild. A checkpoint has its default."""

_TYPE = "__type__"
_KINDS: dict[str, Any] = {}
_PLAIN = (bool, int, float, str, type(None))


def storable(kind: Kind) -> Kind:
    """Let states hold a dataclass, a named tuple or an enumeration."""
    taken = _KINDS.get(kind.__name__, kind)
    if taken.__module__ != kind.__module__:
        raise ValueError(
            f"A checkpoint names a class without its module, and {taken.__module__} already has a "
            f"storable {kind.__name__}. Choose another name."
        )
    _KINDS[kind.__name__] = kind
    return kind


for _kind in (Optimality, Plan, Progress, Scoring, Status, Verdict):
    storable(_kind)


def _is_storable(value: Any) -> bool:
    return _KINDS.get(type(value).__name__) is type(value)


def _fields_of(value: Any) -> dict[str, Any]:
    if isinstance(value, tuple):
        return dict(cast(Any, value)._asdict())
    return {f.name: getattr(value, f.name) for f in fields(value) if f.metadata != TRANSIENT}


def copy_of(state: Any, owner: str) -> Any:
    """A copy without any autograd graph. It shares the candidates, which never change."""

    def copied(value: Any, where: str) -> Any:
        if isinstance(value, dict):
            return {key: copied(item, f"{where}[{key!r}]") for key, item in value.items()}
        if _is_storable(value):
            if isinstance(value, enum.Enum):
                return value
            parts = {
                name: copied(item, f"{where}.{name}") for name, item in _fields_of(value).items()
            }
            return type(value)(**parts) if isinstance(value, tuple) else replace(value, **parts)
        if value is not state:
            if isinstance(value, Tensor):
                return value.detach().clone()
            if isinstance(value, list | tuple):
                return [copied(item, f"{where}[{k}]") for k, item in enumerate(value)]
            if type(value) in _PLAIN or isinstance(value, Candidate):
                return value
        raise ValueError(
            f"{owner}'s {where} is of type {type(value).__name__}, which a checkpoint cannot "
            "hold. A state is a dictionary of tensors, numbers, strings, and lists and "
            "dictionaries of them. Keep a module or an optimiser as its state_dict()."
        )

    return copied(state, "state")


def frozen(state: Any, bases: list[nn.Module]) -> dict[str, Any]:
    """What loads without unpickling. `bases` are all those that the user has given."""
    candidates: list[Candidate] = []  # Each is stored once, however often the state has it.

    def plain(value: Any) -> Any:
        if isinstance(value, Candidate):
            if value not in candidates:
                candidates.append(value)
            return {_TYPE: "Candidate", "number": candidates.index(value)}
        if _is_storable(value):
            parts = {"value": value.value} if isinstance(value, enum.Enum) else _fields_of(value)
            return {_TYPE: type(value).__name__} | plain(parts)
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        return [plain(item) for item in value] if isinstance(value, list | tuple) else value

    tree = plain(state)
    return {"tree": tree, "candidates": [plain(_layout(each, bases)) for each in candidates]}


def thawed(stored: dict[str, Any], task: Task, bases: list[nn.Module]) -> Any:
    """The state that was `frozen`. A policy that is a user's function comes back without that."""
    candidates: list[Candidate] = []

    def rebuilt(value: Any, is_ours: bool = False) -> Any:
        if isinstance(value, Tensor):  # A user's own state stays where it was loaded.
            return value.to(task.model.device, copy=True) if is_ours else value.clone()
        if isinstance(value, list):
            return [rebuilt(item, is_ours) for item in value]
        if not isinstance(value, dict):
            return value
        kind = value.get(_TYPE)
        if kind == "Candidate":
            return candidates[value["number"]]
        is_ours = is_ours if kind is None else kind != "Turn"
        parts = {key: rebuilt(item, is_ours) for key, item in value.items() if key != _TYPE}
        return parts if kind is None else _KINDS[kind](**parts)

    candidates += [_candidate(rebuilt(each, True), task, bases) for each in stored["candidates"]]
    return rebuilt(stored["tree"])


def _layout(candidate: Candidate, bases: list[nn.Module]) -> dict[str, Any]:
    policy = candidate.policy
    own = [k for k, basis in enumerate(bases) if basis is candidate.basis]
    return {
        "basis": own[0] if own else None,
        "value": value_layout(candidate.value),
        "policy": policy_layout(policy, candidate.value),
        "near": candidate.near,
        "far": candidate.far,
    }


def _candidate(layout: dict[str, Any], task: Task, bases: list[nn.Module]) -> Candidate:
    basis = None if layout["basis"] is None else bases[layout["basis"]]
    value = value_from(layout["value"], basis)
    policy = policy_from(layout["policy"], task.model, value)
    return Candidate(task.model, value, policy, basis).after(layout["near"], layout["far"])
