"""From a composed config to the objects that it describes."""

from __future__ import annotations

import contextlib
import difflib
import functools
import inspect
import json
import re
from collections.abc import Callable, Iterable
from typing import Any

from hydra.utils import get_object
from omegaconf import OmegaConf

CONFIG_VERSION = 1
_KEYS = (
    "format_version",
    "system",
    "basis",
    "regressor",
    "trainer",
    "solver",
    "seed",
    "output_dir",
    "resume",
    "overwrite",
    "figures",
)
_HYDRA_KEYS = ("_target_", "_args_", "_partial_", "_convert_", "_recursive_")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def unknown(what: str, name: str, choices: Iterable[str]) -> str:
    """A message that offers the nearest valid choice."""
    nearest = difflib.get_close_matches(name, list(choices), 1, 0)
    return f"There is no {what} {name!r}." + (f" Did you mean {nearest[0]!r}?" if nearest else "")


def check(config: dict[str, Any]) -> dict[str, Any]:
    """The config with its top-level keys checked, and quoted numbers converted."""
    for key in config.keys() - set(_KEYS):
        raise ValueError(unknown("key", str(key), _KEYS))
    for key in {"system", "output_dir"} - config.keys():
        raise ValueError(f"The config has no {key}. Add it.")
    defaults = {
        "seed": 0,
        "resume": False,
        "overwrite": False,
        "figures": True,
        "format_version": CONFIG_VERSION,
    }
    config = config | {
        key: coerce(key, config.get(key, value), value) for key, value in defaults.items()
    }
    if config["format_version"] != CONFIG_VERSION:
        raise ValueError(
            f"The config has format_version {config['format_version']}, and this release reads "
            f"{CONFIG_VERSION}. Upgrade torch-fbsde."
        )
    for section in ("solver", "trainer"):
        values = config.get(section) or {}
        if not isinstance(values, dict):
            raise ValueError(f"{section} is {values!r}. Set its keys, as in {section}.name=value.")
        config[section] = {key: coerce(f"{section}.{key}", value) for key, value in values.items()}
    return config


def coerce(key: str, value: Any, default: Any = None) -> Any:
    """`value` with quoted numbers converted, and refused if it cannot be what `default` is."""
    if isinstance(value, str) and not isinstance(default, str):
        text = value.strip().replace("\N{MINUS SIGN}", "-")
        if _NUMBER.fullmatch(text):
            value = int(text) if text.lstrip("+-").isdigit() else float(text)
        elif text.lower() in ("true", "false"):
            value = text.lower() == "true"
        elif re.fullmatch(r"[-+]?[\d.]*,[\d.,]+([eE][-+]?\d+)?", text):
            raise ValueError(
                f"{key} is {value!r}. Write decimals with a point and no comma, or a list in "
                "brackets."
            )
    if isinstance(default, bool):
        if not isinstance(value, bool):
            raise ValueError(f"{key} is {value!r}. Pass true or false.")
    elif isinstance(default, int | float) and (isinstance(value, str | bool) or value is None):
        raise ValueError(f"{key} is {value!r}. Pass a number.")
    if isinstance(value, list):
        return [
            coerce(
                key,
                item,
                0.0
                if isinstance(default, list | tuple)
                and default
                and isinstance(default[0], int | float)
                else None,
            )
            for item in value
        ]
    return value


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except ValueError:  # A function written in C may have none, and then judges for itself.
        return inspect.signature(lambda *positional, **named: None)


def require_parameters(
    key: str, function: Callable[..., Any], names: Iterable[str]
) -> dict[str, inspect.Parameter]:
    parameters = dict(_signature(function).parameters)
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for name in set(names) - parameters.keys():
            raise ValueError(
                unknown("key", f"{key}.{name}", (f"{key}.{known}" for known in parameters))
            )
    return parameters


def _raw(key: str, node: Any) -> Any:
    """A node left for its receiver to build, as Hydra passes it."""
    return OmegaConf.create(node) if isinstance(node, dict | list) else node


def build(key: str, node: Any) -> Any:
    """Call what `_target_` names, as Hydra's `instantiate` does, but check the keys first.

    The function's other defaults are written into `node`, so that the saved config is complete.
    """
    if isinstance(node, list):
        return [build(key, item) for item in node]
    if not isinstance(node, dict):
        return node
    names = [name for name in node if name not in _HYDRA_KEYS]
    inner = build if coerce(f"{key}._recursive_", node.get("_recursive_", True), True) else _raw
    if "_target_" not in node:
        return {name: inner(f"{key}.{name}", node[name]) for name in names}
    try:
        function = get_object(str(node["_target_"]))
    except Exception as error:
        cause = error.__cause__ or error
        raise ValueError(
            f"{key}._target_ is {node['_target_']!r}, which cannot be imported ({cause!r}). Put "
            "its file in the --config-dir folder."
        ) from error
    parameters = require_parameters(key, function, names)
    for name in names:
        parameter = parameters.get(name)
        default = None if parameter is None else parameter.default
        annotation = (
            ""
            if parameter is None
            else getattr(parameter.annotation, "__name__", parameter.annotation)
        )
        scalar = annotation in ("float", "int") or (
            annotation == "_empty" and type(default) is float
        )
        if scalar and isinstance(node[name], list):
            raise ValueError(
                f"{key}.{name} is the list {node[name]}. Pass one number, with a decimal point "
                "and not a comma."
            )
        node[name] = coerce(
            f"{key}.{name}",
            node[name],
            "" if annotation == "str" else 0.0 if scalar and default is not None else default,
        )
    positional = inner(key, node.get("_args_", []))
    arguments = {name: inner(f"{key}.{name}", node[name]) for name in names}
    if node.get("_partial_"):
        return functools.partial(function, *positional, **arguments)
    try:
        given = _signature(function).bind(*positional, **arguments).arguments
    except TypeError as error:
        raise ValueError(f"{key} is incomplete: {error}.") from error
    for name in (name for name in parameters if name not in given):
        with contextlib.suppress(TypeError):  # Not every default can be written down.
            node[name] = json.loads(json.dumps(parameters[name].default))
    return function(*positional, **arguments)
