"""Jumps: x′ = the step without them + Σ_j B_j effect_j(t, x, u, mark_j).

The B_j are independent, and each is 1 with the chance p_j = rate_j(t, x) Δt. J kinds of jump read
2 J standard normal numbers: the first J set the B_j, and the others draw the marks.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torch_fbsde._core.arguments import as_number
from torch_fbsde._core.mode import solver_mode
from torch_fbsde.problems.calls import (
    arguments_of,
    call,
    probe,
    probe_batch,
    required_arguments,
    show,
    times_like,
)
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.problems.marks import drawn, quadrature_of, table_of

_ROUNDING = 1e-6  # of a chance
# The nodes of a quadrature. One kind of jump in one dimension can afford more, and keeps its kinks.
_NODES = 8
_NODES_ON_A_LINE = 24


class Jumps(nn.Module):
    """Shocks that are not Brownian: crashes, failures, switches of regime, or random demand.

    In each step there is one jump with the probability `rate` × dt, and otherwise none. So a rate
    of 1 / dt gives a shock at every step. A control is chosen before its step's jump is known.

    Args:
        rate: A number, or a function of (t, x) to (...).
        effect: A function of (t, x) to (..., n), which a jump adds to the next state. It also gets
            `u` (..., m) and `mark` (..., *shape), if it has required parameters for them.
        marks: The `torch.distributions.Distribution` from which each jump draws its `mark`.

    Raises:
        ValueError: If the rate is negative, or `effect` and `marks` do not suit each other.

    Examples:
        >>> sizes = torch.distributions.Normal(-0.1, 0.15)
        >>> crash = fb.Jumps(0.5, lambda t, x, mark: x * mark.expm1().unsqueeze(-1), sizes)
    """

    table: Tensor | None
    nodes: Tensor | None
    weights: Tensor

    @solver_mode()
    def __init__(
        self,
        rate: float | Callable[..., Tensor],
        effect: Callable[..., Tensor],
        marks: Distribution | None = None,
    ) -> None:
        super().__init__()
        if not callable(effect):
            raise ValueError(f"effect is {effect!r}. Pass a function of (t, x).")
        if not isinstance(marks, Distribution | None):
            raise ValueError(f"marks is {marks!r}. Pass a torch.distributions.Distribution.")
        if isinstance(rate, Tensor) and rate.requires_grad:
            raise ValueError("rate requires gradients. Pass a function of (t, x) that returns it.")
        self.rate = rate if callable(rate) else as_number("rate", rate, 0)
        self.effect = effect
        self.marks = marks
        self.reads = _what_it_reads(effect, marks is not None)
        self.register_buffer("table", None if marks is None else table_of(marks))
        self.register_buffer("nodes", None)
        self.register_buffer("weights", torch.ones(1, dtype=torch.float64))

    def chance(self, t: Tensor, x: Tensor, dt: Tensor) -> Tensor:
        """p (...), which may be out of range."""
        rate = call(self.rate, x, times_like(t, x), x) if callable(self.rate) else self.rate
        return times_like(rate * dt, x)

    def arguments(self, t: Tensor, x: Tensor, u: Tensor | None, mark: Any) -> dict[str, Tensor]:
        given = {"u": None if u is None else u.expand(*x.shape[:-1], -1), "mark": mark}
        return {"t": times_like(t, x), "x": x} | {name: given[name] for name in self.reads}

    def move(self, t: Tensor, x: Tensor, u: Tensor | None, mark: Tensor | None) -> Tensor:
        """The effect (..., n)."""
        return call(self.effect, x, *self.arguments(t, x, u, mark).values()).expand_as(x)

    def mark(self, noise: Tensor) -> Tensor | None:
        return None if self.table is None else drawn(self.table, noise)


def _what_it_reads(effect: Callable[..., Tensor], has_marks: bool) -> list[str]:
    """Its required parameters after (t, x). One of another name gets what is left over."""
    names = [each.name for each in arguments_of(effect)][2 : required_arguments(effect)]
    left = [name for name in ("u", "mark")[: 1 + has_marks] if name not in names]
    for k in reversed(range(len(names))):
        if names[k] not in ("u", "mark") and left:
            names[k] = left.pop()
    if ("mark" in names) != has_marks or not {*names} <= {"u", "mark"}:
        raise ValueError(
            "A jump's effect must take mark, by position and with no default, exactly if there are "
            "marks. Define it to take (t, x, mark) or (t, x, u, mark) and pass marks=, or leave "
            "out both."
        )
    return names


class Outcomes(NamedTuple):
    """What one kind of jump may do in a step. The first outcome is no jump."""

    chances: Tensor  # (..., O)
    moves: Tensor  # (..., O, n)


class JumpProcess(nn.Module):
    """All the kinds of jump of one problem. `noise` is (..., 2 J)."""

    def __init__(self, kinds: Sequence[Jumps]) -> None:
        super().__init__()
        self.kinds: Any = nn.ModuleList(kinds)
        self.size = len(kinds)
        self.has_varying_rates = any(callable(each.rate) for each in kinds)

    def chances(self, t: Tensor, x: Tensor, dt: Tensor) -> Tensor:
        """p (..., J)."""
        return torch.stack([each.chance(t, x, dt) for each in self.kinds], -1).clamp(0, 1)

    def happen(self, chances: Tensor, noise: Tensor) -> Tensor:
        """B (..., J)."""
        return (1 - (noise[..., : self.size] / math.sqrt(2)).erf()) / 2 < chances

    def moves(self, t: Tensor, x: Tensor, u: Tensor | None, noise: Tensor) -> Tensor:
        """(..., J, n): what each would add."""
        marks = noise[..., self.size :].expand(*x.shape[:-1], -1).unbind(-1)
        pairs = zip(self.kinds, marks, strict=True)
        return torch.stack([each.move(t, x, u, each.mark(z)) for each, z in pairs], -2)

    def added(
        self, t: Tensor, x: Tensor, u: Tensor | None, chances: Tensor, noise: Tensor
    ) -> Tensor:
        """(..., n): what those add that happen."""
        happens = self.happen(chances, noise).unsqueeze(-1)
        return torch.where(happens, self.moves(t, x, u, noise), 0.0).sum(-2)

    def outcomes(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> list[Outcomes]:
        """For each kind, by the quadrature that `fit_to_problem` has made."""
        found = []
        for each, chance in zip(self.kinds, self.chances(t, x, dt).split(1, -1), strict=True):
            states = x.unsqueeze(-2).expand(*x.shape[:-1], len(each.weights), -1)
            marks = each.nodes
            marks = None if marks is None else marks.expand(*x.shape[:-1], *marks.shape)
            moves = each.move(t.unsqueeze(-1), states, u.unsqueeze(-2), marks)
            moves = torch.where(chance.unsqueeze(-1) > 0, moves, 0.0)
            chances = torch.cat([1 - chance, chance * each.weights], -1)
            found.append(
                Outcomes(chances, torch.cat([torch.zeros_like(x).unsqueeze(-2), moves], -2))
            )
        return found

    def fit_to_problem(self, state_dim: int) -> None:
        """Give each kind its quadrature."""
        count = _NODES_ON_A_LINE if state_dim == self.size == 1 else _NODES
        for each in self.kinds:
            if each.table is not None:
                each.nodes, each.weights = quadrature_of(each.table, count)

    def check(self, times: Tensor, x0: Tensor, u: Tensor | None) -> None:
        """Try the functions at the start `x0` (n,), under the control `u` (m,) if there is one."""
        for each in self.kinds:
            if u is None and "u" in each.reads:
                raise ValueError(
                    "In an FBSDE, define a jump's effect to take (t, x) or (t, x, mark)."
                )
            shape = () if each.table is None else tuple(each.table.shape[1:])
            x = probe_batch(x0, *shape)
            at = each.arguments(times[0], x, u, each.mark(torch.zeros_like(x[..., 0])))
            sizes = ", ".join(["...", *map(str, shape)])
            note = f" (with marks of shape ({sizes}))" if "mark" in at else ""
            probe("A jump's effect" + note, each.effect, at, (len(x0),), True)
            if callable(each.rate):
                probe("A jump's rate", each.rate, {"t": at["t"], "x": x}, (), True)
        self.require_rates(times[:-1], x0.expand(len(times) - 1, -1), times.diff())

    def require_rates(self, t: Tensor, x: Tensor, dt: Tensor) -> None:
        """Refuse one that is no probability over a step, at any of the states (..., n)."""
        for each in self.kinds:
            chance = each.chance(t, x, dt)
            for index in ((chance < 0) | (chance > 1 + _ROUNDING)).nonzero()[:1].tolist():
                time, step, p = (float(times_like(a, x)[tuple(index)]) for a in (t, dt, chance))
                fix = f"At most one happens in a step, so lower dt to below {step / p:.4g}."
                raise ValueError(
                    f"A jump's rate is {p / step:.4g} at t = {time:g} and the state "
                    f"{show(x[tuple(index)])}, and must be from 0 to 1 / dt = {1 / step:.4g}. "
                    + (fix if p > 0 else "Clamp it at 0.")
                )


def as_jumps(jumps: Any) -> tuple[Jumps, ...]:
    kinds = [] if jumps is None else jumps if isinstance(jumps, Sequence) else [jumps]
    if not all(isinstance(each, Jumps) for each in kinds):
        raise ValueError(f"jumps is {jumps!r}. Pass Jumps(rate, effect), or a list of them.")
    return tuple(kinds)


def with_jumps(dynamics: Dynamics, kinds: Sequence[Jumps]) -> Dynamics:
    """A shallow copy of the `dynamics` that holds them, so every step made of it has the jumps.

    The `kinds` get their quadratures in place, and so must be copies of the user's.
    """
    if not kinds:
        return dynamics
    process = JumpProcess(kinds)
    process.fit_to_problem(dynamics.state_dim)
    other = copy.copy(dynamics)
    other._modules = dynamics._modules.copy()  # noqa: SLF001
    other.add_module("_jump_process", process)
    return other


def process_of(dynamics: Dynamics) -> JumpProcess | None:
    """That of `with_jumps`."""
    return getattr(dynamics, "_jump_process", None)
