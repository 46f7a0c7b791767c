"""The jumps of a general FBSDE: how paths take them, and how the backward pass weighs them.

A step diffuses from x to x⁻, and then jumps to x′ = x⁻ + Σ B_j e_j. Paths take a rare jump with a
chance q_j above its own p_j, and the likelihood ratio L undoes that. For any function F, let

    G(w) = F(x⁻) + Σ w_j [F(x⁻ + e_j) − F(x⁻)].

If a path's total from x′ on is Y, then L (Y − G(B)) + G(p) has the mean of Y under the true law.
With F the fitted value, every step of every path so weighs each jump, whether it happens or not.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._core.random import normal
from torch_fbsde.problems.equation import Equation

# At least this part of the paths take each kind of jump. With more, some would take it several
# times, and their far values would spoil the fit.
_FAVOURED = 0.05


class Leap(NamedTuple):
    """The jumps of one step of M paths."""

    diffused: Tensor  # (M, n): x⁻
    noise: Tensor  # (M, 2 J)
    favoured: Tensor  # (M, J): q

    @staticmethod
    def sizes(equation: Equation) -> list[int]:
        """Of its fields, which are stored as the last columns of `Cloud.drive`."""
        kinds = equation.process.size if equation.process else 0
        return [equation.state_dim if kinds else 0, 2 * kinds, kinds]

    @classmethod
    def of(cls, equation: Equation, drive: Tensor) -> Leap:
        sizes = cls.sizes(equation)
        return cls(*drive[..., -sum(sizes) :].split(sizes, -1))


def _chances(equation: Equation, step: Tensor | int, x: Tensor, diffused: Tensor) -> Tensor:
    """p (..., J). A path that has stopped makes no jump."""
    assert equation.process is not None
    chances = equation.process.chances(equation.times[step], x, equation.dt[step])
    if equation.stopping is None:
        return chances
    is_live = equation.margin(equation.times[step + 1], diffused) > 0
    return chances.where(is_live.unsqueeze(-1), 0.0)


def jumped(
    equation: Equation,
    step: Tensor | int,
    x: Tensor,
    diffused: Tensor,
    noise: Tensor,
    favours: bool,
) -> tuple[Tensor, Leap]:
    """x′ (M, n). Unless it `favours` rare jumps, that has the true law."""
    assert equation.process is not None
    favoured = _chances(equation, step, x, diffused).detach()
    if favours:
        favoured = favoured.clamp(min=_FAVOURED / equation.steps).where(favoured > 0, 0.0)
    added = equation.process.added(equation.times[step], x, None, favoured, noise)
    return diffused + added, Leap(diffused, noise, favoured)


def exploring(
    equation: Equation, step: Tensor | int, x: Tensor, diffused: Tensor, generator: torch.Generator
) -> Tensor:
    """x′ (M, n), for paths that only show where the value is needed."""
    if equation.process is None:
        return diffused
    noise = normal((len(x), 2 * equation.process.size), generator)
    return jumped(equation, step, x, diffused, noise, True)[0]


class Weighed(NamedTuple):
    ratio: Tensor  # (M,): L
    realised: Tensor  # (M,): G(B)
    expected: Tensor  # (M,): G(p)


def weighed(
    equation: Equation, step: Tensor | int, x: Tensor, leap: Leap, fit: Callable[[Tensor], Tensor]
) -> Weighed:
    """For the step from `x` (M, n), where `fit` is F."""
    process = equation.process
    assert process is not None
    diffused, noise, favoured = leap
    chances = _chances(equation, step, x, diffused)
    happens = process.happen(favoured, noise)
    own = chances.where(happens, 1 - chances)
    ratio = (own / favoured.where(happens, 1 - favoured)).prod(-1)
    # Any F keeps the mean, so 0 may stand in where the fit is undefined.
    before = fit(diffused).nan_to_num(0, 0, 0)
    moves = process.moves(equation.times[step], x, None, noise).unbind(-2)
    gains = torch.stack([fit(diffused + move) - before for move in moves], -1).nan_to_num(0, 0, 0)
    return Weighed(ratio, before + (happens * gains).sum(-1), before + (chances * gains).sum(-1))


def mean_over_jumps(
    equation: Equation,
    step: Tensor | int,
    x: Tensor,
    diffused: Tensor,
    fit: Callable[[Tensor], Tensor],
    generator: torch.Generator,
) -> Tensor:
    """G(p) (...) with fresh marks, which is F(x⁻) if there are no jumps."""
    if equation.process is None:
        return fit(diffused)
    noise = normal((*x.shape[:-1], 2 * equation.process.size), generator)
    leap = Leap(diffused, noise, _chances(equation, step, x, diffused).detach())
    return weighed(equation, step, x, leap, fit).expected
