"""A controller's way into its file, and back."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch

from torch_fbsde._core.copies import working_copy
from torch_fbsde.policies.agreement import disagreement
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.exported import Graph
from torch_fbsde.policies.given import GivenPolicy
from torch_fbsde.policies.interface import Interface
from torch_fbsde.policies.minimising import MinimisingPolicy
from torch_fbsde.policies.restore import UsersCode, restore_policy
from torch_fbsde.policies.stored_dynamics import is_built_in
from torch_fbsde.policies.stored_interface import KIND, record_interface, restore_interface
from torch_fbsde.policies.valued import ValuedPolicy
from torch_fbsde.problems.costs import Cost
from torch_fbsde.storage.archive import Archive, Record, write_archive


def restore_controller(
    archive: Archive, code: UsersCode
) -> tuple[FeedbackPolicy, Interface | None]:
    if archive.kind == KIND:
        return restore_interface(archive, code)
    return restore_policy(archive, code), None


def save_controller(
    policy: FeedbackPolicy, interface: Interface | None, notes: dict[str, Any], path: Path
) -> None:
    """Write it with these `notes` in the header, if what `load` would make of that acts alike."""
    graph = working_copy(Graph(policy, interface), torch.float64, torch.device("cpu"))
    if graph.interface is None:
        record = graph.policy.record()
    else:
        record = record_interface(graph.interface, graph.policy)
    record = record._replace(header=record.header | notes)
    remedy = (
        "Nothing was written. Your functions must give the same answer at each call, and a change "
        "to a built-in class belongs in a subclass. Or save solution.standalone()."
    )
    try:
        restored = restore_controller(Archive.of(record, path), _code_for_load(graph, record))
    except ValueError as error:
        raise ValueError(f"This controller's file would not load: {error} {remedy}") from error
    loaded = Graph(*restored).eval()
    if gap := disagreement(loaded, graph, list(graph.examples().values()), torch.float64):
        raise ValueError(f"A file would change this controller's controls by {gap}. {remedy}")
    write_archive(path, record)


def _code_for_load(graph: Graph, record: Record) -> UsersCode:
    """The controller's own copies of what `load` will ask for, and of nothing that it will not."""
    policy, interface = graph.policy, graph.interface
    code: dict[str, Any] = {}
    if not is_built_in(policy.dynamics):
        code["dynamics"] = policy.dynamics
    if interface and interface.filter and "sensor.table" not in record.tensors:
        code["sensor"] = interface.filter.sensor
    if isinstance(policy, ValuedPolicy) and policy.weight.function is not None:
        code["cost"] = Cost(control=policy.weight.function)
    if isinstance(policy, ValuedPolicy) and _has_custom_part(policy.value.description):
        code["value"] = policy.value
    if isinstance(policy, MinimisingPolicy):
        code["cost"] = policy.cost
        code["constraints"] = policy.penalty and list(policy.penalty.constraints.each)
    if isinstance(policy, GivenPolicy):
        code["initial_control"] = policy.function
    return UsersCode(**code)


def _has_custom_part(basis: dict[str, Any]) -> bool:
    return basis["kind"] == "custom" or any(map(_has_custom_part, basis["parts"]))
