"""A value function whose features are trained along with a policy, and what its network sees."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import rows_of
from torch_fbsde._core.random import sobol, stream
from torch_fbsde.bases.assemble import assemble, describe
from torch_fbsde.bases.base import Row
from torch_fbsde.bases.mlp import Network
from torch_fbsde.values.value import Region, Value

_KNEE = 6.0  # in spreads. Further out, an input grows only as the square root of its state.
_ENDGAME = 12.0  # A second time input resolves about the last twelfth of the horizon.
_CIRCLE = 1.5  # the radius at which a sine varies about as much as the other inputs


class Encoding(nn.Module):
    """The inputs are the n standardised states, the sines and cosines of `angles`, and two clocks.

    An angle that is also `periodic` has only those, and a zero in its own place.
    """

    centre: Tensor  # (n,)
    spread: Tensor  # (n,)
    clocks: Tensor  # (N + 1, 2)
    TABLES = ("centre", "spread", "clocks")

    def __init__(self, *tables: Tensor, angles: Sequence[int], periodic: Sequence[int]) -> None:
        super().__init__()
        for name, table in zip(self.TABLES, tables, strict=True):
            self.register_buffer(name, table)
        self.angles = tuple(angles)
        self.periodic = tuple(periodic)
        self.size = len(self.centre) + 2 * len(self.angles) + self.clocks.shape[1]

    def forward(self, step: Tensor | int, x: Tensor) -> Tensor:
        """(..., size) at the steps (...) and the states (..., n)."""
        z = (x - self.centre) / self.spread
        z = z / (1 + (z / _KNEE) ** 2).sqrt().sqrt()
        if self.periodic:
            z = torch.stack([c * (k not in self.periodic) for k, c in enumerate(z.unbind(-1))], -1)
        turns = [
            _CIRCLE * f(x[..., k : k + 1]) for k in self.angles for f in (torch.sin, torch.cos)
        ]
        return torch.cat([z, *turns, rows_of(self.clocks, step).expand(*x.shape[:-1], -1)], -1)


def clocks_of(times: Tensor) -> Tensor:
    """(N + 1, 2). One runs evenly. The other resolves the end, where a terminal cost takes over."""
    left = (times[-1] - times) / (times[-1] - times[0])
    return torch.stack([12**0.5 * (0.5 - left), 2 * (-_ENDGAME * left).exp()], -1)


_KNOTS = 12  # times at which a basis of the states alone has coefficients
_RADIUS = 3.0  # in spreads: the states that such a basis sees within ±0.7


class LearnedValue(Value):
    """v_i(x) = floor_i + height × sinh(level), where the level is φ · α_i + shift_i.

    Errors are relative far above the floor, as on a logarithmic scale, and no value is out of
    reach below it. The level is kept within `bounds`, so that a fit cannot feed on its own excess.

    A `Network` sees the time, and has one α. Any other basis sees the n states in [-1, 1], and its
    α is linear between a few times.
    """

    floor: Tensor  # (N + 1,)
    shift: Tensor  # (N + 1,)
    bounds: Tensor  # (2,)
    height: Tensor  # ()
    worth: Tensor  # (N + 1,): multiplies the height. It is the discount, if the level has no clock.
    hats: Tensor  # (N + 1, J): the weight of each row of the coefficients (J, K)

    def __init__(
        self,
        times: Tensor,
        encoding: Encoding,
        basis: nn.Module,
        seed: int,
        region: Region,
        worth: Tensor | None = None,
    ) -> None:
        """With a `worth`, the level does not depend on time."""
        super().__init__()
        self.encoding = encoding
        self.state_dim = len(encoding.centre)
        self._region = region
        self.sees_time = isinstance(basis, Network)
        self.description = describe(basis)
        self._is_clockless = worth is not None
        points = sobol(8192, encoding.size if self.sees_time else self.state_dim, seed, "basis")
        periodic = () if self.sees_time else encoding.periodic
        self.basis = assemble(basis, points, stream(seed, "basis"), periodic)
        knots = 1 if self.sees_time or worth is not None else min(_KNOTS, len(times))
        place = (knots - 1) * (times - times[0]) / (times[-1] - times[0])
        hats = (1 - (place.unsqueeze(1) - torch.arange(knots).to(times)).abs()).clamp(min=0)
        self.coefficients = nn.Parameter(times.new_zeros(knots, self.basis.size))
        tables = {"times": times.clone(), "hats": hats, "floor": 0 * times, "shift": 0 * times}
        tables |= {"bounds": times.new_zeros(2), "height": times.new_ones(())}
        for name, table in tables.items():
            self.register_buffer(name, table)
        self.register_buffer("worth", torch.ones_like(times) if worth is None else worth, False)
        self.to(times.device)

    @property
    def region(self) -> Region:
        return self._region

    def layout(self) -> dict[str, Any]:
        """What a file needs, beside the tensors, to rebuild this function."""
        return {
            "kind": "LearnedValue",
            "basis": self.description,
            "width": self.basis.size - 1 if self.sees_time else None,
            "encoding": {"angles": self.encoding.angles, "periodic": self.encoding.periodic},
            "region": self.region.name,
            "is_clockless": self._is_clockless,
        }

    def basis_inputs(self, step: Tensor | int, x: Tensor) -> Tensor:
        """What the basis sees of the states (..., n)."""
        z = self.encoding(step, x).to(self.coefficients.dtype)
        n = self.state_dim
        if self.sees_time:
            return z
        columns = list((z[..., :n] / (_RADIUS**2 + z[..., :n] ** 2).sqrt()).unbind(-1))
        for j, k in enumerate(self.encoding.angles):
            if k in self.encoding.periodic:
                columns[k] = z[..., n + 2 * j].atan2(z[..., n + 2 * j + 1]) / math.pi
        return torch.stack(columns, -1)

    def level(self, step: Tensor | int, x: Tensor) -> Tensor:
        """(...) at the states (..., n), without the shift and the bounds."""
        table = self.coefficients
        row = Row(table, 0) if self.sees_time else Row(self.hats.to(table) @ table, step)
        return self.basis.combine(self.basis_inputs(step, x), row).to(x.dtype)

    def height_at(self, step: Tensor | int) -> Tensor:
        return self.height * rows_of(self.worth, step)

    def level_of(self, step: Tensor | int, values: Tensor) -> Tensor:
        return ((values - rows_of(self.floor, step)) / self.height_at(step)).asinh()

    def from_level(self, step: Tensor | int, level: Tensor) -> Tensor:
        return rows_of(self.floor, step) + self.height_at(step) * level.sinh()

    def at(self, step: Tensor | int, x: Tensor) -> Tensor:
        level = self.level(step, x).clamp(*self.bounds)
        return self.from_level(step, level + rows_of(self.shift, step))
