"""The solver's part of a Lightning checkpoint."""

from __future__ import annotations

import json
from typing import Any

from torch_fbsde._core.status import status_of_version_1
from torch_fbsde.methods.chain import Iteration, solver_mode
from torch_fbsde.storage.archive import nearly_equal

CHECKPOINT_KEY, CHECKPOINT_VERSION = "torch_fbsde", 2


def pack(iteration: Iteration) -> dict[str, Any]:
    with solver_mode():
        return {
            "version": CHECKPOINT_VERSION,
            "settings": json.dumps(iteration.settings()),
            "fingerprint": iteration.fingerprint(),
            "initial_control": iteration.guess_fingerprint(),
            "state": iteration.state_dict(),
        }


def _from_version_1(saved: dict[str, Any]) -> dict[str, Any]:
    """It has no record of `initial_control`, so a change to that cannot be noticed."""
    state = dict(saved["state"])
    failure = state["failure"]
    state |= {
        "at_rest": state.pop("converged"),
        "failure": failure and [str(status_of_version_1(failure)), failure],
        "plan_settled": bool(state.get("plan")),
        "stalled": False,
        "size": float("inf"),
    }
    return saved | {"version": 2, "initial_control": None, "state": state}


def unpack(saved: Any, iteration: Iteration) -> None:
    """Continue `iteration` from `saved`, unless that is of another problem or other settings."""
    if not isinstance(saved, dict):
        raise ValueError(
            "This checkpoint was not written by torch-fbsde. Pass one from FBSDEModule."
        )
    if saved["version"] > CHECKPOINT_VERSION:
        raise ValueError(
            f"This checkpoint has the newer format version {saved['version']}. Upgrade torch-fbsde."
        )
    saved = _from_version_1(saved) if saved["version"] == 1 else saved
    then, now = json.loads(saved["settings"]), json.loads(json.dumps(iteration.settings()))
    with solver_mode():
        changed = [name for name, value in then.items() if now.get(name) != value]
        guess = saved["initial_control"]
        if guess is not None and not nearly_equal(guess, iteration.guess_fingerprint()):
            changed.append("initial_control")
        if not nearly_equal(saved["fingerprint"], iteration.fingerprint()):
            changed = ["problem"]
        if changed:
            raise ValueError(
                f"Cannot resume: the {' and '.join(changed)} changed since the checkpoint. "
                "Use the original settings, or start a new run in another folder."
            )
        iteration.load_state_dict(saved["state"])
