"""Several bases side by side, or one after another in time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.jets import Jet
from torch_fbsde._core.arguments import as_tensor
from torch_fbsde.bases.base import Basis, Row
from torch_fbsde.bases.custom import as_basis


class Concat(Basis):
    """The features of all `parts`, each a basis or any module from (..., d) to (..., K).

    Args:
        *parts: One or more.

    Raises:
        ValueError: If a part is no module.

    Examples:
        >>> basis = fb.Concat(fb.Chebyshev(1), fb.MLP(4)).build(torch.zeros(1, 2).double())
        >>> basis(torch.zeros(5, 2).double()).shape
        torch.Size([5, 8])
    """

    def __init__(self, *parts: nn.Module) -> None:
        super().__init__()
        if not parts:
            raise ValueError("Concat has no parts. Pass one or more bases.")
        self.set_parts([as_basis(part) for part in parts])

    def set_parts(self, parts: list[Basis]) -> None:
        self.members, self.parts = parts, nn.ModuleList(parts)

    def setup(self, points: Tensor, generator: torch.Generator) -> None:
        self.size = sum(part.build(points, generator).size for part in self.members)

    def forward(self, z: Tensor) -> Tensor:
        return torch.cat([part(z) for part in self.members], -1)

    def _rows(self, row: Row) -> Iterator[tuple[Basis, Row]]:
        starts = itertools.accumulate((part.size for part in self.members), initial=row.start)
        return (
            (part, row._replace(start=start))
            for part, start in zip(self.members, starts, strict=False)
        )

    def combine(self, z: Tensor, row: Row) -> Tensor:
        first, *others = (part.combine(z, own) for part, own in self._rows(row))
        return sum(others, first)

    def slope(self, z: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        values, gradients = zip(*(part.slope(z, own) for part, own in self._rows(row)), strict=True)
        return sum(values[1:], values[0]), sum(gradients[1:], gradients[0])

    def jet(self, z: Tensor, row: Row) -> Jet:
        first, *others = (part.jet(z, own) for part, own in self._rows(row))
        return Jet(*(sum((jet[k] for jet in others), first[k]) for k in range(3)))


class Piecewise(Concat):
    """A different basis in each period of time.

    Args:
        parts: The bases, earliest first.
        switch_times: When each part after the first takes over.

    Raises:
        ValueError: If the switch times do not suit the parts.

    Examples:
        >>> basis = fb.Piecewise(fb.Chebyshev(2), fb.Chebyshev(3), switch_times=[1.0])
    """

    def __init__(self, *parts: nn.Module, switch_times: Sequence[float]) -> None:
        super().__init__(*parts)
        times = as_tensor("switch_times", switch_times).flatten()
        if len(times) != len(parts) - 1 or (times.diff() <= 0).any():
            raise ValueError(
                f"switch_times is {times.tolist()}. Pass {len(parts) - 1} increasing times, one "
                "for each basis after the first."
            )
        self.switch_times: list[float] = times.tolist()

    def arguments(self) -> dict[str, object]:
        return {"switch_times": self.switch_times}

    def period(self, t: Tensor) -> Tensor:
        """(...): the part in use at the times `t` (...)."""
        return (t.unsqueeze(-1) >= t.new_tensor(self.switch_times)).sum(-1)

    def active(self, t: Tensor) -> Tensor:
        """(..., size): whether each feature is in use at the times `t` (...)."""
        period = self.period(t)
        owners = [k for k, part in enumerate(self.members) for _ in range(part.size)]
        return period.unsqueeze(-1) == period.new_tensor(owners)
