"""What a network sees of a time and a state."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import rows_of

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
        self.angles, self.periodic = tuple(angles), tuple(periodic)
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
