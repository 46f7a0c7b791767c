"""Policies that come with a value function and a copy of the dynamics."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import Self

from torch_fbsde._algebra.linalg import rows_of
from torch_fbsde._core.copies import duplicate
from torch_fbsde._native import log_eager
from torch_fbsde.models.base import Model
from torch_fbsde.models.transition import Transition
from torch_fbsde.policies.base import FeedbackPolicy, in_batches
from torch_fbsde.policies.stored_dynamics import record_dynamics
from torch_fbsde.problems.calls import call, times_like
from torch_fbsde.problems.costs import ControlWeight
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.problems.feeding import per_path, taken_by
from torch_fbsde.problems.parameters import Columns
from torch_fbsde.storage.archive import Record
from torch_fbsde.values.value import FittedValue, Region


class ValuedPolicy(FeedbackPolicy):
    """The state of its value is that of the plant, followed by any parameters in `columns`."""

    def __init__(
        self,
        value: FittedValue,
        transition: Transition,
        weight: ControlWeight,
        limits: Tensor | None,
        columns: Columns | None = None,
    ) -> None:
        super().__init__(limits)
        self.value = value
        self.transition = transition
        self.weight = weight
        self.columns = columns or Columns()
        self.region = value.region

    @classmethod
    def on(cls, model: Model, value: FittedValue, **options: Any) -> Self:
        """For a value of the state of that `model`."""
        parts = model.transition, model.cost_function.control_weight, model.limits
        return cls(value, *parts, columns=model.columns, **options)

    @contextlib.contextmanager
    def plant_of(self, z: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Splits states into the plant's and the parameters, which the functions get meanwhile."""
        if not self.columns:
            yield z, z[..., :0]
            return
        x, parameters = z.tensor_split([self.dynamics.state_dim], -1)
        with per_path(self.columns.split(parameters)):
            yield x, parameters

    @property
    def times(self) -> Tensor:
        return self.value.times

    @property
    def dynamics(self) -> Dynamics:
        return self.transition.dynamics

    def users_code(self) -> list[object]:
        return [self.transition, self.weight]

    def suits_loops(self) -> bool:
        return self.value.unrolls

    def truncate(self, steps: int) -> None:
        # These buffers have a row per grid time.
        names = ["value.times", "value.coefficients", "value.base"]
        names += ["minimiser.slopes", "minimiser.starts", "minimiser.durations"]
        if self.value.region is Region.PATHS:
            names += ["value.frames.centre", "value.frames.whitening"]
        for name, table in list(self.named_buffers()):
            if name in names:
                owner, _, attribute = name.rpartition(".")
                setattr(self.get_submodule(owner), attribute, table[: steps + 1].clone())
        self.value.frames.count = len(self.value.frames.centre)

    def extent(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        centre, whitening = self.value.frames.at(steps)
        rates = whitening if self.value.frames.diagonal else whitening.norm(dim=-2)
        return centre, torch.where(rates > 0, 1 / rates, 0.0)

    def record(self) -> Record:
        steps, x = self.probes()
        t = self.times[steps]
        dt = self.times.diff()[steps]
        system, tensors = record_dynamics(
            self.transition, self.weight, t, x[:, : self.dynamics.state_dim], dt
        )
        tensors |= {f"value.{name}": tensor for name, tensor in self.value.state_dict().items()}
        tensors["probe.value"] = value_changes(self.value, steps, x)
        tensors |= {} if self.limits is None else {"limits": self.limits}
        header = {"value": self.value.layout(), "dynamics": system}
        if self.columns:
            header["columns"] = self.columns
            tensors["probe.parameters"] = x[:, self.dynamics.state_dim :]
        return Record("controller", header, tensors)


def value_changes(value: FittedValue, steps: Tensor, x: Tensor) -> Tensor:
    """(P,): from each probe to the next one's state, by which a user's basis is recognised."""
    (here,) = in_batches(value.at, steps + 1, x)
    (there,) = in_batches(value.at, steps + 1, x.roll(1, 0))
    return there - here


class GivenPolicy(ValuedPolicy):
    """Applies `control` within the limits: a table (N, m), or a function of (t, x).

    A solve returns one when its `initial_control` is better than what it found, and for the policy
    of a user's own method. The value function is only a record of the grid and of where the paths
    go.
    """

    table: Tensor | None

    def __init__(
        self,
        *parts: Any,
        control: Tensor | Callable[..., Tensor] | None,
        **options: Any,
    ) -> None:
        super().__init__(*parts, **options)
        self.register_buffer("table", control if isinstance(control, Tensor) else None)
        self.adopt(None if isinstance(control, Tensor) else control)

    def adopt(self, function: Callable[..., Tensor] | None) -> None:
        self.function = duplicate(function) if isinstance(function, nn.Module) else function

    def forward(self, step: Tensor, x: Tensor) -> Tensor:
        if self.table is not None:
            u = rows_of(self.table, step)
        else:
            u = self._called(rows_of(self.times, step), x.nan_to_num())
        return self.clip(u + torch.zeros_like(x[..., :1]))

    def shared_parts(self) -> dict[int, object]:
        """It has its own copy of whatever can be copied."""
        return super().shared_parts() | {id(self.function): self.function}

    def _called(self, t: Tensor, z: Tensor) -> Tensor:
        """The function gets the parameters for which it has keyword-only arguments."""
        assert self.function is not None
        x, others = z.tensor_split([self.dynamics.state_dim], -1)
        names = taken_by("The policy", self.function, self.columns) if self.columns else []
        given = self.columns.split(others) if names else {}
        function = functools.partial(self.function, **{name: given[name] for name in names})
        return call(function, x, times_like(t, x), x)

    def suits_loops(self) -> bool:
        log_eager("The policy", "it is the user's own")
        return False

    def record(self) -> Record:
        own = (
            {"probe.control": self(*self.probes())} if self.table is None else {"table": self.table}
        )
        return super().record().plus(own)._replace(kind="initial_control")
