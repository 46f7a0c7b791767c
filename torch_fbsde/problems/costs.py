"""Costs of the form g(x_T) + ∫ q(t, x) + ½ uᵀR u dt."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import identity, quadratic_form, wrap_angles
from torch_fbsde._core.arguments import as_tensor
from torch_fbsde.problems.calls import call, probe, require_signature, times_like


def _as_weight(name: str, value: Any, definite: bool) -> Tensor:
    """A number (), diagonal (k,) or symmetric matrix (k, k), checked for its sign."""
    weight = as_tensor(name, value)
    if weight.dim() > 2 or weight.numel() == 0 or weight.shape[:1] != weight.shape[-1:]:
        raise ValueError(
            f"{name} has shape {tuple(weight.shape)}. Pass a number, a diagonal or a square matrix."
        )
    _check_sign(name, weight if weight.dim() == 2 else torch.atleast_1d(weight).diag(), definite)
    return (weight + weight.T) / 2 if weight.dim() == 2 else weight


def _check_sign(name: str, matrix: Tensor, definite: bool) -> None:
    size = matrix.abs().max()
    if (matrix - matrix.mT).abs().max() > 1e-6 * size:
        raise ValueError(f"{name} is not symmetric. Pass (M + M.T) / 2.")
    lowest = float(torch.linalg.eigvalsh(matrix).min())
    if lowest <= 0 if definite else lowest < -1e-6 * size:
        kind, fix = ("definite", "above zero") if definite else ("semi-definite", "at least zero")
        raise ValueError(
            f"{name} must be positive {kind}, but it has the eigenvalue {lowest:g}. "
            f"Make every weight {fix}."
        )


def _as_matrix(weight: Tensor, size: int) -> Tensor:
    return weight if weight.dim() == 2 else weight * identity(size, weight)


def _check_size(name: str, weight: Tensor, size: int, unit: str) -> None:
    if weight.dim() and weight.shape[0] != size:
        raise ValueError(
            f"{name} has shape {tuple(weight.shape)}. Pass {size} entries, one per {unit}."
        )


class ControlWeight(nn.Module):
    """R, a constant or a function of (t, x), always returned as a matrix."""

    constant: Tensor | None

    def __init__(self, weight: Any) -> None:
        super().__init__()
        self.function = weight if callable(weight) else None
        constant = (
            None
            if callable(weight)
            else _as_weight("The control weight R (control=)", weight, True)
        )
        self.register_buffer("constant", constant)
        self.size = 0
        self._rank = 2  # of the function's result per state: number, diagonal or matrix

    def check(self, t: Tensor, x: Tensor, size: int) -> None:
        """Try the weight on states `x` (a, b, n) for `size` controls, and note its form."""
        name, self.size = "The control weight R (control=)", size
        if self.constant is not None:
            _check_size(name, self.constant, size, "control")
            self.constant = _as_matrix(self.constant, size)
            return
        assert self.function is not None
        for rank in range(3):
            try:
                probe(name, self.function, {"t": t, "x": x}, (size,) * rank, constant=True)
            except ValueError:
                if rank == 2:
                    raise
            else:
                self._rank = rank
                break
        _check_sign(name, self(t, x), definite=True)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        """(..., m, m), or (m, m) if it is constant."""
        if self.constant is not None:
            return self.constant
        assert self.function is not None
        weight = call(self.function, x, times_like(t, x), x)
        if self._rank == 2:
            return weight
        diagonal = weight if self._rank == 1 else weight.unsqueeze(-1)
        return diagonal.unsqueeze(-1) * identity(self.size, x)


class Cost(nn.Module):
    """Any state costs, with a quadratic cost on the control.

    Args:
        running: q(t, x), from (...) and (..., n) to (...). None means zero.
        terminal: g(x), from (..., n) to (...). None means zero.
        control: R, positive definite: a number, a diagonal (m,), a matrix (m, m), or a function
            R(t, x) that returns one of these per state.
    """

    def __init__(
        self,
        running: Callable[[Tensor, Tensor], Tensor] | None = None,
        terminal: Callable[[Tensor], Tensor] | None = None,
        control: Any = 1.0,
    ) -> None:
        super().__init__()
        for name, function in (("running", running), ("terminal", terminal)):
            if function is not None and not callable(function):
                raise ValueError(f"{name} must be a function. For weights, use QuadraticCost.")
        self._running, self._terminal = running, terminal
        self.control_weight = ControlWeight(control)

    def running(self, t: Tensor | float, x: Tensor) -> Tensor:
        """q: (...)."""
        if self._running is None:
            return torch.zeros_like(x[..., 0])
        return call(self._running, x, times_like(t, x), x)

    def terminal(self, x: Tensor) -> Tensor:
        """g: (...)."""
        return torch.zeros_like(x[..., 0]) if self._terminal is None else call(self._terminal, x, x)

    def move_final_time(self, time: Tensor) -> None:
        """Move the final time, for a cost whose terminal part depends on it."""

    def fit_to_problem(
        self, times: Tensor, x: Tensor, control_dim: int, periodic: tuple[int, ...]
    ) -> None:
        """Fit a problem's own copy of the cost to that problem, trying it on `x` (a, b, n)."""
        t = times_like(times[0], x)
        self.control_weight.check(t, x, control_dim)
        for name, arguments in (("running", {"t": t, "x": x}), ("terminal", {"x": x})):
            label = f"The {name} cost ({name}=)"
            if (function := getattr(self, f"_{name}")) is not None:
                require_signature(label, function, list(arguments))
            probe(label, getattr(self, name), arguments, ())


