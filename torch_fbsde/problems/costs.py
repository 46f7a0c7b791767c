"""Costs of the form g(x_T) + ∫ q(t, x, u) + ½ uᵀR u + Σ w |u| dt."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import torch_fbsde.migrations.state_dicts as state_dicts
from torch_fbsde._algebra.linalg import identity, matvec, quadratic_form, rows_of, wrap_angles
from torch_fbsde._core.arguments import as_tensor
from torch_fbsde._core.copies import keep_gradients
from torch_fbsde._core.grid import step_at
from torch_fbsde.problems.calls import (
    call,
    control_argument,
    probe,
    require_signature,
    takes_control,
    times_like,
)

_NAME = "The control weight R (control=)"


def as_weight(name: str, value: Any) -> Tensor:
    """A number (), diagonal (k,) or symmetric matrix (k, k), checked for its sign."""
    weight = as_tensor(name, value)
    if weight.dim() > 2 or weight.numel() == 0 or weight.shape[:1] != weight.shape[-1:]:
        raise ValueError(
            f"{name} has shape {tuple(weight.shape)}. Pass a number, a diagonal or a square matrix."
        )
    _is_definite(name, weight if weight.dim() == 2 else torch.atleast_1d(weight).diag())
    return (weight + weight.T) / 2 if weight.dim() == 2 else weight


def _is_definite(name: str, matrix: Tensor) -> bool:
    """Refuses a matrix (..., k, k) that is not even semi-definite."""
    matrix = matrix.detach()
    size = matrix.abs().max()
    if (matrix - matrix.mT).abs().max() > 1e-6 * size:
        raise ValueError(f"{name} is not symmetric. Pass (M + M.T) / 2.")
    lowest = float(torch.linalg.eigvalsh(matrix).min())
    if lowest < -1e-6 * size or (matrix.diagonal(dim1=-2, dim2=-1) < 0).any():
        raise ValueError(
            f"{name} must be positive semi-definite, but it has the eigenvalue {lowest:g}. "
            "Make every weight at least zero."
        )
    return lowest > 0


def as_matrix(weight: Tensor, size: int) -> Tensor:
    return weight if weight.dim() == 2 else weight * identity(size, weight)


def check_size(name: str, weight: Tensor, size: int, unit: str) -> None:
    if weight.dim() and weight.shape[0] != size:
        raise ValueError(
            f"{name} has shape {tuple(weight.shape)}. Pass {size} entries, one per {unit}."
        )


class ControlWeight(nn.Module):
    """R, a constant or a function of (t, x), always returned as a matrix.

    It also holds `fuel` (m,), the weights of |u|, if any is above zero.
    """

    constant: Tensor | None
    fuel: Tensor | None

    def __init__(self, weight: Any, fuel: Any = None) -> None:
        super().__init__()
        self.function = weight if callable(weight) else None
        self.register_buffer("constant", None if callable(weight) else as_weight(_NAME, weight))
        keep_gradients(self, constant=weight)
        prices = as_tensor("fuel", 0.0 if fuel is None else fuel)
        if prices.dim() > 1 or (prices < 0).any():
            raise ValueError(f"fuel is {fuel!r}. Pass one weight per control, each at least zero.")
        self.register_buffer("fuel", prices if prices.any() else None)
        self.size = 0
        self.is_definite = True
        self._rank = 2  # of the function's result per state: number, diagonal or matrix

    def check(self, t: Tensor, x: Tensor, size: int) -> None:
        """Try the weight on states `x` (a, b, n) for `size` controls, and note its form."""
        self.size = size
        if self.fuel is not None:
            check_size("fuel", self.fuel, size, "control")
            self.fuel = self.fuel.expand(size).clone()
        if self.constant is not None:
            check_size(_NAME, self.constant, size, "control")
            self.constant = as_matrix(self.constant, size)
        else:
            self._find_rank(t, x)
        self.is_definite = _is_definite(_NAME, self(t, x))

    def _find_rank(self, t: Tensor, x: Tensor) -> None:
        assert self.function is not None
        for self._rank in range(3):
            try:
                probe(_NAME, self.function, {"t": t, "x": x}, (self.size,) * self._rank, True)
            except ValueError:
                if self._rank == 2:
                    raise
            else:
                return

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


class Target(nn.Module):
    """A vector, a table with a row per grid time, or a function of time.

    A table's row holds until the next grid time, and its last row for ever.
    """

    values: Tensor
    grid: Tensor | None

    def __init__(self, name: str, target: Any) -> None:
        super().__init__()
        self.name = name
        self.function = target if callable(target) else None
        fixed = 0.0 if target is None or callable(target) else target
        self.register_buffer("values", as_tensor(name, fixed))
        keep_gradients(self, values=fixed)
        self.register_buffer("grid", None)
        self._is_even = False

    def fit(self, times: Tensor, x: Tensor, size: int, unit: str) -> None:
        """Check it against a grid (N + 1,), trying a function beside the states `x` (a, b, n)."""
        if self.function is not None:
            probe(self.name, self.function, {"t": times_like(times[0], x)}, (size,), True, x)
        if self.values.shape in ((), (size,)):
            return
        table = self.values.unsqueeze(-1) if size == self.values.dim() == 1 else self.values
        if unit == "control" and table.shape == (len(times) - 1, size):  # None acts at the end.
            table = torch.cat([table, table[-1:]])
        if table.shape != (len(times), size):
            raise ValueError(
                f"{self.name} has shape {tuple(self.values.shape)}. Pass {size} numbers, one per "
                f"{unit}; or shape {(len(times), size)}, with a row per grid time; or a function "
                "of time."
            )
        self.values = table
        self.grid = times.clone()
        steps = times.diff()
        self._is_even = bool(steps.max() - steps.min() < 1e-4 * steps.min() / len(steps))

    def forward(self, t: Tensor | float, x: Tensor) -> Tensor:
        """Something that broadcasts to (..., size), beside the states `x` (..., n)."""
        if self.function is not None:
            return call(self.function, x, times_like(t, x))
        if self.grid is None:
            return self.values.to(x)
        t = torch.as_tensor(t, dtype=x.dtype, device=x.device)
        if not self._is_even:
            return rows_of(self.values, step_at(self.grid, t))
        first, second = self.grid[:2].unbind()  # Division compiles, where a search does not.
        row = ((t - first) / (second - first) + 1e-3).clamp(0, len(self.values) - 1)
        return rows_of(self.values, row.long())


class Cost(nn.Module):
    """Any running and terminal costs, beside a quadratic and a fuel cost on the control.

    Args:
        running: q(t, x) or q(t, x, u), from (...), (..., n) and (..., m) to (...). It is given `u`
            if it has a required parameter for it. None means zero.
        terminal: g(x), from (..., n) to (...). None means zero.
        control: R, positive semi-definite: a number, a diagonal (m,), a matrix (m, m), or a
            function R(t, x) that returns one of these per state. The default is 1, or 0 if
            `running` takes `u`.
        fuel: Weights w (m,) that add Σ w |u| to the running cost.

    Raises:
        ValueError: If a weight is negative, or `running` or `terminal` is no function.

    Examples:
        >>> cost = fb.Cost(running=lambda t, x: 1 - x[..., 0].cos(), control=0.1)
        >>> cost.running(0.0, torch.zeros(2))
        tensor(0.)
    """

    def __init__(
        self,
        running: Callable[..., Tensor] | None = None,
        terminal: Callable[..., Tensor] | None = None,
        control: Any = None,
        fuel: Any = None,
    ) -> None:
        super().__init__()
        for name, function in (("running", running), ("terminal", terminal)):
            if function is not None and not callable(function):
                raise ValueError(f"{name} must be a function. For weights, use QuadraticCost.")
        self._running = running
        self._terminal = terminal
        self._passes_control = running is not None and takes_control(running)
        if control is None:
            control = 0.0 if self._reads_control() else 1.0
        self.control_weight = ControlWeight(control, fuel)

    def _reads_control(self) -> bool:
        inherited = getattr(self.running, "__func__", None) is Cost.running
        return self._passes_control if inherited else takes_control(self.running)

    def running(self, t: Tensor | float, x: Tensor, u: Tensor | None = None) -> Tensor:
        """The running cost q, without the weights `control` and `fuel`.

        Args:
            t: The time: a number, or (...).
            x: States (..., n).
            u: Controls (..., m), if q depends on them.

        Returns:
            q (...).
        """
        if self._running is None:
            return torch.zeros_like(x[..., 0])
        return call(self._running, x, times_like(t, x), x, *[u] * self._passes_control)

    def terminal(self, x: Tensor) -> Tensor:
        """The terminal cost g.

        Args:
            x: States (..., n).

        Returns:
            g (...).
        """
        return torch.zeros_like(x[..., 0]) if self._terminal is None else call(self._terminal, x, x)

    def rate_without_fuel(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """(...): all of the running cost that is smooth."""
        given = [u.expand(*x.shape[:-1], -1)] if self._reads_control() else []
        return call(self.running, x, times_like(t, x), x, *given) + self._effort(t, x, u)

    def rate_of_control(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """(...): the same, without a part that does not depend on u."""
        return self.rate_without_fuel(t, x, u) if self._reads_control() else self._effort(t, x, u)

    def control_arguments(self) -> dict[str, Tensor] | None:
        """The arguments of a `QuadraticCost` with the same `rate_of_control`, if there is one."""
        weight = self.control_weight
        if weight.constant is None or self._reads_control():
            return None
        return {"control": weight.constant} | ({} if weight.fuel is None else {"fuel": weight.fuel})

    def _effort(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return quadratic_form(self.control_weight(t, x), u)

    def has_plain_effort(self) -> bool:
        """Whether all that the control costs is ½ uᵀRu, with R definite."""
        weight = self.control_weight
        return weight.is_definite and weight.fuel is None and not self._reads_control()

    def move_final_time(self, time: Tensor) -> None:
        """Move the final time, for a cost whose terminal part depends on it."""

    def fit_to_problem(
        self, times: Tensor, x: Tensor, u: Tensor, periodic: tuple[int, ...]
    ) -> None:
        """Fit a problem's own copy to it, by trial on `x` (a, b, n) and `u` (a, b, m)."""
        at = {"t": times_like(times[0], x), "x": x}
        self.control_weight.check(at["t"], x, u.shape[-1])
        for name, arguments in (("running", at), ("terminal", {"x": x})):
            label = f"The {name} cost ({name}=)"
            own = getattr(self, f"_{name}")
            if own is not None:
                extra = control_argument(own, u) if name == "running" else {}
                require_signature(label, own, [*arguments, *extra])
            if name == "running" and self._reads_control():
                arguments = arguments | {"u": u}
            probe(label, getattr(self, name), arguments, ())


