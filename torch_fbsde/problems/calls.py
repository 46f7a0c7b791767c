"""Call users' functions, try them before any work is done, and show a problem in words."""

from __future__ import annotations

import inspect
import random
import re
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_fbsde._core.clock import look_at_clock
from torch_fbsde._core.random import PrivateDraws
from torch_fbsde._native import call_exactly
from torch_fbsde.problems.start import Start

_TRIALS = 12  # Another thread's draws pass for a function's in at most a quarter of them.
_ELSEWHERE = re.compile("same device|expected device|out of meta tensor|device type tensor")


def call(function: Callable[..., Any], x: Tensor, *arguments: Any) -> Tensor:
    """Call a user's function of the states `x`, and return its result in their dtype.

    A function that closes over float32 weights cannot take float64, so it is given float32.
    """
    look_at_clock()
    try:
        result = call_exactly(function, *arguments)
    except RuntimeError as error:
        if x.dtype != torch.float64 or not (
            "dtype" in str(error) or "type Double" in str(error) or "found Double" in str(error)
        ):
            raise
        narrow = (a.float() if isinstance(a, Tensor) else a for a in arguments)
        result = call_exactly(function, *narrow)
    if isinstance(result, Tensor) and result.dtype == x.dtype and result.device == x.device:
        return result
    return torch.as_tensor(result, dtype=x.dtype, device=x.device)


class ElsewhereError(ValueError):
    """A user's function reads a tensor on another device than its states."""


class UndefinedError(ValueError):
    """A user's function is not finite under the control that was tried, but may be under others.

    Attributes:
        is_finite_under: From controls (P, m) to whether it is finite under each (P,).
    """

    is_finite_under: Callable[[Tensor], Tensor]


def times_like(t: Tensor | float, x: Tensor) -> Tensor:
    """`t` with the shape of `x[..., 0]`, as users' functions receive it."""
    return torch.as_tensor(t, dtype=x.dtype, device=x.device).expand(x.shape[:-1])


def show(vector: Tensor) -> str:
    """A state or a control (k,), short enough for a message."""
    entries = [f"{entry:.6g}" for entry in vector[:16].tolist()] + ["…"] * (len(vector) > 16)
    return f"[{', '.join(entries)}]"


def arguments_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    function = function.forward if isinstance(function, nn.Module) else function
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # Functions written in C may have none.
        return []


def required_arguments(function: Callable[..., Any]) -> int:
    """How many positional parameters have no default."""
    function = function.forward if isinstance(function, nn.Module) else function
    plain = getattr(function, "__func__", function)
    if inspect.isfunction(plain) and not vars(plain):  # Reading a signature takes far longer.
        required = plain.__code__.co_argcount - len(plain.__defaults__ or ())
        return required - inspect.ismethod(function)
    arguments = arguments_of(function)
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in arguments)


def takes_control(function: Callable[..., Any]) -> bool:
    """Whether a function of (t, x) has a third required parameter, which is then given `u`."""
    return required_arguments(function) > 2


def control_argument(function: Callable[..., Any], u: Tensor) -> dict[str, Tensor]:
    """What follows `t` and `x` in a call of `function`."""
    return {"u": u} if takes_control(function) else {}


def require_signature(name: str, function: Callable[..., Any], parameters: list[str]) -> None:
    """Refuse a function that cannot be called with these positional arguments."""
    function = function.forward if isinstance(function, nn.Module) else function
    try:
        signature = inspect.signature(getattr(function, "__func__", function))
    except (TypeError, ValueError):  # Functions written in C may have none.
        return
    expected = ["self"] * inspect.ismethod(function) + parameters
    try:
        signature.bind(*expected)
    except TypeError:
        given = (str(p.replace(annotation=p.empty)) for p in signature.parameters.values())
        raise ValueError(
            f"{name} takes ({', '.join(given)}). Define it to take ({', '.join(expected)})."
        ) from None


