"""`Girsanov`."""

from __future__ import annotations

from dataclasses import dataclass

from torch import nn

from torch_fbsde.methods.built_in import BuiltIn
from torch_fbsde.regression.base import Regressor


@dataclass(frozen=True, kw_only=True, repr=False)
class Girsanov(BuiltIn):
    """The iteration of Exarchos and Theodorou, from a zero control.

    It samples paths under the present policy, regresses the value function backward along them,
    and takes the policy that is greedy in that value. The result works near its own paths. It
    ignores a domain, and cannot hold constraints. An option that is None is that of the solve, or
    is chosen from the problem.

    Args:
        paths: Samples per time step. By default 12 per feature, or 320 for the published target.
        basis: The features of the value function. By default a quadratic.
        regressor: By default `LeastSquares`.
        target: What is regressed. "one_step" is a step of the Bellman equation. "published" is the
            paper's backward equation along the paths, which needs G = ΣΓ.
        exploration: Scales the spread of the starts and the noise on the sampling control.
        tolerance: The relative change of the cost at which it is at rest. By default 0.001.
        iterations: The most to run. By default 60.
        start_spread: The deviation of the sampled starts, in state scales. Paths from one point
            would make the early regressions singular.

    Raises:
        ValueError: If an option is out of range.

    Examples:
        >>> solution = fb.solve(fb.systems.pendulum(dt=0.02), method=fb.methods.Girsanov())
        >>> solution.history[0]["cost"] > 2 * solution.cost
        True
    """

    _MAY_BE_ZERO = ("exploration",)

    paths: int | None = None
    basis: nn.Module | None = None
    regressor: Regressor | None = None
    target: str = "one_step"
    exploration: float = 1.0
    tolerance: float | None = None
    iterations: int | None = None
    start_spread: float = 0.03

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.target not in ("one_step", "published"):
            raise ValueError(f"target is {self.target!r}. Pass 'one_step' or 'published'.")
