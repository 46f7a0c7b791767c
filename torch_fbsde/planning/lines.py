"""The points that a line search tries along a Newton step."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from torch_fbsde.planning.derivatives import values_along
from torch_fbsde.planning.patterns import Pattern, along
from torch_fbsde.planning.program import Program

FRACTIONS = ((0.0, 1.0, 0.6, 0.3), (0.1, 0.03, 0.01, 0.001))  # The second are tried if needed.
_KEPT_ROOM = 0.1  # Feedback leaves a control at least this part of its distance from a limit.


@functools.cache
def fractions_of(stage: int, dim: int, device: torch.device) -> tuple[Tensor, Pattern]:
    """Those (1, A) of one stage of the search, and their pattern."""
    fractions = torch.tensor(FRACTIONS[stage], dtype=torch.float64, device=device)
    return fractions[None], along(fractions, dim)


class Line:
    """z + fraction δz, for plans and steps (N + 1, L, d). All times are evaluated at once."""

    def __init__(self, program: Program, z: Tensor, dz: Tensor) -> None:
        self.program, self.z, self.dz = program, z, dz

    def values(self, stage: int) -> Tensor:
        """(N + 1, L, 1 + n + K, A). A next state differs from the line's by its defect."""
        pattern = fractions_of(stage, self.z.shape[-1], self.z.device)[1]
        return values_along(self.program, self.z, self.dz, pattern)

    def point(self, choices: list[int], fractions: Tensor) -> Tensor:
        """The plans at the `fractions` (L, 1), which are these `choices` of all that were tried."""
        return torch.addcmul(self.z, fractions, self.dz)


class Tracked(Line):
    """The paths that feedback `gains` (N, L, m, n) make along a line, as in DDP.

    Their defects shrink exactly as the step predicts, so that it can be far longer where the
    dynamics bend much.
    """

    def __init__(
        self, program: Program, z: Tensor, dz: Tensor, gains: Tensor, *gaps: Tensor
    ) -> None:
        """`gaps` (N, L, n) are the defects at the start of the step, and what it closes of them."""
        super().__init__(program, z, dz)
        self._gains, self._gaps, self._paths = gains, gaps, list[Tensor]()

    def values(self, stage: int) -> Tensor:
        program, n = self.program, self._gains.shape[-1]
        fractions = fractions_of(stage, program.dim, self.z.device)[0]
        aims = self.z.unsqueeze(2) + fractions.mT * self.dz.unsqueeze(2)
        u = aims[:-1, ..., n:].flatten(1, 2)
        lower, upper = (
            side.lerp(u, _KEPT_ROOM).where(side.isfinite(), side) for side in program.free
        )
        gains = self._gains.repeat_interleave(fractions.shape[1], 1)
        gaps = (self._gaps[0].unsqueeze(2) - fractions.mT * self._gaps[1].unsqueeze(2)).flatten(
            1, 2
        )
        found = program.track(aims.flatten(1, 2), gains, gaps, lower.minimum(u), upper.maximum(u))
        paths, values = (each.unflatten(1, aims.shape[1:3]) for each in found)
        self._paths.append(paths)
        values[:-1, ..., 1 : 1 + n] += (aims - paths)[1:, ..., :n]
        return values.mT.contiguous()

    def point(self, choices: list[int], fractions: Tensor) -> Tensor:
        return torch.cat(self._paths, 2)[:, range(len(choices)), choices]
