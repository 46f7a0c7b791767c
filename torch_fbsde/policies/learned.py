"""The policy that is a network of the time and the state."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torch_fbsde._algebra.perceptron import Perceptron
from torch_fbsde._core.random import stream
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.stored_dynamics import (
    built_in_system,
    environment_of,
    observer,
    record_system,
)
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.storage.archive import Allowance, Archive, Record
from torch_fbsde.values.learned import Encoding
from torch_fbsde.values.value import Region

_TABLES = ("grid", "middle", "reach")


class LearnedPolicy(FeedbackPolicy):
    """u = middle + reach × network(inputs), within the limits. It never calls the dynamics."""

    grid: Tensor  # (N + 1,)
    middle: Tensor  # (m,)
    reach: Tensor  # (m,)

    def __init__(
        self,
        encoding: Encoding,
        network: Perceptron,
        *tables: Tensor,
        limits: Tensor | None,
        region: Region,
    ) -> None:
        super().__init__(limits)
        self.encoding = encoding
        self.network = network
        self.region = region
        for name, table in zip(_TABLES, tables, strict=True):
            self.register_buffer(name, table)
        self.system: Dynamics | None = None  # only to convert observations

    @classmethod
    def restore(cls, archive: Archive) -> LearnedPolicy:
        with Allowance(archive):
            policy = cls.from_tables(archive.header, archive.tensors)
        archive.fill(policy.network, "network.")
        policy.system = built_in_system(archive) or observer(archive)
        return policy

    @classmethod
    def from_tables(cls, header: dict[str, Any], tensors: dict[str, Tensor]) -> LearnedPolicy:
        """From those of its `record`. The network's weights are yet to be loaded."""
        encoding = Encoding(
            *(tensors[f"encoding.{name}"] for name in Encoding.TABLES), **header["encoding"]
        )
        network = Perceptron(header["sizes"], stream())
        tables = (tensors[name] for name in _TABLES)
        region = Region.DOMAIN if header["wide"] else Region.PATHS
        return cls(encoding, network, *tables, limits=tensors.get("limits"), region=region)

    @property
    def times(self) -> Tensor:
        return self.grid

    @property
    def dynamics(self) -> Dynamics:
        return self.system or Dynamics(len(self.encoding.centre), len(self.middle))

    def forward(self, step: Tensor, x: Tensor) -> Tensor:
        return self.control(self.outputs(step, x))

    def outputs(self, step: Tensor, x: Tensor) -> Tensor:
        """(..., m): the network's, in the dtype of the states (..., n)."""
        return self.network(self.encoding(step, x)).to(x.dtype)

    def control(self, outputs: Tensor) -> Tensor:
        """(..., m) from the network's `outputs` (..., m)."""
        return self.clip(self.middle + self.reach * outputs)

    def users_code(self) -> list[object]:
        return [self.system]

    def truncate(self, steps: int) -> None:
        self.grid = self.grid[: steps + 1].clone()
        self.encoding.clocks = self.encoding.clocks[: steps + 1].clone()

    def extent(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        return self.encoding.centre, 2 * self.encoding.spread

    def record(self) -> Record:
        system, tensors = record_system(self.dynamics)
        own = {name: t for name, t in self.state_dict().items() if not name.startswith("system.")}
        encoding = {"angles": self.encoding.angles, "periodic": self.encoding.periodic}
        header = {
            "encoding": encoding,
            "sizes": self.network.sizes,
            "wide": self.region is Region.DOMAIN,
        }
        header |= {"dynamics": system, "environment": environment_of(self.dynamics)}
        return Record("learned", header, tensors | own)
