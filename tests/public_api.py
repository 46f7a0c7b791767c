"""The exported names and their parameters. `python -m tests.public_api` prints them as JSON."""

import enum
import inspect
import json

import torch_fbsde as fb

_HOOKS = ("__init__", "__call__")


def parameters(function):
    """Each one's name, kind and default. A default that is no plain value counts as present."""
    rows = []
    for each in inspect.signature(function).parameters.values():
        plain = isinstance(each.default, bool | int | float | str | tuple | None)
        default = None if each.default is each.empty else repr(each.default) if plain else "..."
        rows.append([each.name, each.kind.name, default])
    return rows


def members(kind):
    """The public ones that this package defines, with the parameters of those that are methods."""
    if issubclass(kind, enum.Enum):
        return dict.fromkeys(kind.__members__)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torch_fbsde")]
    names = {name for base in ours for name in vars(base) if name[0] != "_" or name in _HOOKS}
    found = {name: getattr(kind, name) for name in sorted(names)}
    return {name: parameters(m) if inspect.isfunction(m) else None for name, m in found.items()}


def exported():
    """By dotted name: a function's parameters, or None for anything else."""
    table = {}
    for module in (fb, fb.methods, fb.rl, fb.systems, fb.tools):
        for name in [*module.__all__, *(["FBSDEModule", "Figures"] if module is fb else [])]:
            value, key = getattr(module, name), f"{module.__name__}.{name}"
            table[key] = parameters(value) if inspect.isfunction(value) else None
            if inspect.isclass(value):
                table |= {f"{key}.{member}": rows for member, rows in members(value).items()}
    return table


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(rows)}" for name, rows in exported().items())
    print("{\n" + ",\n".join(lines) + "\n}")
