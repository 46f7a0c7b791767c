"""Bring a controller's file, an FBSDE's solution or a run's config to the present format.

In a config of version 1 a method could be a string, and `solver` had the keys `method`, `warmup`,
`target` and `exploration`. All four now go into the config's `method`.
"""

from __future__ import annotations

import dataclasses
from typing import Any

from torch_fbsde._core.status import Status
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.storage.archive import Archive

# What the header of a policy means by leaving these out:
_POLICY_DEFAULTS: dict[str, Any] = {
    "aversion": 0.0,
    "weighs_noise": False,
    "nodes": 0,
    "quaternions": [],
    "environment": None,
}
_LAST_STEP = -1


def upgraded_archive(archive: Archive) -> Archive:
    if archive.kind == "fbsde":
        return _with_a_status(archive) if archive.version == 1 else archive
    if archive.kind == "value":
        return archive
    header = _POLICY_DEFAULTS | archive.header
    if "policy" in header:  # A controller with parameters or a sensor has its policy's inside.
        header["policy"] = _POLICY_DEFAULTS | header["policy"]
        header.setdefault("is_strict", False)
    if "filter" in header:  # Without `turns`, only readings of periodic states wrap.
        header["filter"] = {"substeps": 1, "turns": None} | header["filter"]
    if archive.kind != "envelope":  # Without one, the last step's policy holds past the horizon.
        header["envelope"] = {"kind": archive.kind, "version": archive.version, "hold": _LAST_STEP}
    return dataclasses.replace(archive, header=header)


def _with_a_status(archive: Archive) -> Archive:
    """Version 1 says only whether the solve converged, and if not, why."""
    facts: dict[str, Any] = archive.header["facts"]
    if facts.pop("converged"):
        facts["status"] = Status.CONVERGED
    elif facts["reason"].startswith("It was still"):
        facts["status"] = Status.ITERATION_LIMIT
    elif facts["reason"].startswith("The paths diverge"):
        facts["status"] = Status.DIVERGED
    else:
        facts["status"] = Status.FIT_FAILED
    return archive


Node = dict[str, Any]  # one that Hydra instantiates


def _node(name: str, **fields: Any) -> Node:
    return {"_target_": f"torch_fbsde.methods.{name}", **fields}


_STRINGS = {
    "auto": _node("Auto"),
    "local": _node("Auto", learn=False),
    "learned": _node("Auto", learn=True),
    "wide": _node("ValueIteration"),
}
_OF_GIRSANOV = {"target": "one_step", "exploration": 1}  # with their defaults


def upgraded_config(config: dict[str, Any], problem: Any) -> dict[str, Any]:
    """`problem` is the config's system, since what `warmup: false` meant depends on it."""
    if config["format_version"] > 1:
        return config
    solver = dict(config["solver"])
    config = config | {"format_version": 2, "solver": solver}
    if not isinstance(problem, ControlProblem):
        return config
    solver.pop("sampling", None)  # It had no effect.
    method = solver.pop("method", None) or config.get("method") or "auto"
    plans = solver.pop("warmup", None) is not False
    girsanov = {k: v for k, v in _fields_of_girsanov(solver).items() if v != _OF_GIRSANOV[k]}
    members = _members(method, problem, plans, girsanov)
    return config | {"method": members[0] if len(members) == 1 else _node("Chain", _args_=members)}


def _fields_of_girsanov(node: Node) -> Node:
    """Take them out of the `node`, and return those that were set."""
    fields = {name: node.pop(name, None) for name in _OF_GIRSANOV}
    return {name: value for name, value in fields.items() if value is not None}


def _members(
    method: Node | str, problem: ControlProblem, plans: bool, girsanov: Node
) -> list[Node]:
    """The methods that now do in turn what `method` did under those options."""
    node = dict(_STRINGS[method] if isinstance(method, str) else method)
    name = node["_target_"].removeprefix("torch_fbsde.methods.")
    if name == "Chain":
        return [
            part for each in node["_args_"] for part in _members(each, problem, plans, girsanov)
        ]
    if name == "Girsanov":
        own = _fields_of_girsanov(node)
        return [node | girsanov | own]
    if name != "Auto" or (plans and not girsanov):
        return [node]
    learn = node.get("learn")
    is_episodic = problem.is_endless or problem.stop is not None
    suits_a_grid = is_episodic and not problem.is_family and len(problem.x0) <= 2
    if learn is None and (problem.domain is not None or suits_a_grid):
        return [node if plans else _node("ValueIteration")]
    if is_episodic or problem.is_family:
        return [node if plans else _node("ActorCritic")]
    before = [_node("TrajectoryOptimisation")] if plans else []
    after = [_node("ActorCritic")] if learn else []
    if plans and "target" not in girsanov:  # Learning may still follow by Auto's rules.
        after = [node]
    return [*before, _node("Girsanov", **girsanov), *after]
