"""`ValueIteration`."""

from __future__ import annotations

from dataclasses import dataclass

from torch import nn

from torch_fbsde.methods.built_in import BuiltIn
from torch_fbsde.regression.base import Regressor


@dataclass(frozen=True, kw_only=True, repr=False)
class ValueIteration(BuiltIn):
    """Fitted value iteration: the Bellman equation, backward in time, on samples that fill a box.

    The problem needs a `domain`, and the result works all over it. Constraints become penalties. An
    option that is None is that of the solve, or is chosen from the problem.

    Args:
        paths: Samples per time step. By default a few per feature.
        basis: By default a `Spline` for up to four states, and learned features beyond.
        regressor: By default `LeastSquares`.
        tolerance: The relative gain below which an iteration counts as idle. By default 0.005.
        iterations: The most to run. By default 30.
        margin: How far the samples reach beyond each side of the domain, in half-widths. Paths from
            the domain's edge leave it.

    Raises:
        ValueError: If an option is out of range.

    Examples:
        >>> problem = fb.systems.pendulum_noisy(dt=0.05)
        >>> fb.solve(problem, method=fb.methods.ValueIteration(basis=fb.Spline(48))).region
        'domain'
    """

    _MAY_BE_ZERO = ("margin",)

    paths: int | None = None
    basis: nn.Module | None = None
    regressor: Regressor | None = None
    tolerance: float | None = None
    iterations: int | None = None
    margin: float = 0.2
