"""The greedy policy that keeps to one plan."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torch_fbsde._algebra.linalg import rows_of
from torch_fbsde.models.transition import ControlTerms
from torch_fbsde.policies.greedy import GreedyPolicy
from torch_fbsde.storage.archive import Record


class TrackingPolicy(GreedyPolicy):
    """Takes ∂x'/∂u on the plan, and not at the state.

    In a barely controllable system that slope turns with the state enough to flip the sign of the
    feedback, and this is safer.
    """

    slopes: Tensor  # (N + 1, n, m): of the step into each grid time

    def __init__(self, *parts: Any, slopes: Tensor) -> None:
        super().__init__(*parts)
        self.register_buffer("slopes", slopes)

    def decide(self, following: Tensor, terms: ControlTerms) -> Tensor:
        return super().decide(following, terms._replace(slope=rows_of(self.slopes, following)))

    def record(self) -> Record:
        return super().record().plus({"gains": self.slopes})
