"""The solver's part of a Lightning checkpoint."""

from __future__ import annotations

import json
from typing import Any

from torch_fbsde._core.mode import solver_mode
from torch_fbsde.api.run import Run
from torch_fbsde.migrations.checkpoints import upgraded
from torch_fbsde.storage.archive import nearly_equal

CHECKPOINT_KEY, CHECKPOINT_VERSION = "torch_fbsde", 6


def pack(run: Run, seconds: float) -> dict[str, Any]:
    """`seconds` are those of all its iterations so far."""
    with solver_mode():
        return {
            "version": CHECKPOINT_VERSION,
            "settings": json.dumps(run.settings()),
            "fingerprint": run.fingerprint(),
            "initial_control": run.guess_fingerprint(),
            "own_code": run.own_code,
            "state": run.state_dict(),
            "seconds": seconds,
        }


@solver_mode()
def unpack(saved: dict[str, Any], run: Run) -> float:
    """Continue `run` from `saved`, unless that is of another problem or other settings.

    Returns the seconds that its iterations took.
    """
    if saved["version"] > CHECKPOINT_VERSION:
        raise ValueError(
            f"This checkpoint has the newer format version {saved['version']}. Upgrade torch-fbsde."
        )
    saved = upgraded(saved, run)
    then, now = json.loads(saved["settings"]), json.loads(json.dumps(run.settings()))
    changed = [name for name, value in then.items() if now.get(name) != value]
    if not changed and saved["own_code"] != run.own_code:
        changed.append("class or settings of your own method, basis or regressor")
    if not nearly_equal(saved["initial_control"], run.guess_fingerprint()):
        changed.append("initial_control")
    if not nearly_equal(saved["fingerprint"], run.fingerprint()):
        changed = ["problem"]
    if changed:
        raise ValueError(
            f"Cannot resume: the {' and '.join(changed)} changed since the checkpoint. "
            "Use the original settings, or start a new run in another folder."
        )
    run.restore(saved["state"])
    return saved["seconds"]
