"""What the policies share that come with a value function and a copy of the dynamics."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde.models.transition import Transition
from torch_fbsde.policies.base import FeedbackPolicy, in_batches
from torch_fbsde.policies.stored_dynamics import record_dynamics
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.problems.weights import ControlWeight
from torch_fbsde.storage.archive import Record
from torch_fbsde.values.region import Region
from torch_fbsde.values.value import FittedValue


class ValuedPolicy(FeedbackPolicy):
    def __init__(
        self,
        value: FittedValue,
        transition: Transition,
        weight: ControlWeight,
        limits: Tensor | None,
    ) -> None:
        super().__init__(limits)
        self.value, self.transition, self.weight = value, transition, weight
        self.region = value.region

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
        names = ["value.times", "value.coefficients", "value.base", "slopes", "starts", "durations"]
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
        system, tensors = record_dynamics(self.transition, self.weight, t, x, dt)
        tensors |= {f"value.{name}": tensor for name, tensor in self.value.state_dict().items()}
        tensors["probe.value"] = value_changes(self.value, steps, x)
        tensors |= {} if self.limits is None else {"limits": self.limits}
        return Record("controller", {"value": self.value.layout(), "dynamics": system}, tensors)


def value_changes(value: FittedValue, steps: Tensor, x: Tensor) -> Tensor:
    """(P,): from each probe to the next one's state, by which a user's basis is recognised."""
    (here,) = in_batches(value.at, steps + 1, x)
    (there,) = in_batches(value.at, steps + 1, x.roll(1, 0))
    return there - here
