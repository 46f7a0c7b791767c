"""From a composed config to the objects that it describes."""

from __future__ import annotations

import contextlib
import difflib
import inspect
import json
import re
from collections.abc import Callable, Iterable
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

CONFIG_VERSION = 2
_KEYS = (
    "format_version",
    "system",
    "method",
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
    if config["format_version"] not in range(1, CONFIG_VERSION + 1):
        raise ValueError(
            f"The config has format_version {config['format_version']}, and this release reads "
            f"1 to {CONFIG_VERSION}. Upgrade torch-fbsde."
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


def build(key: str, node: Any) -> Any:
    """What `node` describes, by Hydra's `instantiate`. Keys and numbers are checked first.

    The targets' other defaults are written into `node`, so that the saved config is complete.
    """
    if not isinstance(node, dict | list):
        return node
    return _instantiate({key: _checked(key, node)})[key]


def _instantiate(node: dict[str, Any]) -> Any:
    try:
        return instantiate(node, _convert_="all")
    except InstantiationException as error:
        if str(error).startswith("Error in call to target") and error.__cause__:
            raise error.__cause__ from error.__cause__.__cause__  # It names the cause and the fix.
        raise


def _function_of(key: str, target: str) -> Callable[..., Any]:
    """Hydra looks it up too, so that nothing is imported which it would refuse to call."""
    try:
        return instantiate({"_target_": target, "_partial_": True}).func
    except InstantiationException as error:
        if not isinstance(error.__cause__, ImportError):
            raise ValueError(f"{key}._target_ is refused by Hydra. {error}") from error
        cause = error.__cause__.__cause__ or error.__cause__
        raise ValueError(
            f"{key}._target_ is {target!r}, which cannot be imported ({cause!r}). Put its file in "
            "the --config-dir folder."
        ) from error


def _checked(key: str, node: Any) -> Any:
    """A copy of `node` for `instantiate`, with only the arguments that were given."""
    if isinstance(node, list):
        return [_checked(key, item) for item in node]
    if not isinstance(node, dict):
        return node
    names = [name for name in node if name not in _HYDRA_KEYS]
    recursive = coerce(f"{key}._recursive_", node.get("_recursive_", True), True)
    own: dict[str, Any] = {"_recursive_": recursive, "_convert_": "all" if recursive else "none"}
    if "_target_" in node:
        own |= {"_target_": str(node["_target_"]), "_partial_": bool(node.get("_partial_"))}
        _complete(key, node, names, _function_of(key, own["_target_"]))
        names += ["_args_"] * ("_args_" in node)
    elif recursive:
        own = {}
    inner = _checked if recursive else lambda key, node: node
    return own | {name: inner(f"{key}.{name}", node[name]) for name in names}


def _complete(key: str, node: Any, names: list[str], function: Callable[..., Any]) -> None:
    """Check and convert the arguments of these `names` in `node`, and add the other defaults."""
    parameters = require_parameters(key, function, names)
    for name in names:
        node[name] = _argument(f"{key}.{name}", node[name], parameters.get(name))
    if node.get("_partial_"):
        return
    try:
        bound = _signature(function).bind(*node.get("_args_", []), **dict.fromkeys(names))
    except TypeError as error:
        raise ValueError(f"{key} is incomplete: {error}.") from error
    for name in (name for name in parameters if name not in bound.arguments):
        with contextlib.suppress(TypeError):  # Not every default can be written down.
            node[name] = json.loads(json.dumps(parameters[name].default))


def _argument(key: str, value: Any, parameter: inspect.Parameter | None) -> Any:
    """`value` as its `parameter` wants it."""
    if parameter is None:
        return coerce(key, value)
    default = parameter.default
    annotation = parameter.annotation
    annotation = getattr(annotation, "__name__", annotation)
    scalar = annotation in ("float", "int") or (annotation == "_empty" and type(default) is float)
    if scalar and isinstance(value, list):
        raise ValueError(
            f"{key} is the list {value}. Pass one number, with a decimal point and not a comma."
        )
    if annotation == "str":
        return value
    return coerce(key, value, 0.0 if scalar and default is not None else default)
