"""What stands between a caller and a policy: parameters, and a filter with its memory."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import matvec, rows_of
from torch_fbsde._core.status import warn
from torch_fbsde._native import is_tracing
from torch_fbsde.models.base import Model
from torch_fbsde.models.family import Family, Filtered
from torch_fbsde.models.filter import Filter, packed
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.governor import Governor
from torch_fbsde.problems.parameters import Columns, missing, refuse_unknown, side_by_side

_ROUNDING = 1e-6  # of a bound, which may have been given in float32
_DOUBT = 0.01  # At a probe: a belief's relative deviation, and the error of a reading.


class Interface(nn.Module):
    """A *memory* (..., 1 + ·) is zeros before the first reading, and then 1 and a belief.

    Args:
        nominal: All of the problem's parameters, at the values for which its functions were tried.
        columns: Those that the controller is told, and the hidden ones.
        bounds: (2, d), the range of the told ones that was solved for.
        required: The names of those that have no default.
        slopes: (N, m, d). If given, the policy sees the state alone, and these add the rest.
        is_strict: Whether told ones outside their range are refused, as constraints need.
        governor: It stands before the policy, if changes of the told ones need that.
    """

    bounds: Tensor
    slopes: Tensor | None

    def __init__(
        self,
        nominal: dict[str, Tensor],
        columns: tuple[Columns, Columns],
        bounds: Tensor,
        required: list[str],
        kalman: Filter | None = None,
        slopes: Tensor | None = None,
        is_strict: bool = False,
        governor: Governor | None = None,
    ) -> None:
        super().__init__()
        self.is_strict = is_strict
        self.nominal = nominal
        self.told, self.hidden = columns
        self.required = required
        self.filter = kalman
        self.memory_size = 0 if kalman is None else 1 + len(kalman.prior)
        self.register_buffer("bounds", bounds)
        self.register_buffer("slopes", slopes)
        self.governor = governor

    def values(self, given: Mapping[str, Any], like: Tensor) -> Tensor:
        """(..., d): the told parameters of a call, checked, beside its inputs `like` (..., ·)."""
        told = self.joined(given, like)
        if not is_tracing():
            self.watch_range(told)
        return told

    def joined(self, given: Mapping[str, Any], like: Tensor) -> Tensor:
        """The same, with no warning if they are outside their range."""
        refuse_unknown(given, self.nominal, self.hidden)
        values = {name: each for name, each in self.nominal.items() if name not in self.required}
        for name, value in given.items():
            values[name] = value = as_parameter(name, value, self.nominal[name].shape, like)
            if name not in self.told and not torch.allclose(value, self.nominal[name].to(value)):
                raise ValueError(
                    f"This controller holds only for the {name} that it was solved with. Leave "
                    f"{name} out, solve again, or use a Replanner."
                )
        for name in (name for name in self.told if name not in values):
            raise missing(name)
        try:
            return self.told.join(values, like)
        except RuntimeError as error:
            shapes = {name: tuple(values[name].shape) for name in given}
            raise ValueError(
                f"The parameters have the shapes {shapes}, beside a batch of shape "
                f"{tuple(like.shape[:-1])}. Pass one value of each, or one per state."
            ) from error

    def covers(self, told: Tensor) -> Tensor:
        """(...): whether the told parameters (..., d) are in the range that was solved for."""
        return ~self._is_outside(told).any(-1)

    def _is_outside(self, told: Tensor) -> Tensor:
        slack = _ROUNDING * self.bounds.abs().amax(0)
        return (told < self.bounds[0] - slack) | (told > self.bounds[1] + slack)

    def watch_range(self, told: Tensor) -> None:
        """Refuse or warn of told parameters (..., d) outside the range that was solved for."""
        lower, upper = self.bounds
        is_outside = self._is_outside(told)
        if is_outside.any():
            k = int(is_outside.nonzero()[0, -1])
            span = f"{lower[k]:g} to {upper[k]:g}" if lower[k] < upper[k] else f"only {lower[k]:g}"
            fault = f"{self.told.labels()[k]} is outside the range that was solved for, {span}"
            remedy = "Solve with a distribution that covers it."
            if self.is_strict:
                raise ValueError(f"{fault}, where the constraints may not hold. {remedy}")
            warn(f"{fault}, so the control is extrapolated. {remedy}")

    def forward(
        self, policy: FeedbackPolicy, step: Tensor, y: Tensor, told: Tensor, memory: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """From states or readings `y` (..., ·): the controls, the next memory and the belief."""
        if self.slopes is not None:
            added = matvec(rows_of(self.slopes, policy.row(step)), told - self.bounds[0])
            return policy.clip(policy(step, y) + added), memory, memory
        if self.filter is None:
            return self._control(policy, step, side_by_side(y, told)), memory, memory
        t, dt = policy.time_and_length(step)
        before = torch.where(memory[..., :1] > 0, memory[..., 1:], self.filter.prior)
        belief = self.filter.update(before.expand(*y.shape[:-1], -1), t, y, told)
        u = self._control(policy, step, self.filter.shown(belief, told))
        ahead = self.filter.predict(belief, t, u, dt, told)
        return u, torch.cat([torch.ones_like(ahead[..., :1]), ahead], -1), belief

    def _control(self, policy: FeedbackPolicy, step: Tensor, seen: Tensor) -> Tensor:
        if self.governor is not None:
            seen = self.governor(policy.row(step), seen)
        return policy(step, seen)

    def probes(self, policy: FeedbackPolicy) -> tuple[Tensor, ...]:
        """Arguments of `forward` at the policy's probes: steps, y, told and memory."""
        steps, seen = policy.probes()
        n = policy.dynamics.state_dim
        x = seen[:, :n]
        others = seen[:, n:]
        told = others[:, : self.told.size] if self.slopes is None else self.bounds[0]
        told = told.expand(len(x), -1).clamp(self.bounds[0], self.bounds[1])
        if self.filter is None:
            return steps, x, told, x[:, :0]
        mean = side_by_side(x, self.filter.prior[n : self.filter.size])
        belief = packed(mean, (_DOUBT * (1 + mean.abs())).square().diag_embed())
        readings = self.filter.expected(belief, policy.times[steps], told) + _DOUBT
        return steps, readings, told, side_by_side(x.new_ones(1), belief)


