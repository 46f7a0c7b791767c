"""The change of coordinates in front of a basis."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.differences import Jet
from torch_fbsde._algebra.linalg import matvec, rows_of, wrap_angles

CLOUD_RADIUS = 3.0  # standard deviations of a whitened cloud that map to z = ±1


class Frames(nn.Module):
    """z = W (x − centre), with one frame per time step, or one for all.

    Args:
        count: The number of frames.
        dim: n.
        diagonal: Whether W only rescales, and is stored as (count, n) and not (count, n, n).
        periodic: Coordinates whose offset from the centre is taken the short way round.
        reach: z is clamped to ±reach, so that far from its samples a fit stays bounded.
        slope_reach: The same for derivatives. A fit flattens towards its reach, where a controller
            would stop pushing back, so they may be read further in.
    """

    centre: Tensor
    whitening: Tensor

    def __init__(
        self,
        count: int,
        dim: int,
        diagonal: bool,
        periodic: tuple[int, ...] = (),
        reach: float | None = None,
        slope_reach: float | None = None,
    ) -> None:
        super().__init__()
        self.count = count
        self.dim = dim
        self.diagonal = diagonal
        self.periodic = tuple(periodic)
        self.reach = reach
        self.slope_reach = slope_reach
        shape = (count, dim) if diagonal else (count, dim, dim)
        self.register_buffer("centre", torch.zeros(count, dim, dtype=torch.float64))
        self.register_buffer("whitening", torch.zeros(shape, dtype=torch.float64))

    def options(self) -> dict[str, object]:
        return {
            name: getattr(self, name)
            for name in ("count", "dim", "diagonal", "periodic", "reach", "slope_reach")
        }

    def cover(self, box: Tensor) -> None:
        """Map a box (2, n) to [-1, 1]ⁿ. Periodic coordinates span one turn."""
        half = (box[1] - box[0]) / 2
        half[list(self.periodic)] = math.pi
        self.centre[:] = box.mean(0)
        self.whitening[:] = 1 / half

    def _at(self, table: Tensor, step: Tensor | int) -> Tensor:
        return table[0] if self.count == 1 else rows_of(table, step)

    def at(self, step: Tensor | int) -> tuple[Tensor, Tensor]:
        """The centre and the whitening at `step`."""
        return self._at(self.centre, step), self._at(self.whitening, step)

    def forward(self, step: Tensor | int, x: Tensor) -> Tensor:
        """z (..., n) for states (..., n)."""
        offset = wrap_angles(x - self._at(self.centre, step), self.periodic)
        whitening = self._at(self.whitening, step)
        z = whitening * offset if self.diagonal else matvec(whitening, offset)
        return z if self.reach is None else z.clamp(-self.reach, self.reach)

    def inset(self, z: Tensor) -> Tensor:
        """`z` (..., n) within `slope_reach`."""
        if self.slope_reach is None:
            return z
        bound = self.slope_reach
        return torch.stack(
            [
                c if k in self.periodic else c.clamp(-bound, bound)
                for k, c in enumerate(z.unbind(-1))
            ],
            -1,
        )

    def pull_back(self, step: Tensor | int, jet: Jet) -> Jet:
        """Derivatives in z as derivatives in x."""
        whitening = self._at(self.whitening, step)
        if self.diagonal:
            both = whitening.unsqueeze(-1) * whitening.unsqueeze(-2)
            return Jet(jet.value, whitening * jet.gradient, both * jet.hessian)
        return Jet(
            jet.value, matvec(whitening.mT, jet.gradient), whitening.mT @ jet.hessian @ whitening
        )
