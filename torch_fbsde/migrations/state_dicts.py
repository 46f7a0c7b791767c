"""The earlier keys in the `state_dict` of a controller or a quadratic cost."""

from __future__ import annotations

from typing import Any

# From the first part of an earlier key to what it is now:
CONTROLLER = {
    "law": "policy",
    "_value": "policy.value",
    "_transition": "policy.transition",
    "_weight": "policy.weight",
    "_gains": "policy.slopes",
    "_spacings": "policy.spacings",
    "limits": "policy.limits",
}
QUADRATIC_COST = {"_fixed_target": "_goal.values", "_moving_target": "_goal.function"}


def rename_keys(state_dict: dict[str, Any], prefix: str, names: dict[str, str]) -> None:
    """Rename in place the keys of the module whose own begin with `prefix`."""
    for key in list(state_dict):
        name, dot, rest = key.removeprefix(prefix).partition(".")
        if key.startswith(prefix) and name in names:
            state_dict[f"{prefix}{names[name]}{dot}{rest}"] = state_dict.pop(key)
