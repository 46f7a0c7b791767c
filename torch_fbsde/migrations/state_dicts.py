"""The earlier keys in the `state_dict` of a controller or a quadratic cost."""

from __future__ import annotations

from typing import Any

_OF_MINIMISERS = ("slopes", "starts", "durations", "scan", "spacings", "reaches", "fractions")
# From the beginning of an earlier key to what it is now. They apply in this order.
CONTROLLER = {
    "law": "policy",
    "_value": "policy.value",
    "_transition": "policy.transition",
    "_weight": "policy.weight",
    "_gains": "policy.slopes",
    "_spacings": "policy.spacings",
    "limits": "policy.limits",
    **{
        f"policy.{name}": f"policy.minimiser.{name}"
        for name in (*_OF_MINIMISERS, "cost", "penalty")
    },
}
QUADRATIC_COST = {"_fixed_target": "_goal.values", "_moving_target": "_goal.function"}


def rename_keys(state_dict: dict[str, Any], prefix: str, names: dict[str, str]) -> None:
    """Rename in place the keys of the module whose own begin with `prefix`."""
    for earlier, present in names.items():
        for key in list(state_dict):
            if f"{key}.".startswith(f"{prefix}{earlier}."):
                state_dict[prefix + present + key.removeprefix(prefix + earlier)] = state_dict.pop(
                    key
                )
