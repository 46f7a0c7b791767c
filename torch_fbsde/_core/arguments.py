"""Turn users' arguments into tensors, or say what is wrong with them or missing for them."""

from __future__ import annotations

import importlib
import math
import numbers
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.status import warn


def as_tensor(name: str, value: Any, allow_infinite: bool = False) -> Tensor:
    """`value` as a float64 CPU tensor of its own, free of NaN.

    Args:
        name: The argument's, for the message.
        value: What was passed.
        allow_infinite: Whether infinite entries are accepted.

    Returns:
        The tensor.

    Raises:
        ValueError: If it does not consist of such numbers.

    Examples:
        >>> fb.tools.as_tensor("gains", [1, 2]).dtype
        torch.float64
    """
    try:
        with torch.inference_mode(False), torch.no_grad():
            tensor = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().clone()
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a number or a list of numbers, not {value!r}.") from error
    if tensor.isnan().any() or not (allow_infinite or tensor.isfinite().all()):
        raise ValueError(f"{name} contains NaN or infinity. Pass finite numbers.")
    return tensor


def as_vector(name: str, value: Any, size: int, unit: str) -> Tensor:
    """`value` as a (size,) tensor, with one entry per `unit`.

    Args:
        name: The argument's, for the message.
        value: What was passed.
        size: The number of entries.
        unit: What each entry stands for, for the message.

    Returns:
        The float64 tensor.

    Raises:
        ValueError: If it has another shape, or is not finite.

    Examples:
        >>> fb.tools.as_vector("x0", [1, 0], 2, "state").tolist()
        [1.0, 0.0]
    """
    vector = torch.atleast_1d(as_tensor(name, value))
    if vector.shape != (size,):
        raise ValueError(
            f"{name} has shape {tuple(vector.shape)}. Pass {size} numbers, one per {unit}."
        )
    return vector


def as_number(name: str, value: Any, minimum: float | None = None, strict: bool = False) -> float:
    """A finite number that is at least `minimum`, or above it if `strict`.

    Args:
        name: The argument's, for the message.
        value: What was passed.
        minimum: The least allowed, or None.
        strict: Whether the minimum itself is refused.

    Returns:
        The number.

    Raises:
        ValueError: If it is not one finite number in that range.

    Examples:
        >>> fb.tools.as_number("damping", 0, minimum=0)
        0.0
    """
    if not (isinstance(value, float) and math.isfinite(value)):
        tensor = as_tensor(name, value)
        if tensor.numel() != 1:
            raise ValueError(
                f"{name} must be one number, not {value!r}. Write decimals with a point."
            )
        value = tensor
    number = float(value)
    if minimum is not None and (number < minimum or (strict and number == minimum)):
        bound = "greater than" if strict else "at least"
        raise ValueError(f"{name} is {number:g}. Pass a number {bound} {minimum:g}.")
    return number


def as_positive(name: str, value: Any) -> float:
    """A finite number above zero.

    Args:
        name: The argument's, for the message.
        value: What was passed.

    Returns:
        The number.

    Raises:
        ValueError: If it is not one finite number above zero.

    Examples:
        >>> fb.tools.as_positive("mass", 2)
        2.0
    """
    return as_number(name, value, 0, strict=True)


def as_count(name: str, value: Any, minimum: int = 1, maximum: float = float("inf")) -> int:
    """A whole number in a range. Floats such as 1e6 count as whole.

    Args:
        name: The argument's, for the message.
        value: What was passed.
        minimum: The least allowed.
        maximum: The most allowed.

    Returns:
        The number.

    Raises:
        ValueError: If it is not whole, or is out of range.

    Examples:
        >>> fb.tools.as_count("paths", 1e3)
        1000
    """
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0
    if not whole or not minimum <= value <= maximum:
        span = (
            f"of at least {minimum}"
            if maximum == float("inf")
            else f"from {minimum} to {maximum:,}"
        )
        raise ValueError(f"{name} is {value!r}. Pass a whole number {span}.")
    return int(value)


def as_box(name: str, value: Any, size: int, allow_infinite: bool = False) -> Tensor:
    """A (lower, upper) pair as a (2, size) tensor. Each side is one number or `size` of them.

    The pair may be a mapping with those two keys.
    """
    if isinstance(value, Mapping):
        if value.keys() != {"lower", "upper"}:
            raise ValueError(f"{name} has the keys {list(value)}. Pass 'lower' and 'upper'.")
        value = value["lower"], value["upper"]
    if not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper), not {value!r}.")
    sides = [as_tensor(name, side, allow_infinite) for side in value]
    if any(side.shape not in ((), (1,), (size,)) for side in sides):
        raise ValueError(
            f"Each side of {name} must be one number or {size} of them, not {value!r}."
        )
    box = torch.stack([side.expand(size) for side in sides])
    if not (box[0] < box[1]).all():
        raise ValueError(
            f"{name} has lower {box[0].tolist()} and upper {box[1].tolist()}. "
            "Pass (lower, upper), with every lower bound below its upper one."
        )
    return box


def warn_if_ambiguous(name: str, value: Any, box: Tensor, inside: Tensor | None = None) -> None:
    """Warn if `value`, read as `box` (2, k), is as valid when read as one pair per coordinate.

    A valid box holds the point `inside` (k,).
    """
    if isinstance(value, Mapping) or any(
        as_tensor(name, side, True).numel() != 2 for side in value
    ):
        return
    other = box.T
    holds = inside is None or ((other[0] <= inside) & (inside <= other[1])).all()
    if (other[0] < other[1]).all() and holds and not torch.equal(box, other):
        (a, b), (c, d) = box.tolist()
        warn(
            f"{name} is read as (lower, upper), so the first entry lies in [{a:g}, {c:g}] and the "
            f"second in [{b:g}, {d:g}]. It could also mean one pair per entry. To be clear, pass "
            f"dict(lower=[{a:g}, {b:g}], upper=[{c:g}, {d:g}]), or for that other meaning "
            f"dict(lower=[{a:g}, {c:g}], upper=[{b:g}, {d:g}])."
        )


def as_periodic(value: Any, size: int) -> tuple[int, ...]:
    """The indices of the periodic coordinates, sorted.

    Args:
        value: An index, several, or None.
        size: The number of coordinates.

    Returns:
        The indices.

    Raises:
        ValueError: If an index is out of range.

    Examples:
        >>> fb.tools.as_periodic([2, 0], 4)
        (0, 2)
    """
    if value is None:
        return ()
    indices = value.tolist() if hasattr(value, "tolist") else value
    indices = indices if hasattr(indices, "__iter__") else [indices]
    return tuple(sorted({as_count("An index in periodic", i, 0, size - 1) for i in indices}))


def as_device(value: Any) -> torch.device:
    """One that works here, with its index. None is the CPU."""
    try:
        return torch.zeros((), dtype=torch.float64, device=value or "cpu").device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(
            f"device {value!r} cannot hold float64 tensors here ({error}). Pass 'cpu'."
        ) from error


def require_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which comes with the '{extra}' extra. In your clone of "
            f'torch-fbsde, run: pip install ".[{extra}]"'
        ) from error
