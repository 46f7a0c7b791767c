"""The named numbers that a problem's functions take, and those that the solver chooses."""

from __future__ import annotations

import difflib
import keyword
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_fbsde._core.arguments import as_number, as_tensor
from torch_fbsde.problems.start import Start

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
        guess = as_number("guess", self.guess)
        lower, upper = map(self._bound, ("lower", "upper"))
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
        """From the guess to the bounds: in `unit`s, or for the horizon in its logarithm."""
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
        given = getattr(self, name)
        if given is None:
            return float(getattr(Free, name))
        bound = as_tensor(name, given, allow_infinite=True)
        return float(bound) if bound.numel() == 1 else as_number(name, given)


def as_horizon(free: Free) -> Free:
    """The same with bounds that are positive and finite."""
    if free.guess <= 0 or -math.inf < free.lower < 0:
        raise ValueError(f"horizon is {free}. Pass a guess above 0, and no negative bound.")
    lower = free.lower if free.lower > 0 else free.guess / _WIDEST
    return Free(free.guess, lower, free.upper if free.upper < math.inf else free.guess * _WIDEST)


_RESERVED = ("self", "t", "x", "u", "dt", "readings", "memory")
_FEW = 16  # A plain parameter of more numbers than this is fixed in a controller.
_DEVIATIONS = 6.0  # An unbounded distribution's range is so many deviations either way.
_SAMPLES = 4096


@dataclass(frozen=True)
class Hidden:
    """A parameter that is drawn for each path, and that the controller is not told.

    Args:
        distribution: From `torch.distributions`.

    Raises:
        ValueError: If it is no distribution.

    Examples:
        >>> parameters = {"mass": fb.Hidden(torch.distributions.Uniform(0.5, 1.5))}
    """

    distribution: Distribution

    def __post_init__(self) -> None:
        if not isinstance(self.distribution, Distribution):
            raise ValueError(
                f"Hidden was given {self.distribution!r}. Pass a distribution, such as "
                "torch.distributions.Uniform(0.5, 1.5)."
            )


class Columns(dict[str, tuple[int, ...]]):
    """The names and shapes of parameters that lie side by side in one vector."""

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.values()))

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        """Each of shape (..., *its own), from the first entries of `vector` (..., ·)."""
        parts = {}
        first = 0
        for name, shape in self.items():
            part = vector[..., first : first + math.prod(shape)]
            first = first + math.prod(shape)
            parts[name] = part.unflatten(-1, shape) if shape else part[..., 0]
        return parts

    def join(self, values: Mapping[str, Tensor], like: Tensor) -> Tensor:
        """(..., size), for `values` whose leading dimensions broadcast with those of `like`."""
        parts = [like[..., :0]]
        for name, shape in self.items():
            value = values[name].to(like)
            parts.append(value.flatten(-len(shape)) if shape else value.unsqueeze(-1))
        return side_by_side(*parts)

    def labels(self) -> list[str]:
        """One for each entry."""
        sizes = {name: math.prod(shape) for name, shape in self.items()}
        return [f"{k}[{j}]" if n > 1 else k for k, n in sizes.items() for j in range(n)]


def side_by_side(*parts: Tensor) -> Tensor:
    """`cat` along the last dimension, after the others have been broadcast."""
    leading = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*leading, -1) for part in parts], -1)


class Parameter(NamedTuple):
    nominal: Tensor  # its number, its guess, or about the mean of its distribution
    bounds: Tensor  # (2, size): the range for which a problem is solved
    draws: Start | None = None  # of its entries, if it has a distribution