class QuadraticCost(Cost):
    """½ eᵀQe + eᵀNv + ½ vᵀRv per unit of time, and ½ eᵀQ_f e at the end.

    Here e = x − target and v = u − control_target. In a problem's periodic coordinates, e is taken
    the short way round.

    Args:
        state: Q, positive semi-definite: a number, a diagonal (n,) or a matrix (n, n).
        control: R, as for `Cost`.
        terminal: Q_f, like Q. None means zero.
        target: A state (n,), a table (N + 1, n) with a row per grid time, or a function from times
            (...) to states (..., n). None is the origin.
        cross: N (n, m). None means zero.
        control_target: The control that costs nothing, in any of the forms of `target`.
        fuel: As for `Cost`.

    Raises:
        ValueError: If a weight is not symmetric and positive semi-definite.

    Examples:
        >>> cost = fb.QuadraticCost(state=[2, 0], control=1, target=[1, 0])
        >>> float(cost.running(0.0, torch.tensor([3.0, 5.0])))
        4.0
    """

    state_weight: Tensor
    terminal_weight: Tensor
    cross_weight: Tensor | None
    _final_time: Tensor

    def __init__(
        self,
        state: Any,
        control: Any,
        terminal: Any = None,
        target: Any = None,
        cross: Any = None,
        control_target: Any = None,
        fuel: Any = None,
    ) -> None:
        super().__init__(control=control, fuel=fuel)
        final = 0.0 if terminal is None else terminal
        self.register_buffer("state_weight", as_weight("The weight state=", state))
        self.register_buffer("terminal_weight", as_weight("The weight terminal=", final))
        self.register_buffer("cross_weight", None if cross is None else as_tensor("cross", cross))
        self.register_buffer("_final_time", torch.zeros((), dtype=torch.float64, device="cpu"))
        keep_gradients(self, state_weight=state, terminal_weight=terminal, cross_weight=cross)
        self._goal = Target("target", target)
        self._trim = None if control_target is None else Target("control_target", control_target)
        self._periodic: tuple[int, ...] = ()

    def error(self, t: Tensor | float, x: Tensor) -> Tensor:
        """The distance from the target.

        Args:
            t: The time: a number, or (...).
            x: States (..., n).

        Returns:
            e (..., n).
        """
        return wrap_angles(x - self._goal(t, x), self._periodic)

    def running(self, t: Tensor | float, x: Tensor, u: Tensor | None = None) -> Tensor:
        return quadratic_form(as_matrix(self.state_weight, x.shape[-1]).to(x), self.error(t, x))

    def terminal(self, x: Tensor) -> Tensor:
        weight = as_matrix(self.terminal_weight, x.shape[-1]).to(x)
        return quadratic_form(weight, self.error(self._final_time, x))

    def _effort(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        offset = u if self._trim is None else u - self._trim(t, x)
        effort = super()._effort(t, x, offset)
        if self.cross_weight is None:
            return effort
        return effort + (self.error(t, x) * matvec(self.cross_weight, offset)).sum(-1)

    def control_arguments(self) -> dict[str, Tensor] | None:
        return self._arguments({})

    def running_arguments(self) -> dict[str, Tensor] | None:
        """The arguments of a `QuadraticCost` with the same running cost, if numbers can say it."""
        return self._arguments({"state": self.state_weight})

    def _arguments(self, weights: dict[str, Tensor]) -> dict[str, Tensor] | None:
        arguments = super().control_arguments()
        targets = {"control_target": self._trim}
        weights |= {} if self.cross_weight is None else {"cross": self.cross_weight}
        if arguments is not None and weights:
            arguments = arguments | weights
            targets["target"] = self._goal
        for name, target in targets.items():
            if arguments is None or (target is not None and target.function is not None):
                return None
            if target is not None:
                arguments |= {name: target.values} | (
                    {} if target.grid is None else {"times": target.grid}
                )
        return arguments

    def has_plain_effort(self) -> bool:
        return self._trim is None and self.cross_weight is None and super().has_plain_effort()

    def move_final_time(self, time: Tensor) -> None:
        self._final_time.copy_(time)

    def fit_to_problem(
        self, times: Tensor, x: Tensor, u: Tensor, periodic: tuple[int, ...]
    ) -> None:
        n = x.shape[-1]
        m = u.shape[-1]
        check_size("The weight state=", self.state_weight, n, "state")
        check_size("The weight terminal=", self.terminal_weight, n, "state")
        self._goal.fit(times, x, n, "state")
        if self._trim is not None:
            self._trim.fit(times, x, m, "control")
        cross = self.cross_weight
        if cross is not None:
            is_line = cross.dim() < 2 and cross.numel() == n * m == max(n, m)
            if cross.shape != (n, m) and not is_line:
                raise ValueError(
                    f"cross has shape {tuple(cross.shape)}. Pass shape {(n, m)}, with a row per "
                    "state and a column per control."
                )
            self.cross_weight = cross.reshape(n, m)
        self.state_weight = as_matrix(self.state_weight, n)
        self.terminal_weight = as_matrix(self.terminal_weight, n)
        self._periodic = periodic
        self.move_final_time(times[-1])
        super().fit_to_problem(times, x, u, periodic)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        state_dicts.rename_keys(state_dict, prefix, state_dicts.QUADRATIC_COST)
        super()._load_from_state_dict(state_dict, prefix, *arguments)


def terminal_at(cost: Cost, time: Tensor, x: Tensor) -> Tensor:
    """The terminal cost (...), were `time` (...) the final one. Only a moving target minds."""
    if not isinstance(cost, QuadraticCost) or type(cost).terminal is not QuadraticCost.terminal:
        return call(cost.terminal, x, x)
    return quadratic_form(cost.terminal_weight, cost.error(time, x))


def stored_arguments(cost: Cost, is_whole: bool) -> dict[str, Tensor] | None:
    """`control_arguments`, or if `is_whole` those for all of the running cost."""
    if not is_whole:
        return cost.control_arguments()
    return cost.running_arguments() if type(cost) is QuadraticCost else None