class QuadraticCost(Cost):
    """q = ½ eᵀQe and g = ½ eᵀQ_f e, where e = x − target.

    In a problem's periodic coordinates, e is taken the short way round.

    Args:
        state: Q, positive semi-definite: a number, a diagonal (n,) or a matrix (n, n).
        control: R, as for `Cost`.
        terminal: Q_f, like Q. None means zero.
        target: A state (n,), or a function from times (...) to states (..., n). None is the origin.
    """

    state_weight: Tensor
    terminal_weight: Tensor
    _fixed_target: Tensor
    _final_time: Tensor

    def __init__(self, state: Any, control: Any, terminal: Any = None, target: Any = None) -> None:
        super().__init__(control=control)
        final = 0.0 if terminal is None else terminal
        fixed = 0.0 if target is None or callable(target) else target
        self.register_buffer("state_weight", _as_weight("The weight state=", state, False))
        self.register_buffer("terminal_weight", _as_weight("The weight terminal=", final, False))
        self.register_buffer("_fixed_target", as_tensor("target", fixed))
        self.register_buffer("_final_time", torch.zeros((), dtype=torch.float64))
        self._moving_target = target if callable(target) else None
        self._periodic: tuple[int, ...] = ()

    def error(self, t: Tensor | float, x: Tensor) -> Tensor:
        """e: (..., n)."""
        if self._moving_target is None:
            target = self._fixed_target.to(x)
        else:
            target = call(self._moving_target, x, times_like(t, x))
        return wrap_angles(x - target, self._periodic)

    def running(self, t: Tensor | float, x: Tensor) -> Tensor:
        return quadratic_form(_as_matrix(self.state_weight, x.shape[-1]).to(x), self.error(t, x))

    def terminal(self, x: Tensor) -> Tensor:
        weight = _as_matrix(self.terminal_weight, x.shape[-1]).to(x)
        return quadratic_form(weight, self.error(self._final_time, x))

    def move_final_time(self, time: Tensor) -> None:
        self._final_time.copy_(time)

    def fit_to_problem(
        self, times: Tensor, x: Tensor, control_dim: int, periodic: tuple[int, ...]
    ) -> None:
        size = x.shape[-1]
        _check_size("The weight state=", self.state_weight, size, "state")
        _check_size("The weight terminal=", self.terminal_weight, size, "state")
        if self._fixed_target.shape not in ((), (size,)):
            raise ValueError(
                f"target has shape {tuple(self._fixed_target.shape)}. Pass {size} numbers, one "
                "per state, or a function of time."
            )
        if self._moving_target is not None:
            probe("target", self._moving_target, {"t": times_like(times[0], x)}, (size,), True, x)
        self.state_weight = _as_matrix(self.state_weight, size)
        self.terminal_weight = _as_matrix(self.terminal_weight, size)
        self._periodic = periodic
        self.move_final_time(times[-1])
        super().fit_to_problem(times, x, control_dim, periodic)
