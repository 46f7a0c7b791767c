"""Hand parameters to the functions that ask for them.

A problem's own copy of each such function is replaced by one with the usual arguments, so that no
other code has to know of parameters.
"""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from contextvars import ContextVar
from typing import Any

from torch import Tensor, nn

from torch_fbsde.problems.calls import arguments_of
from torch_fbsde.problems.constraints import Constraint
from torch_fbsde.problems.costs import Cost, Target
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.problems.jumps import Jumps
from torch_fbsde.problems.sensor import Sensor
from torch_fbsde.problems.simulation import Simulation
from torch_fbsde.problems.stopping import Stopping

_PER_PATH = ContextVar[Mapping[str, Tensor]]("parameters")
_OF_DYNAMICS = ("drift", "control_matrix", "diffusion", "step", "step_jacobians")
_OF_AN_ENGINE = (Simulation.step, Simulation.noisy_step, Simulation.diffusion)


@contextlib.contextmanager
def per_path(values: Mapping[str, Tensor]) -> Iterator[None]:
    """Within it, functions get these parameters (..., *shape) in place of the shared ones."""
    token = _PER_PATH.set(values)
    try:
        yield
    finally:
        _PER_PATH.reset(token)


class SharedParameters:
    """What all paths share. It changes only in place, so that recorded loops see that."""

    def __init__(self, numbers: dict[str, Tensor]) -> None:
        self.shapes = {name: each.shape for name, each in numbers.items()}
        self._tables = {name: Target(name, each.flatten()) for name, each in numbers.items()}

    def over_time(self, times: Tensor) -> None:
        """Keep a row for each of the `times` (N + 1,), which may be moved in place."""
        for table in self._tables.values():
            size = len(table.values)
            table.values = table.values.repeat(len(times), 1)
            table.fit(times, times, size, "state")
            table.grid = times

    def tell(self, numbers: Mapping[str, Tensor]) -> None:
        """Each has its own shape, or a row for each time."""
        for name, each in numbers.items():
            table = self._tables[name].values
            table.copy_(each.reshape(-1, table.shape[-1]).squeeze(0))

    def get(self, name: str, like: Tensor, is_time: bool) -> Tensor:
        """(..., *shape), beside the times `like` (...). If they are none, it is the final time."""
        table = self._tables[name]
        shape = self.shapes[name]
        value = _PER_PATH.get({}).get(name)
        if value is not None:
            # An integrator adds dimensions of its own after those of the paths.
            leading = value.shape[: value.dim() - len(shape)]
            value = value.reshape((*leading, *[1] * (like.dim() - len(leading)), *shape))
        else:
            value = table(like if is_time or table.grid is None else table.grid[-1], like)
            value = value.reshape(value.shape[:-1] + shape)
        return value.to(like).expand(like.shape + shape)


class Fed:
    """`function`, with the parameters of these `names` added to each call.

    Its first argument is the time, or else the state.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        names: list[str],
        values: SharedParameters,
        is_timed: bool,
    ) -> None:
        self.function = function
        self._names = names
        self._values = values
        self._is_timed = is_timed

    @property
    def __signature__(self) -> inspect.Signature:
        arguments = arguments_of(self.function)
        return inspect.Signature([each for each in arguments if each.kind < each.KEYWORD_ONLY])

    def __call__(self, first: Tensor, *others: Tensor, **given: Any) -> Any:
        like = first if self._is_timed else first[..., 0]
        names = (name for name in self._names if name not in given)
        own = {name: self._values.get(name, like, self._is_timed) for name in names}
        return self.function(first, *others, **own, **given)


def taken_by(label: str, function: Callable[..., Any], names: Collection[str]) -> list[str]:
    """All of the `names` for which it has a keyword-only argument, or all for `**kwargs`."""
    arguments = arguments_of(function)
    for each in arguments:
        if each.kind <= each.POSITIONAL_OR_KEYWORD and each.name in names:
            raise ValueError(
                f"{label} takes the parameter {each.name} by position. Make it keyword-only, as in "
                f"(t, x, *, {each.name})."
            )
        if each.kind is each.KEYWORD_ONLY and each.default is each.empty and each.name not in names:
            raise ValueError(
                f"{label} takes {each.name}, which is not among the parameters that it can be "
                f"given: {list(names)}. Add it to parameters=, or check its spelling."
            )
    if any(each.kind is each.VAR_KEYWORD for each in arguments):
        return list(names)
    return [
        each.name for each in arguments if each.kind is each.KEYWORD_ONLY and each.name in names
    ]


def _sites(part: nn.Module) -> Iterator[tuple[nn.Module, str, str, bool]]:
    """For each user's function: its owner, its attribute, its label, and whether it takes t."""
    if isinstance(part, Dynamics):
        yield from ((part, name, f"dynamics.{name}", True) for name in _OF_DYNAMICS)
        if isinstance(part, Simulation):
            yield part, "noisy_step", "dynamics.noisy_step", True
        for each in part.modules():
            yield from _sites(each) if isinstance(each, Jumps) else ()
    elif isinstance(part, Jumps):
        yield from ((part, name, f"A jump's {name}", True) for name in ("rate", "effect"))
    elif isinstance(part, Cost):
        for name in ("running", "_running", "terminal", "_terminal"):
            yield part, name, f"The {name.strip('_')} cost", "running" in name
        yield part.control_weight, "function", "The control weight", True
        targets = (each for each in part.children() if isinstance(each, Target))
        yield from ((each, "function", each.name, True) for each in targets)
    elif isinstance(part, Constraint):
        yield part, "function", part.name or "A constraint", not part.is_terminal
    elif isinstance(part, Stopping):
        yield from ((part, "stop", "stop", True), (part, "payment", part.payment_name, True))
    elif isinstance(part, Sensor):
        yield from ((part, name, f"The sensor's {name}", True) for name in ("read", "noise"))


def feed(part: nn.Module, values: SharedParameters) -> set[str]:
    """Make the functions of `part`, which is a copy, read the `values`. Returns what they take."""
    taken: set[str] = set()
    for owner, attribute, label, is_timed in _sites(part):
        function = getattr(owner, attribute)
        function = function.function if isinstance(function, Fed) else function
        names = taken_by(label, function, values.shapes) if callable(function) else []
        if getattr(function, "__func__", None) in _OF_AN_ENGINE:
            assert isinstance(owner, Simulation)
            names = [name for name in names if name in owner.parameter_names]
        if names:
            # A module would refuse a function in place of a submodule.
            object.__setattr__(owner, attribute, Fed(function, names, values, is_timed))
            taken.update(names)
    return taken
