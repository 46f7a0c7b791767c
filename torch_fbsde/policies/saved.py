"""A controller's way into its file, and back."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from torch_fbsde._core.copies import working_copy
from torch_fbsde.bases.assemble import is_custom
from torch_fbsde.policies.agreement import disagreement
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.exported import ControllerGraph
from torch_fbsde.policies.given import GivenPolicy
from torch_fbsde.policies.hold import Hold
from torch_fbsde.policies.interface import Interface
from torch_fbsde.policies.lookahead import LookaheadPolicy
from torch_fbsde.policies.restore import UsersCode, restore_policy
from torch_fbsde.policies.search import Search
from torch_fbsde.policies.stored_dynamics import is_built_in
from torch_fbsde.policies.stored_envelope import inside_envelope, record_envelope, restore_envelope
from torch_fbsde.policies.stored_interface import KIND, record_interface, restore_interface
from torch_fbsde.policies.valued import ValuedPolicy
from torch_fbsde.problems.costs import Cost
from torch_fbsde.storage.archive import Archive, Record, write_archive
from torch_fbsde.values.coverage import Coverage


class Parts(NamedTuple):
    """The arguments of a `Controller`."""

    policy: FeedbackPolicy
    hold: Hold | None
    interface: Interface | None
    coverage: Coverage | None


def restore_controller(archive: Archive, code: UsersCode) -> Parts:
    inner = inside_envelope(archive)
    if inner.kind == KIND:
        policy, interface = restore_interface(inner, code)
    else:
        policy, interface = restore_policy(inner, code), None
    hold, coverage = restore_envelope(archive, policy)
    return Parts(policy, hold, interface, coverage)


def save_controller(parts: Parts, path: Path) -> None:
    """Write it, if what `load` would make of the file acts alike."""
    modules = nn.ModuleList(parts)  # type: ignore[arg-type]
    own = Parts(*working_copy(modules, torch.float64, torch.device("cpu")))
    if own.interface is None:
        record = own.policy.record()
    else:
        record = record_interface(own.interface, own.policy)
    record = record_envelope(record, own.hold, own.coverage)
    remedy = (
        "Nothing was written. Your functions must give the same answer at each call, and a change "
        "to a built-in class belongs in a subclass. Or save solution.standalone()."
    )
    try:
        restored = restore_controller(Archive.of(record, path), _code_for_load(own, record))
    except ValueError as error:
        raise ValueError(f"This controller's file would not load: {error} {remedy}") from error
    graph = ControllerGraph(own.policy, own.hold, own.interface)
    loaded = ControllerGraph(restored.policy, restored.hold, restored.interface).eval()
    if gap := disagreement(loaded, graph, list(graph.examples().values()), torch.float64):
        raise ValueError(f"A file would change this controller's controls by {gap}. {remedy}")
    write_archive(path, record)


def _code_for_load(parts: Parts, record: Record) -> UsersCode:
    """The controller's own copies of what `load` will ask for, and of nothing that it will not."""
    policy, interface = parts.policy, parts.interface
    code: dict[str, Any] = {}
    if not is_built_in(policy.dynamics):
        code["dynamics"] = policy.dynamics
    if interface and interface.filter and "sensor.table" not in record.tensors:
        code["sensor"] = interface.filter.sensor
    if isinstance(policy, ValuedPolicy) and policy.weight.function is not None:
        code["cost"] = Cost(control=policy.weight.function)
    if isinstance(policy, ValuedPolicy) and is_custom(policy.value.description):
        code["value"] = policy.value
    if isinstance(policy, LookaheadPolicy) and isinstance(policy.minimiser, Search):
        search = policy.minimiser
        code["cost"] = search.cost
        code["constraints"] = search.penalty and list(search.penalty.constraints.each)
    if isinstance(policy, GivenPolicy):
        code["initial_control"] = policy.function
    return UsersCode(**code)
