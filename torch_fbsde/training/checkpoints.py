"""The solver's part of a Lightning checkpoint."""

from __future__ import annotations

import json
from typing import Any

import torch_fbsde.training.version_1 as version_1
import torch_fbsde.training.version_2 as version_2
from torch_fbsde._core.mode import solver_mode
from torch_fbsde.api.run import Run
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.storage.archive import nearly_equal

CHECKPOINT_KEY, CHECKPOINT_VERSION = "torch_fbsde", 4


def pack(run: Run) -> dict[str, Any]:
    with solver_mode():
        return {
            "version": CHECKPOINT_VERSION,
            "settings": json.dumps(run.settings()),
            "fingerprint": run.fingerprint(),
            "initial_control": run.guess_fingerprint(),
            "own_code": run.own_code,
            "is_affine": isinstance(getattr(run, "model", None), AffineModel),
            "state": run.state_dict(),
        }


def unpack(saved: dict[str, Any], run: Run) -> None:
    """Continue `run` from `saved`, unless that is of another problem or other settings."""
    if saved["version"] > CHECKPOINT_VERSION:
        raise ValueError(
            f"This checkpoint has the newer format version {saved['version']}. Upgrade torch-fbsde."
        )
    is_old = saved["version"] == 1  # It has no record of `initial_control`.
    state = version_1.chain_state(saved["state"]) if is_old else saved["state"]
    if saved["version"] < 3:
        state = version_2.loop_state(state, run)
    if saved["version"] < 4:  # It has no record of earlier stages, nor of the user's own code.
        state = state | {"finished": []}
        saved = saved | {"own_code": run.own_code}
    then, now = json.loads(saved["settings"]), json.loads(json.dumps(run.settings()))
    changed = [name for name, value in then.items() if now.get(name) != value]
    changed = [name for name in changed if name not in run.free_settings]
    if not changed and saved["own_code"] != run.own_code:
        changed.append("class or settings of your own method, basis or regressor")
    with solver_mode():
        if not is_old and not nearly_equal(saved["initial_control"], run.guess_fingerprint()):
            changed.append("initial_control")
        present = version_1.fingerprint(run) if is_old else run.fingerprint()
    if not nearly_equal(saved["fingerprint"], present):
        changed = ["problem"]
    if changed:
        raise ValueError(
            f"Cannot resume: the {' and '.join(changed)} changed since the checkpoint. "
            "Use the original settings, or start a new run in another folder."
        )
    if is_old or saved["is_affine"]:
        version_1.keep_affine(run)
    run.restore(state)


def method_in(checkpoint: dict[str, Any]) -> str:
    """How the method of a whole Lightning checkpoint is described, or "" if it has no state."""
    saved = checkpoint.get(CHECKPOINT_KEY)
    return json.loads(saved["settings"]).get("method", "auto") if saved else ""
