"""Turn users' arguments into tensors, or say what is wrong with them."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)


def as_tensor(name: str, value: Any, allow_infinite: bool = False) -> Tensor:
    """`value` as a float64 CPU tensor of its own, free of NaN."""
    try:
        with torch.inference_mode(False):
            tensor = torch.as_tensor(value, dtype=torch.float64).detach().cpu().clone()
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a number or a list of numbers, not {value!r}.") from error
    if tensor.isnan().any() or not (allow_infinite or tensor.isfinite().all()):
        raise ValueError(f"{name} contains NaN or infinity. Pass finite numbers.")
    return tensor


def as_vector(name: str, value: Any, size: int, unit: str) -> Tensor:
    """`value` as a (size,) tensor, with one entry per `unit`."""
    vector = torch.atleast_1d(as_tensor(name, value))
    if vector.shape != (size,):
        raise ValueError(
            f"{name} has shape {tuple(vector.shape)}. Pass {size} numbers, one per {unit}."
        )
    return vector


def as_number(name: str, value: Any, minimum: float | None = None, strict: bool = False) -> float:
    """A finite number that is at least `minimum`, or above it if `strict`."""
    tensor = as_tensor(name, value)
    if tensor.numel() != 1:
        raise ValueError(f"{name} must be one number, not {value!r}. Write decimals with a point.")
    number = float(tensor)
    if minimum is not None and (number < minimum or (strict and number == minimum)):
        bound = "greater than" if strict else "at least"
        raise ValueError(f"{name} is {number:g}. Pass a number {bound} {minimum:g}.")
    return number


def as_positive(name: str, value: Any) -> float:
    return as_number(name, value, 0, strict=True)


def as_count(name: str, value: Any, minimum: int = 1, maximum: float = float("inf")) -> int:
    """A whole number in a range. Floats such as 1e6 count as whole."""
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
    """A (lower, upper) pair as a (2, size) tensor. Each side is one number or `size` of them."""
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


def as_periodic(value: Any, size: int) -> tuple[int, ...]:
    """The indices of the periodic coordinates, sorted."""
    if value is None:
        return ()
    indices = value.tolist() if hasattr(value, "tolist") else value
    indices = indices if hasattr(indices, "__iter__") else [indices]
    return tuple(sorted({as_count("An index in periodic", i, 0, size - 1) for i in indices}))


def call(function: Callable[..., Any], x: Tensor, *arguments: Any) -> Tensor:
    """Call a user's function of the states `x`, and return its result in their dtype.

    A function that closes over float32 weights cannot take float64, so it is given float32.
    """
    try:
        result = function(*arguments)
    except RuntimeError as error:
        if x.dtype != torch.float64 or not (
            "dtype" in str(error) or "type Double" in str(error) or "found Double" in str(error)
        ):
            raise
        result = function(*(a.float() if isinstance(a, Tensor) else a for a in arguments))
    if isinstance(result, Tensor) and result.dtype == x.dtype and result.device == x.device:
        return result
    return torch.as_tensor(result, dtype=x.dtype, device=x.device)


def times_like(t: Tensor | float, x: Tensor) -> Tensor:
    """`t` with the shape of `x[..., 0]`, as users' functions receive it."""
    return torch.as_tensor(t, dtype=x.dtype, device=x.device).expand(x.shape[:-1])


def probe(
    name: str,
    function: Callable[..., Any],
    x: Tensor,
    arguments: tuple[Any, ...],
    tail: tuple[int | None, ...],
    constant: bool = False,
) -> Tensor:
    """Try a user's function on a batch of states `x`; it must return (..., *tail).

    None in `tail` stands for any size. With `constant`, `tail` alone is accepted too.
    """
    batch = tuple(x.shape[:-1])
    wanted = "(" + ", ".join(["...", *("p" if size is None else str(size) for size in tail)]) + ")"
    try:
        result = call(function, x, *arguments)
    except NotImplementedError as error:
        raise ValueError(f"{name} is not defined. Define it to return shape {wanted}.") from error
    except (RuntimeError, IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"{name} failed on states of shape {tuple(x.shape)}: {error}. It must accept any "
            f"leading dimensions (index with x[..., k]) and return a tensor of shape {wanted}."
        ) from error
    split = result.dim() - len(tail)
    leading, trailing = tuple(result.shape[:split]), result.shape[split:]
    fits = split >= 0 and all(want in (None, got) for want, got in zip(tail, trailing, strict=True))
    if not fits or not (leading == batch or (constant and leading == ())):
        raise ValueError(
            f"{name} returned shape {tuple(result.shape)} for states of shape {tuple(x.shape)}. "
            f"Return shape {wanted}, where ... is {batch}."
        )
    if not result.isfinite().all():
        raise ValueError(
            f"{name} returned NaN or infinity at the start state (time step 0). "
            "Check its parameters, and any division, root or logarithm in it."
        )
    return result


def probe_batch(x0: Tensor, *other_sizes: int) -> Tensor:
    """Copies of `x0` (a, b, n), with a and b unlike any size that a wrong result might have."""
    sizes = [size for size in (3, 5, 7, 11, 13) if size not in (len(x0), *other_sizes)]
    return x0.expand(*sizes[:2], -1).clone()


def working_copy(module: Module, dtype: torch.dtype, device: torch.device) -> Module:
    """A frozen copy for the solver, so that solving never changes the user's module."""
    try:
        duplicate = copy.deepcopy(module)
    except (TypeError, RuntimeError):  # It holds a lock, a file or part of an autograd graph.
        return module
    for part in duplicate.modules():
        for name, value in list(vars(part).items()):
            if isinstance(value, Tensor):  # Plain attributes would not follow .to().
                delattr(part, name)
                part.register_buffer(name, value, persistent=False)
    return duplicate.to(device, dtype).eval().requires_grad_(False)
