"""A number that the solver chooses."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch_fbsde._core.arguments import as_number, as_tensor

_WIDEST = 1e3  # A horizon without a bound stays within this factor of its guess.
HORIZON = "the horizon"  # among the names of free parameters, none of which has a space


@dataclass(frozen=True)
class Free:
    """A number that is optimised with the controller, such as `horizon=Free(2.0, 0.1, 10.0)`.

    Among a problem's `parameters` it is a design variable.

    Args:
        guess: Where the search begins. Its order of magnitude is enough.
        lower: The least that is allowed.
        upper: The most.

    Raises:
        ValueError: If the bounds are in the wrong order, or the guess is not between them.

    Examples:
        >>> cost = fb.Cost(lambda t, x: 1 + 0 * t, lambda x: 50 * x.square().sum(-1))
        >>> pendulum, horizon = fb.systems.Pendulum(noise=0), fb.Free(1.0, 0.1, 5.0)
        >>> problem = fb.ControlProblem(pendulum, cost, [0.1, 0], horizon, steps=100)
        >>> 0.1 < fb.solve(problem).horizon < 5
        True
    """

    guess: float
    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        guess, (lower, upper) = as_number("guess", self.guess), map(self._bound, ("lower", "upper"))
        if not lower < upper:
            raise ValueError(
                f"Free has lower={lower:g} and upper={upper:g}. Pass Free(guess, lower, upper) "
                "with lower below upper, or a plain number for one that is fixed."
            )
        if not lower <= guess <= upper:
            raise ValueError(
                f"Free has the guess {guess:g}, outside its bounds {lower:g} to {upper:g}. Pass "
                "Free(guess, lower, upper), with the guess between them."
            )
        for name, number in (("guess", guess), ("lower", lower), ("upper", upper)):
            object.__setattr__(self, name, number)  # The class is frozen.

    @property
    def unit(self) -> float:
        """The size of a parameter's changes."""
        half = (self.upper - self.lower) / 2
        return min(half, abs(self.guess) or (half if half < math.inf else 1.0))

    def offsets(self, name: str) -> list[float]:
        """Those of the bounds from the guess: in `unit`s, or for the horizon in its logarithm."""
        if name == HORIZON:
            return [math.log(each / self.guess) for each in (self.lower, self.upper)]
        return [(each - self.guess) / self.unit for each in (self.lower, self.upper)]

    def at(self, name: str, offset: float) -> float:
        """The way back, within the bounds."""
        value = (
            self.guess * math.exp(offset) if name == HORIZON else self.guess + self.unit * offset
        )
        return min(max(value, self.lower), self.upper)

    def _bound(self, name: str) -> float:
        if (given := getattr(self, name)) is None:
            return float(getattr(Free, name))
        bound = as_tensor(name, given, allow_infinite=True)
        return float(bound) if bound.numel() == 1 else as_number(name, given)


def as_horizon(free: Free) -> Free:
    """The same with bounds that are positive and finite."""
    if free.guess <= 0 or -math.inf < free.lower < 0:
        raise ValueError(f"horizon is {free}. Pass a guess above 0, and no negative bound.")
    lower = free.lower if free.lower > 0 else free.guess / _WIDEST
    return Free(free.guess, lower, free.upper if free.upper < math.inf else free.guess * _WIDEST)
