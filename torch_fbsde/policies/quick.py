"""A controller's call as one kernel. Whatever is unusual or wrong is left to the plain call."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.overrides import has_torch_function

from torch_fbsde._core.grid import step_by_bisection
from torch_fbsde._native import PATIENCE, Call, is_tracing
from torch_fbsde.policies.hold import is_past
from torch_fbsde.policies.interface import decided

_FLOATS = {np.dtype(np.float32), np.dtype(np.float64)}
_NEEDS_GRADIENT = operator.attrgetter("requires_grad")
_TIMES = (float, int, np.float64)
_STATES_IN_A_CALL = 64  # A larger batch counts as several calls, and so is compiled sooner.


def plain_numbers(given: Any) -> np.ndarray | None:
    """A view or a copy of floats on the CPU that no derivative follows. Otherwise None."""
    if type(given) is Tensor:
        is_plain = given.is_cpu and given.dtype in (torch.float32, torch.float64)
        if not is_plain or given.requires_grad or forward_ad.unpack_dual(given).tangent is not None:
            return None
        return given.numpy(force=True)
    try:
        array = np.asarray(given, None if hasattr(given, "dtype") else np.float64)
    except (TypeError, ValueError, RuntimeError):
        return None
    return array if array.dtype in _FLOATS and not isinstance(given, Tensor) else None


class _Prepared(NamedTuple):
    call: Call
    width: int  # of a state, or of the readings
    told: dict[str, tuple[int, ...]]  # their shapes
    tensors: list[Tensor]  # all of the controller's


def _flat(controller: Any, t: Tensor, x: Tensor, *parameters: Tensor) -> Tensor:
    """(B, m + 1): the controls, and then 0 if the plain call would have nothing to say."""
    t = t[..., 0]
    told = torch.cat(parameters, -1) if parameters else None
    step = step_by_bisection(controller.times, t).clamp(max=controller.acting.last_step)
    is_sound = (t + x.sum(-1)).abs() < torch.inf
    if controller.has_end:
        is_sound = is_sound & ~is_past(controller.times, t)
    if told is None:
        u = controller.acting(step, x)
    else:
        is_sound = is_sound & controller.interface.covers(told) & (told.sum(-1).abs() < torch.inf)
        u = decided(controller.acting, controller.interface, step, x, told)
    return torch.cat([u, (~is_sound).to(u.dtype).unsqueeze(-1)], -1)


def _flat_filtered(
    controller: Any, step: Tensor, y: Tensor, memory: Tensor, *parameters: Tensor
) -> Tensor:
    """The same for one with a sensor. The next memory and the belief follow the controls."""
    interface = controller.interface
    is_sound = ~(y.abs() == torch.inf).any(-1)
    told = y[..., :0]
    if parameters:
        told = torch.cat(parameters, -1)
        is_sound = is_sound & interface.covers(told) & (told.sum(-1).abs() < torch.inf)
    found = interface(controller.acting, step[..., 0].long(), y, told, memory)
    return torch.cat([*found, (~is_sound).to(y.dtype).unsqueeze(-1)], -1)


class QuickCall:
    """It takes over once the controller has been called often enough to repay compiling."""

    def __init__(self) -> None:
        self._calls = 0
        self._prepared: _Prepared | None = None

    def __reduce__(self) -> Any:
        return QuickCall, ()

    def __call__(
        self, controller: Any, t: Any, x: Any, parameters: Mapping[str, Any]
    ) -> Tensor | None:
        """The controls, or None."""
        if _is_followed(x, t):
            return None
        times = t if type(t) in _TIMES else plain_numbers(t)
        states = plain_numbers(x)
        outputs = self._outputs(controller, times, states, (), parameters)
        if outputs is None or states is None:
            return None
        return torch.from_numpy(outputs.astype(states.dtype))

    def filtered(
        self,
        controller: Any,
        step: Any,
        readings: Any,
        memory: Tensor,
        parameters: Mapping[str, Any],
    ) -> tuple[Tensor, Tensor, Tensor] | None:
        """The controls, the next memory and the belief, or None."""
        if _is_followed(readings):
            return None
        y = plain_numbers(readings)
        before = plain_numbers(memory)
        if y is None or before is None:
            return None
        if before.shape[:-1] != y.shape[:-1]:  # It is the first call, or another batch.
            return None
        size = before.shape[-1]
        outputs = self._outputs(controller, step, y, (before.reshape(-1, size),), parameters)
        if outputs is None:
            return None
        m = outputs.shape[-1] - (2 * size - 1)
        u = torch.from_numpy(outputs[..., :m].astype(y.dtype))
        return (
            u,
            torch.from_numpy(outputs[..., m : m + size]),
            torch.from_numpy(outputs[..., m + size :]),
        )

    def _outputs(
        self,
        controller: Any,
        when: Any,
        inputs: np.ndarray | None,
        others: tuple[np.ndarray, ...],
        parameters: Mapping[str, Any],
    ) -> np.ndarray | None:
        """(..., ·), for `inputs` (..., ·) at a time or a step `when`, which may be (...) too."""
        if inputs is None or when is None or not inputs.ndim or not inputs.size:
            return None
        batch = inputs.shape[:-1]
        count = inputs.size // inputs.shape[-1]
        prepared = self._prepared or self._prepare(controller, count)
        if prepared is None or inputs.shape[-1] != prepared.width:
            return None
        if torch.is_grad_enabled() and any(map(_NEEDS_GRADIENT, prepared.tensors)):
            return None
        if isinstance(when, np.ndarray):
            if when.shape not in ((), batch):
                return None
            when = when.reshape(-1, 1)
        told = _told(prepared.told, parameters, batch)
        if told is None:
            return None
        outputs = prepared.call.compiled(count, when, inputs.reshape(count, -1), *others, *told)
        if outputs is None:
            if prepared.call.may_compile:  # Its tensors may have been replaced.
                prepared.tensors[:] = _tensors(controller)
            return None
        if outputs[0, -1] if count == 1 else outputs[:, -1].any():
            return None
        return outputs[:, :-1].reshape(*batch, -1)

    def _prepare(self, controller: Any, count: int) -> _Prepared | None:
        self._calls += 1 + count // _STATES_IN_A_CALL
        times = controller.times
        is_usual = times.is_cpu and times.dtype == torch.float64
        if self._calls <= PATIENCE or not (is_usual and controller.policy.suits_loops()):
            return None
        interface = controller.interface
        told = dict(interface.told) if interface else {}
        function: Callable[..., Tensor] = _flat
        widths = [controller.dynamics.state_dim]
        if controller.memory_size:
            function = _flat_filtered
            widths = [interface.filter.sensor.size, controller.memory_size]
        columns = [1, *widths, *(math.prod(shape) for shape in told.values())]
        call = Call(
            functools.partial(function, controller), columns, lambda: [*controller.children()]
        )
        self._prepared = _Prepared(call, widths[0], told, _tensors(controller))
        return self._prepared


def _is_followed(*given: Any) -> bool:
    """Whether a trace or a mode of PyTorch has to see the operations on them."""
    return is_tracing() or torch.jit.is_tracing() or has_torch_function(given)


def _tensors(module: nn.Module) -> list[Tensor]:
    return [*module.buffers(), *module.parameters()]


def _told(
    shapes: Mapping[str, tuple[int, ...]], given: Mapping[str, Any], batch: tuple[int, ...]
) -> list[np.ndarray] | None:
    """Each (1, ·) or (B, ·), if exactly these parameters are given, once or for each state."""
    if given.keys() != shapes.keys():
        return None
    columns = []
    for name, shape in shapes.items():
        value = plain_numbers(given[name])
        if value is None or value.shape not in (shape, batch + shape):
            return None
        columns.append(value.reshape(1 if value.shape == shape else math.prod(batch), -1))
    return columns
