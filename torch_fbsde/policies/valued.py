"""What the policies share that come with a value function and a copy of the dynamics."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from torch_fbsde.models.base import Model
from torch_fbsde.models.transition import Transition
from torch_fbsde.policies.base import FeedbackPolicy, in_batches
from torch_fbsde.policies.stored_dynamics import record_dynamics
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.problems.feeding import per_path
from torch_fbsde.problems.parameters import Columns
from torch_fbsde.problems.weights import ControlWeight
from torch_fbsde.storage.archive import Record
from torch_fbsde.values.region import Region
from torch_fbsde.values.value import FittedValue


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
        self.value, self.transition, self.weight = value, transition, weight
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
        t, dt = self.times[steps], self.times.diff()[steps]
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