def decided(
    policy: FeedbackPolicy, interface: Interface | None, step: Tensor, x: Tensor, told: Tensor
) -> Tensor:
    """The controls (..., m) of a controller without a memory, for `told` parameters (..., d)."""
    if interface is None or not told.shape[-1]:
        return policy(step, x)
    return interface(policy, step, x, told, x[..., :0])[0]


def as_parameter(name: str, value: Any, shape: torch.Size, like: Tensor) -> Tensor:
    """A call's value (..., *shape), in the dtype of `like`."""
    try:
        value = torch.as_tensor(value, dtype=like.dtype, device=like.device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a number or a list of numbers, not {value!r}.") from error
    value = value.reshape(shape) if shape.numel() == 1 and not value.dim() else value
    if value.shape[max(value.dim() - len(shape), 0) :] != shape:
        wanted = ", ".join(["...", *map(str, shape)])
        raise ValueError(f"{name} has shape {tuple(value.shape)}. Pass shape ({wanted}).")
    if not is_tracing() and not value.isfinite().all():
        raise ValueError(f"{name} contains NaN or infinity. Pass finite numbers.")
    return value


def interface_of(
    model: Model, slopes: Tensor | None = None, governor: Governor | None = None
) -> Interface:
    """Without `slopes`, a policy that was solved for plain numbers holds for those alone."""
    table = model.parameters
    is_told = isinstance(model, Family) or slopes is not None
    told = table.told if is_told else Columns()
    kalman = model.filter if isinstance(model, Filtered) else None
    parts = (told, table.hidden), table.bounds(told).to(model.device), table.drawn, kalman, slopes
    is_strict = model.constraints.size > 0 and slopes is None
    return Interface(table.nominal(), *parts, is_strict, governor)
