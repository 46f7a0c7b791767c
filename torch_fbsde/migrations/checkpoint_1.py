"""Bring the state in a checkpoint from format version 1 to 2."""

from __future__ import annotations

import math
from typing import Any


def named_state(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has one flat dictionary, whose keys show the method."""
    state = {
        "progress": "failed" if old["failure"] else "at_rest" if old["converged"] else "moving"
    }
    own: dict[str, Any]
    if "result" in old:
        method, own = (
            "equation",
            dict(zip(("estimate", "error", "z_correction"), old["result"], strict=True)),
        )
        own |= {"value": old["value"], "training_set": old["lesson"]}
        own |= {"size": math.inf, "failure": old["failure"]}
    else:
        method = "control"
        own = {"best": old["best"] | {"tables": {}}}
        own["fitted"] = "stalls" in old or old["counters"][-1]
    kept = {name: old[name] for name in ("history", "mean_paths")}
    return kept | {"method": method, "state": state | own}
