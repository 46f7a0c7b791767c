"""Linear feedback around one path, or around the plan of the nearest operating point."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._algebra import differences
from torch_fbsde._algebra.linalg import matvec, nearest, rows_of
from torch_fbsde._algebra.quaternions import offset_from
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.stored_dynamics import environment_of, observer
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.storage.archive import Archive, Record

_TABLES = ("grid", "states", "controls", "gains")
_STRAY = 0.1  # It knows only its plan. Paths are taken to keep within this share of the range.


class LinearPolicy(FeedbackPolicy):
    """u = ū + K (x − x̄), within the limits. Angles and attitudes go the short way round."""

    grid: Tensor  # (N + 1,)
    states: Tensor  # x̄ (N, n)
    controls: Tensor  # ū (N, m)
    gains: Tensor  # K (N, m, n)
    quaternions: tuple[int, ...] = ()  # the coordinates at which they begin

    def __init__(self, *tables: Tensor, limits: Tensor | None, periodic: tuple[int, ...]) -> None:
        super().__init__(limits)
        for name, table in zip(_TABLES, tables, strict=True):
            self.register_buffer(name, table)
        self.periodic = periodic
        self.system: Dynamics | None = None  # only to convert observations

    @classmethod
    def around(
        cls, policy: FeedbackPolicy, states: Tensor, widths: Tensor, periodic: tuple[int, ...]
    ) -> LinearPolicy:
        """`policy` linearised along `states` (N, n), by differences over `widths` (n,)."""
        steps = torch.arange(len(states), device=states.device)
        gains = differences.jacobian(lambda x: policy(steps[:, None], x), states, widths)
        tables = (policy.times, states, policy(steps, states), gains)
        limits = None if policy.limits is None else policy.limits.clone()
        return cls(*(table.clone() for table in tables), limits=limits, periodic=periodic)

    @classmethod
    def restore(cls, archive: Archive) -> LinearPolicy:
        tables = (archive.tensors[name] for name in _TABLES)
        periodic = tuple(archive.header["periodic"])
        policy = cls(*tables, limits=archive.tensors.get("limits"), periodic=periodic)
        policy.quaternions = tuple(archive.header["quaternions"])
        policy.system = observer(archive)
        return policy

    @property
    def times(self) -> Tensor:
        return self.grid

    @property
    def dynamics(self) -> Dynamics:
        return self.system or Dynamics(self.states.shape[1], self.controls.shape[1])

    def forward(self, step: Tensor, x: Tensor) -> Tensor:
        offset = offset_from(x, rows_of(self.states, step), self.periodic, self.quaternions)
        return self.clip(rows_of(self.controls, step) + matvec(rows_of(self.gains, step), offset))

    def shared_parts(self) -> dict[int, object]:
        return {id(self.system): self.system}

    def rows(self) -> dict[str, Tensor]:
        """By name, the buffers that have a row per step."""
        return {name: getattr(self, name) for name in _TABLES[1:]}

    def truncate(self, steps: int) -> None:
        for name in _TABLES:
            setattr(self, name, getattr(self, name)[: steps + (name == "grid")].clone())

    def extent(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        return self.states[steps], _STRAY * (self.states.amax(0) - self.states.amin(0) + 1)

    def record(self) -> Record:
        header = {"periodic": self.periodic, "quaternions": self.quaternions}
        environment = {"environment": environment_of(self.dynamics)}
        return Record("linear", header | environment, dict(self.named_buffers(recurse=False)))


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