def probe(
    name: str,
    function: Callable[..., Any],
    arguments: dict[str, Tensor],
    tail: tuple[int | None, ...],
    constant: bool = False,
    x: Tensor | None = None,
) -> Tensor:
    """Try a user's function on a batch of states; it must return (..., *tail).

    The states are `x`, or the argument of that name. None in `tail` stands for any size. With
    `constant`, `tail` alone is accepted too.
    """
    x = arguments["x"] if x is None else x
    batch = tuple(x.shape[:-1])
    wanted = "(" + ", ".join(["...", *("p" if size is None else str(size) for size in tail)]) + ")"
    try:
        result = call(function, x, *arguments.values())
    except (AttributeError, RuntimeError, IndexError, TypeError, ValueError) as error:
        if _ELSEWHERE.search(str(error)):
            raise ElsewhereError(
                f"{name} reads a tensor on another device than {x.device}: {error} Pass that "
                "device as device=, or keep the tensor in a module, which the solver moves."
            ) from error
        if isinstance(error, NotImplementedError):
            message = f"{name} is not defined. Define it to return shape {wanted}."
            raise ValueError(message) from error
        require_signature(name, function, list(arguments))
        raise ValueError(
            f"{name} failed on states of shape {tuple(x.shape)}: {error}. It is called with "
            f"({', '.join(arguments)}), and must accept any leading dimensions (index with "
            f"x[..., k]) and return a tensor of shape {wanted}."
        ) from error
    split = result.dim() - len(tail)
    leading = tuple(result.shape[:split])
    trailing = result.shape[split:]
    fits = split >= 0 and all(want in (None, got) for want, got in zip(tail, trailing, strict=True))
    if not fits or not (leading == batch or (constant and leading == ())):
        raise ValueError(
            f"{name} returned shape {tuple(result.shape)} for states of shape {tuple(x.shape)}. "
            f"Return shape {wanted}, where ... is {batch}, and check that it takes "
            f"({', '.join(arguments)}) in that order."
        )
    if not result.isfinite().all():
        raise _not_finite(name, function, arguments, x)
    return result


def _not_finite(
    name: str, function: Callable[..., Any], arguments: dict[str, Tensor], x: Tensor
) -> ValueError:
    where = f"{name} returned NaN or infinity at the start state {show(x.flatten(0, -2)[0])}"
    fix = "Check its parameters, and any division, root or logarithm in it."
    if "u" not in arguments:
        return ValueError(f"{where} (time step 0). {fix}")

    def is_finite_under(u: Tensor) -> Tensor:
        first = {key: each[:1, :1] for key, each in arguments.items()}
        given = {key: each.expand(len(u), *each.shape[1:]) for key, each in first.items()}
        result = call(function, given["x"], *(given | {"u": u.unsqueeze(1)}).values())
        return result.isfinite().flatten(1).all(1) if len(result) == len(u) else u[:, 0].isnan()

    undefined = UndefinedError(
        f"{where} (time step 0), under every control that was tried. {fix} If only a narrow range "
        "of controls is allowed, pass it as control_limits."
    )
    undefined.is_finite_under = is_finite_under
    return undefined


def probe_batch(x0: Tensor, *other_sizes: int) -> Tensor:
    """Copies of `x0` (a, b, n), with a and b unlike any size that a wrong result might have."""
    sizes = [size for size in (3, 5, 7, 11, 13) if size not in (len(x0), *other_sizes)]
    return x0.expand(*sizes[:2], -1).clone()


def draws_random_numbers(function: Callable[[], Tensor]) -> bool:
    """Whether it draws from a global generator, or two calls differ beyond rounding."""
    before = _shared_generators()
    with PrivateDraws(0) as draws:
        first = function().clone()
    if draws.has_drawn:
        return True
    size = float(first.nan_to_num(0, 0, 0).abs().max())
    if not torch.allclose(first, function(), rtol=1e-9, atol=1e-12 * size, equal_nan=True):
        return True
    return _shared_generators() != before and all(_moves_them(function) for _ in range(_TRIALS))


def _shared_generators() -> list[object]:
    """The states of NumPy's and Python's global generators, which all threads draw from."""
    _, words, *position = np.random.get_state()
    return [words.tobytes(), position, random.getstate()]  # type: ignore[attr-defined]


def _moves_them(function: Callable[[], Tensor]) -> bool:
    """Whether they move during a call, and stand still during a pause that is as long."""
    before = _shared_generators()
    began = time.perf_counter()
    function()
    after = _shared_generators()
    time.sleep(time.perf_counter() - began)
    return before != after == _shared_generators()


def summary(title: str, rows: dict[str, object]) -> str:
    """A line for each row that has something to say."""
    shown = {name: row for name, row in rows.items() if row}
    width = max(map(len, shown))
    return "\n".join([title, *(f"  {name:{width}}  {row}" for name, row in shown.items())])


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def of_start(x0: Tensor, start: Start | None) -> str:
    if start is None or start.distribution is None:
        return show(x0)
    return f"{type(start.distribution).__name__}, with the mean {show(x0)}"


def of_grid(times: Tensor) -> str:
    return f"{float(times[0]):g} to {float(times[-1]):g} in {counted(len(times) - 1, 'step')}"


def of_box(box: Tensor | None) -> str:
    return "" if box is None else f"{show(box[0])} to {show(box[1])}"
