"""Bring a run's config from format version 1 to 2.

In version 1 a method could be a string, and `solver` had the keys `method`, `warmup`, `target`
and `exploration`. All four now go into the config's `method`.
"""

from __future__ import annotations

from typing import Any

from torch_fbsde.problems.control import ControlProblem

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


def upgraded(config: dict[str, Any], problem: Any) -> dict[str, Any]:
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
