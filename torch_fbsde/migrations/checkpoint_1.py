"""Bring the state in a checkpoint from format version 1 to 2."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor


def _plan(anchors: list[Tensor], cost: float) -> list[Any]:
    """The fields of a settled `Plan`. After the planner, those of its optimum are not read."""
    states, controls = anchors[:2]
    return [states[:, 0], controls[:, 0], *[states[:0]] * 3, cost, 1.0, True, 0.0]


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
    elif "stalls" in old:
        method, own = "wide", {"patience": {"idle_steps": old["stalls"]}}
        own |= {"margins": torch.zeros(0), "holds": True, "plan": None}
    else:
        first, shrinks, fitted = old["counters"]
        method, own = "local", {"step_control": {"first": first, "tightenings": shrinks}}
        own |= {"fitted": fitted, "training_set": old["lesson"]}
        promise = old["history"][0]["value"]
        own |= {"promise": promise, "is_fragile": False, "is_sound": False}
        own |= {"plan": old["plan"] and _plan(old["plan"], promise)}
    if method != "equation":
        own |= {
            "best": old["best"] | {"tables": {}},
            "features": old["basis"],
            "undefined": "",
        }
    kept = {name: old[name] for name in ("history", "mean_paths")}
    return kept | {"method": method, "state": state | own}
