"""Gain scheduling: linear feedback around the plan of the nearest operating point."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import nearest
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.storage.archive import Archive, Record


class ScheduledPolicy(LinearPolicy):
    """Its tables hold the N rows of each of P operating points in turn.

    It reads the first d of its inputs: the states, and then parameters. Its gains in those are how
    the best plan changes with them, so it errs only by the square of the distance to a point.
    """

    points: Tensor  # (P, d)
    weights: Tensor  # (d,): of each input in the distance to a point

    def schedule(self, points: Tensor, weights: Tensor) -> ScheduledPolicy:
        self.register_buffer("points", points)
        self.register_buffer("weights", weights)
        return self

    @classmethod
    def restore(cls, archive: Archive) -> LinearPolicy:
        policy = super().restore(archive)
        assert isinstance(policy, ScheduledPolicy)
        return policy.schedule(archive.tensors["points"], archive.tensors["weights"])

    def forward(self, step: Tensor, x: Tensor) -> Tensor:
        x = x[..., : len(self.weights)]
        point = nearest(x, self.points, self.weights)
        return super().forward(step + (len(self.grid) - 1) * point, x)

    def truncate(self, steps: int) -> None:
        for name, table in self.rows().items():
            setattr(self, name, table.unflatten(0, (len(self.points), -1))[:, :steps].flatten(0, 1))
        self.grid = self.grid[: steps + 1].clone()

    def extent(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        """The operating points take turns."""
        count = len(self.grid) - 1
        sweeps = torch.arange(len(steps), device=steps.device) // count
        return super().extent(steps + count * ((steps + sweeps) % len(self.points)))

    def record(self) -> Record:
        return super().record()._replace(kind="scheduled")