class Parameters(dict[str, Parameter]):
    """The parameters of one problem.

    Attributes:
        told: Those that a controller takes, in the order in which they were given.
        hidden: Those that it does not.
        free: The design variables.
    """

    def __init__(self, given: Any = None) -> None:
        super().__init__()
        if not isinstance(given, Mapping | None):
            raise ValueError(f"parameters is {given!r}. Pass a dictionary from names to values.")
        self.told = Columns()
        self.hidden = Columns()
        self.free = dict[str, Free]()
        for name, value in (given or {}).items():
            if not str(name).isidentifier() or keyword.iskeyword(name) or name in _RESERVED:
                raise ValueError(
                    f"A parameter is named {name!r}. Use a name that Python allows for an "
                    f"argument, other than {', '.join(_RESERVED)}."
                )
            self[name] = own = _parameter(f"parameters[{name!r}]", value)
            if isinstance(value, Free):
                self.free[name] = value
            if own.draws or own.nominal.numel() <= _FEW:
                columns = self.hidden if isinstance(value, Hidden) else self.told
                columns[name] = tuple(own.nominal.shape)

    @property
    def drawn(self) -> list[str]:
        """The names of those that have a distribution."""
        return [name for name, each in self.items() if each.draws]

    def nominal(self) -> dict[str, Tensor]:
        return {name: each.nominal.clone() for name, each in self.items()}

    def bounds(self, columns: Columns) -> Tensor:
        """(2, size)."""
        none = torch.zeros(2, 0, dtype=torch.float64)
        return torch.cat([none, *(self[name].bounds for name in columns)], 1)

    def sample(self, names: Iterable[str], count: int, *key: object) -> Tensor:
        """(count, size)."""
        parts = [torch.zeros(count, 0, dtype=torch.float64)]
        for name in names:
            nominal, _, draws = self[name]
            parts.append(draws.sample(count, *key, name) if draws else nominal.flatten())
        return side_by_side(*parts)


def _parameter(label: str, value: Any) -> Parameter:
    value = value.distribution if isinstance(value, Hidden) else value
    if not isinstance(value, Distribution):
        number = as_tensor(label, value.guess if isinstance(value, Free) else value)
        if not number.numel():
            raise ValueError(f"{label} is empty. Pass at least one number, or a distribution.")
        return Parameter(number, number.flatten().expand(2, -1))
    shape = value.batch_shape + value.event_shape
    draws = Start(value, shape.numel(), label)
    samples = draws.sample(_SAMPLES, "range")
    nominal = draws.mean
    bounds = torch.stack(samples.aminmax(dim=0))
    if len(samples.unique(dim=0)) < _SAMPLES // 4:  # No function need take what lies between.
        nominal = samples[(samples - nominal).norm(dim=1).argmin()]
        return Parameter(nominal.reshape(shape), bounds, draws)
    reach = _DEVIATIONS * samples.std(0)
    support = _support_of(value)
    lower, upper = (
        as_tensor(label, getattr(support, side, end), True).expand(shape).flatten()
        for side, end in (("lower_bound", -math.inf), ("upper_bound", math.inf))
    )
    wide = torch.stack([bounds[0].minimum(nominal - reach), bounds[1].maximum(nominal + reach)])
    return Parameter(nominal.reshape(shape), wide.clamp(lower, upper), draws)


def _support_of(distribution: Distribution) -> object:
    try:
        return getattr(distribution.support, "base_constraint", distribution.support)
    except NotImplementedError:
        return None


def refuse_unknown(given: Iterable[str], names: Iterable[str], hidden: Iterable[str] = ()) -> None:
    """Parameters that are `given` in a call have to be among the `names`, and not `hidden`."""
    for name in given:
        if name in hidden:
            raise ValueError(f"{name} is Hidden, so a controller is not told it. Leave it out.")
        if name not in names:
            allowed = [each for each in names if each not in hidden]
            nearest = difflib.get_close_matches(str(name), allowed, 1, 0)
            fix = f"Did you mean {nearest[0]!r}?" if nearest else "Leave it out."
            raise ValueError(f"There is no parameter {name!r}. {fix}")


def missing(name: str) -> ValueError:
    return ValueError(f"The parameter {name} is missing, and has no default. Pass {name}=.")
