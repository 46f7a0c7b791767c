"""Bring a checkpoint of format version 2 up to date."""

from __future__ import annotations

from typing import Any

from torch_fbsde._core.mode import solver_mode
from torch_fbsde.api.control_run import ControlRun
from torch_fbsde.api.run import Run

_KEYS = {  # at any depth of a stage's state, and what each is now
    "caution": "back_offs",
    "cooling_from": "decay_from",
    "is_fragile": "has_tail_risk",
    "law": "policy",
    "premium": "tail_cost",
    "pressure": "shadow_prices",
    "survey": "normalisation",
    "tightenings": "shrinks",
}
_UNKNOWN_RULE = "An earlier release chose it."


def _renamed(value: Any) -> Any:
    if isinstance(value, dict):
        return {_KEYS.get(key, key): _renamed(item) for key, item in value.items()}
    return [_renamed(item) for item in value] if isinstance(value, list) else value


def loop_state(old: dict[str, Any], run: Run) -> dict[str, Any]:
    """Version 2 names its stages, where version 3 has their positions in the loop of `run`."""
    name, names = old["method"], [entry.name for entry in run.loop.entries]
    if name == "wide" and name not in names and isinstance(run, ControlRun):
        with solver_mode():  # In version 1, any domain got value iteration.
            run.begin(run.model, "wide")
        names = ["wide"]
    if name not in names:
        raise ValueError(
            "Cannot resume: the problem or the method changed since the checkpoint. Use the "
            "original settings, or start a new run in another folder."
        )
    ran = list(old.get("ran", names[: names.index(name)]))
    if name not in ran and ("ran" not in old or old["state"]["progress"] == "moving"):
        ran.append(name)
    # All stages had one count of iterations, which the actor-critic's raised.
    began = sum("trial_cost" not in record for record in old["history"]) * (name == "learned")
    return {
        "history": old["history"],
        "mean_paths": old["mean_paths"],
        "ran": [[names.index(each), _UNKNOWN_RULE] for each in ran if each in names],
        "method": name,
        "position": names.index(name),
        "state": _renamed(old["state"]),
        "began": [began, 0],
        "upcoming": None,
        "incumbent": None,
    }
