"""A problem as formulas in single coordinates, which may be tensors or symbols."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_fbsde as fb


def _elementary(name: str) -> Any:
    """Tensors and symbols have it as a method, and numbers do not."""

    def function(a: Any) -> Any:
        return getattr(a, name)() if hasattr(a, name) else getattr(np, name)(a)

    return function


sin, cos, tan, arcsin, exp, log, sqrt, tanh = map(
    _elementary, ("sin", "cos", "tan", "arcsin", "exp", "log", "sqrt", "tanh")
)


def hinge(a: Any, rounding: float) -> Any:
    """max(a, 0), with its corner rounded."""
    return (a + sqrt(a * a + rounding**2)) / 2


def weighted(weights: Sequence[float], values: Sequence[Any], centres: Any = None) -> Any:
    """Half the weighted sum of squared distances."""
    rows = zip(weights, values, centres or [0] * len(values), strict=True)
    return sum(weight / 2 * (value - centre) ** 2 for weight, value, centre in rows if weight)


def between(value: Any, lower: float, upper: float) -> list[Any]:
    """Two entries that are at most zero, in units of half the range."""
    half = (upper - lower) / 2
    return [(lower - value) / half, (value - upper) / half]


class Task:
    """`x` and `u` are sequences of coordinates."""

    start: Sequence[float]
    grid: tuple[float, int]  # the horizon, and the number of steps
    free: tuple[float, float] | None = None  # a free horizon's bounds. `grid` has its guess.
    bounds: Sequence[tuple[float, float] | None] = (None,)  # one for each control
    noise: Sequence[float] = ()  # on each state, unless `shake` is defined
    fuel: Sequence[float] | None = None
    discount = 0.0
    integrator = "euler"
    risk: float | None = None
    reference: float  # the best cost known on this grid
    continuous: float | None = None  # the published optimum in continuous time
    hint: Sequence[float] | None = None  # where the peer's first guess goes,
    trim: Sequence[float] | None = None  # and under which control

    def motion(self, t: Any, x: Any, u: Any) -> list[Any]:
        raise NotImplementedError

    def shake(self, x: Any, u: Any) -> list[Any]:
        """Each state has a noise of its own, of this size."""
        return list(self.noise or [0] * len(x))

    def rate(self, t: Any, x: Any, u: Any) -> Any:
        return 0

    def end(self, x: Any) -> Any:
        return 0

    def walls(self, t: Any, x: Any) -> list[Any]:
        """At most zero."""
        return []

    def caps(self, t: Any, x: Any, u: Any) -> list[Any]:
        """At most zero."""
        return []

    def arrival(self, x: Any) -> list[Any]:
        """Zero at the end."""
        return []

    def box(self) -> np.ndarray:
        """(2, m)."""
        return np.array([pair or (-np.inf, np.inf) for pair in self.bounds], float).T

    def problem(self, **more: Any) -> fb.ControlProblem:
        formulas = _Formulas(self)
        own = [name for name in vars(Task) if getattr(type(self), name) != getattr(Task, name)]
        constraints = [
            fb.Constraint(getattr(formulas, name), self.risk, name)
            for name in ("walls", "caps")
            if name in own
        ] + [fb.TerminalConstraint(formulas.arrival, True, name="arrival")] * ("arrival" in own)
        lower, upper = self.box()
        horizon, steps = self.grid
        return fb.ControlProblem(
            (_ShakenMotion if self.shakes_with_control else _Motion)(self),
            fb.Cost(formulas.rate, formulas.end, fuel=self.fuel),
            self.start,
            fb.Free(horizon, *self.free) if self.free else horizon,
            steps=steps,
            control_limits={"lower": lower, "upper": upper} if any(self.bounds) else None,
            discount=self.discount,
            constraints=constraints,
            **{"integrator": self.integrator} | more,
        )

    shakes_with_control = False


def _vector(entries: list[Any], x: Tensor) -> Tensor:
    zero = torch.zeros_like(x[..., 0])
    return torch.stack([e if isinstance(e, Tensor) else zero + e for e in entries], -1)


class _Formulas:
    def __init__(self, task: Task) -> None:
        self.task = task

    def rate(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.zeros_like(t) + self.task.rate(t, x.unbind(-1), u.unbind(-1))

    def end(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x[..., 0]) + self.task.end(x.unbind(-1))

    def walls(self, t: Tensor, x: Tensor) -> Tensor:
        return _vector(self.task.walls(t, x.unbind(-1)), x)

    def caps(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return _vector(self.task.caps(t, x.unbind(-1), u.unbind(-1)), x)

    def arrival(self, x: Tensor) -> Tensor:
        return _vector(self.task.arrival(x.unbind(-1)), x)


class _Motion(fb.Dynamics):
    def __init__(self, task: Task) -> None:
        super().__init__(len(task.start), len(task.bounds))
        self.task = task

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return _vector(self.task.motion(t, x.unbind(-1), u.unbind(-1)), x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self._factor(x, None)

    def _factor(self, x: Tensor, u: Any) -> Tensor:
        sizes = self.task.shake(x.unbind(-1), u)
        noisy = [k for k, size in enumerate(sizes) if isinstance(size, Tensor) or size] or [0]
        if not any(isinstance(size, Tensor) for size in sizes):
            return x.new_tensor(np.diag(sizes)[:, noisy].tolist())
        return _vector(sizes, x).diag_embed()[..., noisy]


class _ShakenMotion(_Motion):
    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:  # type: ignore[override]
        return self._factor(x, u.unbind(-1))
